//! Splits a stream of JSON, CSV or lines into records without decoding them, so that decoding can run in
//! parallel.

pub(crate) mod csv;
pub(crate) mod csv_header;
pub(crate) mod csv_layout;
mod csv_quoting;
mod input;
pub(crate) mod json;
pub(crate) mod json_path;
mod odd_rows;
mod plain_lines;
mod sheet;

use std::io::{Read, Seek};

use alluvium_model::error::Result;
use alluvium_model::record::{Encoding, Place, QuotedField};
use csv::Dialect;
use input::Input;
use odd_rows::OddRows;

use crate::error::FileError;
use crate::settings::TextSettings;
use crate::text::Text;

pub struct Splitter {
    input: Input,
    framing: Framing,
    encoding: Encoding,
    /// The line of the last record, and the number of records so far.
    last: (u64, u64),
    is_on_one_line: bool,
    /// Whether the file may still be growing, so that its end need not be the end of a record.
    may_grow: bool,
    /// How many lines at the end are not records.
    footer: usize,
    odd_rows: Option<OddRows>,
    /// Whether the records are a spreadsheet's rows, whose line breaks do not count.
    is_sheet: bool,
}

pub struct Record<'a> {
    pub place: Place,
    pub bytes: &'a [u8],
    /// Why it must be rejected, if it is not a row like the others.
    pub refusal: Option<&'static str>,
}

/// The state of the stream at the offset where an earlier read stopped.
pub struct Reached {
    pub digest: String,
    /// Whether the offset is inside the next record, which means that the record has grown since.
    pub is_in_record: bool,
}

enum Framing {
    JsonLines,
    JsonValues(json::Values),
    JsonPath(json_path::Walk),
    Csv(Dialect),
    Lines,
}

/// What the unread bytes start with.
#[derive(Debug, PartialEq)]
pub(crate) enum Frame {
    /// Bytes between records.
    Gap(usize),
    Record(usize),
    /// A record that is known to have no line end in it.
    Line(usize),
    /// More bytes are needed to tell.
    Partial,
}

impl Splitter {
    pub fn json(text: Text, settings: TextSettings) -> Result<Self> {
        let mut input = Input::new(text, settings)?;
        if let Some(path) = &settings.json.records {
            return Ok(Self::new(input, Framing::JsonPath(json_path::Walk::new(path))));
        }
        input.wrapped = json_path::wrapped_array(input.unread(), input.ended);
        let note = json_path::note_on(input.unread(), input.wrapped.as_deref(), settings.known);
        input.text.notes.extend(note);
        let framing = if json::is_lines(input.unread(), input.ended) {
            Framing::JsonLines
        } else {
            Framing::JsonValues(json::Values::default())
        };
        Ok(Self::new(input, framing))
    }

    pub fn lines(text: Text, settings: TextSettings) -> Result<Self> {
        let splitter = Self::new(Input::new(text, settings)?, Framing::Lines);
        Ok(Self { encoding: Encoding::Text, ..splitter })
    }

    pub fn csv(text: Text, settings: TextSettings) -> Result<Self> {
        Self::rows(text, settings, false)
    }

    /// Splits the sheet with the given name, or else the first visible one.
    pub fn sheet(
        workbook: impl Read + Seek + Clone + Send + 'static,
        size: u64,
        name: Option<&str>,
        settings: TextSettings,
    ) -> Result<Self> {
        let (rows, notes) = sheet::as_csv(workbook, name, settings.limits.unpacked_bytes(size))?;
        let settings = TextSettings { csv: &settings.csv.for_sheet(), ..settings };
        Self::rows(Text::of_sheet(rows, notes, size, settings)?, settings, true)
    }

    fn new(input: Input, framing: Framing) -> Self {
        Self {
            input,
            framing,
            encoding: Encoding::Json,
            last: (0, 0),
            is_on_one_line: false,
            may_grow: false,
            footer: 0,
            odd_rows: None,
            is_sheet: false,
        }
    }

    fn rows(text: Text, settings: TextSettings, is_sheet: bool) -> Result<Self> {
        let mut input = Input::new(text, settings)?;
        let csv_layout::Layout { dialect, has_subheader, preamble, mut notes } =
            csv_layout::detect(input.unread(), settings)?;
        input.consume(preamble);
        let mut splitter = Self { is_sheet, ..Self::new(input, Framing::Csv(dialect)) };
        let length = splitter.find_record()?.unwrap_or(0);
        let (first, most) =
            (&splitter.input.unread()[..length], settings.limits.columns_with_header());
        if csv::Fields::of(first, dialect).is_ok_and(|mut fields| fields.nth(most).is_some()) {
            return Err(FileError::TooManyColumns { most }.into());
        }
        let has_header = settings.csv.has_header();
        let mut header = csv_header::parse(first, dialect, has_header, &mut notes)?;
        if is_sheet {
            header.quoted = QuotedField::IsText;
        }
        let names = has_header.then_some(first);
        splitter.odd_rows = Some(OddRows::new(&header, names, has_subheader, settings.csv));
        splitter.pass(if has_header { length } else { 0 });
        splitter.input.text.notes.extend(notes);
        (splitter.encoding, splitter.footer) =
            (Encoding::Csv(header.into()), settings.csv.skip_footer);
        Ok(splitter)
    }

