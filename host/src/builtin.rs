//! The built-in plugins, which the build script embeds in the binary.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

use alluvium_model::error::{Error, Result};
use alluvium_model::suggest::suggest;
use parking_lot::Mutex;

use crate::error::BuiltinError;

/// The core modules by name. The list is empty if the build found no WebAssembly toolchain.
const MODULES: &[(&str, &[u8])] = include!(concat!(env!("OUT_DIR"), "/builtin_plugins.rs"));

pub fn names() -> Vec<&'static str> {
    MODULES.iter().map(|(name, _)| *name).collect()
}

/// Each is made once, because hundreds of datasets may use it.
pub fn component(name: &str) -> Result<Vec<u8>> {
    static MADE: Mutex<BTreeMap<String, Vec<u8>>> = Mutex::new(BTreeMap::new());
    match MADE.lock().entry(name.to_owned()) {
        Entry::Occupied(made) => Ok(made.get().clone()),
        Entry::Vacant(place) => Ok(place.insert(make(name)?).clone()),
    }
}

fn make(name: &str) -> Result<Vec<u8>> {
    match MODULES.iter().find(|(known, _)| *known == name) {
        Some((_, module)) => crate::authoring::componentize(module.to_vec(), false)
            .map_err(|error| Error::from(BuiltinError::Damaged { error: error.to_string() })),
        None if names().is_empty() => Err(BuiltinError::NoneBuiltIn.into()),
        None => Err(BuiltinError::Unknown { advice: suggest(name, &names()) }.into()),
    }
}
