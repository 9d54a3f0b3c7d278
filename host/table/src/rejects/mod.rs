//! The rejects table, which is written through an outbox.
//!
//! A batch's rejects are staged in the main table's `_alluvium/`, and its commit points at them. So
//! one commit decides whether each record is a row or a reject, even if the process crashes or the
//! config changes before a retry. Publishing then copies the outbox to the rejects table; it is
//! idempotent, and any process may do it. No outbox is staged until the previous one is published.

pub mod chunks;
mod page;
mod retired;
mod rows;

use std::collections::{BTreeMap, HashMap, HashSet};
use std::io::Cursor;
use std::path::Path;

use alluvium_model::error::{Error, Result};
use alluvium_model::schema::conform;
use alluvium_model::work::Workers;
use alluvium_store::Stores;
use arrow::array::{AsArray, BooleanArray, RecordBatch};
use arrow::ipc::reader::StreamReader;
use arrow::ipc::writer::StreamWriter;
pub use rows::{ListedReject, Reject, StoredReject, columns};

use crate::edit::{Commit, Operation, Outcome};
use crate::error::Refusal;
use crate::side::Standing;
use crate::state::FORMAT;
use crate::table::Table;
use crate::txn::Advance;
use crate::writer::{INDEXED_COLUMNS_PROPERTY, Writer};

pub(crate) const POINTER: &str = "alluvium.rejects";
/// The prefix of the `txn` id `PREFIX.TABLE-ID`, which holds the version of that main table before
/// which rejects are missing.
const WHOLE_FROM: &str = "alluvium.rejects-from";
/// Keeps a string column far below its limit of 2 GiB.
const ROWS_AT_A_TIME: usize = 1024;

pub struct Rejects {
    table: Table,
}

/// What one commit changes in the rejects table.
#[derive(Default)]
pub struct Outbox {
    pub added: Vec<Reject>,
    /// The ids of the rejects to remove, because they were retried or rewound.
    pub retired: Vec<String>,
}

/// The pointers that a commit needs for its outbox, and the documents that they point at.
#[derive(Default)]
pub(crate) struct Staged {
    pub advances: Vec<Advance>,
    pub documents: Vec<String>,
}

impl Outbox {
    pub fn is_empty(&self) -> bool {
        self.added.is_empty() && self.retired.is_empty()
    }
}

impl Rejects {
    pub fn open(stores: &Stores, workers: &Workers, path: &Path) -> Result<Self> {
        let rejects = Self { table: Table::open(stores, workers, path)? };
        rejects.check_columns()?;
        Ok(rejects)
    }

    /// Discards the cached state, because the rejects table may have been deleted since.
    pub fn reload(&mut self) -> Result<()> {
        self.table.reload()
    }

    pub fn check_site(&self) -> Result<()> {
        self.table.check_site("rejects.path")
    }

    pub fn standing_to(&mut self, main: &mut Table) -> Result<Standing> {
        self.table.standing_to(main, POINTER)
    }

    /// Says which of `main`'s rejects are gone, because the rejects table was deleted or replaced.
    pub fn missing(&mut self, main: &Table) -> Result<Option<String>> {
        let (Some(number), Some(id)) = (main.position(POINTER)?, main.id()) else {
            return Ok(None);
        };
        let is_pending = main.get_state(&outbox_name(number))?.is_some();
        self.table.refresh()?;
        let published = self.table.position(&format!("{POINTER}.{id}"))?;
        Ok(match (published, self.table.position(&format!("{WHOLE_FROM}.{id}"))?) {
            (None, _) if !is_pending => Some(self.gap("all rejects so far")),
            (Some(at), _) if at < number && !is_pending => Some(self.gap("the newest rejects")),
            (_, from) => from.map(|from| self.gap_before(from)),
        })
    }

    fn gap_before(&self, version: i64) -> String {
        self.gap(&format!("rejects from before table version {version}"))
    }

    fn gap(&self, which: &str) -> String {
        format!(
            "{which} are missing from {}, which was deleted, moved or replaced. The table's history counts them",
            alluvium_store::paths::shown(self.table.path())
        )
    }

    /// Brings the rejects table up to `main`'s head.
    pub fn publish(&mut self, main: &Table) -> Result<()> {
        let (Some(number), Some(table_id)) = (main.position(POINTER)?, main.id()) else {
            return Ok(());
        };
        let id = format!("{POINTER}.{table_id}");
        // An outbox is deleted once it is published, so a missing one means there is nothing to do.
        while let Some(outbox) = main.get_state(&outbox_name(number))? {
            self.table.refresh()?;
            let from = self.table.position(&id)?;
            if from >= Some(number)
                || self.apply(main, &outbox, Advance { id: id.clone(), from, to: number })?
                    == Outcome::Committed
            {
                main.delete_state(&outbox_name(number))?;
            }
        }
        Ok(())
    }

