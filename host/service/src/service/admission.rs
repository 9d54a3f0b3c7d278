//! The checks before a definition is stored: it is parsed and checked against the allow-list, and
//! its plugins are loaded and tried on recent input.

use std::collections::HashMap;
use std::sync::Arc;

use alluvium_model::error::{Class, Error};
use alluvium_model::schema::{Block, BreakKind, Difference};
use alluvium_pipeline::config::{Dataset, Definition, Registered, Scope};
use alluvium_pipeline::{Chain, Check, Sample, USUAL_SAMPLE};
use alluvium_sandbox::PluginError;
use alluvium_store::StorageError;
use alluvium_table::Table;
use schemars::JsonSchema;
use serde::Serialize;

use super::Service;
use super::problem::{Kind, Problem};
use crate::registry::Entry;

const NAME_LENGTH: usize = 128;

/// A definition that a caller asks to store.
pub struct Wish {
    pub name: String,
    pub definition: Definition,
    pub is_confined: bool,
    /// The ETag of the revision that this one replaces, or `None` for a new dataset.
    pub follows: Option<String>,
}

/// The options for [`Service::admit`].
#[derive(Clone, Copy)]
pub struct Manner<'a> {
    pub actor: &'a str,
    pub is_dry_run: bool,
    /// Whether to store a definition even if its plugins fail their check. The schema check still
    /// guards the table at run time.
    pub is_forced: bool,
    /// For a rollback, the revision that is restored. Columns that a later chain has added may then
    /// be absent.
    pub going_back_to: Option<i64>,
}

#[derive(Serialize, JsonSchema)]
pub struct Outcome {
    pub dataset: String,
    pub action: Action,
    /// The dataset's current revision after the request, or what it would be after a dry run.
    pub revision: i64,
    /// A unified diff of the definition as YAML.
    pub difference: String,
    /// The result of trying the plugins on recent input, for each table. It is empty if the chain
    /// has not changed.
    pub checks: Vec<Check>,
    pub warnings: Vec<String>,
}

#[derive(Clone, Copy, PartialEq, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Action {
    Create,
    Update,
    Unchanged,
}

impl Service {
    /// Checks the definitions, and stores either all of them or none.
    pub fn admit(&self, wishes: &[Wish], manner: Manner) -> Result<Vec<Outcome>, Problem> {
        let (mut entries, scope) = (self.registry.entries()?, self.scopes.of(manner.actor));
        let registered = self.with_wishes(&entries, wishes, &scope)?;
        let outcome = |wish| self.examine(wish, entry_of(&entries, wish), &registered, manner);
        let outcomes = wishes.iter().map(outcome).collect::<Result<Vec<_>, _>>()?;
        let changed =
            || wishes.iter().zip(&outcomes).filter(|(_, it)| it.action != Action::Unchanged);
        if manner.is_dry_run || changed().next().is_none() {
            return Ok(outcomes);
        }
        self.registry.change(manner.actor, |change| {
            // The checks ran without the lock, so the registry may have changed meanwhile.
            let now = change.entries()?;
            if !now.iter().map(Entry::tag).eq(entries.iter().map(Entry::tag)) {
                entries = now;
                self.with_wishes(&entries, wishes, &scope)?;
            }
            for (wish, outcome) in changed() {
                let old = entry_of(&entries, wish);
                let number = change.define(&wish.name, old, &wish.definition, wish.is_confined)?;
                let action = if old.is_some() { "dataset.update" } else { "dataset.create" };
                let forced = if manner.is_forced { ", forced" } else { "" };
                let back =
                    manner.going_back_to.map(|to| format!(", back to {to}")).unwrap_or_default();
                let detail = format!("revision {number}{back}{forced}\n{}", outcome.difference);
                change.note(action, &wish.name, &detail)?;
            }
            Ok::<_, Problem>(())
        })?;
        Ok(outcomes)
    }

    /// Unregisters a dataset, and leaves its table in place.
    pub fn remove(&self, entry: &Entry, actor: &str, must_be_current: bool) -> Result<(), Problem> {
        self.registry.change(actor, |change| {
            let entries = change.entries()?;
            match entries.iter().find(|now| now.id == entry.id) {
                None => {
                    return Err(
                        Kind::NotFound.of(format!("`{}` has been deleted already", entry.name))
                    );
                }
                Some(now) if must_be_current && now.tag() != entry.tag() => {
                    return Err(stale(&entry.name));
                }
                Some(_) => {}
            }
            let all = self.assemble(&entries).config.datasets;
            let (own, others): (Vec<_>, Vec<_>) =
                all.iter().partition(|it| it.written_name() == entry.name);
            if let Some(reader) = others.iter().find(|other| own.iter().any(|it| other.reads(it))) {
                let is_seen = self.scopes.of(actor).has_dataset(reader.written_name());
                let reader = if is_seen {
                    format!("`{}`", reader.name)
                } else {
                    "another team's dataset".into()
                };
                return Err(Kind::Conflict.of(format!(
                    "{reader} reads `{}`. Delete or change that one first",
                    entry.name
                )));
            }
            change.delete(entry)?;
            Ok(change.note(
                "dataset.delete",
                &entry.name,
                &format!("at revision {}", entry.current.number),
            )?)
        })
    }

