//! How a Kafka message names its schema: Confluent's serializers put the id before the data, or
//! into a header.

use std::fmt;

use alluvium_model::record::{Attributes, Chunk};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum SchemaId {
    Number(u32),
    Guid(u128),
}

#[derive(Clone, Copy, PartialEq)]
pub enum Part {
    Key,
    Value,
}

/// A message's key or value, taken apart.
#[derive(Clone, Copy)]
pub struct Framed<'a> {
    pub id: Option<SchemaId>,
    /// What follows the id, if that is in a header.
    pub after_header_id: Option<&'a [u8]>,
    pub data: &'a [u8],
}

impl<'a> Framed<'a> {
    pub fn of(bytes: &'a [u8], message: Option<&'a Attributes>, part: Part) -> Self {
        let name = if part == Part::Key { "__key_schema_id" } else { "__value_schema_id" };
        let header = message.and_then(|it| it.headers.iter().rfind(|header| header.key == name));
        // Bare Avro may start with a zero byte too, so the header goes first.
        match (header.and_then(|it| split_id(it.value.as_ref()?)), bytes) {
            (Some((id, rest)), _) => {
                Self { id: Some(id), after_header_id: Some(rest), data: bytes }
            }
            (None, &[0, a, b, c, d, ref data @ ..]) => {
                let id = SchemaId::Number(u32::from_be_bytes([a, b, c, d]));
                Self { id: Some(id), after_header_id: None, data }
            }
            _ => Self { id: None, after_header_id: None, data: bytes },
        }
    }

    pub fn value(chunk: &'a Chunk, record: u32, bytes: &'a [u8]) -> Self {
        Self::of(bytes, chunk.attributes.get(record as usize), Part::Value)
    }
}

fn split_id(header: &[u8]) -> Option<(SchemaId, &[u8])> {
    match header.split_first()? {
        (0, rest) => rest
            .split_first_chunk()
            .map(|(id, rest)| (SchemaId::Number(u32::from_be_bytes(*id)), rest)),
        (1, rest) => rest
            .split_first_chunk()
            .map(|(id, rest)| (SchemaId::Guid(u128::from_be_bytes(*id)), rest)),
        _ => None,
    }
}

impl fmt::Display for SchemaId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Number(id) => write!(f, "{id}"),
            Self::Guid(id) => {
                let hex = format!("{id:032x}");
                write!(
                    f,
                    "{}-{}-{}-{}-{}",
                    &hex[..8],
                    &hex[8..12],
                    &hex[12..16],
                    &hex[16..20],
                    &hex[20..]
                )
            }
        }
    }
}
