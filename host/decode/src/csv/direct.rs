//! The fast path for CSV rows, which writes each field into its column as it finds the field's end.
//!
//! It never changes a type, guesses or rejects. It stops at the first field that might need one of
//! those, and leaves the rest of the row to the careful path.

use std::ops::Range;

use alluvium_model::record::{CsvHeader, QuotedField};

use super::cells::Cells;
use crate::scan::{Plain, find};
use crate::settings::Csv;
use crate::tree::{Fields, Kind, Node, Pass, Values};

pub struct Direct<'a> {
    /// The whole chunk, so that a wide load can read past a row's end.
    pub text: &'a str,
    pub header: &'a CsvHeader,
    pub nulls: &'a [String],
    /// Whether a run of digits is always the number that it seems to be.
    pub trusts_digits: bool,
    unquoted: String,
}

/// What a pass has learned about a column.
#[derive(Clone, Default)]
pub struct Lane {
    pub node: Option<usize>,
    /// The last word, such as `NA`, that was found to be null, and the column's kind at that time.
    /// A column that changes its type within one kind is decoded again.
    pub null_word: Option<(Kind, Box<str>)>,
}

impl<'a> Direct<'a> {
    /// Returns `None` if the file's rows need care in every field.
    pub fn new(text: &'a str, header: &'a CsvHeader, settings: &'a Csv) -> Option<Self> {
        let is_in_numbers = |byte: u8| byte.is_ascii_digit() || b".-".contains(&byte);
        let marks = [Some(header.delimiter), header.quoting.quote];
        let trusts_digits = settings.decimal != Some(',')
            && !marks.into_iter().flatten().any(is_in_numbers)
            && settings.nulls.iter().all(|null| Plain::parse(null.as_bytes()).is_none());
        let quote = header.quoting.quote;
        let has_odd_quote = quote == Some(header.delimiter) || quote == Some(b' ');
        (header.quoted != QuotedField::IsText && !has_odd_quote).then(|| Self {
            text,
            header,
            nulls: &settings.nulls,
            trusts_digits,
            unquoted: String::new(),
        })
    }

    /// Writes a row. If that is not all there is to do, the error is the number of fields written.
    #[inline(always)]
    pub fn row(
        &mut self,
        Range { start: mut at, end }: Range<usize>,
        (root, row): (&mut Fields, usize),
        lanes: &[Lane],
        cells: &Cells,
        pass: &Pass,
    ) -> Result<(), usize> {
        let required = self.header.required;
        for (column, lane) in lanes.iter().enumerate().take(required) {
            let node = &mut root.nodes[lane.node.filter(|_| at <= end).ok_or(column)?];
            (node.rows() <= row).then(|| node.resize(row)).ok_or(column)?;
            let field_end = self.integer(at..end, node);
            at = 1 + field_end
                .or_else(|| self.field(at..end, node, lane, cells, pass))
                .ok_or(column)?;
        }
        if at > end { Ok(()) } else { Err(required) }
    }

    /// This and `field` return where the field ends.
    #[inline(always)]
    fn integer(&self, rest: Range<usize>, node: &mut Node) -> Option<usize> {
        let (Kind::Long, Values::Scalar(builder), true) =
            (node.kind, &mut node.values, self.trusts_digits)
        else {
            return None;
        };
        let (number, length) = Plain::parse(&self.text.as_bytes()[rest.start..])?;
        let end = rest.start + length;
        (self.ends_field(end, rest.end) && builder.push_integer(number.to_long()?)).then_some(end)
    }

    #[inline(always)]
    fn field(
        &mut self,
        rest: Range<usize>,
        node: &mut Node,
        lane: &Lane,
        cells: &Cells,
        pass: &Pass,
    ) -> Option<usize> {
        let bytes = self.text.as_bytes();
        let (value, end) = match bytes[rest.clone()].first() {
            None => return Some(rest.end),
            Some(&byte) if byte == self.header.delimiter => return Some(rest.start),
            Some(b' ') => return None,
            Some(&byte) if Some(byte) == self.header.quoting.quote => {
                let end = self.unquote(rest, byte)?;
                (self.unquoted.as_str(), end)
            }
            Some(_) => {
                // The bound keeps a chunk without delimiters from being searched for every row.
                let ahead = &bytes[rest.start..bytes.len().min(rest.end + 16)];
                let length = find(ahead, [self.header.delimiter], 0).unwrap_or(rest.len());
                let end = rest.end.min(rest.start + length);
                (self.text.get(rest.start..end)?, end)
            }
        };
        self.value(value, node, lane, cells, pass).then_some(end)
    }

    /// Writes a field that is not empty, or nothing if it is null. Returns false if it needs care.
    #[inline(always)]
    pub fn value(
        &self,
        value: &str,
        node: &mut Node,
        lane: &Lane,
        cells: &Cells,
        pass: &Pass,
    ) -> bool {
        let is_null_word = |(kind, word): &(Kind, Box<str>)| *kind == node.kind && **word == *value;
        lane.null_word.as_ref().is_some_and(is_null_word)
            || self.nulls.iter().any(|null| null == value)
            || cells.push_as_written(node, value, pass)
    }

    /// Takes only a field that is not empty, and in which each quote is doubled.
    fn unquote(&mut self, rest: Range<usize>, quote: u8) -> Option<usize> {
        let (bytes, escape) = (self.text.as_bytes(), self.header.quoting.escape.unwrap_or(quote));
        let mut at = rest.start + 1;
        self.unquoted.clear();
        loop {
            let ahead = &bytes[at..bytes.len().min(rest.end + 16)];
            let mark = at + find(ahead, [quote, escape], 0)?;
            (mark < rest.end && bytes[mark] == quote).then_some(())?;
            let is_doubled = mark + 1 < rest.end && bytes[mark + 1] == quote;
            self.unquoted.push_str(self.text.get(at..mark + usize::from(is_doubled))?);
            if !is_doubled {
                let is_whole = self.ends_field(mark + 1, rest.end) && !self.unquoted.is_empty();
                return is_whole.then_some(mark + 1);
            }
            at = mark + 2;
        }
    }

    #[inline(always)]
    fn ends_field(&self, at: usize, row_end: usize) -> bool {
        at == row_end || at < row_end && self.text.as_bytes()[at] == self.header.delimiter
    }
}
