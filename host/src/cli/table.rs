//! `alluvium table`.

use std::time::Duration;

use alluvium_model::error::Result;
use alluvium_model::units::parse_size;
use alluvium_pipeline::catalog;
use alluvium_pipeline::config::Dataset;
use alluvium_table::{Compaction, Past, SAFE_RETENTION, Sweep, TARGET_BYTES, TimeTravel};
use chrono::{DateTime, SecondsFormat, Utc};
use serde::Serialize;
use serde_json::Value;

use super::context::Context;
use super::{output, time};
use crate::error::CommandError;

#[derive(clap::Subcommand)]
pub enum Table {
    /// List the commits, newest first, with their row counts and plugin versions
    History {
        /// A dataset's name or a table's path
        table: String,
        /// The most commits to show [default: all]
        #[arg(long, value_name = "N")]
        limit: Option<usize>,
    },
    /// Join small files into large ones, purge deleted rows, and sort new files by `table.cluster_by`
    Optimize {
        /// A dataset's name or a table's path
        table: String,
        /// Also sort the rows, so that filters on these columns skip files [default: `table.compact.zorder`]
        #[arg(long, value_name = "COLUMN", value_delimiter = ',')]
        zorder: Vec<String>,
        /// The size that the new files should have [default: `table.compact.target_size`, else
        /// 128MiB]
        #[arg(long, value_name = "SIZE", value_parser = parse_size)]
        target_size: Option<usize>,
    },
    /// Delete the data files that no recent version needs, and those that a crash left
    Vacuum {
        /// A dataset's name or a table's path
        table: String,
        /// Keep all that versions this recent need, such as 168h [default: `table.vacuum.retain`, else the table's own, else 7d]
        #[arg(long, value_name = "TIME", value_parser = humantime::parse_duration)]
        retain: Option<Duration>,
        /// List the files, and delete nothing
        #[arg(long)]
        dry_run: bool,
        /// Allow a retention under 7 days
        #[arg(long)]
        force: bool,
    },
    /// Delete the log entries that are past `delta.logRetentionDuration`, and the state that only they needed
    Clean {
        /// A dataset's name or a table's path
        table: String,
    },
    /// Make an earlier version the newest. Records ingested since then are read again only with --rewind
    Restore {
        /// A dataset's name or a table's path
        table: String,
        /// The version to restore
        #[arg(long, value_name = "N", required_unless_present = "as_of", conflicts_with = "as_of")]
        version: Option<u64>,
        /// Restore the version that was current at this time, in UTC unless it has a zone
        #[arg(long, value_name = "TIME", value_parser = time)]
        as_of: Option<DateTime<Utc>>,
        /// Put the source positions and the rejects back too, so that the records since are ingested again
        #[arg(long)]
        rewind: bool,
        /// Allow a version from before an `erase`, which brings the erased rows and keys back
        #[arg(long)]
        undo_erase: bool,
    },
}

#[derive(Serialize)]
struct Done<'a, T> {
    table: &'a str,
    table_version: Option<u64>,
    #[serde(flatten)]
    what: T,
}

impl Table {
    pub fn execute(self, context: &Context) -> Result<()> {
        let (Self::History { table: name, .. }
        | Self::Optimize { table: name, .. }
        | Self::Vacuum { table: name, .. }
        | Self::Clean { table: name }
        | Self::Restore { table: name, .. }) = &self;
        let dataset = context.table_or_rejects(name)?;
        if matches!(self, Self::Optimize { .. } | Self::Restore { .. }) {
            context.check_has_rows(&dataset)?;
        }
        let (host, settings) = (&context.host, &dataset.table);
        let mut table = host.open_table(&settings.path)?;
        table.check_exists()?;
        match &self {
            Self::History { limit, .. } => {
                history(context, &table.history(limit.unwrap_or(usize::MAX))?)
            }
            Self::Optimize { zorder, target_size, .. } => {
                let usual = settings.compact.as_ref();
                let zorder =
                    usual.filter(|_| zorder.is_empty()).map_or(zorder, |usual| &usual.zorder);
                let target_bytes =
                    target_size.or(usual.map(|usual| usual.target_size)).unwrap_or(TARGET_BYTES);
                let cluster_by = &settings.cluster_by;
                let compaction =
                    Compaction { zorder, cluster_by, target_bytes, is_scheduled: false };
                let done = table.optimize(&compaction, &host.stop)?;
                catalog::sync_or_warn(host, &dataset, &table);
                report(context, name, &table, &done, &done)
            }
            Self::Vacuum { retain, dry_run, force, .. } => {
                let retain = retain.or(settings.vacuum.as_ref().and_then(|usual| usual.retain));
                let retain = retain.map_or_else(|| table.retention(), Ok)?;
                if retain < SAFE_RETENTION && !force && !dry_run {
                    return Err(CommandError::RetentionTooShort {
                        retention: humantime::format_duration(retain).to_string(),
                    }
                    .into());
                }
                let done =
                    table.vacuum(retain, if *dry_run { Sweep::DryRun } else { Sweep::Full })?;
                if !dry_run {
                    catalog::sync_or_warn(host, &dataset, &table);
                } else if !context.options.json {
                    done.files.iter().try_for_each(|file| output::line(output::printable(file)))?;
                }
                report(context, name, &table, &done, &done)
            }
            Self::Clean { .. } => {
                table.clean().and_then(|done| report(context, name, &table, &done, &done))
            }
            Self::Restore { version, as_of, rewind, undo_erase, .. } => restore(
                context,
                &dataset,
                &mut table,
                TimeTravel::of(*version, *as_of),
                *rewind,
                *undo_erase,
            ),
        }
    }
}

