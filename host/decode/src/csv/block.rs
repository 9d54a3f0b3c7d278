//! The fastest path for CSV: splits a block of rows that have no quotes, and then writes it a column
//! at a time. It changes as little as [`Direct`] does, and ends before the first row that needs more.

use alluvium_model::record::Records;

use super::cells::Cells;
use super::direct::{Direct, Lane};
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
        let split = wanted.take_while(|&it| self.split(direct, records.range(it))).count();
        let mut count = split;
        for (column, lane) in lanes.iter().enumerate().take(width - 1) {
            let node = lane.node.map(|node| &mut root.nodes[node]);
            let Some(node) = node.filter(|node| count > 0 && node.rows() <= row) else {
                count = 0;
                break;
            };
            node.resize(row);
            let rows = self.starts.chunks_exact(width).take(count);
            let fields = rows.map(|starts| starts[column]..starts[column + 1] - 1);
            count = write_column(direct, fields, (node, row), lane, cells, pass);
        }
        if count < split {
            root.truncate(row + count);
        }
        self.rows = (2 * count).min(MOST_FIELDS / width);
        self.pause = if count == 0 { PAUSE } else { 0 };
        count
    }

    /// Returns false if the row has a quote, or not one field for each column.
    #[inline(always)]
    fn split(&mut self, direct: &Direct, row: std::ops::Range<usize>) -> bool {
        let (header, before) = (direct.header, self.starts.len());
        self.starts.push(row.start);
        for at in row.clone().step_by(64) {
            let Some(bytes) = direct.text.as_bytes()[at..].first_chunk() else { return false };
            let own = u64::MAX >> 64_usize.saturating_sub(row.end - at);
            let mut delimiters = places_of(header.delimiter, bytes) & own;
            if header.quoting.quote.is_some_and(|quote| places_of(quote, bytes) & own != 0)
                || self.starts.len() - before > header.required
            {
                return false;
            }
            self.starts.extend((0..delimiters.count_ones()).map(|_| {
                let start = at + delimiters.trailing_zeros() as usize + 1;
                delimiters &= delimiters - 1;
                start
            }));
        }
        self.starts.push(row.end + 1);
        self.starts.len() - before == header.required + 1
    }
}

/// Returns how many fields were written.
#[inline(always)]
fn write_column(
    direct: &Direct,
    fields: impl Iterator<Item = std::ops::Range<usize>>,
    (node, row): (&mut Node, usize),
    lane: &Lane,
    cells: &Cells,
    pass: &Pass,
) -> usize {
    let (has_integers, mut count) = (node.kind == Kind::Long && direct.trusts_digits, 0);
    for field in fields {
        let is_written = match &mut node.values {
            Values::Scalar(builder) if has_integers => {
                short_integer(direct.text.as_bytes(), field.clone())
                    .is_some_and(|value| builder.push_integer(value))
            }
            _ => false,
        };
        if !is_written {
            let fits = |value: &str| {
                value.is_empty()
                    || !value.starts_with(' ') && direct.value(value, node, lane, cells, pass)
            };
            if !direct.text.get(field).is_some_and(fits) {
                break;
            }
            node.resize(row + count + 1);
        }
        count += 1;
    }
    count
}
