//! Authentication and authorization. docs/operations/security.md states the rules.

use std::net::IpAddr;
use std::path::Path;
use std::sync::Arc;

use alluvium_model::error::Result;
use alluvium_pipeline::ConfigError;
use alluvium_pipeline::config::{Patterns, Roots, Scope, from_file};
use alluvium_store::secrets;
use axum::http::request::Parts;
use axum::http::{HeaderMap, Method, header};
use base64::Engine;
use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

use crate::error::ServeError;
use crate::service::{Kind, Problem, Scopes};

/// The minimum length of a credential. Attempts are not rate-limited, so it must be unguessable.
const SHORTEST: usize = 16;
const TOKEN_VARIABLES: [(&str, &str, Role); 2] = [
    ("ALLUVIUM_ADMIN_TOKEN", "admin", Role::Admin),
    ("ALLUVIUM_READER_TOKEN", "reader", Role::Reader),
];

pub enum Access {
    /// A command that opens the registry directly, and so needs no credentials. It holds the actor.
    Operator(String),
    /// No credentials are configured, so anyone who can reach the loopback address is an admin.
    Open,
    Users(Vec<User>),
}

#[derive(Clone, Serialize, JsonSchema)]
pub struct Caller {
    pub name: String,
    pub role: Role,
    #[serde(skip)]
    pub is_confined: bool,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Role {
    Reader,
    Admin,
}

/// A user's credentials are kept as digests, so that the time to compare them reveals no length.
pub struct User {
    name: String,
    role: Role,
    token: Option<[u8; 32]>,
    /// The digest of `name:password`.
    login: Option<[u8; 32]>,
    limits: Limits,
}

struct Limits {
    datasets: Option<Patterns>,
    plugins: Patterns,
    secrets: Option<Patterns>,
    allow: Option<Vec<String>>,
    raw_rejects: Option<bool>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct UsersFile {
    users: IndexMap<String, Written>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Written {
    role: Role,
    token: Option<String>,
    password: Option<String>,
    // A key that is left empty must not lift the limit.
    #[serde(default, deserialize_with = "given")]
    datasets: Option<Patterns>,
    #[serde(default)]
    plugins: Patterns,
    #[serde(default, deserialize_with = "given")]
    secrets: Option<Patterns>,
    #[serde(default, deserialize_with = "given")]
    allow: Option<Vec<String>>,
    raw_rejects: Option<bool>,
}

impl Access {
    /// Loads the users from the users file and from the token variables in the environment.
    pub fn load(file: Option<&Path>) -> Result<Self> {
        let in_file = file.map(from_file::<UsersFile>).transpose()?;
        let in_environment = TOKEN_VARIABLES.iter().filter_map(|&(variable, name, role)| {
            // An empty variable is refused as too short. Ignoring it could leave the server open.
            let token = Some(std::env::var_os(variable)?.to_string_lossy().trim().to_owned());
            let (password, datasets, plugins, secrets, allow, raw_rejects) = Default::default();
            Some((
                name.to_owned(),
                Written { role, token, password, datasets, plugins, secrets, allow, raw_rejects },
            ))
        });
        let written = in_file.into_iter().flat_map(|file| file.users).chain(in_environment);
        let users =
            written.map(|(name, written)| User::new(name, written)).collect::<Result<Vec<_>>>()?;
        for (index, user) in users.iter().enumerate().filter(|(_, user)| user.token.is_some()) {
            if let Some(other) = users[..index].iter().find(|other| other.token == user.token) {
                return Err(ServeError::SharedToken {
                    first: other.name.clone(),
                    second: user.name.clone(),
                }
                .into());
            }
        }
        match (users.is_empty(), file) {
            (true, Some(file)) => Err(ServeError::NoUsers { file: file.to_owned() }.into()),
            (true, None) => Ok(Self::Open),
            _ => Ok(Self::Users(users)),
        }
    }

    /// Each user's rights. `roots` are the server's, and `home` is where users' own ones start.
    pub fn scopes(&self, roots: Roots, home: &Path) -> Result<Scopes> {
        let (roots, users) =
            (Arc::new(roots), if let Self::Users(users) = self { &users[..] } else { &[] });
        let mut scopes = Scopes {
            common: Scope { roots: Some(roots.clone()), ..Scope::default() }.into(),
            ..Scopes::default()
        };
        for User { name, limits, .. } in users {
            let is_limited = limits.datasets.is_some();
            let allowed = limits.allow.as_deref().or(is_limited.then_some(&[]));
            let own = allowed.map(|allowed| roots.others(allowed, home)).transpose();
            let own = own
                .map_err(|problem| ConfigError::invalid(format!("the user `{name}`: {problem}")))?;
            let scope = Scope {
                roots: Some(own.map_or_else(|| roots.clone(), Arc::new)),
                datasets: limits.datasets.clone(),
                plugins: limits.plugins.clone(),
                secrets: limits.secrets.clone().or(is_limited.then(Patterns::default)),
                hides_raw_values: !limits.raw_rejects.unwrap_or(!is_limited),
            };
            // The file's users come first, so a token variable's user of the same name lifts no limit.
            scopes.own.entry(name.clone()).or_insert(scope.into());
        }
        Ok(scopes)
    }

    pub fn check_address(&self, address: IpAddr) -> Result<()> {
        if matches!(self, Self::Open) && !address.to_canonical().is_loopback() {
            return Err(ServeError::NeedsCredentials { address }.into());
        }
        Ok(())
    }

    pub fn admit(&self, request: &Parts) -> Result<Caller, Problem> {
        let caller =
            |name: &str, role, is_confined| Caller { name: name.to_owned(), role, is_confined };
        let caller = match self {
            Self::Operator(name) => return Ok(caller(name, Role::Admin, false)),
            Self::Open => {
                check_host(&request.headers).map(|()| caller("anonymous", Role::Admin, true))?
            }
            Self::Users(users) => {
                user_of(users, &request.headers).map(|user| caller(&user.name, user.role, true))?
            }
        };
        check_origin(request)?;
        if caller.role == Role::Reader && !request.method.is_safe() {
            return Err(Kind::Forbidden.of(format!(
                "`{}` may only read. A change takes an admin's credentials",
                caller.name
            )));
        }
        Ok(caller)
    }
}

impl User {
    fn new(name: String, written: Written) -> Result<Self> {
        let Written { role, token, password, datasets, plugins, secrets, allow, raw_rejects } =
            written;
        let limits = Limits { datasets, plugins, secrets, allow, raw_rejects };
        let credentials = || token.iter().chain(&password);
        if credentials().next().is_none() || credentials().any(|it| it.chars().count() < SHORTEST) {
            return Err(
                ServeError::WeakCredentials { name: name.to_string(), shortest: SHORTEST }.into()
            );
        }
        if name.contains(|c: char| c == ':' || c.is_control()) {
            return Err(ServeError::BadUserName { name: name.to_string() }.into());
        }
        credentials().for_each(|credential| secrets::note(credential));
        let login =
            password.as_ref().map(|password| digest(format!("{name}:{password}").as_bytes()));
        Ok(Self {
            token: token.as_ref().map(|token| digest(token.as_bytes())),
            login,
            name,
            role,
            limits,
        })
    }
}

fn given<'de, D: serde::Deserializer<'de>, T: Deserialize<'de> + Default>(
    value: D,
) -> Result<Option<T>, D::Error> {
    Ok(Some(Option::deserialize(value)?.unwrap_or_default()))
}

fn user_of<'a>(users: &'a [User], headers: &HeaderMap) -> Result<&'a User, Problem> {
    let (scheme, given) =
        text(headers, "authorization").and_then(|it| it.split_once(' ')).unwrap_or_default();
    let (token, login) = match scheme.to_ascii_lowercase().as_str() {
        "bearer" => (digest(given.trim().as_bytes()), None),
        "basic" => {
            let both = base64::engine::general_purpose::STANDARD.decode(given.trim()).unwrap_or_default();
            // A token is also accepted as the password, so that a browser can send it.
            (digest(both.splitn(2, |&byte| byte == b':').nth(1).unwrap_or_default()), Some(digest(&both)))
        }
        _ => return Err(Kind::Unauthenticated.of("send `Authorization: Bearer TOKEN`, or a name and a password. For a command, set ALLUVIUM_TOKEN")),
    };
    let is_same = |ours: Option<[u8; 32]>, theirs: Option<[u8; 32]>| {
        ours.zip(theirs).is_some_and(|(a, b)| a.ct_eq(&b).into())
    };
    // Compare with every user, so that the time taken does not reveal which one matched.
    let matching: Vec<&User> = users
        .iter()
        .filter(|user| is_same(user.token, Some(token)) | is_same(user.login, login))
        .collect();
    matching.first().copied().ok_or_else(|| Kind::Unauthenticated.of("the credentials are wrong"))
}

