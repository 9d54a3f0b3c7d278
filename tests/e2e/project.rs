//! A user's folder, and the binary run in it.

use std::fs::File;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use arrow::array::RecordBatch;
use serde_json::Value;

use crate::outside::{BINARY, isolated, other_readers, plugin, scratch};
use crate::stores::bucket::Bucket;

/// With a bucket, `in` and `lake` are there. When it is dropped, other engines must read its tables.
pub struct Project {
    folder: tempfile::TempDir,
    bucket: Option<Bucket>,
    variables: Vec<(String, String)>,
    is_for_others: AtomicBool,
}

#[derive(Debug)]
pub struct Ran {
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

/// A process that is killed, by its id, when this is dropped.
pub struct Running {
    child: Child,
    stdout: tempfile::NamedTempFile,
    stderr: tempfile::NamedTempFile,
}

/// An entry of `plugins:` for the test plugin.
pub fn probe(config: &str, more: &str) -> String {
    format!("{{ use: '{}', config: {{ {config} }}, {more} }}", plugin("probe"))
}

/// The deadline only ends a test that would hang. It measures nothing.
pub fn wait_until(what: &str, mut is_done: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(300);
    while !is_done() {
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

impl Project {
    pub fn empty() -> Self {
        let folder = tempfile::Builder::new().prefix("alluvium-test-").tempdir().unwrap();
        Self { folder, bucket: None, variables: Vec::new(), is_for_others: true.into() }
    }

    /// For tables that other engines cannot be expected to read.
    pub fn spare_other_readers(&self) {
        self.is_for_others.store(false, Ordering::Relaxed);
    }

    pub fn new(settings: &[&str]) -> Self {
        let project = Self::empty();
        std::fs::create_dir(project.path("in")).unwrap();
        project.configure(settings);
        project
    }

    pub fn in_store(scheme: &str) -> Self {
        let mut project = Self::empty();
        project.bucket = Some(Bucket::new(scheme));
        project.configure(&[]);
        project
    }

    /// For every command that follows.
    pub fn with_variable(mut self, name: &str, value: &str) -> Self {
        self.variables.push((name.to_owned(), value.to_owned()));
        self
    }

    pub fn bucket(&self) -> &Bucket {
        self.bucket.as_ref().unwrap()
    }

    /// Writes the dataset `t`, which reads `in` into `lake/t` unless the settings say otherwise.
    pub fn configure(&self, settings: &[&str]) {
        let defaults =
            [("source:", "source: { files: in }"), ("table:", "table: { path: lake/t }")];
        let defaults =
            defaults.into_iter().filter(|(key, _)| !settings.iter().any(|s| s.starts_with(key)));
        let lines: Vec<&str> =
            defaults.map(|(_, line)| line).chain(settings.iter().copied()).collect();
        let mut config = format!("datasets:\n  t:\n    {}\n", lines.join("\n    "));
        if let Some(bucket) = &self.bucket {
            let places = regex::Regex::new(r"(: '?)(in\b|lake/)").unwrap();
            config = places.replace_all(&config, format!("${{1}}{}/$2", bucket.url)).into();
        }
        self.write("alluvium.yaml", config);
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        if let Some(bucket) = self.bucket.as_ref().filter(|_| name.starts_with("in")) {
            return bucket.put(name, content.as_ref());
        }
        let path = self.path(name);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(path, content).unwrap();
    }

    pub fn write_parquet(&self, name: &str, rows: &RecordBatch) {
        let mut writer =
            parquet::arrow::ArrowWriter::try_new(Vec::new(), rows.schema(), None).unwrap();
        writer.write(rows).unwrap();
        self.write(name, writer.into_inner().unwrap());
    }

    pub fn command(&self, arguments: &[&str]) -> Command {
        let mut command = Command::new(BINARY);
        isolated(&mut command)
            .args(arguments)
            .current_dir(self.folder.path())
            .env("ALLUVIUM_CACHE_DIR", scratch())
            .envs(self.bucket.iter().flat_map(|bucket| bucket.environment.clone()))
            .envs(self.variables.clone());
        command
    }

    pub fn run(&self, arguments: &[&str]) -> Ran {
        self.start(arguments).finish()
    }

    pub fn start(&self, arguments: &[&str]) -> Running {
        Running::start(self.command(arguments))
    }

    /// Runs the command up to the nth arrival at a step. None if it ends before that.
    pub fn pause_at(&self, arguments: &[&str], step: &str, nth: u32) -> Option<Running> {
        let mut command = self.command(arguments);
        command.env("ALLUVIUM_PAUSE_AT", format!("{step}:{nth}"));
        let mut running = Running::start(command);
        wait_until("it pauses or ends", || {
            running.stderr().contains("paused at") || running.has_ended()
        });
        running.stderr().contains("paused at").then_some(running)
    }

    /// Runs the dataset, which must succeed, and gives its summary.
    pub fn ingest(&self) -> Value {
        self.run(&["run", "--json"]).exits(0).json().remove(0)
    }

    /// Adds a file and ingests it.
    pub fn feed(&self, name: &str, content: &str) -> Value {
        self.write(&format!("in/{name}"), content);
        self.ingest()
    }

    /// Adds a file whole, for a host that is watching.
    pub fn drop_in(&self, name: &str, content: &str) {
        self.write("next", content);
        std::fs::rename(self.path("next"), self.path(&format!("in/{name}"))).unwrap();
    }

    /// Adds a file of these records and ingests it.
    pub fn feed_json(&self, records: &[Value]) -> Value {
        let count = std::fs::read_dir(self.path("in")).unwrap().count();
        self.feed(&format!("{count:04}.jsonl"), &json_lines(records))
    }

    pub fn rows(&self, sql: &str) -> Value {
        self.run(&["query", "--json", sql]).exits(0).json().into()
    }

    /// Each row as its values with commas between, and nothing for null.
    pub fn lines(&self, sql: &str) -> Vec<String> {
        let printed = self.run(&["query", "--format", "csv", sql]).exits(0).stdout;
        printed.lines().skip(1).map(str::to_owned).collect()
    }

    /// The values of a query's only column.
    pub fn column(&self, sql: &str) -> Value {
        let rows = self.run(&["query", "--json", sql]).exits(0).json();
        rows.iter().map(|row| row.as_object().unwrap().values().next().unwrap().clone()).collect()
    }

    /// The ACTIVE schema, as `id:long name:string`.
    pub fn schema(&self) -> String {
        let active = self.run(&["schema", "show", "t", "--json"]).exits(0).json().remove(0);
        let column =
            |column: &Value| format!("{}:{}", text(&column["name"]), text(&column["type"]));
        active["columns"].as_array().unwrap().iter().map(column).collect::<Vec<_>>().join(" ")
    }

    /// Each schema version, as `1 ACTIVE`.
    pub fn versions(&self) -> Vec<String> {
        let versions = self.run(&["schema", "history", "t", "--json"]).exits(0).json();
        versions
            .iter()
            .map(|version| format!("{} {}", version["version"], text(&version["status"])))
            .collect()
    }

    /// Each reject, as `position | stage | reason`.
    pub fn rejects(&self) -> Vec<String> {
        let rejects = self.run(&["rejects", "list", "t", "--json"]).exits(0).json();
        rejects
            .iter()
            .map(|r| ["position", "stage", "reason"].map(|key| text(&r[key])).join(" | "))
            .collect()
    }

    /// The actions of one kind in the log of `lake/t`, oldest first.
    pub fn actions(&self, kind: &str) -> Vec<Value> {
        let entries = (0..).map_while(|version| self.log_entry(version));
        let actions = entries.flat_map(|entry| {
            entry.lines().map(|line| serde_json::from_str(line).unwrap()).collect::<Vec<Value>>()
        });
        actions.filter_map(|action| action.get(kind).cloned()).collect()
    }

    /// One of the counts in the commits of `lake/t`, summed.
    pub fn total(&self, count: &str) -> u64 {
        self.actions("commitInfo").iter().filter_map(|info| info["alluvium"][count].as_u64()).sum()
    }

    pub fn commit_count(&self) -> usize {
        (0..).take_while(|&version| self.log_entry(version).is_some()).count()
    }

    fn log_entry(&self, version: u64) -> Option<String> {
        let name = format!("lake/t/_delta_log/{version:020}.json");
        match &self.bucket {
            Some(bucket) => String::from_utf8(bucket.get(&name)?).ok(),
            None => std::fs::read_to_string(self.path(&name)).ok(),
        }
    }
}

impl Drop for Project {
    fn drop(&mut self) {
        if std::thread::panicking() || !*self.is_for_others.get_mut() {
            return;
        }
        let entries = walkdir::WalkDir::new(self.folder.path()).into_iter();
        let entries = entries.filter_entry(|entry| entry.file_name() != "_alluvium").flatten();
        for log in entries.filter(|entry| entry.file_name() == "_delta_log") {
            let table = log.path().parent().unwrap();
            let Some(read) = other_readers(table, false, None) else { return };
            // A table that the test has damaged is unreadable to us too.
            let is_whole = || {
                let query = format!("SELECT * FROM \"{}\"", table.display());
                self.run(&["query", "--format", "csv", &query]).code == Some(0)
            };
            assert!(
                read["error"].is_null() || !is_whole(),
                "{}: {}",
                table.display(),
                read["error"]
            );
        }
    }
}

pub fn json_lines<'a>(records: impl IntoIterator<Item = &'a Value>) -> String {
    records.into_iter().map(|record| format!("{record}\n")).collect()
}

pub fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_else(|| panic!("{value} is not text"))
}

/// A plain copy: the files get new times.
pub fn copy_tree(from: &Path, to: &Path) {
    for entry in walkdir::WalkDir::new(from) {
        let entry = entry.unwrap();
        let target = to.join(entry.path().strip_prefix(from).unwrap());
        if entry.file_type().is_dir() {
            std::fs::create_dir_all(target).unwrap();
        } else {
            std::fs::write(target, std::fs::read(entry.path()).unwrap()).unwrap();
        }
    }
}

impl Ran {
    #[track_caller]
    pub fn exits(self, code: i32) -> Self {
        assert_eq!(self.code, Some(code), "\n{}\n{}", self.stdout, self.stderr);
        self
    }

