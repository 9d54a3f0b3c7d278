//! The rights of the server's users, by their names.

use std::collections::HashMap;
use std::sync::Arc;

use alluvium_pipeline::config::{Definition, Scope};

use crate::registry::Entry;

/// The default restricts nothing, which is for a command that opens the registry itself.
#[derive(Default)]
pub struct Scopes {
    /// Those of a user without any of their own.
    pub common: Arc<Scope>,
    pub own: HashMap<String, Arc<Scope>>,
}

impl Scopes {
    pub fn of(&self, user: &str) -> Arc<Scope> {
        self.own.get(user).unwrap_or(&self.common).clone()
    }

    /// The entry in the form that `Registered::new` takes.
    pub fn parts<'a>(&self, entry: &'a Entry) -> (&'a str, &'a Definition, Option<Arc<Scope>>) {
        let revision = &entry.current;
        (&entry.name, &revision.definition, revision.is_confined.then(|| self.of(&revision.actor)))
    }
}