fn restore(
    context: &Context,
    dataset: &Dataset,
    table: &mut alluvium_table::Table,
    to: TimeTravel,
    asks_to_rewind: bool,
    may_undo_erasure: bool,
) -> Result<()> {
    let version = table.version_for(to)?;
    let rewind = asks_to_rewind || table.was_rewound_past(version)?;
    if rewind {
        dataset.check_unrouted("--rewind").map_err(alluvium_pipeline::ConfigError::invalid)?;
    }
    let mut rejects =
        rewind.then(|| context.host.open_rejects(&dataset.rejects.path)).transpose()?;
    let is_bare_path = dataset.base.as_os_str().is_empty();
    if let Some(rejects) = &rejects
        && is_bare_path
        && !rejects.is_for(table)?
    {
        return Err(CommandError::RejectsElsewhere { path: dataset.rejects.path.clone() }.into());
    }
    let done = table.restore(version, rejects.as_mut(), may_undo_erasure)?;
    catalog::sync_or_warn(&context.host, dataset, table);
    context.audit(dataset, "table.restore", &format!("to version {}", done.restored_version));
    let positions = match rewind {
        true if !asks_to_rewind => {
            "That undoes a rewind, so the source positions and the rejects are those of that version too"
        }
        true => "The source positions went back too, so what came since is ingested again",
        false => {
            "The source positions stay, so what came since is not ingested again; --rewind would do that"
        }
    };
    let words = format!(
        "version {} now has the rows of version {}. {positions}",
        table.version().unwrap_or(0),
        done.restored_version
    );
    report(context, &dataset.name, table, &done, &words)
}

fn report(
    context: &Context,
    name: &str,
    table: &alluvium_table::Table,
    what: &impl Serialize,
    words: &dyn std::fmt::Display,
) -> Result<()> {
    match context.options.json {
        true => output::json(&Done { table: name, table_version: table.version(), what }),
        false => output::line(format!("{name}: {words}")),
    }
}

fn history(context: &Context, history: &[Past]) -> Result<()> {
    if context.options.json {
        return history.iter().try_for_each(output::json);
    }
    let row = |past: &Past| {
        let ours = |key: &str| past.ours.get(key).unwrap_or(&Value::Null);
        let counts = ["written", "inserted", "updated", "deleted", "rejected"].into_iter();
        let counts = counts.filter_map(|key| {
            Some(format!("{key} {}", ours(key).as_u64().filter(|&count| count > 0)?))
        });
        let rows = match (ours("written"), ours("restored_version"), past.rows_in_added_files) {
            (Value::Number(_), ..) => counts.collect::<Vec<_>>().join(", "),
            (_, Value::Number(version), _) => format!("those of version {version}"),
            _ if ours("summary").is_string() => output::cell(ours("summary")),
            (.., Some(rows)) if rows > 0 => format!("{rows} in new files"),
            _ => String::new(),
        };
        let plugin = |plugin: &Value| {
            let [name, version, sha256] =
                ["name", "version", "sha256"].map(|key| plugin[key].as_str().unwrap_or_default());
            let own = format!("{name}@{version}");
            format!("{} ({sha256:.8})", plugin["use"].as_str().unwrap_or(&own))
        };
        vec![
            past.version.to_string(),
            past.timestamp.to_rfc3339_opts(SecondsFormat::Millis, true),
            past.operation.clone().unwrap_or_default(),
            rows,
            format!("+{} -{}", past.files_added, past.files_removed),
            ours("plugins")
                .as_array()
                .into_iter()
                .flatten()
                .map(plugin)
                .collect::<Vec<_>>()
                .join(", "),
        ]
    };
    output::table(
        ["version", "time", "operation", "rows", "files", "plugins"],
        history.iter().map(row),
    )
}
