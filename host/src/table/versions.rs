//! Schema versions: the committed ones, and the proposals that the gate blocked.

use chrono::{DateTime, Utc};
use delta_kernel::object_store::PutMode;
use serde::{Deserialize, Serialize};

use super::Table;
use crate::config::Mode;
use crate::decode::SourceSchema;
use crate::error::Result;
use crate::schema::{Break, Layout, StoredColumn, to_stored};

pub(super) const POINTER: &str = "alluvium.schema";
pub(super) const FOLDER: &str = "schema";
const PROPOSALS: &str = "proposals";
/// These two are overwritten, and no data depends on them. They name the open proposal, and say why
/// else the dataset is blocked.
const OPEN_PROPOSAL: &str = "blocked.json";
const STOPPED: &str = "stopped.json";

/// All that the gate remembers about a table.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct SchemaState {
    /// The number of the state before this one. States that differ only in what they remember of
    /// the source or the chain share a version.
    pub parent: Option<i64>,
    pub version: u32,
    pub created_at: DateTime<Utc>,
    pub reason: String,
    pub columns: Vec<StoredColumn>,
    pub layout: Layout,
    /// Paths that get NULL, whatever comes in.
    pub dropped: Vec<String>,
    /// Paths whose absence was approved.
    pub may_be_absent: Vec<String>,
    pub source: SourceSchema,
    /// A digest of the plugins and expressions that last wrote, and the paths that they yielded.
    pub chain: Option<String>,
    pub yielded: Vec<String>,
    #[serde(default, skip_serializing_if = "Altered::is_empty")]
    pub altered: Altered,
}

/// By plugin, the columns that it has been seen to change, add or drop. What it does to a delete
/// that it will not pass is known from that.
pub type Altered = std::collections::BTreeMap<String, std::collections::BTreeSet<String>>;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "UPPERCASE")]
pub enum Status {
    Active,
    /// Approved, and the table is being changed.
    Pending,
    Obsolete,
    Blocked,
}

pub struct Version {
    pub status: Status,
    pub state: SchemaState,
}

#[derive(Serialize, Deserialize)]
struct OpenProposal {
    version: u32,
    status: Status,
    /// The table's columns when the proposal was made. Another engine may change them since.
    against: Vec<StoredColumn>,
}

impl Table {
    /// What was stored, with the columns and partitions that the log has now.
    pub fn schema_state(&self) -> Result<SchemaState> {
        let mut state: SchemaState = match self.position(POINTER)? {
            Some(number) => self.read_numbered(FOLDER, number)?,
            None => {
                SchemaState { reason: "made by another writer".into(), ..SchemaState::default() }
            }
        };
        state.columns = to_stored(&self.columns());
        state.layout.partition_by = self.partition_by().to_vec();
        Ok(state)
    }

    /// The settings in which `wanted` would give the stored rows another meaning.
    pub fn layout_breaks(&self, state: &SchemaState, wanted: &Layout) -> Result<Vec<Break>> {
        let mut breaks = state.layout.changes_to(wanted);
        // Another writer's rows can be upserted or replaced. How its history was cut is not known.
        let is_adopted = state.chain.is_none() && state.layout.mode == Mode::Append;
        if is_adopted && !breaks.is_empty() && (wanted.mode != Mode::Scd2 || !self.has_files()?) {
            breaks.retain(|broken| broken.path == "partition_by");
        }
        // Its first changes may have been deletes, which did not show the partition columns.
        if self.columns().is_empty()
            || wanted.mode.is_keyed() && !breaks.is_empty() && !self.has_files()?
        {
            breaks.retain(|broken| broken.path != "partition_by" && !self.columns().is_empty());
        }
        Ok(breaks)
    }

    /// Makes `state` the next version.
    pub fn new_version(&self, state: SchemaState, reason: String) -> Result<SchemaState> {
        let highest = self.list_state(PROPOSALS)?.into_iter().fold(state.version, u32::max);
        Ok(SchemaState { version: highest + 1, created_at: Utc::now(), reason, ..state })
    }

    /// Stores a BLOCKED version, or finds it stored by an earlier run, and gives its number.
    pub fn propose(&self, state: SchemaState, reason: String) -> Result<u32> {
        let mut state =
            self.new_version(SchemaState { parent: self.position(POINTER)?, ..state }, reason)?;
        let is_same = |open: &SchemaState| {
            open == &SchemaState {
                version: open.version,
                created_at: open.created_at,
                ..state.clone()
            }
        };
        match self.open_proposal()?.filter(|open| is_same(&open.state)) {
            Some(open) => state = open.state,
            None => {
                while !self.put_state(
                    &proposal_name(state.version),
                    self.encode(&state)?,
                    PutMode::Create,
                )? {
                    state.version += 1;
                }
            }
        }
        self.mark_proposal(state.version, Status::Blocked)?;
        Ok(state.version)
    }

    /// The BLOCKED or PENDING version, unless the table's schema has moved on since it was made.
    pub fn open_proposal(&self) -> Result<Option<Version>> {
        let Some(open) = self.read_document::<OpenProposal>(OPEN_PROPOSAL)? else {
            return Ok(None);
        };
        let Some(state) = self.read_document::<SchemaState>(&proposal_name(open.version))? else {
            return Ok(None);
        };
        let is_current =
            state.parent == self.position(POINTER)? && open.against == to_stored(&self.columns());
        Ok(is_current.then_some(Version { status: open.status, state }))
    }

    pub fn mark_proposal(&self, version: u32, status: Status) -> Result<()> {
        let open = OpenProposal { version, status, against: to_stored(&self.columns()) };
        self.write_note(OPEN_PROPOSAL, &open)
    }

    pub fn mark_stopped(&self, reason: &str) -> Result<()> {
        self.write_note(STOPPED, &reason)
    }

    pub fn blocked_reason(&self) -> Result<Option<String>> {
        match self.open_proposal()? {
            Some(proposal) => Ok(Some(proposal.state.reason)),
            None => self.read_document(STOPPED),
        }
    }

    pub fn unblock(&self) -> Result<()> {
        self.delete_state(OPEN_PROPOSAL).and_then(|()| self.delete_state(STOPPED))
    }

    /// Oldest first.
    pub fn schema_history(&self) -> Result<Vec<Version>> {
        let mut versions = std::collections::BTreeMap::new();
        let mut next = self.version().map(|_| self.schema_state()).transpose()?;
        while let Some(state) = next {
            next = state.parent.map(|number| self.read_numbered(FOLDER, number)).transpose()?;
            let status = if versions.is_empty() { Status::Active } else { Status::Obsolete };
            versions.entry(state.version).or_insert(Version { status, state });
        }
        let open = self.open_proposal()?;
        for number in self.list_state(PROPOSALS)? {
            let status = open
                .as_ref()
                .filter(|open| open.state.version == number)
                .map_or(Status::Obsolete, |open| open.status);
            if let Some(state) = self.read_document(&proposal_name(number))? {
                versions.entry(number).or_insert(Version { status, state });
            }
        }
        Ok(versions.into_values().filter(|version| !version.state.columns.is_empty()).collect())
    }
}

impl std::fmt::Display for Status {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&format!("{self:?}").to_uppercase())
    }
}

fn proposal_name(version: u32) -> String {
    format!("{PROPOSALS}/{version}.json")
}
