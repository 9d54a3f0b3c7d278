//! The fast path for JSON records. It is guided by the schema: it expects the keys that it has
//! seen, and each value in its column's type.
//!
//! It never changes a type or rejects a record. A value that is not plainly of the expected type
//! goes to the careful parser in the parent module, as does the whole record if anything is wrong.
//!
//! The place in the text is passed and returned, so that it stays in a register.

use std::ops::Range;

use alluvium_model::processor::at_best;
use alluvium_values::{Moment, ScalarBuilder};
use jiter::Jiter;

use super::escapes::unescape;
use crate::scan::{Plain, find, leading_integer, string_stops};
use crate::tree::{Fields, Kind, Node, Pass, Values};

pub struct Direct<'a> {
    /// The whole chunk, as valid UTF-8, so that a SIMD load can read past the record's end.
    bytes: &'a [u8],
    record: Range<usize>,
    unescaped: &'a mut Vec<u8>,
}

/// The row that a value is for, and how deep the value lies in its record.
#[derive(Clone, Copy)]
struct Slot {
    row: usize,
    depth: usize,
}

impl<'a> Direct<'a> {
    pub fn new(chunk: &'a str, record: Range<usize>, unescaped: &'a mut Vec<u8>) -> Self {
        Self { bytes: chunk.as_bytes(), record, unescaped }
    }

    /// Writes the record as row `row`. If it returns `None`, part of the row may have been written.
    pub fn record(mut self, root: &mut Fields, row: usize, pass: &mut Pass) -> Option<()> {
        let (b'{', at) = peek(self.bytes, self.record.start)? else { return None };
        let at = self.object(at, root, "", Slot { row, depth: 1 }, pass)?;
        self.bytes.get(at..self.record.end)?.iter().all(|&byte| is_space(byte)).then_some(())
    }

    #[inline(never)]
    fn object(
        &mut self,
        at: usize,
        fields: &mut Fields,
        path: &str,
        slot: Slot,
        pass: &mut Pass,
    ) -> Option<usize> {
        at_best(
            #[inline(always)]
            || self.members(at, fields, path, slot, pass),
        )
    }

    #[inline(always)]
    fn members(
        &mut self,
        opening: usize,
        fields: &mut Fields,
        path: &str,
        slot: Slot,
        pass: &mut Pass,
    ) -> Option<usize> {
        let (bytes, end, mut index) = (self.bytes, self.record.end, 0);
        let (first, mut at) = peek(bytes, opening + 1)?;
        fields.spread.objects += 1;
        if first == b'}' {
            return Some(at + 1);
        }
        loop {
            fields.spread.keys += 1;
            let rest = bytes.get(at..)?;
            match fields.nodes.get(index).and_then(|node| node.key.length_in(rest)) {
                Some(length) => at += length,
                None => (index, at) = self.unexpected_key(at, fields, index, path, pass)?,
            }
            at = self.value(at, &mut fields.nodes[index], slot, pass)?;
            match peek(bytes, at)? {
                (b',', comma) if comma < end => {
                    (index, at) = (index + 1, peek(bytes, comma + 1)?.1)
                }
                (b'}', closing) => return Some(closing + 1),
                _ => return None,
            }
        }
    }

    /// Finds the field of a key that is not the one after the last, and the place after its colon.
    #[inline(always)]
    fn unexpected_key(
        &mut self,
        at: usize,
        fields: &mut Fields,
        expected: usize,
        path: &str,
        pass: &mut Pass,
    ) -> Option<(usize, usize)> {
        let written = self.bytes.get(at..).filter(|it| it.first() == Some(&b'"'))?;
        let name = plain_string(&written[1..])?;
        let after = at + name.len() + 2;
        (!name.is_empty() && after < self.record.end).then_some(())?;
        let index = usize::from(*fields.recent.slot(written, name.len() + 2));
        // With aliases, a key that is spelled like one column may belong to another.
        if fields.nodes.get(index).is_some_and(|node| node.key.length_in(written).is_some())
            && !pass.has_aliases()
        {
            return Some((index, after + 1));
        }
        let index = fields.find(str::from_utf8(name).ok()?, expected, path, pass).ok()?;
        *fields.recent.slot(written, name.len() + 2) = index as u16;
        let (b':', colon) = peek(self.bytes, after)? else { return None };
        Some((index, colon + 1))
    }

    #[inline(always)]
    fn value(&mut self, at: usize, node: &mut Node, slot: Slot, pass: &mut Pass) -> Option<usize> {
        let (first, at) = peek(self.bytes, at)?;
        if let Values::Scalar(builder) | Values::Mixed(builder) = &mut node.values {
            if builder.rows() != slot.row {
                // If the node already has this row, the key occurs twice in the object.
                (builder.rows() < slot.row).then(|| builder.resize(slot.row))?;
            }
            if let Some(length) = self.scalar(&self.bytes[at..], builder, node.kind) {
                return Some(at + length);
            }
        }
        (node.rows() <= slot.row).then(|| node.resize(slot.row))?;
        let depth = slot.depth + 1;
        match (&mut node.values, first) {
            (Values::Struct(fields, validity), b'{') if depth <= pass.max_depth() => {
                validity.append_non_null();
                self.object(at, fields, &node.path, Slot { depth, ..slot }, pass)
            }
            (Values::List(element, lists), b'[') if depth <= pass.max_depth() => {
                let (at, end) = self.list(at, element, Slot { row: lists.end(), depth }, pass)?;
                lists.push(end).ok().map(|()| at)
            }
            _ => self.carefully(at, node, slot, pass),
        }
    }