/// Guards against DNS rebinding, where a web page makes its own host name resolve to 127.0.0.1 and
/// so passes the origin check.
fn check_host(headers: &HeaderMap) -> Result<(), Problem> {
    let Some(host) = headers.get(header::HOST) else { return Ok(()) };
    let authority = axum::http::uri::Authority::try_from(host.as_bytes()).ok();
    let name = authority.as_ref().map_or("", |authority| authority.host().trim_matches(['[', ']']));
    match name.eq_ignore_ascii_case("localhost") || name.parse().is_ok_and(|ip: IpAddr| ip.is_loopback()) {
        true => Ok(()),
        false => Err(Kind::Forbidden.of("without credentials, this server answers only to localhost and 127.0.0.1. Set ALLUVIUM_ADMIN_TOKEN to use another name")),
    }
}

/// Guards against cross-site request forgery: a browser attaches its basic credentials to requests
/// from any page.
fn check_origin(request: &Parts) -> Result<(), Problem> {
    let header = |name| text(&request.headers, name);
    let is_link_to_console = request.method == Method::GET
        && request.uri.path() == "/"
        && header("sec-fetch-dest") == Some("document");
    let is_ours = match (header("sec-fetch-site"), request.headers.contains_key(header::ORIGIN)) {
        (Some(site), _) => matches!(site, "same-origin" | "none") || is_link_to_console,
        (None, true) => header("origin")
            .and_then(|it| it.split_once("://"))
            .is_some_and(|(_, host)| Some(host) == header("host")),
        (None, false) => true,
    };
    is_ours
        .then_some(())
        .ok_or_else(|| Kind::Forbidden.of("a page of another origin cannot use this server"))
}

fn text<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    headers.get(name)?.to_str().ok()
}

fn digest(bytes: &[u8]) -> [u8; 32] {
    Sha256::digest(bytes).into()
}
