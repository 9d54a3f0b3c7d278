//! Describes a data file for Iceberg, from its footer.
//!
//! The log's statistics will not do: writers round them in different ways. The footer also shows
//! whether an Iceberg reader would find the same columns in the file as a Delta reader.

use alluvium_model::error::{Error, Result};
use alluvium_store::StorageError;
use alluvium_values::{same_name, type_name};
use arrow::datatypes::{DataType, Field, FieldRef, TimeUnit};
use parquet::arrow::{PARQUET_FIELD_ID_META_KEY, parquet_to_arrow_schema};
use parquet::file::metadata::{ParquetMetaData, ParquetMetaDataReader};
use parquet::file::statistics::{Statistics, ValueStatistics};

use super::datum::Datum;
use super::manifest::{File, Metrics};
use super::schema::{Layout, children, id_in};
use crate::error::{Refusal, Unmirrorable};
use crate::files::{StoredFile, repeated};
use crate::stats::cut;

/// Goes through a file's columns beside the table's.
struct Walk<'a> {
    layout: &'a Layout,
    footer: &'a ParquetMetaData,
    /// If a file has any id, readers go by ids alone.
    has_ids: bool,
    next_leaf: usize,
    metrics: Metrics,
}

/// The first `indexed` columns that are not partition columns get bounds.
pub fn describe(file: &StoredFile, layout: &Layout, indexed: usize) -> Result<File> {
    let (storage, name) = (&file.storage, &file.entry.path);
    if file.entry.deletion_vector.is_some() {
        return Err(Unmirrorable::DeletionVector { file: name.clone() }.into());
    }
    let path = storage.path_of(&file.entry)?;
    let unreadable = |error| StorageError::at(&path, error);
    let blob = storage.stores.open(&path, file.entry.size);
    let blob = blob.map_err(|error: Error| StorageError::at(&path, error))?;
    let footer = ParquetMetaDataReader::new().parse_and_finish(&blob).map_err(unreadable)?;
    let stored = parquet_to_arrow_schema(footer.file_metadata().schema_descr(), None);
    let stored = stored.map_err(unreadable)?;
    let has_ids = stored.flattened_fields().iter().any(|field| stored_id(field).is_some());
    let mut walk =
        Walk { layout, footer: &footer, has_ids, next_leaf: 0, metrics: Metrics::default() };
    let data = layout.columns.iter().filter(|it| !layout.partitions.contains(it));
    let indexed: Vec<i32> = data.take(indexed).map(|it| id_in(it)).collect();
    let [stored, own] = [stored.fields(), &layout.columns].map(|it| DataType::Struct(it.clone()));
    walk.within(&stored, &own, &|field| indexed.contains(&id_in(field)))
        .map_err(|problem| Unmirrorable::File { file: name.clone(), problem })?;
    Ok(File {
        path: path.to_string_lossy().into(),
        partition: layout.partitions.iter().map(|it| partition(file, it)).collect::<Result<_>>()?,
        rows: footer.row_groups().iter().map(|group| group.num_rows()).sum(),
        bytes: blob.size().cast_signed(),
        metrics: walk.metrics,
    })
}

fn partition(file: &StoredFile, column: &FieldRef) -> Result<Option<Datum>> {
    let value = file.partition_value(column.name()).flatten();
    let unreadable = || Refusal::UnreadablePartitionValue { value: value.map(str::to_owned) };
    let typed = repeated(value, column.data_type(), 1)?;
    Ok(Datum::first_of(&typed.ok_or_else(|| file.storage.refusal(unreadable()))?))
}

fn stored_id(field: &Field) -> Option<i32> {
    field.metadata().get(PARQUET_FIELD_ID_META_KEY)?.parse().ok()
}

