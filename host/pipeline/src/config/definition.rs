//! A dataset as the registry keeps it: as it was written, with its secrets still unresolved.

use std::path::Path;

use alluvium_model::error::Result;
use alluvium_store::secrets;
use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::dataset::Dataset;
use super::overrides::{check_survives_json, merge_patch};
use super::references::{
    Reference, Resolve, filled, from_environment, marked_problem, or_marked, parts,
};
use super::scope::Scope;
use super::yaml::{from_json, from_yaml};
use super::{Document, with_text};

/// A variable with one of these words in its name is not copied into the registry.
const SECRET_WORDS: [&str; 8] =
    ["PASS", "PWD", "SECRET", "TOKEN", "KEY", "SALT", "CREDENTIAL", "PEM"];
const SECRET_OPTIONS: [&str; 5] = ["password", "passphrase", "secret", "key.pem", "bearer.config"];

/// One dataset, with the keys that it has in alluvium.yaml.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(transparent)]
pub struct Definition(#[schemars(with = "Dataset")] pub Value);

impl Definition {
    /// Reads the definitions in a config file, with their variables filled in.
    pub fn all_in(path: &Path) -> Result<IndexMap<String, Self>> {
        with_text(path, |text| {
            // An unresolved reference is an error only within a dataset. `storage` may use secret
            // variables, because it stays out of the registry.
            let leniently = |reference: Reference| or_marked(for_the_registry(reference));
            let definitions = from_yaml::<Document<Self>>(text, &leniently)?.datasets;
            for (name, definition) in &definitions {
                let unfilled = |place: &[&str], text: &str| match marked_problem(text) {
                    Some(problem) => Err(format!("`{}`: {problem}", place.join("."))),
                    None => Ok(String::new()),
                };
                with_texts(&definition.0, &["datasets", name], &unfilled)?;
            }
            let datasets = from_yaml::<Document<Dataset>>(text, &leniently)?.datasets;
            for ((name, dataset), definition) in datasets.iter().zip(definitions.values()) {
                check_survives_json(dataset, &definition.0)
                    .map_err(|problem| format!("dataset `{name}` {problem}"))?;
            }
            Ok(definitions)
        })
    }

    /// Parses the definition and resolves its secrets. The caller must still complete the dataset.
    pub(super) fn dataset(&self, scope: &Scope) -> Result<Dataset, String> {
        let fill = |place: &[&str], text: &str| {
            // A table's own settings have the same rules as the common ones.
            let key = match place {
                ["tables", _, key @ ..] => key,
                key => key,
            };
            let resolve: Resolve = &|reference| {
                match reference {
                Reference::Variable(name, _) => Err(format!(
                    "a registered dataset cannot read the environment, as ${{{name}}} would. Write the \
                     value, or ${{secret:NAME}}, or $${{…}} for that very text"
                )),
                Reference::Secret(_) if !takes_secrets(key, text) => Err(
                    "a secret is for Kafka's options, a plugin's config, or the credentials in a URL".into(),
                ),
                Reference::Secret(name) if !scope.has_secret(name) => Err(format!(
                    "this user may not use a secret `{name}`. The server's operator can add it to their `secrets`"
                )),
                _ => from_environment(reference),
            }
            };
            check_has_no_credentials(key, text)
                .and_then(|()| filled(text, resolve))
                .map_err(|problem| format!("`{}`: {problem}", place.join(".")))
        };
        let filled = with_texts(&self.0, &[], &fill)?;
        from_json::<Dataset>(&filled)?.with_variants(&filled)
    }

    pub fn patched(&self, patch: &Value) -> Self {
        Self(merge_patch(&self.0, patch))
    }

    pub fn has_chain_of(&self, other: Option<&Self>) -> bool {
        // They are compared as text, because the order of the keys in `derive` matters.
        let written = |it: Option<&Self>, key| it.map_or(&Value::Null, |it| &it.0[key]).to_string();
        ["plugins", "derive", "filter", "drop", "select", "tables"]
            .iter()
            .all(|key| written(Some(self), key) == written(other, key))
    }

    /// A unified diff of the two as YAML, which is empty if they are the same.
    pub fn difference_from(&self, old: Option<&Self>) -> String {
        let yaml = |it: &Self| serde_saphyr::to_string(&it.0).unwrap_or_else(|_| it.0.to_string());
        let (old, new) = (old.map(yaml).unwrap_or_default(), yaml(self));
        similar::TextDiff::from_lines(&old, &new).unified_diff().to_string()
    }
}

fn for_the_registry(reference: Reference) -> Result<String, String> {
    let is_secret = |name: &str| {
        let mut words = name.split('_').map(str::to_uppercase);
        words.any(|word| SECRET_WORDS.iter().any(|it| word.starts_with(it) || word.ends_with(it)))
    };
    match reference {
        Reference::Secret(name) => Ok(format!("${{secret:{name}}}")),
        Reference::Variable(name, _) if is_secret(name) => Err(format!(
            "${{{name}}} looks like a secret, and all who read the registry would see its value. Write \
             ${{secret:{name}}}, or give the variable another name"
        )),
        _ => from_environment(reference).map(|value| value.replace("${", "$${")),
    }
}

type Edit<'a> = &'a dyn Fn(&[&str], &str) -> Result<String, String>;

/// Maps each key and string in `value` through `edit`, which also gets the keys that lead to it.
fn with_texts(value: &Value, place: &[&str], edit: Edit) -> Result<Value, String> {
    let below = |key: &str, value| with_texts(value, &[place, &[key]].concat(), edit);
    match value {
        Value::String(text) => edit(place, text).map(Value::String),
        // Numbers are checked too, because a password may be all digits.
        Value::Number(number) => edit(place, &number.to_string()).map(|_| value.clone()),
        Value::Array(items) => {
            items.iter().enumerate().map(|(index, item)| below(&index.to_string(), item)).collect()
        }
        Value::Object(members) => {
            let member = |(key, value): (&String, _)| Ok((edit(place, key)?, below(key, value)?));
            members.iter().map(member).collect()
        }
        _ => Ok(value.clone()),
    }
}

fn is_url_place(place: &[&str]) -> bool {
    matches!(
        place,
        ["source", .., "schema_registry"]
            | ["source", .., "schema_registry", "url"]
            | ["plugins", _, "use"]
            | ["plugins", _, "files", _]
    )
}

/// Whether a secret may be used at this key. Anywhere else, it would end up in a path, a column, a
/// table's properties or a message.
fn takes_secrets(place: &[&str], text: &str) -> bool {
    let has_no_secret = |text: &str| !text.contains("${secret:");
    let address = text.strip_prefix("https://").or(text.strip_prefix("http://"));
    let after_user = address.and_then(|address| address.rsplit('@').next());
    match place {
        ["source", "kafka", "options", _]
        | ["plugins", _, "config", ..]
        | ["source", .., "schema_registry", "token"] => true,
        ["source", .., "schema_registry"] | ["source", .., "schema_registry", "url"] => {
            after_user.is_some_and(has_no_secret)
        }
        _ => {
            is_url_place(place)
                && after_user.and_then(|it| it.split('?').next()).is_some_and(has_no_secret)
        }
    }
}

fn check_has_no_credentials(place: &[&str], text: &str) -> Result<(), String> {
    let parts = parts(text);
    let written: String = parts.iter().map(|(before, _)| *before).collect();
    let is_plain =
        !parts.iter().any(|(_, reference)| matches!(reference, Some(Reference::Secret(_))));
    let has_credentials = match place {
        ["source", .., "schema_registry", "token"] => is_plain,
        ["source", "kafka", "options", key]
            if SECRET_OPTIONS.iter().any(|it| key.ends_with(it)) =>
        {
            is_plain
        }
        // A schema registry's password may have slashes.
        [.., "schema_registry"] | [.., "schema_registry", "url"] => {
            let user = written.split_once("://").and_then(|(_, rest)| rest.rsplit_once('@'));
            user.and_then(|(user, _)| user.split_once(':'))
                .is_some_and(|(_, word)| !word.is_empty())
        }
        _ => is_url_place(place) && secrets::has_credentials(&written),
    };
    match has_credentials {
        true => {
            Err("the registry keeps no credentials. Write ${secret:NAME} in their place".into())
        }
        false => Ok(()),
    }
}
