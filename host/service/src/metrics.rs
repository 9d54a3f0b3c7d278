//! Aggregates the pipelines' events into metrics and health. docs/operations/monitoring.md lists
//! the series.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::AtomicU64;

use alluvium_model::error::Error;
use alluvium_pipeline::config::Dataset;
use alluvium_pipeline::{Counts, Event};
use alluvium_source::{Backlog, DataLoss};
use parking_lot::Mutex;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::Registry;
use serde::Serialize;

pub const MEDIA_TYPE: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

type Labels = Vec<(&'static str, String)>;
type Count = (&'static str, &'static str, fn(&Counts) -> u64);

const COUNTS: [Count; 8] = [
    ("records_read", "Source records that were committed or accounted for", |counts| counts.read),
    ("rows_written", "Rows added to the table", |counts| counts.written),
    ("records_filtered", "Records that a plugin filtered out, and tombstones", |counts| {
        counts.filtered
    }),
    ("records_rejected", "Records sent to the rejects table", |counts| counts.rejected),
    ("tombstones", "Kafka messages without a value", |counts| counts.tombstones),
    ("changes_late", "Changes that came after a newer one of their key", |counts| {
        counts.effects.unwrap_or_default().late
    }),
    ("data_losses", "Times that a partition no longer held what the table needed", |counts| {
        counts.losses
    }),
    ("lost_offsets", "Offsets that were deleted before they were read", |counts| {
        counts.lost_offsets
    }),
];

pub struct Metrics {
    registry: Registry,
    counts: [Family<Labels, Counter>; COUNTS.len()],
    breaks: Family<Labels, Counter>,
    expectation_failures: Family<Labels, Counter>,
    retries: Family<Labels, Counter>,
    conflicts: Family<Labels, Counter>,
    batches_dropped: Family<Labels, Counter>,
    plugins_refused: Family<Labels, Counter>,
    plugin_seconds: Family<Labels, Counter<f64, AtomicU64>>,
    commit_seconds: Family<Labels, Histogram, fn() -> Histogram>,
    up: Family<Labels, Gauge>,
    lag_offsets: Family<Labels, Gauge>,
    lag_files: Family<Labels, Gauge>,
    files_unread: Family<Labels, Gauge>,
    lag_versions: Family<Labels, Gauge>,
    iceberg_lag: Family<Labels, Gauge>,
    lag_seconds: Family<Labels, Gauge<f64, AtomicU64>>,
    upkeep_failing: Family<Labels, Gauge>,
    states: Mutex<BTreeMap<String, State>>,
    /// The upkeep tasks whose last attempt failed, keyed by dataset name.
    failing_tasks: Mutex<BTreeMap<String, BTreeSet<&'static str>>>,
    unread_files: Mutex<BTreeMap<String, usize>>,
}

/// The state of a dataset. The values are ordered from best to worst.
#[derive(Clone, Copy, PartialEq, PartialOrd, Eq, Ord, Serialize, schemars::JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum State {
    Done,
    Paused,
    Running,
    Starting,
    Retrying,
    Blocked,
    Failed,
}

/// The health of the host and its datasets. It has no error messages, because they may quote data
/// and the route needs no credentials.
#[derive(Serialize, schemars::JsonSchema)]
pub struct Health {
    pub status: Standing,
    pub datasets: BTreeMap<String, State>,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub failing_tasks: BTreeMap<String, BTreeSet<&'static str>>,
    /// For each dataset, how many files have records that cannot be read.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub unread_files: BTreeMap<String, usize>,
}

#[derive(PartialEq, Serialize, schemars::JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Standing {
    Ok,
    Degraded,
    Failing,
}

