//! `alluvium erase`.

use alluvium_model::error::Result;
use alluvium_pipeline::erase::{self, Manner, Report};

use super::context::Context;
use super::output;

#[derive(clap::Args)]
pub struct Erase {
    /// The dataset's name
    dataset: String,
    /// A condition on the table's columns. In a keyed table, all rows of the keys that meet it go,
    /// and their later records are left out
    #[arg(long = "where", value_name = "SQL", required_unless_present = "readmit")]
    condition: Option<String>,
    /// Count what would go, and change nothing
    #[arg(long)]
    dry_run: bool,
    /// Delete old files and log entries too, which ends time travel to earlier versions
    #[arg(long)]
    now: bool,
    /// Let the records of an erased key in again: a value for each key column
    #[arg(long, value_name = "VALUE", num_args = 1.., conflicts_with_all = ["condition", "dry_run", "now"])]
    readmit: Vec<String>,
}

impl Erase {
    pub fn execute(self, context: &Context) -> Result<()> {
        let (dataset, host) = (context.defined_dataset(&self.dataset)?, &context.host);
        context.check_has_rows(&dataset)?;
        let Some(condition) = &self.condition else {
            erase::readmit(&mut host.open_table(&dataset.table.path)?, &self.readmit)?;
            context.audit(&dataset, "table.readmit", "one key");
            return match context.options.json {
                true => {
                    output::json(&serde_json::json!({"dataset": dataset.name, "readmitted": true}))
                }
                false => output::line(format!(
                    "{}: new records of that key are taken again",
                    dataset.name
                )),
            };
        };
        let router =
            dataset.route().map(|_| context.defined_dataset(dataset.written_name())).transpose()?;
        let manner =
            Manner { router: router.as_ref(), is_dry_run: self.dry_run, is_immediate: self.now };
        let report = erase::erase(host, &dataset, condition, manner)?;
        if !self.dry_run {
            context.audit(&dataset, "table.erase", &counts(&report));
        }
        if context.options.json {
            return output::json(&report);
        }
        let verb = if self.dry_run { "would erase" } else { "erased" };
        output::line(format!("{}: {verb} {}", dataset.name, counts(&report)))?;
        if report.unreadable_rejects > 0 {
            output::line(format!(
                "{} rejects cannot be decoded, show none of the rows' own values, and stay. See `alluvium rejects list`",
                report.unreadable_rejects
            ))?;
        }
        output::line("What stays:")?;
        report
            .stays
            .iter()
            .try_for_each(|it| output::line(format!("  {}: until {}", it.what, it.until)))
    }
}

fn counts(report: &Report) -> String {
    let Report { keys, rows, changelog_rows, remembered_rows, rejects, .. } = report;
    format!(
        "keys {keys}, rows {rows}, changelog rows {changelog_rows}, remembered changes {remembered_rows}, rejects {rejects}"
    )
}
