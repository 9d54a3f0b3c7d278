//! Builds the built-in plugins, if a WebAssembly toolchain is installed.

use std::fmt::Write;
use std::path::{Path, PathBuf};
use std::process::Command;

use super::Result;

const PLUGINS: [&str; 6] = ["mask", "cast", "flatten", "explode", "lookup", "parse-json"];
const TARGET: &str = "wasm32-unknown-unknown";
/// The folder under HOME in which the Rust SDK's setup.sh installs its cargo wrapper.
const TOOLS: &str = ".local/share/alluvium/toolchains/rust";

/// Variables that the outer cargo sets for the host's build, and that would mislead the inner one.
const NOT_INHERITED: [&str; 6] = [
    "CARGO_ENCODED_RUSTFLAGS",
    "RUSTFLAGS",
    "RUSTC_WORKSPACE_WRAPPER",
    "CARGO_BUILD_TARGET",
    "CARGO_BUILD_BUILD_DIR",
    "CLIPPY_ARGS",
];

pub fn list(root: &Path, out: &Path) -> Result<String> {
    println!("cargo::rerun-if-env-changed=HOME");
    let Some(mut cargo) = cargo()? else {
        println!(
            "cargo::warning=Rust has no {TARGET} target, so `use: builtin:…` will not work. Your own plugins will."
        );
        return Ok("&[]".into());
    };
    // All profiles share this folder. It lies outside their own, which the outer cargo has locked.
    let folder = out.ancestors().nth(4).unwrap_or(out).join("builtin");
    cargo.current_dir(root).args(["build", "--release", "--target", TARGET]);
    // As in `plugin build`, so that the two can share what they compile.
    cargo.arg(r#"--config=build.rustflags=["-Ctarget-feature=+simd128"]"#);
    cargo.arg("--target-dir").arg(&folder).args(PLUGINS.map(|name| format!("--package={name}")));
    NOT_INHERITED.iter().for_each(|name| _ = cargo.env_remove(name));
    if !cargo.env("CARGO_PROFILE_RELEASE_STRIP", "debuginfo").status()?.success() {
        return Err("the ready-made plugins do not build; see above".into());
    }
    let mut list = String::from("&[\n");
    for name in PLUGINS {
        println!("cargo::rerun-if-changed=../plugins/{name}");
        let file = format!("{}.wasm", name.replace('-', "_"));
        std::fs::copy(folder.join(TARGET).join("release").join(&file), out.join(&file))?;
        writeln!(list, r#"({name:?}, include_bytes!(concat!(env!("OUT_DIR"), "/{file}"))),"#)?;
    }
    Ok(list + "]")
}

fn cargo() -> Result<Option<Command>> {
    let mut rustc = Command::new(std::env::var("RUSTC")?);
    let libraries = rustc.args(["--print", "target-libdir", "--target", TARGET]).output()?.stdout;
    let libraries = PathBuf::from(String::from_utf8(libraries)?.trim());
    if libraries.is_dir() {
        return Ok(Some(Command::new(std::env::var("CARGO")?)));
    }
    let stand_in = std::env::home_dir().map(|home| home.join(TOOLS).join("cargo-wasm"));
    let stand_in = stand_in.filter(|stand_in| stand_in.is_file());
    // Watching the targets folder reruns this script when rustup adds the target later.
    if let (None, Some(targets)) = (&stand_in, libraries.ancestors().nth(2)) {
        println!("cargo::rerun-if-changed={}", targets.display());
    }
    Ok(stand_in.map(Command::new))
}
