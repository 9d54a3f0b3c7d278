//! `table.route_by`: one dataset reads the source, and has a member for each value of a column.
//!
//! The dataset itself is the router. Its own table has no rows: it holds the source's positions, and
//! the records that wait for the members.

use std::path::{Path, PathBuf};

use alluvium_model::schema::Mode;
use alluvium_source::{Route, TABLE_PLACEHOLDER, Tombstones};
use alluvium_store::{Stores, paths};
use alluvium_table::TableSettings;

use super::dataset::{Dataset, Router, Routing};

/// What stands for the value in the path of the router's own table. No value starts like it.
const HOME: &str = "_routing";
const USUAL_MAX_TABLES: usize = 100;
const MAX_VALUE_BYTES: usize = 100;

impl Router {
    /// Returns the dataset that routes the records of `written`, or `None` if it has no `route_by`.
    pub(super) fn of(
        name: &str,
        written: &Dataset,
        base: &Path,
    ) -> Result<Option<Dataset>, String> {
        let Some(column) = written.table.route_by.clone() else { return Ok(None) };
        let placeholder = format!("{{{column}}}");
        for dataset in std::iter::once(written).chain(written.variants.values().flatten()) {
            check(dataset, &placeholder)?;
        }
        let mut router = Self {
            max_tables: written.table.max_tables.map_or(USUAL_MAX_TABLES, usize::from),
            column,
            chain_name: format!("{name}.{HOME}"),
            name: name.to_owned(),
            written: written.clone(),
            base: base.to_owned(),
            home: PathBuf::new(),
            pattern: PathBuf::new(),
            taken: Vec::new(),
        };
        let own = router.member(HOME)?;
        (router.home, router.pattern) =
            (own.table.path.clone(), router.member(&placeholder)?.table.path);
        for value in written.variants.keys().filter(|value| !router.skips(value)) {
            router.member(value).map_err(|problem| format!("`tables.{value}`: {problem}"))?;
        }
        Ok(Some(Dataset {
            name: name.to_owned(),
            member_of: None,
            table: TableSettings {
                path: own.table.path,
                vacuum: own.table.vacuum,
                ..Default::default()
            },
            expect: Vec::new(),
            drop: Vec::new(),
            select: Vec::new(),
            routing: Routing::Router(router.into()),
            ..own
        }))
    }

    /// The dataset of a value's table.
    pub fn member(&self, value: &str) -> Result<Dataset, String> {
        let variant = self.written.variants.get(value).and_then(Option::as_ref);
        let route = Route { home: self.home.clone(), name: value.to_owned() };
        let mut dataset = Dataset {
            tables: Default::default(),
            variants: Default::default(),
            has_own_settings: variant.is_some(),
            is_confined: self.written.is_confined,
            scope: self.written.scope.clone(),
            member_of: Some((self.name.clone(), value.to_owned())),
            routing: Routing::Member { column: self.column.clone(), route },
            ..variant.unwrap_or(&self.written).clone()
        };
        let filled = |text: &str| text.replace(&format!("{{{}}}", self.column), value);
        let own = [&mut dataset.table.path, &mut dataset.rejects.path];
        for path in own.into_iter().chain(&mut dataset.table.changelog) {
            *path = filled(&path.to_string_lossy()).into();
        }
        let entries = dataset.table.glue.iter_mut().flat_map(|glue| glue.names_mut());
        entries.for_each(|name| *name = filled(name));
        dataset.completed(&format!("{}.{value}", self.name), &self.base)
    }

    /// A dataset with the settings that the members share, and those with settings of their own.
    pub fn models(&self) -> Result<Vec<Dataset>, String> {
        let own = self.written.variants.keys().filter(|value| !self.skips(value));
        [HOME].into_iter().chain(own.map(String::as_str)).map(|value| self.member(value)).collect()
    }

    /// The members that have had records.
    pub fn members(&self, stores: &Stores) -> Vec<Dataset> {
        let routes = alluvium_table::routes_at(stores, &self.home).unwrap_or_default();
        let wanted =
            routes.iter().filter(|value| !self.skips(value) && Self::check_value(value).is_ok());
        wanted.filter_map(|value| self.member(value).ok()).collect()
    }

    pub fn skips(&self, value: &str) -> bool {
        matches!(self.written.variants.get(value), Some(None))
    }

