//! The token with which Amazon MSK lets an IAM identity in: a presigned URL, in base64.

use std::time::Duration;

use alluvium_model::error::Cause;
use base64::Engine;
use chrono::{DateTime, Utc};
use hmac::{Hmac, KeyInit, Mac};
use object_store::aws::{AmazonS3ConfigKey, AwsCredential, AwsCredentialProvider};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use sha2::{Digest, Sha256};

use crate::settings::Settings;
use crate::{aws, secrets};

pub const LIFETIME: Duration = Duration::from_mins(15);
const ALGORITHM: &str = "AWS4-HMAC-SHA256";
const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b'~');

pub struct Signer {
    credentials: AwsCredentialProvider,
    region: String,
}

impl Signer {
    /// The region is the one in the brokers' names, or else the environment's.
    pub fn new(brokers: &str) -> Result<Self, Cause> {
        let builder = aws::builder(&Settings::from_environment())?;
        let named =
            brokers.split_once(".amazonaws.com").and_then(|(host, _)| host.rsplit('.').next());
        let region =
            named.map(str::to_owned).or(builder.get_config_value(&AmazonS3ConfigKey::Region));
        let region = region.ok_or("no region is set. Set AWS_REGION")?;
        let credentials = builder.with_bucket_name("unused").build()?.credentials().clone();
        Ok(Self { credentials, region })
    }

    pub async fn token(&self) -> Result<String, Cause> {
        let credential = self.credentials.get_credential().await?;
        secrets::note(&credential.secret_key);
        let url = presigned(&credential, &self.region, Utc::now())? + "&User-Agent=alluvium";
        Ok(base64::engine::general_purpose::URL_SAFE_NO_PAD.encode(url))
    }
}

/// `object_store` presigns only for S3.
fn presigned(
    credential: &AwsCredential,
    region: &str,
    now: DateTime<Utc>,
) -> Result<String, Cause> {
    let (host, time) =
        (format!("kafka.{region}.amazonaws.com"), now.format("%Y%m%dT%H%M%SZ").to_string());
    let scope = format!("{}/{region}/kafka-cluster/aws4_request", &time[..8]);
    let pairs = [
        ("Action", "kafka-cluster:Connect".to_owned()),
        ("X-Amz-Algorithm", ALGORITHM.into()),
        ("X-Amz-Credential", format!("{}/{scope}", credential.key_id)),
        ("X-Amz-Date", time.clone()),
        ("X-Amz-Expires", LIFETIME.as_secs().to_string()),
        ("X-Amz-SignedHeaders", "host".into()),
    ];
    let pairs =
        pairs.into_iter().chain(credential.token.clone().map(|it| ("X-Amz-Security-Token", it)));
    let mut query: Vec<String> = pairs
        .map(|(name, value)| format!("{name}={}", utf8_percent_encode(&value, RESERVED)))
        .collect();
    let url = format!("https://{host}/?{}", query.join("&"));
    query.sort();
    let digest = |text: &str| hex::encode(Sha256::digest(text));
    let request = format!("GET\n/\n{}\nhost:{host}\n\nhost\n{}", query.join("&"), digest(""));
    let signed = format!("{ALGORITHM}\n{time}\n{scope}\n{}", digest(&request));
    let mut key = format!("AWS4{}", credential.secret_key).into_bytes();
    for part in scope.split('/').chain([signed.as_str()]) {
        key = Hmac::<Sha256>::new_from_slice(&key)?
            .chain_update(part)
            .finalize()
            .into_bytes()
            .to_vec();
    }
    Ok(format!("{url}&X-Amz-Signature={}", hex::encode(key)))
}