    /// Assembles the datasets as they would be after the change. It fails if one of the new
    /// definitions is invalid, or if the change would break a dataset that is valid now.
    fn with_wishes(
        &self,
        entries: &[Entry],
        wishes: &[Wish],
        scope: &Arc<Scope>,
    ) -> Result<Registered, Problem> {
        for wish in wishes {
            if !scope.has_dataset(&wish.name) {
                return Err(Kind::Forbidden.of(format!("this user may not have a dataset `{}`. Take a name that their `datasets` match", wish.name)));
            }
            match (entry_of(entries, wish).map(Entry::tag), &wish.follows) {
                (None, None) => check_name(&wish.name)?,
                (Some(_), None) => {
                    return Err(Kind::Conflict.of(format!(
                        "`{}` is registered already. Change it, or take another name",
                        wish.name
                    )));
                }
                (tag, follows) if &tag != follows => return Err(stale(&wish.name)),
                _ => {}
            }
        }
        let kept = entries.iter().filter(|entry| wishes.iter().all(|wish| wish.name != entry.name));
        let wished = wishes.iter().map(|wish| {
            (wish.name.as_str(), &wish.definition, wish.is_confined.then(|| scope.clone()))
        });
        let next = self.assemble_with(kept, wished);
        let before = std::cell::LazyCell::new(|| self.assemble(entries));
        let is_our_doing = |(name, _): &(&String, &String)| {
            wishes.iter().any(|wish| &&wish.name == name) || !before.problems.contains_key(*name)
        };
        match next.problems.iter().find(is_our_doing) {
            Some((name, _)) if !next.seen_by(scope).problems.contains_key(name) => {
                Err(Kind::Invalid
                    .of("that would break another team's dataset. Ask the server's operator"))
            }
            Some((name, problem)) => Err(Kind::Invalid.of(format!("dataset `{name}`: {problem}"))),
            None => Ok(next),
        }
    }

    fn examine(
        &self,
        wish: &Wish,
        old: Option<&Entry>,
        next: &Registered,
        manner: Manner,
    ) -> Result<Outcome, Problem> {
        let (name, before) = (&wish.name, old.map(|old| &old.current.definition));
        let mut outcome = Outcome {
            dataset: name.clone(),
            action: if old.is_some() { Action::Update } else { Action::Create },
            revision: old.map_or(0, |old| old.current.number) + 1,
            difference: wish.definition.difference_from(before),
            checks: Vec::new(),
            warnings: Vec::new(),
        };
        // An operator can lift the allow-list restriction by applying the same definition directly.
        let is_freed = old.is_some_and(|old| old.current.is_confined) && !wish.is_confined;
        if outcome.difference.is_empty() && !is_freed {
            return Ok(Outcome {
                action: Action::Unchanged,
                revision: outcome.revision - 1,
                ..outcome
            });
        }
        let invalid = |error: Error| match error.is_transient() && !error.is::<StorageError>() {
            true => error.into(),
            false => Kind::Invalid.of(format!("dataset `{name}`: {error}")),
        };
        let datasets =
            || next.config.datasets.iter().filter(|dataset| dataset.written_name() == name);
        let (mut models, mut chains) = (Vec::new(), HashMap::new());
        for template in next.config.templates.iter().filter(|template| &template.name == name) {
            models.extend(
                template.model().into_iter().chain(template.variants().unwrap_or_default()),
            );
        }
        for router in datasets().filter_map(Dataset::router) {
            models.extend(router.models().unwrap_or_default());
        }
        for dataset in datasets().chain(&models) {
            if !chains.contains_key(dataset.chain_name()) {
                let chain = Chain::load(&self.host, &self.engine, dataset).map_err(invalid)?;
                chains.insert(dataset.chain_name(), Arc::new(chain));
            }
        }
        // A router checks its tables with its own sample.
        for dataset in datasets().filter(|dataset| dataset.route().is_none()) {
            let host = self.host.for_dataset(dataset);
            let mut table = host.open_table(&dataset.table.path).map_err(invalid)?;
            table.check_writable().map_err(invalid)?;
            if wish.definition.has_chain_of(before) {
                continue;
            }
            let chain = chains[dataset.chain_name()].clone();
            let (check, result) = alluvium_pipeline::check(
                &host,
                &as_shown(dataset),
                chain,
                Sample { records: USUAL_SAMPLE.get(), rows: 0 },
            );
            if let (Some(to), Some(absent)) = (manner.going_back_to, only_absent(&result)) {
                alluvium_pipeline::allow_absent(
                    &mut table,
                    &absent,
                    &format!("back to revision {to}"),
                )?;
                self.note_schema_versions(dataset);
            } else if let Err(error) = result {
                match refusal(dataset, &table, &check, &error).filter(|_| !manner.is_forced) {
                    Some(problem) => return Err(problem),
                    None => outcome.warnings.push(alluvium_store::secrets::hidden(&format!(
                        "{}: {}",
                        dataset.name,
                        in_short(&error)
                    ))),
                }
            }
            outcome.checks.push(check);
        }
        Ok(outcome)
    }
}

