//! `${VAR}` and `${VAR:-default}` in a YAML text.
//!
//! References first become plain words, so that the text parses wherever they stand. Then each
//! scalar that holds one is written again, quoted: a variable can fill a value but never add a
//! key, and a reference in a comment is left alone. Every line keeps its number.

use serde_saphyr::granit_parser::{Event, Parser, ScalarStyle};

const MARK: &str = "ALLUVIUMVARIABLE";

pub fn expand(text: &str, variable: impl Fn(&str) -> Option<String>) -> Result<String, String> {
    let (marked, references) = mark_references(text);
    let (mut expanded, mut copied) = (String::new(), 0);
    // A syntax error ends the events early. The real parse reports it.
    for (event, span) in Parser::new_from_str(&marked).map_while(Result::ok) {
        let (Event::Scalar { value, style, .. }, Some(range)) = (event, span.byte_range()) else {
            continue;
        };
        if !value.contains(MARK) {
            continue;
        }
        let fill = |text: &str| {
            fill(text, &references, &variable)
                .map_err(|problem| format!("line {}: {problem}", span.start.line()))
        };
        let written = &marked[range.clone()];
        expanded.push_str(&marked[copied..range.start]);
        copied = range.end;
        if matches!(style, ScalarStyle::Literal { .. } | ScalarStyle::Folded { .. }) {
            let indent = format!("\n{}", " ".repeat(span.start.col()));
            let lines = written.split('\n').map(|line| Ok(fill(line)?.replace('\n', &indent)));
            expanded.push_str(&lines.collect::<Result<Vec<_>, String>>()?.join("\n"));
        } else {
            expanded.push_str(&scalar(fill(&value)?, style));
            expanded.push_str(&"\n".repeat(written.matches('\n').count()));
        }
    }
    Ok(expanded + &marked[copied..])
}

/// An unquoted reference may stand for a number or a boolean. All else is text.
fn scalar(value: String, style: ScalarStyle) -> String {
    let is_literal = serde_json::from_str::<serde_json::Value>(&value)
        .is_ok_and(|json| (json.is_number() || json.is_boolean()) && value.trim() == value);
    if matches!(style, ScalarStyle::Plain { .. }) && is_literal {
        value
    } else {
        serde_json::Value::from(value).to_string()
    }
}

/// The text with `MARK<index>MARK` for each reference, and the references without their braces.
fn mark_references(mut text: &str) -> (String, Vec<&str>) {
    let (mut marked, mut references) = (String::new(), Vec::new());
    while let Some((before, after)) = text.split_once("${") {
        let reference = after.split_once('}').filter(|(inner, _)| !inner.contains('\n'));
        match (before.strip_suffix('$'), reference) {
            (None, Some((inner, rest))) => {
                marked.push_str(&format!("{before}{MARK}{}{MARK}", references.len()));
                references.push(inner);
                text = rest;
            }
            // `$${X}` is the text `${X}`. It is marked too, as braces are syntax in flow style.
            (Some(before), Some((inner, rest))) => {
                marked.push_str(&format!("{before}{MARK}{}{MARK}", references.len()));
                references.push(&text[before.len() + 1..before.len() + inner.len() + 4]);
                text = rest;
            }
            (_, None) => {
                marked.push_str(&format!("{before}${{"));
                text = after;
            }
        }
    }
    (marked + text, references)
}

fn fill(
    text: &str,
    references: &[&str],
    variable: impl Fn(&str) -> Option<String>,
) -> Result<String, String> {
    let part = |(index, part): (usize, &str)| {
        let reference = part.parse().ok().and_then(|number: usize| references.get(number));
        let Some(&reference) = reference.filter(|_| index % 2 == 1) else {
            return Ok(part.to_owned());
        };
        if reference.starts_with("${") {
            return Ok(reference.to_owned());
        }
        match reference.split_once(":-") {
            Some((name, default)) => {
                Ok(variable(name).filter(|v| !v.is_empty()).unwrap_or(default.into()))
            }
            None => variable(reference).ok_or_else(|| {
                format!(
                    "the environment variable {reference} is not set. Set it, or give a default as \
                     in ${{{reference}:-value}}"
                )
            }),
        }
    };
    text.split(MARK).enumerate().map(part).collect()
}
