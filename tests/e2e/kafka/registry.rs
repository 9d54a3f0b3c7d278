//! A stand-in for the Confluent schema registry, and Avro written by hand from its specification.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};

use serde_json::{Value, json};

/// `user:pass/word` in base64.
const AUTHORIZATION: &str = "authorization: Basic dXNlcjpwYXNzL3dvcmQ=";

pub struct Registry {
    /// With the credentials.
    pub url: String,
    pub is_down: Arc<AtomicBool>,
    pub asked: Arc<Mutex<Vec<String>>>,
}

impl Registry {
    /// `answers` maps paths to bodies.
    pub fn serve(answers: Value) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let url = format!("http://user:pass/word@{}", listener.local_addr().unwrap());
        let registry = Self { url, is_down: Arc::default(), asked: Arc::default() };
        let (is_down, asked) = (registry.is_down.clone(), registry.asked.clone());
        std::thread::spawn(move || {
            for mut connection in listener.incoming().map_while(Result::ok) {
                let lines = BufReader::new(&connection).lines().map_while(Result::ok);
                let head: Vec<String> = lines.take_while(|line| !line.is_empty()).collect();
                let path = head.first().and_then(|line| line.split(' ').nth(1)).unwrap_or_default();
                asked.lock().unwrap().push(path.to_owned());
                let (status, body) = match answers.get(path) {
                    // As a proxy in front of it might answer.
                    _ if is_down.load(Ordering::Relaxed) => (404, json!("no upstream")),
                    _ if !head.iter().any(|line| line == AUTHORIZATION) => {
                        (401, json!({"error_code": 401}))
                    }
                    Some(answer) => (200, answer.clone()),
                    None => (404, json!({"error_code": 40403})),
                };
                let _ =
                    write!(connection, "HTTP/1.1 {status} X\r\nconnection: close\r\n\r\n{body}");
            }
        });
        registry
    }

    pub fn setting(&self) -> String {
        format!("schema_registry: '{}'", self.url)
    }
}

/// A registered record schema with these fields.
pub fn record(fields: Value) -> Value {
    let fields: Vec<Value> = fields
        .as_array()
        .unwrap()
        .iter()
        .map(|pair| json!({"name": pair[0], "type": pair[1]}))
        .collect();
    json!({"schema": json!({"type": "record", "name": "Order", "namespace": "shop", "fields": fields}).to_string()})
}

pub fn framed(id: u32, parts: &[Vec<u8>]) -> Vec<u8> {
    [&[0][..], &id.to_be_bytes(), &parts.concat()].concat()
}

pub fn long(value: i64) -> Vec<u8> {
    let (mut zigzag, mut bytes) = (((value << 1) ^ (value >> 63)).cast_unsigned(), Vec::new());
    while zigzag >= 0x80 {
        bytes.push(zigzag as u8 | 0x80);
        zigzag >>= 7;
    }
    [bytes, vec![zigzag as u8]].concat()
}

pub fn bytes(value: impl AsRef<[u8]>) -> Vec<u8> {
    [&long(value.as_ref().len() as i64), value.as_ref()].concat()
}
