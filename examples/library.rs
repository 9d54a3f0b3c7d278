//! Alluvium as a library: `cargo run --example library`.

use std::sync::Arc;

use alluvium::arrow::array::{ArrayRef, RecordBatch, StringArray};
use alluvium::arrow::util::pretty::pretty_format_batches;
use alluvium::{Chain, Plugin};

const CONFIG: &str = "
datasets:
  people:
    source: { files: people.csv }
    plugins: [{ use: 'builtin:mask', config: { column: email } }]
    table: { path: lake/people }
";

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let chain = Chain::load([Plugin::new("builtin:mask").config(r#"{"column": "email"}"#)?])?;
    let emails: ArrayRef = Arc::new(StringArray::from(vec!["ada@example.com", "bo@example.com"]));
    let output = chain.apply(&RecordBatch::try_from_iter([("email", emails)])?)?;
    println!("{}", pretty_format_batches(&[output.rows])?);

    let folder = tempfile::tempdir()?;
    std::fs::write(folder.path().join("people.csv"), "id,email\n1,ada@example.com\n")?;
    std::fs::write(folder.path().join("alluvium.yaml"), CONFIG)?;
    println!("{:?}", alluvium::run(folder.path().join("alluvium.yaml"), "people")?);
    Ok(())
}
