//! One open file, read a chunk at a time from a position.

use std::io::Read;
use std::sync::Arc;

use super::identity;
use super::listing::{Found, Listing};
use super::manifest::Entry;
use crate::config::{self, Format};
use crate::decode::{Splitter, Text, TypedFile, binary_format, normalizer, text_format};
use crate::error::{Error, Result};
use crate::record::{Body, Chunk, Place, Position};
use crate::source::Room;

pub struct OpenFile {
    pub found: Found,
    digest: identity::Digesting,
    /// Of a text file up to the position, else of all of it.
    digest_so_far: String,
    name: Arc<str>,
    content: Content,
    /// Bytes of a text file, rows of any other, up to the end of the last record that was read.
    position: u64,
}

enum Content {
    Text(Box<Splitter>),
    Typed(TypedFile),
    Empty,
}

impl OpenFile {
    /// Only the bytes that are there now are read, so that the digest is of what was read. None if
    /// the part that `earlier` says is read has changed since.
    pub fn open(
        mut found: Found,
        listing: &Listing,
        earlier: Option<&Entry>,
        settings: &config::Source,
    ) -> Result<Option<Self>> {
        let ((file, stamp), name) = (listing.open(&found)?, listing.name(&found).into());
        found.stamp = stamp;
        let position = earlier.and_then(|entry| entry.read_up_to).unwrap_or(0);
        let (digest, whole) = (identity::Digesting::new(file.clone()), file.clone());
        let mut head = Vec::new();
        file.clone().take(64).read_to_end(&mut head)?;
        let skip = position as usize;
        let mut content = match settings.format.or_else(|| binary_format(&found.path, &head)) {
            _ if stamp.size == 0 => Content::Empty,
            Some(Format::Parquet) => {
                Content::Typed(TypedFile::parquet(file, skip, &settings.limits)?)
            }
            Some(Format::Arrow) => Content::Typed(TypedFile::arrow(file, skip)?),
            Some(Format::Avro) => {
                Content::Typed(TypedFile::avro(file, skip, normalizer(settings.envelope))?)
            }
            format => {
                let text = Text::open(Box::new(digest.clone()), stamp.size, settings)?;
                Content::Text(Box::new(match format.or_else(|| text_format(&found.path, text.head())) {
                    Some(Format::Csv) => Splitter::csv(text, settings)?,
                    Some(_) => Splitter::json(text, settings)?,
                    None => return Err(Error::Failed("its format is unknown. Set `source.format` (or --format), or leave it out with a glob".into())),
                }))
            }
        };
        // From the start, because only that tells the lines, the header and the nesting there. What
        // follows may have changed, as when the line that blocked a run is corrected.
        let digest_so_far = match &mut content {
            Content::Text(splitter) => splitter.skip_to(position).map(|()| splitter.mark().1)?,
            _ => identity::digest(whole, earlier)?,
        };
        let is_same = earlier.is_none_or(|entry| entry.xxh3 == digest_so_far);
        Ok(is_same.then_some(Self { found, digest, digest_so_far, name, content, position }))
    }

    /// What the manifest says of the file now.
    pub fn entry(&self, is_finished: bool) -> Entry {
        // If the rest cannot be read, it only has what follows the last record.
        let is_text = matches!(self.content, Content::Text(_));
        let whole = (is_finished && is_text).then(|| self.digest.finish().ok()).flatten();
        let digest = whole.unwrap_or_else(|| self.digest_so_far.clone());
        Entry::new(self.found.stamp, digest, (!is_finished).then_some(self.position))
    }

    pub fn take_notes(&mut self) -> Vec<String> {
        let Content::Text(splitter) = &mut self.content else { return Vec::new() };
        splitter.take_notes()
    }

    pub fn position(&self) -> u64 {
        self.position
    }

    pub fn bytes_read(&self) -> u64 {
        match &self.content {
            Content::Typed(TypedFile { row_count: Some(rows), .. }) => {
                self.found.stamp.size / (*rows).max(1) * self.position
            }
            Content::Text(_) => self.position.min(self.found.stamp.size),
            _ => 0,
        }
    }

    pub fn can_join(&self, chunk: &Chunk) -> bool {
        matches!(&self.content, Content::Text(splitter) if chunk.takes(splitter.encoding()))
    }

    /// Starts `chunk`, or adds to one that this file [`Self::can_join`]. True if it has more.
    pub fn read(&mut self, chunk: &mut Option<Chunk>, room: Room) -> Result<bool> {
        let at = |place| Position { source: self.name.clone(), place };
        match &mut self.content {
            Content::Empty => Ok(false),
            Content::Text(splitter) => {
                if !splitter.has_more()? {
                    return Ok(false);
                }
                let chunk =
                    chunk.get_or_insert_with(|| Chunk::encoded(splitter.encoding().clone()));
                let mut is_open = Ok(true);
                while matches!(is_open, Ok(true)) && !room.is_filled_by(chunk) {
                    if chunk.record_count() == 64 {
                        chunk.expect(room.records, room.bytes);
                    }
                    is_open = splitter.next().map(|next| {
                        next.map(|(place, record)| chunk.push(at(place), record)).is_some()
                    });
                }
                (self.position, self.digest_so_far) = splitter.mark();
                Ok(is_open? && splitter.has_more()?)
            }
            Content::Typed(file) => {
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
