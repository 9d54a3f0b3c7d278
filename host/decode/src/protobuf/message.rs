//! The columns of a message's fields.
//!
//! A field may stand several times in a message: the last scalar counts, messages are merged, and
//! one member of a `oneof` replaces another. So only repeated fields are written as they are met.

use std::sync::Arc;

use alluvium_model::error::Result;
use alluvium_model::rows::struct_of;
use alluvium_values::MAX_DEPTH;
use arrow::array::{ArrayRef, AsArray, ListArray, MapArray};
use arrow::buffer::{NullBuffer, OffsetBuffer};
use arrow::datatypes::Field as ArrowField;
use prost_reflect::{FieldDescriptor, MessageDescriptor};

use super::column::Column;
use super::known::Known;
use super::wire::{Form, Problem, Raw, Reader, first_two};

pub struct Message<'a> {
    fields: Vec<Field<'a>>,
    /// Each field's number and index, by number.
    numbers: Vec<(u32, usize)>,
}

struct Field<'a> {
    name: String,
    form: Form,
    values: Values<'a>,
    manner: Manner,
    /// The other members of its `oneof`.
    rivals: Vec<usize>,
    /// What the present message has for it.
    last: Option<Raw<'a>>,
    parts: Vec<&'a [u8]>,
}

enum Manner {
    /// It has its type's default if the message lacks it.
    Implicit,
    Optional,
    /// These two have where each row's elements end.
    Repeated(Vec<i32>),
    Map(Vec<i32>),
}

struct Values<'a> {
    kind: Kind<'a>,
    are_valid: Vec<bool>,
}

enum Kind<'a> {
    Scalar(Column),
    Known(Known, Column),
    Message(Message<'a>),
}

impl<'a> Message<'a> {
    /// `above` are the messages that hold it. Returns `None` if it has more fields than `room`.
    pub fn new(
        of: &MessageDescriptor,
        above: &mut Vec<MessageDescriptor>,
        room: &mut usize,
    ) -> Option<Self> {
        let declared = of.descriptor_proto().field.iter();
        let all: Vec<_> = declared.filter_map(|it| of.get_field(it.number() as u32)).collect();
        *room = room.checked_sub(all.len())?;
        above.push(of.clone());
        let fields = all.iter().map(|it| Field::new(it, &all, above, room)).collect::<Option<_>>();
        above.pop();
        let mut numbers: Vec<_> = all.iter().map(FieldDescriptor::number).zip(0..).collect();
        numbers.sort_unstable();
        Some(Self { fields: fields?, numbers })
    }

    /// Adds the row of one message, which may have come in parts.
    pub fn push(&mut self, parts: &[&'a [u8]]) -> Result<(), Problem> {
        for part in parts {
            let mut reader = Reader(part);
            while let Some((number, form, value)) = reader.field()? {
                let Some(index) = self.index_of(number) else { continue };
                if self.fields[index].meet(form, value)? {
                    for nth in 0..self.fields[index].rivals.len() {
                        let rival = self.fields[index].rivals[nth];
                        self.fields[rival].forget();
                    }
                }
            }
        }
        self.fields.iter_mut().try_for_each(Field::end_row)
    }

    pub fn truncate(&mut self, rows: usize) {
        for field in &mut self.fields {
            field.forget();
            field.values.truncate(match &mut field.manner {
                Manner::Repeated(ends) | Manner::Map(ends) => {
                    ends.truncate(rows + 1);
                    ends.last().map_or(0, |&end| end as usize)
                }
                _ => rows,
            });
        }
    }

    pub fn finish(self) -> Result<Vec<(String, ArrayRef)>> {
        self.fields.into_iter().map(Field::finish).collect()
    }

    #[inline(always)]
    fn index_of(&self, number: u32) -> Option<usize> {
        match self.numbers.get(number as usize - 1) {
            Some(&(usual, index)) if usual == number => Some(index),
            _ => self
                .numbers
                .binary_search_by_key(&number, |it| it.0)
                .ok()
                .map(|at| self.numbers[at].1),
        }
    }
}

impl<'a> Field<'a> {
    fn new(
        of: &FieldDescriptor,
        siblings: &[FieldDescriptor],
        above: &mut Vec<MessageDescriptor>,
        room: &mut usize,
    ) -> Option<Self> {
        let (kind, form) = match (of.kind(), Column::of(&of.kind())) {
            (_, Some(column)) => {
                let form = column.form;
                (Kind::Scalar(column), form)
            }
            (message, None) => {
                let message = message.as_message()?;
                // A list of structs is two levels.
                let is_too_deep = above.contains(message) || 2 * above.len() + 3 > MAX_DEPTH;
                let kind = match Known::of(message, is_too_deep && !of.is_map()) {
                    Some((known, column)) => Kind::Known(known, column),
                    None => Kind::Message(Message::new(message, above, room)?),
                };
                (kind, if of.is_group() { Form::Group } else { Form::Bytes })
            }
        };
        let manner = match () {
            () if of.is_map() => Manner::Map(vec![0]),
            () if of.is_list() => Manner::Repeated(vec![0]),
            () if of.supports_presence() && !of.parent_message().is_map_entry() => Manner::Optional,
            () => Manner::Implicit,
        };
        let oneof = of.containing_oneof();
        let is_rival =
            |it: &FieldDescriptor| it != of && oneof.is_some() && it.containing_oneof() == oneof;
        Some(Self {
            name: of.name().into(),
            form,
            values: Values { kind, are_valid: Vec::new() },
            manner,
            rivals: (0..siblings.len()).filter(|&index| is_rival(&siblings[index])).collect(),
            last: None,
            parts: Vec::new(),
        })
    }

