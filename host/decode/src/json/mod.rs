//! Decodes JSON objects into columns. Numbers stay text until they are parsed as their column's
//! type.

mod direct;
mod escapes;
mod object;

use alluvium_model::error::Result;
use alluvium_model::record::Records;
use arrow::datatypes::DataType;
use direct::Direct;
use jiter::{Jiter, JiterError, Peek};
pub use object::{Object, Raw, elements, object, object_text};

use crate::infer::Token;
use crate::rule::Rule;
use crate::shape::{Column, Shape};
use crate::task::{Parsed, Task};
use crate::tree::{self, Fields, Kind, Node, Pass, Refusal, Values};

const BLANK_NAME: &str = "_blank";

pub fn decode(task: &Task, records: &Records) -> Result<Parsed> {
    decode_by(task, records, records.as_text())
}

/// `text` is all records as one string. Without it, the fast path ([`Direct`]) is not used.
pub(crate) fn decode_by(task: &Task, records: &Records, text: Option<&str>) -> Result<Parsed> {
    let mut unescaped = Vec::new();
    let mut parsed =
        tree::build(task, records, task.limits.columns_in_json(), |root, row, record, pass| {
            if record.trim_ascii().is_empty() {
                return Err(Refusal::malformed("the record is empty"));
            }
            task.json_schema
                .map_or(Ok(()), |schema| schema.check(record))
                .map_err(Refusal::malformed)?;
            if let Some(text) = text {
                match Direct::new(text, records.range(pass.record() as usize), &mut unescaped)
                    .record(root, row, pass)
                {
                    Some(()) => return Ok(()),
                    None => root.truncate(row),
                }
            }
            // Python writes NaN and Infinity into JSON.
            let mut json = Jiter::new(record).with_allow_inf_nan();
            if json.peek()? != Peek::Object {
                json.next_skip()?;
                return Err(Refusal::malformed("the record is not a JSON object"));
            }
            write_fields(root, "", row, &mut json, 1, pass)?;
            Ok(json.finish()?)
        })?;
    if parsed.schema.has_new_field(BLANK_NAME) {
        parsed.notes.push((0, format!("a key is empty, and its column is named `{BLANK_NAME}`")));
    }
    Ok(parsed)
}

impl From<JiterError> for Refusal {
    fn from(error: JiterError) -> Self {
        Self::malformed(format!("invalid JSON: {} at byte {}", error.error_type, error.index + 1))
    }
}

fn write_fields(
    fields: &mut Fields,
    path: &str,
    row: usize,
    json: &mut Jiter,
    depth: usize,
    pass: &mut Pass,
) -> Result<(), Refusal> {
    let mut expected = 0;
    // The keys that are spelled otherwise than their column, by the column's index.
    let mut variants: Vec<(usize, String)> = Vec::new();
    let mut key = json.known_object()?;
    fields.spread.objects += 1;
    while let Some(name) = key {
        let name = if name.is_empty() { BLANK_NAME } else { name };
        fields.spread.keys += 1;
        let index = fields.find(name, expected, path, pass)?;
        let node = &fields.nodes[index];
        if node.rows() > row {
            let earlier = variants.iter().find(|(at, _)| *at == index);
            let earlier = earlier.map_or(node.name(), |(_, key)| key);
            let variant = if name == node.name() { earlier } else { name };
            let aliased = (earlier != name).then(|| fields.alias(variant, path, pass)).flatten();
            let twice = || Refusal::malformed(format!("`{}` stands twice", node.path));
            return Err(aliased.unwrap_or_else(twice));
        } else if name != node.name() {
            variants.push((index, name.to_owned()));
        }
        let node = &mut fields.nodes[index];
        let peek = json.peek()?;
        write_value(node, row, json, peek, depth, pass)?;
        expected = index + 1;
        key = json.next_key()?;
    }
    Ok(())
}

