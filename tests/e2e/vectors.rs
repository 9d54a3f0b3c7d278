//! Deletion vectors, and the keys that a following dataset keeps.

use serde_json::{Value, json};

use crate::outside::second_reader;
use crate::project::{Project, text, wait_until};
use crate::upkeep::{VACUUM_ALL, files_under, table};

const VECTORS: &str = "delta.enableDeletionVectors: true";

fn keyed(properties: &str, more: &str) -> String {
    format!(
        "table: {{ path: lake/t, mode: upsert, keys: id, delete_when: v < 0, properties: {{ {properties} }}, {more} }}"
    )
}

fn csv(ids: impl IntoIterator<Item = u32>, v: i32) -> String {
    ids.into_iter().fold("id,v\n".into(), |csv, id| csv + &format!("{id},{v}\n"))
}

fn totals(project: &Project) -> String {
    project.lines("SELECT count(*), sum(v), min(id), max(id) FROM t").remove(0)
}

fn count_of(project: &Project, part: &str) -> usize {
    files_under(project, "lake/t").keys().filter(|name| name.contains(part)).count()
}

#[test]
fn rows_are_marked_and_then_purged_restored_and_vacuumed() {
    let project = Project::new(&[&keyed(VECTORS, "")]);
    project.feed("a.csv", &csv(0..100, 1));
    project.feed("b.csv", &csv([5, 50], 2));
    project.feed("c.csv", &csv([0, 5, 99], -1));
    assert_eq!(totals(&project), "97,98,1,98");
    let adds = project.actions("add");
    let facts = |add: &Value| {
        let stats: Value = text(&add["stats"]).parse().unwrap();
        json!([stats["numRecords"], add["deletionVector"]["cardinality"], stats["tightBounds"]])
    };
    let expected = json!([
        [100, null, null],
        [2, null, null],
        [100, 2, false],
        [100, 4, false],
        [2, 1, false]
    ]);
    assert_eq!(adds.iter().map(facts).collect::<Value>(), expected);
    assert_eq!(
        second_reader(&project.path("lake/t"), None).map_or(97.into(), |it| it["count"].clone()),
        97
    );

    table(&project, &["restore", "t", "--version", "1"]);
    assert_eq!(totals(&project), "100,102,0,99");
    project.run(&VACUUM_ALL).exits(0);
    assert_eq!(
        (count_of(&project, "deletion_vector"), totals(&project)),
        (1, "100,102,0,99".into())
    );
    project.run(&["table", "restore", "t", "--version", "2"]).exits(1).says("were vacuumed");
    table(&project, &["optimize", "t"]);
    project.run(&VACUUM_ALL).exits(0);
    assert_eq!(
        (count_of(&project, "deletion_vector"), totals(&project)),
        (0, "100,102,0,99".into())
    );
}

#[test]
fn scheduled_compaction_purges_only_a_file_that_is_much_deleted() {
    let project = Project::new(&[&keyed(VECTORS, "compact: { every: 1ms, target_size: 100B }")]);
    project.feed("a.csv", &csv(0..100, 1));
    project.feed("b.csv", &csv(0..9, -1));
    assert_eq!(project.commit_count(), 2);
    project.feed("c.csv", &csv([9], -1));
    let purged = project.actions("add").pop().unwrap();
    assert_eq!([&purged["dataChange"], &purged["deletionVector"]], [&json!(false), &Value::Null]);
    assert_eq!(totals(&project), "90,90,10,99");
}

#[test]
fn a_compaction_takes_along_what_was_changed_while_it_ran() {
    for order in [&[][..], &["--zorder", "v,id"]] {
        let project = Project::new(&[&keyed(VECTORS, "")]);
        for (name, ids, v) in [("a", 0..50, 3), ("b", 40..90, 2), ("c", 90..92, 1)] {
            project.feed(&format!("{name}.csv"), &csv(ids, v));
        }
        let command = [&["table", "optimize", "t"], order].concat();
        let compaction = project.pause_at(&command, "optimized", 1).unwrap();
        project.feed("d.csv", &csv([7, 45, 89, 90, 91], 10));
        project.feed("e.csv", &csv([39, 40], -1));
        let before = project.lines("SELECT * FROM t ORDER BY id");
        compaction.resume().exits(0).prints("optimized 3 files");
        assert_eq!(project.lines("SELECT * FROM t ORDER BY id"), before);
        assert_eq!(totals(&project), "90,258,0,91");
    }
}

