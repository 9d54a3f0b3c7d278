//! The fast path for JSON records. It is guided by the schema: it expects the keys that it has
//! seen, and each value in its column's type.
//!
//! It never changes a type or rejects a record. A value that is not plainly of the expected type
//! goes to the careful parser in the parent module, as does the whole record if anything is wrong.

use alluvium_values::Moment;
use jiter::Jiter;

use super::escapes::unescape;
use crate::processor::at_best;
use crate::scan::{Plain, find};
use crate::tree::{Fields, Kind, Node, Pass, Values};

pub struct Direct<'a> {
    /// The whole chunk, as valid UTF-8, so that a SIMD load can read past the record's end.
    bytes: &'a [u8],
    at: usize,
    end: usize,
    unescaped: &'a mut Vec<u8>,
}

impl<'a> Direct<'a> {
    pub fn new(chunk: &'a str, record: std::ops::Range<usize>, unescaped: &'a mut Vec<u8>) -> Self {
        Self { bytes: chunk.as_bytes(), at: record.start, end: record.end, unescaped }
    }

    /// Writes the record as row `row`. If it returns `None`, part of the row may have been written.
    pub fn record(mut self, root: &mut Fields, row: usize, pass: &mut Pass) -> Option<()> {
        (self.peek()? == b'{').then_some(())?;
        self.object(root, "", row, 1, pass)?;
        self.bytes.get(self.at..self.end)?.iter().all(|&byte| is_space(byte)).then_some(())
    }

    #[inline(never)]
    fn object(
        &mut self,
        fields: &mut Fields,
        path: &str,
        row: usize,
        depth: usize,
        pass: &mut Pass,
    ) -> Option<()> {
        at_best(
            #[inline(always)]
            || self.members(fields, path, row, depth, pass),
        )
    }

    #[inline(always)]
    fn members(
        &mut self,
        fields: &mut Fields,
        path: &str,
        row: usize,
        depth: usize,
        pass: &mut Pass,
    ) -> Option<()> {
        let mut index = 0;
        let mut has_more = !self.is_closed_by(b'}')?;
        fields.spread.objects += 1;
        while has_more {
            (self.peek()? == b'"').then_some(())?;
            fields.spread.keys += 1;
            match fields
                .nodes
                .get(index)
                .and_then(|node| node.key.length_in(&self.bytes[self.at..]))
            {
                Some(length) => self.at += length,
                None => index = self.unexpected_key(fields, index, path, pass)?,
            }
            (self.peek()? == b':').then_some(())?;
            self.at += 1;
            self.value(&mut fields.nodes[index], row, depth, pass)?;
            (index, has_more) = (index + 1, self.goes_on(b'}')?);
        }
        Some(())
    }

    /// Skips a key that is not the one after the last, and returns its field.
    fn unexpected_key(
        &mut self,
        fields: &mut Fields,
        expected: usize,
        path: &str,
        pass: &mut Pass,
    ) -> Option<usize> {
        let (written, name) = (&self.bytes[self.at..], self.string()?);
        (!name.is_empty() && self.at < self.end).then_some(())?;
        let index = usize::from(*fields.recent.slot(written, name.len() + 2));
        // With aliases, a key that is spelled like one column may belong to another.
        if fields.nodes.get(index).is_some_and(|node| node.key.length_in(written).is_some())
            && !pass.has_aliases()
        {
            return Some(index);
        }
        let index = fields.find(str::from_utf8(name).ok()?, expected, path, pass).ok()?;
        *fields.recent.slot(written, name.len() + 2) = index as u16;
        Some(index)
    }

    #[inline(always)]
    fn value(&mut self, node: &mut Node, row: usize, depth: usize, pass: &mut Pass) -> Option<()> {
        if node.rows() != row {
            // If the node already has this row, the key occurs twice in the object.
            (node.rows() < row).then(|| node.resize(row))?;
        }
        let (first, start) = (self.peek()?, self.at);
        if let Values::Scalar(builder) | Values::Mixed(builder) = &mut node.values
            && self.scalar(builder, node.kind, first).is_some()
        {
            return Some(());
        }
        match (&mut node.values, first) {
            (Values::Struct(fields, validity), b'{') if depth < pass.max_depth() => {
                validity.append_non_null();
                return self.object(fields, &node.path, row, depth + 1, pass);
            }
            (Values::List(element, lists), b'[') if depth < pass.max_depth() => {
                return lists.push(self.list(element, lists.end(), depth + 1, pass)?).ok();
            }
            _ => {}
        }
        self.at = start;
        self.carefully(node, row, depth, pass)
    }

