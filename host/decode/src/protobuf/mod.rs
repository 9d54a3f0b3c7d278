//! Decodes Protobuf messages straight into columns. docs/guides/read-kafka.md has the types.

mod built_in;
mod column;
mod known;
mod message;
mod schema;
mod wire;

use std::collections::BTreeMap;

use alluvium_model::error::Result;
use alluvium_model::rows::rows_of;
use arrow::array::RecordBatch;
use message::Message;
use prost_reflect::MessageDescriptor;
pub use schema::ProtoSchema;

/// Returns the rows of the valid messages, and the error of each invalid one by its index.
pub fn decode(
    of: &MessageDescriptor,
    messages: &[&[u8]],
    most_columns: usize,
) -> Result<(Option<RecordBatch>, BTreeMap<usize, String>)> {
    let (name, mut failures) = (of.full_name(), BTreeMap::new());
    let Some(mut root) = Message::new(of, &mut Vec::new(), &mut { most_columns }) else {
        let problem =
            format!("`{name}` has over {most_columns} fields. Raise `source.limits.columns`");
        return Ok((None, (0..messages.len()).map(|index| (index, problem.clone())).collect()));
    };
    for (index, bytes) in messages.iter().enumerate() {
        let row = index - failures.len();
        if let Err(problem) = root.push(std::slice::from_ref(bytes)) {
            root.truncate(row);
            failures.insert(index, format!("invalid Protobuf for `{name}`: {problem}"));
        }
    }
    let rows = rows_of(root.finish()?, messages.len() - failures.len())?;
    Ok((Some(rows), failures))
}
