//! The log entry of one attempt to commit.

use std::sync::Arc;

use alluvium_model::error::Result;
use bytes::Bytes;
use deltalake::kernel::Metadata;
use serde_json::{Value, json};

use crate::data_file::DataFile;
use crate::edit::{Commit, Edit, Operation};
use crate::history::{COMMIT_TIME, COMMIT_TIMES};
use crate::protocol::Protocol;
use crate::table::Table;
use crate::txn::Advance;

impl Table {
    pub(crate) fn entry(
        &self,
        commit: &Commit,
        edit: &Edit,
        metadata: &Metadata,
        staged: &[Advance],
    ) -> Result<Bytes> {
        let (head, now) = (self.head.as_ref(), chrono::Utc::now().timestamp_millis());
        // In-commit timestamps need `commitInfo` first.
        let mut lines = vec![json!({"commitInfo": self.commit_info(commit, edit, now)?})];
        let protocol =
            Protocol::upgrade(head.map(|head| &head.protocol), &commit.columns, &commit.properties);
        lines.extend(protocol.map(|protocol| json!({"protocol": protocol})));
        if head.is_none_or(|head| &head.metadata != metadata) {
            lines.push(json!({"metaData": metadata}));
            lines.extend(self.carry_clustering(commit)?);
        }
        // Without `lastUpdated` a position never expires.
        let advances = commit.advances.iter().chain(&edit.advances).chain(staged);
        let txn = |advance: &Advance| json!({"txn": {"appId": advance.id, "version": advance.to}});
        lines.extend(advances.filter(|advance| advance.moves()).map(txn));
        let mut adds = [&commit.adds[..], &edit.adds, &edit.marked].concat();
        lines.extend(self.assign_row_ids(&mut adds)?);
        let removed = |file: &Arc<DataFile>| {
            let mut action = file_action(file, commit.operation != Operation::Optimize);
            (action["deletionTimestamp"], action["extendedFileMetadata"]) =
                (now.into(), true.into());
            json!({"remove": action})
        };
        let lines = lines
            .into_iter()
            .chain(commit.removes.iter().chain(&edit.removes).map(removed))
            .chain(adds.iter().map(|file| json!({"add": file})))
            .chain(edit.feed.iter().map(|file| json!({"cdc": file_action(file, false)})));
        Ok(lines.map(|line| format!("{line}\n")).collect::<String>().into())
    }

    fn commit_info(&self, commit: &Commit, edit: &Edit, now: i64) -> Result<Value> {
        let (operation, mode) = match commit.operation {
            Operation::Append => ("WRITE", Some("Append")),
            Operation::Rewrite | Operation::Replace => ("WRITE", Some("Overwrite")),
            Operation::Merge => ("MERGE", None),
            Operation::Delete => ("DELETE", None),
            Operation::ChangeSchema => ("UPDATE SCHEMA", None),
            Operation::Optimize => ("OPTIMIZE", None),
            Operation::Vacuum => ("VACUUM START", None),
            Operation::Restore => ("RESTORE", None),
            Operation::SetPositions => ("SET POSITIONS", None),
        };
        let mut ours = commit.info.clone();
        for (key, value) in edit.info.as_object().into_iter().flatten() {
            ours[key] = value.clone();
        }
        let mut info = json!({
            "timestamp": now,
            "operation": operation,
            "operationParameters": mode.map_or(json!({}), |mode| json!({"mode": mode})),
            "isBlindAppend": commit.operation == Operation::Append,
            "engineInfo": concat!("Alluvium/", env!("CARGO_PKG_VERSION")),
            // It distinguishes our entry from an otherwise identical one by another process.
            "txnId": uuid::Uuid::new_v4(),
            "alluvium": ours,
        });
        let Some(version) = self.version() else { return Ok(info) };
        info["readVersion"] = version.into();
        if self.is_on(COMMIT_TIMES, &commit.properties) {
            let last = self.storage.commit_info(version)?.and_then(|it| it[COMMIT_TIME].as_i64());
            info[COMMIT_TIME] = last.map_or(now, |last| now.max(last + 1)).into();
        }
        if self.tracking().is_some() {
            info["tags"] = json!({"delta.rowTracking.preserved": "true"});
        }
        Ok(info)
    }
}

/// Builds the fields that `remove` and `cdc` actions have in common.
fn file_action(file: &DataFile, data_change: bool) -> Value {
    let DataFile { path, partition_values, size, .. } = file;
    let partition_values = partition_values.clone().unwrap_or_default();
    let mut action = json!({"path": path, "partitionValues": partition_values, "size": size, "dataChange": data_change});
    for (key, value) in [
        ("deletionVector", json!(file.deletion_vector)),
        ("baseRowId", json!(file.base_row_id)),
        ("defaultRowCommitVersion", json!(file.default_row_commit_version)),
    ] {
        if !value.is_null() {
            action[key] = value;
        }
    }
    action
}
