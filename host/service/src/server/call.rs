//! One request to the API, as its route sees it.

use std::collections::HashMap;
use std::sync::Arc;

use alluvium_model::withheld::without_values;
use alluvium_pipeline::config::Scope;
use axum::http::header;
use axum::http::request::Parts;
use bytes::Bytes;

use super::access::Caller;
use crate::service::{Problem, Service, View};

pub type Answer<T> = Result<T, Problem>;

/// The context of a request. Handlers get it on a thread where they may block.
pub struct Call {
    pub service: Arc<Service>,
    /// None only on a public route.
    pub(crate) caller: Option<Caller>,
    pub request: Parts,
    pub(crate) parameters: HashMap<String, String>,
    pub(super) body: Bytes,
}

impl Call {
    pub fn parameter(&self, name: &str) -> &str {
        self.parameters.get(name).map_or("", String::as_str)
    }

    pub fn caller(&self) -> Option<&Caller> {
        self.caller.as_ref()
    }

    pub fn actor(&self) -> &str {
        self.caller().map_or("", |caller| &caller.name)
    }

    pub fn is_confined(&self) -> bool {
        self.caller().is_none_or(|caller| caller.is_confined)
    }

    pub fn scope(&self) -> Arc<Scope> {
        self.service.scopes.of(self.actor())
    }

    /// The registry as the caller may see it. Routes must not use the service's own view.
    pub fn view(&self) -> Answer<Arc<View>> {
        Ok(self.service.view()?.seen_by(&self.scope()))
    }

    /// A message that may quote a record, as the caller may see it.
    pub fn shown(&self, message: String) -> String {
        match self.scope().hides_raw_values {
            true => message.split('\n').map(without_values).collect::<Vec<_>>().join("\n"),
            false => message,
        }
    }

    pub fn header(&self, name: header::HeaderName) -> Option<&str> {
        self.request.headers.get(name).map(|value| value.to_str().unwrap_or("?"))
    }
}
