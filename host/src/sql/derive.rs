//! `derive`: columns computed by SQL expressions.

use std::ops::Range;
use std::sync::Arc;

use alluvium_values::same_name;
use arrow::array::{ArrayRef, RecordBatch};
use arrow::datatypes::SchemaRef;
use deltalake::datafusion::common::tree_node::{Transformed, TreeNode};
use deltalake::datafusion::common::{DFSchema, DataFusionError};
use deltalake::datafusion::execution::SessionState;
use deltalake::datafusion::logical_expr::simplify::SimplifyContext;
use deltalake::datafusion::optimizer::simplify_expressions::ExprSimplifier;
use deltalake::datafusion::physical_expr::PhysicalExpr;
use deltalake::datafusion::physical_expr::expressions::BinaryExpr;
use deltalake::datafusion::sql::sqlparser::ast::{Expr, ExprWithAlias};
use deltalake::datafusion::sql::sqlparser::parser::ParserError;
use deltalake::datafusion::sql::sqlparser::tokenizer::Token;
use indexmap::IndexMap;

use super::{MAX_CORRECTIONS, correct_case};
use crate::batch::{Batch, Stage};
use crate::error::{Error, Result};
use crate::rows::{columns_of, rows_of};

pub struct Derive {
    /// None without expressions: DataFusion stays off the plain append path.
    session: Option<SessionState>,
    columns: Vec<(String, Expr)>,
}

impl Derive {
    pub fn new(expressions: &IndexMap<String, String>) -> Result<Self> {
        let parse = |sql: &str| -> Result<Expr, ParserError> {
            let mut parser = super::parser(sql)?;
            let expression = parser.parse_expr()?;
            parser.expect_token(&Token::EOF).map(|_| expression)
        };
        let column = |(name, sql): (&String, &String)| match parse(sql) {
            Ok(expression) => Ok((name.clone(), expression)),
            Err(error) => {
                Err(Error::Usage(format!("`derive.{name}` is not an SQL expression: {error}")))
            }
        };
        let columns = expressions.iter().map(column).collect::<Result<Vec<_>>>()?;
        let session =
            (!columns.is_empty()).then(|| deltalake::delta_datafusion::create_session().state());
        Ok(Self { session, columns })
    }

    pub fn is_empty(&self) -> bool {
        self.columns.is_empty()
    }

    pub fn writes(&self, column: &str) -> bool {
        self.columns.iter().any(|(name, _)| same_name(name, column))
    }

    /// Each expression sees the columns of those before it. A row on which one fails is rejected.
    pub fn apply(&self, batch: &mut Batch) -> Result<()> {
        let Some(session) = &self.session else { return Ok(()) };
        for (name, sql) in &self.columns {
            let fail = |error: DataFusionError| {
                let is_name = matches!(error.find_root(), DataFusionError::SchemaError(..));
                let advice = if is_name {
                    " If the column comes later, declare it in `source.types`"
                } else {
                    ""
                };
                Error::Usage(format!(
                    "`derive.{name}` cannot be computed: {}{advice}",
                    error.message()
                ))
            };
            let expression = plan(session, sql, batch.rows.schema()).map_err(fail)?;
            let values = match evaluate(&expression, &batch.rows) {
                Ok(values) => values,
                Err(_) => {
                    let mut failures = Vec::new();
                    find_failures(
                        &expression,
                        &batch.rows,
                        0..batch.rows.num_rows(),
                        &mut failures,
                    );
                    batch.reject(
                        &Stage::Derive,
                        failures.into_iter().map(|(row, why)| (row, format!("`{name}`: {why}"))),
                    )?;
                    evaluate(&expression, &batch.rows).map_err(fail)?
                }
            };
            let count = batch.rows.num_rows();
            let values =
                crate::decode::normalize(&rows_of([(name, values)], count)?)?.column(0).clone();
            let mut columns: Vec<_> = columns_of(&batch.rows).collect();
            match columns.iter_mut().find(|(existing, _)| same_name(existing, name)) {
                Some((_, column)) => *column = values,
                None => columns.push((name, values)),
            }
            batch.rows = rows_of(columns, count)?;
        }
        Ok(())
    }
}

/// Planned anew for each chunk, so that `now()` is the time of that chunk.
fn plan(
    session: &SessionState,
    sql: &Expr,
    schema: SchemaRef,
) -> Result<Arc<dyn PhysicalExpr>, DataFusionError> {
    let schema = Arc::new(DFSchema::try_from(schema)?);
    let (mut sql, mut corrections) = (sql.clone(), 0..MAX_CORRECTIONS);
    let context = SimplifyContext::builder()
        .with_schema(schema.clone())
        .with_config_options(session.config_options().clone())
        .with_query_execution_start_time(Some(chrono::Utc::now()));
    let simplifier = ExprSimplifier::new(context.build());
    let expression = loop {
        let logical = session.create_logical_expr_from_sql_expr(
            ExprWithAlias { expr: sql.clone(), alias: None },
            &schema,
        );
        match logical.and_then(|logical| {
            session.create_physical_expr(
                simplifier.simplify(simplifier.coerce(logical, &schema)?)?,
                &schema,
            )
        }) {
            Err(error) if corrections.next().is_some() && correct_case(&mut sql, &error) => {}
            planned => break planned?,
        }
    };
    // By default integer arithmetic wraps around in silence.
    let checked = expression.transform_up(|node| {
        Ok(match node.downcast_ref::<BinaryExpr>() {
            Some(binary) => Transformed::yes(
                Arc::new(binary.clone().with_fail_on_overflow(true)) as Arc<dyn PhysicalExpr>
            ),
            None => Transformed::no(node),
        })
    });
    Ok(checked?.data)
}

fn evaluate(
    expression: &Arc<dyn PhysicalExpr>,
    rows: &RecordBatch,
) -> Result<ArrayRef, DataFusionError> {
    expression.evaluate(rows)?.into_array(rows.num_rows())
}

fn find_failures(
    expression: &Arc<dyn PhysicalExpr>,
    rows: &RecordBatch,
    range: Range<usize>,
    found: &mut Vec<(usize, String)>,
) {
    let Err(error) = evaluate(expression, &rows.slice(range.start, range.len())) else { return };
    let middle = range.start + range.len() / 2;
    match range.len() {
        0 => {}
        1 => found.push((range.start, error.message().into_owned())),
        _ => [range.start..middle, middle..range.end]
            .into_iter()
            .for_each(|half| find_failures(expression, rows, half, found)),
    }
}
