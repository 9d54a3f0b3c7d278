//! CSV records into columns.

use alluvium_values::same_name;
use csv_core::ReadRecordResult;

use super::infer::Token;
use super::tree::{self, Refusal};
use super::{Parsed, Task};
use crate::error::Result;
use crate::record::Records;

pub fn decode(
    task: &Task,
    records: &Records,
    delimiter: u8,
    header: &[String],
    nulls: &[String],
) -> Result<Parsed> {
    let mut reader = FieldReader::new(delimiter);
    let mut expected: Vec<usize> = (0..header.len()).collect();
    let mut parsed = tree::build(task, records, |root, row, record, pass| {
        let fields = reader.read(record).map_err(Refusal::malformed)?;
        if fields.len() != header.len() {
            let (found, wanted) = (fields.len(), header.len());
            return Err(Refusal::malformed(format!(
                "the row has {found} fields, but the file has {wanted} columns"
            )));
        }
        for ((text, name), index) in fields.zip(header).zip(&mut expected) {
            *index = root.find(name, *index, "", pass)?;
            if !text.is_empty() && !nulls.iter().any(|null| null == text) {
                let node = &mut root.nodes[*index];
                node.resize(row);
                node.push(Token::CsvField(text), pass)?;
            }
        }
        Ok(())
    })?;
    let names = parsed.schema.columns.iter().map(|column| &column.name);
    parsed.absent =
        names.filter(|name| !header.iter().any(|h| same_name(h, name))).cloned().collect();
    Ok(parsed)
}

/// Splits one record into its unquoted fields.
pub struct FieldReader {
    parser: csv_core::Reader,
    text: Vec<u8>,
    ends: Vec<usize>,
}

impl FieldReader {
    pub fn new(delimiter: u8) -> Self {
        let parser = csv_core::ReaderBuilder::new().delimiter(delimiter).build();
        Self { parser, text: Vec::new(), ends: Vec::new() }
    }

    pub fn read(
        &mut self,
        record: &[u8],
    ) -> Result<impl ExactSizeIterator<Item = &str> + use<'_>, &'static str> {
        const NOT_UTF8: &str = "the row is not valid UTF-8. Save the file as UTF-8";
        str::from_utf8(record).map_err(|_| NOT_UTF8)?;
        if self.text.len() <= record.len() {
            self.text.resize(record.len() + 1, 0);
            self.ends.resize(record.len() + 2, 0);
        }
        let (_, _, length, count) = self.parser.read_record(record, &mut self.text, &mut self.ends);
        let (result, _, _, last) =
            self.parser.read_record(b"\n", &mut self.text[length..], &mut self.ends[count..]);
        if result != ReadRecordResult::Record {
            self.parser.reset();
            return Err("a quote is opened and never closed");
        }
        let text = str::from_utf8(&self.text[..length]).map_err(|_| NOT_UTF8)?;
        let mut start = 0;
        Ok(self.ends[..count + last]
            .iter()
            .map(move |&end| text.get(std::mem::replace(&mut start, end)..end).unwrap_or_default()))
    }
}
