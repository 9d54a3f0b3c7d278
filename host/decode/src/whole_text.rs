//! Decodes a whole text that is held in memory, for tests and fuzz targets.

use std::io::Cursor;

use alluvium_model::error::Result;
use alluvium_model::record::{Chunk, Position};
use arrow::array::RecordBatch;

use crate::decoder::Decoder;
use crate::settings::{DecodeSettings, TextSettings};
use crate::split::{Record, Splitter};
use crate::text::Text;

/// All records of the text, as if it were a file named `f`.
pub fn split(bytes: &[u8], is_csv: bool, settings: &DecodeSettings) -> Result<Chunk> {
    let DecodeSettings { csv, json, limits, .. } = settings;
    let settings = TextSettings { csv, json, limits, known: &Default::default() };
    let text = Text::open(Box::new(Cursor::new(bytes.to_vec())), bytes.len() as u64, settings)?;
    let mut splitter =
        if is_csv { Splitter::csv(text, settings) } else { Splitter::json(text, settings) }?;
    let mut chunk = Chunk::encoded(splitter.encoding().clone());
    while let Some(Record { place, bytes, refusal }) = splitter.next_record()? {
        chunk.refused.extend(refusal.map(|reason| (chunk.record_count() as u32, reason)));
        chunk.push(Position { source: std::sync::Arc::<str>::from("f"), place }, bytes);
    }
    Ok(chunk)
}

/// Returns `None` if the text is refused. Panics unless each record has become a row or a reject.
pub fn decoded(bytes: &[u8], is_csv: bool, settings: &DecodeSettings) -> Option<RecordBatch> {
    let chunk = split(bytes, is_csv, settings).ok()?;
    let batch = Decoder::new(settings.clone(), None, None).decode_whole(&chunk).ok()?;
    assert_eq!(batch.rows.num_rows() + batch.rejected().len(), chunk.record_count());
    Some(batch.rows)
}
