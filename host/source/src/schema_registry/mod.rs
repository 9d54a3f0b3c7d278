//! A client for a Confluent schema registry. Schemas never change, so each is fetched once.
//!
//! A record is rejected only if the registry answers that its schema is unknown or of an
//! unsupported type. Any other failure is a transient error, and the batch is retried.

mod settings;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use alluvium_decode::{ProtoSchema, SchemaId, Writer, WriterLookup};
use alluvium_model::error::{Cause, Error, Result, with_causes};
use parking_lot::Mutex;
use serde::Deserialize;
use serde_json::Value;
pub use settings::RegistrySettings;

use crate::error::KafkaSourceError;

const TIMEOUT: Duration = Duration::from_secs(10);
const SCHEMA_NOT_FOUND: u32 = 40403;
/// How long an unknown id is cached. It may be registered later, or reach this replica late.
const REMEMBER_UNKNOWN: Duration = Duration::from_secs(10);
const MAX_REFERENCES: usize = 1000;

pub struct SchemaRegistry {
    address: RegistrySettings,
    http: reqwest::Client,
    runtime: tokio::runtime::Handle,
    cache: Mutex<HashMap<SchemaId, (Writer, Instant)>>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Registered {
    schema: String,
    schema_type: Option<String>,
    #[serde(default)]
    references: Vec<Reference>,
}

#[derive(Deserialize)]
struct Reference {
    name: String,
    subject: String,
    version: i64,
}

impl SchemaRegistry {
    pub fn new(address: &RegistrySettings, runtime: tokio::runtime::Handle) -> Result<Self> {
        let http = client(address)
            .map_err(|error| KafkaSourceError::RegistryClient { error: with_causes(&*error) })?;
        Ok(Self { address: address.clone(), http, runtime, cache: Mutex::default() })
    }

    pub fn into_lookup(self) -> WriterLookup {
        Arc::new(move |id| self.writer(id))
    }

    fn writer(&self, id: SchemaId) -> Result<Writer> {
        // Held while fetching, so that threads that need the same schema ask once.
        let mut cache = self.cache.lock();
        let is_fresh = |(writer, since): &(Writer, Instant)| {
            !matches!(writer, Writer::Unusable(_)) || since.elapsed() < REMEMBER_UNKNOWN
        };
        if let Some((writer, _)) = cache.get(&id).filter(|entry| is_fresh(entry)) {
            return Ok(writer.clone());
        }
        let found = match id {
            SchemaId::Number(_) => self.fetch(&["schemas", "ids", &id.to_string()], self.context()),
            SchemaId::Guid(_) => self.fetch(&["schemas", "guids", &id.to_string()], None),
        };
        let writer = match found? {
            None => Writer::Unusable(
                format!("the schema registry has no schema with the id {id}").into(),
            ),
            Some(registered) => match registered.schema_type.as_deref() {
                None | Some("AVRO") => Writer::Avro(self.with_references(registered)?.into()),
                Some("JSON") => Writer::Json,
                Some("PROTOBUF") => self.protobuf(id, registered)?,
                Some(other) => Writer::Unusable(
                    format!("schema {id} is {other}, and Alluvium reads Avro, JSON and Protobuf")
                        .into(),
                ),
            },
        };
        cache.retain(|_, entry| is_fresh(entry));
        cache.insert(id, (writer.clone(), Instant::now()));
        Ok(writer)
    }

    fn with_references(&self, Registered { schema, references, .. }: Registered) -> Result<String> {
        if references.is_empty() {
            return Ok(schema);
        }
        let parse = |schema: &str| {
            serde_json::from_str::<Value>(schema).map_err(|error| self.fault(&error))
        };
        let named =
            self.referenced(references)?.into_iter().map(|(name, it)| Ok((name, parse(&it)?)));
        let mut schema = parse(&schema)?;
        write_in(&mut schema, "", &mut named.collect::<Result<_>>()?);
        Ok(schema.to_string())
    }

    fn protobuf(
        &self,
        id: SchemaId,
        Registered { schema, references, .. }: Registered,
    ) -> Result<Writer> {
        let (name, mut texts) = (format!("schema-{id}.proto"), self.referenced(references)?);
        texts.insert(name.clone(), schema);
        Ok(match ProtoSchema::compile(&name, move |name| texts.get(name).cloned()) {
            Ok(schema) => Writer::Protobuf(schema),
            Err(problem) => {
                Writer::Unusable(format!("Protobuf schema {id} cannot be read: {problem}").into())
            }
        })
    }

