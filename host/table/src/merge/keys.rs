//! The columns that identify a row and that order its changes, and how they are compared.

use std::borrow::Cow;
use std::sync::Arc;

use alluvium_model::change::{CHANGED_AT, EFFECTIVE_FROM, HISTORY_COLUMNS, SEQUENCE};
use alluvium_model::error::Result;
use alluvium_model::nested::{column_at, root_of, without};
use alluvium_model::rows::{column_of, columns_of, rows_of};
use alluvium_model::schema::{Mode, lists_path, nullable};
use alluvium_values::{Moment, same_name, type_name};
use arrow::array::{
    ArrayRef, AsArray, DynComparator, NullArray, RecordBatch, StringArray, make_comparator,
};
use arrow::datatypes::{FieldRef, Fields, Schema};
use arrow::row::{RowConverter, Rows, SortField};

use crate::error::TableError;
use crate::mapping::{Mapper, is_mapped};
use crate::settings::TableSettings;

/// What a merge needs to know of the source that its changes come from.
pub struct ChangeOrigin {
    pub has_envelope: bool,
    /// The columns that describe a record rather than its row, such as its Kafka offset.
    pub metadata_columns: Vec<&'static str>,
    /// The changes may be older than what the table holds, as in a backfill into the live table.
    pub replays_the_past: bool,
    /// The changes are out of their turn: they replay the past, or they are retried rejects.
    pub is_read_again: bool,
    /// A key's changes may come from several Kafka partitions, with nothing else to order them.
    pub crosses_partitions: bool,
    pub has_shards: bool,
    pub snapshots_are_full: bool,
    /// The source's positions at its present end, if the batch has a snapshot's last row.
    pub ends: Vec<(String, i64)>,
}

pub struct Shape {
    /// The table's columns, all nullable, because a delete may carry only its key.
    pub columns: Fields,
    /// The same as the table has them, with their physical names.
    pub stored: Fields,
    pub keys: Encoder,
    /// Encodes the ordering value of a change, which the merge code calls its position. If it has
    /// no columns, changes are ordered by arrival.
    pub position: Encoder,
    /// Encodes `order_by` for change events. It does not order deletes, whose row is old or empty.
    pub row_order: Option<Encoder>,
    pub is_ordered: bool,
    pub has_envelope: bool,
    pub keeps_history: bool,
    /// The changes may be older than what the table holds, as in a backfill into the live table.
    pub replays_the_past: bool,
    /// These are as in [`ChangeOrigin`].
    pub is_read_again: bool,
    pub crosses_partitions: bool,
    pub has_shards: bool,
    pub snapshots_are_full: bool,
    /// For `scd2`, the column that says when a change took effect.
    pub time: String,
    /// The indices of the columns that describe the row rather than the change, and of the columns
    /// whose changes start a new version.
    pub content: Vec<usize>,
    pub tracked: Vec<usize>,
}

/// Turns some columns of a row into bytes that compare as the values do, with null lowest.
pub struct Encoder {
    /// The table's columns that are the `paths`, or that hold them.
    pub fields: Fields,
    paths: Vec<String>,
    converter: RowConverter,
    /// Whether text that is a timestamp compares as its instant.
    reads_times: bool,
}

pub struct Encoded(Option<Rows>);

/// Tells whether two rows are equal in some columns. Null equals null.
pub struct Sameness(Vec<DynComparator>);

impl Shape {
    pub fn new(
        settings: &TableSettings,
        origin: &ChangeOrigin,
        keys: &[String],
        columns: &Fields,
    ) -> Result<Self> {
        let (has_envelope, stored) = (origin.has_envelope, columns.clone());
        let columns = nullable(columns);
        let keeps_history = settings.mode == Mode::Scd2;
        let (order_by, all_order) = (&settings.order_by, settings.ordering_columns(has_envelope));
        let orders_rows_only =
            has_envelope && order_by.first().is_some_and(|first| !same_name(first, CHANGED_AT));
        let position = if orders_rows_only { &[SEQUENCE.to_owned()][..] } else { &all_order };
        let is_about_change = |name: &str| {
            lists_path(&all_order, name)
                || has_envelope && name == CHANGED_AT
                || keeps_history && HISTORY_COLUMNS.contains(&name)
                || origin.metadata_columns.contains(&name)
        };
        let is_tracked = |name: &str| match &settings.track[..] {
            [] => !is_about_change(name),
            track => lists_path(track, name),
        };
        let indices = |is_wanted: &dyn Fn(&str) -> bool| {
            (0..columns.len()).filter(|&index| is_wanted(columns[index].name())).collect()
        };
        Ok(Self {
            keys: Encoder::new("keys", keys, &columns)?,
            position: Encoder::ordering(position, &columns)?,
            row_order: orders_rows_only
                .then(|| Encoder::ordering(order_by, &columns))
                .transpose()?,
            is_ordered: !all_order.is_empty(),
            has_envelope,
            keeps_history,
            replays_the_past: origin.replays_the_past,
            is_read_again: origin.is_read_again,
            crosses_partitions: origin.crosses_partitions && !origin.is_read_again,
            has_shards: origin.has_shards,
            snapshots_are_full: origin.snapshots_are_full,
            time: match order_by.first() {
                _ if has_envelope => CHANGED_AT.into(),
                first => first.map_or(EFFECTIVE_FROM.into(), String::clone),
            },
            content: indices(&|name| !is_about_change(name) || is_tracked(name)),
            tracked: indices(&is_tracked),
            columns,
            stored,
        })
    }