impl Default for Metrics {
    fn default() -> Self {
        let mut registry = Registry::with_prefix("alluvium");
        fn added<M: prometheus_client::registry::Metric + Clone + Default>(
            registry: &mut Registry,
            name: &str,
            help: &str,
        ) -> M {
            let metric = M::default();
            registry.register(name, help, metric.clone());
            metric
        }
        let commit_seconds = Family::new_with_constructor(
            (|| Histogram::new(exponential_buckets(0.005, 2.0, 14))) as fn() -> Histogram,
        );
        registry.register(
            "commit_seconds",
            "Time from a full batch to its commit",
            commit_seconds.clone(),
        );
        Self {
            counts: COUNTS.map(|(name, help, _)| added(&mut registry, name, help)),
            breaks: added(
                &mut registry,
                "schema_breaks",
                "Breaking schema changes that stopped a batch",
            ),
            plugins_refused: added(
                &mut registry,
                "plugins_refused",
                "New versions of a plugin that did not take over",
            ),
            retries: added(
                &mut registry,
                "retries",
                "Transient errors of the broker, the registry or storage",
            ),
            conflicts: added(
                &mut registry,
                "commit_conflicts",
                "Attempts to commit a version that another writer took first",
            ),
            batches_dropped: added(
                &mut registry,
                "batches_dropped",
                "Batches that were read again, as another writer had moved their position or the schema",
            ),
            plugin_seconds: added(
                &mut registry,
                "plugin_seconds",
                "Time in each plugin, over all threads",
            ),
            commit_seconds,
            expectation_failures: added(
                &mut registry,
                "expectation_failures",
                "Rows that did not meet a rule of `expect`",
            ),
            lag_versions: added(
                &mut registry,
                "lag_versions",
                "Versions of the source table that wait to be read",
            ),
            iceberg_lag: added(
                &mut registry,
                "iceberg_lag_versions",
                "Versions of the table that its Iceberg metadata lacks",
            ),
            up: added(&mut registry, "up", "0 if the dataset is blocked or has failed"),
            lag_offsets: added(
                &mut registry,
                "lag_offsets",
                "Offsets of this host's partitions that are not in the table",
            ),
            lag_files: added(&mut registry, "lag_files", "Files that wait to be read"),
            files_unread: added(
                &mut registry,
                "files_unread",
                "Files whose records cannot be read until someone acts",
            ),
            lag_seconds: added(
                &mut registry,
                "lag_seconds",
                "Age of the oldest Kafka record that is not in the table",
            ),
            upkeep_failing: added(
                &mut registry,
                "upkeep_failing",
                "1 if the last try of iceberg, glue, expire, compact, vacuum or clean failed",
            ),
            states: Mutex::default(),
            failing_tasks: Mutex::default(),
            unread_files: Mutex::default(),
            registry,
        }
    }
}

impl Metrics {
    /// Creates the dataset's counters at zero, so that Prometheus sees their first increase.
    pub fn register(&self, dataset: &Dataset) {
        let name = &dataset.name;
        self.add(name, &Counts::default());
        for family in [
            &self.breaks,
            &self.retries,
            &self.plugins_refused,
            &self.conflicts,
            &self.batches_dropped,
        ] {
            _ = family.get_or_create(&labels(name));
        }
        dataset.expect.iter().for_each(|rule| self.add_failures(name, &rule.name, 0));
        self.set_state(name, State::Running);
    }

    pub fn record(&self, dataset: &str, event: &Event) {
        let labels = labels(dataset);
        match event {
            Event::Progress { .. }
            | Event::Approval { .. }
            | Event::MemberEnded { error: None, .. }
            | Event::Backlog(Backlog::Sql { .. } | Backlog::Routed { .. }) => {}
            Event::Member { dataset, event } => self.record(&dataset.name, event),
            Event::MemberEnded { dataset, error } => self.ended(&dataset.name, *error),
            Event::Backlog(Backlog::Delta { lag_versions, .. }) => {
                _ = self.lag_versions.get_or_create(&labels).set(lag_versions.cast_signed())
            }
            Event::Committed { counts, took, plugins, expectations, .. } => {
                expectations
                    .iter()
                    .for_each(|&(rule, failed)| self.add_failures(dataset, rule, failed));
                self.add(dataset, counts);
                self.commit_seconds.get_or_create(&labels).observe(took.as_secs_f64());
                for (step, (plugin, time)) in plugins.iter().enumerate() {
                    let plugin =
                        [("plugin", plugin.name.clone()), ("step", (step + 1).to_string())];
                    self.plugin_seconds
                        .get_or_create(&[&labels[..], &plugin].concat())
                        .inc_by(time.as_secs_f64());
                }
            }
            Event::Backlog(Backlog::Files { files_waiting, unread, .. }) => {
                self.lag_files.get_or_create(&labels).set(*files_waiting as i64);
                self.files_unread.get_or_create(&labels).set(unread.len() as i64);
                let mut counts = self.unread_files.lock();
                counts.insert(dataset.to_owned(), unread.len());
                counts.retain(|_, count| *count > 0);
            }
            Event::Backlog(Backlog::Kafka { lag_offsets, lag_seconds, .. }) => {
                self.lag_offsets.get_or_create(&labels).set(lag_offsets.cast_signed());
                lag_seconds
                    .inspect(|&seconds| _ = self.lag_seconds.get_or_create(&labels).set(seconds));
            }
            Event::IcebergLag(lag) => {
                _ = self.iceberg_lag.get_or_create(&labels).set(lag.cast_signed())
            }
            Event::Broke => _ = self.breaks.get_or_create(&labels).inc(),
            Event::PluginRefused => _ = self.plugins_refused.get_or_create(&labels).inc(),
            &Event::Contested { conflicts, is_dropped } => {
                self.conflicts.get_or_create(&labels).inc_by(conflicts);
                self.batches_dropped.get_or_create(&labels).inc_by(is_dropped.into());
            }
            Event::Retrying(_) => {
                self.retries.get_or_create(&labels).inc();
                self.set_state(dataset, State::Retrying);
            }
            &Event::Upkeep { task, fails } => {
                self.upkeep_failing
                    .get_or_create(&[labels, vec![("task", task.into())]].concat())
                    .set(fails.into());
                let mut failing = self.failing_tasks.lock();
                let tasks = failing.entry(dataset.to_owned()).or_default();
                if fails {
                    tasks.insert(task)
                } else {
                    tasks.remove(task)
                };
                failing.retain(|_, tasks| !tasks.is_empty());
            }
            Event::Running => self.set_state(dataset, State::Running),
        }
    }