    /// Reads the rejects of `main`, oldest first. It skips those of other tables that share the
    /// rejects table, or that had `main`'s path before.
    pub fn read(
        &mut self,
        main: &Table,
    ) -> Result<impl Iterator<Item = Result<StoredReject>> + Send + use<>> {
        self.table.refresh()?;
        rejects_in(&self.table, main)
    }

    /// Returns false if `main` has had rejects, but has never published any to this table.
    pub fn is_for(&self, main: &Table) -> Result<bool> {
        let id = format!("{POINTER}.{}", main.id().unwrap_or_default());
        Ok(main.position(POINTER)?.is_none() || self.table.position(&id)?.is_some())
    }

    /// Returns the outbox that resets the rejects of `main` to those of its earlier version `then`.
    pub(crate) fn changes_back_to(&mut self, main: &Table, then: &Table) -> Result<Outbox> {
        self.publish(main)?;
        let number = then.position(POINTER)?;
        if number == main.position(POINTER)? {
            return Ok(Outbox::default());
        }
        let mut surplus =
            self.read(main)?.map(|stored| Ok(stored?.id)).collect::<Result<HashSet<_>>>()?;
        let mut added = Vec::new();
        if let Some(table) =
            number.map(|it| self.last_version_with(main, it)).transpose()?.flatten()
        {
            for stored in rejects_in(&table, then)? {
                let StoredReject { id, reject, .. } = stored?;
                added.extend((!surplus.remove(&id)).then_some(reject));
            }
        }
        Ok(Outbox { added, retired: surplus.into_iter().collect() })
    }

    /// Finds the newest version of the rejects table that has no outbox of `main` after `number`.
    /// Returns `None` if the rejects table was recreated since.
    fn last_version_with(&self, main: &Table, number: i64) -> Result<Option<Table>> {
        let id = format!("{POINTER}.{}", main.id().unwrap_or_default());
        let oldest = self.table.storage.list_log()?.oldest();
        let (mut versions, mut found) = (oldest..self.table.next_version(), None);
        while !versions.is_empty() {
            let middle = versions.start.midpoint(versions.end - 1);
            let table = self.table.at_version(middle)?;
            match table.position(&id)? <= Some(number) {
                true => (versions.start, found) = (middle + 1, Some(table)),
                false => versions.end = middle,
            }
        }
        if found.is_none() && oldest > 0 {
            return Err(self.table.refusal(Refusal::RejectsLogTooShort));
        }
        Ok(found)
    }

    /// Writes the outbox for `main`'s next version.
    pub(crate) fn stage(
        &mut self,
        main: &Table,
        table_id: &str,
        outbox: &Outbox,
    ) -> Result<Staged> {
        self.publish(main)?;
        self.table.refresh()?;
        let from = main.position(POINTER)?;
        let metadata = HashMap::from([
            ("previous".to_owned(), from.map(|number| number.to_string()).unwrap_or_default()),
            ("version".to_owned(), main.next_version().to_string()),
            ("format".to_owned(), FORMAT.to_string()),
            ("retired".to_owned(), outbox.retired.join(",")),
        ]);
        let schema = arrow::datatypes::Schema::new_with_metadata(rows::columns(), metadata);
        let mut stream = StreamWriter::try_new(Vec::new(), &schema)?;
        for rejects in outbox.added.chunks(ROWS_AT_A_TIME) {
            stream.write(&rows::encode(rejects, table_id, main.next_version())?)?;
        }
        // The rejects table may be ahead, if the main table was restored from a backup.
        let after = from.max(self.table.position(&format!("{POINTER}.{table_id}"))?);
        let to = main.create_numbered(after, outbox_name, stream.into_inner()?.into())?;
        let own = (Advance::new(POINTER, from, to), outbox_name(to));
        let retired = (!outbox.retired.is_empty()).then(|| retired::stage(main, &outbox.retired));
        let (advances, documents) = std::iter::once(own).chain(retired.transpose()?).unzip();
        Ok(Staged { advances, documents })
    }