    /// Returns the warnings about how the file is read that have arisen since the last call.
    pub fn take_notes(&mut self) -> Vec<String> {
        let of_rows = self.odd_rows.iter_mut().flat_map(|odd| odd.notes.drain(..));
        self.input.text.take_notes().into_iter().chain(of_rows).collect()
    }

    pub fn encoding(&self) -> &Encoding {
        &self.encoding
    }

    pub fn is_packed(&self) -> bool {
        self.input.text.is_packed
    }

    /// Whether the stream so far is the file's own bytes.
    pub fn is_verbatim(&self) -> bool {
        self.input.text.is_verbatim
    }

    /// The file's digest, if the stream has been all of the file and nothing else.
    pub fn digest_of_file(&self) -> Option<String> {
        let end = self.input.offset + self.input.unread().len() as u64;
        (self.input.ended && self.is_verbatim())
            .then(|| format!("{:032x}", self.input.digest_to(end)))
    }

    /// The stream offset at which the last record ended.
    pub fn marked(&self) -> u64 {
        self.input.marked
    }

    /// Returns [`Self::marked`] and a digest of the stream up to that offset.
    pub fn mark(&self) -> (u64, String) {
        (self.marked(), format!("{:032x}", self.input.digest_to(self.marked())))
    }

    /// 53 bits of a digest of the stream up to the end of the next record.
    pub fn digest_with_next(&mut self) -> Result<Option<u64>> {
        let end = self.find_record()?.map(|length| self.input.offset + length as u64);
        Ok(end.map(|end| (self.input.digest_to(end) >> 75) as u64))
    }

    /// Skips the records that end at or before `offset`. Returns `None` if the stream is shorter.
    pub fn skip_to(&mut self, offset: u64) -> Result<Option<Reached>> {
        while self.marked() < offset {
            let Some(length) = self.find_record()? else { return Ok(None) };
            let start = self.input.offset;
            if start + length as u64 > offset {
                let digest = format!("{:032x}", self.input.digest_to(offset));
                let rest = &self.input.unread()[offset.saturating_sub(start) as usize..length];
                let is_in_record = start < offset && !rest.trim_ascii().is_empty();
                if start < offset && !is_in_record {
                    self.take(length);
                }
                return Ok(Some(Reached { digest, is_in_record }));
            }
            self.take(length);
        }
        Ok(Some(Reached { digest: self.mark().1, is_in_record: false }))
    }

    /// Reads to the end, or while it `is_wanted`, only to see whether that can be done.
    pub fn read_through(mut self, is_wanted: impl Fn() -> bool) -> Result<()> {
        self.input.is_hashing = false;
        while is_wanted() {
            match &self.framing {
                Framing::JsonLines | Framing::Lines => self.input.skip_lines(None),
                Framing::Csv(it) if self.footer == 0 => self.input.skip_lines(it.quoting.quote),
                _ => {}
            }
            let Some(length) = self.find_record()? else { break };
            self.take(length);
            if matches!(self.framing, Framing::Csv(it) if it.has_quote(self.input.unread())) {
                self.odd_rows = None;
                self.take_plain_lines(|_| true);
            }
        }
        Ok(())
    }

    /// With `may_grow`, a last record that may be incomplete is held back. Returns false for a
    /// stream that marks its own end, and so cannot grow: a compressed file or a JSON array.
    pub fn expect_growth(&mut self, may_grow: bool) -> bool {
        let is_array = match &self.framing {
            Framing::JsonValues(values) => values.is_in_array(),
            other => matches!(other, Framing::JsonPath(_)),
        };
        let can_grow = !is_array && !self.is_packed();
        self.may_grow = may_grow && can_grow;
        can_grow
    }

    /// Whether [`Self::has_more`] returned false because an incomplete record is held back.
    pub fn is_held(&self) -> bool {
        self.may_grow && !self.input.unread().trim_ascii().is_empty()
    }

    pub fn has_more(&mut self) -> Result<bool> {
        Ok(self.find_record()?.is_some())
    }

