//! Logins by token: OAuth's client credentials, and MSK's IAM.
//!
//! librdkafka asks for a token only while its client is polled, which that of an idle or a blocked
//! dataset is not. So a thread renews each login's token, and hands it to all its clients.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};
use std::time::{Duration, SystemTime};

use alluvium_model::error::{Cause, Result};
use alluvium_store::{msk, secrets};
use parking_lot::Mutex;
use serde_json::Value;

use super::ffi::{self, Native};
use super::shared::{Connection, Shared};
use crate::error::KafkaSourceError;
use crate::settings::{KafkaSettings, OAuth, TokenLogin};

const TIMEOUT: Duration = Duration::from_secs(10);
const TICK: Duration = Duration::from_millis(250);
const LONGEST_PAUSE: Duration = Duration::from_secs(10);
/// For a token server that does not say.
const USUAL_LIFETIME: Duration = Duration::from_mins(5);

static LOGINS: Shared<Login> = Shared::new();

pub struct Login {
    extensions: BTreeMap<String, String>,
    state: Mutex<State>,
}

struct State {
    token: Token,
    clients: Vec<Weak<dyn Native>>,
    /// Why the last renewal failed.
    problem: Option<String>,
}

struct Token {
    value: String,
    expires: SystemTime,
}

enum Issuer {
    OAuth(OAuth, reqwest::Client),
    Msk(msk::Signer),
}

impl Login {
    /// Returns `None` if the settings log in without a token. The first token is fetched here.
    pub fn of(settings: &KafkaSettings) -> Result<Option<Arc<Self>>> {
        let wrong = |problem| KafkaSourceError::Options { problem };
        let Some(kind) = settings.token_login().map_err(wrong)? else { return Ok(None) };
        let failed = |error: Cause| KafkaSourceError::Login { problem: explained(&error) };
        let (handover, handed) = crossbeam_channel::bounded::<Weak<Self>>(1);
        let start = || {
            let (sender, first) = crossbeam_channel::bounded(1);
            let extensions = settings.sasl_extensions();
            let brokers = settings.brokers.join(",");
            std::thread::Builder::new().name("kafka-login".into()).spawn(move || {
                let started = start(kind, &brokers);
                let (issuing, token) = match started {
                    Ok((runtime, issuer, token)) => (Some((runtime, issuer)), Ok(token)),
                    Err(error) => (None, Err(error)),
                };
                _ = sender.send(token);
                if let Some(((runtime, issuer), login)) = issuing.zip(handed.recv().ok()) {
                    keep_renewing(&login, || runtime.block_on(issuer.token()));
                }
            })?;
            let token = first.recv().map_err(Cause::from).flatten().map_err(failed)?;
            Ok(Self {
                extensions,
                state: Mutex::new(State { token, clients: Vec::new(), problem: None }),
            })
        };
        let login = LOGINS.get(Connection::new(settings, None), |_| true, start)?;
        _ = handover.send(Arc::downgrade(&login));
        Ok(Some(login))
    }

    /// Gives the client the token now, and each later one.
    pub fn admit(&self, client: &Arc<impl Native + 'static>) -> Result<()> {
        let mut state = self.state.lock();
        let usable = state.problem.clone().filter(|_| state.token.expires <= SystemTime::now());
        let given = usable.map_or_else(|| self.hand_over(&state.token, &**client), Err);
        given.map_err(|problem| KafkaSourceError::Login { problem })?;
        state.clients.retain(|client| client.strong_count() > 0);
        state.clients.push(Arc::downgrade(client) as _);
        Ok(())
    }

    /// Why the token could not be renewed, which explains a broker's refusal.
    pub fn problem(&self) -> Option<String> {
        self.state.lock().problem.clone()
    }

    fn hand_over(&self, token: &Token, client: &dyn Native) -> Result<(), String> {
        ffi::set_token(client, &token.value, token.expires, &self.extensions)
    }
}

fn start(
    kind: TokenLogin,
    brokers: &str,
) -> Result<(tokio::runtime::Runtime, Issuer, Token), Cause> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let issuer = match kind {
        TokenLogin::Msk => Issuer::Msk(msk::Signer::new(brokers)?),
        TokenLogin::OAuth(settings) => {
            let http = reqwest::Client::builder().timeout(TIMEOUT).pool_max_idle_per_host(0);
            Issuer::OAuth(settings, http.redirect(reqwest::redirect::Policy::none()).build()?)
        }
    };
    let token = runtime.block_on(issuer.token())?;
    Ok((runtime, issuer, token))
}

/// A token is renewed when half of its time has passed, which leaves room for an outage.
fn keep_renewing(login: &Weak<Login>, fetch: impl Fn() -> Result<Token, Cause>) {
    while let Some(expires) = login.upgrade().map(|login| login.state.lock().token.expires) {
        let left = expires.duration_since(SystemTime::now()).unwrap_or_default();
        let has_failed = login.upgrade().is_some_and(|login| login.problem().is_some());
        let pause = if has_failed { (left / 2).clamp(4 * TICK, LONGEST_PAUSE) } else { left / 2 };
        let due = SystemTime::now() + pause.max(TICK);
        while SystemTime::now() < due && login.strong_count() > 0 {
            std::thread::sleep(TICK);
        }
        let Some(login) = login.upgrade() else { return };
        let (fetched, mut state) = (fetch(), login.state.lock());
        let renewed = fetched.map_err(|error| explained(&error)).and_then(|token| {
            state.token = token;
            let mut clients = state.clients.iter().filter_map(Weak::upgrade);
            clients.try_for_each(|client| login.hand_over(&state.token, &*client))
        });
        if let Some(problem) = renewed.as_ref().err().filter(|_| state.problem.is_none()) {
            tracing::warn!(
                "the token for Kafka cannot be renewed, which is tried again: {problem}"
            );
        }
        state.problem = renewed.err();
    }
}

impl Issuer {
    async fn token(&self) -> Result<Token, Cause> {
        let asked = SystemTime::now();
        let (settings, http) = match self {
            Self::Msk(signer) => {
                return Ok(Token { value: signer.token().await?, expires: asked + msk::LIFETIME });
            }
            Self::OAuth(settings, http) => (settings, http),
        };
        let form = url::form_urlencoded::Serializer::new(String::new())
            .append_pair("grant_type", "client_credentials")
            .extend_pairs(settings.scope.iter().map(|scope| ("scope", scope)))
            .finish();
        let request = http.post(&settings.url).basic_auth(&settings.id, Some(&settings.secret));
        let request = request.header("content-type", "application/x-www-form-urlencoded");
        let response = request.header("accept", "application/json").body(form).send().await?;
        let status = response.status();
        let answer: Value = serde_json::from_slice(&response.bytes().await?).unwrap_or_default();
        let Some(value) = answer["access_token"].as_str().filter(|_| status.is_success()) else {
            let why = answer["error"].as_str().unwrap_or("and no token");
            return Err(format!("{} answers with {status}, {why}", settings.url).into());
        };
        let given = &answer["expires_in"];
        let seconds = given.as_u64().or_else(|| given.as_str()?.parse().ok());
        let lifetime =
            seconds.map_or(USUAL_LIFETIME, |it| Duration::from_secs(it.min(u32::MAX.into())));
        Ok(Token { value: value.into(), expires: asked + lifetime })
    }
}

fn explained(error: &Cause) -> String {
    secrets::hidden(&alluvium_model::error::with_causes(&**error))
}
