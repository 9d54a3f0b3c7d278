//! A field's metadata in the Delta schema. Arrow's metadata holds only text, so each value is kept
//! there as its JSON, and goes back into the log as it came.

use alluvium_model::schema::{amend, paths_of};
use arrow::datatypes::{Field, Fields};
use serde_json::Value;

/// Says which types a column had in older files.
pub(crate) const TYPE_CHANGES: &str = "delta.typeChanges";

pub(crate) fn annotation(field: &Field, key: &str) -> Option<Value> {
    serde_json::from_str(field.metadata().get(key)?).ok()
}

pub(crate) fn text_annotation(field: &Field, key: &str) -> Option<String> {
    serde_json::from_str(field.metadata().get(key)?).ok()
}

pub(crate) fn annotated(mut field: Field, key: &str, value: impl Into<Value>) -> Field {
    field.metadata_mut().insert(key.to_owned(), value.into().to_string());
    field
}

/// Gives each field the annotations that it lacks and that its namesake in `old` has, such as a
/// comment.
pub fn with_annotations_of(mut columns: Fields, old: &Fields) -> Fields {
    for (path, field) in paths_of(old).iter().filter(|(_, field)| !field.metadata().is_empty()) {
        columns = amend(&columns, path, &|new| {
            let metadata = field.metadata().clone().into_iter().chain(new.metadata().clone());
            new.with_metadata(metadata.collect())
        });
    }
    columns
}

/// Removes an annotation at every depth.
pub(crate) fn without_annotation(mut columns: Fields, key: &str) -> Fields {
    for (path, _) in paths_of(&columns).iter().filter(|(_, it)| it.metadata().contains_key(key)) {
        columns = amend(&columns, path, &|mut field| {
            field.metadata_mut().remove(key);
            field
        });
    }
    columns
}
