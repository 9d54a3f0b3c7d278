//! Builds a Rust plugin's source into a component.

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use serde::Deserialize;

use crate::error::{Error, Result};
use crate::paths;

const TARGET: &str = "wasm32-unknown-unknown";

/// The part of cargo's JSON messages that names what it built.
#[derive(Deserialize)]
struct Artifact {
    manifest_path: PathBuf,
    filenames: Vec<PathBuf>,
}

/// Writes the component to `output`, or into `folder` under the crate's name, and gives its path.
pub fn build(folder: &Path, output: Option<&Path>) -> Result<PathBuf> {
    let manifest = paths::resolved(&folder.join("Cargo.toml"));
    if !manifest.is_file() {
        return Err(Error::Usage(format!(
            "{} has no Cargo.toml. Name the folder of a Rust plugin",
            folder.display()
        )));
    }
    let built = cargo()?
        .args([
            "build",
            "--release",
            "--target",
            TARGET,
            "--message-format=json-render-diagnostics",
        ])
        .current_dir(folder)
        .stderr(Stdio::inherit())
        .output()?;
    if !built.status.success() {
        return Err(Error::Failed(format!("cargo could not build {}", folder.display())));
    }
    let module = built
        .stdout
        .split(|&byte| byte == b'\n')
        .filter_map(|line| serde_json::from_slice::<Artifact>(line).ok())
        .filter(|artifact| paths::resolved(&artifact.manifest_path) == manifest)
        .flat_map(|artifact| artifact.filenames)
        .find(|file| file.extension().is_some_and(|extension| extension == "wasm"))
        .ok_or_else(|| {
            Error::Usage(
                "cargo built no .wasm file. Set `crate-type = [\"cdylib\"]` under `[lib]`".into(),
            )
        })?;
    let component = wit_component::ComponentEncoder::default()
        .validate(true)
        .module(&std::fs::read(&module)?)
        .and_then(|mut encoder| encoder.encode())
        .map_err(|error| {
            Error::Failed(format!("cannot make a component of {}: {error:#}", module.display()))
        })?;
    let output =
        output.map_or_else(|| folder.join(module.file_name().unwrap_or_default()), Path::to_owned);
    write_whole(&output, &component)
        .map_err(|error| Error::Failed(format!("cannot write {}: {error}", output.display())))?;
    Ok(output)
}

/// Cargo itself where it has the target, else the stand-in that scripts/setup-wasm.sh installs.
fn cargo() -> Result<Command> {
    let libraries =
        Command::new("rustc").args(["--print", "target-libdir", "--target", TARGET]).output();
    if libraries
        .is_ok_and(|found| Path::new(String::from_utf8_lossy(&found.stdout).trim()).is_dir())
    {
        return Ok(Command::new("cargo"));
    }
    let stand_in = dirs::home_dir().map(|home| home.join(".local/share/alluvium/cargo-wasm"));
    stand_in.filter(|path| path.is_file()).map(Command::new).ok_or_else(|| {
        Error::Failed(format!(
            "Rust cannot build for WebAssembly here. Run `rustup target add {TARGET}`"
        ))
    })
}

/// By a rename, so that a host that starts meanwhile never reads half a plugin.
fn write_whole(path: &Path, bytes: &[u8]) -> std::io::Result<()> {
    std::fs::create_dir_all(std::path::absolute(path)?.with_file_name(""))?;
    let temporary = path.with_extension(format!("{}.tmp", std::process::id()));
    std::fs::write(&temporary, bytes)?;
    std::fs::rename(temporary, path)
}
