//! Why a request was refused, as RFC 9457 problem details.

use alluvium_model::error::{Class, Classified, Error};
use alluvium_model::schema::Difference;
use alluvium_store::secrets;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

#[derive(Debug, Serialize, JsonSchema)]
pub struct Problem {
    #[serde(rename = "type")]
    pub kind: Kind,
    pub title: &'static str,
    pub status: u16,
    /// What is wrong, where, and how to fix it.
    pub detail: String,
    /// For `schema-break`: what the chain would do to the table.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub difference: Vec<Difference>,
    /// Under `/iceberg`: the same, as Iceberg's clients expect it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<Box<IcebergError>>,
}

#[derive(Debug, Serialize, JsonSchema)]
pub struct IcebergError {
    message: String,
    r#type: &'static str,
    code: u16,
}

impl Problem {
    pub fn add_iceberg_error(&mut self, is_of_a_table: bool) {
        let r#type = match self.kind {
            Kind::NotFound if is_of_a_table => "NoSuchTableException",
            Kind::NotFound => "NoSuchNamespaceException",
            Kind::Unauthenticated => "NotAuthorizedException",
            Kind::Forbidden => "ForbiddenException",
            Kind::MethodNotAllowed => "UnsupportedOperationException",
            _ => "RESTException",
        };
        let error = IcebergError { message: self.detail.clone(), r#type, code: self.status };
        self.error = Some(error.into());
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "ProblemType")]
pub enum Kind {
    #[serde(rename = "urn:alluvium:malformed")]
    Malformed,
    #[serde(rename = "urn:alluvium:unauthenticated")]
    Unauthenticated,
    #[serde(rename = "urn:alluvium:forbidden")]
    Forbidden,
    #[serde(rename = "urn:alluvium:not-found")]
    NotFound,
    #[serde(rename = "urn:alluvium:method-not-allowed")]
    MethodNotAllowed,
    #[serde(rename = "urn:alluvium:conflict")]
    Conflict,
    #[serde(rename = "urn:alluvium:schema-break")]
    SchemaBreak,
    #[serde(rename = "urn:alluvium:stale")]
    Stale,
    #[serde(rename = "urn:alluvium:too-large")]
    TooLarge,
    #[serde(rename = "urn:alluvium:media-type")]
    MediaType,
    #[serde(rename = "urn:alluvium:invalid")]
    Invalid,
    #[serde(rename = "urn:alluvium:check-failed")]
    CheckFailed,
    #[serde(rename = "urn:alluvium:internal")]
    Internal,
    #[serde(rename = "urn:alluvium:unavailable")]
    Unavailable,
}

impl Kind {
    pub fn of(self, detail: impl std::fmt::Display) -> Problem {
        let (status, title) = match self {
            Self::Malformed => (400, "The request is malformed"),
            Self::Unauthenticated => (401, "Credentials are needed"),
            Self::Forbidden => (403, "That is not allowed"),
            Self::NotFound => (404, "There is no such thing"),
            Self::MethodNotAllowed => (405, "The route has no such method"),
            Self::Conflict => (409, "That cannot be done now"),
            Self::SchemaBreak => (409, "The chain would break the table"),
            Self::Stale => (412, "It has been changed meanwhile"),
            Self::TooLarge => (413, "The body is too large"),
            Self::MediaType => (415, "The body has the wrong type"),
            Self::Invalid => (422, "What was sent is wrong"),
            Self::CheckFailed => (422, "The chain fails its check"),
            Self::Internal => (500, "Alluvium has a fault"),
            Self::Unavailable => (503, "The registry or a store has failed"),
        };
        let detail = secrets::hidden(&detail.to_string());
        Problem { kind: self, title, status, detail, difference: Vec::new(), error: None }
    }
}

/// A [`Problem`] as the command that sent the request sees it.
#[derive(Debug, thiserror::Error)]
#[error("{detail}")]
pub struct Declined {
    pub kind: Kind,
    pub detail: String,
}

impl Classified for Declined {
    fn class(&self) -> Class {
        match self.kind {
            Kind::SchemaBreak => Class::Stopped,
            Kind::Conflict
            | Kind::Stale
            | Kind::CheckFailed
            | Kind::Internal
            | Kind::Unavailable => Class::Failed,
            _ => Class::Usage,
        }
    }
}

impl From<Error> for Problem {
    fn from(error: Error) -> Self {
        match error.class() {
            Class::Usage => Kind::Invalid,
            Class::Transient => Kind::Unavailable,
            _ => Kind::Conflict,
        }
        .of(error)
    }
}
