//! Columns from folders named `key=value`, in which Hive and Spark keep partition values.

use std::borrow::Cow;

use alluvium_model::batch::Batch;
use alluvium_model::error::Result;
use alluvium_model::record::{Chunk, Records};
use alluvium_model::rows::{column_of, has_values, is_null_at, with_column};
use alluvium_values::{Conversion, cast_exact, same_name};
use arrow::array::UInt32Array;
use arrow::compute::{is_not_null, kernels::zip::zip, take};
use arrow::datatypes::DataType;

use crate::findings::{Drift, Listing};
use crate::guess::{Guess, Made};
use crate::infer::Token;
use crate::settings::FolderColumns;
use crate::shape::{self, SourceSchema};
use crate::task::Task;
use crate::tree;

const NULL: &str = "__HIVE_DEFAULT_PARTITION__";

/// What decoding has given so far, to which the folders' columns are added.
pub struct Target<'a> {
    pub batch: &'a mut Batch,
    pub schema: &'a mut SourceSchema,
    pub drifts: &'a mut Vec<Drift>,
    pub listings: &'a mut Vec<Listing>,
    pub guesses: &'a mut Vec<Made>,
}

struct File<'a> {
    name: &'a str,
    rows: std::ops::Range<usize>,
    first_record: u32,
    values: Vec<(Cow<'a, str>, Cow<'a, str>)>,
}

pub fn append(task: &Task, chunk: &Chunk, which: FolderColumns, to: Target) -> Result<()> {
    let known = &task.schema.columns;
    let is_wanted = |key: &str| {
        which == FolderColumns::All || known.is_empty() || shape::find(known, key).is_some()
    };
    if which == FolderColumns::None || !chunk.positions.sources().any(|name| name.contains('=')) {
        return Ok(());
    }
    let files = files(chunk, to.batch, is_wanted);
    if files.iter().all(|file| file.values.is_empty()) {
        return Ok(());
    }
    let task = Task { schema: to.schema, left_out: &[], ..*task };
    let one_each: Records = files.iter().map(|_| &[][..]).collect();
    let typed = tree::build(&task, &one_each, usize::MAX, |root, row, _, pass| {
        for (key, value) in &files[pass.record() as usize].values {
            let index = root.find(key, usize::MAX, "", pass)?;
            let node = &mut root.nodes[index];
            if ![NULL, ""].contains(&&**value) && node.rows() <= row {
                node.resize(row);
                let is_text = task.known_type(key) == Some(DataType::Utf8);
                node.push(Token::CsvField(if is_text { value } else { unpadded(value) }), pass)?;
            }
        }
        Ok(())
    })?;
    let mut indices = vec![None; to.batch.rows.num_rows()];
    for (row, file) in (0..).zip(typed.records()) {
        indices[files[file as usize].rows.clone()].fill(Some(row));
    }
    let indices = UInt32Array::from(indices);
    for column in &typed.schema.columns {
        let has_it = |file: &&File| file.values.iter().any(|(key, _)| same_name(key, &column.name));
        let (Some(file), Some(values)) =
            (files.iter().find(has_it), column_of(&typed.rows, &column.name))
        else {
            continue;
        };
        let mut values = take(values, &indices, None)?;
        if let Some(own) = column_of(&to.batch.rows, &column.name).filter(|own| has_values(own)) {
            let own = cast_exact(own, &column.field(), Conversion::AnyKind)?.array;
            values = zip(&is_not_null(&own)?, &own, &values)?;
        }
        to.batch.rows = with_column(&to.batch.rows, &column.name, values)?;
        to.guesses.push(Made {
            path: column.name.clone(),
            guess: Guess::Folder,
            record: file.first_record,
        });
        to.listings.iter_mut().for_each(|it| it.absent.retain(|path| path != &column.name));
    }
    let in_chunk =
        |drift: Drift| Drift { record: files[drift.record as usize].first_record, ..drift };
    to.drifts.extend(typed.drifts.into_iter().map(in_chunk));
    *to.schema = typed.schema;
    let Some(stage) = typed.rejected.values().next().map(|it| it.stage.clone()) else {
        return Ok(());
    };
    let reasons = typed.rejected.iter().flat_map(|(&file, rejection)| {
        files[file as usize].rows.clone().map(|row| (row, rejection.reason.clone()))
    });
    to.batch.reject(&stage, reasons.collect::<Vec<_>>())
}

/// The files of the batch's rows. A file that has values of its own for a key keeps those.
fn files<'a>(chunk: &'a Chunk, batch: &Batch, is_wanted: impl Fn(&str) -> bool) -> Vec<File<'a>> {
    let mut files: Vec<File> = Vec::new();
    for row in 0..batch.rows.num_rows() {
        let Some(record) = batch.record_of(row) else { continue };
        let name = &**chunk.positions.at(record as usize).source;
        match files.last_mut().filter(|file| std::ptr::eq(file.name, name) || file.name == name) {
            Some(file) => file.rows.end = row + 1,
            None => files.push(File {
                name,
                rows: row..row + 1,
                first_record: record,
                values: Vec::new(),
            }),
        }
    }
    for File { name, rows, values, .. } in &mut files {
        let decoded = |text| percent_encoding::percent_decode_str(text).decode_utf8_lossy();
        let name: &'a str = name;
        let folders = name.rsplit_once('/').map_or("", |(folders, _)| folders).split('/');
        let pairs = folders.filter_map(|folder| folder.split_once('='));
        let has_own = |key: &str| {
            column_of(&batch.rows, key)
                .is_some_and(|own| rows.clone().any(|row| !is_null_at(own, row)))
        };
        *values = pairs
            .map(|(key, value)| (decoded(key), decoded(value)))
            .filter(|(key, _)| !key.is_empty() && is_wanted(key) && !has_own(key))
            .collect();
    }
    files
}

/// `month=01` is a number like `month=12`, while a longer code keeps its zeros.
fn unpadded(value: &str) -> &str {
    if matches!(value.as_bytes(), [b'0', b'0'..=b'9']) { &value[1..] } else { value }
}
