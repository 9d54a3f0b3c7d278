//! An open file's content, and whether it starts with the part that a manifest entry records.

use std::io::{self, Read, Seek};
use std::sync::Arc;

use alluvium_decode::{Format, Reached, Splitter, Text, binary_format, text_format, unpacked};
use alluvium_model::error::Result;
use alluvium_store::Blob;
use parking_lot::Mutex;
use xxhash_rust::xxh3::Xxh3;

use super::entry::{Entry, Mark};
use super::listing::{Found, Listing};
use crate::error::SourceError;
use crate::settings::SourceSettings;

/// The prefix of an ETag that stands in for a digest, to avoid fetching a Parquet object twice.
const TAGGED: &str = "etag:";
/// How many hex digits of a digest a [`Mark`] keeps. This is enough, because the end offset and the
/// first record must match too.
const MARK_DIGITS: usize = 16;

/// An open file. Bytes that are appended later are ignored, so all digests describe the same state.
pub struct Content {
    pub file: Found,
    pub blob: Blob,
    /// The format if it gives typed rows, and `None` if the file is split into records.
    pub typed: Option<Format>,
    is_sheet: bool,
    settings: Arc<SourceSettings>,
    records: Option<Records>,
    whole: Option<String>,
}

/// A text file that is being split into records.
pub struct Records {
    pub splitter: Splitter,
    /// The digest of the text through its first record, or `None` if it has no record.
    first: Option<u64>,
    bytes: Digesting,
}

/// The part at the start of a file that was read before.
#[derive(Clone)]
pub struct Overlap {
    /// The earlier entry, updated to describe this file.
    pub entry: Entry,
    /// Whether the last record that was read is longer in this file, and so was read cut short.
    pub is_cut: bool,
}

impl Content {
    pub fn open(file: &Found, listing: &Listing, settings: &Arc<SourceSettings>) -> Result<Self> {
        let (blob, file) = listing.open(file)?;
        let mut head = Vec::new();
        blob.clone().take(64).read_to_end(&mut head)?;
        let format = settings.format.or_else(|| binary_format(&file.path, &head));
        let typed = format.filter(|format| format.is_typed());
        let (is_sheet, settings) = (format.is_some_and(Format::is_spreadsheet), settings.clone());
        Ok(Self { file, blob, typed, is_sheet, settings, records: None, whole: None })
    }

    /// The digest of the text through its first record, if the file is text and has one. A read
    /// error is ignored here, and reported when the file is ingested.
    pub fn first_record(&mut self) -> Option<u64> {
        self.typed.is_none().then(|| self.records_before(u64::MAX).ok()?.first).flatten()
    }

    pub fn has_no_record(&mut self) -> bool {
        let is_blank = |content: &mut Self| {
            content.records_before(u64::MAX).is_ok_and(|it| it.first.is_none())
        };
        self.file.stamp.size == 0 || self.typed.is_none() && is_blank(self)
    }

    pub fn is_text(&self) -> bool {
        self.typed.is_none() && !self.is_sheet
    }

    pub fn is_packed(&self) -> bool {
        self.records.as_ref().is_some_and(|records| records.splitter.is_packed())
    }

    /// The whole file's digest or its ETag, whichever can be compared with the `earlier` entry.
    pub fn digest(&mut self, earlier: Option<&Entry>) -> Result<String> {
        let wants_tag = earlier.map_or(self.typed.is_some(), |it| it.xxh3.starts_with(TAGGED));
        match (self.blob.tag().filter(|_| wants_tag), &self.whole) {
            (Some(tag), _) => Ok(format!("{TAGGED}{}", tag.trim_matches('"'))),
            (None, Some(whole)) => Ok(whole.clone()),
            (None, None) => Ok(self.whole.insert(digest_of(self.blob.clone())?).clone()),
        }
    }

