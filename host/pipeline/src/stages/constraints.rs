//! Enforces what another engine has declared on the table: CHECK constraints,
//! invariants, generated columns and defaults.

use std::sync::Arc;

use alluvium_model::error::Result;
use alluvium_model::rows::{column_of, rows_of, with_column};
use alluvium_model::schema::{conform, is_within};
use alluvium_sql::{Computed, Expression, from_spark};
use alluvium_table::Table;
use alluvium_values::{Conversion, find_field, same_name};
use arrow::array::{Array, ArrayRef, RecordBatch};
use arrow::compute::kernels::cmp::distinct;
use arrow::compute::kernels::zip::zip;
use arrow::datatypes::{FieldRef, Fields, Schema};

use crate::error::RunError;

#[derive(Default)]
pub struct Constraints {
    /// The table's columns.
    columns: Fields,
    /// The CHECK constraints and invariants, each with its name in messages.
    checks: Vec<(String, Expression)>,
    generated: Vec<(String, Expression, FieldRef)>,
    defaults: Vec<(String, Expression, FieldRef)>,
}

impl Constraints {
    /// Fails if the table has a constraint that cannot be evaluated exactly as Spark would.
    pub fn of(table: &Table) -> Result<Self> {
        let (declared, columns) = (table.constraints(), table.columns());
        let no_rows = RecordBatch::new_empty(Arc::new(Schema::new(columns.clone())));
        let refusal = |name: &str, feature: &str, part: &str| {
            table.refusal(RunError::UnsupportedConstraint {
                feature: feature.to_string(),
                name: name.to_string(),
                part: part.to_string(),
            })
        };
        let understood = |name: String, feature: &str, sql: &str| {
            let name = format!("{name} ({sql})");
            let translated =
                from_spark(sql, &columns).map_err(|part| refusal(&name, feature, &part))?;
            let expression = Expression::parse(name.clone(), &translated);
            match expression.and_then(|expression| expression.compute(&no_rows).map(|_| expression))
            {
                Ok(expression) => Ok((name, expression)),
                Err(_) => Err(refusal(&name, feature, "the types")),
            }
        };
        let mut constraints = Self { columns: columns.clone(), ..Self::default() };
        for check in declared.checks {
            constraints.checks.push(understood(check.name, "checkConstraints", &check.sql)?);
        }
        let computed = |name: String, feature: &str, column: &str, sql: &str| -> Result<_> {
            let (name, expression) = understood(name, feature, sql)?;
            let field =
                find_field(&columns, column).filter(|(_, field)| !field.data_type().is_nested());
            let (_, field) = field.ok_or_else(|| refusal(&name, feature, "a nested column"))?;
            Ok((name, expression, Arc::new(field.as_ref().clone().with_nullable(true))))
        };
        for (column, sql) in declared.generated {
            let name = format!("the generated column `{column}`");
            constraints.generated.push(computed(name, "generatedColumns", &column, &sql)?);
        }
        let now = chrono::Utc::now().format("%Y-%m-%d %H:%M:%S%.6f").to_string();
        for (column, sql) in declared.defaults {
            // A batch has one time, as a statement does in Spark.
            let sql = match sql.trim().to_lowercase().trim_end_matches("()") {
                "null" => continue,
                "current_timestamp" | "now" => format!("'{now}'"),
                "current_date" | "curdate" => format!("'{now:.10}'"),
                _ => sql,
            };
            let name = format!("the default of `{column}`");
            constraints.defaults.push(computed(name, "allowColumnDefaults", &column, &sql)?);
        }
        constraints.defaults().map(|_| constraints)
    }

    pub fn has_defaults(&self) -> bool {
        !self.defaults.is_empty()
    }

    /// Each column that has a default, with that as one row.
    pub fn defaults(&self) -> Result<Vec<(FieldRef, ArrayRef)>> {
        let one_row = conform(&rows_of::<&str>([], 1)?, &self.columns, Conversion::SameKind)?.rows;
        let default = |(name, expression, field): &(String, _, FieldRef)| match value_of(
            expression, field, &one_row,
        )? {
            Computed { values, failures } if failures.is_empty() => Ok((field.clone(), values)),
            _ => Err(RunError::UnsupportedConstraint {
                feature: "allowColumnDefaults".into(),
                name: name.clone(),
                part: "the types".into(),
            }
            .into()),
        };
        self.defaults.iter().map(default).collect()
    }

