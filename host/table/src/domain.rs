//! The action in which a table feature keeps its own state.

use serde_json::{Value, json};

pub(crate) fn action(domain: &str, configuration: &Value) -> Value {
    json!({"domainMetadata": {"domain": domain, "configuration": configuration.to_string(), "removed": false}})
}
