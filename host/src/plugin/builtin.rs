//! The ready-made plugins that the build has put into the binary.

use crate::config::suggest;
use crate::error::{Error, Result};

/// Core modules by name. None if the build found no WebAssembly toolchain.
const MODULES: &[(&str, &[u8])] = include!(concat!(env!("OUT_DIR"), "/builtin_plugins.rs"));

pub const HOW_TO_GET: &str = "this binary was built without the built-in plugins, for lack of Rust's WebAssembly \
    target. Run `alluvium plugin setup rust` and install Alluvium again, or take it from an archive of `make dist`";

pub fn names() -> Vec<&'static str> {
    MODULES.iter().map(|(name, _)| *name).collect()
}

pub(super) fn component(name: &str) -> Result<Vec<u8>> {
    match MODULES.iter().find(|(known, _)| *known == name) {
        Some((_, module)) => crate::authoring::componentize(module.to_vec(), false)
            .map_err(|error| Error::Failed(error.to_string())),
        None if names().is_empty() => Err(Error::Usage(HOW_TO_GET.into())),
        None => Err(Error::Usage(format!("no such one is built in. {}", suggest(name, &names())))),
    }
}
