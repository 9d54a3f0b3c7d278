//! What a run reports: its events, its summary, and the metadata stored with each commit.

use std::time::Duration;

use alluvium_model::error::{Class, Error};
use alluvium_sandbox::Identity;
use alluvium_source::Backlog;
use alluvium_table::Outbox;
use serde::Serialize;

use crate::config::Dataset;
use crate::error::RunError;
use crate::stages::Stages;
use crate::stages::chain::Chain;
use crate::stages::counts::{Counts, Tally};

/// What a run tells its observer.
pub enum Event<'a> {
    Progress {
        records: u64,
        extent: Option<(u64, u64)>,
    },
    Committed {
        counts: Counts,
        took: Duration,
        table_version: Option<u64>,
        schema_version: u32,
        plugins: Vec<(&'a Identity, Duration)>,
        expectations: Vec<(&'a str, u64)>,
    },
    Backlog(Backlog),
    /// Other writers won `conflicts` races for a table version, which may have dropped the batch.
    Contested {
        conflicts: u64,
        is_dropped: bool,
    },
    Broke,
    PluginRefused,
    /// The run has made an approved schema version ACTIVE, or has failed to.
    Approval {
        failure: Option<&'a Error>,
    },
    Retrying(&'a Error),
    Running,
    /// An event of one of a routed dataset's tables.
    Member {
        dataset: &'a Dataset,
        event: &'a Event<'a>,
    },
    /// Such a table has taken the records that waited for it, or has failed to.
    MemberEnded {
        dataset: &'a Dataset,
        error: Option<&'a Error>,
    },
    /// How many of the table's versions its Iceberg metadata lacks.
    IcebergLag(u64),
    Upkeep {
        task: &'static str,
        fails: bool,
    },
}

#[derive(Debug, Serialize)]
pub struct Report {
    pub dataset: String,
    #[serde(flatten)]
    pub counts: Counts,
    pub commits: u64,
    pub table_version: Option<u64>,
    pub seconds: f64,
    pub plugins: Vec<PluginTime>,
    pub expectations: Vec<RuleCount>,
    /// The position and the reason of the first reject.
    pub first_reject: Option<String>,
    /// For a routed dataset, the report of each table, with its error.
    #[serde(skip)]
    pub members: Vec<(Self, Option<Error>)>,
    #[serde(skip)]
    pub is_router: bool,
    /// Whether the table's newest rows were made by another chain than the dataset has now.
    #[serde(skip)]
    pub has_new_chain: bool,
    #[serde(skip)]
    pub(super) emptied_by: Option<String>,
    #[serde(skip)]
    reads_files: bool,
}

#[derive(Debug, Serialize)]
pub struct PluginTime {
    pub name: String,
    /// The time spent in the plugin, summed over all threads.
    pub seconds: f64,
}

#[derive(Debug, Serialize)]
pub struct RuleCount {
    pub name: String,
    pub failed: u64,
}

pub fn by_rule<'a>(dataset: &'a Dataset, tally: &Tally) -> impl Iterator<Item = (&'a str, u64)> {
    let failures = tally.failures.iter().copied().chain(std::iter::repeat(0));
    dataset.expect.iter().map(|rule| rule.name.as_str()).zip(failures)
}

impl Report {
    pub fn new(dataset: &Dataset, chain: &Chain) -> Self {
        let plugins = chain
            .plugins
            .iter()
            .map(|plugin| PluginTime { name: plugin.identity.name.clone(), seconds: 0.0 });
        Self {
            dataset: dataset.name.clone(),
            counts: Counts::default(),
            commits: 0,
            table_version: None,
            seconds: 0.0,
            plugins: plugins.collect(),
            expectations: dataset
                .expect
                .iter()
                .map(|rule| RuleCount { name: rule.name.clone(), failed: 0 })
                .collect(),
            first_reject: None,
            members: Vec::new(),
            is_router: dataset.router().is_some(),
            has_new_chain: false,
            emptied_by: None,
            reads_files: dataset.source.files.is_some(),
        }
    }

    pub(super) fn add(&mut self, commit: &Tally, outbox: &Outbox) {
        self.commits += 1;
        self.counts.add(commit.counts);
        self.plugins
            .iter_mut()
            .zip(&commit.plugin_times)
            .for_each(|(sum, time)| sum.seconds += time.as_secs_f64());
        self.expectations
            .iter_mut()
            .zip(&commit.failures)
            .for_each(|(rule, more)| rule.failed += more);
        self.emptied_by = self.emptied_by.take().or(commit.emptied_by.clone());
        let first = outbox.added.first().map(ToString::to_string);
        self.first_reject = self.first_reject.take().or(first);
    }

    /// Whether a file source read no record, as when it only found known files under new names.
    pub fn has_only_moved_positions(&self) -> bool {
        self.reads_files && self.counts.read == 0
    }

    /// Fails if a routed table has. A failure outweighs a block, as among datasets.
    pub(super) fn check_members(&self) -> Result<(), Error> {
        let failed =
            || self.members.iter().filter_map(|(it, error)| Some((&it.dataset, error.as_ref()?)));
        let Some((_, worst)) = failed().min_by_key(|(_, error)| error.blocks()) else {
            return RunError::unless_empty(Vec::from_iter(self.total_rejection_by_members()));
        };
        let class = if worst.blocks() { Class::Stopped } else { worst.class() };
        Err(RunError::MembersBehind { names: failed().map(|it| it.0.clone()).collect(), class }
            .into())
    }

    /// One table may well get nothing but a bad record. Only a run in which all did so has failed.
    fn total_rejection_by_members(&self) -> Option<String> {
        let members = || self.members.iter().map(|(member, _)| member);
        let are_all_rejected = members().all(|it| it.counts.rejected == it.counts.read);
        members().filter(|_| are_all_rejected).find_map(Self::total_rejection)
    }

    pub(super) fn total_rejection(&self) -> Option<String> {
        let (Counts { read, rejected, .. }, first) = (self.counts, self.first_reject.as_ref()?);
        (rejected == read).then(|| {
            format!("every record was rejected ({read} of {read}). The first: {first}\nAfter a fix, `alluvium rejects retry` sends them through again")
        })
    }
}

/// The metadata stored with a commit, so that any row can be traced to the code that made it.
pub fn commit_info(stages: &Stages, commit: &Tally, schema_version: u32) -> serde_json::Value {
    let plugins: Vec<_> = stages.chain.plugins.iter().map(|plugin| &plugin.identity).collect();
    let mut info = serde_json::json!(commit.counts);
    info["dataset"] = stages.dataset.name.as_str().into();
    info["schema_version"] = schema_version.into();
    info["plugins"] = serde_json::json!(plugins);
    for (rule, failed) in by_rule(&stages.dataset, commit) {
        info["expectations"][rule] = failed.into();
    }
    info
}
