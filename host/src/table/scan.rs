//! Reading a table: file by file for rewrites, and through DataFusion for SQL.

use std::path::PathBuf;
use std::sync::Arc;

use alluvium_values::{Conversion, ScalarBuilder, find_field, same_name};
use arrow::array::{ArrayRef, RecordBatch};
use arrow::datatypes::{DataType, Fields};
use chrono::{DateTime, Utc};
use delta_kernel::object_store::ObjectStoreExt;
use deltalake::DeltaTable;
use deltalake::datafusion::catalog::TableProvider;
use deltalake::datafusion::datasource::empty::EmptyTable;
use deltalake::datafusion::execution::SessionState;
use deltalake::kernel::Remove;
use futures::TryStreamExt;

use super::partition::is_listed;
use super::{Storage, Table};
use crate::decode::TypedFile;
use crate::error::{Error, Result};
use crate::paths;
use crate::rows::{columns_of, rows_of};
use crate::schema::conform;

#[derive(Clone, Copy, Debug)]
pub enum TimeTravel {
    Latest,
    Version(u64),
    AsOf(DateTime<Utc>),
}

pub enum Located {
    Table(PathBuf),
    /// Until the first reject there is no table, which reads as an empty one.
    Rejects(PathBuf),
}

/// A data file of the table's head.
pub(super) struct StoredFile {
    /// The action that takes it out of the table.
    pub remove: Remove,
    location: deltalake::Path,
    storage: Storage,
    columns: Fields,
    partition_by: Vec<String>,
}

pub async fn provider(
    located: &Located,
    at: TimeTravel,
    session: &SessionState,
) -> Result<Arc<dyn TableProvider>> {
    let (Located::Table(path) | Located::Rejects(path)) = located;
    let failed = |error: deltalake::DeltaTableError| Error::storage(path, error);
    let name = paths::shown(path);
    let mut table = super::builder(path)?.build().map_err(failed)?;
    if !table.verify_deltatable_existence().await.map_err(failed)? {
        if matches!(located, Located::Rejects(_)) {
            return Ok(Arc::new(EmptyTable::new(Arc::new(arrow::datatypes::Schema::new(
                super::rejects::columns(),
            )))));
        }
        return Err(Error::Failed(format!(
            "there is no table at {name}. `alluvium run` creates it"
        )));
    }
    let head = deltalake::kernel::Snapshot::try_new(table.log_store().as_ref(), None)
        .await
        .map_err(failed)?;
    if head.schema().fields().len() == 0 {
        return Err(Error::Failed(format!(
            "{name} has no columns yet: no record has reached it. See `alluvium status`"
        )));
    }
    match at {
        TimeTravel::Latest => table.load().await.map_err(failed)?,
        TimeTravel::Version(version) if version > head.version() => {
            return Err(Error::Usage(format!(
                "{name} has no version {version}; its newest version is {}",
                head.version()
            )));
        }
        TimeTravel::Version(version) => table.load_version(version).await.map_err(failed)?,
        TimeTravel::AsOf(time) => {
            table.load_with_datetime(time).await.map_err(failed)?;
            // For a time before the table, deltalake gives its first version.
            let entry = deltalake::logstore::commit_uri_from_version(table.version());
            let written = table
                .object_store()
                .head(&entry)
                .await
                .map_err(|error| Error::storage(path, error))?
                .last_modified;
            if written.timestamp_millis() > time.timestamp_millis() {
                return Err(Error::Usage(format!("{name} has no version from before {written}")));
            }
        }
    }
    table.update_datafusion_session(session).map_err(failed)?;
    table
        .table_provider()
        .with_session(Arc::new(session.clone()))
        .await
        .map_err(|error| Error::storage(path, error))
}

impl Table {
    /// The data files, oldest first.
    pub(super) fn files(&self) -> Result<Vec<StoredFile>> {
        let (storage, columns) = (&self.storage, self.columns());
        let Some(version) = self.version().filter(|_| !columns.is_empty()) else {
            return Ok(Vec::new());
        };
        let mut views: Vec<_> = storage.wait(async {
            let mut table = DeltaTable::new(storage.log.clone());
            table.load_version(version).await?;
            table.snapshot()?.snapshot().file_views(storage.log.as_ref(), None).try_collect().await
        })?;
        views.sort_by_key(|view| view.modification_time());
        let file = |view: deltalake::kernel::LogicalFileView| {
            let remove = view.remove_action(true);
            if remove.deletion_vector.is_some() {
                return Err(storage.refusal("the table has deletion vectors, and Alluvium cannot rewrite those. Purge them first"));
            }
            let location =
                deltalake::Path::parse(&remove.path).map_err(|error| storage.error(error))?;
            let partition_by = self.partition_by().to_vec();
            Ok(StoredFile {
                remove,
                location,
                storage: storage.clone(),
                columns: columns.clone(),
                partition_by,
            })
        };
        views.into_iter().map(file).collect()
    }
}

impl StoredFile {
    /// The rows with all the table's columns, a slice at a time.
    pub fn read(&self) -> Result<impl Iterator<Item = Result<RecordBatch>> + Send + use<>> {
        let Self { storage, columns, partition_by, .. } = self;
        let path = storage.path.join(self.location.as_ref());
        let mut file = TypedFile::parquet(
            std::fs::File::open(&path).map_err(|error| Error::storage(&path, error))?,
            0,
            None,
        )?;
        let values = self.remove.partition_values.clone().unwrap_or_default();
        let (storage, columns, partition_by) =
            (storage.clone(), columns.clone(), partition_by.clone());
        let complete = move |rows: RecordBatch| {
            let count = rows.num_rows();
            let mut found: Vec<_> =
                columns_of(&rows).filter(|(name, _)| !is_listed(&partition_by, name)).collect();
            for (_, field) in partition_by.iter().filter_map(|name| find_field(&columns, name)) {
                let value = values
                    .iter()
                    .find(|(name, _)| same_name(name, field.name()))
                    .and_then(|(_, v)| v.as_deref());
                let column =
                    repeated(value.filter(|value| !value.is_empty()), field.data_type(), count)?;
                found.push((
                    field.name(),
                    column.ok_or_else(|| {
                        storage.refusal(format!("the partition value {value:?} is unreadable"))
                    })?,
                ));
            }
            // AnyKind, because other writers store timestamps without the mark that they are UTC.
            let conformed = conform(&rows_of(found, count)?, &columns, Conversion::AnyKind)?;
            match conformed.misfits.first() {
                Some(misfit) => Err(storage
                    .refusal(format!("a data file does not fit the table's schema: {misfit}"))),
                None => Ok(conformed.rows),
            }
        };
        Ok(std::iter::from_fn(move || file.next(usize::MAX).transpose())
            .map(move |rows| complete(rows?)))
    }
}

fn repeated(value: Option<&str>, data_type: &DataType, count: usize) -> Result<Option<ArrayRef>> {
    let mut builder = ScalarBuilder::new(data_type)?;
    if value.is_some_and(|value| !(0..count).all(|_| builder.push_text(value))) {
        return Ok(None);
    }
    builder.resize(count);
    Ok(Some(builder.finish()?))
}
