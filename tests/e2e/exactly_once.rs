//! Crashes and races: each record ends up once, in the table or in the rejects.

use std::time::Duration;

use serde_json::{Value, json};

use crate::outside::second_reader;
use crate::project::{Project, copy_tree, probe, wait_until};

/// Every step around a commit. The `other-` ones are around the commit to the rejects table.
const STEPS: [&str; 7] = [
    "data-written",
    "prepared",
    "commit",
    "committed",
    "checkpoint",
    "other-commit",
    "other-committed",
];

fn numbered(count: usize, max_rows: usize) -> Project {
    numbered_in(Project::empty(), count, max_rows)
}

/// Records 0 to `count` in three forms. Those that end in 7 are rejected as they are decoded.
pub fn numbered_in(project: Project, count: usize, max_rows: usize) -> Project {
    project.configure(&[
        "source: { files: in, types: { id: long, n: long } }",
        "table: { path: lake/t, properties: { delta.checkpointInterval: '2' } }",
        &format!("batch: {{ max_rows: {max_rows} }}"),
    ]);
    let n = |id: usize| if id % 10 == 7 { format!("\"bad {id}\"") } else { "1".into() };
    let object = |id| format!("{{\"id\": {id}, \"n\": {}}}", n(id));
    let third = count / 3;
    project.write("in/a.jsonl", (0..third).map(|id| object(id) + "\n").collect::<String>());
    project.write(
        "in/b.json",
        format!("[{}]", (third..2 * third).map(object).collect::<Vec<_>>().join(",")),
    );
    project.write(
        "in/c.csv",
        (2 * third..count).fold("id,n\n".to_owned(), |csv, id| csv + &format!("{id},{}\n", n(id))),
    );
    project
}

#[track_caller]
pub fn assert_each_once(project: &Project, count: usize) {
    let (bad, good): (Vec<usize>, Vec<usize>) = (0..count).partition(|id| id % 10 == 7);
    assert_eq!(project.column("SELECT id FROM t ORDER BY id"), json!(good));
    let rejected = "SELECT CAST(regexp_replace(payload, '.*bad (\\d+).*', '\\1') AS BIGINT) AS id FROM t_rejects ORDER BY 1";
    assert_eq!(project.column(rejected), json!(bad));
    assert_eq!(
        ["read", "passed", "rejected"].map(|count| project.total(count)),
        [count, good.len(), bad.len()].map(|n| n as u64)
    );
}

#[test]
fn a_kill_at_each_step_around_a_commit_loses_and_repeats_nothing() {
    kill_at_each_step(Project::empty, &[1, 2]);
}

pub fn kill_at_each_step(new: fn() -> Project, arrivals: &[u32]) {
    for step in STEPS {
        for &nth in arrivals {
            let project = numbered_in(new(), 90, 20);
            drop(
                project
                    .pause_at(&["run"], step, nth)
                    .unwrap_or_else(|| panic!("{step} is never reached")),
            );
            // Other batches, so that the next try does not end where this one did.
            let config = std::fs::read_to_string(project.path("alluvium.yaml")).unwrap();
            project.write("alluvium.yaml", config.replace("max_rows: 20", "max_rows: 33"));
            project.ingest();
            assert_each_once(&project, 90);
        }
    }
}

#[test]
fn kills_at_random_moments_lose_and_repeat_nothing() {
    let project = kill_at_random_moments(Project::empty, 3000);
    for (table, count) in [("lake/t", 2700), ("lake/t_rejects", 300)] {
        if let Some(read) = second_reader(&project.path(table), None) {
            assert_eq!(read["rows"].as_array().unwrap().len(), count);
        }
    }
}

pub fn kill_at_random_moments(new: fn() -> Project, count: usize) -> Project {
    let project = numbered_in(new(), count, 20);
    let mut random = fastrand::Rng::with_seed(2);
    let mut kills = 0;
    while project.commit_count() < count / 25 {
        let (before, mut running) = (project.commit_count(), project.start(&["run"]));
        // Mostly after a commit, or a slow machine would only ever be killed while starting.
        if random.u8(..4) > 0 {
            wait_until("it commits", || project.commit_count() > before || running.has_ended());
        }
        std::thread::sleep(Duration::from_micros(random.u64(..30_000)));
        kills += usize::from(!running.has_ended());
    }
    assert!(kills >= 5, "only {kills} runs were killed");
    project.ingest();
    assert_each_once(&project, count);
    project
}

#[test]
fn a_process_that_is_overtaken_at_any_step_repeats_nothing() {
    overtake_at_each_step(Project::empty, &[1, 2]);
}

/// At the first arrival before a commit, neither process has found a table.
pub fn overtake_at_each_step(new: fn() -> Project, arrivals: &[u32]) {
    for step in STEPS {
        for &nth in arrivals {
            let project = numbered_in(new(), 90, 20);
            let slow = project.pause_at(&["run"], step, nth).unwrap();
            project.ingest();
            slow.resume().exits(0);
            assert_each_once(&project, 90);
        }
    }
}

#[test]
fn processes_that_race_freely_share_the_records() {
    (0..3).for_each(|_| race(Project::empty(), 600));
}

