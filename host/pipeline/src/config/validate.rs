//! Completes a parsed dataset: makes its paths absolute, and runs the checks that span keys.

use std::path::Path;

use alluvium_decode::Envelope;
use alluvium_model::change::is_added;
use alluvium_model::error::Result;
use alluvium_model::schema::{Mode, is_within};
use alluvium_sandbox::{PluginName, PluginSettings};
use alluvium_source::{SourceSettings, Tombstones};
use alluvium_store::{location, paths};
use alluvium_table::{TableSettings, Update};
use alluvium_values::same_name;

use super::dataset::{Dataset, default_rejects_path};
use super::locations::plugin_location;
use crate::error::ConfigError;

impl Dataset {
    /// The dataset that `load` runs. It is named by its table's path, which other commands accept.
    pub fn ad_hoc(
        source: SourceSettings,
        plugins: Vec<PluginSettings>,
        table: TableSettings,
    ) -> Result<Self> {
        let name = table.path.display().to_string();
        let dataset = Self { source, plugins, table, ..Self::default() };
        dataset.completed(&name, &paths::resolved(Path::new("."))).map_err(ConfigError::invalid)
    }

    pub(super) fn completed(mut self, name: &str, base: &Path) -> Result<Self, String> {
        self.name = name.to_owned();
        self.base = base.to_owned();
        self.source.complete(base)?;
        self.table.path = location("table.path", &self.table.path, base)?;
        if paths::split_url(&self.table.path).is_some_and(|(_, key)| key.is_empty()) {
            return Err("`table.path` is a whole bucket. Name a folder in it".into());
        }
        self.rejects.path = if self.rejects.path == Path::new("") {
            default_rejects_path(&self.table.path)
        } else {
            location("rejects.path", &self.rejects.path, base)?
        };
        self.table.set_codec()?;
        self.table.set_iceberg()?;
        let changelog = self.table.changelog.as_ref();
        self.table.changelog =
            changelog.map(|path| location("table.changelog", path, base)).transpose()?;
        for plugin in &mut self.plugins {
            if PluginName::of(&plugin.path).is_none() {
                plugin.path = plugin_location("use", &plugin.path, base, plugin.sha256.is_some())?;
            }
            for path in plugin.files.values_mut() {
                *path = plugin_location("files", path, base, false)?;
            }
            if plugin
                .sha256
                .as_ref()
                .is_some_and(|pin| hex::decode(pin).map_or(true, |b| b.len() != 32))
            {
                return Err(
                    "`sha256` is 64 hexadecimal digits, as `alluvium plugin inspect` shows".into(),
                );
            }
        }
        distinct("source.types", self.source.types.keys().map(String::as_str))?;
        distinct("source.metadata", self.source.metadata.iter().map(|metadata| metadata.column()))?;
        distinct("derive", self.derive.keys().map(String::as_str))?;
        distinct("expect", self.expect.iter().map(|rule| rule.name.as_str()))?;
        let table = &self.table;
        for (key, names) in [
            ("table.partition_by", &table.partition_by),
            ("table.keys", &table.keys),
            ("table.order_by", &table.order_by),
            ("table.track", &table.track),
            ("table.cluster_by", &table.cluster_by),
        ] {
            distinct(key, names.iter().map(String::as_str))?;
        }
        self.check_mode()?;
        self.check_shaping()?;
        self.table.check_upkeep()?;
        alluvium_table::check_properties(&self.table.properties)?;
        Ok(self)
    }

    /// Fails if `drop` or `select` takes out a column that the table needs.
    fn check_shaping(&self) -> Result<(), String> {
        let TableSettings { keys, order_by, track, partition_by, cluster_by, .. } = &self.table;
        let needs = [
            ("keys", keys),
            ("order_by", order_by),
            ("track", track),
            ("partition_by", partition_by),
            ("cluster_by", cluster_by),
        ];
        let mut needed =
            needs.iter().flat_map(|(key, names)| names.iter().map(move |it| (key, it)));
        match needed.find(|(_, name)| !is_added(name) && self.leaves_out(name)) {
            Some((key, name)) => {
                Err(format!("`table.{key}` needs `{name}`, which `drop` or `select` leaves out"))
            }
            None => Ok(()),
        }
    }

    /// Fails if the table is new, and may not be created where the config says.
    pub fn check_site(&self, table: &alluvium_table::Table) -> alluvium_model::error::Result<()> {
        // A template's folder may have braces in its own name.
        let are_meant = self.member_of.as_ref().is_some_and(|(_, name)| name.contains('{'));
        if table.version().is_none() && !are_meant {
            for (key, path) in [
                ("table.path", Some(&self.table.path)),
                ("rejects.path", Some(&self.rejects.path)),
                ("table.changelog", self.table.changelog.as_ref()),
            ] {
                path.map_or(Ok(()), |path| alluvium_table::check_braces(key, path))?;
            }
        }
        table.check_site("table.path")
    }

    /// Fails if the rejects are of snapshots, which later ones have made out of date.
    pub fn check_retry(&self) -> Result<(), String> {
        let name = &self.name;
        Err(match () {
            () if self.source.sql.is_some() => {
                format!(
                    "`{name}` is built whole from its query. After a fix, `alluvium run` builds it again"
                )
            }
            () if self.table.takes_snapshots() => format!(
                "`{name}` takes whole snapshots, and a reject may be of an old one. After a fix, the next \
                 snapshot brings the rows, and so does `alluvium reload {name}`"
            ),
            () => return Ok(()),
        })
    }

