//! Definitions, revisions and plugin versions, in both databases.

use serde_json::json;

use super::postgres::execute;
use super::server::{QUICK, Server, definition, each, feed, project};
use crate::outside::plugin;
use crate::project::Project;

on_both_databases!(
    apply_shows_the_difference_and_stores_revisions,
    a_plugin_version_never_changes,
    a_chain_that_would_break_the_table_is_refused,
    of_racing_updates_one_wins_and_the_others_get_412,
    of_racing_datasets_only_one_gets_a_table,
    deleting_keeps_the_table_and_its_positions,
    hosts_that_start_together_migrate_once,
    a_newer_format_is_refused,
    odd_text_is_refused_or_kept_whole,
);

fn with_chain(project: &Project, entries: &str) {
    project.configure(&[&QUICK[..], &[&format!("plugins: [{entries}]")]].concat());
}

fn apply_shows_the_difference_and_stores_revisions(project: Project) {
    project
        .run(&["apply", "--dry-run"])
        .exits(0)
        .prints("+  files: in")
        .prints("t: would be revision 1");
    project.run(&["apply"]).exits(0).prints("t: stored as revision 1");
    assert_eq!(project.run(&["apply"]).exits(0).stdout, "t: unchanged at revision 1\n");
    project.configure(&[QUICK[0], "batch: { interval: '${WAIT:-5s}' }"]);
    project
        .run(&["apply"])
        .exits(0)
        .prints("-  interval: 10ms\n  +  interval: 5s")
        .prints("revision 2");

    project
        .run(&["dataset", "rollback", "t"])
        .exits(0)
        .prints("revision 3 has the definition of the revision before");
    let revisions = project.run(&["dataset", "revisions", "t", "--json"]).exits(0).json();
    let intervals: Vec<_> =
        revisions.iter().map(|it| &it["definition"]["batch"]["interval"]).collect();
    assert_eq!(intervals, ["10ms", "5s", "10ms"]);
    project.run(&["dataset", "rollback", "t", "--to", "9"]).exits(2).says("It has 1 to 3");

    // With no config, commands find the registry's datasets.
    std::fs::remove_file(project.path("alluvium.yaml")).unwrap();
    assert_eq!(project.feed("a.csv", "id\n1\n")["written"], 1);
    project.run(&["schema", "add-column", "t", "note", "string"]).exits(0);
    let audit = project.run(&["dataset", "audit", "t", "--json"]).exits(0).json().into();
    assert_eq!(
        each(&audit, "action"),
        json!(["schema.add-column", "dataset.update", "dataset.update", "dataset.create"])
    );
}

fn a_plugin_version_never_changes(project: Project) {
    let push = |file: &str, name: &str| project.run(&["plugin", "push", file, name]);
    push(&plugin("probe"), "probe@1").exits(0).prints("`use: probe@1`");
    push(&plugin("probe"), "probe@1").exits(0);
    push("builtin:mask", "probe@1").exits(1).says("a version never changes");
    push("alluvium.yaml", "probe@2").exits(2).says("it is not a WebAssembly file");
    push(&plugin("probe"), "probe").exits(2).says("NAME@VERSION");

    with_chain(&project, "{ use: probe@2 }");
    project.run(&["apply"]).exits(2).says("has only probe@1");
    with_chain(&project, "{ use: probe@1, config: { act: upper, column: name } }");
    project.run(&["apply"]).exits(0);
    project.feed("a.csv", "name\nann\n");
    assert_eq!(project.lines("SELECT name FROM t"), ["ANN"]);
    project.run(&["table", "history", "t"]).exits(0).prints("probe@1 (");
    let listed = project.run(&["plugin", "list", "--json"]).exits(0).json().into();
    assert_eq!(each(&listed, "used_by"), json!([["t"]]));
    project.run(&["plugin", "pull", "probe@1", "-o", "p.wasm"]).exits(0);
    assert!(
        std::fs::read(project.path("p.wasm")).unwrap() == std::fs::read(plugin("probe")).unwrap()
    );
}

