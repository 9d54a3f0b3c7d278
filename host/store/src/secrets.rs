//! Redacts credentials from text, because servers and libraries quote requests in their errors.

use std::borrow::Cow;
use std::sync::LazyLock;

use parking_lot::RwLock;
use regex::Regex;

/// The length of the shortest value that is redacted unasked. A shorter one protects nothing, and
/// redacting it would garble other words.
const SHORTEST: usize = 8;

static KNOWN: RwLock<Vec<String>> = RwLock::new(Vec::new());
static IN_URLS: LazyLock<Option<Regex>> = LazyLock::new(|| {
    Regex::new(r#"(?i)([?&](?:sig|[a-z_-]*(?:signature|token|credential))=)[^&\s"'\\)]+|(://[^/\s:@]+:)[^/\s@]+(@)"#).ok()
});

pub fn note(secret: &str) {
    if secret.len() >= SHORTEST {
        note_named(secret);
    }
}

/// Registers a value that the user has declared a secret, which is redacted however short it is.
pub fn note_named(secret: &str) {
    let inside = |quoted: String| quoted[1..quoted.len() - 1].to_owned();
    let in_json = |text: &str| inside(serde_json::Value::from(text).to_string());
    // A message may quote it as Rust or JSON does, and a plugin's message is put on one line.
    let spellings = [
        secret.to_owned(),
        inside(format!("{secret:?}")),
        in_json(secret),
        in_json(&in_json(secret)),
        secret.replace(char::is_control, " "),
        secret.split_whitespace().collect::<Vec<_>>().join(" "),
    ];
    let mut known = KNOWN.write();
    // A message's lines may be indented.
    let lines = secret.lines().map(|line| line.trim().to_owned()).filter(|it| it.len() >= SHORTEST);
    for spelling in spellings.into_iter().chain([secret.replace('\n', "\n  ")]).chain(lines) {
        if !spelling.trim().is_empty() && !known.contains(&spelling) {
            known.push(spelling);
            known.sort_by_key(|secret| std::cmp::Reverse(secret.len()));
        }
    }
}

pub fn has_credentials(url: &str) -> bool {
    IN_URLS.as_ref().is_some_and(|pattern| pattern.is_match(url))
}

pub(crate) fn note_setting(name: &str, value: &str) {
    let endings = ["_key", "secret", "token", "_key_base64", "connection_string", "access_key_id"];
    if endings.iter().any(|ending| name.ends_with(ending)) {
        note(value);
    }
}

pub fn hidden(text: &str) -> String {
    let text = match IN_URLS.as_ref().filter(|_| text.contains("://")) {
        Some(pattern) => pattern.replace_all(text, "${1}${2}***${3}"),
        None => Cow::Borrowed(text),
    };
    without_known(&text)
}

/// Redacts only the registered secrets. This is for users' data, whose URLs must stay intact.
pub fn without_known(text: &str) -> String {
    KNOWN.read().iter().fold(text.to_owned(), |text, secret| text.replace(secret, "***"))
}

/// Redacts only the long registered secrets. This is for names, which a short secret would garble.
pub fn without_long(text: &str) -> String {
    let known = KNOWN.read();
    known
        .iter()
        .filter(|it| it.len() >= SHORTEST)
        .fold(text.to_owned(), |text, secret| text.replace(secret, "***"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn credentials_go_and_the_rest_stays() {
        note_setting("aws_secret_access_key", "made-up/secret");
        note_setting("aws_region", "eu-central-1");
        assert_eq!(
            hidden(
                "made-up/secret in eu-central-1: http://me:pw@host/a?sv=1&sig=a%2Fb&x=2 abfss://c@a.net"
            ),
            "*** in eu-central-1: http://me:***@host/a?sv=1&sig=***&x=2 abfss://c@a.net"
        );
    }
}
