//! Compresses a leaf's pages into a column chunk, and describes that for the file's footer.

use alluvium_model::error::Result;
use parquet::basic::{Encoding, EncodingMask, PageType, Type};
use parquet::column::page::{CompressedPage, Page as Stored, PageWriter};
use parquet::column::writer::ColumnCloseResult;
use parquet::errors::ParquetError;
use parquet::file::metadata::{ColumnChunkMetaData, OffsetIndexBuilder, PageEncodingStats};
use parquet::file::page_index::column_index::ColumnIndexMetaData;
use parquet::file::statistics::Statistics;
use parquet::file::writer::{SerializedPageWriter, TrackedWrite};
use parquet::schema::types::ColumnDescPtr;

use super::levels::Page;
use super::zstandard::Content;
use super::{Chunk, Compression, hybrid};
use crate::stats::Stats;

/// A leaf is left uncompressed unless that saves one byte in this many.
const LEAST_SAVING: usize = 20;

/// A leaf's values, encoded, and their statistics for the log, the footer and the page index.
pub struct Values {
    pub body: Body,
    pub stats: Stats,
    pub footer: Option<Statistics>,
    pub index: Option<ColumnIndexMetaData>,
}

pub enum Body {
    /// The levels and the values of each page.
    Plain(Vec<Vec<u8>>),
    Coded {
        dictionary: Vec<u8>,
        entries: usize,
        codes: Vec<u16>,
    },
}

pub fn split_by_page<'a, T>(mut values: &'a [T], pages: &[Page]) -> impl Iterator<Item = &'a [T]> {
    pages.iter().map(move |page| values.split_off(..page.values()).unwrap_or_default())
}

pub fn write(
    column: &ColumnDescPtr,
    pages: &[Page],
    values: Values,
    compression: Compression,
) -> Result<(Chunk, Stats)> {
    let (bodies, entries) = bodies(pages, values.body);
    let is_text = column.physical_type() == Type::BYTE_ARRAY && entries.is_none();
    let sizes: Vec<usize> = bodies.iter().map(Vec::len).collect();
    let (compression, bodies) =
        compressed(bodies, entries.is_some(), compression, is_text).map_err(ParquetError::from)?;
    let mut sink =
        TrackedWrite::new(Vec::with_capacity(bodies.iter().map(|it| it.len() + 64).sum()));
    let (mut writer, mut bodies) =
        (SerializedPageWriter::new(&mut sink), bodies.into_iter().zip(sizes));
    let encoding = if entries.is_some() { Encoding::RLE_DICTIONARY } else { Encoding::PLAIN };
    let mut metadata = ColumnChunkMetaData::builder(column.clone());
    let (mut kinds, mut raw_size, mut data_start) = (Vec::new(), 0, 0);
    if let Some(entries) = entries
        && let Some((body, size)) = bodies.next()
    {
        let (buf, num_values, encoding) = (body.into(), entries as u32, Encoding::PLAIN);
        let page = Stored::DictionaryPage { buf, num_values, encoding, is_sorted: false };
        let written = writer.write_page(CompressedPage::new(page, size))?;
        (raw_size, data_start) = (written.uncompressed_size, written.bytes_written);
        metadata = metadata.set_dictionary_page_offset(Some(0));
        kinds.push(PageEncodingStats { page_type: PageType::DICTIONARY_PAGE, encoding, count: 1 });
    }
    let mut offsets = OffsetIndexBuilder::new();
    for (page, (body, size)) in pages.iter().zip(bodies) {
        let too_large =
            |_| ParquetError::General(format!("a value of {} is too large", column.path()));
        i32::try_from(size.max(body.len()).max(page.slots())).map_err(too_large)?;
        let stored = Stored::DataPage {
            buf: body.into(),
            num_values: page.slots() as u32,
            encoding,
            def_level_encoding: Encoding::RLE,
            rep_level_encoding: Encoding::RLE,
            statistics: None,
        };
        let written = writer.write_page(CompressedPage::new(stored, size))?;
        raw_size += written.uncompressed_size;
        offsets.append_row_count(page.rows as i64);
        offsets.append_offset_and_size(written.offset as i64, written.compressed_size as i32);
    }
    let count = pages.len() as i32;
    kinds.push(PageEncodingStats { page_type: PageType::DATA_PAGE, encoding, count });
    let bytes = sink.into_inner()?;
    let encodings = [Encoding::PLAIN, Encoding::RLE, encoding];
    metadata = metadata
        .set_compression(compression.in_parquet())
        .set_encodings_mask(EncodingMask::new_from_encodings(encodings.iter()))
        .set_page_encoding_stats(kinds)
        .set_total_compressed_size(bytes.len() as i64)
        .set_total_uncompressed_size(raw_size as i64)
        .set_num_values(pages.iter().map(Page::slots).sum::<usize>() as i64)
        .set_data_page_offset(data_start as i64);
    if let Some(footer) = values.footer {
        metadata = metadata.set_statistics(footer);
    }
    let summary = ColumnCloseResult {
        bytes_written: bytes.len() as u64,
        rows_written: pages.iter().map(|page| page.rows as u64).sum(),
        metadata: metadata.build()?,
        bloom_filter: None,
        column_index: values.index,
        offset_index: Some(offsets.build()),
    };
    Ok((Chunk::Own(bytes.into(), summary.into()), values.stats))
}

/// The content of each page, after that of the dictionary, and the dictionary's length.
fn bodies(pages: &[Page], body: Body) -> (Vec<Vec<u8>>, Option<usize>) {
    match body {
        Body::Plain(bodies) => (bodies, None),
        Body::Coded { dictionary, entries, codes } => {
            let width = hybrid::width((entries - 1) as u16);
            let data = pages.iter().map(Page::levels).zip(split_by_page(&codes, pages)).map(
                |(mut body, codes)| {
                    body.push(width as u8);
                    hybrid::write(codes, width, &mut body);
                    body
                },
            );
            (std::iter::once(dictionary).chain(data).collect(), Some(entries))
        }
    }
}

/// Compresses the pages, unless the dictionary and the largest data page show that it is no use.
fn compressed(
    bodies: Vec<Vec<u8>>,
    has_dictionary: bool,
    compression: Compression,
    is_text: bool,
) -> std::io::Result<(Compression, Vec<Vec<u8>>)> {
    let (first, total) = (usize::from(has_dictionary), bodies.iter().map(Vec::len).sum::<usize>());
    let largest = (first..bodies.len()).max_by_key(|&nth| bodies[nth].len());
    let Some(largest) = largest.filter(|_| compression != Compression::Uncompressed) else {
        return Ok((compression, bodies));
    };
    let content =
        if is_text { compression.content_of_text(&bodies[largest])? } else { Content::Numbers };
    let mut tried = vec![None; bodies.len()];
    let mut saving_of = |nth: usize| -> std::io::Result<usize> {
        let packed = tried[nth].insert(compression.compress(&bodies[nth], content)?);
        Ok(bodies[nth].len().saturating_sub(packed.len()))
    };
    let mut saving =
        saving_of(largest)? * (total / bodies[largest].len().max(1)).min(bodies.len() - first);
    if has_dictionary {
        saving += saving_of(0)?;
    }
    if saving * LEAST_SAVING < total {
        return Ok((Compression::Uncompressed, bodies));
    }
    let rest = |(tried, body): (Option<_>, Vec<u8>)| {
        tried.map_or_else(|| compression.compress(&body, content), Ok)
    };
    Ok((compression, tried.into_iter().zip(bodies).map(rest).collect::<Result<_, _>>()?))
}
