//! Builds the client for a bucket, with the usual credential chain of its cloud.

use std::sync::Arc;
use std::time::Duration;

use alluvium_model::error::Cause;
use object_store::azure::{AzureConfigKey, MicrosoftAzureBuilder};
use object_store::gcp::{GcpCredential, GoogleCloudStorageBuilder, GoogleConfigKey};
use object_store::{
    BackoffConfig, ClientConfigKey, ObjectStore, RetryConfig, StaticCredentialProvider,
};

use crate::onelake::OneLake;
use crate::settings::{Settings, is_plain_http};
use crate::{aws, secrets};

pub fn connect(bucket: &str, settings: &Settings) -> Result<Arc<dyn ObjectStore>, Cause> {
    Ok(match bucket.split_once("://").unwrap_or_default().0 {
        "s3" => Arc::new(aws::builder(settings)?.with_url(bucket).with_retry(retries()).build()?),
        "gs" => Arc::new(google(settings).with_url(bucket).with_retry(retries()).build()?),
        _ => match azure(settings).with_url(bucket).with_retry(retries()) {
            builder if OneLake::is_meant(bucket, &builder) => {
                Arc::new(OneLake::connect(bucket, builder)?)
            }
            builder => Arc::new(builder.build()?),
        },
    })
}

/// Retries requests after throttling, server errors and broken connections. If they still fail, the
/// whole batch is retried.
fn retries() -> RetryConfig {
    let backoff = BackoffConfig { max_backoff: Duration::from_secs(5), ..BackoffConfig::default() };
    RetryConfig { backoff, ..RetryConfig::default() }
}

fn google(settings: &Settings) -> GoogleCloudStorageBuilder {
    use GoogleConfigKey::*;
    let (mut builder, emulator) =
        (GoogleCloudStorageBuilder::new(), settings.get("storage_emulator_host"));
    if let Some(host) = emulator {
        let url = if host.contains("://") { host.to_owned() } else { format!("http://{host}") };
        builder = builder.with_config(BaseUrl, url);
    }
    let is_credential =
        |key: &_| matches!(key, ServiceAccount | ServiceAccountKey | ApplicationCredentials);
    for (key, value) in settings.parsed(is_credential) {
        builder = builder.with_config(key, value);
    }
    // For a put, `object_store` asks the metadata server for a token even when signing is off.
    let is_anonymous =
        builder.get_config_value(&SkipSignature).is_some_and(|is| is.eq_ignore_ascii_case("true"));
    if emulator.is_some() || is_anonymous {
        let no_token = StaticCredentialProvider::new(GcpCredential { bearer: String::new() });
        builder = builder.with_credentials(Arc::new(no_token));
    }
    builder
}

fn azure(settings: &Settings) -> MicrosoftAzureBuilder {
    use AzureConfigKey::*;
    let mut builder = MicrosoftAzureBuilder::new();
    let parts = settings.get("azure_storage_connection_string").unwrap_or_default().split(';');
    let in_string = parts.filter_map(|part| {
        let (name, value) = part.trim().split_once('=')?;
        let key = match name {
            "AccountName" => AccountName,
            "AccountKey" => AccessKey,
            "SharedAccessSignature" => SasKey,
            "BlobEndpoint" => Endpoint,
            "UseDevelopmentStorage" => UseEmulator,
            _ => return None,
        };
        if matches!(key, AccessKey | SasKey) {
            secrets::note(value);
        }
        Some((key, value.to_owned()))
    });
    let is_credential = |key: &_| matches!(key, AccessKey | SasKey | Token | ClientSecret);
    for (key, value) in in_string.chain(settings.parsed(is_credential)) {
        builder = builder.with_config(key, value);
    }
    match is_plain_http(builder.get_config_value(&Endpoint)) {
        true => builder.with_config(Client(ClientConfigKey::AllowHttp), "true"),
        false => builder,
    }
}
