//! Takes the records' values out of reasons and messages, for those who must not see them.

use std::sync::LazyLock;

use regex::{Captures, Regex};

/// From a text's first opening quote to its last quote, or else to its end.
const QUOTED: &str = r#"(?s)(?:"|\B')(?:.*["']|.*)"#;
/// A name in backticks or a place, which stay, or a word that starts as a number or a time does.
const NUMBERS: &str =
    r"(`[^`]*`|\b(?:byte|line|row|record|schema|version) \d+\b)|(?:^|\s)[-+]?\d[^\s,]*";
const MARK: &str = "(withheld)";

static PATTERNS: LazyLock<Option<(Regex, Regex)>> =
    LazyLock::new(|| Regex::new(QUOTED).ok().zip(Regex::new(NUMBERS).ok()));

/// For our own messages, in which a value is in quotes or is a number.
pub fn without_values(message: &str) -> String {
    let Some((quoted, numbers)) = PATTERNS.as_ref() else { return MARK.into() };
    let kept = |found: &Captures| found.get(1).map_or(format!(" {MARK}"), |it| it.as_str().into());
    numbers.replace_all(&quoted.replace(message, MARK), kept).trim_start().into()
}

/// For a reject's reason. Plugins and SQL may put a value anywhere in theirs.
pub fn reason_without_values(stage: &str, reason: &str) -> String {
    match stage.split(':').next() {
        Some("plugin") => format!("the plugin's reason is {MARK}"),
        Some("derive" | "filter" | "expect") => without_detail(reason),
        _ => without_values(reason),
    }
}

/// Keeps only what comes before the first colon.
pub fn without_detail(message: &str) -> String {
    let start = message.split_once(": ").map(|(start, _)| format!("{start}: {MARK}"));
    without_values(start.as_deref().unwrap_or(message))
}

/// For a warning, which may end with the position that it is about.
pub fn warning_without_values(warning: &str) -> String {
    match warning.rsplit_once(", first in ") {
        Some((subject, place)) => format!("{}, first in {place}", without_values(subject)),
        None => without_values(warning),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_go_and_names_and_places_stay() {
        for (stage, reason, expected) in [
            (
                "decode",
                r#"`a1` cannot hold the string "O'Neil \" x""#,
                "`a1` cannot hold the string (withheld)",
            ),
            (
                "decode",
                "`n` is decimal(4,2), which cannot hold the long 4111",
                "`n` is decimal(4,2), which cannot hold the long (withheld)",
            ),
            (
                "decode",
                "the record's value 'Ann's' is bad at byte 12",
                "the record's value (withheld) is bad at byte 12",
            ),
            (
                "decode",
                "-1.5e3 is too small, as is \"Ann",
                "(withheld) is too small, as is (withheld)",
            ),
            ("derive", "`derive.n`: cannot cast Ann", "`derive.n`: (withheld)"),
            ("plugin:x", "Ann", "the plugin's reason is (withheld)"),
        ] {
            assert_eq!(reason_without_values(stage, reason), expected);
        }
    }
}