    /// Writes the value that `text` starts with, and returns its length.
    #[inline(always)]
    fn scalar(&mut self, text: &[u8], builder: &mut ScalarBuilder, kind: Kind) -> Option<usize> {
        let (is_pushed, length) = match (kind, text) {
            (Kind::Text, [b'"', rest @ ..]) => return Some(2 + self.string(rest, builder)?),
            (_, [b'n', b'u', b'l', b'l', ..]) => {
                builder.push_null();
                (true, 4)
            }
            (Kind::Long, _) => {
                let (value, length) = match text.first_chunk().and_then(leading_integer) {
                    Some(short) => short,
                    None => Plain::parse(text).and_then(|(it, at)| Some((it.to_long()?, at)))?,
                };
                (builder.push_integer(value), length)
            }
            (Kind::Double, _) => {
                let (number, length) = Plain::parse(text)?;
                (builder.push_double(number.to_double()?), length)
            }
            (Kind::Timestamp { is_zoned }, [b'"', rest @ ..]) => {
                let written = plain_string(rest)?;
                let micros = Moment::parse_bytes(written)?.to_micros(is_zoned)?;
                (builder.push_integer(micros), written.len() + 2)
            }
            (Kind::Boolean, _) => {
                // No branch depends on the value, which is often random.
                let word = text.first_chunk::<5>()?;
                let (is_true, is_false) = (word.starts_with(b"true"), word == b"false");
                ((is_true != is_false) && builder.push_boolean(is_true), 4 + usize::from(is_false))
            }
            _ => return None,
        };
        is_pushed.then_some(length)
    }

    /// `text` starts after the opening quote. Returns the place of the closing one in it.
    #[inline(always)]
    fn string(&mut self, text: &[u8], builder: &mut ScalarBuilder) -> Option<usize> {
        if let Some(block) = text.first_chunk::<64>()
            && let ([first, second, third, fourth], _) = block.as_chunks()
        {
            let early = string_stops(first);
            let stops = match early {
                0 => {
                    string_stops(second) << 16
                        | string_stops(third) << 32
                        | string_stops(fourth) << 48
                }
                _ => early,
            };
            let length = stops.trailing_zeros() as usize;
            if block.get(length) == Some(&b'"') {
                let is_pushed = match early {
                    0 => builder.push_start_of(block, length),
                    _ => builder.push_start_of(first, length),
                };
                return is_pushed.then_some(length);
            }
        }
        if let Some(plain) = plain_string(text) {
            return builder.push_bytes(plain).then_some(plain.len());
        }
        let length = unescape(text, self.unescaped)?;
        builder.push_bytes(self.unescaped).then_some(length)
    }

    /// Writes a list's elements from `slot` on. Returns the place after the list, and the row after
    /// its last element.
    #[inline(never)]
    fn list(
        &mut self,
        opening: usize,
        element: &mut Node,
        mut slot: Slot,
        pass: &mut Pass,
    ) -> Option<(usize, usize)> {
        let (first, mut at) = peek(self.bytes, opening + 1)?;
        if first == b']' {
            return Some((at + 1, slot.row));
        }
        loop {
            at = self.value(at, element, slot, pass)?;
            slot.row += 1;
            match peek(self.bytes, at)? {
                (b',', comma) if comma < self.record.end => at = comma + 1,
                (b']', closing) => return Some((closing + 1, slot.row)),
                _ => return None,
            }
        }
    }

    #[cold]
    fn carefully(&self, at: usize, node: &mut Node, slot: Slot, pass: &mut Pass) -> Option<usize> {
        let mut json = Jiter::new(self.bytes.get(at..self.record.end)?).with_allow_inf_nan();
        let peek = json.peek().ok()?;
        super::write_value(node, slot.row, &mut json, peek, slot.depth, pass).ok()?;
        Some(at + json.current_index())
    }
}

/// The first byte from `at` on that is not white space, and its place.
#[inline(always)]
fn peek(bytes: &[u8], mut at: usize) -> Option<(u8, usize)> {
    loop {
        let byte = *bytes.get(at)?;
        if byte > b' ' || !is_space(byte) {
            return Some((byte, at));
        }
        at += 1;
    }
}

/// The bytes before the closing quote, unless they hold an escape or a control character.
#[inline(always)]
fn plain_string(text: &[u8]) -> Option<&[u8]> {
    let length = find(text, [b'"', b'\\'], b' ').filter(|&length| text[length] == b'"')?;
    Some(&text[..length])
}

#[inline(always)]
fn is_space(byte: u8) -> bool {
    matches!(byte, b' ' | b'\n' | b'\r' | b'\t')
}
