//! `alluvium status`.

use alluvium_model::error::Result;
use alluvium_pipeline::DatasetStatus;
use alluvium_pipeline::catalog::Standing;
use alluvium_source::Backlog;
use bytesize::ByteSize;

use super::client::{Client, Target, escaped};
use super::context::Context;
use super::{Exit, output, reported, worst};
use crate::error::CommandError;

#[derive(clap::Args)]
pub struct Status {
    /// The datasets to show [default: all]
    #[arg(value_name = "DATASET")]
    datasets: Vec<String>,
    /// Ask this server, with ALLUVIUM_TOKEN or with user:password@ in the URL [default:
    /// ALLUVIUM_SERVER, if there is neither a config nor a registry here]
    #[arg(long, value_name = "URL")]
    server: Option<String>,
}

impl Status {
    pub fn execute(self, context: &Context) -> Result<Exit> {
        let mut found = Vec::new();
        let codes = match self.server(context) {
            Some(target) => self.ask(&target.connect(context)?, &mut found)?,
            None => self.look(context, &mut found)?,
        };
        if context.options.json {
            found.iter().try_for_each(output::json)?;
        } else {
            output::table(
                ["dataset", "state", "table version", "position", "lag", "rejects"],
                found.iter().map(row),
            )?;
            for (name, reason) in found
                .iter()
                .filter_map(|status| Some((&status.dataset, status.blocked_reason.as_ref()?)))
            {
                output::line(format!("{name} is blocked: {}", output::printable(reason)))?;
            }
            for status in &found {
                for problem in status.unread().iter().chain(&status.rejects_missing) {
                    output::line(format!("{}: {}", status.dataset, output::printable(problem)))?;
                }
            }
            for DatasetStatus { dataset, glue, iceberg, .. } in &found {
                if let Some(behind) = iceberg.as_ref().filter(|it| it.lag_versions > 0) {
                    let lag = counted(behind.lag_versions, "version");
                    let why = behind.reason.as_ref().map_or(", until the next run".into(), |why| {
                        format!(", and has stopped: {}", output::printable(why))
                    });
                    output::line(format!("{dataset}: its Iceberg metadata is {lag} behind{why}"))?;
                }
                match glue {
                    Some(Standing::Failing { error }) => output::line(format!(
                        "{dataset}: its Glue entry cannot be updated: {}",
                        output::printable(error)
                    ))?,
                    Some(Standing::Behind) => output::line(format!(
                        "{dataset}: its Glue entry is behind, until the next run"
                    ))?,
                    _ => {}
                }
            }
        }
        Ok(worst(codes))
    }

    fn server(&self, context: &Context) -> Option<Target> {
        let is_here = context.has_config() || context.uses_registry();
        let usual = std::env::var("ALLUVIUM_SERVER").ok().filter(|_| !is_here);
        self.server.clone().or(usual).filter(|url| !url.is_empty()).map(Target::at)
    }

    fn look(&self, context: &Context, found: &mut Vec<DatasetStatus>) -> Result<Vec<Exit>> {
        let config = context.config()?;
        let mut codes = vec![super::runner::unlisted(&config, &self.datasets)];
        for dataset in config.select(&self.datasets)? {
            let status = DatasetStatus::of(&context.host, dataset).map(|status| found.push(status));
            codes.push(reported(&dataset.name, &status));
        }
        Ok(codes)
    }

    fn ask(&self, client: &Client, found: &mut Vec<DatasetStatus>) -> Result<Vec<Exit>> {
        let mut names = self.datasets.clone();
        if names.is_empty() {
            let all = client.get("/datasets")?;
            names.extend(output::items(&all["datasets"]).map(|it| output::cell(&it["name"])));
        }
        let mut ask = |name: &String| {
            let mut answer = client.get(&format!("/datasets/{}/status", escaped(name)))?;
            let tables = serde_json::from_value::<Vec<DatasetStatus>>(answer["tables"].take());
            found.extend(tables.map_err(|_| CommandError::AnswerIsNotJson)?);
            Ok(())
        };
        Ok(names.iter().map(|name| reported(name, &ask(name))).collect())
    }
}

fn counted(count: u64, thing: &str) -> String {
    format!("{count} {thing}{}", if count == 1 { "" } else { "s" })
}

fn row(status: &DatasetStatus) -> Vec<String> {
    let (position, lag) = match &status.backlog {
        Some(Backlog::Files { files_read, files_waiting, bytes_waiting, .. }) => {
            let lag =
                format!("{}, {}", counted(*files_waiting as u64, "file"), ByteSize(*bytes_waiting));
            (
                format!("{} read", counted(*files_read as u64, "file")),
                (*files_waiting > 0).then_some(lag),
            )
        }
        Some(Backlog::Kafka { lag_offsets, partitions, .. }) => {
            let offsets: i64 = partitions.iter().filter_map(|partition| partition.offset).sum();
            let position = format!(
                "{} in {}",
                counted(offsets.cast_unsigned(), "offset"),
                counted(partitions.len() as u64, "partition")
            );
            (position, (*lag_offsets > 0).then(|| counted(*lag_offsets, "offset")))
        }
        Some(Backlog::Delta { source_version, lag_versions }) => (
            source_version.map_or("none".into(), |version| format!("source version {version}")),
            (*lag_versions > 0).then(|| counted(*lag_versions, "version")),
        ),
        Some(Backlog::Sql { inputs_changed }) => {
            ("-".into(), inputs_changed.then(|| "inputs changed".into()))
        }
        Some(Backlog::Routed { records_waiting }) => {
            ("routed".into(), (*records_waiting > 0).then(|| counted(*records_waiting, "record")))
        }
        None => Default::default(),
    };
    let state = match (status.blocked, status.unread()) {
        (true, _) => "BLOCKED",
        (_, [_, ..]) => "UNREAD",
        _ => "ok",
    };
    let version = status.table_version.map_or("none".into(), |version| version.to_string());
    vec![
        status.dataset.clone(),
        state.into(),
        version,
        position,
        lag.unwrap_or("none".into()),
        status.rejects.to_string(),
    ]
}
