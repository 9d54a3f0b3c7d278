//! Read-only SQL over Delta tables.

use std::sync::Arc;

use alluvium_model::error::{Error, Result};
use alluvium_store::{StorageError, Stores};
use alluvium_table::{Located, Queried, TimeTravel, open_for_query, reject_columns};
use arrow::array::RecordBatch;
use arrow::datatypes::Schema;
use deltalake::datafusion::catalog::TableProvider;
use deltalake::datafusion::common::{DataFusionError, TableReference};
use deltalake::datafusion::datasource::empty::EmptyTable;
use deltalake::datafusion::execution::SessionState;
use deltalake::datafusion::execution::context::SQLOptions;
use deltalake::datafusion::execution::runtime_env::RuntimeEnvBuilder;
use deltalake::datafusion::physical_plan::execute_stream;
use deltalake::datafusion::prelude::SessionContext;
use deltalake::datafusion::sql::parser::Statement;
use deltalake::datafusion::sql::resolve::resolve_table_references;
use deltalake::datafusion::sql::sqlparser::ast::{self, Ident, ObjectName, visit_relations_mut};
use deltalake::delta_datafusion::DeltaSessionContext;
use futures::StreamExt;

use crate::error::SqlError;
use crate::memory::SpillingPool;
use crate::parts::Parts;
use crate::syntax::{MAX_CORRECTIONS, correct_case};

const TABLE_FUNCTIONS: [&str; 2] = ["generate_series", "range"];
const LEAST_BYTES_OF_A_THREAD: usize = 64 << 20;
/// About how much larger a table is in a hash join than in its files.
const EXPANSION_IN_MEMORY: u64 = 10;

/// A query's record batches. The first is empty, and only carries the schema.
pub type Results = Box<dyn Iterator<Item = Result<RecordBatch>> + Send>;

/// The memory that a query may use before it spills to temporary files.
#[derive(Clone, Copy)]
pub struct Budget {
    pub bytes: usize,
    /// The size on disk of the largest table that a join may have to hold in memory.
    pub joined_bytes: u64,
}

/// The names of the tables that a query reads.
pub fn tables_in(sql: &str) -> Result<Vec<String>> {
    let (tables, _) = resolve_table_references(&wrap(&parse(sql)?), false).map_err(wrong)?;
    let names = tables.iter().map(|reference| reference.table().to_owned());
    Ok(names.filter(|name| !TABLE_FUNCTIONS.contains(&name.as_str())).collect())
}

/// Runs a SELECT. `locate` resolves each table name in it to a table and a version.
pub fn query(
    stores: &Stores,
    sql: &str,
    budget: Option<Budget>,
    locate: impl Fn(&str) -> Result<(Located, TimeTravel)>,
) -> Result<Results> {
    let mut statement = parse(sql)?;
    let context = session(budget).map_err(failed)?;
    for name in tables_in(sql)? {
        let (located, at) = locate(&name)?;
        let table = provider(stores, &located, at, &context.state())?;
        context.register_table(TableReference::bare(name), table).map_err(failed)?;
    }
    let runtime = &stores.runtime;
    let mut results = runtime.block_on(async {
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
        let state = context.state();
        let in_microseconds = async {
            let options = state.config_options();
            let coerced = state.analyzer().execute_and_check(plan.clone(), options, |_, _| {})?;
            state.create_physical_plan(&crate::microseconds::in_plan(coerced)?).await
        };
        // A recursive or correlated query fixes its types in advance, and stays in nanoseconds.
        let physical = match in_microseconds.await {
            Ok(physical) => physical,
            Err(_) => state.create_physical_plan(&plan).await.map_err(failed)?,
        };
        execute_stream(physical, context.task_ctx()).map_err(failed)
    })?;
    let (columns, runtime) = (RecordBatch::new_empty(results.schema()), runtime.clone());
    let rows = std::iter::from_fn(move || runtime.block_on(results.next()));
    Ok(Box::new(std::iter::once(Ok(columns)).chain(rows.map(|rows| rows.map_err(failed)))))
}

fn session(budget: Option<Budget>) -> Result<SessionContext, DataFusionError> {
    let mut runtime = RuntimeEnvBuilder::new();
    if let Some(budget) = budget {
        runtime = runtime.with_memory_pool(Arc::new(SpillingPool::new(budget.bytes)));
    }
    let context = DeltaSessionContext::with_runtime_env(runtime.build_arc()?).into_inner();
    crate::functions::register(&context);
    let state = context.state_ref();
    let mut state = state.write();
    let options = state.config_mut().options_mut();
    // Some of DataFusion's functions cannot mix view types with plain ones.
    options.execution.parquet.schema_force_view_types = false;
    if let Some(Budget { bytes, joined_bytes }) = budget {
        let execution = &mut options.execution;
        execution.target_partitions =
            execution.target_partitions.min(bytes / LEAST_BYTES_OF_A_THREAD).max(1);
        // Only a join that sorts can spill.
        options.optimizer.prefer_hash_join =
            joined_bytes.saturating_mul(EXPANSION_IN_MEMORY) < bytes as u64;
    }
    Ok(context)
}

fn provider(
    stores: &Stores,
    located: &Located,
    at: TimeTravel,
    session: &SessionState,
) -> Result<Arc<dyn TableProvider>> {
    let table = match open_for_query(stores, located, at)? {
        Some(Queried::Delta(table)) => table,
        Some(Queried::Parts(schema, parts)) => return Ok(Arc::new(Parts::new(schema, parts))),
        None => return Ok(Arc::new(EmptyTable::new(Schema::new(reject_columns()).into()))),
    };
    table
        .update_datafusion_session(session)
        .map_err(|error| StorageError::at(located.path(), error))?;
    let provider = table.table_provider().with_session(Arc::new(session.clone()));
    stores
        .runtime
        .block_on(provider.into_future())
        .map_err(|error| StorageError::at(located.path(), error))
}

fn wrap(statement: &ast::Statement) -> Statement {
    Statement::Statement(Box::new(statement.clone()))
}

fn wrong(error: DataFusionError) -> Error {
    Error::from(SqlError::WrongQuery { problem: crate::error::in_words(&error) })
}

fn failed(error: DataFusionError) -> Error {
    let problem = error.message().into_owned();
    if matches!(error.find_root(), DataFusionError::ResourcesExhausted(_)) {
        let problem = problem.lines().next().unwrap_or_default().trim_end_matches('.').to_owned();
        return SqlError::NoRoom { problem }.into();
    }
    let mut causes =
        std::iter::successors(Some(&error as &dyn std::error::Error), |error| error.source());
    match causes.any(|cause| cause.is::<deltalake::ObjectStoreError>()) {
        true => Error::from(SqlError::StorageFailed { problem }),
        false => Error::from(SqlError::QueryFailed { problem }),
    }
}

fn parse(sql: &str) -> Result<ast::Statement> {
    let statements = crate::syntax::parser(sql).and_then(|mut parser| parser.parse_statements());
    let statements =
        statements.map_err(|error| SqlError::WrongQuery { problem: error.to_string() })?;
    let Ok([mut statement @ ast::Statement::Query(_)]) = <[_; 1]>::try_from(statements) else {
        return Err(SqlError::NotASelect.into());
    };
    crate::dialect::rewrite(&mut statement).map_err(|problem| SqlError::WrongQuery { problem })?;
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