fn write_value(
    node: &mut Node,
    row: usize,
    json: &mut Jiter,
    peek: Peek,
    depth: usize,
    pass: &mut Pass,
) -> Result<(), Refusal> {
    node.resize(row);
    match peek {
        Peek::Null => {
            json.known_null()?;
            node.resize(row + 1);
            Ok(())
        }
        _ if node.kind == Kind::Variant => write_nested(node, row, json, peek, depth, pass),
        Peek::True | Peek::False => node
            .push(Token::JsonBoolean(if json.known_bool(peek)? { "true" } else { "false" }), pass),
        Peek::String => node.push(Token::JsonString(json.known_str()?), pass),
        Peek::Object | Peek::Array => write_nested(node, row, json, peek, depth + 1, pass),
        _ if peek.is_num() => {
            node.push(Token::JsonNumber(as_text(json.known_number_bytes(peek)?)?), pass)
        }
        _ => Err(Refusal::malformed(format!(
            "invalid JSON: expected a value at byte {}",
            json.current_index() + 1
        ))),
    }
}

fn write_nested(
    node: &mut Node,
    row: usize,
    json: &mut Jiter,
    peek: Peek,
    depth: usize,
    pass: &mut Pass,
) -> Result<(), Refusal> {
    match (&mut node.values, peek) {
        (Values::Mixed(builder), _) => {
            let start = json.current_index();
            json.known_skip(peek)?;
            tree::push_text(builder, &compact(as_text(json.slice_to_current(start))?))
        }
        _ if depth > pass.max_depth() => Err(Refusal::malformed(format!(
            "the record nests deeper than {} levels. Raise `source.limits.depth`, or declare the column as string to keep it as JSON text",
            pass.max_depth()
        ))),
        (Values::Struct(fields, validity), Peek::Object) => {
            validity.append_non_null();
            write_fields(fields, &node.path, row, json, depth, pass)
        }
        (Values::List(element, lists), Peek::Array) => {
            let mut end = lists.end();
            let mut next = json.known_array()?;
            while let Some(peek) = next {
                write_value(element, end, json, peek, depth, pass)?;
                end += 1;
                next = json.array_step()?;
            }
            Ok(lists.push(end)?)
        }
        (Values::Map(keys, value, lists), Peek::Object) => {
            let mut seen = ahash::AHashSet::new();
            let mut key = json.known_object()?;
            while let Some(name) = key {
                if !seen.insert(name.to_owned()) {
                    return Err(Refusal::malformed(format!(
                        "the key {name:?} stands twice in `{}`",
                        node.path
                    )));
                }
                tree::push_text(keys, name)?;
                let peek = json.peek()?;
                write_value(value, keys.rows() - 1, json, peek, depth, pass)?;
                key = json.next_key()?;
            }
            Ok(lists.push(keys.rows())?)
        }
        (values, _) => {
            let found = match peek {
                Peek::Object => DataType::Struct(arrow::datatypes::Fields::empty()),
                _ => alluvium_values::list_of(DataType::Null, true),
            };
            let shape = match values {
                Values::Unknown(_) => Column::new("", &found, Rule::Open).shape,
                _ => Shape::Mixed,
            };
            node.change(shape, found, None, pass)?;
            write_nested(node, row, json, peek, depth, pass)
        }
    }
}

/// Removes the white space from valid JSON, so that a pretty-printed file gives the same text.
fn compact(json: &str) -> String {
    let (mut in_string, mut is_escaped) = (false, false);
    let keep = |&character: &char| {
        in_string ^= character == '"' && !is_escaped;
        is_escaped = character == '\\' && !is_escaped;
        in_string || !character.is_ascii_whitespace()
    };
    json.chars().filter(keep).collect()
}

fn as_text(bytes: &[u8]) -> Result<&str, Refusal> {
    str::from_utf8(bytes).map_err(|_| Refusal::malformed("the record is not valid UTF-8"))
}
