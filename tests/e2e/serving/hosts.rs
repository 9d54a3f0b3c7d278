//! Changes under load, and several hosts on one registry.

use std::sync::atomic::{AtomicBool, Ordering};

use serde_json::{Value, json};

use super::postgres::{PASSWORD, Postgres, shared};
use super::server::{Server, feed, project};
use crate::kafka::broker::{self, assert_ids, wait_for_read};
use crate::outside::plugin;
use crate::project::{Project, text, wait_until};

/// Version 1 marks its rows `one`, version 2 `ONE`, and version 3 drops the mark.
fn upgrade_while_streaming(registry: Option<String>, host_count: usize) {
    let topic = broker::shared().topic(4, &[]);
    let project = registry
        .iter()
        .fold(Project::empty(), |it, url| it.with_variable("ALLUVIUM_REGISTRY", url));
    let servers: Vec<Server> = (0..host_count).map(|_| Server::start(&project, &[])).collect();
    let attach = |version: u8, act: &str| {
        // A custom section makes it another component.
        let component =
            [std::fs::read(plugin("probe")).unwrap(), vec![0, 3, 2, b'v', b'0' + version]];
        project.write("p.wasm", component.concat());
        let name = format!("marker@{version}");
        project.run(&["plugin", "push", "p.wasm", &name, "--server", &servers[0].url]).exits(0);
        let plugins =
            format!("plugins: [{{ use: {name}, config: {{ act: {act}, column: mark }} }}]");
        project.configure(&[&topic.source("", ""), &plugins, "batch: { interval: 100ms }"]);
        project.run(&["apply", "--server", &servers[0].url])
    };
    let commits_of = |name: &str| {
        let commits = project.actions("commitInfo");
        commits
            .iter()
            .filter(|it| it["alluvium"]["plugins"][0]["use"] == name && it["alluvium"]["read"] != 0)
            .count()
    };

    let is_done = AtomicBool::new(false);
    let sent = std::thread::scope(|scope| {
        let producer = scope.spawn(|| {
            let mut sent = 0;
            // The bound ends it if an assertion fails.
            while !is_done.load(Ordering::Relaxed) && sent < 200_000 {
                let values: Vec<_> = (sent..sent + 100)
                    .map(|id| (id % 4, json!({"id": id, "mark": "one"}).to_string()))
                    .collect();
                topic.send(
                    values
                        .iter()
                        .map(|(partition, value)| topic.record(*partition, value.as_bytes())),
                );
                sent += 100;
                std::thread::sleep(std::time::Duration::from_millis(50));
            }
            sent
        });
        attach(1, "pass").exits(0);
        wait_until("version 1 has written", || commits_of("marker@1") >= 5);
        attach(2, "upper").exits(0).prints("stored as revision 2; checked on");
        wait_until("version 2 has written", || commits_of("marker@2") >= 5);
        attach(3, "drop").exits(3).says("no longer yields column `mark`").says("- mark string");
        servers.iter().for_each(|server| _ = server.wait_for("/datasets/t/metrics", "revision", 2));
        is_done.store(true, Ordering::Relaxed);
        producer.join().unwrap()
    });
    wait_for_read(&project, sent as u64);
    assert_ids(&project, 0..sent);

    let history = servers[0].get("/datasets/t/history?limit=1000");
    let written_by = |name: &str| -> u64 {
        let commits = history["commits"].as_array().unwrap().iter();
        commits
            .filter(|it| it["plugins"][0]["use"] == name)
            .map(|it| it["written"].as_u64().unwrap())
            .sum()
    };
    let expected =
        [format!("ONE,{}", written_by("marker@2")), format!("one,{}", written_by("marker@1"))];
    assert_eq!(project.lines("SELECT mark, count(*) FROM t GROUP BY mark ORDER BY mark"), expected);
    for server in servers {
        assert_eq!(server.get("/datasets/t")["revision"], 2);
        server.running.stop().exits(0);
    }
}

#[test]
#[ignore = "needs Kafka: make test-all"]
fn a_plugin_is_upgraded_while_a_topic_streams() {
    upgrade_while_streaming(None, 1);
}

#[test]
#[ignore = "needs Kafka and PostgreSQL: make test-all"]
fn two_hosts_share_a_topic_and_both_take_up_an_upgrade() {
    upgrade_while_streaming(Some(shared().database()), 2);
}

#[test]
#[ignore = "needs PostgreSQL: make test-all"]
fn datasets_go_on_while_the_registry_is_away() {
    let postgres = Postgres::start();
    let project = project(&[]).with_variable("ALLUVIUM_REGISTRY", &postgres.database());
    project.run(&["apply"]).exits(0);
    let server = Server::start(&project, &[]);
    feed(&project, "a.csv", "id\n1\n");
    drop(postgres);
    server.wait_for("/health", "status", "failing");
    server.call("GET /health").is(503);
    feed(&project, "b.csv", "id\n2\n");
    let problem = server.call("GET /datasets").refuses(503, "the registry postgres://127.0.0.1:");
    let log = server.running.stop().exits(0).says("The datasets go on as they are").stderr;
    assert!(!format!("{problem}{log}").contains(PASSWORD));
}

#[test]
fn a_host_that_cannot_load_a_revision_keeps_the_old_one() {
    let project = project(&[]);
    project.run(&["apply"]).exits(0);
    let server = Server::start(&project, &[]);
    feed(&project, "a.csv", "name\nann\n");
    // Only the command has the secret.
    project.configure(&["plugins: [{ use: 'builtin:mask', config: { column: name, mode: hash, key: '${secret:key}' } }]"]);
    let project = project.with_variable("ALLUVIUM_SECRET_KEY", "made-up-mask-key");
    project.run(&["apply"]).exits(0);
    let error = || server.get("/datasets/t/metrics")["error"].clone();
    wait_until("it has tried", || error() != Value::Null);
    assert!(
        text(&error()).contains("revision 2 cannot be used on this host, so 1 goes on"),
        "{}",
        error()
    );
    feed(&project, "b.csv", "name\nbo\n");
}
