//! The `parquet` crate's own writer and reader are the oracle.

use std::sync::Arc;

use arrow::array::{
    Array, BooleanArray, Float64Array, Int64Array, ListArray, MapArray, StringArray, StructArray,
};
use arrow::buffer::{NullBuffer, OffsetBuffer};
use arrow::compute::{cast, concat_batches};
use arrow::datatypes::Field;
use fastrand::Rng;
use parquet::arrow::arrow_reader::{
    ArrowReaderOptions, ParquetRecordBatchReaderBuilder, RowSelection, RowSelector,
};
use parquet::basic::{Compression as Codec, Encoding};
use parquet::file::metadata::PageIndexPolicy;
use parquet::file::page_index::column_index::ColumnIndexMetaData;
use parquet::file::statistics::Statistics;

use super::*;

fn random_type(random: &mut Rng, depth: usize) -> DataType {
    const SCALARS: [&str; 15] = [
        "boolean",
        "byte",
        "short",
        "int",
        "long",
        "long",
        "float",
        "double",
        "date",
        "timestamp",
        "string",
        "string",
        "decimal(7,0)",
        "decimal(18,0)",
        "decimal(30,0)",
    ];
    match random.usize(..if depth < 3 { 7 } else { 1 }) {
        4 => alluvium_values::list_of(random_type(random, depth + 1), true),
        5 => alluvium_values::map_of(DataType::Utf8, random_type(random, depth + 1), true),
        6 => DataType::Struct(
            ["a", "b"]
                .map(|name| Field::new(name, random_type(random, depth + 1), random.u8(..4) > 0))
                .into_iter()
                .collect(),
        ),
        _ => alluvium_values::parse_type(random.choice(SCALARS).unwrap()).unwrap(),
    }
}

/// Null structs and lists keep the values under them.
fn random_array(random: &mut Rng, field: &Field, rows: usize) -> ArrayRef {
    let null_share = random.choice([0, 0, 1, 50, 100]).unwrap();
    let nulls: Option<NullBuffer> = (field.is_nullable() && null_share > 0)
        .then(|| (0..rows).map(|_| random.u8(..100) >= null_share).collect());
    let distinct = random.choice([1, 2, 100, 3000, 60_000, i64::MAX]).unwrap();
    let (stride, run) =
        (random.choice([1, 1, -7, 1 << 40]).unwrap(), random.choice([1, 1, 45]).unwrap());
    let numbers: Vec<i64> = std::iter::repeat_with(|| random.i64(0..distinct).wrapping_mul(stride))
        .flat_map(|number| std::iter::repeat_n(number, run))
        .take(rows)
        .collect();
    let offsets = || OffsetBuffer::from_lengths(numbers.iter().map(|it| it.rem_euclid(3) as usize));
    let inner = |random: &mut Rng, field| random_array(random, field, offsets()[rows] as usize);
    let below =
        |most: i64| Int64Array::new(numbers.iter().map(|it| it % most).collect(), nulls.clone());
    let to = field.data_type();
    match to {
        DataType::Struct(fields) => {
            let children = fields.iter().map(|it| random_array(random, it, rows)).collect();
            Arc::new(StructArray::new(fields.clone(), children, nulls))
        }
        DataType::List(it) => {
            Arc::new(ListArray::new(it.clone(), offsets(), inner(random, it), nulls))
        }
        DataType::Map(it, _) => {
            let entries = StructArray::from(inner(random, it).to_data());
            Arc::new(MapArray::new(it.clone(), offsets(), entries, nulls, false))
        }
        DataType::Utf8 => {
            let stem = random.choice(["", "é\0", "a stem of over sixteen bytes "]).unwrap();
            let text = |&it: &i64| if it == 1 { stem.into() } else { format!("{stem}{it:x}") };
            let (offsets, data, _) =
                StringArray::from_iter_values(numbers.iter().map(text)).into_parts();
            Arc::new(StringArray::new(offsets, data, nulls))
        }
        DataType::Boolean => {
            Arc::new(BooleanArray::new(numbers.iter().map(|it| it % 2 == 0).collect(), nulls))
        }
        DataType::Float32 | DataType::Float64 => {
            let odd = random.choice([0.0, -0.0, f64::NAN, -f64::NAN, f64::INFINITY]).unwrap();
            let floats = numbers.iter().map(|&it| if it == 0 { odd } else { it as f64 / 8.0 });
            cast(&Float64Array::new(floats.collect(), nulls), to).unwrap()
        }
        DataType::Int8 => cast(&below(128), to).unwrap(),
        DataType::Int16 => cast(&below(32_768), to).unwrap(),
        DataType::Int32 | DataType::Decimal128(7, _) => cast(&below(9_999_999), to).unwrap(),
        DataType::Date32 => cast(&cast(&below(99_999), &DataType::Int32).unwrap(), to).unwrap(),
        DataType::Int64 => Arc::new(Int64Array::new(numbers.into(), nulls)),
        _ => cast(&below(1 << 55), to).unwrap(),
    }
}

