//! `table.compact`, `table.vacuum` and `table.glue`.

use std::time::Duration;

use schemars::JsonSchema;
use serde::Deserialize;

use super::{Table, editor, units};

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
#[schemars(transform = editor::without_defaults)]
pub struct Compact {
    #[serde(deserialize_with = "units::duration")]
    #[schemars(with = "String")]
    pub every: Duration,
    #[serde(deserialize_with = "units::one_or_many")]
    #[schemars(with = "editor::Names")]
    pub zorder: Vec<String>,
    #[serde(deserialize_with = "units::size")]
    #[schemars(with = "editor::Size")]
    pub target_size: usize,
}

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
#[schemars(transform = editor::without_defaults)]
pub struct Vacuum {
    #[serde(deserialize_with = "units::duration")]
    #[schemars(with = "String")]
    pub every: Duration,
    /// The default is the table's own.
    #[serde(deserialize_with = "units::some_duration")]
    #[schemars(with = "Option<String>")]
    pub retain: Option<Duration>,
}

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(transform = editor::without_defaults)]
pub struct Glue {
    pub database: String,
    pub table: String,
    /// The AWS account that has the catalog, if it is not the credentials' own.
    #[schemars(with = "Option<editor::Scalar>")]
    pub catalog_id: Option<String>,
}

impl Table {
    pub(super) fn check_upkeep(&self) -> Result<(), String> {
        let intervals = [
            ("compact", self.compact.as_ref().map(|compact| compact.every)),
            ("vacuum", self.vacuum.as_ref().map(|vacuum| vacuum.every)),
        ];
        if let Some((key, _)) =
            intervals.iter().find(|(_, every)| every.is_some_and(|every| every.is_zero()))
        {
            return Err(format!("`table.{key}.every` is a time above zero, such as 1h"));
        }
        let mut zorder = self.compact.iter().flat_map(|compact| &compact.zorder);
        match zorder.find(|name| crate::schema::lists_path(&self.partition_by, name)) {
            Some(name) => Err(format!(
                "`{name}` partitions the table, so leave it out of `table.compact.zorder`"
            )),
            None => Ok(()),
        }
    }
}

impl Default for Compact {
    fn default() -> Self {
        Self {
            every: Duration::from_hours(1),
            zorder: Vec::new(),
            target_size: crate::table::TARGET_BYTES,
        }
    }
}

impl Default for Vacuum {
    fn default() -> Self {
        Self { every: Duration::from_hours(24), retain: None }
    }
}
