//! Finds where CSV records and their fields end.

use std::borrow::Cow;

use alluvium_model::record::{CsvHeader, Quoting};

use super::{Frame, gap, to_the_end};
use crate::scan::find;

#[derive(Clone, Copy)]
pub struct Dialect {
    pub delimiter: u8,
    pub quoting: Quoting,
}

pub struct Field<'a> {
    pub text: Cow<'a, str>,
    pub is_quoted: bool,
}

/// The fields of one record, unquoted. Common CSV readers continue silently after a stray quote,
/// which changes values and joins records. This one rejects the record.
pub struct Fields<'a> {
    rest: Option<&'a str>,
    dialect: Dialect,
    skips_padding: bool,
}

/// How a quoted field ends.
enum Quoted {
    /// `quote` is the index of the closing quote, and `end` is the field's end after any spaces.
    Closed {
        quote: usize,
        end: usize,
    },
    /// Text follows the closing quote, so one of the two quotes is a stray.
    Stray,
    Open,
}

impl Dialect {
    pub fn of(header: &CsvHeader) -> Self {
        Self { delimiter: header.delimiter, quoting: header.quoting }
    }

    /// Spreadsheets write an empty row as delimiters and spaces.
    pub fn is_blank(self, row: &[u8]) -> bool {
        row.iter().all(|&byte| byte == self.delimiter || byte == b' ' || byte == b'\t')
    }

    /// Whether there is a quote near the start of `rows`.
    pub fn has_quote(self, rows: &[u8]) -> bool {
        self.quoting.quote.is_some_and(|quote| rows[..rows.len().min(1024)].contains(&quote))
    }

    #[inline(always)]
    fn is_padding(self, byte: u8) -> bool {
        byte == b' ' && self.delimiter != b' '
    }
}

impl std::ops::Deref for Field<'_> {
    type Target = str;

    fn deref(&self) -> &str {
        &self.text
    }
}

pub(super) fn frame(unread: &[u8], dialect: Dialect, ended: bool) -> Frame {
    match gap(unread, ended, |byte| matches!(byte, b'\n' | b'\r'))
        .unwrap_or_else(|| row(unread, dialect, ended))
    {
        Frame::Record(length) | Frame::Line(length) if dialect.is_blank(&unread[..length]) => {
            Frame::Gap(length)
        }
        other => other,
    }
}

/// The start and the bytes of each record in a sample, whose end counts as the file's.
pub(super) fn records(sample: &[u8], dialect: Dialect) -> impl Iterator<Item = (usize, &[u8])> {
    let mut at = 0;
    std::iter::from_fn(move || {
        while at < sample.len() {
            match frame(&sample[at..], dialect, true) {
                Frame::Record(length) | Frame::Line(length) => {
                    at += length;
                    return Some((at - length, &sample[at - length..at]));
                }
                Frame::Gap(length) => at += length,
                Frame::Partial => break,
            }
        }
        None
    })
}

#[inline]
pub(super) fn row(unread: &[u8], dialect: Dialect, ended: bool) -> Frame {
    let marks = [b'\n', b'\r', dialect.quoting.quote.unwrap_or(b'\n')];
    let first = find(unread, marks, 0).unwrap_or(unread.len());
    if matches!(unread.get(first), Some(b'\n' | b'\r')) {
        return Frame::Line(first);
    }
    let line = find(&unread[first..], [b'\n', b'\r'], 0).map(|length| first + length);
    let Some(quote) = dialect.quoting.quote else {
        return line.map_or_else(|| to_the_end(unread, ended), Frame::Line);
    };
    match line.filter(|&end| !may_end_in_quotes(&unread[..end], quote, dialect)) {
        Some(length) => Frame::Line(length),
        None => row_of_lines(unread, quote, dialect, ended),
    }
}

fn row_of_lines(unread: &[u8], quote: u8, dialect: Dialect, ended: bool) -> Frame {
    let mut at = 0;
    while let Some(found) = memchr::memchr3(quote, b'\n', b'\r', &unread[at..]) {
        at += found;
        if unread[at] != quote {
            return Frame::Record(at);
        }
        // A quote opens a field only at the field's start. Elsewhere it is text, as in `5" pipe`.
        if unread[..at]
            .iter()
            .rfind(|&&byte| !dialect.is_padding(byte))
            .is_none_or(|&byte| byte == dialect.delimiter)
        {
            match quoted(unread, at, dialect) {
                Quoted::Closed { quote, .. } => at = quote,
                Quoted::Open if !ended => return Frame::Partial,
                // End the record with this line, so that the following lines are not rejected too.
                Quoted::Open | Quoted::Stray => {
                    let line_end = memchr::memchr2(b'\n', b'\r', &unread[at..]);
                    return line_end.map_or_else(
                        || to_the_end(unread, ended),
                        |length| Frame::Record(at + length),
                    );
                }
            }
        }
        at += 1;
    }
    to_the_end(unread, ended)
}

