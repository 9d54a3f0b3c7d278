//! Cuts a stream of JSON or CSV into records without decoding them, so that many threads can.

pub(super) mod csv;
mod json;

use std::io::Read;
use std::path::Path;

use xxhash_rust::xxh3::Xxh3;

use crate::config::{Csv, Format};
use crate::error::{Error, Result};
use crate::record::{Encoding, Place};

/// Read at a time, and looked at to tell the layout.
const BLOCK_BYTES: usize = 1 << 20;
/// Bounds what an unclosed quote or bracket can make us hold.
const MAX_RECORD_BYTES: usize = 64 << 20;

pub struct Splitter {
    input: Input,
    framing: Framing,
    encoding: Encoding,
    /// The line of the last record, and how many records there were.
    last: (u64, u64),
}

enum Framing {
    JsonLines,
    JsonValues(json::Values),
    Csv { delimiter: u8 },
}

/// What the unread bytes start with.
#[derive(Debug, PartialEq)]
enum Frame {
    /// Bytes between records.
    Gap(usize),
    Record(usize),
    /// It takes more bytes to tell.
    Partial,
}

struct Input {
    reader: Box<dyn Read + Send>,
    buffer: Vec<u8>,
    /// Where the unread bytes start: in the buffer, in the stream, and by line.
    start: usize,
    offset: u64,
    line: u64,
    ended: bool,
    /// Where the last record ended. The buffer keeps all from there on.
    marked: u64,
    /// The bytes that have left the buffer: how many, and their digest.
    hashed: u64,
    hasher: Xxh3,
}

/// By the extension, or failing that by the first bytes.
pub fn detect_format(path: &Path, head: &[u8]) -> Option<Format> {
    let extension = path.extension().unwrap_or_default().to_string_lossy().to_ascii_lowercase();
    match (extension.as_str(), head.strip_prefix(BOM).unwrap_or(head).trim_ascii_start()) {
        ("json" | "jsonl" | "ndjson", _) => Some(Format::Json),
        ("csv" | "tsv" | "psv", _) => Some(Format::Csv),
        ("parquet" | "pq", _) | (_, [b'P', b'A', b'R', b'1', ..]) => Some(Format::Parquet),
        ("avro", _) | (_, [b'O', b'b', b'j', 1, ..]) => Some(Format::Avro),
        ("arrow" | "arrows" | "feather" | "ipc", _) => Some(Format::Arrow),
        (_, [b'A', b'R', b'R', b'O', b'W', b'1', ..] | [0xff, 0xff, 0xff, 0xff, ..]) => {
            Some(Format::Arrow)
        }
        (_, [b'{' | b'[', ..]) => Some(Format::Json),
        _ => None,
    }
}

const BOM: &[u8] = "\u{feff}".as_bytes();

impl Splitter {
    pub fn json(reader: Box<dyn Read + Send>) -> Result<Self> {
        let input = Input::open(reader)?;
        let framing = if json::is_lines(input.unread(), input.ended) {
            Framing::JsonLines
        } else {
            Framing::JsonValues(json::Values::default())
        };
        Ok(Self { input, framing, encoding: Encoding::Json, last: (0, 0) })
    }

    pub fn csv(reader: Box<dyn Read + Send>, settings: &Csv) -> Result<Self> {
        let input = Input::open(reader)?;
        let delimiter = settings.delimiter.unwrap_or_else(|| csv::delimiter(input.unread()));
        let mut splitter = Self {
            input,
            framing: Framing::Csv { delimiter },
            encoding: Encoding::Json,
            last: (0, 0),
        };
        let length = splitter.find_record()?.unwrap_or(0);
        let header =
            csv::header_names(&splitter.input.unread()[..length], delimiter, settings.header)?;
        splitter.input.consume(if settings.header { length } else { 0 });
        splitter.encoding = Encoding::Csv { delimiter, header: header.into() };
        Ok(splitter)
    }

    pub fn encoding(&self) -> &Encoding {
        &self.encoding
    }

    /// Where the last record ended, and a digest of the stream up to there.
    pub fn mark(&self) -> (u64, String) {
        let Input { buffer, hasher, hashed, marked, .. } = &self.input;
        let mut hasher = hasher.clone();
        hasher.update(&buffer[..(marked - hashed) as usize]);
        (*marked, format!("{:032x}", hasher.digest128()))
    }

    /// Passes over records until one ends at `offset`, or beyond it if the stream is another.
    pub fn skip_to(&mut self, offset: u64) -> Result<()> {
        while self.input.offset < offset && self.next()?.is_some() {}
        Ok(())
    }