impl Walk<'_> {
    /// `own` is the null type if the table has no such column.
    fn within(
        &mut self,
        stored: &DataType,
        own: &DataType,
        wants_bounds: &dyn Fn(&Field) -> bool,
    ) -> Result<(), String> {
        let (known, is_struct) = (children(own), matches!(own, DataType::Struct(_)));
        for (name, field) in children(stored) {
            let found = known.iter().find(|(own, _)| same_name(own, &name));
            match found {
                Some((spelled, own)) => self.check(field, own, *spelled == name)?,
                None => self.check_stranger(field, &known)?,
            }
            let own = found.map(|(_, own)| *own);
            let bounded = own.filter(|own| is_struct && wants_bounds(own));
            if field.data_type().is_nested() {
                let own = own.map_or(&DataType::Null, Field::data_type);
                self.within(field.data_type(), own, &|_| bounded.is_some())?;
            } else {
                bounded.inspect(|own| self.measure(field.data_type(), own));
                self.next_leaf += 1;
            }
        }
        Ok(())
    }

    fn check(&self, stored: &Field, own: &Field, is_spelled_alike: bool) -> Result<(), String> {
        let name = own.name();
        match stored_id(stored) {
            None if self.has_ids => Err(format!("has field ids, but none for `{name}`")),
            None if !is_spelled_alike => Err(format!("spells `{name}` as `{}`", stored.name())),
            Some(id) if id != id_in(own) => Err(format!("has another field id for `{name}`")),
            _ if is_promoted(stored.data_type(), own.data_type()) => Ok(()),
            _ => Err(format!("has `{name}` as {}", type_name(stored.data_type()))),
        }
    }

    /// A column that the table does not have must not pass for one that it has.
    fn check_stranger(&self, stored: &Field, siblings: &[(String, &Field)]) -> Result<(), String> {
        let columns = self.layout.columns.iter().map(|it| &**it);
        let mut known = siblings.iter().map(|(_, field)| *field).chain(columns);
        match known.find(|own| stored_id(stored) == Some(id_in(own))) {
            Some(own) => {
                Err(format!("has the field id of `{}` on `{}`", own.name(), stored.name()))
            }
            None => Ok(()),
        }
    }

    /// Adds what the row groups say of the next leaf. What one of them leaves unsaid is left out.
    fn measure(&mut self, stored: &DataType, own: &Field) {
        let chunks = || self.footer.row_groups().iter().map(|it| it.column(self.next_leaf));
        let id = i64::from(id_in(own));
        self.metrics.values.push((id, chunks().map(|chunk| chunk.num_values()).sum()));
        let nulls: Option<u64> = chunks().map(|it| it.statistics()?.null_count_opt()).sum();
        self.metrics.nulls.extend(nulls.map(|nulls| (id, nulls.cast_signed())));
        let bounds = chunks()
            .map(|chunk| (chunk.statistics(), Some(chunk.num_values().cast_unsigned())))
            .filter(|(stats, count)| stats.and_then(Statistics::null_count_opt) != *count)
            .map(|(stats, _)| bounds(stats?, stored, own.data_type()));
        let widest = bounds.reduce(|a, b| {
            let ([low, high], [other_low, other_high]) = (a?, b?);
            let low = if other_low < low { other_low } else { low };
            Some([low, if other_high > high { other_high } else { high }])
        });
        if let Some([low, high]) = widest.flatten() {
            self.metrics.lows.push((id, low.as_bound(false)));
            self.metrics.highs.push((id, high.as_bound(true)));
        }
    }
}

/// Whether Iceberg's readers take a stored type for the table's.
fn is_promoted(stored: &DataType, own: &DataType) -> bool {
    use DataType::*;
    match (stored, own) {
        (Int8 | Int16 | Int32, Int8 | Int16 | Int32 | Int64) | (Float32, Float64) => true,
        (Timestamp(..), Timestamp(..)) | (Binary, Utf8) | (Null, _) => true,
        (Struct(_), Struct(_)) | (List(_), List(_)) | (Map(..), Map(..)) => true,
        (Decimal128(_, stored), Decimal128(_, own)) => stored == own,
        _ => stored == own,
    }
}

fn bounds(stats: &Statistics, stored: &DataType, own: &DataType) -> Option<[Datum; 2]> {
    use DataType::*;
    fn both<T>(
        stats: &ValueStatistics<T>,
        convert: impl Fn(&T, bool) -> Option<Datum>,
    ) -> Option<[Datum; 2]> {
        let bounds = [convert(stats.min_opt()?, false)?, convert(stats.max_opt()?, true)?];
        (!bounds.iter().any(Datum::is_nan)).then_some(bounds)
    }
    let integer = |value: i64| match (stored, own) {
        (_, Int8 | Int16 | Int32 | Date32) => value.try_into().ok().map(Datum::Int),
        (_, Int64) | (Timestamp(TimeUnit::Microsecond, _), _) => Some(Datum::Long(value)),
        (Timestamp(TimeUnit::Millisecond, _), _) => value.checked_mul(1000).map(Datum::Long),
        (_, Decimal128(..)) => Some(Datum::Decimal(value.into())),
        _ => None,
    };
    let text = |bytes: &[u8], is_upper| cut(str::from_utf8(bytes).ok()?, is_upper);
    match (stats, own) {
        (Statistics::Boolean(it), _) => both(it, |&value, _| Some(Datum::Boolean(value))),
        (Statistics::Int32(it), _) => both(it, |&value, _| integer(value.into())),
        (Statistics::Int64(it), _) => both(it, |&value, _| integer(value)),
        (Statistics::Float(it), Float32) => both(it, |&value, _| Some(Datum::Float(value))),
        (Statistics::Float(it), _) => both(it, |&value, _| Some(Datum::Double(value.into()))),
        (Statistics::Double(it), _) => both(it, |&value, _| Some(Datum::Double(value))),
        // Old writers compared bytes as signed.
        _ if stats.is_min_max_deprecated() => None,
        (Statistics::ByteArray(it), Utf8) => {
            both(it, |value, is_upper| Some(Datum::Bytes(text(value.data(), is_upper)?.into())))
        }
        (Statistics::FixedLenByteArray(it), Decimal128(..)) => {
            both(it, |value, _| Datum::decimal(value.data()))
        }
        _ => None,
    }
}
