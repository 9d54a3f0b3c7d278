//! Takes a column apart into its leaves, with Parquet's definition and repetition levels, and cuts
//! those into pages.

use std::ops::Range;
use std::rc::Rc;

use alluvium_model::error::Result;
use arrow::array::{Array, ArrayRef, AsArray};
use arrow::buffer::NullBuffer;
use arrow::datatypes::{DataType, Field};

use super::hybrid;

/// A page ends with the piece that takes it past one of these.
const PAGE_ROWS: usize = 16_384;
const PAGE_BYTES: usize = 512 << 10;
/// Stands for the deepest definition level, which is known only at the leaf.
const PRESENT: u16 = u16::MAX;

/// Whole rows of one leaf. It has at least one piece.
#[derive(Default)]
pub struct Page {
    pub pieces: Vec<Piece>,
    pub rows: usize,
}

pub struct Piece {
    pub array: ArrayRef,
    slots: Slots,
}

/// A slot is a value, or a null or an empty list on the way to one.
#[derive(Clone)]
struct Slots {
    count: usize,
    depth: u16,
    nesting: u16,
    /// `None` if every slot has a value.
    definitions: Option<Rc<Vec<u16>>>,
    /// Empty outside lists.
    repetitions: Rc<Vec<u16>>,
    present: Present,
}

/// Where in its array each value is.
#[derive(Clone)]
pub enum Present {
    Run(Range<usize>),
    Picked(Rc<Vec<u32>>),
}

/// Returns the pages of each leaf, in the order of Parquet's columns.
pub fn pages(field: &Field, parts: &[ArrayRef]) -> Result<Vec<Vec<Page>>> {
    let mut leaves: Vec<Vec<Page>> = Vec::new();
    let (mut rows, mut bytes) = (PAGE_ROWS, 0);
    for part in parts {
        let row_bytes = part.to_data().get_slice_memory_size()? / part.len().max(1) + 1;
        let step = (PAGE_BYTES / row_bytes).clamp(1, PAGE_ROWS / 2);
        for start in (0..part.len().max(1)).step_by(step) {
            let (run, mut pieces) = (start..part.len().min(start + step), Vec::new());
            descend(field, part, Slots::of(run.clone()), &mut pieces);
            leaves.resize_with(pieces.len(), Vec::new);
            if leaves.first().is_some_and(Vec::is_empty)
                || !run.is_empty() && (rows >= PAGE_ROWS || bytes >= PAGE_BYTES)
            {
                leaves.iter_mut().for_each(|pages| pages.push(Page::default()));
                (rows, bytes) = (0, 0);
            }
            (rows, bytes) = (rows + run.len(), bytes + run.len() * row_bytes);
            for (page, piece) in leaves.iter_mut().filter_map(|it| it.last_mut()).zip(pieces) {
                page.rows = rows;
                page.pieces.push(piece);
            }
        }
    }
    Ok(leaves)
}

fn descend(field: &Field, array: &ArrayRef, mut slots: Slots, leaves: &mut Vec<Piece>) {
    if field.is_nullable() {
        if let Some(nulls) = array.nulls().filter(|nulls| nulls.null_count() > 0) {
            slots.leave_out(nulls);
        }
        slots.depth += 1;
    }
    match field.data_type() {
        DataType::Struct(fields) => {
            for (field, child) in fields.iter().zip(array.as_struct().columns()) {
                descend(field, child, slots.clone(), leaves);
            }
        }
        DataType::List(element) => {
            let list = array.as_list::<i32>();
            descend(element, list.values(), slots.of_elements(list.offsets()), leaves);
        }
        DataType::Map(entry, _) => {
            let map = array.as_map();
            let entries: ArrayRef = std::sync::Arc::new(map.entries().clone());
            descend(entry, &entries, slots.of_elements(map.offsets()), leaves);
        }
        _ => leaves.push(Piece { array: array.clone(), slots }),
    }
}

impl Slots {
    fn of(rows: Range<usize>) -> Self {
        Self {
            count: rows.len(),
            depth: 0,
            nesting: 0,
            definitions: None,
            repetitions: Rc::default(),
            present: Present::Run(rows),
        }
    }

    fn leave_out(&mut self, nulls: &NullBuffer) {
        let mut places = self.present.to_vec();
        let mut definitions =
            self.definitions.take().map_or_else(|| vec![PRESENT; self.count], Rc::unwrap_or_clone);
        let mut kept = 0;
        // No branch depends on a null, since nulls often come at random.
        for (nth, level) in definitions.iter_mut().filter(|level| **level == PRESENT).enumerate() {
            let is_valid = nulls.is_valid(places[nth] as usize);
            *level = self.depth | (PRESENT * u16::from(is_valid));
            places[kept] = places[nth];
            kept += usize::from(is_valid);
        }
        places.truncate(kept);
        self.definitions = Some(definitions.into());
        self.present = Present::Picked(places.into());
    }