    /// Checks whether the file starts with what `entry` has read. Comparing many entries takes only
    /// one pass over the file if they come in ascending order of [`Entry::reach`].
    pub fn compare(&mut self, entry: &Entry) -> Result<Option<Overlap>> {
        let is_of_all = entry.is_finished() || self.typed.is_some();
        if is_of_all
            && entry.size == self.file.stamp.size
            && self.digest(Some(entry))? == entry.xxh3
        {
            return Ok(Some(Overlap { entry: entry.in_file(&self.file), is_cut: false }));
        }
        match (&entry.text, entry.read_up_to) {
            (None, None) if self.typed == Some(Format::Binary) => self.compare_unpacked(entry),
            _ if self.typed.is_some() || self.file.stamp.size == 0 => Ok(None),
            (Some(mark), _) => match self.compare_text(mark.end, &mark.digest)? {
                // If a line end followed the record, it was edited and has not grown.
                Some(it) if it.is_cut && entry.is_finished() && !mark.is_packed => {
                    Ok(self.starts_with_bytes_of(entry)?.then_some(it))
                }
                overlap => Ok(overlap),
            },
            (None, Some(end)) => self.compare_text(end, &entry.xxh3),
            (None, None) => self.compare_bytes(entry),
        }
    }

    /// The entry that the file would have once it is read to its end. A file that cannot be read as
    /// text is identified by its whole digest alone.
    pub fn entry_at_end(&mut self) -> Result<Entry> {
        let file = self.file.clone();
        let records = self.typed.is_none().then(|| self.records_before(u64::MAX).ok()).flatten();
        let mark = records.and_then(|records| {
            _ = records.splitter.skip_to(u64::MAX);
            records.entry(&file, false).text
        });
        Ok(Entry::new(&file, self.digest(None)?, None, mark))
    }

    /// Returns the records after byte `end`. It reads from the start, because only that gives the
    /// line number, the header and the nesting at `end`.
    pub fn into_records(mut self, end: u64) -> Result<Records> {
        let mut records = self.take_records_before(end)?;
        records.splitter.skip_to(end)?;
        Ok(records)
    }

    fn compare_text(&mut self, end: u64, digest: &str) -> Result<Option<Overlap>> {
        let file = self.file.clone();
        if self.first_record().is_none() {
            return Ok(None);
        }
        let records = self.records_before(end)?;
        let Some(Reached { digest: found, is_in_record }) = records.splitter.skip_to(end)? else {
            return Ok(None);
        };
        if !found.ends_with(digest) {
            return Ok(None);
        }
        // An error after `end` is reported when the rest is read.
        let has_more = records.splitter.has_more().unwrap_or(true);
        let mut entry = match is_in_record {
            true => Entry::new(&file, found.clone(), Some(end), records.mark(end, &found)),
            false => records.entry(&file, false),
        };
        if !has_more {
            (entry.xxh3, entry.read_up_to) = (self.digest(None)?, None);
        }
        Ok(Some(Overlap { entry, is_cut: is_in_record }))
    }

    /// Compares with an entry that has only a whole-file digest. The file may have been compressed
    /// since, or have grown.
    fn compare_bytes(&mut self, entry: &Entry) -> Result<Option<Overlap>> {
        if !self.starts_with_bytes_of(entry)? {
            return Ok(None);
        }
        let then = self
            .split(Box::new(self.unpacked_start(entry.size)?), entry.size)
            .and_then(|mut splitter| splitter.skip_to(u64::MAX).map(|_| splitter.mark()));
        match then {
            Ok((end, digest)) => self.compare_text(end, &digest),
            // A gzipped Parquet file cannot be split, but its content has already been read.
            Err(_) => {
                let digest = self.digest(None)?;
                let entry = Entry::new(&self.file, digest, None, None);
                Ok(Some(Overlap { entry, is_cut: false }))
            }
        }
    }

    /// Whether the file is the one of `entry`, compressed since.
    fn compare_unpacked(&mut self, entry: &Entry) -> Result<Option<Overlap>> {
        let (bytes, is_packed) = unpacked(Box::new(self.blob.clone()))?;
        if !is_packed || digest_of(bytes.take(entry.size + 1))? != entry.xxh3 {
            return Ok(None);
        }
        let digest = self.digest(None)?;
        Ok(Some(Overlap { entry: Entry::new(&self.file, digest, None, None), is_cut: false }))
    }

