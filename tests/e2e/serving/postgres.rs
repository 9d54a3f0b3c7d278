//! PostgreSQL on loopback, and a test's own database in it.

use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};
use std::sync::LazyLock;

use sqlx::Connection;

use super::server::RUNTIME;
use crate::kafka::broker::free_ports;
use crate::outside::workspace;

pub const PASSWORD: &str = "made-up-database-password";

pub struct Postgres {
    url: String,
    /// It ends the server when its standard input closes.
    script: Child,
}

pub fn shared() -> &'static Postgres {
    static SHARED: LazyLock<Postgres> = LazyLock::new(Postgres::start);
    &SHARED
}

impl Postgres {
    pub fn start() -> Self {
        let ([port], mut ready) = (free_ports(), String::new());
        let mut script = Command::new(workspace().join("scripts/postgres.sh"))
            .args(["start", &port.to_string(), PASSWORD])
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::null())
            .spawn()
            .unwrap();
        BufReader::new(script.stdout.take().unwrap()).read_line(&mut ready).unwrap();
        assert_eq!(ready, "ready\n", "`make test-all` installs PostgreSQL");
        Self { url: format!("postgres://alluvium:{PASSWORD}@127.0.0.1:{port}"), script }
    }

    /// The URL of a new one.
    pub fn database(&self) -> String {
        let name = format!("test_{}", uuid::Uuid::new_v4().simple());
        execute(&format!("{}/postgres", self.url), &format!("CREATE DATABASE {name}"));
        format!("{}/{name}", self.url)
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        let _ = self.script.wait();
    }
}

/// In either database.
pub fn execute(url: &str, statement: &str) {
    sqlx::any::install_default_drivers();
    RUNTIME.block_on(async {
        let mut connection = sqlx::AnyConnection::connect(url).await.unwrap();
        sqlx::raw_sql(sqlx::AssertSqlSafe(statement)).execute(&mut connection).await.unwrap();
    });
}