    fn of_elements(&self, offsets: &[i32]) -> Self {
        let lists = self.present.to_vec();
        let elements_of =
            |&list: &u32| offsets[list as usize] as usize..offsets[list as usize + 1] as usize;
        let span = lists.first().zip(lists.last());
        let span =
            span.map_or(0..0, |(first, last)| elements_of(first).start..elements_of(last).end);
        let (nesting, most) = (self.nesting + 1, self.count + span.len());
        let (mut definitions, mut repetitions) = (vec![PRESENT; most], vec![nesting; most]);
        let (mut count, mut elements, mut lengths) = (0, 0, lists.iter().map(elements_of));
        for slot in 0..self.count {
            let level = self.definitions.as_ref().map_or(PRESENT, |levels| levels[slot]);
            let length = if level == PRESENT { lengths.next().map_or(0, |it| it.len()) } else { 0 };
            definitions[count] = if length == 0 { level.min(self.depth) } else { PRESENT };
            repetitions[count] = self.repetitions.get(slot).copied().unwrap_or(0);
            (count, elements) = (count + length.max(1), elements + length);
        }
        definitions.truncate(count);
        repetitions.truncate(count);
        // A null list may still have elements.
        let present = match elements == span.len() {
            true => Present::Run(span),
            false => Present::Picked(Rc::new(
                lists.iter().flat_map(elements_of).map(|place| place as u32).collect(),
            )),
        };
        Self {
            count,
            depth: self.depth + 1,
            nesting,
            definitions: (elements < count).then(|| definitions.into()),
            repetitions: repetitions.into(),
            present,
        }
    }
}

impl Present {
    fn count(&self) -> usize {
        match self {
            Self::Run(run) => run.len(),
            Self::Picked(places) => places.len(),
        }
    }

    fn to_vec(&self) -> Vec<u32> {
        match self {
            Self::Run(run) => (run.start as u32..run.end as u32).collect(),
            Self::Picked(places) => places.to_vec(),
        }
    }

    /// The least part of the array that has all the values.
    pub fn span(&self) -> Range<usize> {
        match self {
            Self::Run(run) => run.clone(),
            Self::Picked(places) => (places.first().zip(places.last()))
                .map_or(0..0, |(&first, &last)| first as usize..last as usize + 1),
        }
    }

    #[inline(always)]
    pub fn try_each(&self, mut work: impl FnMut(usize) -> Option<()>) -> Option<()> {
        match self {
            Self::Run(run) => run.clone().try_for_each(work),
            Self::Picked(places) => places.iter().try_for_each(|&place| work(place as usize)),
        }
    }
}

impl Piece {
    pub fn present(&self) -> &Present {
        &self.slots.present
    }
}

impl Page {
    pub fn data_type(&self) -> &DataType {
        self.pieces[0].array.data_type()
    }

    pub fn slots(&self) -> usize {
        self.pieces.iter().map(|piece| piece.slots.count).sum()
    }

    pub fn values(&self) -> usize {
        self.pieces.iter().map(|piece| piece.present().count()).sum()
    }

    /// The levels that a data page starts with.
    pub fn levels(&self) -> Vec<u8> {
        let mut levels = Vec::new();
        self.write_levels(&mut levels);
        levels
    }

    fn write_levels(&self, out: &mut Vec<u8>) {
        let Slots { depth, nesting, .. } = self.pieces[0].slots;
        let all = || self.pieces.iter().map(|piece| &piece.slots);
        let mut with_length = |write: &dyn Fn(&mut Vec<u8>)| {
            let start = out.len() + 4;
            out.resize(start, 0);
            write(out);
            let length = (out.len() - start) as u32;
            out[start - 4..start].copy_from_slice(&length.to_le_bytes());
        };
        if nesting > 0 {
            let levels = all().map(|slots| &slots.repetitions[..]).collect::<Vec<_>>().concat();
            with_length(&|out| hybrid::write(&levels, hybrid::width(nesting), out));
        }
        if depth > 0 && self.values() == self.slots() {
            with_length(&|out| hybrid::write_run(depth, self.slots(), hybrid::width(depth), out));
        } else if depth > 0 {
            let mut levels = Vec::with_capacity(self.slots());
            for slots in all() {
                match &slots.definitions {
                    Some(own) => levels.extend(own.iter().map(|&level| level.min(depth))),
                    None => levels.resize(levels.len() + slots.count, depth),
                }
            }
            with_length(&|out| hybrid::write(&levels, hybrid::width(depth), out));
        }
    }
}
