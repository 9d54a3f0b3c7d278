//! `alluvium plugin`.

use std::path::{Path, PathBuf};

use bytesize::ByteSize;

use super::{Context, Exit, output};
use crate::authoring::{self, Language};
use crate::error::Result;
use crate::plugin::{self, Engine};

#[derive(clap::Subcommand)]
pub enum Plugin {
    /// Scaffold a plugin with a passing test
    New {
        dir: PathBuf,
        #[arg(long)]
        lang: Language,
    },
    /// Build a plugin into a component
    Build {
        #[arg(default_value = ".")]
        dir: PathBuf,
        /// [default: in DIR, named after it]
        #[arg(short, long, value_name = "P.wasm")]
        output: Option<PathBuf>,
    },
    /// Build a plugin, and run its fixtures in the real sandbox
    Test(Test),
    /// Load a component, and show its name, version, digest and columns
    Inspect {
        #[arg(value_name = "P.wasm")]
        path: PathBuf,
    },
    /// Install the toolchains that build plugins
    Setup {
        #[arg(value_name = "LANG", required = true)]
        languages: Vec<Language>,
    },
}

#[derive(clap::Args)]
pub struct Test {
    #[arg(default_value = ".")]
    dir: PathBuf,
    /// Make the plugin's output the expected one
    #[arg(long)]
    record: bool,
    /// [default: DIR/fixtures]
    #[arg(long, value_name = "FOLDER")]
    fixtures: Option<PathBuf>,
    /// Test this component instead of building DIR
    #[arg(long, value_name = "P.wasm")]
    wasm: Option<PathBuf>,
}

impl Plugin {
    pub fn execute(self, context: &Context) -> Result<Exit> {
        match self {
            Self::New { dir, lang } => scaffold(context, &dir, lang)?,
            Self::Build { dir, output } => {
                inspect(context, &authoring::build(&dir, output.as_deref())?, false)?
            }
            Self::Test(test) => return test.execute(context),
            Self::Inspect { path } => inspect(context, &path, true)?,
            Self::Setup { languages } => languages.into_iter().try_for_each(authoring::set_up)?,
        }
        Ok(0)
    }
}

impl Test {
    fn execute(self, context: &Context) -> Result<Exit> {
        let cases = authoring::cases(&self.fixtures.unwrap_or(self.dir.join("fixtures")))?;
        let wasm = self.wasm.map_or_else(|| authoring::build(&self.dir, None), Ok)?;
        let (host, engine) = (&context.host, Engine::new(&context.host)?);
        plugin::inspect(&engine, &wasm)?;
        let mut failed = 0;
        for case in &cases {
            if self.record {
                case.record(host, &engine, &wasm)?;
            }
            let difference = case.check(host, &engine, &wasm)?;
            failed += usize::from(!difference.is_empty());
            if context.options.json {
                output::json(
                    &serde_json::json!({"case": case.name, "passed": difference.is_empty(), "difference": difference}),
                )?;
                continue;
            }
            let verdict = if !difference.is_empty() {
                "FAILED"
            } else if self.record {
                "recorded"
            } else {
                "ok"
            };
            output::line(format!("{}: {verdict}", case.name))?;
            difference
                .lines()
                .try_for_each(|line| output::line(format!("  {}", output::printable(line))))?;
        }
        if !context.options.json {
            output::line(format!(
                "{}: {} passed, {failed} failed",
                wasm.display(),
                cases.len() - failed
            ))?;
        }
        Ok((failed > 0).into())
    }
}

fn scaffold(context: &Context, folder: &Path, language: Language) -> Result<()> {
    authoring::scaffold(folder, language)?;
    let folder = folder.display();
    if context.options.json {
        return output::json(&serde_json::json!({"created": folder.to_string()}));
    }
    output::line(format!(
        "Created {folder}, a plugin that upper-cases `name`. Build and test it with:\n  alluvium plugin test {folder}"
    ))
}

fn inspect(context: &Context, path: &Path, in_full: bool) -> Result<()> {
    let found = plugin::inspect(&Engine::new(&context.host)?, path)?;
    if context.options.json {
        let mut json = serde_json::json!(found);
        json["path"] = path.to_string_lossy().into();
        return output::json(&json);
    }
    let size = ByteSize(found.bytes as u64);
    output::line(format!(
        "{}: {} {}, {size}, sha256 {}",
        path.display(),
        found.name,
        found.version,
        found.sha256
    ))?;
    if in_full {
        let columns =
            found.columns.map_or("all, or as its config says".into(), |columns| columns.join(", "));
        output::line(format!("  columns: {}", output::printable(&columns)))?;
    }
    Ok(())
}
