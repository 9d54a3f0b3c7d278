//! The rules for each row after the schema check: `expect`, the table's constraints, partition
//! values that can be stored, and in a keyed table a key and an ordering value.

use alluvium_decode::Decoded;
use alluvium_model::batch::Stage;
use alluvium_model::change::Op;
use alluvium_model::error::Result;
use alluvium_model::nested::column_at;
use alluvium_model::record::Chunk;
use alluvium_model::rows::{column_of, columns_of, is_null_at, with_column};
use alluvium_model::schema::{Mode, is_within, without_untyped};
use alluvium_sql::Expression;
use alluvium_table::{Update, unstorable_partition_values};
use arrow::array::{Array, BooleanArray, RecordBatch, new_null_array};
use arrow::datatypes::Fields;

use super::Stages;
use super::uncut::Uncut;
use crate::config::{Dataset, Expectation, OnBreak, Otherwise};
use crate::error::RunError;

pub struct Rules {
    delete_when: Option<Expression>,
    expectations: Vec<(Expectation, Expression)>,
}

#[derive(Default)]
pub struct Ruling {
    /// The operation of each remaining row. Only a keyed table needs them.
    pub ops: Vec<Op>,
    /// For each expectation, the number of rows that did not meet it.
    pub failures: Vec<u64>,
    pub warnings: Vec<String>,
}

/// The context in which the rules are applied to one chunk.
pub struct Case<'a> {
    pub stages: &'a Stages,
    pub chunk: &'a Chunk,
    pub keys: &'a [String],
    /// The chain's output columns, including the untyped ones that the schema check has removed.
    pub yielded: Option<&'a Fields>,
    /// The chain's output, if columns have been taken out of it.
    pub uncut: Option<&'a Uncut>,
}

type Rejections = Vec<(Stage, usize, String)>;

impl Rules {
    pub fn new(dataset: &Dataset) -> Result<Self> {
        let expectation = |rule: &Expectation| {
            Ok((rule.clone(), Expression::parse(format!("expect.{}", rule.name), &rule.check)?))
        };
        let delete_when = dataset.table.delete_when.as_ref();
        Ok(Self {
            delete_when: delete_when
                .map(|sql| Expression::parse("table.delete_when".into(), sql))
                .transpose()?,
            expectations: dataset.expect.iter().map(expectation).collect::<Result<_>>()?,
        })
    }

    pub fn apply(&self, case: &Case, decoded: &mut Decoded) -> Result<Ruling> {
        let is_keyed = case.stages.dataset.table.mode.is_keyed();
        let unstorable = unstorable_partition_values(
            &decoded.batch.rows,
            &case.stages.dataset.table.partition_by,
        );
        if !is_keyed && self.expectations.is_empty() && case.stages.constraints.is_empty() {
            return decoded.batch.reject(&Stage::Write, unstorable).map(|()| Ruling::default());
        }
        let (mut ruling, mut rejections) =
            (Ruling { ops: decoded.ops(), ..Ruling::default() }, Vec::new());
        if ruling.ops.iter().any(|op| op.has_row()) {
            let rows = case.uncut.map(|uncut| uncut.restore(&decoded.batch)).transpose()?;
            let rows = case.with_untyped(rows.as_ref().unwrap_or(&decoded.batch.rows))?;
            case.check_names(&rows)?;
            self.find_deletes(&rows, &mut ruling.ops, &mut rejections)?;
            self.expect(case, decoded, &rows, &mut ruling, &mut rejections)?;
        }
        if !ruling.ops.is_empty() {
            case.check_constraints(decoded, &ruling.ops, &mut rejections)?;
        }
        let unstorable =
            unstorable.into_iter().filter(|&(row, _)| !is_keyed || ruling.ops[row].has_row());
        rejections.extend(unstorable.map(|(row, reason)| (Stage::Write, row, reason)));
        let idle = if is_keyed {
            case.check_keys(decoded, &ruling.ops, &mut rejections)?
        } else {
            Vec::new()
        };
        if let Some(&record) = idle.first() {
            ruling.warnings.push(format!(
                "a tombstone deletes nothing, because its message's key does not give [{}], first in {}",
                case.keys.join(", "),
                case.chunk.positions.at(record as usize)
            ));
        }
        if rejections.is_empty() && idle.is_empty() {
            return Ok(ruling);
        }
        let records: Vec<_> =
            (0..ruling.ops.len()).map(|row| decoded.batch.record_of(row)).collect();
        decoded.batch.reject_at_stages(rejections)?;
        let is_idle = |record: u32| idle.binary_search(&record).is_ok();
        decoded.batch.split_off(|_, record| is_idle(record))?;
        let is_left =
            |record: u32| !decoded.batch.rejected().contains_key(&record) && !is_idle(record);
        let mut records = records.into_iter();
        ruling.ops.retain(|_| records.next().flatten().is_some_and(is_left));
        Ok(ruling)
    }