fn a_chain_that_would_break_the_table_is_refused(project: Project) {
    project.run(&["plugin", "push", &plugin("probe"), "probe@1"]).exits(0);
    project.run(&["apply"]).exits(0);
    project.feed("a.csv", "id,name\n1,ann\n");
    for (config, code, message) in [
        ("act: drop, column: name", 3, "The difference from the table:\n  - name string"),
        ("act: report, into: id", 3, "  ~ id long -> string"),
        ("act: fail", 1, "the rates are out of date"),
        ("act: reject, column: name, suffix: n", 1, "every record of the sample would be rejected"),
        ("act: sing", 2, "unknown variant `sing`"),
    ] {
        with_chain(&project, &format!("{{ use: probe@1, config: {{ {config} }} }}"));
        project.run(&["apply"]).exits(code).says(message);
    }
    assert_eq!((project.commit_count(), project.versions()), (1, vec!["1 ACTIVE".into()]));

    with_chain(&project, "{ use: probe@1, config: { act: drop, column: name } }");
    project
        .run(&["apply", "--force"])
        .exits(0)
        .prints("stored as revision 2")
        .says("no longer yields");
    project.drop_in("b.csv", "id,name\n2,bo\n");
    project.run(&["run", "--registered"]).exits(3);
    project.run(&["dataset", "rollback", "t"]).exits(0);
    project.run(&["run", "--registered"]).exits(0);
    assert_eq!(project.lines("SELECT name FROM t ORDER BY id"), ["ann", "bo"]);
}

/// Each on one of two hosts, all at once.
fn race(servers: &[Server; 2], request: impl Fn(&Server, usize) -> u16 + Sync) -> Vec<u16> {
    let (start, request) = (&std::sync::Barrier::new(4), &request);
    let mut statuses: Vec<u16> = std::thread::scope(|scope| {
        let racers = [0, 1, 2, 3]
            .map(|n| scope.spawn(move || (start.wait(), request(&servers[n % 2], n)).1));
        racers.map(|racer| racer.join().unwrap()).into()
    });
    statuses.sort_unstable();
    statuses
}

fn of_racing_updates_one_wins_and_the_others_get_412(project: Project) {
    let servers = [(); 2].map(|()| Server::start(&project, &[]));
    let first = servers[0].create("t", &definition()).is(201);
    for round in 1..=5 {
        let read = servers[1].call("GET /datasets/t").is(200);
        let headers = [("content-type", "application/json"), ("if-match", read.header("etag"))];
        let statuses = race(&servers, |server, n| {
            let change = json!({"definition": {"batch": {"max_rows": round * 10 + n}}});
            server.request("PATCH /datasets/t", &headers, change.to_string()).status
        });
        assert_eq!((statuses, &read.json()["revision"]), (vec![200, 412, 412, 412], &json!(round)));
    }
    let stale = [("if-match", first.header("etag"))];
    servers[0].request("DELETE /datasets/t", &stale, "").refuses(412, "Read it again");

    // Without If-Match each is applied to the one before, and none is lost.
    let statuses = race(&servers, |server, n| {
        server.patch(json!({"table": {"properties": {format!("p{n}"): "x"}}})).status
    });
    assert_eq!(statuses, [200; 4]);
    assert_eq!(
        servers[0].get("/datasets/t")["definition"]["table"]["properties"]
            .as_object()
            .unwrap()
            .len(),
        4
    );
}

fn of_racing_datasets_only_one_gets_a_table(project: Project) {
    let servers = [(); 2].map(|()| Server::start(&project, &[]));
    assert_eq!(
        race(&servers, |server, n| server.create(&format!("d{n}"), &definition()).status),
        [201, 422, 422, 422]
    );
}

fn deleting_keeps_the_table_and_its_positions(project: Project) {
    let server = Server::start(&project, &[]);
    let created = server.create("t", &definition()).is(201);
    assert_eq!(created.header("location"), "/datasets/t");
    server.create("t", &definition()).refuses(409, "is registered already");
    feed(&project, "a.csv", "id\n1\n");
    let gold = json!({"source": {"sql": "SELECT count(*) AS n FROM t"}, "table": {"path": "lake/gold", "mode": "replace"}});
    server.create("gold", &gold).is(201);
    let by_id = format!("/datasets/{}", created.json()["id"].as_str().unwrap());
    assert_eq!(server.get(&by_id)["name"], "t");
    server.call(&format!("DELETE {by_id}")).refuses(409, "`gold` reads `t`");
    server.call("DELETE /datasets/gold").is(204);
    server.call(&format!("DELETE {by_id}")).is(204);
    server.call("GET /datasets/t").refuses(404, "no dataset `t`");
    server.wait_for("/health", "datasets", json!({}));

    server.create("t", &definition()).is(201);
    server.request("DELETE /datasets/t", &[("if-match", created.header("etag"))], "").is(412);
    feed(&project, "b.csv", "id\n2\n");
    assert_eq!(project.lines("SELECT id FROM t ORDER BY id"), ["1", "2"]);
}

