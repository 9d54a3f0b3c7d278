//! Where CSV records end, and what the first one says about the rest.

use std::borrow::Cow;

use alluvium_values::same_name;

use super::{Frame, gap, to_the_end};
use crate::error::{Error, Result};

/// The fields of one record, unquoted. Stock readers go on in silence after a stray quote, which
/// changes values and joins records; this one refuses the record.
pub struct Fields<'a> {
    rest: Option<&'a str>,
    delimiter: u8,
}

/// How a quoted field ends.
enum Quoted {
    /// The closing quote, and the end of the field after any spaces.
    Closed {
        quote: usize,
        end: usize,
    },
    /// Text follows the closing quote, so one of the two quotes is a stray.
    Stray,
    Open,
}

pub(super) fn frame(unread: &[u8], delimiter: u8, ended: bool) -> Frame {
    if let Some(gap) = gap(unread, ended, |byte| matches!(byte, b'\n' | b'\r')) {
        return gap;
    }
    let mut at = 0;
    while let Some(found) = memchr::memchr3(b'"', b'\n', b'\r', &unread[at..]) {
        at += found;
        if unread[at] != b'"' {
            return Frame::Record(at);
        }
        // A quote opens a field only at the field's start. Elsewhere it is an inch mark.
        if unread[..at]
            .iter()
            .rfind(|&&byte| !is_padding(byte, delimiter))
            .is_none_or(|&byte| byte == delimiter)
        {
            match quoted(unread, at, delimiter) {
                Quoted::Closed { quote, .. } => at = quote,
                Quoted::Open if !ended => return Frame::Partial,
                // Only this line is given up, not those up to the next quote.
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

fn is_padding(byte: u8, delimiter: u8) -> bool {
    byte == b' ' && delimiter != b' '
}

fn quoted(bytes: &[u8], opening: usize, delimiter: u8) -> Quoted {
    let mut quote = opening;
    loop {
        let Some(found) = memchr::memchr(b'"', &bytes[quote + 1..]) else { return Quoted::Open };
        quote += 1 + found;
        if bytes.get(quote + 1) != Some(&b'"') {
            let end = quote
                + 1
                + bytes[quote + 1..]
                    .iter()
                    .take_while(|&&byte| is_padding(byte, delimiter))
                    .count();
            let is_closed =
                bytes.get(end).is_none_or(|byte| [delimiter, b'\n', b'\r'].contains(byte));
            return if is_closed { Quoted::Closed { quote, end } } else { Quoted::Stray };
        }
        quote += 1;
    }
}

impl<'a> Fields<'a> {
    pub fn of(record: &'a [u8], delimiter: u8) -> Result<Self, &'static str> {
        let rest = str::from_utf8(record)
            .map_err(|_| "the row is not valid UTF-8. Save the file as UTF-8")?;
        Ok(Self { rest: Some(rest), delimiter })
    }
}

impl<'a> Iterator for Fields<'a> {
    type Item = Result<Cow<'a, str>, &'static str>;

    fn next(&mut self) -> Option<Self::Item> {
        let (rest, delimiter) = (self.rest.take()?, self.delimiter);
        let bytes = rest.as_bytes();
        let start = bytes.iter().take_while(|&&byte| is_padding(byte, delimiter)).count();
        let (field, end) =
            match (bytes.get(start) == Some(&b'"')).then(|| quoted(bytes, start, delimiter)) {
                None => {
                    let end = memchr::memchr(delimiter, bytes).unwrap_or(bytes.len());
                    (Cow::Borrowed(&rest[..end]), end)
                }
                Some(Quoted::Closed { quote, end }) => match &rest[start + 1..quote] {
                    inner if inner.contains('"') => (Cow::Owned(inner.replace("\"\"", "\"")), end),
                    inner => (Cow::Borrowed(inner), end),
                },
                Some(Quoted::Open) => return Some(Err("a quote is opened and never closed")),
                Some(Quoted::Stray) => {
                    return Some(Err("a quoted field has a quote in it that is not doubled"));
                }
            };
        self.rest = rest.get(end + 1..);
        Some(Ok(field))
    }
}

/// The usual delimiter that cuts the most of the first rows as it cuts the first.
pub fn delimiter(head: &[u8]) -> u8 {
    const ROWS: usize = 20;
    let score = |&delimiter: &u8| {
        let mut reader = ::csv::ReaderBuilder::new()
            .delimiter(delimiter)
            .has_headers(false)
            .flexible(true)
            .from_reader(head);
        let widths: Vec<usize> =
            reader.byte_records().map_while(Result::ok).take(ROWS).map(|row| row.len()).collect();
        let first = widths.first().copied().filter(|&width| width > 1)?;
        Some((widths.iter().filter(|&&width| width == first).count(), first))
    };
    // Of equals the last one wins.
    [b'|', b'\t', b';', b','].into_iter().max_by_key(score).unwrap_or(b',')
}

/// A column without a name is named for its place, as Spark does.
pub fn header_names(first_record: &[u8], delimiter: u8, has_names: bool) -> Result<Vec<String>> {
    if first_record.is_empty() {
        return Ok(Vec::new());
    }
    let fields =
        Fields::of(first_record, delimiter).and_then(Iterator::collect::<Result<Vec<_>, _>>);
    let fields = fields.map_err(|problem| Error::Failed(format!("in its first row, {problem}")))?;
    let mut names: Vec<String> = Vec::new();
    for (index, name) in fields.iter().map(|name| name.trim()).enumerate() {
        let name =
            if has_names && !name.is_empty() { name.to_owned() } else { format!("_c{index}") };
        if names.iter().any(|other| same_name(other, &name)) {
            return Err(Error::Failed(format!(
                "its header names `{name}` twice. Rename one, or set `source.csv.header: false` if it has no header"
            )));
        }
        names.push(name);
    }
    Ok(names)
}
