//! Where CSV records end, and what the first one says about the rest.

use alluvium_values::same_name;

use super::{Frame, gap, to_the_end};
use crate::decode::csv::FieldReader;
use crate::error::{Error, Result};

pub fn frame(unread: &[u8], delimiter: u8, ended: bool) -> Frame {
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
        if at == 0 || unread[at - 1] == delimiter {
            match closing_quote(unread, at) {
                Some(close) => at = close,
                None if !ended => return Frame::Partial,
                // Only this line is given up, not the rest of the file.
                None => {
                    let line_end = memchr::memchr2(b'\n', b'\r', &unread[at..]);
                    return Frame::Record(line_end.map_or(unread.len(), |length| at + length));
                }
            }
        }
        at += 1;
    }
    to_the_end(unread, ended)
}

fn closing_quote(bytes: &[u8], mut at: usize) -> Option<usize> {
    loop {
        at += 1 + memchr::memchr(b'"', &bytes[at + 1..])?;
        if bytes.get(at + 1) != Some(&b'"') {
            return Some(at);
        }
        at += 1;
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
pub fn header(first_record: &[u8], delimiter: u8, has_names: bool) -> Result<Vec<String>> {
    if first_record.is_empty() {
        return Ok(Vec::new());
    }
    let mut reader = FieldReader::new(delimiter);
    let fields = reader
        .read(first_record)
        .map_err(|problem| Error::Failed(format!("in its first row, {problem}")))?;
    let mut names: Vec<String> = Vec::new();
    for (index, name) in fields.map(str::trim).enumerate() {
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
