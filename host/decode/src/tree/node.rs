//! The builder of one column, which changes its type when a value needs that.

use std::sync::Arc;

use alluvium_model::batch::{Rejection, Stage};
use alluvium_model::error::Result;
use alluvium_model::rows::struct_of;
use alluvium_model::schema::lists_path;
use alluvium_values::{Misfit, ScalarBuilder};
use arrow::array::{
    ArrayRef, AsArray, ListArray, MapArray, NullArray, NullBufferBuilder, StringArray, StructArray,
};
use arrow::buffer::OffsetBuffer;
use arrow::datatypes::{DataType, Field};
use base64::Engine;

use super::{Fields, Pass, Refusal, Room};
use crate::error::DecodeError;
use crate::findings::Drift;
use crate::guess::{Guess, key_type};
use crate::infer::Token;
use crate::json_key::Key;
use crate::rule::Rule;
use crate::shape::{Column, Shape};

pub struct Node {
    name: String,
    pub path: String,
    rule: Rule,
    pub values: Values,
    pub kind: Kind,
    pub key: Key,
}

/// The common scalar types. Their plainly written values take a fast path that ignores the rule.
#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Text,
    Long,
    Double,
    Boolean,
    Timestamp { is_zoned: bool },
    Variant,
    Other,
}

#[repr(u8)]
pub enum Values {
    Unknown(usize),
    Mixed(ScalarBuilder),
    Scalar(ScalarBuilder),
    Struct(Fields, NullBufferBuilder),
    List(Box<Node>, Lists),
    Map(ScalarBuilder, Box<Node>, Lists),
}

pub struct Lists {
    offsets: Vec<i32>,
    validity: NullBufferBuilder,
}

impl Lists {
    fn new() -> Self {
        Self { offsets: vec![0], validity: NullBufferBuilder::new(0) }
    }

    /// The offset at which the next list's elements start.
    pub fn end(&self) -> usize {
        self.offsets.last().map_or(0, |&end| end as usize)
    }

    pub fn push(&mut self, end: usize) -> Result<()> {
        let end = i32::try_from(end).map_err(|_| DecodeError::ListsTooLong)?;
        self.offsets.push(end);
        self.validity.append_non_null();
        Ok(())
    }

    fn resize(&mut self, rows: usize) {
        self.offsets.resize(rows + 1, self.offsets[rows.min(self.offsets.len() - 1)]);
        resize(&mut self.validity, rows);
    }
}

fn resize(validity: &mut NullBufferBuilder, rows: usize) {
    match rows.checked_sub(validity.len()) {
        Some(missing) => validity.append_n_nulls(missing),
        None => validity.truncate(rows),
    }
}

impl Node {
    pub(super) fn new(column: &Column, path: String, room: &mut Room) -> Result<Self> {
        let mut inner = |column| Self::new(column, path.clone(), room).map(Box::new);
        let values = match &column.shape {
            Shape::Unknown => Values::Unknown(0),
            Shape::Mixed | Shape::Variant => Values::Mixed(ScalarBuilder::new(&DataType::Utf8)?),
            Shape::Scalar(data_type) => Values::Scalar(ScalarBuilder::new(data_type)?),
            Shape::List(element) => Values::List(inner(element)?, Lists::new()),
            Shape::Map(key, value) => {
                Values::Map(ScalarBuilder::new(key)?, inner(value)?, Lists::new())
            }
            Shape::Struct(children) => {
                let is_open = column.rule == Rule::Open
                    || column.rule == Rule::Settled
                        && children.iter().all(|it| it.rule == Rule::Open);
                let mut fields = Fields::new(children, &path, room)?;
                fields.is_open = is_open;
                Values::Struct(fields, NullBufferBuilder::new(0))
            }
        };
        let kind = match &column.shape {
            Shape::Mixed | Shape::Scalar(DataType::Utf8) => Kind::Text,
            Shape::Variant => Kind::Variant,
            Shape::Scalar(DataType::Int64) => Kind::Long,
            Shape::Scalar(DataType::Float64) => Kind::Double,
            Shape::Scalar(DataType::Boolean) => Kind::Boolean,
            Shape::Scalar(DataType::Timestamp(_, zone)) => {
                Kind::Timestamp { is_zoned: zone.is_some() }
            }
            _ => Kind::Other,
        };
        Ok(Self {
            name: column.name.clone(),
            key: Key::new(&column.name),
            path,
            rule: column.rule,
            values,
            kind,
        })
    }

    /// How many rows are written. A field that a record lacks is filled in later, with nulls.
    #[inline(always)]
    pub fn rows(&self) -> usize {
        match &self.values {
            Values::Unknown(rows) => *rows,
            Values::Mixed(builder) | Values::Scalar(builder) => builder.rows(),
            Values::Struct(_, validity) => validity.len(),
            Values::List(_, lists) | Values::Map(_, _, lists) => lists.offsets.len() - 1,
        }
    }