/// The dataset for a trial whose messages go to its user.
fn as_shown(dataset: &Dataset) -> Dataset {
    let mut shown = dataset.clone();
    shown.rejects.keep_payload &= !dataset.scope.hides_raw_values;
    shown
}

/// The columns that the chain no longer yields, if that is all that is wrong with it.
fn only_absent(checked: &Result<(), Error>) -> Option<Vec<String>> {
    let block: &Block = checked.as_ref().err()?.downcast_ref()?;
    block
        .breaks
        .iter()
        .map(|it| (it.kind == BreakKind::NoLongerYielded).then(|| it.path.clone()))
        .collect()
}

/// Turns a failed check into a refusal. Returns `None`, which means only a warning, if the chain is
/// not at fault and either records were read or the table has no columns to break.
fn refusal(dataset: &Dataset, table: &Table, check: &Check, error: &Error) -> Option<Problem> {
    let (name, counts, reason) = (&dataset.name, check.counts, in_short(error));
    let is_of_chain = error.is::<PluginError>() || error.class() == Class::Usage;
    Some(match error.downcast_ref::<Block>() {
        Some(block) => Problem {
            difference: block.breaks.iter().flat_map(|it| Difference::of_break(it, &table.columns())).collect(),
            ..Kind::SchemaBreak.of(format!(
                "the chain would break the table of `{name}`, so nothing was changed\n  {reason}\nCorrect the \
                 chain. If the break is meant, drop the column or change the schema first, or use `force` and approve the version that it blocks on"
            ))
        },
        _ if error.class() == Class::Stopped => Kind::SchemaBreak.of(format!("the chain would block `{name}`, so nothing was changed: {reason}")),
        _ if is_of_chain && !check.steps.is_empty()
            || counts.read > 0 && counts.rejected == counts.read =>
        {
            let first = check.rejects.first().map(|first| format!(". The first: {first}")).unwrap_or_default();
            Kind::CheckFailed.of(format!("the chain fails on the input of `{name}`, so nothing was changed: {reason}{first}"))
        }
        _ if counts.read > 0 || table.columns().is_empty() => return None,
        _ => Kind::CheckFailed.of(format!(
            "the chain of `{name}` cannot be checked, so nothing was changed: {reason}\nUse `force` to go on without the check"
        )),
    })
}

/// The error's reason without the remedies for a blocked run, which do not apply here.
fn in_short(error: &Error) -> String {
    error.downcast_ref().map_or_else(|| error.reason(), Block::reason)
}

fn entry_of<'a>(entries: &'a [Entry], wish: &Wish) -> Option<&'a Entry> {
    entries.iter().find(|entry| entry.name == wish.name)
}

pub fn stale(name: &str) -> Problem {
    Kind::Stale.of(format!("`{name}` has been changed or deleted since it was read. Read it again, and repeat the change"))
}

fn check_name(name: &str) -> Result<(), Problem> {
    let plain = name.replace("{table}", "t");
    let is_fine = plain.len() <= NAME_LENGTH
        && plain.starts_with(|c: char| c.is_alphanumeric() || c == '_')
        && plain.chars().all(|c| c.is_alphanumeric() || "_-.".contains(c))
        && uuid::Uuid::try_parse(name).is_err();
    is_fine.then_some(()).ok_or_else(|| {
        Kind::Invalid.of(format!(
            "`{name}` cannot be a dataset's name. Use up to {NAME_LENGTH} letters, digits, _, - and dots, and no UUID"
        ))
    })
}
