//! The compression of a table's data files.

use std::cell::RefCell;
use std::io;

use parquet::basic::ZstdLevel;
use schemars::JsonSchema;
use serde::Deserialize;
use zstd::bulk::Compressor;
use zstd::zstd_safe::CParameter;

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
    static ZSTD: RefCell<Option<Compressor<'static>>> = const { RefCell::new(None) };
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

    pub(super) fn compress(self, page: &[u8], is_text: bool) -> io::Result<Vec<u8>> {
        match self {
            Self::Zstd => ZSTD.with_borrow_mut(|kept| {
                let zstd = match kept {
                    Some(zstd) => zstd,
                    none => none.insert(Compressor::new(1)?),
                };
                // Short matches in ids cost more time than they save space. 0 is the default.
                zstd.set_parameter(CParameter::MinMatch(if is_text { 7 } else { 0 }))?;
                zstd.set_parameter(CParameter::HashLog(if is_text { 12 } else { 0 }))?;
                zstd.compress(page)
            }),
            Self::Snappy => Ok(snap::raw::Encoder::new().compress_vec(page)?),
            Self::Uncompressed => Ok(page.to_vec()),
        }
    }
}
