//! Builds a plugin's source into a component.

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use alluvium_model::error::{Error, Result};
use alluvium_script::{Fetching, Script};
use alluvium_store::paths;
use serde::Deserialize;
use wasi_preview1_component_adapter_provider::{
    WASI_SNAPSHOT_PREVIEW1_ADAPTER_NAME, WASI_SNAPSHOT_PREVIEW1_REACTOR_ADAPTER,
};
use wit_component::{ComponentEncoder, StringEncoding};

use super::sdk::{self, Language};
use crate::error::AuthoringError;
use crate::runtimes::runtime;

const RUST_TARGET: &str = "wasm32-unknown-unknown";
/// Cargo adds this to a project's own `build.rustflags`. Any other flags of the user's replace it.
const VECTORS: &str = r#"--config=build.rustflags=["-Ctarget-feature=+simd128"]"#;
const TOOLCHAIN_MISSING: i32 = 127;

/// The part of cargo's JSON messages that names what it built.
#[derive(Deserialize)]
struct Artifact {
    manifest_path: PathBuf,
    filenames: Vec<PathBuf>,
}

/// Writes the component to `output`, or else to `folder` under the folder's name. Returns its path.
/// `folder` may also be a script.
pub fn build(folder: &Path, output: Option<&Path>) -> Result<PathBuf> {
    if let Some(language) = alluvium_script::Language::of(folder).filter(|_| !folder.is_dir()) {
        let output = output.map_or_else(|| folder.with_extension("wasm"), Path::to_owned);
        let script = Script::read(folder, Fetching::AlsoSources)?;
        return sdk::write(&output, &script.on(runtime(language)?)?).map(|()| output);
    }
    let (language, name) = (Language::of(folder)?, super::plugin_name(folder));
    let built = match language {
        Language::Rust => build_rust(folder)?,
        Language::Python => build_python(folder, &name)?,
        _ => build_by_script(language, folder, &name)?,
    };
    let component = match wasmparser::Parser::is_component(&built) {
        true => built,
        false => componentize(built, language != Language::Rust).map_err(|error| {
            AuthoringError::NotAComponent { folder: folder.to_owned(), error: format!("{error:#}") }
        })?,
    };
    let output = output.map_or_else(|| folder.join(name + ".wasm"), Path::to_owned);
    sdk::write(&output, &component)?;
    Ok(output)
}

fn build_python(folder: &Path, name: &str) -> Result<Vec<u8>> {
    // Only editors and unit tests read this copy of the SDK.
    if folder.join(sdk::FOLDER).join("guest-sdk").is_dir()
        || folder.join("pyproject.toml").is_file()
    {
        sdk::unpack(Language::Python, &folder.join(sdk::FOLDER))?;
    }
    let mut script = Script::read_with_folder(&folder.join("plugin.py"))?;
    script.name = name.to_owned();
    script.on(runtime(alluvium_script::Language::Python)?)
}

fn build_by_script(language: Language, folder: &Path, name: &str) -> Result<Vec<u8>> {
    let root = std::path::absolute(folder.join(sdk::FOLDER))?;
    let built = root.join(format!("built-{}.wasm", std::process::id()));
    let mut script = sdk::script(language, &sdk::unpack(language, &root)?, "build.sh")?;
    match script.arg(&built).env("ALLUVIUM_PLUGIN_NAME", name).current_dir(folder).status()?.code()
    {
        Some(0) => {
            Ok(std::fs::read(&built)
                .and_then(|bytes| std::fs::remove_file(&built).map(|()| bytes))?)
        }
        Some(TOOLCHAIN_MISSING) => Err(language.missing_toolchain()),
        _ => Err(failed(folder)),
    }
}

fn build_rust(folder: &Path) -> Result<Vec<u8>> {
    let manifest = paths::resolved(&folder.join("Cargo.toml"));
    if std::fs::read_to_string(&manifest)?.contains(sdk::FOLDER) {
        sdk::unpack(Language::Rust, &folder.join(sdk::FOLDER))?;
    }
    let built = cargo()?
        .args(["build", "--release", "--target", RUST_TARGET, VECTORS])
        .arg("--message-format=json-render-diagnostics")
        .current_dir(folder)
        .stderr(Stdio::inherit())
        .output()?;
    if !built.status.success() {
        return Err(failed(folder));
    }
    let module = built
        .stdout
        .split(|&byte| byte == b'\n')
        .filter_map(|line| serde_json::from_slice::<Artifact>(line).ok())
        .filter(|artifact| paths::resolved(&artifact.manifest_path) == manifest)
        .flat_map(|artifact| artifact.filenames)
        .find(|file| file.extension().is_some_and(|extension| extension == "wasm"))
        .ok_or(AuthoringError::NoWasmFile)?;
    Ok(std::fs::read(module)?)
}

/// Returns cargo if it has the wasm target, or else the wrapper from the Rust SDK's setup.sh.
fn cargo() -> Result<Command> {
    let libraries =
        Command::new("rustc").args(["--print", "target-libdir", "--target", RUST_TARGET]).output();
    if libraries
        .is_ok_and(|found| Path::new(String::from_utf8_lossy(&found.stdout).trim()).is_dir())
    {
        return Ok(Command::new("cargo"));
    }
    let stand_in = Language::Rust.tools()?.join("cargo-wasm");
    if stand_in.is_file() {
        Ok(Command::new(stand_in))
    } else {
        Err(Language::Rust.missing_toolchain())
    }
}

/// Wraps a core module in a component. `needs_contract` embeds the WIT types, which a module with
/// hand-written bindings lacks.
pub fn componentize(
    mut module: Vec<u8>,
    needs_contract: bool,
) -> Result<Vec<u8>, Box<dyn std::error::Error + Send + Sync>> {
    if needs_contract {
        let mut resolve = wit_parser::Resolve::default();
        let package = resolve.push_str("plugin.wit", include_str!("../../../wit/plugin.wit"))?;
        let world = resolve.select_world(&[package], None)?;
        wit_component::embed_component_metadata(
            &mut module,
            &resolve,
            world,
            StringEncoding::UTF8,
        )?;
    }
    let encoder = ComponentEncoder::default().validate(true).module(&module);
    let encoder = encoder.and_then(|encoder| {
        encoder.adapter(WASI_SNAPSHOT_PREVIEW1_ADAPTER_NAME, WASI_SNAPSHOT_PREVIEW1_REACTOR_ADAPTER)
    });
    Ok(encoder.and_then(|mut encoder| encoder.encode()).map_err(|error| format!("{error:#}"))?)
}

fn failed(folder: &Path) -> Error {
    Error::from(AuthoringError::BuildFailed { folder: paths::resolved(folder) })
}
