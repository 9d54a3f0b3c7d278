//! Values that have more than one spelling: sizes, durations, delimiters, lists of metadata.

use std::time::Duration;

use serde::de::{Error, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer};

use super::Metadata;

pub fn size<'de, D: Deserializer<'de>>(deserializer: D) -> Result<usize, D::Error> {
    let text = String::deserialize(deserializer)?;
    let bytes =
        text.parse::<bytesize::ByteSize>().ok().and_then(|size| usize::try_from(size.0).ok());
    bytes.filter(|&bytes| bytes > 0).ok_or_else(|| {
        D::Error::custom(format!("`{text}` is not a size above zero, such as 256MiB"))
    })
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
