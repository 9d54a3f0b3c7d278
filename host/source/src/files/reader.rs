//! One open file, read a chunk at a time from a position.

use std::sync::Arc;

use alluvium_decode::{Format, Record, TypedFile, normalizer};
use alluvium_model::error::Result;
use alluvium_model::record::{Body, Chunk, Place, Position};

use super::content::{Content, Overlap, Records};
use super::entry::Entry;
use super::listing::Found;
use super::scout::Scout;
use crate::interface::Room;
use crate::settings::SourceSettings;

pub const CUT_RECORD: &str = "the record has grown since it was read, so the table or the rejects have it cut short. \
                              This is all of it: take the short one out before a retry";

pub struct OpenFile {
    pub found: Found,
    name: Arc<str>,
    form: Form,
    /// The end of the last record that was read: in bytes for text, otherwise in rows.
    position: u64,
    /// Whether the next record was read before, when it was still incomplete.
    is_cut: bool,
    /// Whether nothing of the file is committed, so that it can still be refused as a whole.
    pub is_fresh: bool,
    /// The early start of [`Self::read_through`], which ends when this is dropped.
    pub scout: Option<Scout>,
}

enum Form {
    Text(Box<Records>),
    /// A Parquet, Avro or Arrow file, with the digest of the whole file.
    Typed(TypedFile, String),
    Empty,
}

impl OpenFile {
    pub fn new(
        mut content: Content,
        name: String,
        earlier: Option<&Overlap>,
        settings: &SourceSettings,
    ) -> Result<Self> {
        let position = earlier.and_then(|earlier| earlier.entry.read_up_to).unwrap_or(0);
        let found = content.file.clone();
        let form = match content.typed {
            _ if found.stamp.size == 0 => Form::Empty,
            None => Form::Text(Box::new(content.into_records(position)?)),
            Some(format) => {
                let file = typed(&content, format, &name, position, settings)?;
                Form::Typed(file, content.digest(earlier.map(|earlier| &earlier.entry))?)
            }
        };
        let is_cut = earlier.is_some_and(|earlier| earlier.is_cut);
        Ok(Self {
            found,
            name: name.into(),
            form,
            position,
            is_cut,
            is_fresh: position == 0,
            scout: None,
        })
    }

    /// The file's current manifest entry, or `None` if it has not yielded a record yet.
    pub fn entry(&self, is_finished: bool) -> Option<Entry> {
        match &self.form {
            _ if self.position == 0 || self.is_cut => None,
            Form::Text(records) => Some(records.entry(&self.found, is_finished)),
            Form::Typed(_, digest) => {
                let read_up_to = (!is_finished).then_some(self.position);
                Some(Entry::new(&self.found, digest.clone(), read_up_to, None))
            }
            Form::Empty => None,
        }
    }

    pub fn take_notes(&mut self) -> Vec<String> {
        let Form::Text(records) = &mut self.form else { return Vec::new() };
        records.splitter.take_notes()
    }

    pub fn is_cut(&self) -> bool {
        self.is_cut
    }

    /// Sets whether a last line without a line ending is held back. Returns false if this kind of
    /// file cannot be read while it is being written.
    pub fn expect_growth(&mut self, may_grow: bool) -> bool {
        let Form::Text(records) = &mut self.form else { return false };
        records.splitter.expect_growth(may_grow)
    }

    /// Whether reading has stopped at a last line that is held back.
    pub fn is_held(&self) -> bool {
        matches!(&self.form, Form::Text(records) if records.splitter.is_held())
    }

    pub fn bytes_read(&self) -> u64 {
        match &self.form {
            Form::Typed(TypedFile { row_count: Some(rows), .. }, _) => {
                self.found.stamp.size / (*rows).max(1) * self.position
            }
            Form::Text(_) => self.position.min(self.found.stamp.size),
            _ => 0,
        }
    }

    /// Whether it is text of which, to judge by its size, most is still to be read.
    pub fn has_far_to_go(&self) -> bool {
        const LEAST_BYTES: u64 = 16 << 20;
        matches!(self.form, Form::Text(_))
            && self.found.stamp.size > LEAST_BYTES.max(4 * self.position)
    }

    pub fn has_yielded(&self) -> bool {
        self.position > 0
    }

    /// Reads the rest from a second opening, only to see whether that can be done.
    pub fn read_through(&self, again: Content, settings: &SourceSettings) -> Result<()> {
        let Some(format) = again.typed else {
            return again.into_records(0)?.splitter.read_through(|| true);
        };
        let mut rest = typed(&again, format, &self.name, self.position, settings)?;
        while rest.next(usize::MAX)?.is_some() {}
        Ok(())
    }

    pub fn can_join(&self, chunk: &Chunk) -> bool {
        matches!(&self.form, Form::Text(records) if chunk.takes(records.splitter.encoding()))
    }

    /// Starts `chunk`, or adds to one that this file [`Self::can_join`]. Returns whether the file
    /// has more records.
    pub fn read(&mut self, chunk: &mut Option<Chunk>, room: Room) -> Result<bool> {
        let at = |place| Position { source: &self.name, place };
        match &mut self.form {
            Form::Empty => Ok(false),
            Form::Text(records) => {
                let splitter = &mut records.splitter;
                if !splitter.has_more()? {
                    return Ok(false);
                }
                let chunk =
                    chunk.get_or_insert_with(|| Chunk::encoded(splitter.encoding().clone()));
                if std::mem::take(&mut self.is_cut) {
                    chunk.refused.push((chunk.record_count() as u32, CUT_RECORD));
                }
                let push = |chunk: &mut Chunk, Record { place, bytes, refusal }: Record| {
                    if chunk.record_count() == 64 {
                        chunk.expect(room.records, room.bytes);
                    }
                    if let Some(reason) = refusal {
                        chunk.refused.push((chunk.record_count() as u32, reason));
                    }
                    chunk.push(at(place), bytes);
                    !room.is_filled_by(chunk)
                };
                let mut is_open = Ok(true);
                while matches!(is_open, Ok(true)) && !room.is_filled_by(chunk) {
                    let next = splitter.next_record();
                    let has_room = next.map(|next| next.map(|record| push(chunk, record)));
                    if matches!(has_room, Ok(Some(true))) {
                        splitter.take_plain_lines(|record| push(chunk, record));
                    }
                    is_open = has_room.map(|it| it.is_some());
                }
                self.position = splitter.marked();
                Ok(is_open? && splitter.has_more()?)
            }
            Form::Typed(file, _) => {
                let Some(rows) = file.next(room.records)? else { return Ok(false) };
                let first = self.position + 1;
                self.position += rows.num_rows() as u64;
                let positions = (first..=self.position).map(|row| at(Place::Row(row))).collect();
                *chunk = Some(Chunk::new(positions, Body::Typed(rows)));
                file.has_more()
            }
        }
    }
}

fn typed(
    content: &Content,
    format: Format,
    name: &str,
    skipped: u64,
    settings: &SourceSettings,
) -> Result<TypedFile> {
    let (blob, skip) = (content.blob.clone(), skipped as usize);
    let SourceSettings { limits, known, envelope, .. } = settings;
    match format {
        Format::Parquet => TypedFile::parquet(blob, skip, limits, known),
        Format::Avro => TypedFile::avro(blob, skip, normalizer(*envelope), limits),
        Format::Binary => TypedFile::whole(blob, content.file.stamp.size, name, skip, limits),
        _ => TypedFile::arrow(blob, skip, limits),
    }
}
