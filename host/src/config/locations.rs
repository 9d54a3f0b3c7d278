//! Paths and URLs as users write them, brought to their one spelling.

use std::path::{Path, PathBuf};

use crate::{paths, store};

/// A `use` that is no path.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum PluginName<'a> {
    Builtin(&'a str),
    Registered { name: &'a str, version: &'a str },
}

impl<'a> PluginName<'a> {
    pub const FORM: &'static str = "a registered plugin is NAME@VERSION, such as mask@1.2. Each part has up to 64 letters, digits, _, +, - and dots";

    pub fn of(path: &'a Path) -> Option<Self> {
        let text = path.to_str().filter(|text| !text.ends_with(".wasm"))?;
        let registered = text.split_once('@').filter(|(a, b)| Self::is_part(a) && Self::is_part(b));
        let registered = registered.map(|(name, version)| Self::Registered { name, version });
        text.strip_prefix("builtin:").map(Self::Builtin).or(registered)
    }

    fn is_part(text: &str) -> bool {
        text.len() <= 64
            && text.starts_with(|c: char| c.is_ascii_alphanumeric())
            && text.bytes().all(|b| b.is_ascii_alphanumeric() || b"._+-".contains(&b))
    }
}

/// A local path, which starts at `base` if it is relative, or a place in an object store.
pub fn location(key: &str, path: &Path, base: &Path) -> Result<PathBuf, String> {
    let Some((origin, rest)) = paths::split_url(path) else {
        return match path.as_os_str().is_empty() {
            true => Err(format!("`{key}` is missing")),
            false => Ok(paths::resolved(&base.join(path))),
        };
    };
    let url = url::Url::parse(&path.to_string_lossy())
        .map_err(|error| format!("`{key}` is not a URL: {error}"))?;
    if let Some(path) = url.to_file_path().ok().filter(|_| url.scheme() == "file") {
        return Ok(paths::resolved(&path));
    }
    let scheme = store::scheme(url.scheme()).ok_or_else(|| {
        format!(
            "`{key}` cannot start with {}://. It takes a path, or s3://, gs://, az:// or abfss://",
            url.scheme()
        )
    })?;
    let takes_user = matches!(scheme, "az" | "abfss");
    match origin.split_once("://") {
        _ if url.password().is_some() || !url.username().is_empty() && !takes_user => {
            Err(format!("`{key}` has credentials in it. Give them in `storage` or the environment"))
        }
        Some((_, bucket)) if url.has_host() => {
            Ok(paths::resolved(format!("{scheme}://{bucket}/{rest}").as_ref()))
        }
        _ => Err(format!("`{key}` names no bucket. Write it as {scheme}://bucket/folder")),
    }
}

/// It may be a web address too. A local path keeps its links, because pointing one at a new version
/// is a way to deploy it.
pub fn plugin_location(
    key: &str,
    path: &Path,
    base: &Path,
    is_pinned: bool,
) -> Result<PathBuf, String> {
    match paths::split_url(path).and_then(|(origin, _)| origin.split_once("://")) {
        Some(("http", _)) if !is_pinned => Err(format!(
            "`{key}` is an http:// address, so anyone on the way could change it. Use https://, or for a plugin pin its `sha256`"
        )),
        Some(("http" | "https", _)) => Ok(path.to_owned()),
        Some(_) => location(key, path, base),
        None => location(key, path, base).map(|_| base.join(path)),
    }
}
