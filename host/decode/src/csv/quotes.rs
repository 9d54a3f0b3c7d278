//! Plain CSV quoting, 64 bytes at a time: a quote opens a field, closes it, or is doubled inside it.

use std::ops::Range;

use crate::scan::{places_of, push_start_of, running_parity};

/// What the last byte of the block before was. Each is 0 or 1.
pub struct Quotes {
    is_inside: u64,
    /// Whether it lets a quote open: it was a delimiter or a closing quote, or the row starts.
    may_open: u64,
    is_closing: u64,
}

impl Quotes {
    #[inline(always)]
    pub fn at_row_start() -> Self {
        Self { is_inside: 0, may_open: 1, is_closing: 0 }
    }

    /// Takes a bit for each quote, delimiter and byte of the row in the next block. Returns the
    /// delimiters outside quotes, or `None` if a quote is not plain. A doubled quote counts as one
    /// that closes and one that opens.
    #[inline(always)]
    pub fn outside(&mut self, quotes: u64, delimiters: u64, own: u64) -> Option<u64> {
        if quotes | self.is_inside | self.is_closing == 0 {
            self.may_open = delimiters >> 63;
            return Some(delimiters);
        }
        let inside = running_parity(quotes) ^ self.is_inside.wrapping_neg();
        let (opening, closing, outside) = (quotes & inside, quotes & !inside, delimiters & !inside);
        let opens_late = opening & !((outside | closing) << 1 | self.may_open);
        let closes_early = (closing << 1 | self.is_closing) & own & !(outside | opening);
        *self = Self {
            is_inside: inside >> 63,
            may_open: (outside | closing) >> 63,
            is_closing: closing >> 63,
        };
        (opens_late | closes_early == 0).then_some(outside)
    }

    #[inline(always)]
    pub fn are_closed(&self) -> bool {
        self.is_inside == 0
    }
}

/// Puts the value of a plainly quoted field in `out`. Returns false if it is empty, or too near the
/// end of `text`.
#[inline(always)]
pub fn unquote(text: &[u8], field: Range<usize>, out: &mut Vec<u8>) -> bool {
    let (quote, end, mut is_in_pair) = (text[field.start], field.end - 1, 0_u64);
    out.clear();
    for at in (field.start + 1..end).step_by(64) {
        let Some(window) = text[at..].first_chunk::<128>() else { return false };
        let block_at = |from: usize| window[from.min(64)..].first_chunk::<64>().unwrap_or(&[0; 64]);
        let length = (end - at).min(64);
        let quotes = places_of(quote, block_at(0)) & u64::MAX >> (64 - length);
        let firsts = running_parity(quotes) ^ is_in_pair.wrapping_neg();
        let (mut seconds, mut from) = (quotes & !firsts, 0);
        is_in_pair = firsts >> 63;
        loop {
            let to = (seconds.trailing_zeros() as usize).min(length);
            push_start_of(block_at(from), to - from, out);
            if seconds == 0 {
                break;
            }
            (seconds, from) = (seconds & (seconds - 1), to + 1);
        }
    }
    !out.is_empty()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::split::csv::{Dialect, Fields};

    fn fields_of(row: &str) -> Option<Vec<String>> {
        let text = format!("{row}\",{:128}", "").into_bytes();
        let (mut quotes, mut starts) = (Quotes::at_row_start(), vec![0]);
        for at in (0..row.len()).step_by(64) {
            let own = u64::MAX >> 64_usize.saturating_sub(row.len() - at);
            let places = |byte| places_of(byte, text[at..].first_chunk().unwrap()) & own;
            let outside = quotes.outside(places(b'"'), places(b','), own)?;
            starts.extend((0..64).filter(|bit| outside >> bit & 1 == 1).map(|bit| at + bit + 1));
        }
        starts.push(row.len() + 1);
        let field = |ends: &[usize]| {
            let (range, mut value) = (ends[0]..ends[1] - 1, Vec::new());
            match row[range.clone()].starts_with('"') {
                true => _ = unquote(&text, range, &mut value),
                false => value = text[range].to_vec(),
            }
            String::from_utf8(value).unwrap()
        };
        quotes.are_closed().then(|| starts.windows(2).map(field).collect())
    }

    #[test]
    fn plain_quoting_is_read_as_the_careful_path_reads_it_and_no_other_is_misread() {
        let dialect = Dialect { delimiter: b',', quoting: Default::default() };
        let (mut random, mut refused) = (fastrand::Rng::with_seed(4), 0);
        for _ in 0..5000 {
            let field = |_| {
                let pieces =
                    (0..random.usize(..50)).map(|_| random.choice(["a", "é", "\"\"", ","]));
                let inner: String = pieces.flatten().collect();
                if random.bool() { format!("\"{inner}\"") } else { inner.replace(['"', ','], "b") }
            };
            let mut row = (0..4).map(field).collect::<Vec<_>>().join(",");
            let is_plain = random.bool();
            if !is_plain {
                let at = row.floor_char_boundary(random.usize(..=row.len()));
                row.insert_str(at, random.choice(["\"", "\"\"", "a", ","]).unwrap());
            }
            let careful = Fields::all(row.as_bytes(), dialect).ok();
            let careful = careful.map(|all| all.iter().map(|it| it.to_string()).collect());
            match fields_of(&row) {
                None if !is_plain => refused += 1,
                fast => assert_eq!(fast, careful, "{row}"),
            }
        }
        assert!(refused > 500, "{refused}");
    }
}