    /// A value is a name in a path and nothing more, so it cannot lead out of its folder.
    pub fn check_value(value: &str) -> Result<(), &'static str> {
        let is_plain = value.starts_with(char::is_alphanumeric)
            && value.chars().all(|c| c.is_alphanumeric() || "_-.".contains(c))
            && !value.ends_with('.');
        Err(match () {
            () if !is_plain => "takes letters and digits, with _, - or a dot between them",
            () if value.len() > MAX_VALUE_BYTES => "has up to 100 bytes",
            () if value.to_lowercase().ends_with("_rejects") => "does not end in _rejects",
            () => return Ok(()),
        })
    }

    /// The member that goes by this name, whether or not it has had records.
    pub(super) fn named(&self, name: &str) -> Option<Dataset> {
        let value = name.strip_prefix(&self.name)?.strip_prefix('.')?;
        Self::check_value(value).ok().and_then(|()| self.member(value).ok())
    }

    /// Whether that may be the path of a member's table.
    pub(super) fn writes(&self, path: &Path) -> bool {
        let (pattern, path) = (self.pattern.to_string_lossy(), path.to_string_lossy());
        let affixes = pattern.split_once(&format!("{{{}}}", self.column));
        let value = affixes.and_then(|(start, end)| path.strip_prefix(start)?.strip_suffix(end));
        value.is_some_and(|value| Self::check_value(value).is_ok())
    }

    pub(super) fn among(&self, all: &[Dataset]) -> Self {
        let others = all.iter().filter(|other| other.written_name() != self.name);
        let taken =
            others.flat_map(|other| other.outputs().map(|path| (path.clone(), other.name.clone())));
        Self { taken: taken.filter(|(path, _)| self.writes(path)).collect(), ..self.clone() }
    }

    /// Fails if a member's table would be that of another dataset.
    pub fn check_free(&self, member: &Dataset) -> Result<(), String> {
        match self.taken.iter().find(|(path, _)| member.table.path == *path) {
            Some((path, other)) => Err(format!(
                "its table would be {}, which belongs to `{other}`. Give it another `table.path` under `tables`",
                paths::shown(path)
            )),
            None => Ok(()),
        }
    }
}

fn check(dataset: &Dataset, placeholder: &str) -> Result<(), String> {
    let (source, table) = (&dataset.source, &dataset.table);
    let glue = table.glue.as_ref().map(|glue| Path::new(&glue.table));
    for (key, path) in [
        ("path", Some(&*table.path)),
        ("changelog", table.changelog.as_deref()),
        ("glue.table", glue),
        (
            "glue.iceberg_table",
            table.glue.as_ref().and_then(|it| it.iceberg_table.as_ref()).map(Path::new),
        ),
    ] {
        if path.is_some_and(|path| !path.to_string_lossy().contains(placeholder)) {
            return Err(format!("with `table.route_by`, `table.{key}` needs {placeholder} in it"));
        }
    }
    let is_template =
        source.files.as_ref().is_some_and(|it| it.to_string_lossy().contains(TABLE_PLACEHOLDER))
            || source.kafka.as_ref().and_then(super::template::topic_pattern).is_some();
    let (other, why) = match () {
        () if is_template => (TABLE_PLACEHOLDER, "both say which table a record goes to"),
        () if source.has_envelope() => ("an `envelope`", "a delete may lack the column"),
        () if source.tombstones == Some(Tombstones::Delete) => {
            ("`source.tombstones: delete`", "a tombstone lacks the column")
        }
        () if table.mode == Mode::Replace || table.delete_missing || source.sql.is_some() => {
            ("whole snapshots", "a table of which one has no rows would not learn of it")
        }
        () => return Ok(()),
    };
    Err(format!("`table.route_by` does not go with {other}, as {why}"))
}

impl Dataset {
    pub fn router(&self) -> Option<&Router> {
        let Routing::Router(router) = &self.routing else { return None };
        Some(router)
    }

    /// Where its records wait, if it is the member of a routed dataset.
    pub fn route(&self) -> Option<&Route> {
        let Routing::Member { route, .. } = &self.routing else { return None };
        Some(route)
    }

    /// Fails for a routed dataset, whose own table has no rows.
    pub fn check_has_rows(&self, stores: &Stores) -> Result<(), String> {
        let Some(router) = self.router() else { return Ok(()) };
        let names: Vec<_> = router.members(stores).into_iter().map(|it| it.name).collect();
        Err(format!(
            "`{}` routes its rows to a table for each `{}`. {}",
            self.name,
            router.column,
            match names.first() {
                Some(first) =>
                    format!("Name one of them, in SQL as \"{first}\": {}", names.join(", ")),
                None => "It has none yet".into(),
            }
        ))
    }

    /// Fails for a routed dataset and its members, which cannot read their source again.
    pub fn check_unrouted(&self, what: &str) -> Result<(), String> {
        match self.routing {
            Routing::None => Ok(()),
            _ => Err(format!(
                "{what} is not for a dataset with `table.route_by`, whose tables share one reading of \
                 the source. To read it again, give the dataset a new `table.path`"
            )),
        }
    }
}
