//! `table restore`, and what it does to positions, rejects and the schema.

use serde_json::json;

use crate::outside::second_reader;
use crate::project::{Project, copy_tree, probe, wait_until};
use crate::upkeep::{VACUUM_ALL, ids, table};

fn with_two_versions() -> Project {
    let project = Project::new(&[]);
    project.feed("a.csv", "id\n1\n");
    project.feed("b.csv", "id\n2\n");
    project
}

#[test]
fn positions_stay_unless_asked_and_a_restore_can_be_undone() {
    let project = with_two_versions();
    project.run(&["table", "restore", "t"]).exits(2);
    project
        .run(&["table", "restore", "t", "--version", "9"])
        .exits(2)
        .says("its newest version is 1");
    project.run(&["table", "restore", "t", "--version", "0"]).exits(0).prints("positions stay");
    assert_eq!(project.feed("c.csv", "id\n3\n")["read"], 1);
    assert_eq!(ids(&project), json!([1, 3]));
    let time = project.run(&["table", "history", "t", "--json"]).json()[2]["timestamp"].take();
    table(&project, &["restore", "t", "--as-of", time.as_str().unwrap(), "--rewind"]);
    assert_eq!(ids(&project), json!([1, 2]));
    project.ingest();
    assert_eq!(ids(&project), json!([1, 2, 3]));
}

#[test]
fn a_rewind_ingests_the_bad_stretch_again_with_the_fixed_plugin() {
    let project = Project::new(&[]);
    project.feed("a.csv", "id\n1\nbad,before\n");
    let bad =
        [probe("act: reject, column: id, suffix: '3'", ""), probe("act: report, into: junk", "")];
    project.configure(&[&format!("plugins: [{}]", bad.join(", "))]);
    project.feed("b.csv", "id\n2\n3\nbad,after\n");
    assert_eq!((project.schema().as_str(), project.rejects().len()), ("id:long junk:string", 3));
    project.configure(&[]);
    table(&project, &["restore", "t", "--version", "0", "--rewind"]);
    assert_eq!(project.versions(), ["1 OBSOLETE", "2 OBSOLETE", "3 ACTIVE"]);
    project.ingest();
    assert_eq!(
        project.rows("SELECT * FROM t ORDER BY id"),
        json!([{"id": 1}, {"id": 2}, {"id": 3}])
    );
    assert_eq!(
        project.column("SELECT payload FROM t_rejects ORDER BY 1"),
        json!(["bad,after", "bad,before"])
    );
    if let Some(read) = second_reader(&project.path("lake/t"), Some("id")) {
        assert_eq!(read["rows"].as_array().unwrap().len(), 3);
    }
}

#[test]
fn a_rewind_brings_back_the_rejects_that_were_retried_since() {
    let project = Project::new(&["expect: [{ name: small, check: id < 2 }]"]);
    project.feed("a.csv", "id\n1\n2\n3\n");
    project.configure(&["expect: [{ name: small, check: id < 3 }]"]);
    project.run(&["rejects", "retry", "t"]).exits(0);
    drop(
        project
            .pause_at(&["table", "restore", "t", "--version", "0", "--rewind"], "committed", 1)
            .unwrap(),
    );
    project.configure(&[]);
    project.run(&["rejects", "retry", "t"]).exits(0);
    assert_eq!((ids(&project), project.rejects().len()), (json!([1, 2, 3]), 0));
}

#[test]
fn a_delete_that_is_restored_away_is_forgotten() {
    let keyed =
        |more| format!("table: {{ path: lake/t, mode: upsert, keys: id, order_by: at, {more} }}");
    let project = Project::new(&[&keyed("delete_when: at > 4")]);
    project.feed("a.csv", "id,at\n1,1\n9,9\n");
    project.feed("b.csv", "id,at\n1,5\n8,8\n");
    table(&project, &["restore", "t", "--version", "0"]);
    project.feed("c.csv", "id,at\n1,2\n8,2\n9,2\n");
    assert_eq!(project.lines("SELECT id, at FROM t ORDER BY id"), ["1,2", "8,2"]);
}

#[test]
fn a_restore_and_a_vacuum_that_race_leave_a_whole_table() {
    let restore = ["table", "restore", "t", "--version", "0"];
    for (step, code, expected) in [("surveyed", 0, json!([1])), ("announced", 1, json!([1, 2]))] {
        let project = with_two_versions();
        table(&project, &["optimize", "t"]);
        let vacuum = project.pause_at(&VACUUM_ALL, step, 1).unwrap();
        project.run(&restore).exits(code);
        vacuum.resume().exits(0);
        assert_eq!(ids(&project), expected);
    }
}

#[test]
fn an_append_only_table_is_not_restored() {
    let project = with_two_versions();
    project.configure(&["table: { path: lake/t, properties: { delta.appendOnly: 'true' } }"]);
    project.ingest();
    project.run(&["table", "restore", "t", "--version", "0"]).exits(1).says("append-only");
    assert_eq!(ids(&project), json!([1, 2]));
}

#[test]
fn a_rewind_by_path_does_not_leave_the_rejects_behind() {
    let project = Project::new(&["rejects: { path: lake/bad }"]);
    project.feed("a.csv", "id\n1\n");
    project.feed("b.csv", "id\n2\nx,y\n");
    std::fs::remove_file(project.path("alluvium.yaml")).unwrap();
    project
        .run(&["table", "restore", "lake/t", "--version", "0", "--rewind"])
        .exits(2)
        .says("Name its config");
}

#[test]
fn a_service_reads_a_corrected_file_after_a_rewind() {
    let project = with_two_versions();
    project.configure(&["source: { files: in, settle: 0s }"]);
    project.write("in/b.csv", "id\n20\n");
    let service = project.start(&["run", "--follow"]);
    wait_until("it has passed it over", || service.stderr().contains("has changed"));
    table(&project, &["restore", "t", "--version", "0", "--rewind"]);
    wait_until("it is read", || project.commit_count() == 4);
    assert_eq!(ids(&project), json!([1, 20]));
}

#[test]
fn a_table_that_comes_back_from_a_backup_loses_no_later_reject_or_change() {
    let project =
        Project::new(&["table: { path: lake/t, mode: upsert, keys: id, changelog: lake/log }"]);
    let feed = |id: u32| drop(project.feed(&format!("{id}.csv"), &format!("id\n{id}\nbad,{id}\n")));
    feed(1);
    copy_tree(&project.path("lake/t"), &project.path("backup"));
    (2..5).for_each(feed);
    for folder in ["lake/t", "in"] {
        std::fs::remove_dir_all(project.path(folder)).unwrap();
    }
    copy_tree(&project.path("backup"), &project.path("lake/t"));
    feed(5);
    assert_eq!(project.rejects().len(), 5);
    assert_eq!(project.column("SELECT id FROM 'lake/log' ORDER BY id"), json!([1, 2, 3, 4, 5]));
}
