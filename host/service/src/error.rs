//! Why the registry or the server fails.

use std::path::PathBuf;

use alluvium_model::error::{Class, Classified};

/// The registry cannot be reached, or does not hold what it should.
#[derive(Debug, thiserror::Error)]
pub enum RegistryError {
    #[error("a definition in the registry is corrupt ({error}). Restore it from a backup")]
    CorruptDefinition { error: String },
    #[error(
        "the registry {address} has format {found}, and this release reads up to {newest}. \
         Upgrade Alluvium"
    )]
    TooNew { address: String, found: i64, newest: i64 },
    #[error(
        "the registry cannot be at {scheme}://. Give a file's path, or \
         postgres://user@host/database"
    )]
    UnknownScheme { scheme: String },
    #[error("the registry {address}: {problem}")]
    Database { address: String, problem: String },
    #[error("it is corrupt in the registry {address}. Push it as a new version")]
    CorruptPlugin { address: String },
    #[error(
        "the registry {address} has {has}. Add it with `alluvium plugin push P.wasm \
         {name}@{version}`"
    )]
    NoSuchPlugin { address: String, has: String, name: String, version: String },
}

impl Classified for RegistryError {
    fn class(&self) -> Class {
        match self {
            Self::CorruptDefinition { .. } | Self::TooNew { .. } | Self::CorruptPlugin { .. } => {
                Class::Failed
            }
            Self::UnknownScheme { .. } | Self::NoSuchPlugin { .. } => Class::Usage,
            Self::Database { .. } => Class::Transient,
        }
    }
}

/// The server cannot start, or a dataset's thread has crashed.
#[derive(Debug, thiserror::Error)]
pub enum ServeError {
    #[error("`{first}` and `{second}` have the same token. Give each its own")]
    SharedToken { first: String, second: String },
    #[error("{} has no user. Add one", file.display())]
    NoUsers { file: PathBuf },
    #[error(
        "others can reach {address}, so it takes credentials. Set ALLUVIUM_ADMIN_TOKEN or give \
         --users FILE, or listen on 127.0.0.1"
    )]
    NeedsCredentials { address: std::net::IpAddr },
    #[error(
        "the user `{name}` needs a token or a password of at least {shortest} characters. \
         `openssl rand -hex 24` makes one"
    )]
    WeakCredentials { name: String, shortest: usize },
    #[error("the user `{name}` needs a name without a colon")]
    BadUserName { name: String },
    #[error(
        "cannot serve {what} on {address}: {error}. Give a free address, such as 127.0.0.1:9464"
    )]
    CannotListen { what: String, address: String, error: std::io::Error },
    #[error(
        "the certificate {} and the key {} cannot be used: {problem}. Give two PEM files that belong together",
        chain.display(),
        key.display()
    )]
    BadCertificate { chain: PathBuf, key: PathBuf, problem: String },
    #[error("internal error, please report it with the log")]
    Crashed,
}

impl Classified for ServeError {
    fn class(&self) -> Class {
        match self {
            Self::SharedToken { .. }
            | Self::NoUsers { .. }
            | Self::NeedsCredentials { .. }
            | Self::WeakCredentials { .. }
            | Self::BadUserName { .. }
            | Self::BadCertificate { .. }
            | Self::CannotListen { .. } => Class::Usage,
            Self::Crashed => Class::Failed,
        }
    }
}
