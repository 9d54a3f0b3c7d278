//! `alluvium plugin`.

use std::path::PathBuf;

use bytesize::ByteSize;

use super::{Context, output};
use crate::error::Result;
use crate::plugin::{self, Engine};

#[derive(clap::Subcommand)]
pub enum Plugin {
    /// Build a Rust plugin into a component
    Build {
        #[arg(default_value = ".")]
        dir: PathBuf,
        /// [default: in DIR, named after the crate]
        #[arg(short, long, value_name = "P.wasm")]
        output: Option<PathBuf>,
    },
    /// Load a component, and show its name, version and digest
    Inspect {
        #[arg(value_name = "P.wasm")]
        path: PathBuf,
    },
}

impl Plugin {
    pub fn execute(self, context: &Context) -> Result<()> {
        let path = match self {
            Self::Build { dir, output } => plugin::build(&dir, output.as_deref())?,
            Self::Inspect { path } => path,
        };
        let found = plugin::inspect(&Engine::new()?, &path)?;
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
        ))
    }
}
