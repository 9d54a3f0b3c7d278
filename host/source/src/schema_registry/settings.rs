//! The key `schema_registry`: a URL, or an object with the URL and more.

use std::path::{Path, PathBuf};

use alluvium_model::editor;
use alluvium_store::{location, paths, secrets};
use schemars::JsonSchema;
use serde::Deserialize;

#[derive(Clone, Debug, JsonSchema)]
#[schemars(with = "Written")]
pub struct RegistrySettings {
    /// The credentials are kept apart, so that the address can be shown.
    pub url: url::Url,
    pub credentials: Option<(String, String)>,
    pub more: Detailed,
}

#[derive(JsonSchema)]
#[serde(untagged)]
#[schemars(inline)]
#[expect(dead_code, reason = "it only describes the key")]
enum Written {
    Url(String),
    Detailed(Detailed),
}

#[derive(Clone, Debug, Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, rename = "SchemaRegistry")]
#[schemars(transform = editor::without_defaults)]
pub struct Detailed {
    /// The registry's URL, with a user and a password in it if it needs those.
    url: String,
    /// A bearer token.
    pub token: Option<String>,
    /// A PEM file with the client's certificate.
    pub certificate: Option<PathBuf>,
    /// A PEM file with that certificate's key, unless it is in the same file.
    pub key: Option<PathBuf>,
    /// A PEM file with the authorities to trust instead of the system's.
    pub ca: Option<PathBuf>,
    /// The context in which the schemas' ids count, such as `.sales`.
    pub context: Option<String>,
}

impl RegistrySettings {
    pub fn files(&self) -> impl Iterator<Item = &PathBuf> {
        [&self.more.certificate, &self.more.key, &self.more.ca].into_iter().flatten()
    }

    pub(crate) fn complete(&mut self, base: &Path) -> Result<(), String> {
        let Detailed { certificate, key, ca, token, .. } = &mut self.more;
        if key.is_some() && certificate.is_none() {
            return Err("`schema_registry.key` needs `schema_registry.certificate`".into());
        } else if token.is_some() && self.credentials.is_some() {
            return Err("`schema_registry` has both a password and a `token`. Keep one".into());
        }
        for path in [certificate, key, ca].into_iter().flatten() {
            *path = location("schema_registry", path, base)?;
            if paths::is_url(path) {
                return Err("the certificates of `schema_registry` are local files".into());
            }
        }
        Ok(())
    }

    fn new(mut more: Detailed) -> Result<Self, &'static str> {
        const EXPECTED: &str = "`schema_registry` is a URL such as https://user:password@host:8081";
        let text = std::mem::take(&mut more.url);
        let (scheme, rest) = text
            .split_once("://")
            .filter(|(scheme, _)| matches!(*scheme, "http" | "https"))
            .ok_or(EXPECTED)?;
        // Split by hand, because API secrets often contain slashes that users do not escape.
        let (credentials, address) =
            rest.rsplit_once('@').map_or((None, rest), |(user, address)| (Some(user), address));
        let decoded = |part: &str| {
            percent_encoding::percent_decode_str(part).decode_utf8_lossy().into_owned()
        };
        let credentials = credentials.map(|both| both.split_once(':').unwrap_or((both, "")));
        more.token.iter().for_each(|token| secrets::note(token));
        Ok(Self {
            url: url::Url::parse(&format!("{scheme}://{address}")).map_err(|_| EXPECTED)?,
            credentials: credentials.map(|(user, password)| (decoded(user), decoded(password))),
            more,
        })
    }
}

impl<'de> Deserialize<'de> for RegistrySettings {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        use serde::de::Error;
        let more = match serde_json::Value::deserialize(deserializer)? {
            serde_json::Value::String(url) => Detailed { url, ..Detailed::default() },
            other => serde_json::from_value(other).map_err(D::Error::custom)?,
        };
        Self::new(more).map_err(D::Error::custom)
    }
}