    #[inline(always)]
    fn scalar(
        &mut self,
        builder: &mut alluvium_values::ScalarBuilder,
        kind: Kind,
        first: u8,
    ) -> Option<()> {
        let is_pushed = match (kind, first) {
            (Kind::Text, b'"') => match self.string() {
                Some(text) => builder.push_bytes(text),
                None => {
                    self.at += 2 + unescape(self.bytes.get(self.at + 1..)?, self.unescaped)?;
                    builder.push_bytes(self.unescaped)
                }
            },
            (Kind::Timestamp { is_zoned }, b'"') => {
                builder.push_integer(Moment::parse_bytes(self.string()?)?.to_micros(is_zoned)?)
            }
            (_, b'n') => self.word(b"null").then(|| builder.push_null()).is_some(),
            (Kind::Long, _) => builder.push_integer(self.number()?.to_long()?),
            (Kind::Double, _) => builder.push_double(self.number()?.to_double()?),
            (Kind::Boolean, b't') => self.word(b"true") && builder.push_boolean(true),
            (Kind::Boolean, _) => self.word(b"false") && builder.push_boolean(false),
            _ => false,
        };
        is_pushed.then_some(())
    }

    /// Writes a list's elements from the offset `end` on, and returns the offset after the last.
    fn list(
        &mut self,
        element: &mut Node,
        mut end: usize,
        depth: usize,
        pass: &mut Pass,
    ) -> Option<usize> {
        let mut has_more = !self.is_closed_by(b']')?;
        while has_more {
            self.value(element, end, depth, pass)?;
            (end, has_more) = (end + 1, self.goes_on(b']')?);
        }
        Some(end)
    }

    #[cold]
    fn carefully(
        &mut self,
        node: &mut Node,
        row: usize,
        depth: usize,
        pass: &mut Pass,
    ) -> Option<()> {
        let mut json = Jiter::new(self.bytes.get(self.at..self.end)?).with_allow_inf_nan();
        let peek = json.peek().ok()?;
        super::write_value(node, row, &mut json, peek, depth, pass).ok()?;
        self.at += json.current_index();
        Some(())
    }

    /// The next byte that is not white space.
    #[inline(always)]
    fn peek(&mut self) -> Option<u8> {
        loop {
            let byte = *self.bytes.get(self.at)?;
            if byte > b' ' || !is_space(byte) {
                return Some(byte);
            }
            self.at += 1;
        }
    }

    /// Skips an opening bracket. If the closing one follows at once, skips it too and returns true.
    #[inline(always)]
    fn is_closed_by(&mut self, closing: u8) -> Option<bool> {
        self.at += 1;
        let is_closed = self.peek()? == closing;
        self.at += usize::from(is_closed);
        Some(is_closed)
    }

    #[inline(always)]
    fn goes_on(&mut self, closing: u8) -> Option<bool> {
        let byte = self.peek().filter(|&byte| byte == b',' || byte == closing)?;
        self.at += 1;
        (self.at <= self.end).then_some(byte == b',')
    }

    /// Returns `None` if the string contains an escape or a control character.
    #[inline(always)]
    fn string(&mut self) -> Option<&'a [u8]> {
        let rest = self.bytes.get(self.at + 1..)?;
        let length = find(rest, [b'"', b'\\'], b' ').filter(|&length| rest[length] == b'"')?;
        self.at += length + 2;
        Some(&rest[..length])
    }

    #[inline(always)]
    fn number(&mut self) -> Option<Plain> {
        let (number, length) = Plain::parse(&self.bytes[self.at..])?;
        self.at += length;
        Some(number)
    }

    #[inline(always)]
    fn word<const N: usize>(&mut self, word: &[u8; N]) -> bool {
        let is_there = self.bytes[self.at..].first_chunk() == Some(word);
        self.at += N;
        is_there
    }
}

fn is_space(byte: u8) -> bool {
    matches!(byte, b' ' | b'\n' | b'\r' | b'\t')
}
