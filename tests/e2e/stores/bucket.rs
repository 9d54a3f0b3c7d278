//! A test's own bucket in an emulator on loopback, and the faults that it can be given.

use std::io::Write;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, LazyLock};

use delta_kernel::object_store::{self, ObjectStore, ObjectStoreExt};
use futures::TryStreamExt;
use serde_json::{Value, json};

use crate::outside::{Helper, tool};
use crate::project::text;

static RUNTIME: LazyLock<tokio::runtime::Runtime> =
    LazyLock::new(|| tokio::runtime::Runtime::new().unwrap());

pub struct Bucket {
    pub name: String,
    pub url: String,
    pub environment: Vec<(String, String)>,
    emulator: &'static str,
    client: Arc<dyn ObjectStore>,
}

/// Of every `every` requests with that method and text, the first `burst` get the fault.
pub fn rule(method: &str, has: &str, fault: impl Into<Value>, (burst, every): (u32, u32)) -> Value {
    json!({"method": method, "has": has, "fault": fault.into(), "burst": burst, "every": every})
}

pub const ALWAYS: (u32, u32) = (1, 1);

impl Bucket {
    pub fn new(scheme: &str) -> Self {
        fn start(scheme: &str) -> Helper {
            let installed = tool("stores", "a test with an object store")
                .expect("`make test-all` installs them");
            Helper::start("stores/serve.py", &[scheme, installed.to_str().unwrap()])
        }
        static S3: LazyLock<Helper> = LazyLock::new(|| start("s3"));
        static GOOGLE: LazyLock<Helper> = LazyLock::new(|| start("gs"));
        static AZURE: LazyLock<Helper> = LazyLock::new(|| start("az"));
        static COUNT: AtomicUsize = AtomicUsize::new(0);
        let greeting = match scheme {
            "s3" => &S3.greeting,
            "gs" => &GOOGLE.greeting,
            _ => &AZURE.greeting,
        };
        let name = format!("bucket{:04}", COUNT.fetch_add(1, Ordering::Relaxed));
        let url = format!("{scheme}://{name}");
        let settings = greeting["environment"].as_object().unwrap().iter();
        let environment: Vec<_> =
            settings.map(|(name, value)| (name.clone(), text(value).to_owned())).collect();
        let options = environment.iter().map(|(name, value)| (name.to_lowercase(), value.as_str()));
        // Without a credential of its own, the GCS client would ask the metadata server for one.
        let account = json!({"private_key": "", "private_key_id": "", "client_email": "", "disable_oauth": true}).to_string();
        let more = [
            ("allow_http".into(), "true"),
            ("google_service_account_key".into(), account.as_str()),
        ];
        let (client, _) =
            object_store::parse_url_opts(&url.parse().unwrap(), options.chain(more)).unwrap();
        let bucket = Self {
            name,
            url,
            environment,
            emulator: text(&greeting["url"]),
            client: client.into(),
        };
        bucket.post("/_control", "", &json!({"bucket": bucket.name, "create": true}));
        bucket
    }

    pub fn put(&self, key: &str, content: &[u8]) {
        RUNTIME
            .block_on(
                self.client.put(&deltalake::Path::parse(key).unwrap(), content.to_vec().into()),
            )
            .unwrap();
    }

    pub fn get(&self, key: &str) -> Option<Vec<u8>> {
        let read =
            async { self.client.get(&deltalake::Path::parse(key).unwrap()).await?.bytes().await };
        match RUNTIME.block_on(read) {
            Err(object_store::Error::NotFound { .. }) => None,
            found => Some(found.unwrap().into()),
        }
    }

    pub fn keys(&self) -> Vec<String> {
        RUNTIME
            .block_on(
                self.client.list(None).map_ok(|object| object.location.to_string()).try_collect(),
            )
            .unwrap()
    }

    /// Gives how often each of the rules before these has struck.
    pub fn set_faults(&self, rules: &[Value]) -> Vec<u64> {
        serde_json::from_value(self.post(
            "/_control",
            "",
            &json!({"bucket": self.name, "rules": rules}),
        ))
        .unwrap()
    }

    pub fn glue(&self, action: &str, request: &Value) -> Value {
        let headers = format!(
            "X-Amz-Target: AWSGlue.{action}\r\nContent-Type: application/x-amz-json-1.1\r\n\
             Authorization: AWS4-HMAC-SHA256 Credential=MADEUP/20240101/us-east-1/glue/aws4_request, SignedHeaders=host, Signature=0\r\n"
        );
        self.post("/", &headers, request)
    }

    fn post(&self, path: &str, headers: &str, body: &Value) -> Value {
        let (address, body) = (self.emulator.trim_start_matches("http://"), body.to_string());
        let mut connection = std::net::TcpStream::connect(address).unwrap();
        let length = body.len();
        write!(connection, "POST {path} HTTP/1.0\r\nHost: {address}\r\n{headers}Content-Length: {length}\r\n\r\n{body}").unwrap();
        let answer = std::io::read_to_string(connection).unwrap();
        assert!(answer.starts_with("HTTP/1.1 20"), "{answer}");
        serde_json::from_str(answer.split_once("\r\n\r\n").unwrap().1).unwrap_or_default()
    }
}
