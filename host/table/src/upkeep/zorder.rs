//! Sorts rows along a Z-order curve, so that a filter on any of its columns can skip files.
//!
//! Each value is replaced by its rank in a sample, so that every type and distribution fills the
//! curve evenly. Rows go into one temporary file for each stretch of the curve, and each file is
//! then sorted.

use std::collections::BTreeSet;
use std::io::{BufWriter, Seek};
use std::sync::Arc;

use alluvium_model::error::{Error, Result};
use alluvium_model::nested::{column_at, root_of};
use alluvium_model::rows::{byte_count, take, with_column};
use alluvium_model::schema::{field_at, lists_path};
use arrow::array::{AsArray, RecordBatch, UInt32Array};
use arrow::datatypes::{Fields, Schema, UInt32Type};
use arrow::ipc::reader::StreamReader;
use arrow::ipc::writer::StreamWriter;
use arrow::row::{RowConverter, SortField};

use crate::error::TableError;
use crate::files::{StoredFile, size_of_all};
use crate::mapping::{is_mapped, physical_name};
use crate::table::Table;

const MAX_COLUMNS: usize = 8;
const RANK_BITS: u32 = 16;
const SAMPLE_ROWS: usize = 1 << 15;
/// Only this many leading bytes of a value are compared. File statistics hold fewer.
const SAMPLE_VALUE_BYTES: usize = 96;
/// The bytes of Parquet input for each temporary file.
const STRETCH_BYTES: u64 = 16 << 20;
/// A stretch that takes more memory than this is sorted in pieces.
const SORT_BYTES: usize = 192 << 20;
const SLICE_ROWS: usize = 8192;
/// A row's number among all that are sorted.
const NUMBER: &str = "__alluvium_number";

/// Gets sorted rows, and the number that each had before.
type Write<'a> = &'a mut dyn FnMut(&RecordBatch, &[u32]) -> Result<()>;

/// The columns to sort by, which may be fields of structs.
#[derive(Clone)]
pub struct Keys {
    paths: Vec<String>,
    /// The table's columns that are the keys, or that hold them.
    roots: Fields,
    /// Stands for the keys in a file's tag, and outlasts a rename of a mapped column.
    pub label: String,
    /// How many of the table's first columns must have statistics, for all keys to have them.
    pub columns_to_index: usize,
}

struct Curve {
    keys: Keys,
    /// For each column, its sampled values in order.
    scales: Vec<Vec<Vec<u8>>>,
}

impl Keys {
    pub fn of(table: &Table, names: &[String]) -> Result<Self> {
        let all = table.columns();
        let none = RecordBatch::new_empty(Schema::new(all.clone()).into());
        let key = |name: &String| match (
            column_at(&none, name),
            root_of(&all, name),
            field_at(&all, name),
        ) {
            _ if names.len() > MAX_COLUMNS => Err(format!("it takes up to {MAX_COLUMNS} columns")),
            _ if lists_path(table.partition_by(), name) => Err(format!(
                "`{name}` partitions the table, so filters on it skip files already. Leave it out"
            )),
            (Some(values), ..) if values.data_type().is_nested() => {
                Err(format!("`{name}` is a struct, a list or a map. Name a column of plain values"))
            }
            (Some(_), Some((index, _)), Some((path, field))) => {
                Ok((index, if is_mapped(&field) { physical_name(&field) } else { path }))
            }
            _ => {
                let known: Vec<&str> = all.iter().map(|field| field.name().as_str()).collect();
                Err(format!("the table has no column `{name}`. It has {}", known.join(", ")))
            }
        };
        let keys: Result<(BTreeSet<usize>, Vec<String>), String> = names.iter().map(key).collect();
        let (roots, labels) = keys.map_err(|problem| TableError::CannotZOrder { problem })?;
        Ok(Self {
            paths: names.to_vec(),
            roots: roots.iter().map(|&index| all[index].clone()).collect(),
            label: labels.join(","),
            columns_to_index: roots.last().map_or(0, |last| last + 1),
        })
    }
}

