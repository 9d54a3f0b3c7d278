//! Fetches records starting at the cursors, and advances the cursors.
//!
//! A reader never seeks backwards; it is replaced instead. That way, no prefetched record or stale
//! state can move a cursor.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use alluvium_decode::Format;
use alluvium_model::error::Result;
use alluvium_model::record::{Attributes, Chunk, Encoding, Place, Position};
use rdkafka::error::RDKafkaErrorCode;

use super::Partition;
use super::covered::Covered;
use super::cursor::Cursor;
use super::fetcher::{Fetch, is_connection_fault};
use super::queue::{Message, Queue};
use crate::error::KafkaSourceError;
use crate::interface::{Next, Room};
use crate::overlap::Scope;

const POLL: Duration = Duration::from_millis(50);
/// A run without `--follow` fails after this long without an answer from the brokers.
const SILENCE: Duration = Duration::from_secs(20);

type Cursors = BTreeMap<Partition, Cursor>;

pub struct Reader {
    fetch: Fetch,
    encoding: Encoding,
    /// The offsets to stop at, or `None` under `--follow`.
    ends: Option<BTreeMap<Partition, i64>>,
    last_heard: Instant,
    /// Filters by time. Timestamps may be out of order, so a partition is still read to its end.
    scope: Scope,
    covered: Covered,
    /// How many messages were skipped because another reader has already appended them.
    pub skipped: u64,
}

impl Reader {
    pub fn new(
        fetch: Fetch,
        format: Option<Format>,
        ends: Option<BTreeMap<Partition, i64>>,
        scope: Scope,
        covered: Covered,
    ) -> Self {
        let encoding = match format {
            Some(Format::Raw) => Encoding::Raw,
            Some(Format::Avro | Format::Protobuf) => Encoding::Message { must_be_framed: true },
            _ => Encoding::Message { must_be_framed: false },
        };
        Self { fetch, encoding, ends, scope, covered, skipped: 0, last_heard: Instant::now() }
    }

    pub fn next(&mut self, cursors: &mut Cursors, room: Room, may_wait: bool) -> Result<Next> {
        self.fetch.check()?;
        if self.fetch.is_retired() {
            return Ok(Next::Restart);
        }
        let (mut chunk, mut skipped) = (Chunk::encoded(self.encoding.clone()), 0);
        let queue = self.fetch.queue.clone();
        let mut held = None;
        while !room.is_filled_by(&chunk) && !self.fetch.open.is_empty() {
            let wait = if chunk.is_empty() && may_wait { POLL } else { Duration::ZERO };
            let Some(message) = held.take().or_else(|| queue.poll(wait)) else { break };
            let finished = match message.error() {
                None => {
                    let finished;
                    (finished, held) =
                        self.take_run(&queue, message, cursors, (&mut chunk, room), &mut skipped);
                    finished
                }
                Some(RDKafkaErrorCode::PartitionEOF) => self.pass_markers(&message, cursors),
                Some(error) if is_connection_fault(error) => break,
                // The offset is out of range. Resuming works out what was lost, and what to do.
                Some(RDKafkaErrorCode::AutoOffsetReset) if chunk.is_empty() => {
                    return Ok(Next::Restart);
                }
                // librdkafka would skip records that it cannot decompress, so fail instead.
                Some(error) => {
                    let text = message.payload().map(String::from_utf8_lossy);
                    let problem = text.map_or_else(|| error.to_string(), Into::into);
                    return Err(KafkaSourceError::Fetch { problem }.into());
                }
            };
            self.last_heard = Instant::now();
            finished.inspect(|partition| self.fetch.close(partition));
        }
        self.skipped += skipped;
        match (chunk.is_empty(), &self.ends) {
            (false, _) => Ok(Next::Chunk(chunk)),
            (_, Some(_)) if self.fetch.open.is_empty() => Ok(Next::End),
            (_, Some(_)) if self.last_heard.elapsed() > SILENCE => {
                let problem = self.fetch.queue.client().explain(&"no records come");
                Err(KafkaSourceError::Silent { problem }.into())
            }
            _ => Ok(Next::Idle),
        }
    }

    fn open_partition_of(&self, message: &Message) -> Option<&Partition> {
        let (open, topic) = (&self.fetch.open, message.topic());
        let first_of_topic = open.first().filter(|first| &*first.topic == topic);
        let topic = first_of_topic.map_or_else(|| topic.into(), |first| first.topic.clone());
        open.get(&Partition { topic, number: message.partition() })
    }

    /// Takes the message and those after it that are of its partition, which is thus looked up once.
    /// Returns the partition if that is now finished, and the first message that was not taken.
    fn take_run<'a>(
        &self,
        queue: &'a Queue,
        mut message: Message<'a>,
        cursors: &mut Cursors,
        (chunk, room): (&mut Chunk, Room),
        skipped: &mut u64,
    ) -> (Option<Partition>, Option<Message<'a>>) {
        let partition = self.open_partition_of(&message);
        let Some((partition, cursor)) = partition.and_then(|it| Some((it, cursors.get_mut(it)?)))
        else {
            return (None, None);
        };
        let end = self.end_of(partition);
        loop {
            let offset = message.offset();
            if offset >= cursor.next {
                if offset < end {
                    *skipped += u64::from(self.take(&message, partition, cursor, chunk));
                }
                cursor.next = end.min(offset + 1);
                cursor.end = cursor.end.max(cursor.next);
            }
            if chunk.record_count() == 64 {
                chunk.expect(room.records, room.bytes);
            }
            if cursor.next == end || room.is_filled_by(chunk) {
                return ((cursor.next == end).then(|| partition.clone()), None);
            }
            match queue.poll(Duration::ZERO) {
                Some(next) if next.is_record_beside(&message) => message = next,
                other => return (None, other),
            }
        }
    }

    /// Adds the message to the chunk if it is wanted. Returns true if another reader has appended it.
    fn take(
        &self,
        message: &Message,
        partition: &Partition,
        cursor: &mut Cursor,
        chunk: &mut Chunk,
    ) -> bool {
        let (offset, timestamp) = (message.offset(), message.timestamp());
        let micros = timestamp.map(|millis| millis.saturating_mul(1000));
        let is_wanted = self.scope.takes(micros);
        if !is_wanted || self.covered.has(partition, offset, micros) {
            return is_wanted;
        }
        if cursor.committed == Some(cursor.next) || cursor.waiting_since.is_none() {
            cursor.waiting_since = timestamp;
        }
        let position = Position {
            source: &partition.topic,
            place: Place::Offset { partition: partition.number, offset },
        };
        let attributes = Attributes {
            key: message.key().map(<[u8]>::to_vec),
            timestamp,
            headers: message.headers(),
            is_tombstone: message.payload().is_none(),
            is_part: false,
        };
        chunk.push_message(position, message.payload().unwrap_or_default(), attributes);
        false
    }

    /// At the end of a partition, advances its cursor past transaction markers and aborted records.
    /// Returns the partition if the run ends there.
    fn pass_markers(&self, end: &Message, cursors: &mut Cursors) -> Option<Partition> {
        let partition = self.open_partition_of(end)?;
        let cursor = cursors.get_mut(partition)?;
        cursor.next = cursor.next.max(end.offset().min(self.end_of(partition)));
        self.ends.is_some().then(|| partition.clone())
    }

    fn end_of(&self, partition: &Partition) -> i64 {
        self.ends.as_ref().and_then(|ends| ends.get(partition)).copied().unwrap_or(i64::MAX)
    }
}
