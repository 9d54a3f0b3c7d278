//! What the rdkafka crate cannot do: ask for the ids of topics, and set a token at any time.
#![allow(unsafe_code)]

use std::collections::{BTreeMap, HashMap};
use std::ffi::{CStr, CString};

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use rdkafka::bindings as c;
use rdkafka::client::Client;

use rdkafka::types::RDKafkaRespErr::RD_KAFKA_RESP_ERR_NO_ERROR as NO_ERROR;

/// A client of any kind.
pub trait Native: Send + Sync {
    /// It is valid as long as `self` is.
    fn handle(&self) -> *mut c::rd_kafka_t;
}

impl<C: rdkafka::consumer::ConsumerContext> Native for rdkafka::consumer::BaseConsumer<C> {
    fn handle(&self) -> *mut c::rd_kafka_t {
        rdkafka::consumer::Consumer::client(self).native_ptr()
    }
}

impl<C: rdkafka::ClientContext> Native for rdkafka::admin::AdminClient<C> {
    fn handle(&self) -> *mut c::rd_kafka_t {
        self.inner().native_ptr()
    }
}

pub fn set_token(
    client: &dyn Native,
    token: &str,
    expires: SystemTime,
    extensions: &BTreeMap<String, String>,
) -> Result<(), String> {
    let pairs = extensions.iter().flat_map(|(key, value)| [key.as_str(), value]);
    let texts = [token].into_iter().chain(pairs).map(CString::new).collect::<Result<Vec<_>, _>>();
    let texts = texts.map_err(|_| "the token has a NUL in it")?;
    let mut pairs: Vec<_> = texts[1..].iter().map(|text| text.as_ptr()).collect();
    let millis = expires.duration_since(UNIX_EPOCH).unwrap_or_default().as_millis() as i64;
    let mut problem = [0; 256];
    // SAFETY: the client is alive, librdkafka copies the texts, and it ends `problem` with a NUL.
    unsafe {
        let code = c::rd_kafka_oauthbearer_set_token(
            client.handle(),
            texts[0].as_ptr(),
            millis,
            c"alluvium".as_ptr(),
            pairs.as_mut_ptr(),
            pairs.len(),
            problem.as_mut_ptr(),
            problem.len(),
        );
        let problem = CStr::from_ptr(problem.as_ptr()).to_string_lossy();
        if code == NO_ERROR { Ok(()) } else { Err(problem.replace(token, "***")) }
    }
}

/// Returns 63 bits of the id of each topic that has one, or `None` if the request fails.
pub fn topic_ids<C: rdkafka::ClientContext>(
    client: &Client<C>,
    topics: &[&str],
    timeout: Duration,
) -> Option<HashMap<String, i64>> {
    let names: Vec<CString> = topics.iter().filter_map(|&topic| CString::new(topic).ok()).collect();
    let mut pointers: Vec<_> = names.iter().map(|name| name.as_ptr()).collect();
    let millis = i32::try_from(timeout.as_millis()).unwrap_or(i32::MAX);
    // SAFETY: the client outlives the call, and librdkafka copies the names, the collection and the
    // options. Each object is destroyed once. A late answer goes to a destroyed queue, which is
    // safe because librdkafka reference-counts queues. The event is read before it is destroyed.
    unsafe {
        let handle = client.native_ptr();
        let queue = c::rd_kafka_queue_new(handle);
        let collection =
            c::rd_kafka_TopicCollection_of_topic_names(pointers.as_mut_ptr(), pointers.len());
        let options = c::rd_kafka_AdminOptions_new(
            handle,
            c::rd_kafka_admin_op_t::RD_KAFKA_ADMIN_OP_DESCRIBETOPICS,
        );
        let mut problem = [0; 128];
        c::rd_kafka_AdminOptions_set_request_timeout(
            options,
            millis,
            problem.as_mut_ptr(),
            problem.len(),
        );
        c::rd_kafka_DescribeTopics(handle, collection, options, queue);
        let event = c::rd_kafka_queue_poll(queue, millis.saturating_add(1000));
        let ids = (!event.is_null() && c::rd_kafka_event_error(event) == NO_ERROR)
            .then(|| ids_in(event))
            .flatten();
        c::rd_kafka_event_destroy(event);
        c::rd_kafka_AdminOptions_destroy(options);
        c::rd_kafka_TopicCollection_destroy(collection);
        c::rd_kafka_queue_destroy(queue);
        ids
    }
}

/// # Safety
/// `event` is a live event.
unsafe fn ids_in(event: *mut c::rd_kafka_event_t) -> Option<HashMap<String, i64>> {
    // SAFETY: every pointer is owned by the event, and the list has `count` entries.
    unsafe {
        let result = c::rd_kafka_event_DescribeTopics_result(event);
        if result.is_null() {
            return None;
        }
        let (mut count, mut ids) = (0, HashMap::new());
        let topics = c::rd_kafka_DescribeTopics_result_topics(result, &raw mut count);
        for index in 0..count {
            let topic = *topics.add(index);
            let uuid = c::rd_kafka_TopicDescription_topic_id(topic);
            let id = (c::rd_kafka_Uuid_most_significant_bits(uuid)
                ^ c::rd_kafka_Uuid_least_significant_bits(uuid))
                & i64::MAX;
            if id != 0 {
                ids.insert(
                    CStr::from_ptr(c::rd_kafka_TopicDescription_name(topic))
                        .to_string_lossy()
                        .into_owned(),
                    id,
                );
            }
        }
        Some(ids)
    }
}