    #[track_caller]
    pub fn says(self, part: &str) -> Self {
        assert!(self.stderr.contains(part), "{part:?} is not in:\n{}", self.stderr);
        self
    }

    #[track_caller]
    pub fn prints(self, part: &str) -> Self {
        assert!(self.stdout.contains(part), "{part:?} is not in:\n{}", self.stdout);
        self
    }

    pub fn json(&self) -> Vec<Value> {
        self.stdout.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }
}

impl Running {
    pub fn start(mut command: Command) -> Self {
        let [stdout, stderr] = [(); 2].map(|()| tempfile::NamedTempFile::new().unwrap());
        let stream = |file: &tempfile::NamedTempFile| File::create(file.path()).unwrap();
        let child = command
            .stdin(Stdio::piped())
            .stdout(stream(&stdout))
            .stderr(stream(&stderr))
            .spawn()
            .unwrap();
        Self { child, stdout, stderr }
    }

    pub fn stderr(&self) -> String {
        String::from_utf8_lossy(&std::fs::read(self.stderr.path()).unwrap()).into_owned()
    }

    /// Where it serves HTTP.
    pub fn address(&self) -> String {
        wait_until("it serves", || {
            self.stderr().contains("on http://") || self.stderr().starts_with("error")
        });
        let log = self.stderr();
        log.split("on http://")
            .nth(1)
            .expect(&log)
            .chars()
            .take_while(|c| c.is_ascii_digit() || ".:".contains(*c))
            .collect()
    }

