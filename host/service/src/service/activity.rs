//! What one dataset has done on this host, for the API and the console's charts.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use alluvium_pipeline::{Chain, Counts, Event};
use alluvium_sandbox::Identity;
use alluvium_source::Backlog;
use chrono::{DateTime, SubsecRound, Utc};
use schemars::JsonSchema;
use serde::Serialize;

const SAMPLE_INTERVAL: Duration = Duration::from_secs(2);
/// How many samples are kept, which is enough for 15 minutes.
const SAMPLES: usize = 450;

#[derive(Clone, Default, Serialize, JsonSchema)]
pub struct Activity {
    /// Why the dataset is retrying, blocked or failed, or why its newest revision does not run.
    pub error: Option<String>,
    /// The revision that is running, or that ran last.
    pub revision: Option<i64>,
    records: Counts,
    commits: u64,
    last_commit_at: Option<DateTime<Utc>>,
    pub table_version: Option<u64>,
    duration: Durations,
    pub errors: Errors,
    lag: Option<Lag>,
    /// A message for each file that has records which cannot be read.
    unread: Vec<String>,
    /// The work done by each plugin, in the order of the chain.
    plugins: Vec<PluginWork>,
    /// Recent measurements of throughput and lag, oldest first.
    pub samples: VecDeque<Sample>,
    #[serde(skip)]
    progress: Progress,
}

#[derive(Clone, Default, Serialize, JsonSchema)]
struct Durations {
    commit_seconds_total: f64,
    last_commit_seconds: Option<f64>,
}

#[derive(Clone, Default, Serialize, JsonSchema)]
pub struct Errors {
    retries: u64,
    schema_breaks: u64,
    pub failures: u64,
}

#[derive(Clone, Serialize, JsonSchema)]
struct Lag {
    amount: u64,
    /// The unit of `amount`: `offsets`, `files` or `versions`.
    unit: &'static str,
    /// The age of the oldest Kafka record that is not in the table.
    seconds: Option<f64>,
}

#[derive(Clone, Serialize, JsonSchema)]
struct PluginWork {
    name: String,
    version: String,
    #[serde(rename = "use")]
    used_as: Option<String>,
    /// The time spent in the plugin, summed over all threads.
    seconds: f64,
    /// The number of source records in the commits that the plugin has worked on.
    records: u64,
    #[serde(skip)]
    identity: Identity,
}

#[derive(Clone, Serialize, JsonSchema)]
pub struct Sample {
    at: DateTime<Utc>,
    records_per_second: f64,
    lag: Option<u64>,
}

/// Counts records as they pass through the chain, so that the rate does not jump with each commit.
#[derive(Clone, Default)]
struct Progress {
    in_this_run: u64,
    since_sample: u64,
    sampled: Option<Instant>,
}

impl Activity {
    pub fn start(&mut self, revision: i64, chain: &Chain) {
        (self.revision, self.error, self.progress.in_this_run) = (Some(revision), None, 0);
        self.list_plugins(chain.plugins.iter().map(|plugin| &plugin.identity));
    }

    pub fn record(&mut self, event: &Event) {
        match event {
            &Event::Progress { records, .. } => {
                // The count falls when a batch restarts, and those records must not count twice.
                self.progress.since_sample += records.saturating_sub(self.progress.in_this_run);
                self.progress.in_this_run = self.progress.in_this_run.max(records);
            }
            Event::Committed { counts, took, table_version, plugins, .. } => {
                self.records.add(*counts);
                self.commits += 1;
                (self.last_commit_at, self.table_version) =
                    (Some(Utc::now().trunc_subsecs(3)), *table_version);
                self.duration.commit_seconds_total += took.as_secs_f64();
                self.duration.last_commit_seconds = Some(took.as_secs_f64());
                // A commit without rows has no plugin timings.
                if !plugins.is_empty() {
                    self.list_plugins(plugins.iter().map(|(plugin, _)| *plugin));
                }
                for (work, (_, time)) in self.plugins.iter_mut().zip(plugins) {
                    work.seconds += time.as_secs_f64();
                    work.records += counts.read;
                }
            }
            Event::Backlog(backlog) => {
                let lag = |amount, unit, seconds| Some(Lag { amount, unit, seconds });
                if let Backlog::Files { unread, .. } = backlog {
                    self.unread =
                        unread.iter().map(|it| alluvium_store::secrets::hidden(it)).collect();
                }
                self.lag = match *backlog {
                    Backlog::Kafka { lag_offsets, lag_seconds, .. } => {
                        lag(lag_offsets, "offsets", lag_seconds)
                    }
                    Backlog::Files { files_waiting, .. } => {
                        lag(files_waiting as u64, "files", None)
                    }
                    Backlog::Delta { lag_versions, .. } => lag(lag_versions, "versions", None),
                    Backlog::Sql { .. } | Backlog::Routed { .. } => None,
                }
            }
            Event::Broke => self.errors.schema_breaks += 1,
            Event::Retrying(error) => {
                self.errors.retries += 1;
                self.error = Some(alluvium_store::secrets::hidden(&error.to_string()));
            }
            _ => {}
        }
    }

    /// Clears the lag and the unread files, which are unknown while nothing reads the source.
    pub fn end(&mut self) {
        (self.lag, self.unread) = (None, Vec::new());
    }

    pub fn sample_if_due(&mut self) {
        let elapsed = self.progress.sampled.get_or_insert_with(Instant::now).elapsed();
        if elapsed < SAMPLE_INTERVAL {
            return;
        }
        self.progress.sampled = Some(Instant::now());
        let records = std::mem::take(&mut self.progress.since_sample);
        self.samples.push_back(Sample {
            at: Utc::now().trunc_subsecs(3),
            records_per_second: (records as f64 / elapsed.as_secs_f64() * 10.0).round() / 10.0,
            lag: self.lag.as_ref().map(|lag| lag.amount),
        });
        self.keep_samples(SAMPLES);
    }

    pub fn reword_messages(&mut self, reword: impl Fn(String) -> String) {
        self.error
            .iter_mut()
            .chain(&mut self.unread)
            .for_each(|it| *it = reword(std::mem::take(it)));
    }

    pub fn keep_samples(&mut self, newest: usize) {
        self.samples.drain(..self.samples.len().saturating_sub(newest));
    }

    /// Updates the list of plugins. The counters of a plugin that has changed restart at zero.
    fn list_plugins<'a>(&mut self, chain: impl Iterator<Item = &'a Identity>) {
        let work = |(step, identity): (usize, &Identity)| {
            self.plugins
                .get(step)
                .filter(|work| &work.identity == identity)
                .cloned()
                .unwrap_or_else(|| PluginWork {
                    name: identity.name.clone(),
                    version: identity.version.clone(),
                    used_as: identity.used_as.clone(),
                    seconds: 0.0,
                    records: 0,
                    identity: identity.clone(),
                })
        };
        self.plugins = chain.enumerate().map(work).collect();
    }
}
