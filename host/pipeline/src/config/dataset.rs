//! The keys of a dataset in alluvium.yaml, with their defaults.
//! docs/reference/config-file.md describes them.

use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::time::Duration;

use alluvium_decode::{Envelope, Keyed};
use alluvium_model::schema::{Layout, Mode};
use alluvium_model::{editor, units};
use alluvium_sandbox::PluginSettings;
use alluvium_source::{Backfill, Snapshots, SourceSettings, Tombstones};
use alluvium_table::{ChangeOrigin, RejectsSettings, TableSettings};
use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(transform = editor::without_defaults)]
pub struct Dataset {
    #[serde(skip)]
    pub name: String,
    /// The folder against which relative paths were resolved.
    #[serde(skip)]
    pub base: PathBuf,
    /// Where the records come from. Set exactly one of `files`, `kafka`, `delta` and `sql`.
    pub source: SourceSettings,
    /// The plugins that transform the records, applied in order.
    #[serde(default)]
    pub plugins: Vec<PluginSettings>,
    /// New columns, each computed by a SQL expression after the plugins.
    #[serde(default)]
    #[schemars(with = "IndexMap<String, editor::Scalar>")]
    pub derive: IndexMap<String, String>,
    /// A SQL condition, after `derive`. The rows that do not meet it are counted as filtered.
    #[serde(default)]
    #[schemars(with = "Option<editor::Scalar>")]
    pub filter: Option<String>,
    /// The columns to leave out, by their dotted paths.
    #[serde(default, deserialize_with = "units::one_or_many")]
    #[schemars(with = "editor::Names")]
    pub drop: Vec<String>,
    /// The only columns to keep, by their dotted paths and in this order. The default is all.
    #[serde(default, deserialize_with = "units::one_or_many")]
    #[schemars(with = "editor::Names")]
    pub select: Vec<String>,
    /// Rules that each row must meet.
    #[serde(default)]
    pub expect: Vec<Expectation>,
    /// What happens when the incoming columns differ from the table's.
    #[serde(default)]
    pub schema: SchemaPolicy,
    /// The Delta table that the rows are written to.
    pub table: TableSettings,
    /// The table that keeps the rejected records (the dead letters).
    #[serde(default)]
    pub rejects: RejectsSettings,
    /// How much one commit may hold, and how long a record may wait for it.
    #[serde(default)]
    pub batch: Batching,
    /// With `{table}` in the source, or with `table.route_by`: the settings of single tables, which are laid over those
    /// above, or `skip` to leave a table out.
    #[serde(default)]
    pub tables: IndexMap<String, OwnSettings>,
    /// For each of `tables`, the dataset with its settings, or `None` if it is left out.
    #[serde(skip)]
    pub variants: IndexMap<String, Option<Self>>,
    /// Whether its template has settings for it alone.
    #[serde(skip)]
    pub has_own_settings: bool,
    /// For a dataset made from a `{table}` template: the template's name and the table's own name.
    #[serde(skip)]
    pub member_of: Option<(String, String)>,
    #[serde(skip)]
    pub routing: Routing,
    /// For the table that `reload` builds: the tables that it is to replace, the main one first.
    #[serde(skip)]
    pub stands_for: Vec<PathBuf>,
    #[serde(skip)]
    pub backfill: Option<Backfill>,
    /// Whether it was submitted through the API, and so is limited to the server's allow-list.
    #[serde(skip)]
    pub is_confined: bool,
    /// If so, the rights of the user who submitted it.
    #[serde(skip)]
    pub scope: std::sync::Arc<super::scope::Scope>,
    /// Whether it was built from the flags of `load`.
    #[serde(skip)]
    pub is_ad_hoc: bool,
    /// The config file that defines it, if one does.
    #[serde(skip)]
    pub config_file: Option<PathBuf>,
}

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(transparent)]
#[schemars(inline, extend("anyOf" = [{"const": "skip"}, {"type": "object"}]))]
pub struct OwnSettings(pub serde_json::Value);

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(transform = editor::without_defaults)]
pub struct Expectation {
    /// The name under which the rule appears in rejects, reports and metrics.
    pub name: String,
    /// A SQL condition that each row must meet.
    pub check: String,
    /// What happens to a row that fails: it is rejected (the default), it is written with a
    /// warning, or it blocks the dataset.
    #[serde(default, rename = "else")]
    pub otherwise: Otherwise,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Otherwise {
    #[default]
    Reject,
    Warn,
    Block,
}

#[derive(Clone, Copy, Debug, Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
#[schemars(transform = editor::without_defaults)]
pub struct SchemaPolicy {
    /// Which changes are accepted without approval: `additive` (the default) adds new columns and
    /// widens inferred types, `frozen` accepts none, and `rewrite` accepts any change of type.
    pub evolution: Evolution,
    /// What happens after any other change: `block` (the default) stops the dataset, and `reject`
    /// rejects the records that do not fit.
    pub on_break: OnBreak,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Evolution {
    #[default]
    Additive,
    Frozen,
    Rewrite,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum OnBreak {
    #[default]
    Block,
    Reject,
}

#[derive(Clone, Copy, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
#[schemars(transform = editor::without_defaults)]
pub struct Batching {
    /// The most source records in one commit. The default is 1000000.
    pub max_rows: NonZeroUsize,
    /// The largest size of one commit's records, before or after the plugins. The default is
    /// 256MiB.
    #[serde(deserialize_with = "units::size")]
    #[schemars(with = "editor::Size")]
    pub max_bytes: usize,
    /// With `--follow`, the longest that a record waits for its commit. The default is 10s.
    #[serde(deserialize_with = "units::duration")]
    #[schemars(with = "String")]
    pub interval: Duration,
    /// How often a batch is retried after a transient error, such as a timeout. The default is 3,
    /// and `--follow` retries indefinitely.
    pub retries: u32,
}

#[derive(Clone, Debug, Default)]
pub enum Routing {
    #[default]
    None,
    Router(std::sync::Arc<Router>),
    Member {
        column: String,
        route: alluvium_source::Route,
    },
}

#[derive(Clone, Debug)]
pub struct Router {
    pub column: String,
    pub max_tables: usize,
    pub(super) chain_name: String,
    pub(super) name: String,
    /// The dataset as the config has it, with its placeholders.
    pub(super) written: Dataset,
    pub(super) base: PathBuf,
    pub(super) home: PathBuf,
    /// The members' path, with the placeholder.
    pub(super) pattern: PathBuf,
    /// The tables of other datasets that a value could lead to, each with its dataset's name.
    pub(super) taken: Vec<(PathBuf, String)>,
}

impl Default for Batching {
    fn default() -> Self {
        const MAX_ROWS: NonZeroUsize = NonZeroUsize::new(1_000_000).unwrap();
        Self {
            max_rows: MAX_ROWS,
            max_bytes: 256 << 20,
            interval: Duration::from_secs(10),
            retries: 3,
        }
    }
}

impl Dataset {
    /// A dataset without a source, for commands that are given only a table's path.
    pub fn of_table(name: &str, path: PathBuf) -> Self {
        let rejects =
            RejectsSettings { path: default_rejects_path(&path), ..RejectsSettings::default() };
        Self {
            name: name.to_owned(),
            table: TableSettings { path, ..TableSettings::default() },
            rejects,
            ..Self::default()
        }
    }

    /// The same dataset, writing to another table.
    pub fn redirected(&self, path: PathBuf) -> Self {
        let rejects = RejectsSettings { path: default_rejects_path(&path), ..self.rejects.clone() };
        Self {
            table: TableSettings {
                path,
                changelog: None,
                compact: None,
                cluster_by: Vec::new(),
                vacuum: None,
                glue: None,
                ..self.table.clone()
            },
            rejects,
            ..self.clone()
        }
    }

    /// The name as the config has it, which for a template's dataset is that of the template.
    pub fn written_name(&self) -> &str {
        self.member_of.as_ref().map_or(&self.name, |(template, _)| template)
    }

    /// A name that datasets share if they have the same plugins, expressions and decoder.
    pub fn chain_name(&self) -> &str {
        match (&self.routing, self.has_own_settings) {
            // Its members go by its name, and may have keys and rules that it has not.
            (Routing::Router(router), _) => &router.chain_name,
            (_, true) => &self.name,
            _ => self.written_name(),
        }
    }

    /// The same dataset for a database table without a primary key, whose changes are appended.
    pub(crate) fn as_log(&self) -> Self {
        let (order_by, track) = Default::default();
        let (mode, table) = (Mode::Append, self.table.clone());
        let table =
            TableSettings { mode, order_by, track, delete_when: None, changelog: None, ..table };
        Self { table, ..self.clone() }
    }

    /// `filter`, `drop` and `select` for a digest. Without them, it stays what earlier releases stored.
    pub(crate) fn shaping(&self) -> Option<serde_json::Value> {
        let is_set = self.filter.is_some() || !self.drop.is_empty() || !self.select.is_empty();
        is_set.then(|| serde_json::json!([self.filter, self.drop, self.select]))
    }

    /// What the decoder needs to know, if the table is keyed.
    pub(crate) fn keyed(&self) -> Option<Keyed> {
        let (source, table) = (&self.source, &self.table);
        let tombstones_delete = match source.envelope {
            Envelope::None => source.tombstones == Some(Tombstones::Delete),
            // A history needs every event, so it has no use for a topic that is compacted.
            Envelope::Debezium => {
                table.mode == Mode::Upsert && source.tombstones != Some(Tombstones::Ignore)
            }
            Envelope::Datastream => false,
        };
        let reads_deleted_flag = table.delete_when.is_none() && table.mode.takes_changes();
        table.mode.is_keyed().then(|| Keyed {
            keys: table.keys.clone(),
            reads_deleted_flag,
            tombstones_delete,
        })
    }

    /// The columns that decide which of two changes is newer.
    pub fn ordering_columns(&self) -> Vec<String> {
        self.table.ordering_columns(self.source.has_envelope())
    }

    /// The layout that the config asks for. A keyed table without `table.keys` gets `known_keys`.
    pub fn layout(&self, known_keys: &[String]) -> Layout {
        let TableSettings { mode, keys, partition_by, .. } = &self.table;
        Layout {
            mode: *mode,
            keys: if keys.is_empty() && mode.is_keyed() { known_keys } else { keys }.to_vec(),
            partition_by: partition_by.clone(),
            order_by: if *mode == Mode::Scd2 { self.ordering_columns() } else { Vec::new() },
        }
    }

    pub(crate) fn change_origin(&self, has_several_partitions: bool) -> ChangeOrigin {
        let replays_the_past = self.backfill.as_ref().is_some_and(|backfill| backfill.is_live);
        let has_unordered_changes = self.ordering_columns().is_empty()
            || self.keyed().is_some_and(|it| it.tombstones_delete);
        ChangeOrigin {
            has_envelope: self.source.has_envelope(),
            metadata_columns: self
                .source
                .metadata
                .iter()
                .map(|metadata| metadata.column())
                .collect(),
            replays_the_past,
            is_read_again: replays_the_past,
            crosses_partitions: has_several_partitions
                && has_unordered_changes
                && self.table.mode.takes_changes(),
            has_shards: self.source.shards,
            snapshots_are_full: self.source.snapshots == Snapshots::Full,
            ends: Vec::new(),
        }
    }

    pub fn reads(&self, other: &Self) -> bool {
        let is_written = |path: &PathBuf| {
            other.outputs().any(|output| output == path)
                || other.router().is_some_and(|it| it.writes(path))
        };
        self.source.inputs.iter().any(|input| is_written(&input.path))
    }

    /// The paths of the tables that the dataset writes: main table, rejects and changelog.
    pub fn outputs(&self) -> impl Iterator<Item = &PathBuf> {
        [&self.table.path, &self.rejects.path].into_iter().chain(&self.table.changelog)
    }
}

pub fn default_rejects_path(table: &Path) -> PathBuf {
    let mut path = table.as_os_str().to_owned();
    path.push("_rejects");
    path.into()
}
