//! Values that have more than one spelling: sizes, durations, delimiters, lists of metadata.

use std::time::Duration;

use encoding_rs::Encoding;
use serde::de::{Error, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer};

use super::Metadata;

pub fn size<'de, D: Deserializer<'de>>(deserializer: D) -> Result<usize, D::Error> {
    parse_size(&String::deserialize(deserializer)?).map_err(D::Error::custom)
}

pub fn parse_size(text: &str) -> Result<usize, String> {
    let bytes =
        text.parse::<bytesize::ByteSize>().ok().and_then(|size| usize::try_from(size.0).ok());
    bytes
        .filter(|&bytes| bytes > 0)
        .ok_or_else(|| format!("`{text}` is not a size above zero, such as 256MiB"))
}

pub fn some_duration<'de, D: Deserializer<'de>>(
    deserializer: D,
) -> Result<Option<Duration>, D::Error> {
    duration(deserializer).map(Some)
}

pub fn duration<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Duration, D::Error> {
    let text = String::deserialize(deserializer)?;
    humantime::parse_duration(&text)
        .map_err(|_| D::Error::custom(format!("`{text}` is not a duration, such as 30s, 5m or 1h")))
}

pub fn delimiter<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<u8>, D::Error> {
    match String::deserialize(deserializer)?.as_bytes() {
        br"\t" | b"tab" => Ok(Some(b'\t')),
        &[byte] if !matches!(byte, b'"' | b'\n' | b'\r') => Ok(Some(byte)),
        _ => {
            Err(D::Error::custom("the delimiter is one ASCII character, not a quote or a line end"))
        }
    }
}

pub fn metadata<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<Metadata>, D::Error> {
    struct AllOrSome;

    impl<'de> Visitor<'de> for AllOrSome {
        type Value = Vec<Metadata>;

        fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
            f.write_str("true, false or a list of metadata columns")
        }

        fn visit_bool<E: Error>(self, all: bool) -> Result<Self::Value, E> {
            Ok(if all { Metadata::ALL.to_vec() } else { Vec::new() })
        }

        fn visit_seq<A: SeqAccess<'de>>(self, names: A) -> Result<Self::Value, A::Error> {
            Vec::deserialize(serde::de::value::SeqAccessDeserializer::new(names))
        }
    }

    deserializer.deserialize_any(AllOrSome)
}

pub fn one_or_many<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<String>, D::Error> {
    struct OneOrMany;

    impl<'de> Visitor<'de> for OneOrMany {
        type Value = Vec<String>;

        fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
            f.write_str("a name or a list of names")
        }

        fn visit_str<E: Error>(self, name: &str) -> Result<Self::Value, E> {
            Ok(vec![name.to_owned()])
        }

        fn visit_seq<A: SeqAccess<'de>>(self, names: A) -> Result<Self::Value, A::Error> {
            Vec::deserialize(serde::de::value::SeqAccessDeserializer::new(names))
        }
    }

    deserializer.deserialize_any(OneOrMany)
}

pub fn encoding<'de, D: Deserializer<'de>>(
    deserializer: D,
) -> Result<Option<&'static Encoding>, D::Error> {
    let label = String::deserialize(deserializer)?;
    let alias = match label.to_ascii_lowercase().replace('_', "-").as_str() {
        "latin-1" => "latin1",
        "utf-8-sig" => "utf-8",
        "cp932" => "shift_jis",
        "cp936" => "gbk",
        "cp949" => "euc-kr",
        "cp950" => "big5",
        _ => &label,
    };
    let unknown = || {
        D::Error::custom(format!(
            "`{label}` is not an encoding, such as utf-8, utf-16le, windows-1252 or shift_jis"
        ))
    };
    Encoding::for_label_no_replacement(alias.as_bytes()).map(Some).ok_or_else(unknown)
}

pub fn date_format<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<String>, D::Error> {
    let format = String::deserialize(deserializer)?;
    match chrono::format::StrftimeItems::new(&format).parse() {
        Ok(_) if format.contains('%') => Ok(Some(format)),
        _ => Err(D::Error::custom(format!(
            "`{format}` is not a date format in strftime's notation, such as \"%d/%m/%Y\""
        ))),
    }
}

pub fn decimal_mark<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<char>, D::Error> {
    match char::deserialize(deserializer) {
        Ok(mark @ ('.' | ',')) => Ok(Some(mark)),
        _ => Err(D::Error::custom("the decimal mark is \".\" or \",\"")),
    }
}
