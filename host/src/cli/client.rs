//! Commands reach the registry through the API's routes, on a server or in this process.

use std::time::Duration;

use alluvium_model::error::{Error, Result, with_causes};
use alluvium_service::server::{self, Access};
use alluvium_service::{Declined, Kind};
use alluvium_store::{paths, secrets};
use axum::body::Body;
use axum::http::{Method, Request, header};
use bytes::Bytes;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::Value;
use tower::ServiceExt;

use super::context::Context;
use crate::error::CommandError;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// The timeout is long, because a request may compile plugins and read a sample.
const READ_TIMEOUT: Duration = Duration::from_secs(600);

#[derive(clap::Args)]
pub struct Target {
    /// Use this server's registry, with ALLUVIUM_TOKEN or with user:password@ in the URL
    #[arg(
        long,
        global = true,
        value_name = "URL",
        env = "ALLUVIUM_SERVER",
        hide_env_values = true
    )]
    server: Option<String>,
}

pub struct Client<'a> {
    context: &'a Context,
    way: Way,
}

enum Way {
    Here(axum::Router),
    Server(url::Url),
}

impl Target {
    pub fn at(server: String) -> Self {
        Self { server: Some(server) }
    }

    pub fn connect<'a>(&self, context: &'a Context) -> Result<Client<'a>> {
        let way = match self.server.as_deref().filter(|url| !url.is_empty()) {
            Some(url) => {
                let url = url::Url::parse(url)
                    .ok()
                    .filter(|url| matches!(url.scheme(), "http" | "https"));
                Way::Server(url.ok_or_else(|| CommandError::ServerIsNoUrl)?)
            }
            None => {
                context.configure_stores()?;
                let service = context.service(&context.host, Default::default())?;
                Way::Here(server::router(&service, Access::Operator(super::operator())))
            }
        };
        Ok(Client { context, way })
    }
}

impl Client<'_> {
    pub fn is_remote(&self) -> bool {
        matches!(self.way, Way::Server(_))
    }

    pub fn get(&self, path: &str) -> Result<Value> {
        self.json(Method::GET, path, Bytes::new())
    }

    pub fn post(&self, path: &str, body: &Value) -> Result<Value> {
        self.json(Method::POST, path, body.to_string().into())
    }

    pub fn json(&self, method: Method, path: &str, body: Bytes) -> Result<Value> {
        let answer = self.call(method, path, body)?;
        serde_json::from_slice(if answer.is_empty() { b"null" } else { &answer })
            .map_err(|_| Error::from(CommandError::AnswerIsNotJson))
    }

    pub fn call(&self, method: Method, path: &str, body: Bytes) -> Result<Bytes> {
        let media = if method == Method::PUT { "application/wasm" } else { "application/json" };
        let request = Request::builder().method(method).header(header::CONTENT_TYPE, media);
        let (status, answer) = self.context.host.runtime.block_on(async {
            match &self.way {
                Way::Here(router) => here(router, request.uri(path).body(body.into())).await,
                Way::Server(url) => remote(url, path, request.uri("http://server").body(body))
                    .await
                    .map_err(|problem| {
                        format!(
                            "cannot reach {}: {problem}. Is `alluvium serve` running there?",
                            paths::shown(url.as_str().as_ref())
                        )
                    }),
            }
            .map_err(|problem| CommandError::Request { problem })
        })?;
        if status.is_success() {
            return Ok(answer);
        }
        let problem: Value = serde_json::from_slice(&answer).unwrap_or_default();
        let kind = serde_json::from_value(problem["type"].clone()).unwrap_or(Kind::Internal);
        let detail = problem["detail"]
            .as_str()
            .map_or_else(|| format!("the server answers {status}"), str::to_owned);
        let changes = super::output::items(&problem["difference"]).map(|it| {
            let [column, change, from, to] =
                ["column", "change", "from", "to"].map(|key| it[key].as_str().unwrap_or("-"));
            match change {
                "added" => format!("\n  + {column} {to}"),
                "absent" | "dropped" => format!("\n  - {column} {from}"),
                "nullable" => format!("\n  ~ {column} may be null"),
                _ => format!("\n  ~ {column} {from} -> {to}"),
            }
        });
        let changes: String = changes.collect();
        let heading = if changes.is_empty() { "" } else { "\nThe difference from the table:" };
        let detail = format!("{}{heading}{changes}", detail.replace("`force`", "--force"));
        Err(Declined { kind, detail }.into())
    }
}

/// Percent-encodes a path segment or a query value.
pub fn escaped(text: &str) -> String {
    utf8_percent_encode(text, NON_ALPHANUMERIC).to_string()
}

type Answered = Result<(axum::http::StatusCode, Bytes), String>;

async fn here(router: &axum::Router, request: axum::http::Result<Request<Body>>) -> Answered {
    let Ok(response) = router.clone().oneshot(request.map_err(|error| error.to_string())?).await;
    let status = response.status();
    Ok((
        status,
        axum::body::to_bytes(response.into_body(), usize::MAX)
            .await
            .map_err(|error| error.to_string())?,
    ))
}

async fn remote(
    server: &url::Url,
    path: &str,
    request: axum::http::Result<Request<Bytes>>,
) -> Answered {
    let failed = |error: reqwest::Error| with_causes(&error.without_url());
    let (head, body) = request.map_err(|error| error.to_string())?.into_parts();
    let client =
        reqwest::Client::builder().connect_timeout(CONNECT_TIMEOUT).read_timeout(READ_TIMEOUT);
    // A redirect would turn a change into a GET, whose success would be taken for the change's.
    let client = client.redirect(reqwest::redirect::Policy::none()).build().map_err(failed)?;
    let url = format!("{}{path}", server.as_str().trim_end_matches('/'));
    let mut request = client.request(head.method, url).headers(head.headers).body(body);
    if let Some(token) = std::env::var("ALLUVIUM_TOKEN")
        .ok()
        .filter(|it| !it.is_empty() && server.password().is_none())
    {
        secrets::note(token.trim());
        request = request.bearer_auth(token.trim());
    }
    let response = request.send().await.map_err(failed)?;
    Ok((response.status(), response.bytes().await.map_err(failed)?))
}
