//! Golden cases, one a line: a file's text, and the types and rows that it gives.

use std::sync::Arc;

use alluvium_model::exact_json::json_lines;
use alluvium_model::record::Chunk;

use crate::decoder::Decoder;
use crate::settings::DecodeSettings;

fn json(content: &str) -> Chunk {
    crate::whole_text::split(content.as_bytes(), false, &DecodeSettings::default()).unwrap()
}

fn csv(content: &str) -> Chunk {
    crate::whole_text::split(content.as_bytes(), true, &DecodeSettings::default()).unwrap()
}

/// The type of column `a`, its values as JSON, and after a `!` the position of each rejected
/// record.
fn decoded(chunk: &Chunk, declared: Option<&str>) -> String {
    let types = declared
        .map(|name| ("a".to_owned(), name.to_owned().try_into().unwrap()))
        .into_iter()
        .collect();
    let decoder = Decoder::new(DecodeSettings { types, ..Default::default() }, None, None);
    let batch = decoder.decode_whole(chunk).unwrap();
    let rows = batch.rows.project(&[batch.rows.schema().index_of("a").unwrap()]).unwrap();
    let lines = String::from_utf8(json_lines(&rows).unwrap()).unwrap();
    let values: Vec<&str> =
        lines.lines().map(|line| &line["{\"a\":".len()..line.len() - 1]).collect();
    let rejected = batch
        .rejected()
        .keys()
        .map(|&record| format!(" ! {}", chunk.positions.at(record as usize)));
    let name = alluvium_values::type_name(rows.column(0).data_type());
    format!("{name}: {}{}", values.join(" "), rejected.collect::<String>())
}

fn json_column(values: &[&str]) -> Chunk {
    json(&values.iter().map(|value| format!("{{\"a\": {value}}}\n")).collect::<String>())
}