    /// Adds nulls, or drops rows of this node alone, until there are `rows`.
    #[inline(always)]
    pub fn resize(&mut self, rows: usize) {
        if self.rows() != rows {
            self.set_rows(rows);
        }
    }

    fn set_rows(&mut self, rows: usize) {
        match &mut self.values {
            Values::Unknown(count) => *count = rows,
            Values::Mixed(builder) | Values::Scalar(builder) => builder.resize(rows),
            Values::Struct(_, validity) => resize(validity, rows),
            Values::List(_, lists) | Values::Map(_, _, lists) => lists.resize(rows),
        }
    }

    /// Returns false, and writes nothing, if the column's type would have to change.
    pub fn push_if_it_fits(&mut self, token: Token, pass: &Pass) -> bool {
        let rule = if self.is_free(pass) { Rule::Open } else { self.rule };
        let Values::Scalar(builder) = &mut self.values else { return false };
        token.suits(builder.data_type(), rule) && push_token(builder, token)
    }

    /// Whether the column takes the type that its values would give a new one.
    fn is_free(&self, pass: &Pass) -> bool {
        self.rule == Rule::Open
            || self.rule == Rule::Settled
                && pass.task.widening.contains(&self.path)
                && !pass.task.pinned.contains(&self.path)
    }

    /// Whether its type is committed or declared.
    pub fn is_fixed(&self) -> bool {
        self.rule != Rule::Open && !matches!(self.values, Values::Unknown(_))
    }

