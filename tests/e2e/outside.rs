//! What the tests need from outside the binary: built plugins, a second reader, public data.

use std::collections::HashMap;
use std::io::{BufRead, BufReader, Write};
use std::path::{Path, PathBuf};
use std::process::{ChildStdin, ChildStdout, Command, Stdio};
use std::sync::{LazyLock, Mutex};

use serde_json::Value;

pub const BINARY: &str = env!("CARGO_BIN_EXE_alluvium");

const NOT_INHERITED: [&str; 6] =
    ["AWS_", "AZURE_", "GOOGLE_", "ALLUVIUM_REGISTRY", "ALLUVIUM_SERVER", "ALLUVIUM_TOKEN"];

pub fn workspace() -> &'static Path {
    // Asked at run time, because another checkout may have built this binary. Cargo starts it in `host`.
    static HOST: std::sync::LazyLock<PathBuf> =
        std::sync::LazyLock::new(|| std::env::current_dir().unwrap());
    HOST.parent().unwrap()
}

/// Kept between runs, for the built plugins and their compiled code.
pub fn scratch() -> &'static Path {
    Path::new(env!("CARGO_TARGET_TMPDIR"))
}

/// The build script has compiled Arrow for WebAssembly there, which Rust plugins can reuse.
fn wasm_target() -> PathBuf {
    scratch().with_file_name("builtin")
}

/// Builds the plugin once for all tests, and gives its path.
pub fn plugin(name: &str) -> String {
    static BUILT: LazyLock<Mutex<HashMap<String, String>>> = LazyLock::new(Mutex::default);
    let build = || {
        let folder = match name.split_once('-') {
            _ if ["probe", "reach"].contains(&name) => format!("tests/guests/{name}"),
            Some(("conformance", language)) => format!("tests/conformance/{language}"),
            Some(("example", language)) => format!("plugins/examples/{language}"),
            _ => format!("plugins/{name}"),
        };
        let path = scratch().join(format!("{name}.wasm"));
        let built = Command::new(BINARY)
            .args(["plugin", "build"])
            .arg(workspace().join(folder))
            .arg("-o")
            .arg(&path)
            .env("ALLUVIUM_CACHE_DIR", scratch())
            .env("CARGO_TARGET_DIR", wasm_target())
            .output()
            .unwrap();
        assert!(built.status.success(), "{}", String::from_utf8_lossy(&built.stderr));
        path.display().to_string()
    };
    BUILT.lock().unwrap().entry(name.to_owned()).or_insert_with(build).clone()
}

/// The table as DuckDB and both readers of Python's deltalake agree on it: `rows`, `version` and
/// `id`. With `filter_on`, the rows are fetched through filters on that column.
pub fn second_reader(table: &Path, filter_on: Option<&str>) -> Option<Value> {
    let read = other_readers(table, true, filter_on)?;
    assert!(read["error"].is_null(), "{}: {}", table.display(), read["error"]);
    Some(read)
}

/// The answer of `read_delta.py`, which has an `error` if a reader fails or two disagree.
pub fn other_readers(table: &Path, wants_rows: bool, filter_on: Option<&str>) -> Option<Value> {
    static READERS: LazyLock<Option<Mutex<Helper>>> = LazyLock::new(|| {
        let python =
            tool("venv/bin/python", "every check by other readers: `make test` installs them");
        python.map(|python| Mutex::new(Helper::with(&python, "read_delta.py", &[])))
    });
    Some(READERS.as_ref()?.lock().unwrap().ask(&serde_json::json!([table, wants_rows, filter_on])))
}

/// What a script in `tests` prints, which is JSON.
pub fn python(script: &str, arguments: &[&str]) -> Option<Value> {
    let python =
        tool("venv/bin/python", "the check by a second Delta reader: `make test` installs it")?;
    let ran = Command::new(python)
        .arg("-B")
        .arg(workspace().join("tests").join(script))
        .args(arguments)
        .output()
        .unwrap();
    assert!(
        ran.status.success(),
        "{}",
        String::from_utf8_lossy(&[ran.stdout, ran.stderr].concat())
    );
    Some(serde_json::from_slice(&ran.stdout).unwrap())
}

/// A script in `tests` that answers in lines of JSON, and ends when its standard input closes.
pub struct Helper {
    pub greeting: Value,
    orders: ChildStdin,
    answers: BufReader<ChildStdout>,
}

impl Helper {
    pub fn start(script: &str, arguments: &[&str]) -> Self {
        let python = tool("engines-venv/bin/python", "a test with other engines or a store");
        Self::with(&python.expect("`make test-all` installs them"), script, arguments)
    }

    fn with(python: &Path, script: &str, arguments: &[&str]) -> Self {
        let mut command = Command::new(python);
        command
            .arg("-B")
            .arg(workspace().join("tests").join(script))
            .args(arguments)
            .current_dir(scratch());
        let mut child =
            isolated(&mut command).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let (orders, answers) =
            (child.stdin.take().unwrap(), BufReader::new(child.stdout.take().unwrap()));
        std::thread::spawn(move || child.wait());
        let mut helper = Self { greeting: Value::Null, orders, answers };
        helper.greeting = helper.answer();
        helper
    }

    pub fn ask(&mut self, order: &Value) -> Value {
        writeln!(self.orders, "{order}").unwrap();
        self.answer()
    }

    fn answer(&mut self) -> Value {
        let mut line = String::new();
        self.answers.read_line(&mut line).unwrap();
        line.parse().expect("the helper has ended")
    }
}

/// Without this machine's cloud credentials and registry, and with no look-up of any.
pub fn isolated(command: &mut Command) -> &mut Command {
    let names = std::env::vars_os().filter_map(|(name, _)| name.into_string().ok());
    for name in names.filter(|name| NOT_INHERITED.iter().any(|of| name.starts_with(of))) {
        command.env_remove(name);
    }
    command.env("CARGO_TARGET_DIR", wasm_target()).envs([
        ("AWS_EC2_METADATA_DISABLED", "true"),
        ("AWS_CONFIG_FILE", "aws/config"),
        ("AWS_SHARED_CREDENTIALS_FILE", "aws/credentials"),
        ("NO_PROXY", "127.0.0.1"),
    ])
}

pub fn public_data(name: &str) -> Option<PathBuf> {
    let folder = std::env::var_os("ALLUVIUM_TEST_DATA");
    if folder.is_none() {
        skipped(&format!("the check on {name}: ALLUVIUM_TEST_DATA is not set"));
    }
    Some(Path::new(&folder?).join(name))
}

/// Something that set-up installs into the target folder.
pub fn tool(path: &str, what_needs_it: &str) -> Option<PathBuf> {
    let path = scratch().with_file_name(path);
    if !path.exists() {
        assert!(
            std::env::var_os("ALLUVIUM_TEST_REQUIRE_TOOLS").is_none(),
            "cannot run {what_needs_it}"
        );
        skipped(what_needs_it);
        return None;
    }
    Some(path)
}

/// Straight to standard error, past the harness, which hides the output of tests that pass.
pub fn skipped(what: &str) {
    let test = std::thread::current();
    let line = format!("{}: SKIPPED {what}\n", test.name().unwrap_or("a test"));
    std::io::stderr().write_all(line.as_bytes()).unwrap();
}
