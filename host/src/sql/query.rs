//! Read-only SQL over Delta tables.

use arrow::array::RecordBatch;
use deltalake::datafusion::common::{DataFusionError, TableReference};
use deltalake::datafusion::execution::context::SQLOptions;
use deltalake::datafusion::sql::parser::Statement;
use deltalake::datafusion::sql::sqlparser::ast::{self, Ident, ObjectName, visit_relations_mut};
use deltalake::delta_datafusion::DeltaSessionContext;
use futures::StreamExt;

use super::{MAX_CORRECTIONS, correct_case};
use crate::error::{Error, Result};
use crate::host::Host;
use crate::table::{Located, TimeTravel, provider};

/// Hands `emit` the result a batch at a time, starting with an empty one that shows the columns.
/// `locate` gives the path of a table that the query names.
pub fn query(
    host: &Host,
    sql: &str,
    at: TimeTravel,
    locate: impl Fn(&str) -> Result<Located>,
    mut emit: impl FnMut(RecordBatch) -> Result<()>,
) -> Result<()> {
    let wrong =
        |error: DataFusionError| Error::Usage(format!("the query is wrong: {}", error.message()));
    let failed =
        |error: DataFusionError| Error::Failed(format!("the query failed: {}", error.message()));
    let mut statement = parse(sql)?;
    // Some of DataFusion's functions cannot mix view types with plain ones.
    let plain_types =
        [("datafusion.execution.parquet.schema_force_view_types".into(), "false".into())];
    let context = DeltaSessionContext::new_with_session_overrides(&plain_types.into())
        .map_err(|error| failed(error.into()))?
        .into_inner();
    let wrap = |statement: &ast::Statement| Statement::Statement(Box::new(statement.clone()));

    host.runtime.block_on(async {
        for reference in
            context.state().resolve_table_references(&wrap(&statement)).map_err(wrong)?
        {
            if !context.state().table_functions().contains_key(reference.table()) {
                let table = provider(&locate(reference.table())?, at, &context.state()).await?;
                context
                    .register_table(TableReference::bare(reference.table()), table)
                    .map_err(failed)?;
            }
        }
        let mut corrections = 0..MAX_CORRECTIONS;
        let plan = loop {
            match context.state().statement_to_plan(wrap(&statement)).await {
                Err(error)
                    if corrections.next().is_some() && correct_case(&mut statement, &error) => {}
                planned => break planned.map_err(wrong)?,
            }
        };
        SQLOptions::new()
            .with_allow_ddl(false)
            .with_allow_dml(false)
            .with_allow_statements(false)
            .verify_plan(&plan)
            .map_err(wrong)?;
        let frame = context.execute_logical_plan(plan).await.map_err(failed)?;
        let mut results = frame.execute_stream().await.map_err(failed)?;
        emit(RecordBatch::new_empty(results.schema()))?;
        while let Some(rows) = results.next().await {
            emit(rows.map_err(failed)?)?;
        }
        Ok(())
    })
}

fn parse(sql: &str) -> Result<ast::Statement> {
    let statements = super::parser(sql).and_then(|mut parser| parser.parse_statements());
    let statements =
        statements.map_err(|error| Error::Usage(format!("the query is wrong: {error}")))?;
    let Ok([mut statement @ ast::Statement::Query(_)]) = <[_; 1]>::try_from(statements) else {
        return Err(Error::Usage("`query` only reads. Give it one SELECT".into()));
    };
    // `FROM lake.v2` names a folder, not a table in a catalog.
    let _ = visit_relations_mut(&mut statement, |name| {
        if name.0.len() > 1 {
            let parts: Vec<&str> =
                name.0.iter().filter_map(|part| Some(part.as_ident()?.value.as_str())).collect();
            *name = ObjectName::from(vec![Ident::with_quote('"', parts.join("."))]);
        }
        std::ops::ControlFlow::<()>::Continue(())
    });
    Ok(statement)
}
