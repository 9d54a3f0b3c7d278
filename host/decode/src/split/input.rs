//! The buffer that a splitter reads from, with the line, the offset and the digest of its stream.

use alluvium_model::error::Result;
use xxhash_rust::xxh3::Xxh3;

use crate::error::FileError;
use crate::settings::TextSettings;
use crate::text::Text;

pub struct Input {
    pub text: Text,
    /// The record size limit. It bounds the memory that an unclosed quote or bracket can take.
    pub max_record: usize,
    pub buffer: Vec<u8>,
    /// Where the unread bytes start: `start` in the buffer, `offset` in the stream, and `line`.
    pub start: usize,
    pub offset: u64,
    pub line: u64,
    pub ended: bool,
    /// The stream offset at which the last record ended. The buffer keeps everything from there on.
    pub marked: u64,
    /// The number of bytes that have left the buffer. `hasher` holds their digest.
    hashed: u64,
    hasher: Xxh3,
    /// Without it, the digests are void.
    pub is_hashing: bool,
    /// The key of the array that seems to hold the records, for the message if it is too large.
    pub wrapped: Option<String>,
}

impl Input {
    pub fn new(text: Text, settings: TextSettings) -> Result<Self> {
        let (max_record, buffer) = (settings.limits.record, Vec::new());
        let mut input = Self {
            text,
            max_record,
            buffer,
            start: 0,
            offset: 0,
            line: 1,
            ended: false,
            marked: 0,
            hashed: 0,
            hasher: Xxh3::new(),
            is_hashing: true,
            wrapped: None,
        };
        input.fill().map(|()| input)
    }

    pub fn unread(&self) -> &[u8] {
        &self.buffer[self.start..]
    }

    /// The bytes between the last record and the unread ones.
    pub fn gap(&self) -> &[u8] {
        &self.buffer[(self.marked - self.hashed) as usize..self.start]
    }

    /// `offset` must lie between the end of the last record and the end of the buffer.
    pub fn digest_to(&self, offset: u64) -> u128 {
        let mut hasher = self.hasher.clone();
        hasher.update(&self.buffer[..(offset - self.hashed) as usize]);
        hasher.digest128()
    }

    pub fn consume(&mut self, length: usize) {
        let unread = self.unread();
        let is_line_end = |&at: &usize| unread[at] == b'\n' || unread.get(at + 1) != Some(&b'\n');
        self.line += match unread[..length] {
            [b'\n'] | [b'\r', b'\n'] => 1,
            _ => memchr::memchr2_iter(b'\n', b'\r', &unread[..length]).filter(is_line_end).count()
                as u64,
        };
        self.advance(length);
    }

    /// Skips the whole lines that come before the first `quote`, none of which can be too large.
    pub fn skip_lines(&mut self, quote: Option<u8>) {
        let near = &self.unread()[..self.unread().len().min(self.max_record)];
        let plain = quote.and_then(|quote| memchr::memchr(quote, near)).unwrap_or(near.len());
        let Some(last) = memchr::memrchr(b'\n', &near[..plain]) else { return };
        if memchr::memchr(b'\r', &near[..last]).is_some() {
            self.consume(last + 1);
        } else {
            self.line += memchr::memchr_iter(b'\n', &near[..=last]).count() as u64;
            self.advance(last + 1);
        }
        self.marked = self.offset;
    }

    pub fn advance(&mut self, length: usize) {
        self.start += length;
        self.offset += length as u64;
    }

    /// Reads enough to at least double the buffer, so that rescanning a long record takes linear
    /// time.
    pub fn fill(&mut self) -> Result<()> {
        let done = (self.marked - self.hashed) as usize;
        if self.is_hashing {
            self.hasher.update(&self.buffer[..done]);
        }
        self.buffer.drain(..done);
        (self.start, self.hashed) = (self.start - done, self.marked);
        self.check_size(self.buffer.len())?;
        let wanted = self.buffer.len();
        self.ended = self.text.read(&mut self.buffer, wanted)?;
        Ok(())
    }

    pub fn check_size(&self, record: usize) -> Result<()> {
        if record <= self.max_record {
            return Ok(());
        }
        let limit = self.max_record as u64;
        Err(match self.wrapped.clone().filter(|_| self.marked == 0) {
            Some(path) => FileError::WrapperTooLarge { path, limit },
            None => FileError::RecordTooLarge { line: self.line, limit },
        }
        .into())
    }
}
