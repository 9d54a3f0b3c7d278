//! Registered datasets, and the revisions of their definitions.

use alluvium_model::error::Result;
use alluvium_pipeline::config::Definition;
use chrono::{DateTime, Utc};

use super::{Change, Registry, time};
use crate::error::RegistryError;

const ENTRIES: &str = "
SELECT d.id, d.name, d.paused, d.runs, d.created_at, r.revision, r.definition, r.confined, r.actor, r.created_at
FROM alluvium_datasets d JOIN alluvium_revisions r ON r.dataset_id = d.id AND r.revision = d.revision";

type EntryRow = (String, String, i64, i64, String, i64, String, i64, String, String);
type RevisionRow = (i64, String, i64, String, String);

#[derive(Clone)]
pub struct Entry {
    pub id: String,
    pub name: String,
    pub is_paused: bool,
    /// How many runs were requested. It is a counter so that every host notices each request.
    pub runs: i64,
    pub created_at: DateTime<Utc>,
    pub current: Revision,
}

#[derive(Clone)]
pub struct Revision {
    pub number: i64,
    pub definition: Definition,
    /// Whether it was submitted through the API, and so is restricted to the allow-list.
    pub is_confined: bool,
    pub actor: String,
    pub created_at: DateTime<Utc>,
}

impl Entry {
    /// The entry's ETag. It includes the id, because a name may be deleted and registered again.
    pub fn tag(&self) -> String {
        format!("\"{}.{}\"", self.id, self.current.number)
    }
}

impl Registry {
    /// Lists the registered datasets, oldest first.
    pub fn entries(&self) -> Result<Vec<Entry>> {
        entries(self.rows(sqlx::query(ENTRIES))?)
    }

    /// Lists a dataset's revisions, oldest first.
    pub fn revisions(&self, entry: &Entry) -> Result<Vec<Revision>> {
        let query = sqlx::query(
            "SELECT revision, definition, confined, actor, created_at FROM alluvium_revisions
             WHERE dataset_id = $1 ORDER BY revision",
        );
        self.rows(query.bind(&entry.id))?.into_iter().map(revision).collect()
    }
}

impl Change<'_> {
    pub fn entries(&mut self) -> Result<Vec<Entry>> {
        entries(self.rows(sqlx::query(ENTRIES))?)
    }

    /// Stores a new revision, registering the dataset if needed, and returns the revision's number.
    pub fn define(
        &mut self,
        name: &str,
        old: Option<&Entry>,
        definition: &Definition,
        is_confined: bool,
    ) -> Result<i64> {
        let id = old.map_or_else(|| uuid::Uuid::new_v4().to_string(), |old| old.id.clone());
        let (number, now) = (old.map_or(0, |old| old.current.number) + 1, self.now.clone());
        let dataset = sqlx::query(
            "INSERT INTO alluvium_datasets VALUES ($1, $2, $3, 0, 0, $4)
             ON CONFLICT (id) DO UPDATE SET revision = excluded.revision",
        );
        self.execute(dataset.bind(&id).bind(name).bind(number).bind(&now))?;
        let revision =
            sqlx::query("INSERT INTO alluvium_revisions VALUES ($1, $2, $3, $4, $5, $6)");
        let revision = revision.bind(&id).bind(number).bind(definition.0.to_string());
        self.execute(revision.bind(i64::from(is_confined)).bind(self.actor).bind(&now))?;
        Ok(number)
    }

    pub fn set_paused(&mut self, entry: &Entry, is_paused: bool) -> Result<()> {
        let query = sqlx::query("UPDATE alluvium_datasets SET paused = $1 WHERE id = $2");
        self.execute(query.bind(i64::from(is_paused)).bind(&entry.id))
    }

    pub fn request_run(&mut self, entry: &Entry) -> Result<()> {
        let query = sqlx::query("UPDATE alluvium_datasets SET runs = runs + 1 WHERE id = $1");
        self.execute(query.bind(&entry.id))
    }

    /// Unregisters the dataset. Its revisions are kept for the audit trail.
    pub fn delete(&mut self, entry: &Entry) -> Result<()> {
        self.execute(sqlx::query("DELETE FROM alluvium_datasets WHERE id = $1").bind(&entry.id))
    }
}

fn entries(rows: Vec<EntryRow>) -> Result<Vec<Entry>> {
    let entry = |(id, name, paused, runs, created, number, text, confined, actor, at): EntryRow| {
        let current = revision((number, text, confined, actor, at))?;
        Ok(Entry { id, name, is_paused: paused != 0, runs, created_at: time(&created), current })
    };
    let mut entries = rows.into_iter().map(entry).collect::<Result<Vec<_>>>()?;
    entries.sort_by(|a, b| (a.created_at, &a.name).cmp(&(b.created_at, &b.name)));
    Ok(entries)
}

fn revision((number, text, confined, actor, created): RevisionRow) -> Result<Revision> {
    let definition = serde_json::from_str(&text)
        .map_err(|error| RegistryError::CorruptDefinition { error: error.to_string() })?;
    Ok(Revision {
        number,
        definition,
        is_confined: confined != 0,
        actor,
        created_at: time(&created),
    })
}