    /// Returns false if the value does not count, as one of another type does not.
    #[inline(always)]
    fn meet(&mut self, form: Form, value: Raw<'a>) -> Result<bool, Problem> {
        let is_scalar = matches!(self.values.kind, Kind::Scalar(_));
        match &self.manner {
            Manner::Repeated(_) if is_scalar && form == Form::Bytes && self.form != form => {
                let mut packed = Reader(value.bytes);
                while !packed.0.is_empty() {
                    let value = packed.value(self.form)?;
                    if self.values.takes(value) {
                        self.values.push(value, &[])?;
                    }
                }
            }
            _ if form != self.form || !self.values.takes(value) => return Ok(false),
            Manner::Repeated(_) => self.values.push(value, &[value.bytes])?,
            _ if is_scalar => self.last = Some(value),
            _ => self.parts.push(value.bytes),
        }
        Ok(true)
    }

    fn forget(&mut self) {
        self.last = None;
        self.parts.clear();
    }

    #[inline(always)]
    fn end_row(&mut self) -> Result<(), Problem> {
        if matches!(self.manner, Manner::Map(_)) {
            self.push_entries()?;
        }
        match &mut self.manner {
            Manner::Repeated(ends) | Manner::Map(ends) => {
                let count = self.values.are_valid.len();
                ends.push(count.try_into().map_err(|_| "its lists are too long")?);
            }
            Manner::Optional if self.last.is_none() && self.parts.is_empty() => {
                self.values.push_null()
            }
            _ => self.values.push(self.last.unwrap_or_default(), &self.parts)?,
        }
        self.forget();
        Ok(())
    }

    /// Of two entries with one key, the last counts.
    fn push_entries(&mut self) -> Result<(), Problem> {
        let Kind::Message(entry) = &self.values.kind else { return Ok(()) };
        let [key, value] = &entry.fields[..] else { return Ok(()) };
        let (Kind::Scalar(keys), mut last) =
            (&key.values.kind, indexmap::IndexMap::<_, _, ahash::RandomState>::default())
        else {
            return Ok(());
        };
        for part in &self.parts {
            let [own_key, own_value] = first_two(&[part], [key.form, value.form])?;
            if value.values.takes(own_value) {
                last.insert(keys.narrowed(own_key), *part);
            }
        }
        last.into_values().try_for_each(|part| self.values.push(Raw::default(), &[part]))
    }

    fn finish(self) -> Result<(String, ArrayRef)> {
        let values = self.values.finish()?;
        let field = |name, is_optional| {
            Arc::new(ArrowField::new(name, values.data_type().clone(), is_optional))
        };
        let values: ArrayRef = match self.manner {
            Manner::Repeated(ends) => Arc::new(ListArray::try_new(
                field("element", true),
                OffsetBuffer::new(ends.into()),
                values,
                None,
            )?),
            Manner::Map(ends) => {
                let (parts, columns, _) = values.as_struct().clone().into_parts();
                let parts = vec![
                    ArrowField::clone(&parts[0]).with_nullable(false),
                    ArrowField::clone(&parts[1]),
                ];
                let entries =
                    arrow::array::StructArray::try_new(parts.clone().into(), columns, None)?;
                let entry = ArrowField::new_struct("key_value", parts, false).into();
                Arc::new(MapArray::try_new(
                    entry,
                    OffsetBuffer::new(ends.into()),
                    entries,
                    None,
                    false,
                )?)
            }
            _ => values,
        };
        Ok((self.name, values))
    }
}

impl<'a> Values<'a> {
    #[inline(always)]
    fn takes(&self, value: Raw) -> bool {
        let Kind::Scalar(column) = &self.kind else { return true };
        column.takes(value)
    }

    /// A scalar takes `value`, and a message `parts`.
    #[inline(always)]
    fn push(&mut self, value: Raw, parts: &[&'a [u8]]) -> Result<(), Problem> {
        self.are_valid.push(true);
        match &mut self.kind {
            Kind::Scalar(column) => column.push(value),
            Kind::Known(known, column) => known.push(parts, column),
            Kind::Message(message) => message.push(parts),
        }
    }

    fn push_null(&mut self) {
        self.are_valid.push(false);
        match &mut self.kind {
            Kind::Scalar(column) | Kind::Known(_, column) => column.push_blank(),
            Kind::Message(message) => {
                for field in &mut message.fields {
                    match &mut field.manner {
                        Manner::Repeated(ends) | Manner::Map(ends) => {
                            ends.extend(ends.last().copied())
                        }
                        _ => field.values.push_null(),
                    }
                }
            }
        }
    }

    fn truncate(&mut self, rows: usize) {
        self.are_valid.truncate(rows);
        match &mut self.kind {
            Kind::Scalar(column) | Kind::Known(_, column) => column.truncate(rows),
            Kind::Message(message) => message.truncate(rows),
        }
    }

    fn finish(self) -> Result<ArrayRef> {
        let rows = self.are_valid.len();
        let nulls = self.are_valid.contains(&false).then(|| NullBuffer::from(self.are_valid));
        match self.kind {
            Kind::Scalar(column) | Kind::Known(_, column) => column.finish(nulls),
            Kind::Message(message) => Ok(struct_of(message.finish()?, rows, nulls)?),
        }
    }
}
