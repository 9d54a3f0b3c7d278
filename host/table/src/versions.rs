//! Schema versions: the committed ones, and the proposals that the gate blocked.

use alluvium_decode::SourceSchema;
use alluvium_model::error::Result;
use alluvium_model::schema::{Break, Layout, Mode, StoredColumn, to_stored};
use chrono::{DateTime, Utc};
use delta_kernel::object_store::PutMode;
use serde::{Deserialize, Serialize};

use crate::table::Table;

pub(crate) const POINTER: &str = "alluvium.schema";
pub(crate) const FOLDER: &str = "schema";
/// The reason of the first schema version of a table that we have created.
pub const FIRST_SCHEMA: &str = "first schema";
const PROPOSALS: &str = "proposals";
/// Three notes, which are overwritten and which no data depends on: the gate's open proposal, a
/// user's open proposal, and any other reason why the dataset is blocked.
const OPEN_PROPOSAL: &str = "blocked.json";
const REQUESTED: &str = "requested.json";
const STOPPED: &str = "stopped.json";

/// All that the gate remembers about a table.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct SchemaState {
    /// The document number of the previous state. States that differ only in what they record about
    /// the source or the plugin chain have the same schema version.
    pub parent: Option<i64>,
    pub version: u32,
    pub created_at: DateTime<Utc>,
    pub reason: String,
    pub columns: Vec<StoredColumn>,
    pub layout: Layout,
    /// The column paths that are written as NULL, whatever the source sends.
    pub dropped: Vec<String>,
    /// The column paths whose absence was approved.
    pub may_be_absent: Vec<String>,
    pub source: SourceSchema,
    /// A digest of the plugins and expressions that last wrote. `yielded` has their output paths.
    pub chain: Option<String>,
    pub yielded: Vec<String>,
    #[serde(default, skip_serializing_if = "Altered::is_empty")]
    pub altered: Altered,
    /// The database table whose changes a keyed table holds.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub source_table: Option<String>,
    /// Whether a template's table is an appended log, because its source has no primary key.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_keyless: bool,
    /// The paths of the number and date columns whose type was inferred, and may widen unasked.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub inferred: Vec<String>,
}

/// For each plugin, the columns that it has been seen to change, add or drop. This tells what the
/// plugin would have done to a delete that it does not let through.
pub type Altered = std::collections::BTreeMap<String, std::collections::BTreeSet<String>>;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, schemars::JsonSchema)]
#[serde(rename_all = "UPPERCASE")]
pub enum Status {
    Active,
    /// The version is approved, and the table is being changed to match it.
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
    /// The table's columns when the proposal was made. Another engine may have changed them since.
    against: Vec<StoredColumn>,
}

impl Table {
    /// Returns the stored schema state, with the columns and partitions that the log has now.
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

    /// Returns the layout changes in `wanted` that would give the stored rows another meaning.
    pub fn layout_breaks(&self, state: &SchemaState, wanted: &Layout) -> Result<Vec<Break>> {
        let mut breaks = state.layout.changes_to(wanted);
        // Another writer's rows can be upserted or replaced, but not adopted by `scd2`, because we
        // do not know how their versions were formed.
        let is_adopted = state.chain.is_none() && state.layout.mode == Mode::Append;
        if is_adopted && !breaks.is_empty() && (wanted.mode != Mode::Scd2 || !self.has_files()?) {
            breaks.retain(|broken| broken.path == "partition_by");
        }
        // An empty table may change its partitioning: its first changes may have been deletes,
        // which lack the partition columns.
        if self.columns().is_empty()
            || wanted.mode.is_keyed() && !breaks.is_empty() && !self.has_files()?
        {
            breaks.retain(|broken| broken.path != "partition_by" && !self.columns().is_empty());
        }
        Ok(breaks)
    }

    /// Whether another engine has created the table.
    pub fn is_foreign(&self) -> Result<bool> {
        let is_marked = self.is_on(crate::ids::MARK, &Default::default());
        let Some(head) = self.head.as_ref().filter(|head| !is_marked && !head.columns.is_empty())
        else {
            return Ok(false);
        };
        if let Some(&known) = head.is_foreign.get() {
            return Ok(known);
        }
        let is_ours = self.schema_history()?.iter().any(|it| it.state.reason == FIRST_SCHEMA);
        Ok(*head.is_foreign.get_or_init(|| !is_ours))
    }

    /// Makes `state` the next version.
    pub fn new_version(&self, state: SchemaState, reason: String) -> Result<SchemaState> {
        let highest = self.list_state(PROPOSALS)?.into_iter().fold(state.version, u32::max);
        Ok(SchemaState { version: highest + 1, created_at: Utc::now(), reason, ..state })
    }

