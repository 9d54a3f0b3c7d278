//! Kafka messages: plain JSON, or Avro and JSON in the Confluent wire format, which puts a zero
//! byte and a schema's id before the data. One chunk may hold messages of many schemas.

use std::collections::BTreeMap;

use arrow::array::RecordBatch;
use indexmap::IndexMap;

use super::registry::{Registry, Writer};
use super::{Parsed, SourceSchema, Task, avro, json, typed};
use crate::batch::{Rejection, Stage};
use crate::error::Result;
use crate::record::Records;

const PREFIX: usize = 5;

/// The messages of one schema, or of all that are JSON.
struct Group {
    /// Their indices in the chunk.
    members: Vec<u32>,
    content: Content,
}

enum Content {
    Json(Records),
    Typed(RecordBatch),
}

type Rejected = BTreeMap<u32, Rejection>;

pub fn decode(
    task: &Task,
    records: &Records,
    must_be_framed: bool,
    registry: Option<&Registry>,
) -> Result<Parsed> {
    if !must_be_framed && records.iter().all(|record| schema_id(record).is_none()) {
        return json::decode(task, records);
    }
    let mut rejected = Rejected::new();
    let groups = group(records, must_be_framed, registry, &mut rejected)?;
    // A later group may widen the schema, and then the earlier ones are brought to it.
    let mut parts = parse(task, &groups, task.schema)?;
    let schema = parts.last().map_or(task.schema, |last| &last.schema).clone();
    let first_pass = parts.iter().zip(&groups).flat_map(|(part, group)| {
        part.drifts.iter().map(|drift| super::Drift {
            record: group.members[drift.record as usize],
            ..drift.clone()
        })
    });
    let drifts = first_pass.collect();
    if parts.iter().any(|part| part.schema != schema) {
        parts = parse(task, &groups, &schema)?;
    }
    let (mut order, mut listings) = (Vec::new(), Vec::new());
    for (index, (part, group)) in parts.iter_mut().zip(&groups).enumerate() {
        let kept =
            (0..).zip(&group.members).filter(|(member, _)| !part.rejected.contains_key(member));
        order.extend(kept.enumerate().map(|(row, (_, &record))| (record, (index, row))));
        rejected.extend(
            std::mem::take(&mut part.rejected)
                .into_iter()
                .map(|(member, why)| (group.members[member as usize], why)),
        );
        listings.extend(
            part.listings
                .drain(..)
                .map(|listing| super::Listing { records: group.members.clone(), ..listing }),
        );
    }
    order.sort_unstable();
    let order: Vec<(usize, usize)> = order.into_iter().map(|(_, place)| place).collect();
    let rows = interleave(&parts, &order)?;
    Ok(Parsed { rows, rejected, schema, drifts, listings, doubt: None, notes: Vec::new() })
}

fn schema_id(record: &[u8]) -> Option<u32> {
    let &[0, a, b, c, d, ..] = record else { return None };
    Some(u32::from_be_bytes([a, b, c, d]))
}

fn group(
    records: &Records,
    must_be_framed: bool,
    registry: Option<&Registry>,
    rejected: &mut Rejected,
) -> Result<Vec<Group>> {
    let mut by_id: IndexMap<Option<u32>, Vec<u32>> = IndexMap::new();
    (0..)
        .zip(records.iter())
        .for_each(|(index, record)| by_id.entry(schema_id(record)).or_default().push(index));
    let mut groups = Vec::new();
    let mut reject = |record, reason: String| {
        _ = rejected.insert(record, Rejection { stage: Stage::Decode, reason })
    };
    for (id, mut members) in by_id {
        let writer = match (id, registry) {
            (None, _) if must_be_framed => Writer::Unusable(
                "the message does not start with a zero byte and a schema's id".into(),
            ),
            (Some(id), Some(registry)) => registry.writer(id)?,
            _ => Writer::Json,
        };
        let bytes = |&member: &u32| records.get(member as usize);
        match writer {
            Writer::Unusable(reason) => {
                members.iter().for_each(|&member| reject(member, reason.to_string()))
            }
            Writer::Json => {
                let mut bodies = Records::default();
                members.iter().for_each(|member| {
                    bodies.push(&bytes(member)[if id.is_some() { PREFIX } else { 0 }..])
                });
                groups.push(Group { members, content: Content::Json(bodies) });
            }
            Writer::Avro(schema) => {
                let (rows, failures) = avro::decode(
                    &schema,
                    id.unwrap_or(0),
                    &members.iter().map(bytes).collect::<Vec<_>>(),
                )?;
                failures.iter().for_each(|(&index, reason)| reject(members[index], reason.clone()));
                members = members
                    .into_iter()
                    .enumerate()
                    .filter(|(index, _)| !failures.contains_key(index))
                    .map(|(_, m)| m)
                    .collect();
                groups.extend(rows.map(|rows| Group { members, content: Content::Typed(rows) }));
            }
        }
    }
    Ok(groups)
}

/// Each group with the schema that the one before it left.
fn parse(task: &Task, groups: &[Group], schema: &SourceSchema) -> Result<Vec<Parsed>> {
    let mut parts: Vec<Parsed> = Vec::new();
    for group in groups {
        let task = Task { schema: parts.last().map_or(schema, |last| &last.schema), ..*task };
        parts.push(match &group.content {
            Content::Json(records) => json::decode(&task, records)?,
            Content::Typed(rows) => typed::conform(&task, rows)?,
        });
    }
    Ok(parts)
}

fn interleave(parts: &[Parsed], order: &[(usize, usize)]) -> Result<RecordBatch> {
    match parts {
        [only] => Ok(only.rows.clone()),
        [first, ..] if first.rows.num_columns() > 0 => {
            let batches: Vec<&RecordBatch> = parts.iter().map(|part| &part.rows).collect();
            Ok(arrow::compute::interleave_record_batch(&batches, order)?)
        }
        _ => Ok(crate::rows::rows_of::<String>([], order.len())?),
    }
}
