//! CSV records into columns.

use alluvium_values::same_name;

use super::infer::Token;
use super::split::csv::{Fields, header_names};
use super::tree::{self, Refusal};
use super::{Listing, Parsed, Task};
use crate::config;
use crate::error::Result;
use crate::record::Records;

pub fn decode(
    task: &Task,
    records: &Records,
    found_delimiter: u8,
    header: &[String],
    settings: &config::Csv,
) -> Result<Parsed> {
    // A reject that is tried again may have been cut with a delimiter that was since corrected.
    let delimiter = settings.delimiter.unwrap_or(found_delimiter);
    let header = match settings.header && delimiter != found_delimiter {
        true => header_names(
            header.join(&char::from(found_delimiter).to_string()).as_bytes(),
            delimiter,
            true,
        )?,
        false => header.to_vec(),
    };
    let mut expected: Vec<usize> = (0..header.len()).collect();
    let mut parsed = tree::build(task, records, |root, row, record, pass| {
        let fields = Fields::of(record, delimiter)
            .and_then(Iterator::collect::<Result<Vec<_>, _>>)
            .map_err(Refusal::malformed)?;
        if fields.len() != header.len() {
            let (found, wanted) = (fields.len(), header.len());
            return Err(Refusal::malformed(format!(
                "the row has {found} fields, but the file has {wanted} columns"
            )));
        }
        for ((text, name), index) in fields.iter().zip(&header).zip(&mut expected) {
            *index = root.find(name, *index, "", pass)?;
            if !text.is_empty() && !settings.nulls.iter().any(|null| null == text) {
                let node = &mut root.nodes[*index];
                node.resize(row);
                node.push(Token::CsvField(text), pass)?;
            }
        }
        Ok(())
    })?;
    let names = parsed.schema.columns.iter().map(|column| &column.name);
    let absent = names
        .filter(|name| !header.iter().any(|listed| same_name(listed, name)))
        .cloned()
        .collect();
    parsed.listings = vec![Listing {
        listed: header,
        absent,
        records: (0..).take(records.iter().len()).collect(),
    }];
    Ok(parsed)
}