    /// Stores a BLOCKED version, or finds it stored by an earlier run, and returns its number.
    pub fn propose(&self, state: SchemaState, reason: String) -> Result<u32> {
        self.propose_in(OPEN_PROPOSAL, state, reason)
    }

    /// Like [`Table::propose`], for a user's proposal, which blocks no batch and outlasts commits.
    pub fn request(&self, state: SchemaState, reason: String) -> Result<u32> {
        self.propose_in(REQUESTED, state, reason)
    }

    fn propose_in(&self, note: &str, state: SchemaState, reason: String) -> Result<u32> {
        let mut state =
            self.new_version(SchemaState { parent: self.position(POINTER)?, ..state }, reason)?;
        let is_same = |open: &SchemaState| {
            open == &SchemaState {
                version: open.version,
                created_at: open.created_at,
                ..state.clone()
            }
        };
        match self.proposal_in(note)?.filter(|open| is_same(&open.state)) {
            // Leave its status alone, because it may have been approved meanwhile.
            Some(open) => return Ok(open.state.version),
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
        self.mark_in(note, state.version, Status::Blocked)?;
        Ok(state.version)
    }

    /// The BLOCKED or PENDING versions: the gate's, then a user's.
    pub fn open_proposals(&self) -> Result<Vec<Version>> {
        [OPEN_PROPOSAL, REQUESTED]
            .iter()
            .filter_map(|note| self.proposal_in(note).transpose())
            .collect()
    }

    /// Reads the proposal that `note` names. Returns `None` if the schema has changed since.
    fn proposal_in(&self, note: &str) -> Result<Option<Version>> {
        let Some(open) = self.read_document::<OpenProposal>(note)? else {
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
        for note in [OPEN_PROPOSAL, REQUESTED] {
            if self.read_document::<OpenProposal>(note)?.is_some_and(|open| open.version == version)
            {
                self.mark_in(note, version, status)?;
            }
        }
        Ok(())
    }

    pub fn pending_version(&self) -> Result<Option<u32>> {
        let pending =
            self.open_proposals()?.into_iter().find(|open| open.status == Status::Pending);
        Ok(pending.map(|open| open.state.version))
    }

    fn mark_in(&self, note: &str, version: u32, status: Status) -> Result<()> {
        let open = OpenProposal { version, status, against: to_stored(&self.columns()) };
        self.write_note(note, &open)
    }

    pub fn mark_stopped(&self, reason: &str) -> Result<()> {
        self.write_note(STOPPED, &reason)
    }

    /// The reason of a stop may quote a record.
    pub(crate) fn forget_values_of_stop(&self) -> Result<()> {
        let reason = self.read_document::<String>(STOPPED)?;
        reason
            .map_or(Ok(()), |it| self.mark_stopped(&alluvium_model::withheld::without_detail(&it)))
    }

    pub fn blocked_reason(&self) -> Result<Option<String>> {
        match self.proposal_in(OPEN_PROPOSAL)? {
            Some(proposal) => Ok(Some(proposal.state.reason)),
            None => self.read_document(STOPPED),
        }
    }

    pub fn unblock(&self) -> Result<()> {
        self.delete_state(OPEN_PROPOSAL).and_then(|()| self.clear_stop())
    }

    pub(crate) fn clear_stop(&self) -> Result<()> {
        self.delete_state(STOPPED)
    }

    /// Returns the last state of the schema version before that of `state`.
    pub fn state_before(&self, state: &SchemaState) -> Result<Option<SchemaState>> {
        let mut parent = state.parent;
        while let Some(number) = parent {
            match self.read_numbered::<SchemaState>(FOLDER, number)? {
                same if same.version == state.version => parent = same.parent,
                earlier => return Ok(Some(earlier)),
            }
        }
        Ok(None)
    }

    /// Returns all schema versions, including proposals, oldest first.
    pub fn schema_history(&self) -> Result<Vec<Version>> {
        let mut versions = std::collections::BTreeMap::new();
        let mut next = self.version().map(|_| self.schema_state()).transpose()?;
        while let Some(state) = next {
            next = state.parent.map(|number| self.read_numbered(FOLDER, number)).transpose()?;
            let status = if versions.is_empty() { Status::Active } else { Status::Obsolete };
            versions.entry(state.version).or_insert(Version { status, state });
        }
        let open = self.open_proposals()?;
        for number in self.list_state::<u32>(PROPOSALS)? {
            let status = open
                .iter()
                .find(|open| open.state.version == number)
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
