//! `alluvium status`.

use bytesize::ByteSize;
use serde::Serialize;

use super::{Context, Exit, output, reported, worst};
use crate::config::Dataset;
use crate::error::Result;
use crate::host::Host;
use crate::source::{Backlog, Files, Reading, Source};
use crate::table::{Rejects, Table};

#[derive(clap::Args)]
pub struct Status {
    /// [default: all]
    #[arg(value_name = "DATASET")]
    datasets: Vec<String>,
}

#[derive(Serialize)]
struct DatasetStatus {
    dataset: String,
    table_version: Option<u64>,
    schema_version: Option<u32>,
    #[serde(flatten)]
    backlog: Backlog,
    rejects: usize,
    blocked: bool,
    blocked_reason: Option<String>,
}

impl Status {
    pub fn execute(self, context: &Context) -> Result<Exit> {
        let config = context.config()?;
        let (mut found, mut codes) = (Vec::new(), Vec::new());
        for dataset in config.select(&self.datasets)? {
            let status = DatasetStatus::of(&context.host, dataset).map(|status| found.push(status));
            codes.push(reported(&dataset.name, &status));
        }
        if context.options.json {
            found.iter().try_for_each(output::json)?;
        } else {
            output::table(
                ["dataset", "state", "table version", "position", "lag", "rejects"],
                found.iter().map(DatasetStatus::row),
            )?;
            for (name, reason) in found
                .iter()
                .filter_map(|status| Some((&status.dataset, status.blocked_reason.as_ref()?)))
            {
                output::line(format!("{name} is blocked: {}", output::printable(reason)))?;
            }
        }
        Ok(worst(codes))
    }
}

impl DatasetStatus {
    fn of(host: &Host, dataset: &Dataset) -> Result<Self> {
        let table = Table::open(host, &dataset.table.path)?;
        let mut files = Files::new(dataset, Reading::New)?;
        files.resume(&table)?;
        let blocked_reason = table.open_proposal()?.map(|version| version.state.reason);
        let mut rejects = Rejects::open(host, &dataset.rejects.path)?.read(&table)?;
        Ok(Self {
            dataset: dataset.name.clone(),
            table_version: table.version(),
            schema_version: Some(table.schema_state()?.version).filter(|&version| version > 0),
            backlog: files.backlog(),
            rejects: rejects.try_fold(0, |count, reject| reject.map(|_| count + 1))?,
            blocked: blocked_reason.is_some(),
            blocked_reason,
        })
    }

    fn row(&self) -> Vec<String> {
        let Backlog { files_read, files_waiting, bytes_waiting, .. } = self.backlog;
        let files = |count: usize| format!("{count} file{}", if count == 1 { "" } else { "s" });
        vec![
            self.dataset.clone(),
            if self.blocked { "BLOCKED" } else { "ok" }.into(),
            self.table_version.map_or("none".into(), |version| version.to_string()),
            format!("{} read", files(files_read)),
            if files_waiting == 0 {
                "none".into()
            } else {
                format!("{}, {}", files(files_waiting), ByteSize(bytes_waiting))
            },
            self.rejects.to_string(),
        ]
    }
}