    fn starts_with_bytes_of(&self, entry: &Entry) -> Result<bool> {
        Ok(digest_of(self.unpacked_start(entry.size)?)? == entry.xxh3)
    }

    fn unpacked_start(&self, length: u64) -> Result<impl Read + Send + use<>> {
        Ok(unpacked(Box::new(self.blob.clone()))?.0.take(length))
    }

    fn records_before(&mut self, end: u64) -> Result<&mut Records> {
        let records = self.take_records_before(end)?;
        Ok(self.records.insert(records))
    }

    fn take_records_before(&mut self, end: u64) -> Result<Records> {
        if let Some(records) = self.records.take().filter(|it| it.splitter.marked() <= end) {
            return Ok(records);
        }
        let bytes = Digesting(Arc::new(Mutex::new((self.blob.clone(), Some(Xxh3::new())))));
        let mut splitter = self.split(Box::new(bytes.clone()), self.file.stamp.size)?;
        // The splitter hashes the same bytes.
        bytes.0.lock().1.take_if(|_| splitter.is_verbatim());
        Ok(Records { first: splitter.digest_with_next()?, splitter, bytes })
    }

    fn split(&self, bytes: Box<dyn Read + Send>, size: u64) -> Result<Splitter> {
        let settings = &self.settings;
        if self.is_sheet {
            let (workbook, sheet) = (self.blob.clone(), settings.xlsx.sheet.as_deref());
            return Splitter::sheet(workbook, self.file.stamp.size, sheet, settings.for_text());
        }
        let text = Text::open(bytes, size, settings.for_text())?;
        match settings.format.or_else(|| text_format(&self.file.path, text.head())) {
            Some(Format::Csv) => Splitter::csv(text, settings.for_text()),
            Some(Format::Text) => Splitter::lines(text, settings.for_text()),
            Some(_) => Splitter::json(text, settings.for_text()),
            None => Err(SourceError::UnknownFormat.into()),
        }
    }
}

impl Records {
    /// The manifest entry for the file, now that it has been read up to the splitter's mark.
    pub fn entry(&self, file: &Found, is_finished: bool) -> Entry {
        let (end, digest) = self.splitter.mark();
        let mark = self.mark(end, &digest);
        // An error is ignored, because only the bytes after the last record remain unread.
        let whole = || self.splitter.digest_of_file().or_else(|| self.bytes.finish().ok());
        let whole = is_finished.then(whole).flatten();
        Entry::new(file, whole.unwrap_or(digest), (!is_finished).then_some(end), mark)
    }

    fn mark(&self, end: u64, digest: &str) -> Option<Mark> {
        let digest = digest[digest.len() - MARK_DIGITS..].to_owned();
        Some(Mark { first: self.first?, end, digest, is_packed: self.splitter.is_packed() })
    }
}

fn digest_of(bytes: impl Read) -> io::Result<String> {
    digest_with(Xxh3::new(), bytes)
}

fn digest_with(mut hasher: Xxh3, mut bytes: impl Read) -> io::Result<String> {
    let mut block = vec![0; 1 << 16];
    loop {
        match bytes.read(&mut block)? {
            0 => return Ok(format!("{:032x}", hasher.digest128())),
            count => hasher.update(&block[..count]),
        }
    }
}

/// A reader that hashes a file as it is read, while it has a hasher. Its clones share the read
/// position.
#[derive(Clone)]
struct Digesting(Arc<Mutex<(Blob, Option<Xxh3>)>>);

impl Digesting {
    /// Reads what it has not hashed of the file, and returns the digest of all of it.
    fn finish(&self) -> io::Result<String> {
        let (mut file, hasher) = self.0.lock().clone();
        if hasher.is_none() {
            file.rewind()?;
        }
        digest_with(hasher.unwrap_or_default(), file)
    }
}

impl Read for Digesting {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let (file, hasher) = &mut *self.0.lock();
        let count = file.read(buffer)?;
        hasher.iter_mut().for_each(|hasher| hasher.update(&buffer[..count]));
        Ok(count)
    }
}