pub fn sort(files: &[StoredFile], columns: &Fields, keys: &Keys, write: Write) -> Result<()> {
    let (curve, places) = Curve::sampled(files, keys)?;
    let count = (size_of_all(files) / STRETCH_BYTES + 1) as usize;
    let borders: Vec<u128> =
        (1..count).filter_map(|nth| places.get(nth * places.len() / count).copied()).collect();
    let no_room = |error: &dyn std::fmt::Display| {
        Error::from(TableError::NoRoomToSort { error: error.to_string() })
    };
    let (mut stretches, mut numbers) = (Vec::new(), 0..);
    for file in files {
        for rows in file.read(columns)? {
            let rows = rows?;
            let numbers: Vec<u32> =
                numbers.by_ref().take(rows.num_rows()).map(|it: u64| it as u32).collect();
            let rows = with_column(&rows, NUMBER, Arc::new(UInt32Array::from(numbers)))?;
            while stretches.len() < count {
                let file = tempfile::tempfile().map_err(|error| no_room(&error))?;
                stretches.push(StreamWriter::try_new(BufWriter::new(file), rows.schema_ref())?);
            }
            let mut members = vec![Vec::new(); count];
            for (row, place) in curve.places(&rows)?.into_iter().enumerate() {
                members[borders.partition_point(|&border| border <= place)].push(row);
            }
            for (stretch, members) in
                stretches.iter_mut().zip(members).filter(|(_, rows)| !rows.is_empty())
            {
                stretch.write(&take(&rows, members)?).map_err(|error| no_room(&error))?;
            }
        }
    }
    for stretch in stretches {
        let mut file = stretch.into_inner()?.into_inner().map_err(|error| no_room(&error))?;
        file.rewind()?;
        let (mut piece, mut bytes) = (Vec::new(), 0);
        for rows in StreamReader::try_new_buffered(file, None)? {
            let rows = rows?;
            bytes += byte_count(&rows);
            piece.push(rows);
            if bytes > SORT_BYTES {
                curve.write_sorted(&std::mem::take(&mut piece), write)?;
                bytes = 0;
            }
        }
        curve.write_sorted(&piece, write)?;
    }
    Ok(())
}

impl Curve {
    /// Builds the curve from a sample, and also returns the sorted Z-values of the sampled rows.
    fn sampled(files: &[StoredFile], keys: &Keys) -> Result<(Self, Vec<u128>)> {
        let mut curve = Self { keys: keys.clone(), scales: Vec::new() };
        let (mut sample, mut seen, mut random) =
            (Vec::<Vec<Vec<u8>>>::new(), 0, fastrand::Rng::with_seed(0));
        for file in files {
            for rows in file.read(&keys.roots)? {
                let rows = rows?;
                let values = curve.comparable(&rows)?;
                for row in 0..rows.num_rows() {
                    let row = || {
                        values.iter().map(|column| head(column.row(row).data()).to_vec()).collect()
                    };
                    seen += 1;
                    if sample.len() < SAMPLE_ROWS {
                        sample.push(row());
                    } else if let Some(replaced) = sample.get_mut(random.usize(..seen)) {
                        *replaced = row();
                    }
                }
            }
        }
        for column in 0..keys.paths.len() {
            let mut scale: Vec<_> = sample.iter().map(|row| row[column].clone()).collect();
            scale.sort_unstable();
            curve.scales.push(scale);
        }
        let mut places: Vec<_> =
            sample.iter().map(|row| curve.place(row.iter().map(Vec::as_slice))).collect();
        places.sort_unstable();
        Ok((curve, places))
    }

    /// Encodes each column as bytes that compare as its values do.
    fn comparable(&self, rows: &RecordBatch) -> Result<Vec<arrow::row::Rows>> {
        let columns = self.keys.paths.iter().filter_map(|path| column_at(rows, path));
        let convert = |column: arrow::array::ArrayRef| {
            let converter = RowConverter::new(vec![SortField::new(column.data_type().clone())])?;
            Ok(converter.convert_columns(&[column])?)
        };
        columns.map(convert).collect()
    }

    fn places(&self, rows: &RecordBatch) -> Result<Vec<u128>> {
        let values = self.comparable(rows)?;
        Ok((0..rows.num_rows())
            .map(|row| self.place(values.iter().map(|column| head(column.row(row).data()))))
            .collect())
    }

    /// Computes a row's Z-value by interleaving the bits of its values' ranks.
    fn place<'a>(&self, values: impl Iterator<Item = &'a [u8]>) -> u128 {
        let (width, mut place) = (self.scales.len() as u32, 0);
        for (column, (scale, value)) in (0..).zip(self.scales.iter().zip(values)) {
            let below = scale.partition_point(|known| known.as_slice() < value);
            let rank = ((below << RANK_BITS) / (scale.len() + 1)) as u128;
            place |= (0..RANK_BITS).fold(0, |bits, bit| {
                bits | (rank >> bit & 1) << (bit * width + width - 1 - column)
            });
        }
        place
    }

    fn write_sorted(&self, piece: &[RecordBatch], write: Write) -> Result<()> {
        let mut order = Vec::new();
        for (batch, rows) in piece.iter().enumerate() {
            order.extend(
                self.places(rows)?.into_iter().enumerate().map(|(row, place)| (place, batch, row)),
            );
        }
        order.sort_unstable();
        let batches: Vec<&RecordBatch> = piece.iter().collect();
        order.chunks(SLICE_ROWS).try_for_each(|slice| {
            let rows: Vec<_> = slice.iter().map(|&(_, batch, row)| (batch, row)).collect();
            let mut rows = arrow::compute::interleave_record_batch(&batches, &rows)?;
            let numbers = rows.remove_column(rows.num_columns() - 1);
            write(&rows, numbers.as_primitive::<UInt32Type>().values())
        })
    }
}

fn head(value: &[u8]) -> &[u8] {
    &value[..value.len().min(SAMPLE_VALUE_BYTES)]
}
