//! The fastest path for CSV: splits a block of rows, and then writes it a column at a time. It changes
//! as little as [`Direct`] does, and ends before the first row that needs more.

use std::convert::identity;
use std::ops::Range;

use alluvium_model::record::Records;
use alluvium_values::ScalarBuilder;

use super::cells::Cells;
use super::direct::{Direct, Lane};
use super::quotes::{Quotes, unquote};
use crate::scan::{places_of, short_integer};
use crate::tree::{Fields, Kind, Node, Pass, Values};

/// A block's fields should fit in the processor's first cache.
const MOST_FIELDS: usize = 4096;
/// After a block that gave no row, so many rows are written one by one.
const PAUSE: usize = 32;

#[derive(Default)]
pub struct Block {
    /// For each row, where each field starts, and where one more would.
    starts: Vec<usize>,
    /// It grows while whole blocks are written, so that little is lost where they are not.
    rows: usize,
    pause: usize,
    unquoted: Vec<u8>,
}

impl Block {
    /// Writes the records from the pass's current one on, and returns how many.
    #[inline(always)]
    pub fn write(
        &mut self,
        direct: &Direct,
        records: &Records,
        (root, row): (&mut Fields, usize),
        lanes: &[Lane],
        cells: &Cells,
        pass: &Pass,
    ) -> usize {
        if self.pause > 0 {
            self.pause -= 1;
            return 0;
        }
        let (first, width) = (pass.record() as usize, direct.header.required + 1);
        let wanted =
            first..pass.next_left_out().min(records.iter().len()).min(first + 2 + self.rows);
        self.starts.clear();
        let mut split = 0;
        while split < wanted.len() && self.split(direct, records.range(first + split)) {
            split += 1;
        }
        let mut count = split;
        for (column, lane) in lanes.iter().enumerate().take(width - 1) {
            let node = lane.node.map(|node| &mut root.nodes[node]);
            let Some(node) = node.filter(|node| count > 0 && node.rows() <= row) else {
                count = 0;
                break;
            };
            node.resize(row);
            let starts = &self.starts[column..count * width];
            let field = identity(
                #[inline(always)]
                move |nth: usize| {
                    let &[start, next] = starts.get(nth * width..)?.first_chunk()?;
                    Some(start..next - 1)
                },
            );
            count =
                write_column(direct, field, (node, row), (lane, &mut self.unquoted), cells, pass);
        }
        if count < split {
            root.truncate(row + count);
        }
        self.rows = (2 * count).min(MOST_FIELDS / width);
        self.pause = if count == 0 { PAUSE } else { 0 };
        count
    }

    /// Returns false unless the row has one field for each column, and its quotes are plain.
    #[inline(always)]
    fn split(&mut self, direct: &Direct, row: Range<usize>) -> bool {
        let (header, before) = (direct.header, self.starts.len());
        let mut quotes = Quotes::at_row_start();
        self.starts.push(row.start);
        for at in row.clone().step_by(64) {
            let Some(bytes) = direct.text.as_bytes()[at..].first_chunk() else { return false };
            let own = u64::MAX >> 64_usize.saturating_sub(row.end - at);
            let marks = header.quoting.quote.map_or(0, |quote| places_of(quote, bytes) & own);
            let delimiters = places_of(header.delimiter, bytes) & own;
            let Some(mut delimiters) = quotes.outside(marks, delimiters, own) else { return false };
            if marks != 0 && header.quoting.escape.is_some()
                || self.starts.len() - before > header.required
            {
                return false;
            }
            let end = self.starts.len() + delimiters.count_ones() as usize;
            while delimiters != 0 {
                // Eight at a time, because the end of a loop over single ones is mispredicted.
                let mut starts = [0; 8];
                for start in &mut starts {
                    *start = at + delimiters.trailing_zeros() as usize + 1;
                    delimiters &= delimiters.wrapping_sub(1);
                }
                self.starts.extend_from_slice(&starts);
            }
            self.starts.truncate(end);
        }
        self.starts.push(row.end + 1);
        quotes.are_closed() && self.starts.len() - before == header.required + 1
    }
}

/// `field` gives the column's field in each row. Returns how many were written.
#[inline(always)]
fn write_column(
    direct: &Direct,
    field: impl Fn(usize) -> Option<Range<usize>>,
    (node, row): (&mut Node, usize),
    (lane, unquoted): (&Lane, &mut Vec<u8>),
    cells: &Cells,
    pass: &Pass,
) -> usize {
    let (bytes, quote, mut count) = (direct.text.as_bytes(), direct.header.quoting.quote, 0);
    loop {
        count += match (&mut node.values, node.kind) {
            (Values::Scalar(builder), Kind::Long) if direct.trusts_digits => builder.push_integers(
                #[inline(always)]
                |nth| short_integer(bytes, field(count + nth)?),
            ),
            (Values::Scalar(builder), Kind::Text) if direct.nulls.is_empty() => write_texts(
                bytes,
                #[inline(always)]
                |nth| field(count + nth),
                quote,
                builder,
                unquoted,
            ),
            _ => 0,
        };
        let Some(field) = field(count) else { return count };
        let value = match bytes[field.clone()].first().copied() {
            None => Some(""),
            Some(b' ') => None,
            first if first == quote => {
                unquote(bytes, field, unquoted).then(|| str::from_utf8(unquoted).ok()).flatten()
            }
            _ => direct.text.get(field),
        };
        let Some(value) = value else { return count };
        if !value.is_empty() && !direct.value(value, node, lane, cells, pass) {
            return count;
        }
        count += 1;
        node.resize(row + count);
    }
}

/// Stops before a field that is empty or starts with a space. Returns how many were written.
#[inline(always)]
fn write_texts(
    bytes: &[u8],
    field: impl Fn(usize) -> Option<Range<usize>>,
    quote: Option<u8>,
    builder: &mut ScalarBuilder,
    unquoted: &mut Vec<u8>,
) -> usize {
    let before = builder.rows();
    while let Some(field) = field(builder.rows() - before) {
        let is_written = match bytes[field.start..].first_chunk::<64>() {
            None | Some([b' ', ..]) => false,
            _ if field.is_empty() => false,
            Some(&[first, ..]) if Some(first) == quote => {
                unquote(bytes, field, unquoted) && builder.push_bytes(unquoted)
            }
            Some(block) if field.len() <= 64 => builder.push_start_of(block, field.len()),
            _ => builder.push_bytes(&bytes[field]),
        };
        if !is_written {
            break;
        }
    }
    builder.rows() - before
}