    #[inline]
    pub fn next_record(&mut self) -> Result<Option<Record<'_>>> {
        let Some(length) = self.find_record()? else { return Ok(None) };
        let (input, is_first) = (&self.input, self.last.1 == 0);
        let row = odd_rows::Row {
            bytes: &input.unread()[..length],
            line: input.line,
            // The header is no record, so the first row's gap holds it.
            gap: if is_first { &[] } else { input.gap() },
            is_first,
            may_span_lines: !self.is_on_one_line && !self.is_sheet,
        };
        let refusal = self.odd_rows.as_mut().and_then(|odd| odd.judge(row));
        let (place, bytes) = self.take(length);
        Ok(Some(Record { place, bytes, refusal }))
    }

    #[inline]
    fn take(&mut self, length: usize) -> (Place, &[u8]) {
        let (line, record) = (self.input.line, self.last.1 + 1);
        let place = match line == self.last.0 {
            _ if self.is_sheet => Place::Row(line),
            true => Place::InLine { line, record },
            false => Place::Line(line),
        };
        self.last = (line, record);
        self.pass(length);
        self.input.marked = self.input.offset;
        (place, &self.input.buffer[self.input.start - length..self.input.start])
    }

    /// Moves past the record that was just found.
    #[inline]
    fn pass(&mut self, length: usize) {
        if self.is_on_one_line || self.is_sheet {
            self.input.advance(length)
        } else {
            self.input.consume(length)
        }
    }

    /// Moves to the start of the next record and gives its length.
    fn find_record(&mut self) -> Result<Option<usize>> {
        loop {
            let (unread, ended) = (self.input.unread(), self.input.ended && !self.may_grow);
            let frame = match &mut self.framing {
                Framing::JsonValues(values) if unread.is_empty() && ended => {
                    return values.finish().map(|()| None);
                }
                Framing::JsonPath(walk) if unread.is_empty() && ended => {
                    return Ok(walk.finish().map(|()| None)?);
                }
                _ if unread.is_empty() && ended => return Ok(None),
                _ if unread.is_empty() => Frame::Partial,
                Framing::JsonLines => json::line(unread, ended),
                Framing::JsonValues(values) => values.frame(unread, ended),
                Framing::JsonPath(walk) => walk.frame(unread, ended)?,
                Framing::Csv(dialect) if self.footer > 0 => {
                    above_footer(unread, *dialect, self.footer, ended)
                }
                Framing::Csv(dialect) => csv::frame(unread, *dialect, ended),
                Framing::Lines => line(unread, ended),
            };
            match frame {
                Frame::Gap(length) => self.input.consume(length),
                Frame::Record(length) | Frame::Line(length) => {
                    self.is_on_one_line = frame == Frame::Line(length);
                    return self.input.check_size(length).map(|()| Some(length));
                }
                Frame::Partial if !self.input.ended => self.input.fill()?,
                Frame::Partial
                    if matches!(self.framing, Framing::JsonLines) && json::is_closed(unread) =>
                {
                    self.is_on_one_line = true;
                    return self.input.check_size(unread.len()).map(|()| Some(unread.len()));
                }
                Frame::Partial => return Ok(None),
            }
        }
    }
}

/// Frames a row only if `footer` more lines follow it.
fn above_footer(unread: &[u8], dialect: Dialect, footer: usize, ended: bool) -> Frame {
    let frame = csv::frame(unread, dialect, ended);
    let (Frame::Record(length) | Frame::Line(length)) = frame else { return frame };
    let lines = unread[length..].split(|byte| matches!(byte, b'\n' | b'\r'));
    match lines.filter(|line| !dialect.is_blank(line)).nth(footer - 1) {
        Some(_) => frame,
        None if ended => Frame::Gap(unread.len()),
        None => Frame::Partial,
    }
}

fn line(unread: &[u8], ended: bool) -> Frame {
    gap(unread, ended, |byte| matches!(byte, b'\n' | b'\r')).unwrap_or_else(|| {
        memchr::memchr2(b'\n', b'\r', unread).map_or_else(|| to_the_end(unread, ended), Frame::Line)
    })
}

/// Whether the bytes between two rows are more than one line end.
fn has_blank_row(gap: &[u8]) -> bool {
    !matches!(gap, [] | [_] | [b'\r', b'\n'])
}

/// Frames the leading bytes for which `is_gap` holds. A trailing CR is left unread, so that a CRLF
/// counts as one line end.
fn gap(unread: &[u8], ended: bool, is_gap: impl Fn(&u8) -> bool) -> Option<Frame> {
    match unread.iter().position(|byte| !is_gap(byte)) {
        Some(0) => None,
        Some(length) => Some(Frame::Gap(length)),
        None if ended || !unread.ends_with(b"\r") => Some(Frame::Gap(unread.len())),
        None if unread.len() > 1 => Some(Frame::Gap(unread.len() - 1)),
        None => Some(Frame::Partial),
    }
}

/// Frames a record whose end was not found. It runs to the end of the input, if that is reached.
fn to_the_end(unread: &[u8], ended: bool) -> Frame {
    if ended { Frame::Record(unread.len()) } else { Frame::Partial }
}