    pub fn is_declared(&self) -> bool {
        self.rule == Rule::Declared
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    /// Writes a CSV field as text, even if it could be read as a number or a date.
    pub fn push_as_text(&mut self, text: &str, pass: &mut Pass) -> Result<(), Refusal> {
        if !matches!(self.kind, Kind::Text | Kind::Variant) {
            self.change(Shape::Scalar(DataType::Utf8), DataType::Utf8, Some(text), pass)?;
        }
        self.push(Token::CsvField(text), pass)
    }

    /// Writes the next row's value, widening the column as far as the value needs.
    pub fn push(&mut self, token: Token, pass: &mut Pass) -> Result<(), Refusal> {
        let text = token.text();
        loop {
            if self.push_if_it_fits(token, pass) {
                return Ok(());
            }
            let wider = match &mut self.values {
                Values::Mixed(builder) => return push_text(builder, text),
                _ if pass.task.is_lenient && self.rule == Rule::Declared => {
                    self.resize(self.rows() + 1);
                    return Ok(());
                }
                Values::Scalar(builder) => token.wider_than(builder.data_type()),
                Values::Unknown(_) => token.own_type(),
                _ => None,
            };
            let wider = wider.map(|inferred| {
                if !lists_path(pass.task.keys, &self.path) {
                    return inferred;
                }
                let exact = key_type(inferred.clone(), matches!(token, Token::CsvField(_)));
                if exact != inferred {
                    pass.guess(&self.path, Guess::ExactKey);
                }
                exact
            });
            let is_csv_text = matches!((token, &self.values), (Token::CsvField(_), Values::Scalar(b)) if b.data_type() != &DataType::Utf8);
            let as_text = if is_csv_text { Shape::Scalar(DataType::Utf8) } else { Shape::Mixed };
            let found = token.own_type().unwrap_or(DataType::Utf8);
            self.change(wider.map_or(as_text, Shape::Scalar), found, Some(text), pass)?;
        }
    }

    /// Changes the column to `shape` because of a value of the type `found`. If the column's type
    /// is declared or pinned, the record is rejected instead.
    pub fn change(
        &mut self,
        shape: Shape,
        found: DataType,
        value: Option<&str>,
        pass: &mut Pass,
    ) -> Result<(), Refusal> {
        let (path, from, value) =
            (self.path.clone(), self.column().data_type(), value.map(str::to_owned));
        let refuse = |stage| {
            let misfit = Misfit {
                row: 0,
                path: path.clone(),
                found: found.clone(),
                expected: from.clone(),
                value: value.clone(),
            };
            Err(Refusal::Record(Rejection { stage, reason: misfit.to_string() }))
        };
        let rule = match self.rule {
            _ if from.is_null() => Rule::Open,
            Rule::Declared => return refuse(Stage::Decode),
            Rule::Settled if pass.task.pinned.contains(&path) => return refuse(Stage::Schema),
            rule => rule,
        };
        pass.changed = true;
        pass.forgot |= !from.is_null();
        if rule == Rule::Settled && !pass.drifts.iter().any(|drift| drift.path == path) {
            pass.drifts.push(Drift { path: path.clone(), record: pass.record, from, found, value });
        }
        let rows = self.rows();
        *self = Self::new(&Column { name: self.name.clone(), shape, rule }, path, &mut pass.room)?;
        self.resize(rows);
        Ok(())
    }

    /// Undoes everything from row `rows` on, at every depth.
    pub(super) fn truncate(&mut self, rows: usize) {
        self.resize(rows.min(self.rows()));
        match &mut self.values {
            Values::Struct(fields, _) => fields.truncate(rows),
            Values::List(element, lists) => element.truncate(lists.end()),
            Values::Map(keys, value, lists) => {
                keys.resize(lists.end());
                value.truncate(lists.end());
            }
            _ => {}
        }
    }

    pub(super) fn column(&self) -> Column {
        let shape = match &self.values {
            Values::Unknown(_) => Shape::Unknown,
            Values::Mixed(_) if self.kind == Kind::Variant => Shape::Variant,
            Values::Mixed(_) => Shape::Mixed,
            Values::Scalar(builder) => Shape::Scalar(builder.data_type().clone()),
            Values::Struct(fields, _) if fields.is_map => {
                let map = alluvium_values::map_of(DataType::Utf8, DataType::Null, true);
                return Column::new(&self.name, &map, Rule::Open);
            }
            Values::Struct(fields, _) => Shape::Struct(fields.columns()),
            Values::List(element, _) => Shape::List(Box::new(element.column())),
            Values::Map(keys, value, _) => {
                Shape::Map(keys.data_type().clone(), Box::new(value.column()))
            }
        };
        Column { name: self.name.clone(), shape, rule: self.rule }
    }

    pub(super) fn finish(mut self, rows: usize) -> Result<ArrayRef> {
        self.resize(rows);
        let field = |name: &str, array: &ArrayRef, nullable| {
            Field::new(name, array.data_type().clone(), nullable)
        };
        Ok(match self.values {
            Values::Unknown(_) => Arc::new(NullArray::new(rows)),
            Values::Mixed(builder) | Values::Scalar(builder) => finish_scalars(builder)?,
            Values::Struct(fields, mut validity) => {
                struct_of(fields.finish(rows)?, rows, validity.finish())?
            }
            Values::List(element, mut lists) => {
                let elements = element.finish(lists.end())?;
                let element = field("element", &elements, true).into();
                let offsets = OffsetBuffer::new(lists.offsets.into());
                Arc::new(ListArray::try_new(element, offsets, elements, lists.validity.finish())?)
            }
            Values::Map(keys, value, mut lists) => {
                let (keys, values) = (keys.finish()?, value.finish(lists.end())?);
                let parts = vec![field("key", &keys, false), field("value", &values, true)];
                let entries = StructArray::try_new(parts.clone().into(), vec![keys, values], None)?;
                let entry = Field::new_struct("key_value", parts, false).into();
                let offsets = OffsetBuffer::new(lists.offsets.into());
                Arc::new(MapArray::try_new(
                    entry,
                    offsets,
                    entries,
                    lists.validity.finish(),
                    false,
                )?)
            }
        })
    }
}

/// Arrow's own check of UTF-8 takes text that is not ASCII a byte at a time.
#[allow(unsafe_code)]
fn finish_scalars(builder: ScalarBuilder) -> Result<ArrayRef> {
    if builder.data_type() != &DataType::Utf8 {
        return Ok(builder.finish()?);
    }
    let (offsets, bytes, nulls) = builder.into_binary().finish()?.as_binary().clone().into_parts();
    let is_text = simdutf8::basic::from_utf8(&bytes)
        .is_ok_and(|text| offsets.iter().all(|&at: &i32| text.is_char_boundary(at as usize)));
    Ok(Arc::new(match is_text {
        // SAFETY: the parts made a valid binary array, and each of its values is UTF-8.
        true => unsafe { StringArray::new_unchecked(offsets, bytes, nulls) },
        false => StringArray::try_new(offsets, bytes, nulls)?,
    }))
}

pub fn push_text(builder: &mut ScalarBuilder, text: &str) -> Result<(), Refusal> {
    if builder.push_text(text) {
        return Ok(());
    }
    let data_type = alluvium_values::type_name(builder.data_type());
    Err(Refusal::malformed(format!("{text:?} does not fit the type {data_type}")))
}

fn push_token(builder: &mut ScalarBuilder, token: Token) -> bool {
    match (token, builder.data_type()) {
        // JSON has no bytes; by convention they are written in base64.
        (Token::JsonString(text), DataType::Binary) => base64::engine::general_purpose::STANDARD
            .decode(text)
            .is_ok_and(|bytes| builder.push_bytes(&bytes)),
        _ => builder.push_text(token.text()),
    }
}