fn written(batches: &[RecordBatch], compression: Compression) -> (Bytes, Stats) {
    let schema = batches[0].schema();
    let mut file = parquet_file(schema.clone()).unwrap();
    let group = RowGroup::encode(batches.to_vec(), schema, usize::MAX, compression);
    let stats = group.unwrap().append_to(&mut file).unwrap();
    (file.into_inner().unwrap().into(), stats)
}

fn open(file: &Bytes) -> ParquetRecordBatchReaderBuilder<Bytes> {
    let options = ArrowReaderOptions::new().with_page_index_policy(PageIndexPolicy::Optional);
    ParquetRecordBatchReaderBuilder::try_new_with_options(file.clone(), options).unwrap()
}

fn rows_in(reader: ParquetRecordBatchReaderBuilder<Bytes>) -> RecordBatch {
    let schema = reader.schema().clone();
    let batches: Vec<_> = reader.build().unwrap().map(Result::unwrap).collect();
    concat_batches(&schema, &batches).unwrap()
}

#[test]
fn a_file_has_the_rows_and_the_statistics_that_the_library_would_write() {
    for seed in 0..400 {
        let random = &mut Rng::with_seed(seed);
        let field = Field::new("c", random_type(random, 0), true);
        let schema = Arc::new(Schema::new(vec![field.clone()]));
        let most = if seed % 10 == 0 { 25_000 } else { 300 };
        let batches: Vec<_> = (0..random.usize(1..4))
            .map(|nth| {
                let (skipped, rows) =
                    (random.usize(..9), random.usize(usize::from(nth == 0)..most));
                let values = random_array(random, &field, skipped + rows + 2).slice(skipped, rows);
                RecordBatch::try_new(schema.clone(), vec![values]).unwrap()
            })
            .collect();
        let (ours, stats) = written(&batches, random.choice(Compression::ALL).unwrap());
        let mut library = writer_with(schema, WriterProperties::default()).unwrap();
        batches.iter().for_each(|rows| library.write(rows).unwrap());
        let theirs = Bytes::from(library.into_inner().unwrap());
        let rows = rows_in(open(&theirs));
        assert!(rows_in(open(&ours)) == rows, "seed {seed}: {field}");

        // Skipping goes by the offset index.
        let skipped = random.usize(..rows.num_rows());
        let left = rows.num_rows() - skipped;
        let selection =
            RowSelection::from(vec![RowSelector::skip(skipped), RowSelector::select(left)]);
        let rest = rows_in(open(&ours).with_row_selection(selection));
        assert!(rest == rows.slice(skipped, left), "seed {seed}: {field}");

        if !field.data_type().is_nested() {
            let expected = Stats::of(&rows).unwrap().to_json().unwrap();
            assert_eq!(stats.to_json().unwrap(), expected, "seed {seed}");
        }
        let (ours, theirs) = (open(&ours), open(&theirs));
        let [ours, theirs] = [&ours, &theirs].map(|it| it.metadata().row_group(0).columns());
        for (ours, theirs) in ours.iter().zip(theirs) {
            assert_eq!(ours.num_values(), theirs.num_values(), "seed {seed}");
            let Some((ours, theirs)) = ours.statistics().zip(theirs.statistics()) else { continue };
            assert_eq!(ours.null_count_opt(), theirs.null_count_opt(), "seed {seed}");
            let [(low, high), (least, most)] =
                [ours, theirs].map(|it| (it.min_bytes_opt(), it.max_bytes_opt()));
            match ours {
                Statistics::ByteArray(_) => {
                    assert!(least.is_none() || low <= least && high >= most, "seed {seed}")
                }
                _ => assert_eq!((low, high), (least, most), "seed {seed}"),
            }
        }
    }
}

