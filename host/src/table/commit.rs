//! One Delta commit: data, positions, schema and rejects become true together or not at all.

use std::collections::{BTreeMap, HashMap};

use alluvium_values::find_field;
use arrow::datatypes::{Fields, Schema};
use bytes::Bytes;
use delta_kernel::engine::arrow_conversion::TryIntoKernel;
use delta_kernel::object_store::ObjectStoreExt;
use deltalake::kernel::{
    Action, Add, CommitInfo, Metadata, MetadataExt, Remove, StructType, Transaction,
};

use super::rejects::{self, Outbox, Rejects};
use super::versions::{self, SchemaState};
use super::{Table, protocol};
use crate::error::Result;
use crate::fault;

#[derive(Default)]
pub struct Commit {
    pub operation: Operation,
    /// The table's columns, partitions and properties from this commit on.
    pub columns: Fields,
    pub partition_by: Vec<String>,
    pub properties: BTreeMap<String, String>,
    pub adds: Vec<Add>,
    pub removes: Vec<Remove>,
    pub advances: Vec<Advance>,
    /// Given only if it has changed.
    pub state: Option<SchemaState>,
    /// Goes into `commitInfo` under the key `alluvium`.
    pub info: serde_json::Value,
}

#[derive(Clone, Copy, Default, PartialEq)]
pub enum Operation {
    #[default]
    Append,
    /// Replaces files, so it holds only on top of the very version that they were read from.
    Rewrite,
    ChangeSchema,
}

/// Moves a position, provided that it is still where the source found it.
#[derive(Clone, Debug)]
pub struct Advance {
    pub id: String,
    pub from: Option<i64>,
    pub to: i64,
}

#[derive(Debug, PartialEq)]
#[must_use]
pub enum Outcome {
    Committed,
    /// Another writer moved a position or changed the schema. Nothing was committed.
    Overtaken,
}

/// What a commit was planned against.
#[derive(PartialEq)]
struct Basis {
    version: Option<u64>,
    metadata: Option<Metadata>,
    state: Option<i64>,
}

impl Table {
    /// Commits on top of whatever others have committed meanwhile, unless that touches what this
    /// commit was planned against. The caller publishes the outbox afterwards.
    pub fn commit(
        &mut self,
        mut commit: Commit,
        mut rejects: Option<(&mut Rejects, &Outbox)>,
    ) -> Result<Outcome> {
        let basis = self.basis(commit.operation)?;
        let metadata = self.next_metadata(&commit).map_err(|error| self.storage.error(error))?;
        if let Some(state) = commit.state.take() {
            let to = self.write_numbered(
                versions::FOLDER,
                basis.state,
                &SchemaState { parent: basis.state, ..state },
            )?;
            commit.advances.push(Advance { id: versions::POINTER.into(), from: basis.state, to });
        }
        loop {
            self.refresh()?;
            if !self.still_holds(&basis, &commit)? {
                self.discard(&commit.adds);
                return Ok(Outcome::Overtaken);
            }
            self.check_writable()?;
            let staged = match rejects.as_mut().filter(|(_, outbox)| !outbox.is_empty()) {
                Some((rejects, outbox)) => Some(rejects.stage(self, metadata.id(), outbox)?),
                None => None,
            };
            let entry = self.entry(&commit, &metadata, staged.as_ref())?;
            fault::step(if rejects.is_some() { "commit" } else { "other-commit" });
            if self.append_entry(&entry)? {
                fault::step(if rejects.is_some() { "committed" } else { "other-committed" });
                self.checkpoint_if_due();
                return Ok(Outcome::Committed);
            }
            staged.map_or(Ok(()), |staged| self.delete_state(&rejects::outbox_name(staged.to)))?;
        }
    }

    /// Deletes data files that no commit will name. One that stays is an orphan and does no harm.
    pub(super) fn discard(&self, adds: &[Add]) {
        for path in adds.iter().filter_map(|add| deltalake::Path::parse(&add.path).ok()) {
            if let Err(error) = self.storage.wait(self.storage.objects.delete(&path)) {
                tracing::debug!("an uncommitted file stays: {error}");
            }
        }
    }