    pub fn ended(&self, dataset: &str, error: Option<&Error>) {
        if let Some(DataLoss { losses, offsets }) = error.and_then(Error::downcast_ref) {
            self.add(
                dataset,
                &Counts {
                    losses: losses.len() as u64,
                    lost_offsets: *offsets,
                    ..Counts::default()
                },
            );
        }
        let state =
            error.map_or(
                State::Done,
                |error| {
                    if error.blocks() { State::Blocked } else { State::Failed }
                },
            );
        self.set_state(dataset, state);
    }

    pub fn exposition(&self) -> String {
        let mut text = String::new();
        // Writing to a string does not fail.
        let _ = prometheus_client::encoding::text::encode(&mut text, &self.registry);
        text
    }

    /// Only the series of these datasets.
    pub fn exposition_of<'a>(&self, datasets: impl IntoIterator<Item = &'a str>) -> String {
        let wanted: BTreeSet<String> = datasets.into_iter().map(escaped).collect();
        let is_wanted = |line: &&str| {
            let label = line.split_once("dataset=\"").map(|(_, rest)| rest);
            let is_in =
                |rest: &str| rest.match_indices('"').any(|(end, _)| wanted.contains(&rest[..end]));
            line.starts_with('#') || label.is_some_and(is_in)
        };
        self.exposition().split_inclusive('\n').filter(is_wanted).collect()
    }

    pub fn health(&self) -> Health {
        self.health_of(|_| true)
    }

    pub fn health_of(&self, counts: impl Fn(&str) -> bool) -> Health {
        fn only<T: Clone>(
            all: &Mutex<BTreeMap<String, T>>,
            counts: impl Fn(&str) -> bool,
        ) -> BTreeMap<String, T> {
            all.lock().clone().into_iter().filter(|(name, _)| counts(name)).collect()
        }
        let (datasets, failing_tasks) =
            (only(&self.states, &counts), only(&self.failing_tasks, &counts));
        let unread_files = only(&self.unread_files, &counts);
        let status = match datasets.values().max() {
            Some(State::Blocked | State::Failed) => Standing::Failing,
            Some(State::Retrying) => Standing::Degraded,
            _ if !failing_tasks.is_empty() || !unread_files.is_empty() => Standing::Degraded,
            _ => Standing::Ok,
        };
        Health { status, datasets, failing_tasks, unread_files }
    }

    pub fn state(&self, dataset: &str) -> State {
        self.states.lock().get(dataset).copied().unwrap_or(State::Starting)
    }

    /// Removes a dataset's gauges, so that none keeps an alert firing forever. Its counters stay.
    pub fn forget(&self, dataset: &str) {
        let labels = labels(dataset);
        for family in [
            &self.up,
            &self.lag_offsets,
            &self.lag_files,
            &self.files_unread,
            &self.lag_versions,
            &self.iceberg_lag,
        ] {
            family.remove(&labels);
        }
        self.lag_seconds.remove(&labels);
        for task in self.failing_tasks.lock().remove(dataset).into_iter().flatten() {
            self.upkeep_failing.remove(&[labels.clone(), vec![("task", task.into())]].concat());
        }
        self.unread_files.lock().remove(dataset);
        self.states.lock().remove(dataset);
    }

    fn add(&self, dataset: &str, counts: &Counts) {
        for (family, (.., count)) in self.counts.iter().zip(COUNTS) {
            family.get_or_create(&labels(dataset)).inc_by(count(counts));
        }
    }

    fn add_failures(&self, dataset: &str, rule: &str, count: u64) {
        let labels = [labels(dataset), vec![("rule", rule.into())]].concat();
        self.expectation_failures.get_or_create(&labels).inc_by(count);
    }

    pub fn set_state(&self, dataset: &str, state: State) {
        self.up.get_or_create(&labels(dataset)).set(state.is_up().into());
        self.states.lock().insert(dataset.to_owned(), state);
    }
}

impl State {
    fn is_up(self) -> bool {
        !matches!(self, Self::Blocked | Self::Failed)
    }
}

fn labels(dataset: &str) -> Labels {
    vec![("dataset", dataset.into())]
}

/// A label's value as the exposition spells it.
fn escaped(value: &str) -> String {
    value.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n")
}