    /// Marks the rows that `delete_when` makes deletes.
    pub fn deletes_among(&self, rows: &RecordBatch) -> Result<Option<BooleanArray>> {
        self.delete_when.as_ref().map(|condition| Ok(condition.test(rows)?.values)).transpose()
    }

    fn find_deletes(
        &self,
        rows: &RecordBatch,
        ops: &mut [Op],
        rejections: &mut Rejections,
    ) -> Result<()> {
        let Some(condition) = &self.delete_when else { return Ok(()) };
        let tested = condition.test(rows)?;
        let failures = tested.failures.into_iter().filter(|(row, _)| ops[*row].has_row());
        rejections
            .extend(failures.map(|(row, why)| (Stage::Key, row, format!("`delete_when`: {why}"))));
        let deleted = ops
            .iter_mut()
            .zip(&tested.values)
            .filter(|(op, holds)| op.has_row() && *holds == Some(true));
        deleted.for_each(|(op, _)| *op = Op::Delete);
        Ok(())
    }

    /// Every rule sees every row, so that no count depends on the order of the rules.
    fn expect(
        &self,
        case: &Case,
        decoded: &Decoded,
        rows: &RecordBatch,
        ruling: &mut Ruling,
        rejections: &mut Rejections,
    ) -> Result<()> {
        let position = |row| case.position(decoded, row);
        for (Expectation { name, check, otherwise }, expression) in &self.expectations {
            let tested = expression.test(rows)?;
            let fails = |&row: &usize| {
                ruling.ops[row].has_row()
                    && !(tested.values.is_valid(row) && tested.values.value(row))
            };
            let failing: Vec<usize> = (0..rows.num_rows()).filter(fails).collect();
            let reason = |row: usize| match tested
                .failures
                .binary_search_by_key(&row, |(row, _)| *row)
            {
                Ok(index) => format!("`{check}` cannot be computed: {}", tested.failures[index].1),
                Err(_) => format!(
                    "`{check}` is {}",
                    if tested.values.is_null(row) { "null" } else { "false" }
                ),
            };
            ruling.failures.push(failing.len() as u64);
            let Some(&first) = failing.first() else { continue };
            match otherwise {
                Otherwise::Reject => rejections.extend(
                    failing.iter().map(|&row| (Stage::Expect(name.clone()), row, reason(row))),
                ),
                Otherwise::Warn => ruling.warnings.push(format!(
                    "expectation `{name}` ({check}) is not met, first in {}",
                    position(first)
                )),
                Otherwise::Block => {
                    return Err(RunError::ExpectationNotMet {
                        name: name.to_string(),
                        position: position(first),
                        reason: reason(first),
                    }
                    .into());
                }
            }
        }
        Ok(())
    }
}

