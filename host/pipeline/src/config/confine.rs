//! Holds a definition that was submitted through the API to its user's rights.

use std::path::{Path, PathBuf};
use std::time::Duration;

use alluvium_sandbox::PluginName;
use alluvium_store::paths;

use super::dataset::Dataset;

/// The allowed prefixes of librdkafka options. Options that later versions add are thus refused
/// unless they share a prefix.
const KAFKA_OPTIONS: [&str; 34] = [
    "broker.address.",
    "check.crcs",
    "client.",
    "connections.",
    "enable.auto.commit",
    "enable.ssl.certificate.verification",
    "fetch.",
    "group.",
    "heartbeat.",
    "isolation.level",
    "max.",
    "message.",
    "metadata.max.age.ms",
    "partition.assignment.strategy",
    "queued.",
    "receive.",
    "reconnect.",
    "sasl.mechanism",
    "sasl.oauthbearer.client.",
    "sasl.oauthbearer.extensions",
    "sasl.oauthbearer.method",
    "sasl.oauthbearer.scope",
    "sasl.password",
    "sasl.username",
    "security.protocol",
    "session.",
    "socket.",
    "ssl.ca.pem",
    "ssl.certificate.pem",
    "ssl.endpoint.identification.algorithm",
    "ssl.key.password",
    "ssl.key.pem",
    "ssl.keystore.password",
    "topic.metadata.",
];
const KAFKA_FILES: [&str; 5] = [
    "ssl.ca.location",
    "ssl.certificate.location",
    "ssl.crl.location",
    "ssl.key.location",
    "ssl.keystore.location",
];
const KAFKA_URL: &str = "sasl.oauthbearer.token.endpoint.url";

/// Checks a dataset from the API against the allow-list. Without roots, only the rules that hold
/// on every server are checked.
pub(super) fn confine(dataset: &Dataset) -> Result<(), String> {
    if !dataset.is_confined {
        return Ok(());
    }
    let roots = dataset.scope.roots.as_deref();
    let check = |key: &str, place: &Path| roots.map_or(Ok(()), |roots| roots.check(key, place));
    let (source, table) = (&dataset.source, &dataset.table);
    let schema_registry = source.schema_registry.as_ref().map(|it| PathBuf::from(it.url.as_str()));
    let glue = table.glue.as_ref().map(|glue| {
        let catalog = glue.catalog_id.as_ref().map(|id| format!("{id}.")).unwrap_or_default();
        PathBuf::from(format!(
            "glue://{catalog}{}",
            glue.database.replace(['/', '@', '?', '#', ':'], "_")
        ))
    });
    for (key, place) in [
        ("source.files", source.files.as_ref()),
        ("source.json_schema", source.json_schema.as_ref()),
        ("source.schema_registry", schema_registry.as_ref()),
        ("source.protobuf", source.protobuf.as_ref().map(|it| &it.file)),
        ("source.protobuf", source.protobuf.as_ref().and_then(|it| it.imports.as_ref())),
        ("table.path", Some(&table.path)),
        ("table.changelog", table.changelog.as_ref()),
        ("table.glue", glue.as_ref()),
        ("rejects.path", Some(&dataset.rejects.path)),
    ] {
        place.map_or(Ok(()), |place| check(key, place))?;
    }
    let mut certificates = source.schema_registry.iter().flat_map(|registry| registry.files());
    certificates.try_for_each(|file| check("source.schema_registry", file))?;
    for plugin in &dataset.plugins {
        if plugin.limits.memory.max(plugin.limits.output) as u64 > 4 << 30
            || plugin.limits.timeout > Duration::from_mins(5)
        {
            return Err(
                "`plugins.limits`: by API a plugin gets up to 4GiB and 5m, as it shares the host"
                    .into(),
            );
        }
        match PluginName::of(&plugin.path) {
            None => check("plugins.use", &plugin.path)?,
            Some(PluginName::Registered { name, .. }) if !dataset.scope.has_plugin(name) => {
                return Err(format!(
                    "`plugins.use`: this user may not use a plugin `{name}`. The server's operator can add it to their `plugins`"
                ));
            }
            Some(_) => {}
        }
        plugin.files.values().try_for_each(|file| check("plugins.files", file))?;
    }
    let Some(kafka) = &source.kafka else { return Ok(()) };
    for broker in kafka.brokers.iter().flat_map(|list| list.split(',')).map(str::trim) {
        // librdkafka also splits the list at spaces, and parses host names unlike a URL parser.
        if !broker.bytes().all(|b| b.is_ascii_alphanumeric() || b".-_:[]".contains(&b)) {
            return Err(format!("`source.kafka.brokers`: `{broker}` is not HOST:PORT"));
        }
        check("source.kafka.brokers", format!("kafka://{broker}").as_ref())?;
    }
    kafka.options.iter().try_for_each(|(name, value)| {
        let key = format!("source.kafka.options.{name}");
        if KAFKA_FILES.contains(&name.as_str()) && !paths::is_url(value.as_ref())
            || name == KAFKA_URL && value.starts_with("http") && paths::is_url(value.as_ref())
        {
            check(&key, value.as_ref())
        } else if KAFKA_OPTIONS.iter().any(|allowed| name.starts_with(allowed)) {
            Ok(())
        } else {
            Err(format!(
                "`{key}` cannot be set by API, as it is not known to load and run no code. The \
                 server's operator can set it with `alluvium apply`"
            ))
        }
    })
}

/// Checks the tables that a dataset from the API reads. `Config::link` must have run first.
pub(super) fn confine_inputs(dataset: &Dataset, all: &[Dataset]) -> Result<(), String> {
    let scope = &dataset.scope;
    for input in dataset.source.inputs.iter().filter(|_| dataset.is_confined) {
        match (&dataset.source.sql, &scope.roots) {
            _ if input.is_ours => {}
            (Some(_), _) => {
                return Err(format!(
                    "`source.sql` reads `{}`, which is not a registered dataset",
                    input.name
                ));
            }
            (None, Some(roots)) => roots.check("source.delta", &input.path)?,
            (None, None) => {}
        }
        let is_barred = |other: &Dataset| {
            let is_hidden = !scope.has_dataset(other.written_name())
                && other.outputs().any(|it| *it == input.path);
            is_hidden || scope.hides_raw_values && other.rejects.path == input.path
        };
        if all.iter().any(is_barred) {
            return Err(format!("this user may not read `{}`", input.name));
        }
    }
    Ok(())
}