#[test]
fn an_upsert_that_loses_the_race_marks_the_newer_version_and_deletes_no_live_file() {
    let project = Project::new(&[&keyed(VECTORS, "")]);
    project.feed("a.csv", &csv(0..10, 1));
    project.feed("b.csv", &csv(10..20, 1));
    project.write("in/c.csv", csv([3], 5));
    let run = project.pause_at(&["run"], "commit", 1).unwrap();
    table(&project, &["optimize", "t"]);
    run.resume().exits(0);
    assert_eq!((count_of(&project, "deletion_vector"), totals(&project)), (1, "20,24,0,19".into()));
    let first = project.run(&["query", "--version", "1", "--json", "SELECT * FROM t"]);
    assert_eq!(first.exits(0).json().len(), 20);
}

#[test]
fn a_snapshot_marks_what_it_lacks_and_a_follower_gets_the_changes() {
    let project = Project::new(&[]);
    let properties = format!("{VECTORS}, delta.enableChangeDataFeed: true");
    let config = format!(
        "datasets:\n  t:\n    source: {{ files: in }}\n    {}\n  copy:\n    source: {{ delta: t }}\n    \
         table: {{ path: lake/copy, mode: upsert, keys: id }}\n",
        keyed(&properties, "delete_missing: true")
    );
    project.write("alluvium.yaml", config);
    project.feed("a.csv", &csv(0..10, 1));
    project.feed("b.csv", &(csv([0, 2, 3, 4, 6, 7, 8, 9], 1) + "10,1\n"));
    project.feed("c.csv", &(csv([0, 2, 4, 6, 7, 9, 10], 1) + "8,2\n"));
    let rows = ["0,1", "2,1", "4,1", "6,1", "7,1", "8,2", "9,1", "10,1"];
    assert_eq!(project.lines("SELECT * FROM t ORDER BY id"), rows);
    assert_eq!(project.lines("SELECT id, v FROM copy ORDER BY id"), rows);
    assert_eq!(project.actions("add").pop().unwrap()["deletionVector"]["cardinality"], 4);
}

#[test]
fn a_following_dataset_reads_the_keys_of_a_file_only_once_if_they_fit() {
    for (budget, is_kept) in [("key_cache: 1MiB", true), ("key_cache: 1KiB", false)] {
        let project = Project::new(&[
            "source: { files: in, settle: 0s }",
            "batch: { interval: 10ms }",
            &keyed(VECTORS, budget),
        ]);
        project.feed("a.csv", &csv(0..1000, 1));
        let mut host = project.start(&["run", "--follow"]);
        project.drop_in("b.csv", &csv([1, 998], 2));
        wait_until("it is merged", || project.commit_count() == 2);
        let first = project.path(&format!("lake/t/{}", text(&project.actions("add")[0]["path"])));
        let content = std::fs::read(&first).unwrap();
        std::fs::write(&first, vec![0; content.len()]).unwrap();
        project.drop_in("c.csv", &csv([1, 500], 3));
        wait_until("it commits or fails", || {
            project.commit_count() == 3 || host.has_ended() || host.stderr().contains("parquet")
        });
        assert_eq!(project.commit_count() == 3, is_kept, "{}", host.stderr());
        drop(host);
        std::fs::write(&first, content).unwrap();
        project.ingest();
        assert_eq!(totals(&project), "1000,1005,0,999");
    }
}

#[test]
fn a_run_that_rewrites_far_more_than_it_changes_says_so_once() {
    let project = Project::new(&[&keyed("", "")]);
    project.feed("a.csv", &csv(0..100_010, 1));
    project.configure(&[&keyed("", ""), "batch: { max_rows: 1 }"]);
    project.write("in/b.csv", csv([1, 2], 2));
    let ran = project.run(&["run"]).exits(0);
    assert_eq!(ran.stderr.matches("delta.enableDeletionVectors").count(), 1, "{}", ran.stderr);
    project.configure(&[&keyed(VECTORS, "")]);
    project.write("in/c.csv", csv([3], 2));
    assert_eq!(project.run(&["run"]).exits(0).stderr, "");
    assert_eq!(project.actions("protocol")[1]["readerFeatures"], json!(["deletionVectors"]));
}

#[test]
fn a_wrong_row_count_in_the_log_loses_no_row() {
    let project = Project::new(&[&keyed("", "")]);
    project.feed("a.csv", &csv(0..3, 1));
    let name = "lake/t/_delta_log/00000000000000000000.json";
    let entry = std::fs::read_to_string(project.path(name)).unwrap();
    assert!(entry.contains(r#"numRecords\":3"#));
    project.write(name, entry.replace(r#"numRecords\":3"#, r#"numRecords\":1"#));
    project.feed("b.csv", &csv([0], 5));
    assert_eq!(totals(&project), "3,7,0,2");
}