    /// The body that `--metrics` serves at `path`, and the status code.
    pub fn get(&self, path: &str) -> (String, u16) {
        let mut connection = std::net::TcpStream::connect(self.address()).unwrap();
        write!(connection, "GET {path} HTTP/1.0\r\n\r\n").unwrap();
        let answer = std::io::read_to_string(connection).unwrap();
        (answer.split_once("\r\n\r\n").unwrap().1.to_owned(), answer[9..12].parse().unwrap())
    }

    /// Asks a service to stop, and waits for it.
    pub fn stop(self) -> Ran {
        self.signal("TERM");
        self.finish()
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn has_ended(&mut self) -> bool {
        self.child.try_wait().unwrap().is_some()
    }

    pub fn signal(&self, name: &str) {
        let kill = format!("kill -{name} {}", self.child.id());
        assert!(Command::new("sh").args(["-c", &kill]).status().unwrap().success());
    }

    pub fn unpause(&mut self) {
        self.child.stdin.as_mut().unwrap().write_all(b"\n").unwrap();
    }

    /// Lets a paused process go on to its end.
    pub fn resume(mut self) -> Ran {
        self.unpause();
        self.finish()
    }

    pub fn finish(mut self) -> Ran {
        wait_until("it ends", || self.has_ended());
        let stdout = std::fs::read_to_string(self.stdout.path()).unwrap();
        Ran { code: self.child.wait().unwrap().code(), stdout, stderr: self.stderr() }
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
