//! A table for DataFusion to read.

use std::path::PathBuf;
use std::sync::Arc;

use chrono::{DateTime, Utc};
use delta_kernel::object_store::ObjectStoreExt;
use deltalake::datafusion::catalog::TableProvider;
use deltalake::datafusion::datasource::empty::EmptyTable;
use deltalake::datafusion::execution::SessionState;

use crate::error::{Error, Result};
use crate::paths;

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