    pub fn is_empty(&self) -> bool {
        self.checks.is_empty() && self.generated.is_empty()
    }

    /// The name of the first constraint or generated column that reads or writes this path.
    pub fn resting_on(&self, path: &str) -> Option<&str> {
        let is_meant = |column: &str| is_within(path, column);
        let checks =
            self.checks.iter().filter(|(_, check)| check.reads(is_meant)).map(|(name, _)| name);
        let generated = self
            .generated
            .iter()
            .filter(|(_, value, field)| value.reads(is_meant) || is_meant(field.name()));
        checks.chain(generated.map(|(name, ..)| name)).next().map(String::as_str)
    }

    /// Fills in the generated values that the rows lack. It runs before the schema check.
    pub fn generate(&self, rows: &mut RecordBatch) -> Result<()> {
        if self.generated.is_empty() {
            return Ok(());
        }
        let stored = conform(rows, &self.columns, Conversion::SameKind)?;
        for (_, expression, field) in &self.generated {
            // A value of the wrong type is left for the schema check to report.
            let has_misfit = stored
                .misfits
                .iter()
                .any(|misfit| same_name(&misfit.path, field.name()) && !misfit.found.is_null());
            if let Some(given) = column_of(&stored.rows, field.name()).filter(|_| !has_misfit) {
                let computed = value_of(expression, field, &stored.rows)?.values;
                *rows = with_column(
                    rows,
                    field.name(),
                    zip(&arrow::compute::is_null(given)?, &computed, given)?,
                )?;
            }
        }
        Ok(())
    }

    /// The index of each row that violates a constraint, and why. `rows` have the table's columns.
    pub fn violations(&self, rows: &RecordBatch) -> Result<Vec<(usize, String)>> {
        let mut found = std::collections::BTreeMap::new();
        let uncomputable = |name: &str, (row, why): (usize, String)| {
            (row, format!("{name} cannot be computed: {why}"))
        };
        for (name, expression, field) in self.generated.iter().rev() {
            let Computed { values, failures } = value_of(expression, field, rows)?;
            let Some(given) = column_of(rows, field.name()) else { continue };
            let differing = distinct(given, &values)?;
            found.extend(
                differing
                    .values()
                    .set_indices()
                    .map(|row| (row, format!("the record has another value for {name}"))),
            );
            found.extend(failures.into_iter().map(|failure| uncomputable(name, failure)));
        }
        for (name, check) in self.checks.iter().rev() {
            // Unlike in standard SQL, null does not pass.
            let Computed { values, failures } = check.test(rows)?;
            let failing =
                (0..rows.num_rows()).filter(|&row| values.is_null(row) || !values.value(row));
            found.extend(failing.map(|row| (row, format!("{name} is not met"))));
            found.extend(failures.into_iter().map(|failure| uncomputable(name, failure)));
        }
        Ok(found.into_iter().collect())
    }

    /// Checks the rows that a merge has put together from changes and stored values.
    pub fn check_merged(&self, rows: &RecordBatch) -> Result<()> {
        match self.violations(rows)?.first() {
            Some((_, why)) => {
                Err(RunError::MergedRowBreaksConstraint { why: why.to_string() }.into())
            }
            None => Ok(()),
        }
    }
}

/// Evaluates a generated column's expression, and converts the result to the column's type.
fn value_of(
    expression: &Expression,
    field: &FieldRef,
    rows: &RecordBatch,
) -> Result<Computed<ArrayRef>> {
    let Computed { values, mut failures } = expression.compute(rows)?;
    let values =
        alluvium_model::normalize::normalize(&rows_of([(field.name(), values)], rows.num_rows())?)?;
    let converted = conform(&values, &[field.clone()].into(), Conversion::AnyKind)?;
    failures.extend(converted.misfits.iter().map(|misfit| (misfit.row, misfit.to_string())));
    Ok(Computed { values: converted.rows.column(0).clone(), failures })
}