pub fn race(project: Project, count: usize) {
    let project = numbered_in(project, count, 15);
    let racers = [(); 3].map(|()| project.start(&["run", "--json"]));
    let read = racers.map(|racer| racer.finish().exits(0).json()[0]["read"].as_u64().unwrap());
    assert_eq!(read.iter().sum::<u64>(), count as u64);
    assert_each_once(&project, count);
    assert_eq!(project.actions("metaData").len(), 1);
}

#[test]
fn a_commit_that_another_engine_overwrites_is_made_again() {
    let project = numbered(6, 2);
    let paused = project.pause_at(&["run"], "committed", 2).unwrap();
    project.write("lake/t/_delta_log/00000000000000000001.json", "{\"commitInfo\":{}}\n");
    paused.resume().exits(0);
    assert_eq!(project.column("SELECT id FROM t ORDER BY id"), json!([0, 1, 2, 3, 4, 5]));
}

#[test]
fn the_config_the_input_and_the_tables_are_all_that_is_needed() {
    let first = numbered(90, 20);
    drop(first.pause_at(&["run"], "committed", 2).unwrap());
    let second = Project::empty();
    for kept in ["in", "lake"] {
        copy_tree(&first.path(kept), &second.path(kept));
    }
    std::fs::copy(first.path("alluvium.yaml"), second.path("alluvium.yaml")).unwrap();
    drop(first);

    let mut run = second.command(&["run", "--json"]);
    run.env("ALLUVIUM_CACHE_DIR", second.path("new-cache")).env("HOME", second.path("new-home"));
    let ran = crate::project::Running::start(run).finish().exits(0);
    assert!(!ran.stderr.contains("changed"), "{}", ran.stderr);
    assert_eq!(ran.json()[0]["read"], 50);
    assert_each_once(&second, 90);
}

#[test]
fn a_config_that_changes_after_a_crash_puts_no_record_in_both_tables() {
    for step in ["commit", "committed"] {
        let rejecting = |suffix| {
            format!(
                "plugins: [{}]",
                probe(&format!("act: reject, column: id, suffix: '{suffix}'"), "")
            )
        };
        let project = Project::new(&[&rejecting(1)]);
        project.write("in/a.csv", "id\n1\n2\n3\n");
        drop(project.pause_at(&["run"], step, 1).unwrap());
        project.configure(&[&rejecting(2)]);
        project.ingest();
        let everywhere =
            "SELECT id FROM t UNION ALL SELECT CAST(payload AS BIGINT) FROM t_rejects ORDER BY 1";
        assert_eq!(project.column(everywhere), json!([1, 2, 3]));
    }
}

#[test]
fn a_retry_of_rejects_that_is_killed_or_overtaken_sends_each_through_once() {
    for (step, is_killed) in
        [("commit", true), ("committed", true), ("other-commit", true), ("commit", false)]
    {
        let project = Project::new(&["source: { files: in, types: { id: byte } }"]);
        project.feed("a.csv", "id\n1\n300\n400\nx\n");
        project.configure(&[
            "source: { files: in, types: { id: long } }",
            "schema: { evolution: rewrite }",
        ]);
        project.feed("b.csv", "id\n2\n");
        let retry = ["rejects", "retry", "t"];
        let paused = Some(project.pause_at(&retry, step, 1).unwrap()).filter(|_| !is_killed);
        project.run(&retry);
        paused.map(|paused| paused.resume());
        assert_eq!(
            project.column("SELECT id FROM t ORDER BY id"),
            json!([1, 2, 300, 400]),
            "{step}"
        );
        assert_eq!(project.column("SELECT payload FROM t_rejects"), json!(["x"]), "{step}");
    }
}

#[test]
fn a_table_without_its_state_is_refused_rather_than_filled_again() {
    let project = Project::new(&[]);
    project.feed("a.csv", "id\n1\n");
    std::fs::remove_dir_all(project.path("lake/t/_alluvium")).unwrap();
    project.run(&["run"]).exits(1).says("is missing, so it is not known what the table holds");
    assert_eq!(project.commit_count(), 1);
}

#[test]
fn state_from_a_newer_release_is_refused() {
    let project = Project::new(&[]);
    project.feed("a.csv", "id\n1\n");
    let manifest =
        project.path("lake/t/_alluvium/files").read_dir().unwrap().next().unwrap().unwrap().path();
    let mut document: Value = serde_json::from_slice(&std::fs::read(&manifest).unwrap()).unwrap();
    document["format"] = 99.into();
    std::fs::write(manifest, document.to_string()).unwrap();
    project
        .run(&["run"])
        .exits(1)
        .says("has format 99, and this release reads up to 1. Upgrade Alluvium");
}

#[test]
fn a_storage_fault_that_passes_is_retried() {
    let project = numbered(90, 20);
    let config = std::fs::read_to_string(project.path("alluvium.yaml")).unwrap();
    project.write("alluvium.yaml", config.replace("max_rows: 20", "max_rows: 20, retries: 20"));
    project.write("lake/t/_alluvium/outbox", "a file where a folder belongs");
    let running = project.start(&["run"]);
    wait_until("it retries", || running.stderr().contains("Trying again"));
    std::fs::remove_file(project.path("lake/t/_alluvium/outbox")).unwrap();
    running.finish().exits(0);
    assert_each_once(&project, 90);
}
