//! A queue of its own for the partitions that one dataset fetches through a shared client.
//!
//! The rdkafka crate offers only a queue for each partition. librdkafka limits what it fetches
//! ahead by queue, so memory would then grow with the number of partitions.
#![allow(unsafe_code)]

use std::ffi::{CStr, CString};
use std::marker::PhantomData;
use std::ptr::{self, NonNull};
use std::sync::Arc;
use std::time::Duration;

use alluvium_model::record::Header;
use rdkafka::bindings as c;
use rdkafka::consumer::Consumer;
use rdkafka::error::RDKafkaErrorCode;
use rdkafka::types::RDKafkaRespErr::RD_KAFKA_RESP_ERR_NO_ERROR as NO_ERROR;

use super::Partition;
use super::client::Client;

pub struct Queue {
    own: *mut c::rd_kafka_queue_t,
    /// The partitions' queues, which forward to `own`.
    sources: Vec<NonNull<c::rd_kafka_queue_t>>,
    /// Dropped after the queues, as librdkafka requires.
    client: Arc<Client>,
}

// SAFETY: librdkafka locks its queues, so any thread may use or destroy one.
unsafe impl Send for Queue {}
// SAFETY: as above.
unsafe impl Sync for Queue {}

/// A record, the end of a partition, or an error.
pub struct Message<'a>(NonNull<c::rd_kafka_message_t>, PhantomData<&'a Queue>);

impl Queue {
    /// It must be made before the partitions are assigned. Returns `None` if one has no queue.
    pub fn of<'a>(
        client: &Arc<Client>,
        partitions: impl Iterator<Item = &'a Partition>,
    ) -> Option<Self> {
        let handle = client.client().native_ptr();
        // SAFETY: the client is alive, and `drop` destroys each queue once while it still is.
        let own = unsafe { c::rd_kafka_queue_new(handle) };
        let mut queue = Self { own, sources: Vec::new(), client: client.clone() };
        for Partition { topic, number } in partitions {
            let topic = CString::new(&**topic).ok()?;
            // SAFETY: as above. librdkafka copies the name.
            unsafe {
                let source =
                    NonNull::new(c::rd_kafka_queue_get_partition(handle, topic.as_ptr(), *number))?;
                c::rd_kafka_queue_forward(source.as_ptr(), own);
                queue.sources.push(source);
            }
        }
        Some(queue)
    }

    pub fn client(&self) -> &Client {
        &self.client
    }

    pub fn poll(&self, timeout: Duration) -> Option<Message<'_>> {
        let millis = i32::try_from(timeout.as_millis()).unwrap_or(i32::MAX);
        // SAFETY: the queue is alive, and the message cannot outlive it.
        let message = unsafe { c::rd_kafka_consume_queue(self.own, millis) };
        NonNull::new(message).map(|message| Message(message, PhantomData))
    }
}

impl Drop for Queue {
    fn drop(&mut self) {
        // SAFETY: each queue is destroyed once, and no message is borrowed any more.
        unsafe {
            for source in &self.sources {
                c::rd_kafka_queue_forward(source.as_ptr(), ptr::null_mut());
                c::rd_kafka_queue_destroy(source.as_ptr());
            }
            c::rd_kafka_queue_destroy(self.own);
        }
    }
}

impl Message<'_> {
    fn fields(&self) -> &c::rd_kafka_message_t {
        // SAFETY: the message is alive until `drop`.
        unsafe { self.0.as_ref() }
    }

    pub fn error(&self) -> Option<RDKafkaErrorCode> {
        Some(self.fields().err).filter(|&error| error != NO_ERROR).map(Into::into)
    }

    /// Whether it is a record of the same partition.
    pub fn is_record_beside(&self, other: &Self) -> bool {
        let (own, other) = (self.fields(), other.fields());
        (own.err, own.rkt, own.partition) == (NO_ERROR, other.rkt, other.partition)
    }

    pub fn topic(&self) -> &str {
        let topic = self.fields().rkt;
        // SAFETY: the message holds a reference to its topic, whose name is NUL-terminated.
        let name =
            (!topic.is_null()).then(|| unsafe { CStr::from_ptr(c::rd_kafka_topic_name(topic)) });
        name.and_then(|name| name.to_str().ok()).unwrap_or_default()
    }

    pub fn partition(&self) -> i32 {
        self.fields().partition
    }

    /// At the end of a partition, it is the offset of the next record.
    pub fn offset(&self) -> i64 {
        self.fields().offset
    }

    /// For an error, it is the description.
    pub fn payload(&self) -> Option<&[u8]> {
        // SAFETY: the payload is null or has `len` bytes, which the message owns.
        unsafe { bytes(self.fields().payload, self.fields().len) }
    }

    pub fn key(&self) -> Option<&[u8]> {
        // SAFETY: as for the payload.
        unsafe { bytes(self.fields().key, self.fields().key_len) }
    }

    /// Milliseconds since 1970.
    pub fn timestamp(&self) -> Option<i64> {
        // SAFETY: the message is alive, and the kind of timestamp need not be asked for.
        let millis = unsafe { c::rd_kafka_message_timestamp(self.0.as_ptr(), ptr::null_mut()) };
        (millis != -1).then_some(millis)
    }

    pub fn headers(&self) -> Vec<Header> {
        let mut found = Vec::new();
        // SAFETY: the headers belong to the message, and are copied out. A name is NUL-terminated,
        // and a value is null or has `size` bytes.
        unsafe {
            let mut headers = ptr::null_mut();
            if c::rd_kafka_message_headers(self.0.as_ptr(), &raw mut headers) != NO_ERROR {
                return found;
            }
            let (mut name, mut value, mut size) = (ptr::null(), ptr::null(), 0);
            while c::rd_kafka_header_get_all(
                headers,
                found.len(),
                &raw mut name,
                &raw mut value,
                &raw mut size,
            ) == NO_ERROR
            {
                let key = CStr::from_ptr(name).to_string_lossy().into_owned();
                found.push(Header { key, value: bytes(value, size).map(<[u8]>::to_vec) });
            }
        }
        found
    }
}

impl Drop for Message<'_> {
    fn drop(&mut self) {
        // SAFETY: the message is destroyed once.
        unsafe { c::rd_kafka_message_destroy(self.0.as_ptr()) }
    }
}

/// # Safety
/// `start` is null, or points at `length` bytes that live for `'a`.
unsafe fn bytes<'a>(start: *const std::ffi::c_void, length: usize) -> Option<&'a [u8]> {
    // SAFETY: as the caller promises.
    (!start.is_null()).then(|| unsafe { std::slice::from_raw_parts(start.cast::<u8>(), length) })
}