fn hosts_that_start_together_migrate_once(project: Project) {
    let datasets = (0..4)
        .map(|n| format!("  d{n}: {{ source: {{ files: in }}, table: {{ path: lake/{n} }} }}\n"));
    project.write("alluvium.yaml", format!("datasets:\n{}", datasets.collect::<String>()));
    for running in ["d0", "d1", "d2", "d3"].map(|name| project.start(&["apply", name])) {
        running.finish().exits(0);
    }
    assert_eq!(
        project.run(&["dataset", "list", "--registered", "--json"]).exits(0).json().len(),
        4
    );
}

fn a_newer_format_is_refused(project: Project) {
    project.run(&["apply"]).exits(0);
    let command = project.command(&[]);
    let given = command
        .get_envs()
        .find(|(name, _)| *name == "ALLUVIUM_REGISTRY")
        .and_then(|(_, url)| url?.to_str());
    let file = format!("sqlite://{}", project.path(".alluvium/registry.db").display());
    execute(given.unwrap_or(&file), "INSERT INTO alluvium_migrations VALUES (2)");
    project.run(&["apply"]).exits(1).says("has format 2, and this release reads up to 1. Upgrade");
}

fn odd_text_is_refused_or_kept_whole(project: Project) {
    let server = Server::start(&project, &[]);
    for name in ["", "a/b", "..", "a\0", "5f1c0d0e-7b7a-4c7e-9d55-0123456789ab"] {
        server.create(name, &definition()).refuses(422, "cannot be a dataset's name");
    }
    server.create("t", &definition()).is(201);
    let odd = "'; DROP TABLE x; -- \0 é $1 $${HOME}";
    server.patch(json!({"table": {"properties": {"note": odd}}})).is(200);
    assert_eq!(server.get("/datasets/t")["definition"]["table"]["properties"]["note"], odd);
    assert_eq!(server.get("/audit?dataset=%00"), json!({"entries": []}));
    server.call("GET /plugins/%00/1").is(422);
    server
        .patch(json!({"batch": {"max_row": 1}}))
        .refuses(422, "`batch.max_row`: unknown key `max_row`. Did you mean `max_rows`?");
}

#[test]
fn a_config_runs_and_a_dry_run_checks_without_making_a_registry() {
    let project = project(&[]);
    project.feed("a.csv", "id\n1\n");
    project.run(&["apply", "--dry-run"]).exits(0);
    project.run(&["plugin", "list"]).exits(0);
    project
        .run(&["run", "--registered"])
        .exits(2)
        .says("there is no registry at .alluvium/registry.db");
    assert!(!project.path(".alluvium").exists());
}

#[test]
fn apply_stores_nothing_that_would_be_read_otherwise_or_is_a_secret() {
    let project = project(&[]).with_variable("MASK_KEY", "made-up-mask-key");
    project.configure(&["source: { files: in, csv: { nulls: [1.50] } }"]);
    project.run(&["apply"]).exits(2).says("text that reads as a number");
    with_chain(
        &project,
        "{ use: 'builtin:mask', config: { column: a, mode: hash, key: '${MASK_KEY}' } }",
    );
    project.run(&["apply"]).exits(2).says("looks like a secret").says("${secret:MASK_KEY}");
}

#[test]
fn the_check_is_on_the_newest_input() {
    let project = project(&[]);
    project.run(&["apply"]).exits(0);
    project.feed("a.csv", &format!("name\n{}", "old\n".repeat(10_001)));
    project.feed("b.csv", "name\nnew\n");
    project.configure(&[&format!(
        "plugins: [{}]",
        crate::project::probe("act: panic_on, column: name, suffix: new", "")
    )]);
    project.run(&["apply"]).exits(1).says("a bad row");
}
