//! A table for DataFusion to read.

use std::path::PathBuf;
use std::sync::Arc;

use arrow::datatypes::Schema;
use deltalake::DeltaTable;
use deltalake::datafusion::catalog::TableProvider;
use deltalake::datafusion::datasource::empty::EmptyTable;
use deltalake::datafusion::execution::SessionState;

use super::{Storage, TimeTravel};
use crate::error::{Error, Result};
use crate::paths;
use crate::store::Stores;

pub enum Located {
    Table(PathBuf),
    /// Until the first reject there is no table, which reads as an empty one.
    Rejects(PathBuf),
}

pub fn provider(
    stores: &Stores,
    located: &Located,
    at: TimeTravel,
    session: &SessionState,
) -> Result<Arc<dyn TableProvider>> {
    let (Located::Table(path) | Located::Rejects(path)) = located;
    let (storage, name) = (Storage::at(stores, path)?, paths::shown(path));
    if !storage.wait(storage.log.is_delta_table_location())? {
        return match located {
            Located::Rejects(_) => {
                Ok(Arc::new(EmptyTable::new(Arc::new(Schema::new(super::rejects::columns())))))
            }
            Located::Table(_) => Err(storage.absence()),
        };
    }
    let version = storage.version_for(at)?;
    if storage.snapshot(version)?.schema().fields().len() == 0 {
        return Err(Error::Failed(format!(
            "{name} has no columns yet: no record has reached it. See `alluvium status`"
        )));
    }
    let mut table = DeltaTable::new(storage.log.clone());
    match version {
        Some(version) => storage.wait(table.load_version(version))?,
        None => storage.wait(table.load())?,
    }
    table.update_datafusion_session(session).map_err(|error| storage.error(error))?;
    storage.wait(table.table_provider().with_session(Arc::new(session.clone())).into_future())
}
