//! Encodes a leaf of strings.

use alluvium_model::error::Result;
use arrow::array::{AsArray, StringArray};
use arrow::datatypes::DataType;
use parquet::schema::types::ColumnDescriptor;

use super::chunk::{Body, Values};
use super::dictionary::{Dictionary, mix};
use super::levels::Page;
use crate::stats::{MASKS, Stats, head, text_bounds};

/// Readers keep a whole dictionary in memory.
const DICTIONARY_BYTES: usize = 1 << 20;

/// A string, of which a short one is compared without a look at its bytes.
struct Entry<'a> {
    head: u128,
    bytes: &'a [u8],
}

impl PartialEq for Entry<'_> {
    #[inline(always)]
    fn eq(&self, other: &Self) -> bool {
        (self.head == other.head) & (self.bytes.len() == other.bytes.len())
            && (self.bytes.len() <= 16 || self.bytes == other.bytes)
    }
}

pub fn encode(column: &ColumnDescriptor, pages: &[Page]) -> Result<Values> {
    let path = column.path().parts();
    let nulls = pages.iter().map(|page| page.slots() - page.values()).sum();
    let mut stats = Stats::of_leaf(path, &DataType::Utf8, nulls, None);
    let mut take_in = |texts: &StringArray| {
        stats.merge(Stats::of_leaf(path, &DataType::Utf8, 0, text_bounds(texts)));
    };
    let body = match dictionary(pages) {
        Some(Dictionary { entries, codes, .. }) => {
            let texts = || entries.iter().map(|entry| entry.bytes);
            let ends = texts().min().into_iter().chain(texts().max());
            take_in(&StringArray::from_iter_values(ends.map(String::from_utf8_lossy)));
            let mut dictionary = Vec::new();
            texts().for_each(|text| push(text, &mut dictionary));
            Body::Coded { dictionary, entries: entries.len(), codes }
        }
        None => {
            // Stale values under a null struct are included, which can only loosen the bounds.
            for piece in pages.iter().flat_map(|page| &page.pieces) {
                let span = piece.present().span();
                take_in(&piece.array.as_string().slice(span.start, span.len()));
            }
            Body::Plain(pages.iter().map(plain).collect())
        }
    };
    Ok(Values { body, footer: stats.of_text(path), stats, index: None })
}

/// Gives `work` each string's length, and the array's bytes from the string's start on.
#[inline(always)]
fn try_each<'a>(page: &'a Page, mut work: impl FnMut(usize, &'a [u8]) -> Option<()>) -> Option<()> {
    page.pieces.iter().try_for_each(|piece| {
        let texts = piece.array.as_string::<i32>();
        let (data, offsets) = (texts.value_data(), texts.value_offsets());
        piece.present().try_each(
            #[inline(always)]
            |at| work((offsets[at + 1] - offsets[at]) as usize, &data[offsets[at] as usize..]),
        )
    })
}

fn dictionary(pages: &[Page]) -> Option<Dictionary<Entry<'_>>> {
    let mut dictionary = Dictionary::for_values(pages.iter().map(Page::values).sum());
    let hasher = ahash::RandomState::with_seed(0);
    for page in pages {
        try_each(
            page,
            #[inline(always)]
            |length, onward| {
                let (head, bytes) = (head(onward) & MASKS[length.min(16)], &onward[..length]);
                let hash = match length {
                    ..=16 => mix(head as u64, (head >> 64) as u64),
                    _ => hasher.hash_one(bytes),
                };
                dictionary.push(Entry { head, bytes }, hash)
            },
        )?;
        let bytes: usize = dictionary.entries.iter().map(|entry| entry.bytes.len()).sum();
        (bytes <= DICTIONARY_BYTES).then_some(())?;
    }
    (!dictionary.entries.is_empty()).then_some(dictionary)
}

fn plain(page: &Page) -> Vec<u8> {
    let bytes = page.pieces.iter().map(|piece| {
        let (offsets, span) = (piece.array.as_string::<i32>().offsets(), piece.present().span());
        (offsets[span.end] - offsets[span.start]) as usize
    });
    let mut out = page.levels();
    out.reserve(bytes.sum::<usize>() + 4 * page.values() + 64);
    try_each(
        page,
        #[inline(always)]
        |length, onward| {
            match onward.first_chunk::<64>() {
                // A copy of a fixed size takes no call and no branch.
                Some(block) if length <= 64 => {
                    let end = out.len() + 4 + length;
                    out.extend_from_slice(&(length as u32).to_le_bytes());
                    out.extend_from_slice(block);
                    out.truncate(end);
                }
                _ => push(&onward[..length], &mut out),
            }
            Some(())
        },
    );
    out
}

#[inline(always)]
fn push(text: &[u8], out: &mut Vec<u8>) {
    out.extend_from_slice(&(text.len() as u32).to_le_bytes());
    out.extend_from_slice(text);
}
