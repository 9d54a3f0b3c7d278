//! The keys of a table that has Delta's feature `clustering`. The log names them physically.

use alluvium_model::error::Result;
use alluvium_values::find_field;
use arrow::datatypes::{DataType, FieldRef, Fields};
use serde_json::{Value, json};

use crate::edit::Commit;
use crate::error::Refusal;
use crate::mapping::{by_physical_name, physical_name};
use crate::table::Table;

const DOMAIN: &str = "delta.clustering";
const COLUMNS: &str = "clusteringColumns";

type Path = Vec<String>;

impl Table {
    /// The keys as dotted paths.
    pub(crate) fn clustering_keys(&self) -> Result<Vec<String>> {
        let (columns, paths) = (self.columns(), self.physical_keys()?);
        Ok(paths.iter().filter_map(|path| Some(present(&columns, path)?.join("."))).collect())
    }

    /// Refuses columns or partitions that do not go with the keys. If the keys get other physical
    /// names, as in a reload, returns the action that says so.
    pub(crate) fn carry_clustering(&self, commit: &Commit) -> Result<Option<Value>> {
        if self.has_feature(crate::protocol::CLUSTERING) && !commit.partition_by.is_empty() {
            return Err(self.storage.refusal(Refusal::ClusteredAndPartitioned));
        }
        let (columns, old) = (self.columns(), self.physical_keys()?);
        let carried = |path: &Path| match (present(&commit.columns, path), present(&columns, path))
        {
            (None, Some(key)) => physical(&commit.columns, &key).ok_or_else(|| {
                self.storage.refusal(Refusal::ClusteringKeyGoes { key: key.join(".") })
            }),
            _ => Ok(path.clone()),
        };
        let new = old.iter().map(carried).collect::<Result<Vec<_>>>()?;
        Ok((new != old).then(|| crate::domain::action(DOMAIN, &json!({COLUMNS: new}))))
    }

    /// Spark writes a list of names for each key, and the protocol's example has one name.
    fn physical_keys(&self) -> Result<Vec<Path>> {
        if !self.has_feature(crate::protocol::CLUSTERING) {
            return Ok(Vec::new());
        }
        let path = |key: &Value| match key.as_str() {
            Some(name) => Some(vec![name.to_owned()]),
            None => serde_json::from_value(key.clone()).ok(),
        };
        Ok(self.domain(DOMAIN)?[COLUMNS]
            .as_array()
            .into_iter()
            .flatten()
            .filter_map(path)
            .collect())
    }
}

fn present(columns: &Fields, physical: &Path) -> Option<Path> {
    Some(follow(columns, physical, by_physical_name)?.iter().map(|it| it.name().clone()).collect())
}

fn physical(columns: &Fields, present: &Path) -> Option<Path> {
    let fields = follow(columns, present, |fields, name| Some(find_field(fields, name)?.1))?;
    Some(fields.iter().map(|field| physical_name(field)).collect())
}

fn follow<'a>(
    columns: &'a Fields,
    path: &Path,
    find: fn(&'a Fields, &str) -> Option<&'a FieldRef>,
) -> Option<Vec<&'a FieldRef>> {
    let mut level = Some(columns);
    let step = |name: &String| {
        let field = find(level?, name)?;
        level = if let DataType::Struct(inner) = field.data_type() { Some(inner) } else { None };
        Some(field)
    };
    path.iter().map(step).collect()
}
