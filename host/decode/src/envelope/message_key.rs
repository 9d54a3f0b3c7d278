//! The keys of Kafka messages. They name a table's key columns, and stand in for the row of a
//! delete.

use alluvium_model::change::{Change, Op};
use alluvium_model::error::Result;
use alluvium_model::record::Chunk;
use alluvium_model::rows::{column_of, columns_of};

use super::mongodb;
use super::opened::Opened;

use crate::groups::{Content, Group, Groups};
use crate::json;
use crate::logical::connect::{Source, without_schema};
use crate::message::Messages;
use crate::settings::Envelope;
use crate::task::Task;

#[derive(Clone, Copy)]
pub struct MessageKeys<'a> {
    pub chunk: &'a Chunk,
    pub messages: Messages<'a>,
}

impl<'a> MessageKeys<'a> {
    pub(super) fn key_of(&self, record: u32) -> Option<&'a [u8]> {
        self.chunk.attributes.get(record as usize)?.key.as_deref()
    }

    pub(super) fn group(&self, records: impl Iterator<Item = u32>) -> Result<Groups> {
        self.messages.group(records.map(|record| (record, self.key_of(record))))
    }

    pub(super) fn field_names(&self, record: u32) -> Result<Vec<String>> {
        let key = self.group(std::iter::once(record))?;
        Ok(match key.groups.first().map(|group| &group.content) {
            Some(Content::Typed(row)) => columns_of(row).map(|(name, _)| name.into()).collect(),
            Some(Content::Json(records)) => {
                let fields = json::object(without_schema(records.get(0)).1).unwrap_or_default();
                fields.into_keys().collect()
            }
            None => Vec::new(),
        })
    }

    /// Takes the key columns from the first and the last message key. That is enough to notice a
    /// change, because a table's primary key changes rarely and does not change back.
    pub(super) fn note_names(&self, task: &Task, opened: &mut Opened) -> Result<()> {
        let members = opened.rows.groups.iter().flat_map(|group| &group.members);
        let keyed = members.chain(&opened.without_row).copied();
        let keyed = keyed.filter(|&record| self.key_of(record).is_some());
        for record in [keyed.clone().min(), keyed.max()].into_iter().flatten() {
            let names = self.field_names(record)?;
            let is_documents = is_documents(task, opened, &names);
            opened.note_keys(record, if is_documents { vec![mongodb::ID.into()] } else { names });
        }
        Ok(())
    }

    /// Turns a tombstone into a change unless it follows the delete of its key. Kafka's log
    /// compaction may have removed that delete.
    pub(super) fn add_tombstones(&self, opened: &mut Opened, envelope: Envelope) {
        let mut deleted = ahash::AHashSet::new();
        for (record, attributes) in (0..).zip(&self.chunk.attributes) {
            let (Some(key), change) =
                (&attributes.key, &mut opened.events.changes[record as usize])
            else {
                continue;
            };
            if change.op == Op::Delete {
                deleted.insert(key);
            } else if !deleted.remove(key) && attributes.is_tombstone {
                let time = attributes.timestamp.and_then(|millis| millis.checked_mul(1000));
                *change = Change { op: Op::Tombstone, time, ..Change::default() };
                opened.rows.skipped.remove(&record);
                match envelope {
                    // The key may have any form, so `complete` takes from it what is a column.
                    Envelope::None => opened.add_json(record, None, true, b"{}"),
                    _ => opened.without_row.push(record),
                }
            }
        }
    }

    /// Gives each delete without a row its message's key as the row.
    pub(super) fn add_rows<'o>(&self, task: &Task, mut opened: Opened<'o>) -> Result<Opened<'o>> {
        opened.flush_json(task)?;
        let mut wanted = std::mem::take(&mut opened.without_row);
        wanted.sort_unstable();
        let names = wanted.first().map(|&record| self.field_names(record)).transpose()?;
        let is_documents = names.is_some_and(|names| is_documents(task, &opened, &names));
        opened.has_documents = opened.has_documents.or(is_documents.then_some(true));
        let keys = self.group(wanted.into_iter())?;
        // The keys live shorter than the envelopes, so they are flushed from a collection of their
        // own.
        let mut with_keys = Opened { json: Default::default(), ..opened };
        for Group { members, content, .. } in &keys.groups {
            match content {
                Content::Typed(rows) if !is_documents => {
                    with_keys.rows.add(members.clone(), Content::Typed(rows.clone()), true)
                }
                Content::Typed(rows) => {
                    for (row, &record) in members.iter().enumerate() {
                        let id =
                            column_of(rows, "id").and_then(|ids| alluvium_values::render(ids, row));
                        add_document_key(record, id, &mut with_keys);
                    }
                }
                Content::Json(records) => {
                    for (&record, bytes) in members.iter().zip(records.iter()) {
                        let (schema, key) = without_schema(bytes);
                        match json::object(key) {
                            Ok(fields)
                                if is_documents
                                    && fields.values().all(|id| id.get().starts_with('"')) =>
                            {
                                let id = fields
                                    .get("id")
                                    .and_then(|id| serde_json::from_str(id.get()).ok());
                                add_document_key(record, id, &mut with_keys);
                            }
                            Ok(_) => {
                                let source = schema.map(|schema| Source { schema, field: None });
                                with_keys.add_json(record, source, true, key);
                            }
                            Err(_) => with_keys.lacks_key(record),
                        }
                    }
                }
            }
        }
        keys.skipped
            .iter()
            .chain(keys.rejected.keys())
            .for_each(|&record| with_keys.lacks_key(record));
        with_keys.flush_json(task)?;
        let Opened { rows, events, has_documents, base64_decimals, .. } = with_keys;
        Ok(Opened { rows, events, has_documents, base64_decimals, ..Opened::default() })
    }
}

/// A chunk of nothing but tombstones does not name its connector, so then the columns tell.
fn is_documents(task: &Task, opened: &Opened, key_fields: &[String]) -> bool {
    key_fields == ["id"] && opened.has_documents.unwrap_or(task.known_type(mongodb::ID).is_some())
}

fn add_document_key(record: u32, id: Option<String>, opened: &mut Opened) {
    match id.and_then(|id| mongodb::row_of(&format!("{{\"{}\":{id}}}", mongodb::ID)).ok()) {
        Some(row) => opened.add_json(record, None, true, row.as_bytes()),
        None => opened.lacks_key(record),
    }
}
