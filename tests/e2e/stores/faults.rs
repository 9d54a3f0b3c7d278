//! Exactly once in an object store, whatever crashes, races or gets lost on the way.

use serde_json::json;

use super::bucket::{ALWAYS, rule};
use crate::exactly_once::{self, assert_each_once, numbered_in};
use crate::project::Project;

fn on_s3() -> Project {
    Project::in_store("s3")
}

#[test]
#[ignore = "needs the emulators: make test-all"]
fn a_kill_at_each_step_loses_and_repeats_nothing_on_s3() {
    exactly_once::kill_at_each_step(on_s3, &[2]);
}

#[test]
#[ignore = "needs the emulators: make test-all"]
fn kills_at_random_moments_lose_and_repeat_nothing_on_s3() {
    exactly_once::kill_at_random_moments(on_s3, 600);
}

#[test]
#[ignore = "needs the emulators: make test-all"]
fn a_process_that_is_overtaken_at_any_step_repeats_nothing_on_s3() {
    exactly_once::overtake_at_each_step(on_s3, &[1]);
}

#[test]
#[ignore = "needs the emulators: make test-all"]
fn processes_that_race_share_the_records_in_each_store() {
    for scheme in ["s3", "gs", "az"] {
        exactly_once::race(Project::in_store(scheme), 150);
    }
}

#[test]
#[ignore = "needs the emulators: make test-all"]
fn lost_answers_conflicts_and_bursts_of_503_lose_and_repeat_nothing() {
    for rules in [
        vec![rule("PUT", "_delta_log", "answer lost", ALWAYS)],
        vec![rule("PUT", "_delta_log", "500 after it", (1, 2))],
        vec![
            rule("PUT", "_alluvium", "answer lost", (1, 3)),
            rule("PUT", ".parquet", "500 after it", (1, 2)),
        ],
        vec![rule("PUT", ".json", 409, (2, 5))],
        vec![rule("*", "", 503, (4, 60))],
    ] {
        let project = numbered_in(on_s3(), 90, 30);
        project.bucket().set_faults(&rules);
        project.ingest();
        assert!(project.bucket().set_faults(&[]).iter().all(|&struck| struck > 0), "{rules:?}");
        assert_each_once(&project, 90);
    }
}

#[test]
#[ignore = "needs the emulators: make test-all"]
fn a_commit_whose_fate_cannot_be_learned_at_once_is_not_repeated() {
    let (project, entry) =
        (numbered_in(on_s3(), 90, 30), "/t/_delta_log/00000000000000000001.json");
    let paused = project.pause_at(&["run"], "commit", 2).unwrap();
    project.bucket().set_faults(&[
        rule("PUT", entry, "answer lost", (1, 99)),
        rule("GET", entry, 400, (1, 99)),
    ]);
    paused.resume().exits(0).says("Trying again");
    assert_eq!(project.bucket().set_faults(&[]), [1, 1]);
    assert_each_once(&project, 90);
}

#[test]
#[ignore = "needs the emulators: make test-all"]
fn a_store_that_ignores_conditional_puts_gets_no_commit() {
    let project = on_s3();
    project.write("in/a.csv", "id\n1\n");
    project.bucket().set_faults(&[rule("PUT", "", "unconditional", ALWAYS)]);
    project.run(&["run"]).exits(1).says("ignores conditional puts");
    assert_eq!(project.commit_count(), 0);
}

#[test]
#[ignore = "needs the emulators: make test-all"]
fn upserts_and_upkeep_work_in_each_store() {
    for scheme in ["s3", "gs", "az"] {
        let project = Project::in_store(scheme);
        project.configure(&["table: { path: lake/t, mode: upsert, keys: id, delete_when: v = 0, partition_by: [p], changelog: lake/log }"]);
        for (name, rows) in
            [("a", "1,1,a b/%\n2,1,x\n"), ("b", "3,1,a b/%\n"), ("c", "1,2,a b/%\n2,0,x\n")]
        {
            project.feed(&format!("{name}.csv"), &format!("id,v,p\n{rows}"));
        }
        let all = || project.lines("SELECT id, v, p FROM t ORDER BY id");
        project.run(&["table", "restore", "t", "--version", "1", "--rewind"]).exits(0);
        assert_eq!(all(), ["1,1,a b/%", "2,1,x", "3,1,a b/%"], "{scheme}");
        assert_eq!(project.ingest()["read"], 2);
        project.run(&["table", "optimize", "t", "--zorder", "id"]).exits(0).prints("into 1 ");
        project.run(&["table", "vacuum", "t", "--retain", "0s", "--force"]).exits(0);
        assert_eq!(all(), ["1,2,a b/%", "3,1,a b/%"], "{scheme}");
        let keys = project.bucket().keys();
        assert_eq!(keys.iter().filter(|key| key.starts_with("lake/t/p=")).count(), 1, "{keys:?}");
        let log = format!("SELECT count(*) FROM '{}/lake/log'", project.bucket().url);
        assert_eq!(project.column(&log), json!([7]));
    }
}

#[test]
#[ignore = "needs the emulators: make test-all"]
fn files_in_onelake_are_deleted_without_a_batch_request() {
    let project = Project::in_store("az").with_variable("AZURE_USE_FABRIC_ENDPOINT", "true");
    project.configure(&["table: { path: lake/t, partition_by: [p] }"]);
    project.bucket().set_faults(&[
        rule("POST", "comp=batch", 400, ALWAYS),
        rule("DELETE", ".parquet", 503, (1, 9)),
    ]);
    project.feed("a.csv", "id,p\n1,a b%é\n");
    project.feed("b.csv", "id,p\n2,a b%é\n");
    project.run(&["table", "optimize", "t"]).exits(0);
    project.run(&crate::upkeep::VACUUM_ALL).exits(0).prints("deleted 2 files");
    assert_eq!(
        project.bucket().keys().iter().filter(|key| key.ends_with(".zstd.parquet")).count(),
        1
    );
    assert_eq!(project.bucket().set_faults(&[]), [0, 1]);
}