    fn apply(&mut self, main: &Table, outbox: &[u8], advance: Advance) -> Result<Outcome> {
        let name = outbox_name(advance.to);
        let stream = StreamReader::try_new(Cursor::new(outbox), None)
            .map_err(|error| main.corrupt(&name, error))?;
        let metadata = stream.schema().metadata().clone();
        main.check_format(
            &name,
            metadata.get("format").and_then(|format| format.parse().ok()).unwrap_or(u32::MAX),
        )?;
        let retired: HashSet<&str> =
            metadata.get("retired").into_iter().flat_map(|ids| ids.split_terminator(',')).collect();

        self.check_columns()?;
        let columns =
            if self.table.version().is_some() { self.table.columns() } else { rows::columns() };
        // Statistics would copy the start of raw records and reasons into the log.
        let properties = BTreeMap::from([(INDEXED_COLUMNS_PROPERTY.into(), "0".into())]);
        let mut writer = self.table.writer(&columns, &[], &properties);
        let number = |key: &str| metadata.get(key).and_then(|text| text.parse::<i64>().ok());
        let whole_from = number("version").filter(|_| advance.from < number("previous"));
        let mut advances = vec![advance];
        if whole_from.is_some() {
            let id = format!("{WHOLE_FROM}.{}", main.id().unwrap_or_default());
            advances.push(self.table.advance(&id, whole_from)?);
        }
        let mut commit = Commit {
            columns,
            properties,
            advances,
            info: serde_json::json!({"rejects_format": FORMAT}),
            ..Commit::default()
        };
        if !retired.is_empty() {
            self.retire(&retired, &mut writer, &mut commit)?;
        }
        for rows in stream {
            let rows = conform(
                &rows.map_err(|error| main.corrupt(&name, error))?,
                &commit.columns,
                alluvium_values::Conversion::SameKind,
            )?;
            writer.write_rows(&rows.rows)?;
        }
        commit.adds = writer.finish()?;
        let outcome = self.table.commit(commit, None)?;
        if let Some(version) = whole_from.filter(|_| outcome == Outcome::Committed) {
            tracing::warn!("{}", self.gap_before(version));
        }
        Ok(outcome)
    }

    /// Rewrites each file that holds a retired reject, without those rejects.
    fn retire(
        &self,
        retired: &HashSet<&str>,
        writer: &mut Writer,
        commit: &mut Commit,
    ) -> Result<()> {
        let kept = |rows: &RecordBatch| -> BooleanArray {
            let ids = rows
                .column_by_name("id")
                .and_then(|ids| ids.as_string_opt::<i32>())
                .into_iter()
                .flatten();
            ids.map(|id| !id.is_some_and(|id| retired.contains(id))).collect()
        };
        commit.operation = Operation::Rewrite;
        for file in self.table.files()? {
            if file.read(&commit.columns)?.try_fold(false, |hit, rows| {
                Ok::<_, Error>(hit || kept(&rows?).false_count() > 0)
            })? {
                for rows in file.read(&commit.columns)? {
                    let rows = rows?;
                    writer
                        .write_rows(&arrow::compute::filter_record_batch(&rows, &kept(&rows))?)?;
                }
                commit.removes.push(file.entry);
            }
        }
        Ok(())
    }

    fn check_columns(&self) -> Result<()> {
        let found = self.table.columns();
        let has = |wanted: &arrow::datatypes::FieldRef| {
            found.find(wanted.name()).is_some_and(|(_, f)| f.data_type() == wanted.data_type())
        };
        if self.table.version().is_some()
            && !(rows::columns().iter().all(has) && self.table.partition_by().is_empty())
        {
            return Err(self.table.storage.refusal(Refusal::NotARejectsTable));
        }
        self.table.check_unconstrained()
    }
}

fn rejects_in(
    table: &Table,
    main: &Table,
) -> Result<impl Iterator<Item = Result<StoredReject>> + Send + use<>> {
    let (table_id, columns) = (main.id().unwrap_or_default().to_owned(), table.columns());
    let batches = table.files()?.into_iter().flat_map(move |file| match file.read(&columns) {
        Ok(batches) => Box::new(batches) as Box<dyn Iterator<Item = Result<RecordBatch>> + Send>,
        Err(error) => Box::new(std::iter::once(Err(error))),
    });
    let retired = retired::ids(main)?;
    Ok(batches.flat_map(move |rows| match rows.and_then(|rows| rows::decode(&rows, &table_id)) {
        Ok(rejects) => rejects.into_iter().filter(|it| !retired.contains(&it.id)).map(Ok).collect(),
        Err(error) => vec![Err(error)],
    }))
}

pub(crate) fn outbox_name(number: i64) -> String {
    format!("outbox/{number}.arrows")
}