    /// The schemas that these refer to, directly or not, by the names that they go by.
    fn referenced(&self, mut references: Vec<Reference>) -> Result<HashMap<String, String>> {
        let mut named = HashMap::new();
        while let Some(Reference { name, subject, version }) =
            references.pop().filter(|_| named.len() < MAX_REFERENCES)
        {
            if let std::collections::hash_map::Entry::Vacant(entry) = named.entry(name) {
                let context = self.context().filter(|_| !subject.starts_with(":."));
                let subject = context.unwrap_or_default() + &subject;
                let found =
                    self.fetch(&["subjects", &subject, "versions", &version.to_string()], None)?;
                let found = found.ok_or_else(|| {
                    self.fault(&format!("it lacks version {version} of `{subject}`"))
                })?;
                entry.insert(found.schema);
                references.extend(found.references);
            }
        }
        Ok(named)
    }

    /// The context as the start of a subject's name.
    fn context(&self) -> Option<String> {
        Some(format!(":.{}:", self.address.more.context.as_ref()?.trim_matches(['.', ':'])))
    }

    fn fetch(&self, path: &[&str], context: Option<String>) -> Result<Option<Registered>> {
        let mut url = self.address.url.clone();
        url.path_segments_mut()
            .iter_mut()
            .for_each(|segments| _ = segments.pop_if_empty().extend(path));
        context.iter().for_each(|it| _ = url.query_pairs_mut().append_pair("subject", it));
        let request = match (&self.address.credentials, &self.address.more.token) {
            (Some((user, password)), _) => self.http.get(url).basic_auth(user, Some(password)),
            (_, Some(token)) => self.http.get(url).bearer_auth(token),
            _ => self.http.get(url),
        };
        let answer = self.runtime.block_on(async {
            let response = request.send().await?;
            Ok((response.status(), response.bytes().await?))
        });
        let (status, body) = answer.map_err(|error: reqwest::Error| {
            let causes = std::iter::successors(Some(&error as &dyn std::error::Error), |cause| {
                cause.source()
            });
            self.fault(&causes.last().map(ToString::to_string).unwrap_or_default())
        })?;
        let error_code =
            || serde_json::from_slice::<Value>(&body).ok().map(|json| json["error_code"].clone());
        match status.as_u16() {
            200 => serde_json::from_slice(&body).map(Some).map_err(|error| self.fault(&error)),
            404 if error_code() == Some(SCHEMA_NOT_FOUND.into()) => Ok(None),
            401 | 403 => Err(self.fault(&format!(
                "{status}. Put the user and password into the URL, as in https://user:password@host, \
                 or set `schema_registry.token`"
            ))),
            _ => Err(self.fault(&status)),
        }
    }

    fn fault(&self, problem: &dyn std::fmt::Display) -> Error {
        Error::from(KafkaSourceError::Registry {
            url: self.address.url.to_string(),
            problem: problem.to_string(),
        })
    }
}

fn client(settings: &RegistrySettings) -> Result<reqwest::Client, Cause> {
    let read = |path: &std::path::PathBuf| {
        std::fs::read(path)
            .map_err(|error| format!("{}: {error}", alluvium_store::paths::shown(path)))
    };
    let (mut builder, more) = (reqwest::Client::builder().timeout(TIMEOUT), &settings.more);
    if let Some(authorities) = more.ca.as_ref().map(read).transpose()? {
        builder =
            builder.tls_certs_only(reqwest::Certificate::from_pem_bundle(authorities.as_slice())?);
    }
    let own = more.certificate.iter().chain(&more.key).map(read).collect::<Result<Vec<_>, _>>()?;
    if !own.is_empty() {
        builder = builder.identity(reqwest::Identity::from_pem(&own.join(&b'\n'))?);
    }
    Ok(builder.build()?)
}

/// Inlines each referenced schema at its first use, because Avro needs a single document.
fn write_in(schema: &mut Value, namespace: &str, named: &mut HashMap<String, Value>) {
    match schema {
        Value::String(name) => {
            if let Some(definition) =
                named.remove(name).or_else(|| named.remove(&format!("{namespace}.{name}")))
            {
                *schema = definition;
                write_in(schema, "", named);
            }
        }
        Value::Array(members) => {
            members.iter_mut().for_each(|member| write_in(member, namespace, named))
        }
        Value::Object(object) => {
            let in_name =
                object.get("name").and_then(|name| Some(name.as_str()?.rsplit_once('.')?.0));
            let namespace = in_name
                .or_else(|| object.get("namespace")?.as_str())
                .unwrap_or(namespace)
                .to_owned();
            for key in ["type", "fields", "items", "values"] {
                object
                    .get_mut(key)
                    .into_iter()
                    .for_each(|inner| write_in(inner, &namespace, named));
            }
        }
        _ => {}
    }
}
