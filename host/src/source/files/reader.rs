//! One open file, read a chunk at a time from a position.

use std::fs::File;
use std::io::{Read, Seek};
use std::sync::Arc;

use super::identity;
use super::listing::{Found, Stamp};
use crate::config::{self, Format};
use crate::decode::{Splitter, TypedFile, detect_format};
use crate::error::{Error, Result};
use crate::record::{Body, Chunk, Place, Position};
use crate::source::Room;

pub struct OpenFile {
    pub found: Found,
    pub digest: String,
    name: Arc<str>,
    content: Content,
    /// Bytes of a text file, rows of any other, up to the end of the last record that was read.
    position: u64,
}

enum Content {
    Text(Splitter),
    Typed(TypedFile),
    Empty,
}

impl OpenFile {
    /// Only the bytes that are there now are read, so that the digest is of what was read.
    pub fn open(
        mut found: Found,
        name: Arc<str>,
        position: u64,
        settings: &config::Source,
    ) -> Result<Self> {
        let mut file = File::open(&found.path)?;
        let stamp = Stamp::of(&file.metadata()?);
        if stamp != found.stamp && position > 0 {
            return Err(Error::Failed("it changed just now. Run again".into()));
        }
        found.stamp = stamp;
        let digest = identity::digest(&file, stamp.size)?;
        let mut head = Vec::new();
        file.rewind()?;
        file.by_ref().take(64).read_to_end(&mut head)?;
        file.rewind()?;
        let text = |file: File| Box::new(file.take(stamp.size));
        let mut content = match settings.format.or_else(|| detect_format(&found.path, &head)) {
            _ if stamp.size == 0 => Content::Empty,
            Some(Format::Json) => Content::Text(Splitter::json(text(file))?),
            Some(Format::Csv) => Content::Text(Splitter::csv(text(file), &settings.csv)?),
            Some(Format::Parquet) => Content::Typed(TypedFile::parquet(file, position as usize)?),
            Some(Format::Arrow) => Content::Typed(TypedFile::arrow(file, position as usize)?),
            None => {
                let problem = "its format is unknown. Set `source.format` (or --format), or leave it out with a glob";
                return Err(Error::Failed(problem.into()));
            }
        };
        // From the start, because only that tells the lines, the header and the nesting there.
        if let Content::Text(splitter) = &mut content {
            splitter.skip_to(position)?;
        }
        Ok(Self { found, digest, name, content, position })
    }

    pub fn position(&self) -> u64 {
        self.position
    }

    pub fn bytes_read(&self) -> u64 {
        match &self.content {
            Content::Typed(TypedFile { row_count: Some(rows), .. }) => {
                self.found.stamp.size / (*rows).max(1) * self.position
            }
            Content::Text(_) => self.position,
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
                while !room.is_filled_by(chunk) {
                    let Some((place, record)) = splitter.next()? else { return Ok(false) };
                    chunk.push(at(place), record);
                    self.position = splitter.offset();
                }
                splitter.has_more()
            }
            Content::Typed(file) => {
                let Some(rows) = file.next(room.records)? else { return Ok(false) };
                let first = self.position + 1;
                self.position += rows.num_rows() as u64;
                let positions = (first..=self.position).map(|row| at(Place::Row(row))).collect();
                *chunk = Some(Chunk { positions, body: Body::Typed(rows) });
                file.has_more()
            }
        }
    }
}
