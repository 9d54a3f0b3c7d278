//! The command line: a thin layer over the other crates, with one file for each command.

mod apply;
mod backfill;
mod check;
mod client;
mod context;
mod dataset;
mod erase;
mod generate;
mod init;
mod load;

mod output;
mod pipe;
mod plugin;
mod positions;
mod query;
mod rejects;
mod reload;
mod run;
mod runner;
mod schema;
mod serve;
mod status;
mod table;
mod terminal;

use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use alluvium_model::error::Result;
use alluvium_pipeline::ConfigError;
use chrono::{DateTime, Utc};
use clap::{Args, Parser, Subcommand};
use context::Context;

use crate::exit::exit_code;

const DEFAULT_CONFIG: &str = "alluvium.yaml";

/// Takes records through WebAssembly plugins into Delta Lake, exactly once.
#[derive(Parser)]
#[command(name = "alluvium", version)]
#[command(
    after_help = "Exit codes: 0 done, 1 failed, 2 wrong usage or config, 3 blocked by a schema break, an expectation, lost source data or positions that cannot be trusted"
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
    /// The config file [default: alluvium.yaml]
    #[arg(short, long, global = true, value_name = "FILE")]
    file: Option<PathBuf>,
    /// The registry: a SQLite file, or postgres://… [default: .alluvium/registry.db beside the
    /// config]
    #[arg(
        long,
        global = true,
        value_name = "URL",
        env = "ALLUVIUM_REGISTRY",
        hide_env_values = true
    )]
    registry: Option<String>,
    /// Take the datasets from the registry. This is the default if there is no config file
    #[arg(long, global = true)]
    registered: bool,
    /// Print the results as JSON
    #[arg(long, global = true)]
    json: bool,
    /// The number of threads that decode, run plugins and encode [default: all cores]
    #[arg(long, global = true, value_name = "N", env = "ALLUVIUM_THREADS")]
    threads: Option<NonZeroUsize>,
    /// The format of the messages on standard error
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
    /// Create a small project that is ready to run
    Init(init::Init),
    /// Ingest what the sources have now and exit, or keep going with --follow
    Run(run::Run),
    /// Ingest one source into one table, with no config file
    Load(load::Load),
    /// Try a sample without writing: show the columns after each step, whether they fit the
    /// table, and with --rows the rows
    Check(check::Check),
    /// Show each dataset's position, lag and rejects, and whether it is blocked
    Status(status::Status),
    /// Run SQL on tables: FROM orders, or FROM 'lake/orders'
    Query(query::Query),
    /// Show and change schema versions
    #[command(subcommand)]
    Schema(schema::Schema),
    /// List rejected records, or retry them
    #[command(subcommand)]
    Rejects(rejects::Rejects),
    /// Show a table's history, or compact, vacuum, clean or restore it
    #[command(subcommand)]
    Table(table::Table),
    /// Replay a time range from Kafka or a raw table, without moving the live positions
    Backfill(backfill::Backfill),
    /// Build a table again from its source with today's config, and swap it in with one commit
    Reload(reload::Reload),
    /// Remove a person's rows from the table, its changelog, its remembered changes and its rejects
    Erase(erase::Erase),
    /// Show or set how far a dataset has read its source
    #[command(subcommand)]
    Positions(positions::Positions),
    /// Scaffold, build, test, inspect and register plugins
    #[command(subcommand)]
    Plugin(plugin::Plugin),
    /// Store the config's datasets in the registry, after showing the difference
    Apply(apply::Apply),
    /// List datasets, and pause, resume, roll back or delete registered ones
    Dataset(dataset::Dataset),
    /// Run every registered dataset, with the API and the console
    Serve(serve::Serve),
    /// Send an Arrow IPC stream through plugins, from standard input to standard output
    Pipe(pipe::Pipe),
    /// Print the config's JSON Schema, or shell completions
    #[command(subcommand)]
    Generate(generate::Generate),
}

/// The exit code of a command that has reported its own errors, as one over many datasets does.
type Exit = u8;

/// The `alluvium` command.
pub fn main() -> ExitCode {
    let Cli { command, options } = Cli::parse();
    alluvium_model::panics::quieten_contained_panics();
    terminal::start_logging(options.log_format);
    let result = Context::new(options).and_then(|context| dispatch(command, &context));
    ExitCode::from(result.unwrap_or_else(|error| match error {
        // The reader has closed the pipe, as `| head` does.
        error if error.io_kind() == Some(std::io::ErrorKind::BrokenPipe) => 0,
        error => {
            tracing::error!("{error}");
            exit_code(&error)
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
        Command::Reload(command) => command.execute(context),
        Command::Erase(command) => command.execute(context).map(|()| 0),
        Command::Positions(command) => command.execute(context).map(|()| 0),
        Command::Plugin(command) => command.execute(context),
        Command::Apply(command) => command.execute(context).map(|()| 0),
        Command::Dataset(command) => command.execute(context).map(|()| 0),
        Command::Serve(command) => command.execute(context).map(|()| 0),
        Command::Pipe(command) => command.execute(context).map(|()| 0),
        Command::Generate(command) => command.execute().map(|()| 0),
    }
}

/// The user name under which the audit trail records a local command.
fn operator() -> String {
    let user = ["USER", "LOGNAME"].iter().find_map(|name| std::env::var(name).ok());
    format!("{} (local)", user.unwrap_or("operator".into()))
}

/// Resolves a path or a URL from the command line.
fn location(what: &str, path: &Path) -> Result<PathBuf> {
    alluvium_store::location(what, path, Path::new(".")).map_err(ConfigError::invalid)
}

/// Reports a dataset's error, and returns its exit code.
fn reported(dataset: &str, result: &Result<()>) -> Exit {
    let Err(error) = result else { return 0 };
    tracing::error_span!("run", %dataset).in_scope(|| tracing::error!("{error}"));
    exit_code(error)
}

/// Returns the lowest code other than 0, so that a blocked dataset (3) cannot hide a failure (1).
fn worst(codes: impl IntoIterator<Item = Exit>) -> Exit {
    codes.into_iter().filter(|&code| code != 0).min().unwrap_or(0)
}

fn time(text: &str) -> Result<DateTime<Utc>, &'static str> {
    let moment = alluvium_values::Moment::parse(text);
    let time = moment.and_then(|moment| DateTime::from_timestamp_micros(moment.to_timestamp()));
    time.ok_or("write it as 2024-01-31T09:00:00Z")
}