    /// Whether `drop` or `select` takes this path out of the rows.
    pub(crate) fn leaves_out(&self, path: &str) -> bool {
        let is_selected = |it: &String| is_within(path, it) || is_within(it, path);
        self.drop.iter().any(|dropped| is_within(path, dropped))
            || !self.select.is_empty() && !self.select.iter().any(is_selected)
    }

    fn check_mode(&self) -> Result<(), String> {
        let (source, table, mode) = (&self.source, &self.table, self.table.mode);
        let for_keyed_modes = [
            ("keys", !table.keys.is_empty()),
            ("order_by", !table.order_by.is_empty()),
            ("delete_missing", table.delete_missing),
            ("update", table.update == Update::Present),
            ("delete_when", table.delete_when.is_some()),
            ("changelog", table.changelog.is_some()),
        ];
        let has_effect = |key: &str| mode.takes_changes() || mode.is_keyed() && key == "keys";
        if let Some((key, _)) =
            for_keyed_modes.iter().find(|(key, is_set)| *is_set && !has_effect(key))
        {
            return Err(format!(
                "`table.{key}` has no effect with `mode: {mode}`. Set `mode: upsert` or `mode: scd2`"
            ));
        }
        let names_keys = source.envelope == Envelope::Datastream
            || source.envelope == Envelope::Debezium && source.has_messages();
        let is_append_only =
            table.properties.get("delta.appendOnly").is_some_and(|is| is == "true");
        Err(match mode {
            Mode::Insert if source.has_envelope() || source.tombstones == Some(Tombstones::Delete) => {
                "`mode: insert` changes no row, so it cannot take change events or deletes".into()
            }
            Mode::Upsert | Mode::Scd2 | Mode::Insert if table.keys.is_empty() && !names_keys => {
                format!("`mode: {mode}` needs `table.keys`, the columns that tell one row from another")
            }
            _ if mode != Mode::Scd2 && !table.track.is_empty() => {
                "`table.track` is for `mode: scd2`".into()
            }
            _ if source.tombstones == Some(Tombstones::Delete) && !self.keyed().is_some_and(|it| it.tombstones_delete) => {
                "`source.tombstones: delete` needs `mode: upsert`, or `mode: scd2` without an `envelope`".into()
            }
            _ if table.takes_snapshots() && (source.sql.is_none() && source.files.is_none() || source.has_envelope()) => {
                let key = if table.delete_missing { "table.delete_missing" } else { "mode: replace" };
                format!("`{key}` takes whole snapshots, so it is for `source.sql`, or for `source.files` without an `envelope`")
            }
            _ if table.max_deleted.is_some() && !table.delete_missing => {
                "`table.max_deleted` is for `table.delete_missing`".into()
            }
            _ if table.max_tables.is_some() && table.route_by.is_none() => {
                "`table.max_tables` is for `table.route_by`".into()
            }
            _ if table.update == Update::Present && (table.delete_missing || source.has_envelope()) => {
                "`table.update: present` is for patches. Snapshots and change events have whole rows".into()
            }
            Mode::Append if source.sql.is_some() => {
                "`source.sql` gives its whole result each time, so it needs `mode: replace`, `upsert` or `scd2`".into()
            }
            _ if !matches!(mode, Mode::Append | Mode::Insert) && is_append_only => {
                format!("`mode: {mode}` changes rows, which `delta.appendOnly` forbids")
            }
            _ => return Ok(()),
        })
    }
}

pub fn tables_are_distinct(datasets: &[Dataset]) -> Result<(), String> {
    let clash = |(index, dataset): (usize, &Dataset)| dataset.clash_with(&datasets[..index]);
    datasets.iter().enumerate().find_map(clash).map_or(Ok(()), Err)
}

impl Dataset {
    /// Describes the first output path that is already taken. A table stores one source schema and
    /// one chain, so it has one dataset. Rejects tables can be shared, as each row names its table.
    pub fn clash_with<'a>(&'a self, others: impl IntoIterator<Item = &'a Self>) -> Option<String> {
        let roles = |dataset: &'a Self| {
            let paths = ["table.path", "rejects.path", "table.changelog"]
                .into_iter()
                .zip(dataset.outputs());
            paths.map(|(key, path)| (&dataset.name, key, path))
        };
        let mut taken: Vec<_> = others.into_iter().flat_map(roles).collect();
        for (name, key, path) in roles(self) {
            let clashes = |(_, role, taken): &&(_, &str, _)| {
                *taken == path && (key, *role) != ("rejects.path", "rejects.path")
            };
            if let Some((other, role, _)) = taken.iter().find(clashes) {
                return Some(format!(
                    "`{role}` of `{other}` and `{key}` of `{name}` share the path {}. Give each its own",
                    paths::shown(path)
                ));
            }
            taken.push((name, key, path));
        }
        None
    }
}

pub fn distinct<'a>(key: &str, names: impl Iterator<Item = &'a str>) -> Result<(), String> {
    let names: Vec<&str> = names.collect();
    let repeats =
        |&(index, name): &(usize, &&str)| names[..index].iter().any(|n| same_name(n, name));
    match names.iter().enumerate().find(repeats) {
        Some((_, name)) => {
            Err(format!("`{key}` names `{name}` twice. Names match without regard to case"))
        }
        None => Ok(()),
    }
}