impl Case<'_> {
    fn position(&self, decoded: &Decoded, row: usize) -> String {
        decoded
            .batch
            .record_of(row)
            .map_or("a row".into(), |record| self.chunk.positions.at(record as usize).to_string())
    }

    /// A row that keeps some stored values is skipped here, and checked once the
    /// merge completes it.
    fn check_constraints(
        &self,
        decoded: &Decoded,
        ops: &[Op],
        rejections: &mut Rejections,
    ) -> Result<()> {
        let (dataset, mut violations) =
            (&self.stages.dataset, self.stages.constraints.violations(&decoded.batch.rows)?);
        if violations.is_empty() {
            return Ok(());
        }
        let unavailable = super::annotate::unavailable(self.stages, decoded);
        let rejected: ahash::AHashSet<usize> = rejections.iter().map(|&(_, row, _)| row).collect();
        violations.retain(|&(row, _)| {
            !rejected.contains(&row)
                && (!dataset.table.mode.is_keyed()
                    || ops[row].has_row()
                        && unavailable[row].is_empty()
                        && dataset.table.update == Update::All)
        });
        if let (Some((row, why)), OnBreak::Block) = (violations.first(), dataset.schema.on_break) {
            return Err(RunError::ConstraintNotMet {
                position: self.position(decoded, *row),
                why: why.to_string(),
            }
            .into());
        }
        rejections.extend(violations.into_iter().map(|(row, why)| (Stage::Schema, row, why)));
        Ok(())
    }

    fn with_untyped(&self, rows: &RecordBatch) -> Result<RecordBatch> {
        let mut rows = rows.clone();
        for field in self
            .yielded
            .into_iter()
            .flatten()
            .filter(|field| without_untyped(field.data_type()).is_none())
        {
            if column_of(&rows, field.name()).is_none() {
                rows = with_column(
                    &rows,
                    field.name(),
                    new_null_array(field.data_type(), rows.num_rows()),
                )?;
            }
        }
        Ok(rows)
    }

    /// Fails if a setting names a missing column, so that a typo is not read as a column of nulls.
    fn check_names(&self, rows: &RecordBatch) -> Result<()> {
        let table = &self.stages.dataset.table;
        let keys = if table.mode.is_keyed() { self.keys } else { &[] };
        // A struct that has been null so far has no fields yet.
        let is_untyped = |name: &str| {
            columns_of(rows).any(|(root, it)| it.data_type().is_null() && is_within(name, root))
        };
        let has = |setting: &str, name: &str| match setting {
            "track" => column_of(rows, name).is_some(),
            _ => column_at(rows, name).is_some() || is_untyped(name),
        };
        for (setting, names) in
            [("keys", keys), ("order_by", &table.order_by), ("track", &table.track)]
        {
            if let Some(name) = names.iter().find(|name| !has(setting, name)) {
                let columns = columns_of(rows).map(|(name, _)| name.to_owned()).collect();
                return Err(RunError::ColumnMissing {
                    setting: setting.to_string(),
                    name: name.to_string(),
                    columns,
                }
                .into());
            }
        }
        Ok(())
    }

    /// Rejects rows without a key or a required ordering value. Returns the tombstones that lack
    /// this table's key, which are filtered instead.
    fn check_keys(
        &self,
        decoded: &Decoded,
        ops: &[Op],
        rejections: &mut Rejections,
    ) -> Result<Vec<u32>> {
        let (dataset, rows, mut idle) = (&self.stages.dataset, &decoded.batch.rows, Vec::new());
        if self.keys.is_empty() && ops.iter().any(|&op| op != Op::Truncate) {
            return Err(RunError::KeysNotNamed.into());
        }
        let keys: Vec<_> = self.keys.iter().map(|name| (name, column_at(rows, name))).collect();
        let order = dataset
            .table
            .order_by
            .first()
            .filter(|_| !dataset.source.has_envelope())
            .map(|name| (name, column_at(rows, name)));
        for (row, &op) in ops.iter().enumerate().filter(|(_, op)| **op != Op::Truncate) {
            let is_null = |(_, column): &&(_, Option<_>)| {
                column.as_ref().is_none_or(|column| is_null_at(column, row))
            };
            // A row without an ordering value counts as the oldest, so such a
            // delete would do nothing.
            let needs_order = dataset.table.mode == Mode::Scd2
                || op == Op::Delete && decoded.op_at(row) != Op::Delete;
            let reason = match (keys.iter().find(is_null), order.iter().find(is_null)) {
                (Some(_), _) if op == Op::Tombstone => {
                    idle.extend(decoded.batch.record_of(row));
                    continue;
                }
                (Some((name, _)), _) if op.is_delete() => format!(
                    "the delete has no value for the key column `{name}`. The source must send one, and a plugin that changes it must pass it"
                ),
                (Some((name, _)), _) => format!("the key column `{name}` is null"),
                (_, Some((name, _))) if needs_order => {
                    format!("`{name}` is null, so `order_by` cannot place the change")
                }
                _ => continue,
            };
            rejections.push((Stage::Key, row, reason));
        }
        Ok(idle)
    }
}
