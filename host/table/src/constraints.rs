//! The constraints, generated columns and defaults that another engine has declared, in Spark SQL.

use alluvium_model::error::Result;
use alluvium_model::schema::paths_of;

use crate::annotations::text_annotation;
use crate::error::Refusal;
use crate::table::Table;

#[derive(Default)]
pub struct Declared {
    pub checks: Vec<Check>,
    /// The generated columns, each with its expression.
    pub generated: Vec<(String, String)>,
    /// The columns that have a default, each with its expression.
    pub defaults: Vec<(String, String)>,
}

#[derive(PartialEq)]
pub struct Check {
    /// The check's description for error messages.
    pub name: String,
    pub sql: String,
    /// True for a CHECK constraint (a table property), false for an invariant in the schema.
    pub(crate) is_property: bool,
}

impl Table {
    pub fn constraints(&self) -> Declared {
        let Some(head) = &self.head else { return Declared::default() };
        let mut declared = Declared::default();
        for (key, sql) in head.metadata.configuration() {
            if let Some(name) = key.to_lowercase().strip_prefix("delta.constraints.") {
                let name = format!("the CHECK constraint `{name}`");
                declared.checks.push(Check { name, sql: sql.clone(), is_property: true });
            }
        }
        declared.checks.sort_by(|a, b| a.name.cmp(&b.name));
        for (path, field) in paths_of(&head.columns) {
            if let Some(text) = text_annotation(&field, "delta.invariants") {
                let json: serde_json::Value = serde_json::from_str(&text).unwrap_or_default();
                let sql = json["expression"]["expression"].as_str().unwrap_or(&text).to_owned();
                declared.checks.push(Check {
                    name: format!("the invariant of `{path}`"),
                    sql,
                    is_property: false,
                });
            }
            let sql = |key| Some((path.clone(), text_annotation(&field, key)?));
            declared.generated.extend(sql("delta.generationExpression"));
            let has_defaults = self.has_feature("allowColumnDefaults");
            declared.defaults.extend(sql("CURRENT_DEFAULT").filter(|_| has_defaults));
        }
        declared
    }

    /// Refuses any constraint on a rejects table or a changelog, whose rows are never validated.
    pub(crate) fn check_unconstrained(&self) -> Result<()> {
        self.check_writable()?;
        let Declared { checks, generated, .. } = self.constraints();
        let generated =
            generated.iter().map(|(column, _)| format!("the generated column `{column}`"));
        let mapping = self.mapper(&Default::default(), &[]).map(|_| "column mapping".to_owned());
        match checks.into_iter().map(|check| check.name).chain(generated).chain(mapping).next() {
            Some(name) => Err(self.storage.refusal(Refusal::ConstraintOnSideTable { name })),
            None => Ok(()),
        }
    }
}