    /// Names columns as the table's files do, for the files that keep remembered changes.
    pub fn with_physical_names(&self, columns: Fields) -> Fields {
        match self.stored.iter().any(|field| is_mapped(field)) {
            true => Mapper::new(&self.stored, 0).map(&columns),
            false => columns,
        }
    }

    pub fn is_key(&self, column: &str) -> bool {
        self.keys.fields.find(column).is_some()
    }

    /// Tells whether two of the rows have the same content, and whether they have the same tracked
    /// columns. An ordering value inside a struct is no part of either.
    pub fn samenesses(&self, rows: &RecordBatch) -> Result<(Sameness, Sameness)> {
        let inner = self.position.paths.iter().filter(|path| column_of(rows, path).is_none());
        let rest = without(rows, &inner.cloned().collect::<Vec<_>>())?;
        let nothing = || Arc::new(NullArray::new(rows.num_rows())) as ArrayRef;
        let columns = columns_of(rows)
            .map(|(name, _)| (name, rest.column_by_name(name).cloned().unwrap_or_else(nothing)));
        let rows = rows_of(columns, rows.num_rows())?;
        Ok((
            Sameness::new(&rows, &rows, &self.content)?,
            Sameness::new(&rows, &rows, &self.tracked)?,
        ))
    }

    /// Returns the key columns, the ordering columns and `others`.
    pub fn placing(&self, others: &[&str]) -> Fields {
        let is_in = |encoder: &Encoder, name| encoder.fields.find(name).is_some();
        let is_wanted = |name| {
            is_in(&self.keys, name)
                || is_in(&self.position, name)
                || others.iter().any(|other| same_name(other, name))
        };
        self.columns.iter().filter(|field| is_wanted(field.name())).cloned().collect()
    }

    /// Returns all columns that say which of a key's rows is the newest.
    pub fn deciding_columns(&self) -> Fields {
        let others = self.row_order.iter().flat_map(|order| &order.fields);
        self.placing(&others.map(|field| field.name().as_str()).collect::<Vec<_>>())
    }

    /// Returns the deciding columns and the fixed-width ones, which are cheap to read.
    pub fn cheap_columns(&self) -> Fields {
        let deciding = self.deciding_columns();
        let is_cheap = |it: &&FieldRef| it.data_type().is_primitive() || deciding[..].contains(it);
        self.columns.iter().filter(is_cheap).cloned().collect()
    }

    /// For each row, a digest of the cheap columns that do not decide. Rows whose digests differ are
    /// not equal.
    pub fn digests(&self, rows: &RecordBatch) -> Vec<u32> {
        let (deciding, mut digests) = (self.deciding_columns(), vec![0_u64; rows.num_rows()]);
        let mix = |digest: u64, word: u64| {
            (digest ^ word).wrapping_mul(0x9E37_79B9_7F4A_7C15).rotate_left(29)
        };
        for field in self.cheap_columns().iter().filter(|field| !deciding[..].contains(field)) {
            let width = field.data_type().primitive_width();
            let Some((values, width)) = rows.column_by_name(field.name()).zip(width) else {
                continue;
            };
            let data = values.to_data();
            let bytes = data.buffers()[0][data.offset() * width..].chunks_exact(width);
            for (row, (digest, bytes)) in digests.iter_mut().zip(bytes).enumerate() {
                let word = |part: &[u8]| match part.first_chunk() {
                    Some(&whole) => u64::from_le_bytes(whole),
                    None => part.iter().fold(0, |word, &byte| word << 8 | u64::from(byte)),
                };
                *digest = match data.is_valid(row) {
                    true => bytes.chunks(8).map(word).fold(*digest, mix),
                    false => mix(*digest, u64::MAX / 3),
                };
            }
        }
        digests.into_iter().map(|digest| (digest >> 32 ^ digest) as u32).collect()
    }

