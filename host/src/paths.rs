//! Local paths: resolved for identity, shortened for people.

use std::path::{Component, Path, PathBuf};

/// The absolute path with links followed as far as it exists, so that it is the same before and
/// after the rest is created.
pub fn resolved(path: &Path) -> PathBuf {
    let absolute = std::path::absolute(path).unwrap_or_else(|_| path.to_owned());
    let (mut real, rest) = absolute
        .ancestors()
        .find_map(|head| Some((head.canonicalize().ok()?, absolute.strip_prefix(head).ok()?)))
        .unwrap_or((PathBuf::new(), &absolute));
    for component in rest.components() {
        match component {
            Component::ParentDir => _ = real.pop(),
            other => real.push(other),
        }
    }
    real
}

/// The way from the folder `base` to `path`. Both are [`resolved`].
pub fn relative(path: &Path, base: &Path) -> PathBuf {
    let shared = path.components().zip(base.components()).take_while(|(a, b)| a == b).count();
    let ups = base.components().skip(shared).map(|_| Component::ParentDir);
    ups.chain(path.components().skip(shared)).collect()
}

/// Relative to the working folder where it lies under it.
pub fn shown(path: &Path) -> String {
    let short = std::env::current_dir().ok().and_then(|here| path.strip_prefix(here).ok());
    short.filter(|short| short != &Path::new("")).unwrap_or(path).display().to_string()
}
