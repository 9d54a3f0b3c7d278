//! A running `serve`, and requests to it.

use std::sync::LazyLock;

use reqwest::header::HeaderMap;
use serde_json::{Value, json};

use crate::project::{Project, Running, text, wait_until};

pub static RUNTIME: LazyLock<tokio::runtime::Runtime> =
    LazyLock::new(|| tokio::runtime::Runtime::new().unwrap());
pub const QUICK: [&str; 2] = ["source: { files: in, settle: 0s }", "batch: { interval: 10ms }"];

pub struct Server {
    pub running: Running,
    pub url: String,
}

#[derive(Debug)]
pub struct Reply {
    pub status: u16,
    pub headers: HeaderMap,
    pub text: String,
}

/// Its dataset `t` commits at once.
pub fn project(more: &[&str]) -> Project {
    Project::new(&[&QUICK[..], more].concat())
}

/// That dataset, for the API.
pub fn definition() -> Value {
    json!({"source": {"files": "in", "settle": "0s"}, "batch": {"interval": "10ms"}, "table": {"path": "lake/t"}})
}

pub fn feed(project: &Project, name: &str, csv: &str) {
    let read = project.total("read") + csv.lines().count() as u64 - 1;
    project.drop_in(name, csv);
    wait_until("the file is in", || project.total("read") == read);
}

/// One member of each item.
pub fn each(list: &Value, key: &str) -> Value {
    list.as_array().unwrap().iter().map(|item| item[key].clone()).collect()
}

impl Server {
    pub fn start(project: &Project, arguments: &[&str]) -> Self {
        Self::of(project.start(&[&["serve", "--listen", "127.0.0.1:0"], arguments].concat()))
    }

    pub fn of(running: Running) -> Self {
        Self { url: format!("http://{}", running.address()), running }
    }

    /// `line` is a method and a path.
    pub fn request(&self, line: &str, headers: &[(&str, &str)], body: impl Into<Vec<u8>>) -> Reply {
        let (method, path) = line.split_once(' ').unwrap();
        let client = reqwest::Client::builder().no_proxy().tls_certs_only([]).build().unwrap();
        let request = client.request(method.parse().unwrap(), format!("{}{path}", self.url));
        let request =
            headers.iter().fold(request, |request, (name, value)| request.header(*name, *value));
        RUNTIME.block_on(async {
            let reply = request.body(body.into()).send().await.unwrap();
            Reply {
                status: reply.status().as_u16(),
                headers: reply.headers().clone(),
                text: reply.text().await.unwrap(),
            }
        })
    }

    pub fn send(&self, line: &str, body: &Value) -> Reply {
        self.request(line, &[("content-type", "application/json")], body.to_string())
    }

    pub fn call(&self, line: &str) -> Reply {
        self.request(line, &[], "")
    }

    #[track_caller]
    pub fn get(&self, path: &str) -> Value {
        self.call(&format!("GET {path}")).is(200).json()
    }

    pub fn create(&self, name: &str, definition: &Value) -> Reply {
        self.send("POST /datasets", &json!({"name": name, "definition": definition}))
    }

    pub fn patch(&self, change: Value) -> Reply {
        self.send("PATCH /datasets/t", &json!({ "definition": change }))
    }

    pub fn wait_for(&self, path: &str, key: &str, wanted: impl Into<Value>) -> Value {
        let (wanted, mut found) = (wanted.into(), Value::Null);
        wait_until(&format!("{key} of {path} is {wanted}"), || {
            std::thread::sleep(std::time::Duration::from_millis(40));
            found = self.call(&format!("GET {path}")).json();
            found[key] == wanted
        });
        found
    }

    /// Each schema version of `t`, as `1 ACTIVE`.
    pub fn versions(&self) -> Vec<String> {
        let versions = self.get("/datasets/t/schema/versions");
        let line = |it: &Value| format!("{} {}", it["version"], text(&it["status"]));
        versions["versions"].as_array().unwrap().iter().map(line).collect()
    }

    /// Oldest first, as `actor action`.
    pub fn audit(&self) -> Vec<String> {
        let line = |it: &Value| format!("{} {}", text(&it["actor"]), text(&it["action"]));
        self.get("/audit")["entries"].as_array().unwrap().iter().rev().map(line).collect()
    }
}

impl Reply {
    #[track_caller]
    pub fn is(self, status: u16) -> Self {
        assert_eq!(self.status, status, "{}", self.text);
        self
    }

    #[track_caller]
    pub fn refuses(self, status: u16, part: &str) -> Value {
        let reply = self.is(status);
        assert_eq!(reply.header("content-type"), "application/problem+json");
        assert!(text(&reply.json()["detail"]).contains(part), "{part:?} is not in {}", reply.text);
        reply.json()
    }

    pub fn header(&self, name: &str) -> &str {
        self.headers[name].to_str().unwrap()
    }

    pub fn json(&self) -> Value {
        self.text.parse().unwrap()
    }
}