#[test]
fn each_page_of_numbers_has_its_own_bounds() {
    let values: Int64Array =
        (0..40_000).map(|row| (!(16_384..32_768).contains(&row)).then_some(-row)).collect();
    let rows = RecordBatch::try_from_iter([("c", Arc::new(values) as ArrayRef)]).unwrap();
    let file = open(&written(&[rows], Compression::Zstd).0);
    let ColumnIndexMetaData::INT64(index) = &file.metadata().column_index().unwrap()[0][0] else {
        panic!("there is no index")
    };
    let bounds = |page| (index.min_value(page).copied(), index.max_value(page).copied());
    assert_eq!(
        [0, 1, 2].map(bounds),
        [(Some(-16_383), Some(0)), (None, None), (Some(-39_999), Some(-32_768))]
    );
    let pages = file.metadata().offset_index().unwrap()[0][0].page_locations();
    assert_eq!(pages.iter().map(|it| it.first_row_index).collect::<Vec<_>>(), [0, 16_384, 32_768]);
}

#[test]
fn the_data_decides_on_a_dictionary_and_on_compression() {
    let random = &mut Rng::with_seed(1);
    let mut column = |value: fn(&mut Rng, i64) -> i64| {
        Arc::new(Int64Array::from_iter_values((0..5000).map(|row| value(random, row)))) as ArrayRef
    };
    let rows = RecordBatch::try_from_iter([
        ("noise", column(|random, _| random.i64(..))),
        ("counter", column(|_, row| row)),
        ("few", column(|random, _| random.i64(0..16))),
    ]);
    let file = open(&written(&[rows.unwrap()], Compression::Snappy).0);
    let chosen = file.metadata().row_group(0).columns().iter().map(|column| {
        (column.encodings().any(|it| it == Encoding::RLE_DICTIONARY), column.compression())
    });
    assert_eq!(
        chosen.collect::<Vec<_>>(),
        [(false, Codec::UNCOMPRESSED), (false, Codec::SNAPPY), (true, Codec::UNCOMPRESSED)]
    );
}

#[test]
fn gathered_runs_are_their_slices_joined() {
    for seed in 0..400 {
        let random = &mut Rng::with_seed(seed);
        let field = Field::new("c", random_type(random, 0), true);
        let arrays = [(); 3].map(|()| random_array(random, &field, 43).slice(3, 40));
        let run = |_| {
            let start = random.usize(..=40);
            (random.choice(&arrays).unwrap().as_ref(), start..random.usize(start..=40))
        };
        let runs: Vec<_> = (0..1 + seed % 7).map(run).collect();
        let slices: Vec<_> = runs.iter().map(|(it, run)| it.slice(run.start, run.len())).collect();
        let joined = arrow::compute::concat(&slices.iter().map(AsRef::as_ref).collect::<Vec<_>>());
        assert_eq!(&crate::gather::gather(&runs).unwrap(), &joined.unwrap(), "seed {seed}");
    }
}
