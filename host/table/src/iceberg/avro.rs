//! As much of Avro as Iceberg's two kinds of manifest need.
//!
//! Their headers must hold Iceberg's keys and the schema's attributes exactly as given, which
//! `arrow-avro` cannot write. Only files that were written here are ever read.

use std::io::{Read, Write};

use flate2::Compression;
use flate2::read::DeflateDecoder;
use flate2::write::DeflateEncoder;
use serde_json::{Value, json};

const MAGIC: &[u8] = b"Obj\x01";
const MARKER_BYTES: usize = 16;

#[derive(Default)]
pub struct Encoder(pub Vec<u8>);

/// Each method gives `None` if the bytes are not what it expects.
pub struct Decoder<'a>(&'a [u8]);

/// A record's field in an Avro schema, with Iceberg's id for it.
pub fn field(id: i32, name: &str, of: impl Into<Value>) -> Value {
    json!({"name": name, "type": of.into(), "field-id": id})
}

pub fn optional(id: i32, name: &str, of: impl Into<Value>) -> Value {
    json!({"name": name, "type": ["null", of.into()], "default": null, "field-id": id})
}

pub fn record(name: &str, fields: impl Into<Vec<Value>>) -> Value {
    json!({"type": "record", "name": name, "fields": fields.into()})
}

/// A whole file, with all records in one block.
pub fn file<T>(
    schema: &Value,
    header: &[(&str, String)],
    records: &[T],
    write: impl Fn(&mut Encoder, &T),
) -> std::io::Result<Vec<u8>> {
    let (mut out, marker) = (Encoder(MAGIC.into()), uuid::Uuid::new_v4().into_bytes());
    let own = [("avro.schema", schema.to_string()), ("avro.codec", "deflate".into())];
    out.array(&[&own, header].concat(), |out, (key, value)| {
        out.bytes(key.as_bytes());
        out.bytes(value.as_bytes());
    });
    out.0.extend(marker);
    if !records.is_empty() {
        let mut block = Encoder::default();
        records.iter().for_each(|record| write(&mut block, record));
        let mut packed = DeflateEncoder::new(Vec::new(), Compression::fast());
        packed.write_all(&block.0)?;
        out.long(records.len() as i64);
        out.bytes(&packed.finish()?);
        out.0.extend(marker);
    }
    Ok(out.0)
}

/// The records of a [`file`].
pub fn records<T>(file: &[u8], read: impl Fn(&mut Decoder) -> Option<T>) -> Option<Vec<T>> {
    let mut input = Decoder(file.strip_prefix(MAGIC)?);
    input.array(|input| input.bytes().and(input.bytes()).map(drop))?;
    let marker = input.take(MARKER_BYTES)?;
    if input.0.is_empty() {
        return Some(Vec::new());
    }
    let (count, mut block) = (input.long()?, Vec::new());
    DeflateDecoder::new(input.bytes()?).read_to_end(&mut block).ok()?;
    let mut block = Decoder(&block);
    let records = (0..count).map(|_| read(&mut block)).collect();
    (input.0 == marker && block.0.is_empty()).then_some(records)?
}

impl Encoder {
    /// An `int` is written in the same way.
    pub fn long(&mut self, value: i64) {
        let mut rest = ((value << 1) ^ (value >> 63)).cast_unsigned();
        while rest >= 0x80 {
            self.0.push(rest as u8 | 0x80);
            rest >>= 7;
        }
        self.0.push(rest as u8);
    }

    pub fn boolean(&mut self, value: bool) {
        self.0.push(value.into());
    }

    pub fn bytes(&mut self, value: &[u8]) {
        self.long(value.len() as i64);
        self.0.extend_from_slice(value);
    }

    pub fn optional<T>(&mut self, value: Option<T>, write: impl FnOnce(&mut Self, T)) {
        self.long(value.is_some().into());
        if let Some(value) = value {
            write(self, value);
        }
    }

    pub fn array<T>(&mut self, items: &[T], write: impl Fn(&mut Self, &T)) {
        if !items.is_empty() {
            self.long(items.len() as i64);
            items.iter().for_each(|item| write(self, item));
        }
        self.long(0);
    }
}

impl<'a> Decoder<'a> {
    pub fn take(&mut self, length: usize) -> Option<&'a [u8]> {
        self.0.split_off(..length)
    }

    pub fn long(&mut self) -> Option<i64> {
        let length = 1 + self.0.iter().take(10).position(|byte| byte & 0x80 == 0)?;
        let sevens = self.take(length)?.iter().rev();
        let value = sevens.fold(0, |value, byte| value << 7 | u64::from(byte & 0x7f));
        Some((value >> 1).cast_signed() ^ -(value & 1).cast_signed())
    }

    pub fn boolean(&mut self) -> Option<bool> {
        Some(self.take(1)? == [1])
    }

    pub fn bytes(&mut self) -> Option<&'a [u8]> {
        let length = self.long()?.try_into().ok()?;
        self.take(length)
    }

    pub fn text(&mut self) -> Option<String> {
        String::from_utf8(self.bytes()?.into()).ok()
    }

    pub fn optional<T>(&mut self, read: impl FnOnce(&mut Self) -> Option<T>) -> Option<Option<T>> {
        if self.long()? == 0 { Some(None) } else { read(self).map(Some) }
    }

    pub fn array<T>(&mut self, read: impl Fn(&mut Self) -> Option<T>) -> Option<Vec<T>> {
        let mut items = Vec::new();
        while let count @ 1.. = self.long()? {
            for _ in 0..count {
                items.push(read(self)?);
            }
        }
        Some(items)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_gives_its_records_back_and_a_damaged_one_gives_none() {
        let values = [0, -1, 1, 63, 64, -65, i64::MAX, i64::MIN];
        let whole = file(&"long".into(), &[], &values, |out, &value| out.long(value)).unwrap();
        assert_eq!(records(&whole, |input| input.long()).unwrap(), values);
        for length in 0..whole.len() {
            let read = records(&whole[..length], |input| input.long());
            assert!(read.is_none_or(|values| values.is_empty()), "{length}");
        }
    }
}
