//! `table.update: present`: which columns of the chain's output each record sets.

use ahash::AHashMap;
use alluvium_decode::{Decoded, Lacking};
use alluvium_model::batch::Batch;
use alluvium_model::change::{Present, is_added};
use alluvium_model::error::Result;
use alluvium_model::rows::{columns_of, is_null_at};
use alluvium_model::schema::{is_within, lists_path};
use alluvium_values::find_field;
use arrow::datatypes::Fields;

use super::Stages;
use super::defaults::Defaulted;

#[derive(Clone, Copy, PartialEq)]
enum Sets {
    Always,
    /// A plugin may have given it a value, though the record lacks what it is made of.
    IfNotNull,
    Never,
}

/// Returns each row's columns, and warnings. `yielded` are the chain's output columns.
pub fn present(
    stages: &Stages,
    decoded: &Decoded,
    lacking: &Lacking,
    defaulted: &Defaulted,
    yielded: &Fields,
    keys: &[String],
) -> Result<(Vec<Present>, Vec<String>)> {
    let (rows, mut warnings) = (&decoded.batch.rows, Vec::new());
    let values: Vec<_> = yielded
        .iter()
        .map(|field| {
            columns_of(rows).find(|(name, _)| alluvium_values::same_name(name, field.name()))
        })
        .collect();
    let (mut rules, mut forms) = (AHashMap::new(), AHashMap::new());
    let mut present = Vec::with_capacity(rows.num_rows());
    for (row, &record) in decoded.batch.records()?.iter().enumerate() {
        let list = lacking.list_of[record as usize];
        let rule: &Vec<Sets> = rules.entry(list).or_insert_with(|| {
            let lacking = &lacking.lists[list];
            warnings.extend(stale_columns(stages, lacking, decoded, keys));
            rule_for(stages, decoded, lacking, yielded)
        });
        // A default fills a new row, and must not overwrite a stored value.
        let is_default = |column: usize| {
            defaulted.iter().any(|(name, it)| {
                it.contains(&record) && alluvium_values::same_name(name, yielded[column].name())
            })
        };
        let is_set = |column: &usize| match rule[*column] {
            _ if is_default(*column) => false,
            Sets::IfNotNull => values[*column].as_ref().is_some_and(|(_, it)| !is_null_at(it, row)),
            sets => sets == Sets::Always,
        };
        let form = forms.entry(Vec::from_iter((0..rule.len()).filter(is_set)));
        let names = |set: &Vec<usize>| -> Present {
            set.iter().map(|&it| yielded[it].name().clone()).collect()
        };
        present.push(form.or_insert_with_key(names).clone());
    }
    Ok((present, warnings))
}

/// For each row, a column that its patch lacks and on which the filter's answer depends.
pub fn lacked_by_filter<'a>(
    stages: &Stages,
    batch: &Batch,
    lacking: Option<&'a Lacking>,
) -> Result<Vec<Option<&'a str>>> {
    let Some((lacking, filter)) = lacking.zip(stages.chain.shaping.filter.as_ref()) else {
        return Ok(Vec::new());
    };
    let matters = |name: &&String| {
        let mut derived = vec![name.to_string()];
        stages.chain.derive.add_dependents(&mut derived);
        filter.reads(|read| lists_path(&derived, read))
    };
    let by_list: Vec<_> =
        lacking.lists.iter().map(|list| list.iter().find(matters).map(String::as_str)).collect();
    Ok(batch.records()?.iter().map(|&record| by_list[lacking.list_of[record as usize]]).collect())
}

fn rule_for(stages: &Stages, decoded: &Decoded, lacking: &[String], yielded: &Fields) -> Vec<Sets> {
    let (chain, mut derived) = (&stages.chain, lacking.to_vec());
    chain.derive.add_dependents(&mut derived);
    let plugin_lacks = chain.plugins.iter().any(|it| lacking.iter().any(|name| it.is_sent(name)));
    let sets = |name: &str| match () {
        () if is_added(name) => Sets::Always,
        () if chain.derive.writes(name) => {
            let inputs =
                chain.derive.expressions().find(|(own, _)| alluvium_values::same_name(own, name));
            let lacks = inputs.is_some_and(|(_, it)| it.reads(|read| lists_path(&derived, read)));
            if lacks {
                Sets::Never
            } else if plugin_lacks {
                Sets::IfNotNull
            } else {
                Sets::Always
            }
        }
        () if lists_path(lacking, name) => Sets::IfNotNull,
        () if plugin_lacks && find_field(&decoded.source_columns, name).is_none() => {
            Sets::IfNotNull
        }
        () => Sets::Always,
    };
    yielded.iter().map(|field| sets(field.name())).collect()
}

/// A column that is derived from two others cannot follow a patch that has only one of them.
fn stale_columns(
    stages: &Stages,
    lacking: &[String],
    decoded: &Decoded,
    keys: &[String],
) -> Vec<String> {
    let is_set = |name: &str| {
        find_field(&decoded.source_columns, name).is_some()
            && !lists_path(lacking, name)
            && !keys.iter().any(|key| is_within(key, name))
    };
    let stale = stages.chain.derive.expressions().filter(|(_, it)| it.reads(is_set));
    let stale = stale.filter_map(|(name, it)| {
        let lacked = lacking.iter().find(|lacked| it.reads(|read| alluvium_values::same_name(read, lacked)))?;
        Some(format!(
            "`{name}` is derived from `{lacked}`, so a patch without that leaves it as it was. To keep it \
             current, derive it in a dataset that follows this table"
        ))
    });
    stale.collect()
}
