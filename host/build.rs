//! Lists the files of the SDKs for `include_bytes!`, so that the binary can build plugins alone.

use std::fmt::Write;
use std::path::{Path, PathBuf};

const EMBEDDED: [&str; 4] = ["Cargo.toml", "guest-sdk", "values", "wit"];
const LEFT_OUT: [&str; 4] = ["tests", "target", "node_modules", "__pycache__"];

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let root = Path::new("..").canonicalize()?;
    let is_wanted = |entry: &walkdir::DirEntry| {
        let name = entry.file_name().to_string_lossy();
        !name.starts_with('.') && !LEFT_OUT.contains(&&*name)
    };
    let mut list = String::from("&[\n");
    for part in EMBEDDED {
        println!("cargo::rerun-if-changed=../{part}");
        for entry in walkdir::WalkDir::new(root.join(part))
            .sort_by_file_name()
            .into_iter()
            .filter_entry(is_wanted)
        {
            let path = entry?.into_path();
            if path.is_file() {
                // Relative, because checkouts that share a target folder share this list.
                let path = path.strip_prefix(&root)?;
                let whole = format!(r#"concat!(env!("CARGO_MANIFEST_DIR"), "/../", {path:?})"#);
                writeln!(list, "({path:?}, include_bytes!({whole})),")?;
            }
        }
    }
    Ok(std::fs::write(PathBuf::from(std::env::var("OUT_DIR")?).join("sdk_files.rs"), list + "]")?)
}
