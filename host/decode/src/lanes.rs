//! Reads groups of a file's columns on threads of their own, a slice ahead of the caller.

use std::sync::mpsc::{Receiver, sync_channel};

use alluvium_model::error::Result;
use alluvium_model::panics::contain_panic;
use arrow::array::RecordBatch;
use arrow::datatypes::Schema;

use crate::error::FileError;
use crate::slices::Batches;

/// Shares out the columns, which come with their sizes, so that the lanes have equal work.
pub fn share_out(mut columns: Vec<(usize, i64)>, lanes: usize) -> Vec<Vec<usize>> {
    let mut shares = vec![(0_i64, Vec::new()); lanes];
    columns.sort_by_key(|&(_, size)| std::cmp::Reverse(size));
    for (column, size) in columns {
        if let Some((load, members)) = shares.iter_mut().min_by_key(|(load, _)| *load) {
            *load = load.saturating_add(size);
            members.insert(members.partition_point(|&other| other < column), column);
        }
    }
    shares.into_iter().map(|(_, members)| members).filter(|it| !it.is_empty()).collect()
}

/// Joins the slices of all lanes. Each lane comes with the places of its columns, ascending.
pub fn joined(lanes: Vec<(Vec<usize>, Batches)>) -> Result<Batches> {
    let (places, readers): (Vec<_>, Vec<_>) = lanes.into_iter().unzip();
    let lanes = readers.into_iter().map(ahead).collect::<Result<Vec<_>>>()?;
    let next = move || {
        let parts = lanes.iter().filter_map(|lane| lane.recv().ok());
        let parts = parts.collect::<Result<Vec<_>>>()?;
        if parts.is_empty() {
            return Ok(None);
        } else if parts.len() < lanes.len() {
            let panic = "its columns differ in length".into();
            return Err(FileError::Corrupt { panic }.into());
        }
        let columns = parts.iter().flat_map(|it| it.schema_ref().fields().iter().zip(it.columns()));
        let mut columns: Vec<_> = places.iter().flatten().zip(columns).collect();
        columns.sort_by_key(|&(place, _)| place);
        let (fields, columns): (Vec<_>, Vec<_>) =
            columns.into_iter().map(|(_, (field, values))| (field.clone(), values.clone())).unzip();
        Ok(Some(RecordBatch::try_new(Schema::new(fields).into(), columns)?))
    };
    Ok(Box::new(std::iter::from_fn(move || next().transpose())))
}

/// The thread ends with the slices, at the first error, or when the receiver is dropped.
fn ahead(mut slices: Batches) -> Result<Receiver<Result<RecordBatch>>> {
    let (sender, receiver) = sync_channel(1);
    alluvium_model::work::thread().name("reader".into()).spawn(move || {
        let corrupt = |panic| Some(Err(FileError::Corrupt { panic }.into()));
        while let Some(slice) = contain_panic(|| slices.next()).unwrap_or_else(corrupt) {
            let has_failed = slice.is_err();
            if sender.send(slice).is_err() || has_failed {
                break;
            }
        }
    })?;
    Ok(receiver)
}
