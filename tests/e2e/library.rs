//! The library's public functions.

use std::sync::Arc;

use alluvium::arrow::array::{ArrayRef, AsArray, RecordBatch, StringArray};
use alluvium::{Chain, ErrorKind, Plugin};

use crate::outside::plugin;
use crate::project::Project;

#[test]
fn a_chain_is_applied_to_a_batch() {
    let probe = |config| Plugin::new(plugin("probe")).config(config).unwrap();
    let chain = Chain::load([
        probe(r#"{"act": "reject", "column": "name", "suffix": "o"}"#),
        probe(r#"{"act": "report", "into": "seen"}"#).columns(["name"]),
    ]);
    let names: ArrayRef = Arc::new(StringArray::from(vec!["ann", "bo"]));
    let (chain, rows) = (
        chain.unwrap(),
        RecordBatch::try_from_iter([("name", names.clone()), ("hidden", names)]).unwrap(),
    );
    let output = chain.apply(&rows).unwrap();
    assert_eq!(output.rows["seen"].as_string::<i32>(), &StringArray::from(vec!["name:Utf8"]));
    assert_eq!((output.rejects[0].row, output.rejects[0].reason.as_str()), (1, "name ends with o"));
    assert_eq!(chain.apply(&rows.slice(1, 1)).unwrap().rows.schema(), output.rows.schema());

    let missing = Chain::load([Plugin::new("nowhere.wasm")]).err().unwrap();
    assert_eq!(missing.kind(), ErrorKind::Usage);
    assert!(missing.to_string().starts_with("cannot load the plugin nowhere.wasm"));
}

#[test]
fn a_dataset_is_run() {
    let project = Project::new(&[]);
    let run = || alluvium::run(project.path("alluvium.yaml"), "t");
    project.write("in/a.csv", "id\n1\n2\n");
    assert_eq!(run().map(|it| (it.written, it.table_version)).unwrap(), (2, Some(0)));
    assert_eq!(run().unwrap().read, 0);
    project.write("in/b.csv", "id\nthree\n");
    assert_eq!(run().unwrap_err().kind(), ErrorKind::Blocked);
}