#[test]
fn json_types_widen_without_changing_a_value() {
    for (values, expected) in [
        (&["1", "null", "-2"][..], "long: 1 null -2"),
        (&["1", "3.0"], "double: 1.0 3.0"),
        (&["1", "NaN", "-Infinity"], r#"double: 1.0 "NaN" "-Infinity""#),
        (&["0.1234567890123456789012"], r#"string: "0.1234567890123456789012""#),
        (&["1e400"], r#"string: "1e400""#),
        (&["0.123456789012345678"], "decimal(38,18): 0.123456789012345678"),
        (&["true", "1"], r#"string: "true" "1""#),
        (&["[1]", "2", "{}"], r#"string: "[1]" "2" "{}""#),
        (&["[]", "[[1]]", "[null, [2.5]]"], "array<array<double>>: [] [[1.0]] [null,[2.5]]"),
        (&["null", "{}", r#"{"b": 1}"#], r#"struct<b:long>: null {"b":null} {"b":1}"#),
        (&[r#""2024-01-01""#], r#"string: "2024-01-01""#),
        (&["[1]", "[2, 3.5, oops]", "[4]"], "array<long>: [1] [4] ! f line 2"),
        (&[&("[".repeat(33) + &"]".repeat(33)), "1"], "long: 1 ! f line 1"),
    ] {
        assert_eq!(decoded(&json_column(values), None), expected);
    }
}

#[test]
fn a_broken_record_takes_no_other_with_it() {
    assert_eq!(decoded(&json("{\"a\": 1}\n{\n{\"a\": 2}"), None), "long: 1 2 ! f line 2");
    assert_eq!(decoded(&json("{\n \"a\": 1\n{\n \"a\": 2\n}"), None), "long: 2 ! f line 1");
}

#[test]
fn declared_types_convert_or_reject() {
    for (declared, values, expected) in [
        ("int", &["3.0", r#""007""#, "true", "[1]"][..], "int: 3 7 ! f line 3 ! f line 4"),
        (
            "timestamp",
            &[r#""2024-01-01 01:00+01""#, "1704067200"],
            r#"timestamp: "2024-01-01T00:00:00Z" ! f line 2"#,
        ),
        ("binary", &[r#""AP8=""#, r#""*""#], r#"binary: "00ff" ! f line 2"#),
        (
            "map<string,int>",
            &[r#"{"k": 1, "l": "x"}"#, r#"{"k": 2, "K": null}"#, r#"{"k": 1, "k": 2}"#, "{}"],
            r#"map<string,int>: {"k":2,"K":null} {} ! f line 1 ! f line 3"#,
        ),
        (
            "struct<b:date>",
            &[r#"{"c": 1, "B": "2024-01-01"}"#],
            r#"struct<b:date,c:long>: {"b":"2024-01-01","c":1}"#,
        ),
    ] {
        assert_eq!(decoded(&json_column(values), Some(declared)), expected);
    }
}

#[test]
fn csv_types_follow_the_spelling() {
    for (text, expected) in [
        ("a,b\n1,\n,x\n-2.5,", "double: 1.0 null -2.5"),
        ("a\n1.50\n007", r#"string: "1.50" "007""#),
        ("a\n0E0\n0E8", r#"string: "0E0" "0E8""#),
        ("a\n1\n18446744073709551615", r#"string: "1" "18446744073709551615""#),
        ("a,b\n\"open,1\nx,2\n\"y\",3\n\"5\" inch,4", r#"string: "x" "y" ! f line 2 ! f line 5"#),
        ("a\nNA\n 12 \nnull\n-", "long: null 12 null null"),
        ("a\nNA\n12\nDE", r#"string: "NA" "12" "DE""#),
        ("a\nNA\nN/A", "void: null null"),
        ("a\nNaN\n1\n-inf", r#"double: "NaN" 1.0 "-Infinity""#),
        ("a;b\n1.234;x\n12,5;y", "double: 1234.0 12.5"),
        ("a;b\n1.234;0.5", "double: 1.234"),
        ("a,b\n\"1,234\",x\n\"1,234,567\",y", "long: 1234 1234567"),
        ("a\n01/02/2024\n1/13/2024", r#"date: "2024-01-02" "2024-01-13""#),
        ("a\n01/02/2024\nsoon", r#"string: "01/02/2024" "soon""#),
        ("a\n+49 30 123456\n030 123456", r#"string: "+49 30 123456" "030 123456""#),
        ("b, a\n1, x y ", r#"string: "x y ""#),
        ("Sales\nfrom,2024-01-01\n\nb,a,c\n1,2,3\n,,\n4,5,6,,", "long: 2 5"),
        ("a,b\n1,2,3\n4,5,6\n7,8", "long: 7 ! f line 2 ! f line 3"),
        ("a\nTRUE\nfalse", "boolean: true false"),
        (
            "a\n2024-01-01\n2024-01-02 03:04",
            r#"timestamp_ntz: "2024-01-01T00:00:00" "2024-01-02T03:04:00""#,
        ),
        (
            "a\n2024-01-01T00:00Z\n2024-01-02 03:04",
            r#"string: "2024-01-01T00:00Z" "2024-01-02 03:04""#,
        ),
        (
            "b;a\r\n1;\"x;\"\"\r\ny\"\r\n2\r\n3;5\" pipe",
            r#"string: "x;\"\r\ny" "5\" pipe" ! f line 4"#,
        ),
    ] {
        assert_eq!(decoded(&csv(text), None), expected);
    }
}

#[test]
fn records_and_lines_are_right_across_the_blocks_of_a_large_file() {
    let mut random = fastrand::Rng::with_seed(3);
    let notes: Vec<String> = (0..300).map(|_| "é\"{,]\r\n".repeat(random.usize(1..2000))).collect();
    let as_csv: String =
        notes.iter().map(|note| format!("\"{}\"\r\n", note.replace('"', "\"\""))).collect();
    let objects: Vec<_> = notes.iter().map(|note| serde_json::json!({"a": note})).collect();
    let from_csv = csv(&format!("a\r\n{as_csv}"));
    let from_json = json(&serde_json::to_string_pretty(&objects).unwrap());

    let values: Vec<String> = objects.iter().map(|object| object["a"].to_string()).collect();
    assert!(decoded(&from_csv, None) == format!("string: {}", values.join(" ")));
    assert!(decoded(&from_json, None) == decoded(&from_csv, None));
    let lines_before_last: usize =
        notes[..299].iter().map(|note| note.matches('\n').count() + 1).sum();
    assert_eq!(from_csv.positions.at(299).to_string(), format!("f line {}", lines_before_last + 2));
    assert_eq!(from_json.positions.at(299).to_string(), "f line 899");
}

/// Arrow's readers are given the types, because they would infer different ones.
#[test]
fn clean_files_give_what_the_stock_readers_give() {
    use arrow::array::{ArrayRef, BooleanArray, Float64Array, Int64Array, StringArray};
    let mut random = fastrand::Rng::with_seed(5);
    for _ in 0..200 {
        let count = random.usize(1..20);
        let mut word = || {
            (0..random.usize(..6))
                .map(|_| *random.choice(b",;\"\n\r\t|\\{}[] a").unwrap() as char)
                .collect::<String>()
                + "é"
        };
        let texts: StringArray = (0..count).map(|_| Some(word())).collect();
        let longs: Int64Array =
            (0..count).map(|row| (row % 3 != 1).then(|| random.i64(..))).collect();
        let doubles: Float64Array = (0..count).map(|_| Some(random.f64() + 0.25)).collect();
        let flags: BooleanArray =
            (0..count).map(|row| (row % 4 != 2).then(|| random.bool())).collect();
        let columns: [(_, ArrayRef); 4] = [
            ("t", Arc::new(texts)),
            ("l", Arc::new(longs)),
            ("d", Arc::new(doubles)),
            ("f", Arc::new(flags)),
        ];
        let rows = alluvium_model::rows::rows_of(columns, count).unwrap();
        let ours = |bytes: &[u8], is_csv| {
            crate::whole_text::decoded(bytes, is_csv, &DecodeSettings::default()).unwrap()
        };

        let delimiter = *random.choice(b",;\t|").unwrap();
        let mut writer =
            arrow::csv::WriterBuilder::new().with_delimiter(delimiter).build(Vec::new());
        writer.write(&rows).unwrap();
        let file = writer.into_inner();
        let stock = arrow::csv::ReaderBuilder::new(rows.schema())
            .with_header(true)
            .with_delimiter(delimiter);
        assert_eq!(ours(&file, true), stock.build(&file[..]).unwrap().next().unwrap().unwrap());

        let lines = json_lines(&rows).unwrap();
        let stock = arrow::json::ReaderBuilder::new(rows.schema())
            .build(&lines[..])
            .unwrap()
            .next()
            .unwrap()
            .unwrap();
        let objects: Vec<serde_json::Value> =
            serde_json::Deserializer::from_slice(&lines).into_iter().map(Result::unwrap).collect();
        for file in [
            lines.clone(),
            serde_json::to_vec(&objects).unwrap(),
            serde_json::to_vec_pretty(&objects).unwrap(),
        ] {
            let ours = ours(&file, false);
            assert!(
                alluvium_model::rows::columns_of(&stock).all(|(name, column)| ours[name] == column)
            );
        }
    }
}

#[test]
fn a_forgotten_column_loses_its_spellings_under_every_delimiter() {
    use crate::spelling::key;
    let (mut schema, mut expected) =
        (crate::shape::SourceSchema::default(), crate::shape::SourceSchema::default());
    for key in [key(b',', "Day"), key(b';', "day"), key(b',', "payday")] {
        schema.leave_untyped(&key);
    }
    expected.leave_untyped(&key(b',', "payday"));
    schema.forget("DAY");
    assert_eq!(schema, expected);
}
