//! Cuts a Kafka message that holds several JSON records into one message for each.

use alluvium_model::record::{Attributes, Body, Chunk, Encoding};

use crate::frame::{Framed, Part};
use crate::json;
use crate::split::json_path::Walk;

const NO_RECORDS_AT_PATH: &str = "the message has no array at the path in `source.json.records`";

/// Returns `None` if each message is one record. `path` is `source.json.records`.
pub fn split(chunk: &Chunk, path: Option<&str>) -> Option<Chunk> {
    let Body::Encoded { encoding: encoding @ Encoding::Message { must_be_framed: false }, records } =
        &chunk.body
    else {
        return None;
    };
    let messages = || records.iter().zip(&chunk.attributes).zip(chunk.positions.iter());
    let may_have_parts = |value: &[u8], attributes: &Attributes| {
        let looks_so = value.trim_ascii_start().starts_with(b"[") || has_second_line(value);
        (path.is_some() || looks_so)
            && !attributes.is_part
            && !attributes.is_tombstone
            && Framed::of(value, Some(attributes), Part::Value).id.is_none()
    };
    messages().find(|((value, attributes), _)| may_have_parts(value, attributes))?;
    let mut parts = Chunk::encoded(encoding.clone());
    for ((value, attributes), position) in messages() {
        let may_have_parts = may_have_parts(value, attributes);
        let Some(values) = may_have_parts.then(|| parts_of(value, path)).flatten() else {
            if may_have_parts && path.is_some() {
                parts.refused.push((parts.record_count() as u32, NO_RECORDS_AT_PATH));
            }
            parts.push_message(position, value, attributes.clone());
            continue;
        };
        for value in values {
            let attributes = Attributes { is_part: true, ..attributes.clone() };
            parts.push_message(position, value, attributes);
        }
    }
    Some(parts)
}

fn has_second_line(value: &[u8]) -> bool {
    memchr::memchr(b'\n', value.trim_ascii()).is_some()
}

/// Returns `None` if the message is one record, or is to be rejected as a whole.
fn parts_of<'a>(value: &'a [u8], path: Option<&str>) -> Option<Vec<&'a [u8]>> {
    if let Some(path) = path {
        return Walk::records(path, value).ok().filter(|_| !value.trim_ascii().is_empty());
    }
    if let Some(elements) = json::elements(str::from_utf8(value).ok()?) {
        let are_objects = elements.iter().all(|element| element.get().starts_with('{'));
        return are_objects.then(|| elements.iter().map(|it| it.get().as_bytes()).collect());
    }
    let lines = value.split(|&byte| byte == b'\n').map(<[u8]>::trim_ascii);
    let lines: Vec<&[u8]> = lines.filter(|line| !line.is_empty()).collect();
    json::object(lines.first()?).is_ok().then_some(lines)
}
