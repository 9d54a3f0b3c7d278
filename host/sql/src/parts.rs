//! A table that is read from its files, because delta-rs lacks one of its features. Every file is
//! read, whatever the filter.

use std::sync::Arc;

use alluvium_table::Part;
use arrow::datatypes::SchemaRef;
use deltalake::datafusion::catalog::{Session, TableProvider};
use deltalake::datafusion::common::{DataFusionError, Result};
use deltalake::datafusion::execution::{SendableRecordBatchStream, TaskContext};
use deltalake::datafusion::logical_expr::{Expr, TableType};
use deltalake::datafusion::physical_plan::ExecutionPlan;
use deltalake::datafusion::physical_plan::stream::RecordBatchReceiverStreamBuilder;
use deltalake::datafusion::physical_plan::streaming::{PartitionStream, StreamingTableExec};

#[derive(Clone)]
pub struct Parts {
    schema: SchemaRef,
    parts: Arc<[Part]>,
    /// The indices of the columns and of the parts to read.
    columns: Vec<usize>,
    chosen: Vec<usize>,
}

impl Parts {
    pub fn new(schema: SchemaRef, parts: Vec<Part>) -> Self {
        let (columns, chosen) = ((0..schema.fields().len()).collect(), (0..parts.len()).collect());
        Self { schema, parts: parts.into(), columns, chosen }
    }
}

#[async_trait::async_trait]
impl TableProvider for Parts {
    fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    async fn scan(
        &self,
        session: &dyn Session,
        projection: Option<&Vec<usize>>,
        _: &[Expr],
        limit: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let columns = projection.unwrap_or(&self.columns);
        let (schema, threads) =
            (Arc::new(self.schema.project(columns)?), session.config().target_partitions());
        let share = |thread| -> Arc<dyn PartitionStream> {
            let chosen = (thread..self.parts.len()).step_by(threads).collect();
            Arc::new(Self {
                schema: schema.clone(),
                parts: self.parts.clone(),
                columns: columns.clone(),
                chosen,
            })
        };
        let shares = (0..threads).map(share).collect();
        Ok(Arc::new(StreamingTableExec::try_new(schema, shares, None, [], false, limit)?))
    }
}

impl PartitionStream for Parts {
    fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    fn execute(&self, _: Arc<TaskContext>) -> SendableRecordBatchStream {
        let mut stream = RecordBatchReceiverStreamBuilder::new(self.schema.clone(), 2);
        let (sender, Self { parts, columns, chosen, .. }) = (stream.tx(), self.clone());
        let failed =
            |error: alluvium_model::error::Error| DataFusionError::Execution(error.to_string());
        stream.spawn_blocking(move || {
            for part in chosen {
                for rows in parts[part].project(&columns).map_err(failed)? {
                    if sender.blocking_send(rows.map_err(failed)).is_err() {
                        return Ok(());
                    }
                }
            }
            Ok(())
        });
        stream.build()
    }
}

impl std::fmt::Debug for Parts {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} files", self.chosen.len())
    }
}
