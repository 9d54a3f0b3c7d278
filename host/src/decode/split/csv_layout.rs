//! What the first rows of a CSV file say about the rest: the delimiter, the header and its names.

use std::borrow::Cow;
use std::collections::HashSet;

use super::Frame;
use super::csv::{Fields, frame};
use crate::config;
use crate::decode::spelling::is_number_or_date;
use crate::error::{Error, Result};
use crate::record::CsvHeader;

const SAMPLE_ROWS: usize = 50;
/// Of equally good ones the last wins.
const DELIMITERS: [u8; 4] = [b'|', b'\t', b';', b','];

pub struct Layout {
    pub delimiter: u8,
    /// The bytes before the header, or before the first row if there is none.
    pub preamble: usize,
    pub notes: Vec<String>,
}

struct Row<'a> {
    start: usize,
    fields: Vec<Cow<'a, str>>,
}

/// How one delimiter cuts the sample.
struct Cut<'a> {
    rows: Vec<Row<'a>>,
    header: usize,
}

pub fn detect(head: &[u8], settings: &config::Csv) -> Layout {
    let lines = head.split_inclusive(|&byte| byte == b'\n');
    let mut preamble: usize = lines.take(settings.skip_rows.unwrap_or(0)).map(<[u8]>::len).sum();
    let mut named = None;
    // Excel's way to name the delimiter.
    if let [b's' | b'S', b'e' | b'E', b'p' | b'P', b'=', delimiter @ ..0x80, b'\n' | b'\r', ..] =
        head[preamble..]
    {
        (named, preamble) = (Some(delimiter), preamble + 5);
    }
    let may_have_title = settings.header && settings.skip_rows.is_none();
    let rest = &head[preamble..];
    let delimiter = settings
        .delimiter
        .or(named)
        .unwrap_or_else(|| best_delimiter(rest, may_have_title).unwrap_or(b','));
    let Cut { rows, header } = Cut::new(rest, delimiter, may_have_title);
    let mut notes = Vec::new();
    if header > 0 {
        let names: String = rows[header].fields.join(", ").chars().take(60).collect();
        notes.push(format!("what stands above the header \"{names}\" is skipped. If that is wrong, set `source.csv.skip_rows`"));
        preamble += rows[header].start;
    }
    Layout { delimiter, preamble, notes }
}

pub fn has_columns(head: &[u8]) -> bool {
    best_delimiter(head, true).is_some()
}

/// The one that cuts the most rows as it cuts the header.
fn best_delimiter(head: &[u8], may_have_title: bool) -> Option<u8> {
    let score = |delimiter: u8| {
        let Cut { rows, header } = Cut::new(head, delimiter, may_have_title);
        let header = rows.get(header).filter(|header| header.fields.len() > 1)?;
        Some((rows.iter().filter(|row| row.fits(header)).count(), header.fields.len()))
    };
    let first_line = &head[..memchr::memchr(b'\n', head).unwrap_or(head.len())];
    let present = DELIMITERS.into_iter().filter(|&delimiter| {
        memchr::memchr(delimiter, &head[..head.len().min(first_line.len() + 4096)]).is_some()
    });
    present
        .filter_map(|delimiter| Some((score(delimiter)?, delimiter)))
        .max_by_key(|(score, _)| *score)
        .map(|(_, delimiter)| delimiter)
}

impl Row<'_> {
    /// Whether it has the header's width, but for empty fields at the end of either.
    fn fits(&self, header: &Self) -> bool {
        let used = |row: &Self| {
            row.fields.iter().rposition(|field| !field.trim().is_empty()).map_or(0, |last| last + 1)
        };
        used(self) <= header.fields.len() && used(header) <= self.fields.len()
    }
}

impl<'a> Cut<'a> {
    fn new(head: &'a [u8], delimiter: u8, may_have_title: bool) -> Self {
        let (mut rows, mut at) = (Vec::new(), 0);
        while at < head.len() && rows.len() < SAMPLE_ROWS {
            at += match frame(&head[at..], delimiter, true) {
                Frame::Record(length) => {
                    let fields =
                        Fields::of(&head[at..at + length], delimiter).and_then(Iterator::collect);
                    rows.push(Row { start: at, fields: fields.unwrap_or_default() });
                    length
                }
                Frame::Gap(length) => length,
                Frame::Partial => break,
            };
        }
        Self {
            header: if may_have_title { header_below_title(&rows).unwrap_or(0) } else { 0 },
            rows,
        }
    }
}

/// A header has the width of the rows below it, and names in place of their numbers and dates.
/// Titles are narrower, or padded to that width and mostly empty.
fn header_below_title(rows: &[Row]) -> Option<usize> {
    let filled = |row: &Row| row.fields.iter().filter(|field| !field.trim().is_empty()).count();
    let has_values = |row: &Row| row.fields.iter().any(|field| is_number_or_date(field));
    let most = rows.iter().map(filled).max()?;
    let index = rows
        .iter()
        .position(|row| filled(row) == most || filled(row) > 2 && filled(row) * 2 > most)?;
    let (titles, header, below) = (&rows[..index], &rows[index], &rows[index + 1..]);
    let is_title = |row: &Row| {
        row.fields.len() < header.fields.len()
            || row.fields.first().is_some_and(|first| !first.is_empty())
            || most > 2
    };
    let fits_below = below.iter().filter(|row| row.fits(header)).count() * 2 > below.len();
    // Two columns of text under one could as well be names with a comma in them.
    let is_evident = most > 2 || below.iter().any(has_values);
    (titles.iter().all(is_title) && !has_values(header) && fits_below && is_evident)
        .then_some(index)
}

/// Blank and repeated names get new ones, each with a note. Without `has_names`, all are blank.
pub fn header(
    first_record: &[u8],
    delimiter: u8,
    has_names: bool,
    notes: &mut Vec<String>,
) -> Result<CsvHeader> {
    let fields = match first_record {
        [] => Vec::new(),
        _ => Fields::of(first_record, delimiter)
            .and_then(Iterator::collect::<Result<Vec<_>, _>>)
            .map_err(|problem| Error::Failed(format!("in its header, {problem}")))?,
    };
    let written: Vec<&str> =
        fields.iter().map(|name| if has_names { name.trim() } else { "" }).collect();
    let required = if has_names {
        written.iter().rposition(|name| !name.is_empty()).map_or(0, |last| last + 1)
    } else {
        written.len()
    };
    let all: HashSet<String> = written.iter().map(|name| name.to_lowercase()).collect();
    let (mut names, mut taken) = (Vec::new(), HashSet::new());
    for (index, &name) in written.iter().enumerate() {
        let is_usable = !name.is_empty() && taken.insert(name.to_lowercase());
        // Named for its place, as Spark does.
        let mut new =
            if name.is_empty() { format!("_c{index}") } else { format!("{name}_{index}") };
        while !is_usable && (all.contains(&new.to_lowercase()) || !taken.insert(new.to_lowercase()))
        {
            new.push('_');
        }
        if !is_usable && has_names && index < required {
            let problem = if name.is_empty() {
                "has no name".into()
            } else {
                format!("repeats the name `{name}`")
            };
            notes.push(format!("column {} {problem}, and is named `{new}`", index + 1));
        }
        names.push(if is_usable { name.to_owned() } else { new });
    }
    let is_padded =
        has_names && fields.len() > 1 && fields[1..].iter().all(|name| name.starts_with(' '));
    Ok(CsvHeader { delimiter, names, required, is_padded })
}
