//! The allow-list for definitions that are submitted through the API. docs/operations/security.md
//! states the rules.

use std::path::{Path, PathBuf};

use alluvium_store::location;
use alluvium_store::paths::{self, WILDCARDS};
use url::Url;

const ADDRESS_SCHEMES: [&str; 4] = ["http", "https", "kafka", "glue"];

#[derive(Debug, Default)]
pub struct Roots {
    /// Local folders, and folders in object stores.
    folders: Vec<PathBuf>,
    addresses: Vec<Url>,
    /// The server's own files, which are refused even if they lie in an allowed folder.
    protected: Vec<PathBuf>,
    is_of_a_user: bool,
}

impl Roots {
    /// If `allowed` is empty, `home` and the brokers on this machine are allowed.
    pub fn new(allowed: &[String], home: &Path, protected: &[PathBuf]) -> Result<Self, String> {
        let protected = protected.iter().map(|path| paths::resolved(path)).collect();
        let mut roots = Self { protected, ..Self::default() };
        let usual = ["kafka://localhost", "kafka://127.0.0.1"].map(String::from);
        roots.folders.extend(allowed.is_empty().then(|| home.to_owned()));
        for root in if allowed.is_empty() { &usual } else { allowed } {
            roots.add("--allow", root, ".".as_ref())?;
        }
        Ok(roots)
    }

    /// Roots that allow these alone, and protect the same files.
    pub fn others(&self, allowed: &[String], home: &Path) -> Result<Self, String> {
        let mut roots =
            Self { protected: self.protected.clone(), is_of_a_user: true, ..Self::default() };
        allowed.iter().try_for_each(|root| roots.add("allow", root, home)).map(|()| roots)
    }

    fn add(&mut self, key: &str, root: &str, base: &Path) -> Result<(), String> {
        match Url::parse(root).ok().filter(|url| ADDRESS_SCHEMES.contains(&url.scheme())) {
            Some(url) => self.addresses.push(url),
            None => self.folders.push(location(key, root.as_ref(), base)?),
        }
        Ok(())
    }

    pub fn hold(&self, place: &Path) -> bool {
        self.check("", place).is_ok()
    }

    pub(super) fn check(&self, key: &str, place: &Path) -> Result<(), String> {
        let origin = paths::split_url(place).and_then(|(origin, _)| origin.split_once("://"));
        let problem = match origin {
            Some((scheme, _)) if ADDRESS_SCHEMES.contains(&scheme) => {
                (!self.has_address(&place.to_string_lossy())).then_some(self.outside())
            }
            _ => self.folder_problem(&paths::resolved(place)),
        };
        problem.map_or(Ok(()), |problem| Err(format!("`{key}`: {} {problem}", paths::shown(place))))
    }

    fn has_address(&self, address: &str) -> bool {
        let Ok(url) = Url::parse(address) else { return false };
        let path = url.path().to_ascii_lowercase();
        // The remote server may interpret these as a path traversal.
        let is_plain = !["%2f", "%5c", "..;"].iter().any(|trick| path.contains(trick));
        let holds = |root: &Url| {
            (root.scheme(), root.host_str()) == (url.scheme(), url.host_str())
                && root
                    .port_or_known_default()
                    .is_none_or(|port| url.port_or_known_default() == Some(port))
                && Path::new(url.path()).starts_with(root.path())
        };
        is_plain && self.addresses.iter().any(holds)
    }

    fn folder_problem(&self, path: &Path) -> Option<&'static str> {
        let is_fixed = |head: &&Path| !head.to_string_lossy().contains(WILDCARDS);
        let fixed = path.ancestors().find(is_fixed).unwrap_or(path);
        let below: Vec<&Path> =
            self.folders.iter().filter_map(|root| path.strip_prefix(root).ok()).collect();
        let is_hidden =
            |way: &&Path| way.iter().any(|name| name.as_encoded_bytes().starts_with(b"."));
        if below.is_empty() {
            Some(self.outside())
        } else if self.protected.iter().any(|own| own.starts_with(fixed) || path.starts_with(own)) {
            Some("would reach the server's own files. Name a folder that holds only data")
        } else {
            below.iter().all(is_hidden).then_some("is hidden. Name a folder that holds only data")
        }
    }

    fn outside(&self) -> &'static str {
        match self.is_of_a_user {
            true => {
                "is outside the locations that this user may use. The server's operator can add one to their `allow`"
            }
            false => {
                "is outside the locations that this server allows. Its operator can add one with `serve --allow`"
            }
        }
    }
}