    pub fn has_more(&mut self) -> Result<bool> {
        Ok(self.find_record()?.is_some())
    }

    pub fn next(&mut self) -> Result<Option<(Place, &[u8])>> {
        let Some(length) = self.find_record()? else { return Ok(None) };
        let (line, record) = (self.input.line, self.last.1 + 1);
        let place =
            if line == self.last.0 { Place::InLine { line, record } } else { Place::Line(line) };
        self.last = (line, record);
        self.input.consume(length);
        self.input.marked = self.input.offset;
        let bytes = &self.input.buffer[self.input.start - length..self.input.start];
        Ok(Some((place, bytes)))
    }

    /// Moves to the start of the next record and gives its length.
    fn find_record(&mut self) -> Result<Option<usize>> {
        loop {
            let (unread, ended) = (self.input.unread(), self.input.ended);
            let frame = match &mut self.framing {
                Framing::JsonValues(values) if unread.is_empty() && ended => {
                    return values.finish().map(|()| None);
                }
                _ if unread.is_empty() && ended => return Ok(None),
                _ if unread.is_empty() => Frame::Partial,
                Framing::JsonLines => json::line(unread, ended),
                Framing::JsonValues(values) => values.frame(unread, ended),
                Framing::Csv { delimiter } => csv::frame(unread, *delimiter, ended),
            };
            match frame {
                Frame::Gap(length) => self.input.consume(length),
                Frame::Record(length) => return Ok(Some(length)),
                Frame::Partial => self.input.fill()?,
            }
        }
    }
}

impl Input {
    fn open(reader: Box<dyn Read + Send>) -> Result<Self> {
        let mut input = Self {
            reader,
            buffer: Vec::new(),
            start: 0,
            offset: 0,
            line: 1,
            ended: false,
            marked: 0,
            hashed: 0,
            hasher: Xxh3::new(),
        };
        input.fill()?;
        let problem = match input.unread() {
            [0xff, 0xfe, ..] | [0xfe, 0xff, ..] | [0, _, 0, ..] | [_, 0, _, 0, ..] => {
                "it is UTF-16. Save it as UTF-8"
            }
            [0x1f, 0x8b, ..] | [0x28, 0xb5, 0x2f, 0xfd, ..] | [b'P', b'K', 3, 4, ..] => {
                "it is compressed. Unpack it first"
            }
            text => {
                input.consume(if text.starts_with(BOM) { BOM.len() } else { 0 });
                return Ok(input);
            }
        };
        Err(Error::Failed(problem.into()))
    }

    fn unread(&self) -> &[u8] {
        &self.buffer[self.start..]
    }

    fn consume(&mut self, length: usize) {
        let unread = self.unread();
        let is_line_end = |&at: &usize| unread[at] == b'\n' || unread.get(at + 1) != Some(&b'\n');
        self.line += memchr::memchr2_iter(b'\n', b'\r', &unread[..length])
            .filter(is_line_end)
            .count() as u64;
        self.start += length;
        self.offset += length as u64;
    }

    /// At least doubles what is unread, so that scanning a long record again stays linear.
    fn fill(&mut self) -> Result<()> {
        let done = (self.marked - self.hashed) as usize;
        self.hasher.update(&self.buffer[..done]);
        self.buffer.drain(..done);
        (self.start, self.hashed) = (self.start - done, self.marked);
        if self.buffer.len() > MAX_RECORD_BYTES {
            return Err(Error::Failed(format!(
                "the record at line {} is larger than {} MiB. Look there for a quote or bracket that is not closed",
                self.line,
                MAX_RECORD_BYTES >> 20
            )));
        }
        let wanted = BLOCK_BYTES.max(self.buffer.len());
        self.ended =
            self.reader.by_ref().take(wanted as u64).read_to_end(&mut self.buffer)? < wanted;
        Ok(())
    }
}

/// The run of bytes for which `is_gap` holds. A last CR waits, to be counted once with its LF.
fn gap(unread: &[u8], ended: bool, is_gap: impl Fn(&u8) -> bool) -> Option<Frame> {
    match unread.iter().position(|byte| !is_gap(byte)) {
        Some(0) => None,
        Some(length) => Some(Frame::Gap(length)),
        None if ended || !unread.ends_with(b"\r") => Some(Frame::Gap(unread.len())),
        None if unread.len() > 1 => Some(Frame::Gap(unread.len() - 1)),
        None => Some(Frame::Partial),
    }
}

/// For a record whose end was not found.
fn to_the_end(unread: &[u8], ended: bool) -> Frame {
    if ended { Frame::Record(unread.len()) } else { Frame::Partial }
}
