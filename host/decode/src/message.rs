//! Kafka messages: plain JSON or Protobuf, or Avro, JSON and Protobuf with the id of a registered
//! schema. One chunk may hold messages of many schemas.

use std::collections::BTreeMap;
use std::sync::Arc;

use alluvium_model::error::Result;
use alluvium_model::normalize::Normalize;
use alluvium_model::record::{Chunk, Records};
use arrow::array::RecordBatch;
use indexmap::IndexMap;

use crate::avro;
use crate::frame::{Framed, Part, SchemaId};
use crate::groups::{Content, Groups};
use crate::protobuf::{self, ProtoSchema};

#[derive(Clone, Copy)]
pub struct Messages<'a> {
    pub chunk: &'a Chunk,
    pub part: Part,
    pub must_be_framed: bool,
    pub registry: Option<&'a WriterLookup>,
    /// The schema of the messages that no registry is asked about, if they are not JSON.
    pub protobuf: Option<&'a ProtoSchema>,
    pub normalize: Normalize,
    pub most_columns: usize,
}

/// Each with its record's index.
type Members<'m> = Vec<(u32, Framed<'m>)>;
/// The same without their frames.
type Bodies<'m> = (Vec<u32>, Vec<&'m [u8]>);

impl<'a> Messages<'a> {
    /// Groups messages by schema. Each comes with its record's index. One without bytes is skipped.
    pub fn group(self, messages: impl Iterator<Item = (u32, Option<&'a [u8]>)>) -> Result<Groups> {
        let mut groups = Groups::default();
        let mut by_id: IndexMap<Option<SchemaId>, Members, ahash::RandomState> =
            IndexMap::default();
        for (record, bytes) in messages {
            let attributes = self.chunk.attributes.get(record as usize);
            match bytes.map(|bytes| Framed::of(bytes, attributes, self.part)) {
                Some(framed) => by_id.entry(framed.id).or_default().push((record, framed)),
                None => _ = groups.skipped.insert(record),
            }
        }
        for (id, messages) in by_id {
            let members = || Vec::from_iter(messages.iter().map(|(record, _)| *record));
            let bodies = || messages.iter().map(|(_, framed)| framed.data);
            match self.writer(id)? {
                Writer::Unusable(reason) => {
                    members().iter().for_each(|&it| groups.reject(it, &*reason))
                }
                Writer::Json => {
                    groups.add(members(), Content::Json(bodies().collect::<Records>()), false)
                }
                Writer::Avro(schema) => {
                    let name = id.map(|id| id.to_string()).unwrap_or_default();
                    let decoded =
                        avro::decode(&schema, &name, &Vec::from_iter(bodies()), self.normalize)?;
                    add_typed(&mut groups, &members(), decoded);
                }
                Writer::Protobuf(schema) => self.add_protobuf(&mut groups, &schema, messages)?,
            }
        }
        Ok(groups)
    }

    fn add_protobuf(
        self,
        groups: &mut Groups,
        schema: &ProtoSchema,
        messages: Members,
    ) -> Result<()> {
        let mut by_indexes: IndexMap<Option<&[u8]>, Bodies, ahash::RandomState> =
            IndexMap::default();
        for (record, framed) in messages {
            let split = match framed {
                Framed { id: None, data, .. } => Some((&[][..], data)),
                Framed { after_header_id: Some(indexes), data, .. } => Some((indexes, data)),
                Framed { data, .. } => ProtoSchema::split_indexes(data),
            };
            let Some((indexes, data)) = split else {
                groups.reject(record, "invalid Protobuf: the indexes of its message are cut short");
                continue;
            };
            // Comparing empty slices is slow where `memcmp` reads through their dangling pointers.
            let (members, bodies) =
                by_indexes.entry(Some(indexes).filter(|it| !it.is_empty())).or_default();
            members.push(record);
            bodies.push(data);
        }
        for (indexes, (members, bodies)) in by_indexes {
            let Some(of) = schema.message(indexes.unwrap_or_default()) else {
                let reason =
                    "invalid Protobuf: its schema has no message at the indexes that it gives";
                members.iter().for_each(|&member| groups.reject(member, reason));
                continue;
            };
            let (rows, failures) = protobuf::decode(&of, &bodies, self.most_columns)?;
            let rows = rows.map(|rows| alluvium_model::normalize::normalize(&rows)).transpose()?;
            add_typed(groups, &members, (rows, failures));
        }
        Ok(())
    }

    fn writer(self, id: Option<SchemaId>) -> Result<Writer> {
        match (id, self.registry, self.protobuf) {
            (Some(id), Some(registry), _) => registry(id),
            (.., Some(schema)) => Ok(Writer::Protobuf(schema.clone())),
            (None, ..) if self.must_be_framed => Ok(Writer::Unusable(
                "the message does not start with a zero byte and a schema's id".into(),
            )),
            _ => Ok(Writer::Json),
        }
    }
}

fn add_typed(
    groups: &mut Groups,
    members: &[u32],
    (rows, failures): (Option<RecordBatch>, BTreeMap<usize, String>),
) {
    failures.iter().for_each(|(&index, reason)| groups.reject(members[index], reason));
    let good = members.iter().enumerate().filter(|(index, _)| !failures.contains_key(index));
    if let Some(rows) = rows {
        groups.add(good.map(|(_, &member)| member).collect(), Content::Typed(rows), false);
    }
}

/// The format and schema that a message was written with.
#[derive(Clone)]
pub enum Writer {
    /// An Avro schema, with the schemas that it refers to inlined.
    Avro(Arc<str>),
    Json,
    Protobuf(ProtoSchema),
    /// The schema cannot be used, and its records are rejected with this reason.
    Unusable(Arc<str>),
}

/// Finds the schema with a given id, as a schema registry does.
pub type WriterLookup = Arc<dyn Fn(SchemaId) -> Result<Writer> + Send + Sync>;
