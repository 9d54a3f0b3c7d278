//! Where a record is in its source.

use std::borrow::Borrow;
use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Position<Name = Arc<str>> {
    /// The file or table as the user knows it, or the topic.
    pub source: Name,
    pub place: Place,
}

/// Lines, records and rows count from 1.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Place {
    Line(u64),
    /// A record that shares its line with others.
    InLine {
        line: u64,
        record: u64,
    },
    Row(u64),
    /// A row among those read from one version of a Delta table.
    Version {
        version: u64,
        row: u64,
    },
    Offset {
        partition: i32,
        offset: i64,
    },
}

/// The positions of a chunk's records. Neighbours share their source's name, because counting a
/// reference for each record costs as much as splitting it off.
#[derive(Debug, Default)]
pub struct Positions {
    places: Vec<Place>,
    /// Each name, after the first record that has it.
    sources: Vec<(usize, Arc<str>)>,
}

impl Positions {
    pub fn with_capacity(count: usize) -> Self {
        Self { places: Vec::with_capacity(count), sources: Vec::new() }
    }

    pub fn reserve(&mut self, more: usize) {
        self.places.reserve(more);
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.places.len()
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.places.is_empty()
    }

    #[inline]
    pub fn push(&mut self, Position { source, place }: Position<impl Borrow<Arc<str>>>) {
        let source = source.borrow();
        if !self.sources.last().is_some_and(|(_, last)| Arc::ptr_eq(last, source) || last == source)
        {
            self.sources.push((self.places.len(), source.clone()));
        }
        self.places.push(place);
    }

    /// The record must exist.
    #[inline]
    pub fn at(&self, record: usize) -> Position<&Arc<str>> {
        let run = self.sources.partition_point(|&(first, _)| first <= record) - 1;
        Position { source: &self.sources[run].1, place: self.places[record] }
    }

    pub fn get(&self, record: usize) -> Option<Position<&Arc<str>>> {
        (record < self.len()).then(|| self.at(record))
    }

    pub fn first(&self) -> Option<Position<&Arc<str>>> {
        self.get(0)
    }

    pub fn last(&self) -> Option<Position<&Arc<str>>> {
        self.get(self.len().checked_sub(1)?)
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = Position<&Arc<str>>> {
        (0..self.len()).map(|record| self.at(record))
    }

    /// The sources' names in order. One that comes back is named again.
    pub fn sources(&self) -> impl Iterator<Item = &str> {
        self.sources.iter().map(|(_, name)| &**name)
    }
}

impl<Name: Borrow<Arc<str>>> FromIterator<Position<Name>> for Positions {
    fn from_iter<I: IntoIterator<Item = Position<Name>>>(positions: I) -> Self {
        let positions = positions.into_iter();
        let mut all = Self::with_capacity(positions.size_hint().0);
        positions.for_each(|position| all.push(position));
        all
    }
}

impl Position<&Arc<str>> {
    pub fn owned(self) -> Position {
        Position { source: self.source.clone(), place: self.place }
    }
}

impl<Name> Position<Name> {
    /// The partition and the offset of a Kafka message.
    pub fn offset(&self) -> Option<(i32, i64)> {
        let Place::Offset { partition, offset } = self.place else { return None };
        Some((partition, offset))
    }
}

impl<Name: fmt::Display> fmt::Display for Position<Name> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let source = &self.source;
        match self.place {
            Place::Line(line) => write!(f, "{source} line {line}"),
            Place::InLine { line, record } => write!(f, "{source} line {line}, record {record}"),
            Place::Row(row) => write!(f, "{source} row {row}"),
            Place::Version { version, row } => write!(f, "{source} version {version}, row {row}"),
            Place::Offset { partition, offset } => {
                write!(f, "topic {source} partition {partition} offset {offset}")
            }
        }
    }
}
