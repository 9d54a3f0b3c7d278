//! The command line: a thin front over the library, one file a command.

mod backfill;
mod check;
mod init;
mod load;
mod output;
mod plugin;
mod query;
mod rejects;
mod run;
mod schema;
mod status;
mod table;
mod terminal;

use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use chrono::{DateTime, Utc};
use clap::{Args, Parser, Subcommand};

use crate::config::{Config, Dataset};
use crate::error::{Error, Result};
use crate::host::Host;

const DEFAULT_CONFIG: &str = "alluvium.yaml";

/// Takes records through WebAssembly plugins into Delta Lake, exactly once.
#[derive(Parser)]
#[command(name = "alluvium", version)]
#[command(
    after_help = "Exit codes: 0 done, 1 failed, 2 wrong usage or config, 3 blocked by a schema break, an expectation or lost source data"
)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    options: Options,
}

#[derive(Args)]
#[command(next_help_heading = "Global options")]
struct Options {
    /// The config [default: alluvium.yaml]
    #[arg(short, long, global = true, value_name = "FILE")]
    file: Option<PathBuf>,
    /// Report as JSON
    #[arg(long, global = true)]
    json: bool,
    /// Threads for decoding, plugins and encoding [default: all cores]
    #[arg(long, global = true, value_name = "N", env = "ALLUVIUM_THREADS")]
    threads: Option<NonZeroUsize>,
    /// How standard error is written
    #[arg(
        long,
        global = true,
        value_name = "FORMAT",
        default_value = "text",
        env = "ALLUVIUM_LOG_FORMAT"
    )]
    log_format: terminal::LogFormat,
}

#[derive(Subcommand)]
enum Command {
    /// Make a small project that runs at once
    Init(init::Init),
    /// Ingest what is there now and exit; with --follow, keep going
    Run(run::Run),
    /// Ingest one source into one table, with no config file
    Load(load::Load),
    /// Dry run on a sample: the schema after each plugin, and the verdict against the table
    Check(check::Check),
    /// Show each dataset's position, lag and rejects, and whether it is blocked
    Status(status::Status),
    /// Run SQL on tables: FROM orders, or FROM 'lake/orders'
    Query(query::Query),
    /// Show and change schema versions
    #[command(subcommand)]
    Schema(schema::Schema),
    /// See rejected records, or send them through again
    #[command(subcommand)]
    Rejects(rejects::Rejects),
    /// History, compaction, vacuum and restore
    #[command(subcommand)]
    Table(table::Table),
    /// Replay a range of time from Kafka or a raw table, and leave the live positions alone
    Backfill(backfill::Backfill),
    /// Scaffold, build, test and inspect plugins
    #[command(subcommand)]
    Plugin(plugin::Plugin),
}

/// What every command is given.
struct Context {
    options: Options,
    host: Host,
}

/// The exit code of a command that has reported its own errors, as one over many datasets does.
type Exit = u8;

/// The `alluvium` command.
pub fn main() -> ExitCode {
    let Cli { command, options } = Cli::parse();
    crate::panics::quieten_contained_panics();
    terminal::start_logging(options.log_format);
    let result =
        Host::new(options.threads).and_then(|host| dispatch(command, &Context { options, host }));
    ExitCode::from(result.unwrap_or_else(|error| match error {
        // `| head` has seen enough.
        Error::Io(error) if error.kind() == std::io::ErrorKind::BrokenPipe => 0,
        error => {
            tracing::error!("{error}");
            error.exit_code()
        }
    }))
}

fn dispatch(command: Command, context: &Context) -> Result<Exit> {
    match command {
        Command::Init(command) => command.execute(context).map(|()| 0),
        Command::Run(command) => command.execute(context),
        Command::Load(command) => command.execute(context),
        Command::Check(command) => command.execute(context),
        Command::Status(command) => command.execute(context),
        Command::Query(command) => command.execute(context).map(|()| 0),
        Command::Schema(command) => command.execute(context).map(|()| 0),
        Command::Rejects(command) => command.execute(context),
        Command::Table(command) => command.execute(context).map(|()| 0),
        Command::Backfill(command) => command.execute(context),
        Command::Plugin(command) => command.execute(context),
    }
}

impl Context {
    fn config_path(&self) -> &Path {
        self.options.file.as_deref().unwrap_or(Path::new(DEFAULT_CONFIG))
    }

    fn config(&self) -> Result<Config> {
        Config::load(self.config_path(), &self.host.stores)
    }

    /// The dataset of that name, or a stand-in for the table at that path.
    fn dataset_or_table(&self, name: &str) -> Result<Dataset> {
        let (config, path) = (self.config(), location("the table", name.as_ref())?);
        let is_table = self.host.stores.has_folder(&path.join("_delta_log"))?;
        let config = match config {
            Err(_) if is_table => Config::default(),
            Err(_) if self.options.file.is_none() && !self.config_path().exists() => {
                return Err(Error::Usage(format!(
                    "there is no table at {name}, and no {DEFAULT_CONFIG} to name a dataset"
                )));
            }
            config => config?,
        };
        match (
            config.dataset(name),
            config.datasets.iter().find(|dataset| dataset.table.path == path),
        ) {
            (Ok(dataset), _) | (_, Some(dataset)) => Ok(dataset.clone()),
            _ if is_table => Ok(Dataset::of_table(name, path)),
            _ if crate::paths::is_url(&path) => {
                Err(Error::Usage(format!("there is no table at {name}")))
            }
            (Err(unknown), None) => Err(unknown),
        }
    }

    /// The dataset whose rejects a name such as `orders_rejects` stands for.
    fn owner_of_rejects(&self, name: &str) -> Option<Dataset> {
        self.dataset_or_table(name.strip_suffix("_rejects")?).ok()
    }

    fn table_or_rejects(&self, name: &str) -> Result<Dataset> {
        let rejects = || Some(Dataset::of_table(name, self.owner_of_rejects(name)?.rejects.path));
        self.dataset_or_table(name).or_else(|unknown| rejects().ok_or(unknown))
    }
}

/// A path or a URL from the command line.
fn location(what: &str, path: &Path) -> Result<PathBuf> {
    crate::config::location(what, path, Path::new(".")).map_err(Error::Usage)
}

/// Reports a dataset's error, and gives the exit code that it calls for.
fn reported(dataset: &str, result: &Result<()>) -> Exit {
    let Err(error) = result else { return 0 };
    tracing::error_span!("run", %dataset).in_scope(|| tracing::error!("{error}"));
    error.exit_code()
}

/// Of many datasets' codes the lowest but 0 wins: a failure must not pass for a mere block.
fn worst(codes: impl IntoIterator<Item = Exit>) -> Exit {
    codes.into_iter().filter(|&code| code != 0).min().unwrap_or(0)
}

fn time(text: &str) -> Result<DateTime<Utc>, &'static str> {
    let moment = alluvium_values::Moment::parse(text);
    let time = moment.and_then(|moment| DateTime::from_timestamp_micros(moment.to_timestamp()));
    time.ok_or("write it as 2024-01-31T09:00:00Z")
}
