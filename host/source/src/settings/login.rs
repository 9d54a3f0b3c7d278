//! The Kafka options that ask for a login by token. The host acts on them, and not librdkafka.

use std::collections::BTreeMap;

use super::kafka::KafkaSettings;

const MECHANISM: [&str; 2] = ["sasl.mechanism", "sasl.mechanisms"];
const MSK: &str = "AWS_MSK_IAM";
const BEARER: &str = "OAUTHBEARER";
const PREFIX: &str = "sasl.oauthbearer.";
const OWN: [&str; 6] =
    ["method", "token.endpoint.url", "client.id", "client.secret", "scope", "extensions"];

pub enum TokenLogin {
    OAuth(OAuth),
    Msk,
}

pub struct OAuth {
    pub url: String,
    pub id: String,
    pub secret: String,
    pub scope: Option<String>,
}

impl KafkaSettings {
    pub(crate) fn token_login(&self) -> Result<Option<TokenLogin>, String> {
        let own = |key: &str| self.options.get(&format!("{PREFIX}{key}")).cloned();
        let needed = |key| own(key).ok_or(format!("a login by {BEARER} needs `{PREFIX}{key}`"));
        // librdkafka can make up unsigned tokens for tests.
        let is_unsigned = self.options.contains_key("enable.sasl.oauthbearer.unsecure.jwt");
        let login = match self.mechanism().as_deref() {
            Some(MSK) => TokenLogin::Msk,
            Some(BEARER) if !is_unsigned => TokenLogin::OAuth(OAuth {
                url: needed("token.endpoint.url")?,
                id: needed("client.id")?,
                secret: needed("client.secret").inspect(|it| alluvium_store::secrets::note(it))?,
                scope: own("scope"),
            }),
            _ if own("token.endpoint.url").is_some() => {
                return Err(format!(
                    "`{PREFIX}token.endpoint.url` needs `sasl.mechanism: {BEARER}`"
                ));
            }
            _ => return Ok(None),
        };
        Ok(Some(login))
    }

    pub(crate) fn sasl_extensions(&self) -> BTreeMap<String, String> {
        let list = self.options.get(&format!("{PREFIX}extensions")).map_or("", String::as_str);
        let pairs = list.split(',').filter_map(|pair| pair.split_once('='));
        pairs.map(|(key, value)| (key.trim().into(), value.trim().into())).collect()
    }

    /// The options as librdkafka gets them.
    pub(crate) fn client_options(&self) -> BTreeMap<String, String> {
        let mut options = self.options.clone();
        if matches!(self.token_login(), Ok(Some(_))) {
            let is_own = |key: &str| key.strip_prefix(PREFIX).is_some_and(|it| OWN.contains(&it));
            options.retain(|key, _| !MECHANISM.contains(&key.as_str()) && !is_own(key));
            options.insert(MECHANISM[0].into(), BEARER.into());
            options.entry("security.protocol".into()).or_insert("SASL_SSL".into());
        }
        options
    }

    fn mechanism(&self) -> Option<String> {
        MECHANISM.iter().find_map(|key| self.options.get(*key)).map(|it| it.to_uppercase())
    }
}
