//! Each fast path gives the rows, the rejects and the findings of the careful one.

use std::io::Cursor;

use alluvium_model::record::{CsvHeader, QuotedField, Quoting, Records};
use fastrand::Rng;

use crate::rule::Rule;
use crate::settings::{Csv, DecodeSettings, SourceLimits, TextSettings};
use crate::shape::{Column, SourceSchema};
use crate::split::{Record, Splitter};
use crate::task::{Parsed, Task};
use crate::text::Text;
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
        r#"{"id" : 0,"s":"a text of more than sixteen bytes\n, and of more than sixty-four bytes in all","o":{"b":false,"l":[1234567,-7,10]},"f":0.5}"#,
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
        r#"6,"1.5","""","{""a"":""b"",""c"":[""a text, with quotes, that is longer than a block"",""""]}",,true,1"#,
        r#"7,2.5,a text whose length is just such that the next quo,"""""te"", lies across",,"true","8""#,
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

/// Each record with its place and refusal, and the splitter's mark wherever the fast path may stop.
fn split(text: &str, is_csv: bool, is_fast: bool) -> Vec<String> {
    let DecodeSettings { csv, json, limits, .. } = &DecodeSettings::default();
    let settings = TextSettings { csv, json, limits, known: &Default::default() };
    let bytes = Box::new(Cursor::new(text.as_bytes().to_vec()));
    let text = Text::open(bytes, text.len() as u64, settings).unwrap();
    let open = if is_csv { Splitter::csv } else { Splitter::json };
    let (mut splitter, mut all) = (open(text, settings).unwrap(), Vec::new());
    let shown =
        |it: Record| format!("{:?}", (it.place, it.bytes.escape_ascii().to_string(), it.refusal));
    while let Ok(Some(record)) = splitter.next_record() {
        all.push(shown(record));
        if is_fast && all.len() % 5 != 0 {
            splitter.take_plain_lines(|record| {
                all.push(shown(record));
                all.len() % 5 != 0
            });
        }
        if all.len() % 5 == 0 {
            all.push(format!("{:?}", (splitter.mark(), splitter.take_notes())));
        }
    }
    all
}

#[test]
fn lines_are_split_alike_on_both_paths() {
    let rows = ["a,b,c", "1,2,x", r#"3,4,"a ""b"", c""#, "Total,5,6", "7,8,\"two\nlines\"", ",,"];
    let objects = [r#"{"a":1}"#, r#"{"a":"a text of more than sixteen bytes"}"#];
    let pieces = ["\n", "\r", "\r\n", " ", "\t", "\"", ",", "é", "\u{feff}"];
    let mut records = 0;
    for seed in 0..2000 {
        let (random, is_csv) = (&mut Rng::with_seed(seed), seed % 2 == 0);
        let samples = if is_csv { &rows[..] } else { &objects };
        let line_end = random.choice(["\n", "\r\n"]).unwrap();
        let mut lines: Vec<String> = samples[..2].iter().map(|&it| it.into()).collect();
        lines.extend((0..30).map(|_| mutated(random, samples, &pieces)));
        let text = lines.join(line_end);
        let careful = split(&text, is_csv, false);
        assert_eq!(split(&text, is_csv, true), careful, "seed {seed}: {text:?}");
        records += careful.len();
    }
    assert!(records > 40_000, "{records}");
}
