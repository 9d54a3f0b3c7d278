//! The compression of a table's data files.

use std::cell::RefCell;
use std::io;

use parquet::basic::ZstdLevel;
use schemars::JsonSchema;
use serde::Deserialize;

use super::zstandard::{Content, Context};

/// So much of a page shows whether its text repeats itself.
const SAMPLE_BYTES: usize = 16 << 10;

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Compression {
    // At level 1, it is nearly as fast as snappy and little more than half its size.
    #[default]
    Zstd,
    Snappy,
    #[serde(alias = "none")]
    Uncompressed,
}

thread_local! {
    /// A context is costly to make.
    static ZSTD: RefCell<Option<Context>> = const { RefCell::new(None) };
}

impl Compression {
    /// The table property that tells every writer the codec.
    pub const PROPERTY: &str = "delta.parquet.compression.codec";
    pub(crate) const ALL: [Self; 3] = [Self::Zstd, Self::Snappy, Self::Uncompressed];

    pub fn name(self) -> &'static str {
        match self {
            Self::Zstd => "zstd",
            Self::Snappy => "snappy",
            Self::Uncompressed => "uncompressed",
        }
    }

    pub(crate) fn named(name: &str) -> Option<Self> {
        let found = Self::ALL.into_iter().find(|it| it.name().eq_ignore_ascii_case(name));
        found.or(name.eq_ignore_ascii_case("none").then_some(Self::Uncompressed))
    }

    pub(super) fn in_parquet(self) -> parquet::basic::Compression {
        match self {
            Self::Zstd => parquet::basic::Compression::ZSTD(ZstdLevel::default()),
            Self::Snappy => parquet::basic::Compression::SNAPPY,
            Self::Uncompressed => parquet::basic::Compression::UNCOMPRESSED,
        }
    }

    /// Text counts as random if the search for matches, which takes most of the time, saves under a
    /// tenth.
    pub(super) fn content_of_text(self, page: &[u8]) -> io::Result<Content> {
        if self != Self::Zstd || page.len() < 8 * SAMPLE_BYTES {
            return Ok(Content::Text);
        }
        let sample = &page[page.len() - SAMPLE_BYTES..];
        let size = |content| self.compress(sample, content).map(|packed| packed.len());
        let is_random = size(Content::Random)? * 9 < size(Content::Text)? * 10;
        Ok(if is_random { Content::Random } else { Content::Text })
    }

    pub(super) fn compress(self, page: &[u8], content: Content) -> io::Result<Vec<u8>> {
        match self {
            Self::Zstd => ZSTD.with_borrow_mut(|kept| match kept {
                Some(zstd) => zstd.compress(page, content),
                none => none.insert(Context::new()?).compress(page, content),
            }),
            Self::Snappy => Ok(snap::raw::Encoder::new().compress_vec(page)?),
            Self::Uncompressed => Ok(page.to_vec()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_text_without_repetitions_is_spared_the_search_and_it_still_shrinks() {
        let mut random = fastrand::Rng::with_seed(5);
        let mut page = |text: fn(u128) -> String| {
            (0..10_000).flat_map(|_| text(random.u128(..)).into_bytes()).collect::<Vec<u8>>()
        };
        let hashes = page(|it| format!(" \0\0\0{it:032x}"));
        let addresses = page(|it| format!("user{}@example.org", it % 100_000));
        for (page, expected) in [(hashes, Content::Random), (addresses, Content::Text)] {
            assert!(Compression::Zstd.content_of_text(&page).unwrap() == expected);
            let packed = Compression::Zstd.compress(&page, expected).unwrap();
            assert!(packed.len() * 10 < page.len() * 6);
            assert_eq!(zstd::decode_all(&packed[..]).unwrap(), page);
        }
    }
}
