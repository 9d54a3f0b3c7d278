//! What a user of the API may see, and what the datasets that they store may use.
//! docs/operations/security.md states the rules.

use std::sync::Arc;

use serde::Deserialize;

use super::roots::Roots;

/// The default allows all.
#[derive(Clone, Debug, Default)]
pub struct Scope {
    pub roots: Option<Arc<Roots>>,
    pub datasets: Option<Patterns>,
    /// The registered plugins that may be used besides those that `datasets` matches.
    pub plugins: Patterns,
    pub secrets: Option<Patterns>,
    pub hides_raw_values: bool,
}

/// Names, in which `*` stands for any text.
#[derive(Clone, Debug, Default, Deserialize)]
pub struct Patterns(#[serde(deserialize_with = "alluvium_model::units::one_or_many")] Vec<String>);

impl Scope {
    pub fn is_limited(&self) -> bool {
        self.datasets.is_some()
    }

    pub fn has_dataset(&self, name: &str) -> bool {
        self.datasets.as_ref().is_none_or(|patterns| patterns.match_with(name))
    }

    pub fn has_plugin(&self, name: &str) -> bool {
        self.has_dataset(name) || self.plugins.match_with(name)
    }

    pub fn has_secret(&self, name: &str) -> bool {
        self.secrets.as_ref().is_none_or(|patterns| patterns.match_with(name))
    }
}

impl Patterns {
    fn match_with(&self, name: &str) -> bool {
        self.0.iter().any(|pattern| match pattern.split('*').collect::<Vec<_>>()[..] {
            [first, ref middle @ .., last] => {
                let inner = name.strip_prefix(first).and_then(|rest| rest.strip_suffix(last));
                inner
                    .and_then(|inner| {
                        middle.iter().try_fold(inner, |rest, part| Some(rest.split_once(part)?.1))
                    })
                    .is_some()
            }
            _ => pattern == name,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_star_stands_for_any_text_and_nothing_else_does() {
        let patterns = Patterns(["sales_*", "a*b*a", "x.y"].map(String::from).into());
        let names = [
            "sales_",
            "sales_{table}",
            "aba",
            "a-b-a",
            "x.y",
            "sales",
            "Sales_a",
            "a",
            "aa",
            "xzy",
        ];
        let matched: Vec<_> = names.into_iter().filter(|name| patterns.match_with(name)).collect();
        assert_eq!(matched, names[..5]);
    }
}
