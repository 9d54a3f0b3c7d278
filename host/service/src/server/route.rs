//! A route is a function whose types describe its request and response. The router and the OpenAPI
//! document are both built from the routes, and every route goes through the access check.

use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use axum::extract::{FromRequestParts, Path, Request};
use axum::http::{HeaderValue, Method, StatusCode, header};
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use futures::StreamExt;
use schemars::SchemaGenerator;
use serde_json::Value;

use super::access::Access;
use super::call::{Answer, Call};
use super::content::{Input, Output};
use crate::service::{Kind, Service};

/// The longest wait for the next part of a request body.
const BODY_TIMEOUT: Duration = Duration::from_secs(30);

const SAFETY_HEADERS: [(&str, &str); 5] = [
    (
        "content-security-policy",
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; \
         frame-ancestors 'none'; base-uri 'none'; form-action 'none'",
    ),
    ("x-content-type-options", "nosniff"),
    ("cross-origin-resource-policy", "same-origin"),
    ("referrer-policy", "no-referrer"),
    ("cache-control", "no-store"),
];

type Handle = dyn Fn(&Call) -> Answer<Response> + Send + Sync;

pub struct Route {
    pub method: Method,
    pub path: &'static str,
    pub summary: &'static str,
    /// The status codes that the handler answers with. The first is the default.
    pub statuses: &'static [u16],
    /// Whether the route can be called without credentials.
    pub is_public: bool,
    pub takes_if_match: bool,
    pub describe_input: fn(&mut SchemaGenerator, &mut Value),
    pub describe_output: fn(&mut SchemaGenerator) -> Value,
    body_limit: usize,
    handle: Box<Handle>,
}

impl Route {
    /// `line` is a method and a path, such as `GET /health`.
    pub fn new<I: Input + 'static, O: Output + 'static>(
        line: &'static str,
        summary: &'static str,
        handle: fn(&Call, I) -> Answer<O>,
    ) -> Self {
        let (method, path) = line.split_once(' ').unwrap_or_default();
        Self {
            method: method.parse().unwrap_or_default(),
            path,
            summary,
            statuses: &[200],
            is_public: false,
            takes_if_match: false,
            describe_input: I::describe,
            describe_output: O::describe,
            body_limit: I::LIMIT,
            handle: Box::new(move |call| Ok(handle(call, I::parse(call)?)?.respond())),
        }
    }

    pub fn answering(self, statuses: &'static [u16]) -> Self {
        Self { statuses, ..self }
    }

    pub fn conditional(self) -> Self {
        Self { takes_if_match: true, ..self }
    }

    pub fn public(self) -> Self {
        Self { is_public: true, ..self }
    }

    pub async fn answer(
        self: Arc<Self>,
        service: Arc<Service>,
        access: &Access,
        request: Request,
    ) -> Answer<Response> {
        let (mut request, body) = request.into_parts();
        let caller = match access.admit(&request) {
            Err(problem) if !self.is_public => return Err(problem),
            caller => caller.ok(),
        };
        let parameters = Path::from_request_parts(&mut request, &()).await;
        let Path(parameters) = parameters.map_err(|error| Kind::Malformed.of(error.body_text()))?;
        let body = if request.method.is_safe() {
            Bytes::new()
        } else {
            read(body, self.body_limit).await?
        };
        let (call, usual) =
            (Call { service, caller, request, parameters, body }, self.statuses.first().copied());
        let handled = tokio::task::spawn_blocking(move || (self.handle)(&call)).await;
        let mut response = handled
            .map_err(|error| Kind::Internal.of(format!("please report this: {error}")))??;
        if response.extensions().get::<StatusCode>().is_none() {
            *response.status_mut() =
                usual.and_then(|code| code.try_into().ok()).unwrap_or_default();
        }
        Ok(response)
    }
}

pub fn finished(path: &str, answer: Answer<Response>) -> Response {
    let mut response = answer.unwrap_or_else(|mut problem| {
        if path.starts_with("/iceberg/") {
            problem.add_iceberg_error(path.contains("/tables/"));
        }
        let mut response =
            (StatusCode::from_u16(problem.status).unwrap_or_default(), axum::Json(&problem))
                .into_response();
        let headers = response.headers_mut();
        headers.insert(header::CONTENT_TYPE, HeaderValue::from_static("application/problem+json"));
        if problem.kind == Kind::Unauthenticated {
            for challenge in
                ["Basic realm=\"Alluvium\", charset=\"UTF-8\"", "Bearer realm=\"Alluvium\""]
            {
                headers.append(header::WWW_AUTHENTICATE, HeaderValue::from_static(challenge));
            }
        }
        response
    });
    for (name, value) in SAFETY_HEADERS {
        response.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    response
}

async fn read(body: Body, limit: usize) -> Answer<Bytes> {
    let (mut parts, mut bytes, mut count) = (body.into_data_stream(), Vec::new(), 0);
    let cut_off = |cause: &dyn std::fmt::Display| {
        Kind::Malformed.of(format!("the body was cut off: {cause}"))
    };
    // Read up to twice the limit, because a client that is still sending would miss the response.
    while count <= 2 * limit
        && let Some(part) =
            tokio::time::timeout(BODY_TIMEOUT, parts.next()).await.map_err(|it| cut_off(&it))?
    {
        let part = part.map_err(|error| cut_off(&error))?;
        count += part.len();
        bytes.extend_from_slice(if count <= limit { &part } else { &[] });
    }
    match count <= limit {
        true => Ok(bytes.into()),
        false => {
            Err(Kind::TooLarge.of(format!("this route takes a body of up to {} MiB", limit >> 20)))
        }
    }
}