    /// Returns the indices of all columns except those that `scd2` computes.
    pub fn own_columns(&self) -> Vec<usize> {
        let is_computed = |&index: &usize| {
            self.keeps_history && HISTORY_COLUMNS.contains(&self.columns[index].name().as_str())
        };
        (0..self.columns.len()).filter(|index| !is_computed(index)).collect()
    }
}

impl Encoder {
    /// A column that the table lacks is null in every row, so it can be left out.
    fn new(setting: &str, names: &[String], columns: &Fields) -> Result<Self> {
        let none = RecordBatch::new_empty(Schema::new(columns.clone()).into());
        let (mut fields, mut paths, mut sorted) = (Vec::new(), Vec::new(), Vec::new());
        for (name, values) in names.iter().filter_map(|it| Some((it, column_at(&none, it)?))) {
            if values.data_type().is_nested() {
                let (setting, found) = (setting.to_owned(), type_name(values.data_type()));
                return Err(TableError::NestedKey { setting, name: name.clone(), found }.into());
            }
            let root = root_of(columns, name).map(|(_, root)| root.clone());
            fields.extend(root.filter(|root| !fields.contains(root)));
            paths.push(name.clone());
            sorted.push(SortField::new(values.data_type().clone()));
        }
        let converter = RowConverter::new(sorted)?;
        Ok(Self { fields: fields.into(), paths, converter, reads_times: false })
    }

    fn ordering(names: &[String], columns: &Fields) -> Result<Self> {
        Ok(Self { reads_times: true, ..Self::new("order_by", names, columns)? })
    }

    pub fn encode(&self, rows: &RecordBatch) -> Result<Encoded> {
        let columns = self.paths.iter().filter_map(|path| column_at(rows, path));
        let columns: Vec<ArrayRef> =
            columns.map(|it| if self.reads_times { in_time_order(&it) } else { it }).collect();
        Ok(Encoded(
            (!self.fields.is_empty())
                .then(|| self.converter.convert_columns(&columns))
                .transpose()?,
        ))
    }
}

impl Encoded {
    pub fn get(&self, row: usize) -> &[u8] {
        self.0.as_ref().map_or(&[], |rows| rows.row(row).data())
    }
}

impl Sameness {
    pub fn new(left: &RecordBatch, right: &RecordBatch, columns: &[usize]) -> Result<Self> {
        let comparator = |&column: &usize| {
            make_comparator(left.column(column), right.column(column), Default::default())
        };
        Ok(Self(columns.iter().map(comparator).collect::<Result<_, _>>()?))
    }

    pub fn holds(&self, left: usize, right: usize) -> bool {
        self.0.iter().all(|compare| compare(left, right).is_eq())
    }
}

/// Rewrites the ISO 8601 timestamps of a text column in UTC and at one length, so that they sort as
/// time. As they are, `10:00:00Z` sorts after `10:00:00.250Z`, and zones are ignored.
pub fn in_time_order(column: &ArrayRef) -> ArrayRef {
    let texts = column.as_string_opt::<i32>();
    let has_time = |text: &str| text.as_bytes().get(4) == Some(&b'-');
    let Some(texts) = texts.filter(|texts| texts.iter().flatten().any(has_time)) else {
        return column.clone();
    };
    let sortable = |text: &str| {
        let time = chrono::DateTime::from_timestamp_micros(Moment::parse(text)?.to_timestamp())?;
        // Digits beyond the microsecond still order two changes.
        let fraction = text.split_once('.').map_or("", |(_, fraction)| fraction);
        let digits = fraction.split(|c: char| !c.is_ascii_digit()).next().unwrap_or_default();
        let finer = digits.get(6..).unwrap_or_default().trim_end_matches('0');
        Some(time.to_rfc3339_opts(chrono::SecondsFormat::Micros, true) + finer)
    };
    let texts =
        texts.iter().map(|text| text.map(|text| sortable(text).map_or(Cow::from(text), Cow::from)));
    Arc::new(texts.collect::<StringArray>())
}
