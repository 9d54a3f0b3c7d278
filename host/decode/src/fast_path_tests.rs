//! Each fast path gives the rows, the rejects and the findings of the careful one.

use alluvium_model::record::{CsvHeader, QuotedField, Quoting, Records};
use fastrand::Rng;

use crate::rule::Rule;
use crate::settings::{Csv, SourceLimits};
use crate::shape::{Column, SourceSchema};
use crate::task::{Parsed, Task};
use crate::{csv, json};

fn mutated(random: &mut Rng, samples: &[&str], pieces: &[&str]) -> String {
    let mut text = (*random.choice(samples).unwrap()).to_owned();
    for _ in 0..random.usize(..5).saturating_sub(2) {
        let start = text.floor_char_boundary(random.usize(..=text.len()));
        let end = text.floor_char_boundary(start + random.choice([0, 0, 1, 3, 200]).unwrap());
        text.replace_range(
            start..end,
            if random.bool() { random.choice(pieces).unwrap() } else { "" },
        );
    }
    text
}

/// `decode` gets the records as one text for the fast path, and none for the careful one.
fn compare(
    (samples, pieces): (&[&str], &[&str]),
    declared: &[(&str, &str)],
    decode: impl Fn(&mut Rng, &Task, &Records, Option<&str>) -> Parsed,
) {
    let column = |&(name, to): &(&str, &str)| {
        Column::new(name, &alluvium_values::parse_type(to).unwrap(), Rule::Declared)
    };
    let task = Task {
        schema: &SourceSchema::default(),
        templates: &declared.iter().map(column).collect::<Vec<_>>(),
        pinned: &[],
        limits: &SourceLimits::default(),
        json_schema: None,
        is_lenient: false,
        keys: &[],
        widening: &[],
        left_out: &[],
    };
    let (mut rows, mut rejects) = (0, 0);
    for seed in 0..2000 {
        let random = &mut Rng::with_seed(seed);
        let texts: Vec<String> =
            (0..random.usize(4..14)).map(|_| mutated(random, samples, pieces)).collect();
        let records: Records = texts.iter().map(String::as_bytes).collect();
        let [direct, careful] = [records.as_text(), None]
            .map(|text| decode(&mut random.clone(), &task, &records, text));
        let outcome = |it: &Parsed| {
            let guesses: Vec<_> = it.guesses.iter().map(|it| (&it.path, it.record)).collect();
            let doubt = it.doubt.as_ref().map(|doubt| (&doubt.question, doubt.record));
            (
                it.rows.clone(),
                format!("{:?}", (&it.rejected, &it.schema, &it.notes, guesses, doubt)),
            )
        };
        assert_eq!(outcome(&direct), outcome(&careful), "seed {seed}: {texts:#?}");
        (rows, rejects) = (rows + direct.rows.num_rows(), rejects + direct.rejected.len());
    }
    assert!(rows > 2000 && rejects > 2000, "{rows} rows and {rejects} rejects");
}

#[test]
fn json_is_read_alike_on_both_paths() {
    let samples = [
        r#"{"id":1,"a long name, past one vector":"x","f":-1.25,"t":"2024-01-01T00:00:00Z","o":{"b":true,"l":[1,null]},"s":"é\n"}"#,
        r#"{ "f": 3, "id": null, "o": {"l": [], "B": false}, "m": {"k": 1}, "s": "", "t": null }"#,
        r#"{"s":"\u00e9\uD83D\ude42 \"\\\/\b\f\r\t\u0000","a long name, past one vectors":1234567890123,"id":12345678}"#,
    ];
    let pieces =
        r#",|"|\|{|}|[|]|:| |0|-|.|e|null|"id":2,|"ID":3,|\u|\ud800|\udc00|99999999999999999"#;
    let pieces: Vec<&str> = pieces.split('|').chain(["\u{1}"]).collect();
    let declared = [("t", "timestamp"), ("m", "map<string,long>")];
    compare((&samples, &pieces), &declared, |_, task, records, text| {
        json::decode_by(task, records, text).unwrap()
    });
}

#[test]
fn csv_is_read_alike_on_both_paths() {
    let samples = [
        r#"12,1.250,text,"a ""b"", c",2024-01-31,true,7"#,
        r#"NA,NaN,NA,"",NA,,-123456789"#,
        r#""3",-0.5,é,"\"",,false,NA"#,
        "0,2,,x,2024-02-01,true,0",
        "-12345678,NA,a text that takes the row past one block of 64 bytes,y,2024-02-01,false,NA",
        "NA,0.5,b,,,true,70",
        "5,,c,z,2024-03-01,false,-0",
    ];
    let pieces: Vec<&str> =
        r#",|"|""|\| |0|-|.|e|NA|,,|7|x|99999999999999999"#.split('|').collect();
    compare((&samples, &pieces), &[("e", "date")], |random, task, records, text| {
        let header = CsvHeader {
            delimiter: b',',
            names: ["a", "b", "c", "d", "e", "f", "g"].map(String::from).into(),
            required: random.choice([7, 7, 6]).unwrap(),
            is_padded: random.bool(),
            quoting: Quoting {
                quote: (random.u8(..8) > 0).then_some(b'"'),
                escape: random.bool().then_some(b'\\'),
            },
            quoted: random.choice([QuotedField::SaysNothing, QuotedField::IsNotNull]).unwrap(),
        };
        let settings = Csv {
            nulls: random
                .choice(["", "NA", "7"])
                .filter(|_| random.bool())
                .map(String::from)
                .into_iter()
                .collect(),
            decimal: random.choice([None, None, Some('.'), Some(',')]).unwrap(),
            ..Csv::default()
        };
        csv::decode_by(task, records, text, &header, &settings).unwrap()
    });
}