/// Whether the line may end inside a quoted field. Where quotes inside a field are doubled, the
/// last odd run of quotes would then be at the start of a field.
#[inline]
fn may_end_in_quotes(mut line: &[u8], quote: u8, dialect: Dialect) -> bool {
    let last_quote = |line: &[u8]| match line.last() {
        Some(&last) if last == quote => Some(line.len() - 1),
        _ => memchr::memrchr(quote, line),
    };
    while let Some(last) = last_quote(line) {
        let run = line[..=last].iter().rev().take_while(|&&byte| byte == quote).count();
        line = &line[..last + 1 - run];
        if dialect.quoting.escape.is_some() {
            return true;
        } else if run % 2 == 1 {
            return line.last().is_none_or(|&byte| byte == dialect.delimiter || byte == b' ');
        }
    }
    false
}

fn quoted(bytes: &[u8], opening: usize, dialect: Dialect) -> Quoted {
    let (mark, mut quote) = (bytes[opening], opening);
    let escape = dialect.quoting.escape.unwrap_or(mark);
    loop {
        let Some(found) = find(&bytes[quote + 1..], [mark, escape], 0) else { return Quoted::Open };
        quote += 1 + found;
        let next = bytes.get(quote + 1).copied();
        if next == Some(mark) || next == Some(bytes[quote]) {
            quote += 1;
        } else if bytes[quote] == mark {
            let spaces = bytes[quote + 1..].iter().take_while(|&&byte| dialect.is_padding(byte));
            let end = quote + 1 + spaces.count();
            let is_closed =
                bytes.get(end).is_none_or(|byte| [dialect.delimiter, b'\n', b'\r'].contains(byte));
            return if is_closed { Quoted::Closed { quote, end } } else { Quoted::Stray };
        }
    }
}

impl<'a> Fields<'a> {
    pub fn of(record: &'a [u8], dialect: Dialect) -> Result<Self, &'static str> {
        let rest = str::from_utf8(record)
            .map_err(|_| "the row is not valid UTF-8, though the rest of the file is")?;
        Ok(Self::of_text(rest, dialect))
    }

    pub fn of_text(record: &'a str, dialect: Dialect) -> Self {
        Self { rest: Some(record), dialect, skips_padding: false }
    }

    pub fn all(record: &'a [u8], dialect: Dialect) -> Result<Vec<Field<'a>>, &'static str> {
        Self::of(record, dialect)?.collect()
    }

    /// Whether to drop the spaces before an unquoted field.
    pub fn skipping_padding(self, skips_padding: bool) -> Self {
        Self { skips_padding, ..self }
    }
}

impl<'a> Iterator for Fields<'a> {
    type Item = Result<Field<'a>, &'static str>;

    #[inline(always)]
    fn next(&mut self) -> Option<Self::Item> {
        let (rest, dialect) = (self.rest.take()?, self.dialect);
        let (bytes, Quoting { quote, escape }) = (rest.as_bytes(), dialect.quoting);
        let start = bytes.iter().take_while(|&&byte| dialect.is_padding(byte)).count();
        let is_quoted = quote.is_some() && bytes.get(start).copied() == quote;
        let (text, end) = match is_quoted.then(|| quoted(bytes, start, dialect)) {
            None => {
                let end = find(bytes, [dialect.delimiter], 0).unwrap_or(bytes.len());
                (Cow::Borrowed(&rest[if self.skips_padding { start } else { 0 }..end]), end)
            }
            Some(Quoted::Closed { quote, end }) => {
                let mark = bytes[start];
                (unescaped(&rest[start + 1..quote], mark, escape.unwrap_or(mark)), end)
            }
            Some(Quoted::Open) => return Some(Err("a quote is opened and never closed")),
            Some(Quoted::Stray) if escape.is_none() && rest.contains("\\\"") => {
                return Some(Err(
                    "a quoted field has a quote in it that is not doubled. If a backslash escapes \
                     it, set `source.csv.escape`",
                ));
            }
            Some(Quoted::Stray) => {
                return Some(Err("a quoted field has a quote in it that is not doubled"));
            }
        };
        self.rest = rest.get(end + 1..);
        Some(Ok(Field { text, is_quoted }))
    }
}

/// An escape character counts only before a quote or before itself, as in Spark.
fn unescaped(mut inner: &str, quote: u8, escape: u8) -> Cow<'_, str> {
    let mut plain = String::new();
    while let Some(at) = find(inner.as_bytes(), [quote, escape], 0) {
        let escapes = inner.as_bytes().get(at + 1).is_some_and(|it| [quote, escape].contains(it));
        let kept = at + usize::from(escapes);
        plain.reserve(inner.len());
        plain.push_str(&inner[..at]);
        plain.push_str(&inner[kept..=kept]);
        inner = &inner[kept + 1..];
    }
    if plain.is_empty() { inner.into() } else { (plain + inner).into() }
}
