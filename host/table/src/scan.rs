//! Opens a table for a query engine.

use std::path::{Path, PathBuf};

use alluvium_model::error::Result;
use alluvium_model::schema::conform;
use alluvium_model::work::Workers;
use alluvium_store::Stores;
use alluvium_values::Conversion;
use arrow::array::RecordBatch;
use arrow::datatypes::{Schema, SchemaRef};
use deltalake::DeltaTable;

use crate::error::TableError;
use crate::feed::Part;
use crate::files::for_readers;
use crate::head::Head;
use crate::history::TimeTravel;
use crate::protocol::{DELETION_VECTORS, TIMESTAMP_NTZ};
use crate::storage::Storage;
use crate::table::Table;

pub enum Located {
    Table(PathBuf),
    /// A rejects table. It does not exist until the first reject, and reads as empty until then.
    Rejects(PathBuf),
}

pub enum Queried {
    Delta(Box<DeltaTable>),
    /// A table that delta-rs refuses or would show wrongly, so that its files are read directly.
    Parts(SchemaRef, Vec<Part>),
}

/// The reader features with which delta-rs gives the rows as we would.
const KNOWN_TO_DELTA_RS: [&str; 4] =
    ["columnMapping", DELETION_VECTORS, TIMESTAMP_NTZ, "v2Checkpoint"];

/// Returns `None` for a rejects table that does not exist yet.
pub fn open_for_query(
    stores: &Stores,
    located: &Located,
    at: TimeTravel,
) -> Result<Option<Queried>> {
    let path = located.path();
    let storage = Storage::at(stores, path)?;
    if !storage.wait(storage.log.is_delta_table_location())? {
        return match located {
            Located::Rejects(_) => Ok(None),
            Located::Table(_) => Err(storage.absence()),
        };
    }
    let head = Head::at(&storage, storage.version_for(at)?)?;
    head.protocol.check_readable().map_err(|refusal| storage.refusal(refusal))?;
    if head.columns.is_empty() {
        return Err(TableError::NoColumnsYet { name: path.to_owned() }.into());
    }
    if stores.fence.is_some() {
        let head = Some(Head::at(&storage, Some(head.version))?);
        Table::with_head(storage.clone(), &Workers::new(1)?, head).file_paths()?;
    }
    if head.protocol.reader_features().all(|feature| KNOWN_TO_DELTA_RS.contains(&feature)) {
        let mut table = DeltaTable::new(storage.log.clone());
        storage.wait(table.load_version(head.version))?;
        return Ok(Some(Queried::Delta(table.into())));
    }
    let table = Table::with_head(storage, &Workers::new(1)?, Some(head));
    let (columns, none) = (table.columns(), RecordBatch::new_empty(Schema::empty().into()));
    let shown = for_readers(conform(&none, &columns, Conversion::SameKind)?.rows, &columns)?;
    Ok(Some(Queried::Parts(shown.schema(), table.parts()?)))
}

impl Located {
    pub fn path(&self) -> &Path {
        let (Self::Table(path) | Self::Rejects(path)) = self;
        path
    }
}