    fn basis(&self, operation: Operation) -> Result<Basis> {
        Ok(Basis {
            version: self.version().filter(|_| operation == Operation::Rewrite),
            metadata: self.head.as_ref().map(|head| head.metadata.clone()),
            state: self.position(versions::POINTER)?,
        })
    }

    fn still_holds(&self, basis: &Basis, commit: &Commit) -> Result<bool> {
        for advance in &commit.advances {
            if self.position(&advance.id)? != advance.from {
                return Ok(false);
            }
        }
        Ok(&self.basis(commit.operation)? == basis)
    }

    /// The head's own metadata if nothing changes. The table's id never does.
    fn next_metadata(&self, commit: &Commit) -> deltalake::DeltaResult<Metadata> {
        let schema: StructType = (&Schema::new(commit.columns.clone())).try_into_kernel()?;
        let spelled = |name: &String| Some(find_field(&commit.columns, name)?.1.name().clone());
        let partition_by: Vec<String> = commit.partition_by.iter().filter_map(spelled).collect();
        let Some(head) = &self.head else {
            return Ok(deltalake::kernel::new_metadata(&schema, partition_by, &commit.properties)?);
        };
        let mut metadata = head.metadata.clone();
        if head.columns != commit.columns {
            metadata = metadata.with_schema(&schema)?;
        }
        if metadata.partition_columns() != partition_by {
            let mut json = serde_json::to_value(metadata)?;
            json["partitionColumns"] = partition_by.into();
            metadata = serde_json::from_value(json)?;
        }
        for (key, value) in &commit.properties {
            if metadata.configuration().get(key) != Some(value) {
                metadata = metadata.add_config_key(key.clone(), value.clone())?;
            }
        }
        Ok(metadata)
    }

    fn entry(
        &self,
        commit: &Commit,
        metadata: &Metadata,
        staged: Option<&Advance>,
    ) -> Result<Bytes> {
        let head = self.head.as_ref();
        let now = chrono::Utc::now().timestamp_millis();
        let protocol =
            protocol::upgrade(head.map(|head| &head.protocol), &commit.columns, &commit.properties)
                .map_err(|error| self.storage.error(error))?;
        let (operation, mode) = match commit.operation {
            Operation::Append => ("WRITE", Some("Append")),
            Operation::Rewrite => ("WRITE", Some("Overwrite")),
            Operation::ChangeSchema => ("UPDATE SCHEMA", None),
        };
        let info = CommitInfo {
            timestamp: Some(now),
            operation: Some(operation.into()),
            operation_parameters: Some(
                mode.map(|mode| ("mode".into(), mode.into())).into_iter().collect(),
            ),
            read_version: self.version(),
            is_blind_append: Some(commit.operation == Operation::Append),
            engine_info: Some(concat!("Alluvium/", env!("CARGO_PKG_VERSION")).into()),
            // The id tells our entry from an equal one by another process.
            info: HashMap::from([
                ("txnId".into(), uuid::Uuid::new_v4().to_string().into()),
                ("alluvium".into(), commit.info.clone()),
            ]),
            ..CommitInfo::default()
        };
        let advances =
            commit.advances.iter().chain(staged).filter(|advance| advance.from != Some(advance.to));
        let actions = std::iter::once(Action::CommitInfo(info))
            .chain(protocol.map(Action::Protocol))
            .chain(
                head.is_none_or(|head| &head.metadata != metadata)
                    .then(|| Action::Metadata(metadata.clone())),
            )
            // Without `lastUpdated` a position never expires.
            .chain(advances.map(|advance| Action::Txn(Transaction::new(&advance.id, advance.to))))
            .chain(commit.removes.iter().cloned().map(Action::Remove))
            .chain(commit.adds.iter().cloned().map(Action::Add));
        let mut entry = Vec::new();
        for action in actions {
            serde_json::to_writer(&mut entry, &action)
                .map_err(|error| self.storage.error(error))?;
            entry.push(b'\n');
        }
        Ok(entry.into())
    }
}
