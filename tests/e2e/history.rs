//! `mode: scd2`.

use serde_json::{Value, json};

use crate::project::Project;
use crate::upsert::effects;

const VERSIONS: &str =
    "SELECT city, note, effective_from, effective_to, is_current FROM t ORDER BY effective_from";

fn with_history(more: &str) -> Project {
    let settings = "mode: scd2, keys: id, order_by: at, track: city, delete_when: note = 'gone'";
    Project::new(&[&format!("table: {{ path: lake/t, {settings}, {more} }}")])
}

fn change(at: u32, city: Option<&str>, note: &str) -> Value {
    json!({"id": 1, "at": at, "city": city, "note": note})
}

#[test]
fn each_change_in_a_batch_gets_its_version_and_null_counts() {
    let project = with_history("partition_by: [is_current]");
    let (oslo, rome) = (Some("Oslo"), Some("Rome"));
    project.feed_json(&[
        change(1, oslo, "a"),
        change(2, None, "a"),
        change(3, None, "a"),
        change(4, rome, "a"),
    ]);
    assert_eq!(project.lines(VERSIONS), ["Oslo,a,1,2,false", ",a,2,4,false", "Rome,a,4,,true"]);
    assert_eq!(effects(&project.feed_json(&[change(5, rome, "a")])), [0; 4]);
    assert!(project.actions("remove").is_empty());
    // An untracked column changes in place.
    assert_eq!(effects(&project.feed_json(&[change(6, rome, "b")])), [0, 1, 0, 0]);
    project.feed_json(&[change(7, None, "gone"), change(9, rome, "c")]);
    assert_eq!(project.lines(VERSIONS)[2..], ["Rome,b,4,7,false", "Rome,c,9,,true"]);
    assert_eq!(project.commit_count(), 4);
}

#[test]
fn a_late_change_is_slotted_in_between_two_that_made_one_version() {
    let project = with_history("");
    project.feed_json(&[change(1, Some("Oslo"), "a"), change(3, Some("Oslo"), "a")]);
    project.feed_json(&[change(2, Some("Rome"), "a")]);
    assert_eq!(project.lines(VERSIONS), ["Oslo,a,1,2,false", "Rome,a,2,3,false", "Oslo,a,3,,true"]);
    // At the same time, the later arrival is a correction.
    project.feed_json(&[change(2, Some("Oslo"), "a")]);
    assert_eq!(project.lines(VERSIONS), ["Oslo,a,1,,true"]);
}

#[test]
fn starts_and_ends_of_versions_outlast_what_is_remembered_for_a_time() {
    let project = with_history("remember_deletes: 0s");
    project.feed_json(&[
        change(2, Some("Oslo"), "a"),
        change(4, Some("Oslo"), "b"),
        change(6, None, "gone"),
    ]);
    project.feed_json(&[change(1, Some("Rome"), "a"), change(8, Some("Bern"), "a")]);
    assert_eq!(project.lines(VERSIONS), ["Rome,a,1,2,false", "Oslo,b,2,6,false", "Bern,a,8,,true"]);
}

#[test]
fn without_an_order_versions_start_when_they_are_ingested_and_no_order_can_be_added() {
    let project = Project::new(&[
        "source: { files: in, metadata: true }",
        "table: { path: lake/t, mode: scd2, keys: id }",
    ]);
    project.feed("1.csv", "id,city\n1,Oslo\n1,Rome\n2,Bern\n");
    project.feed("2.csv", "id,city\n1,Oslo\n2,Bern\n");
    let spans = "SELECT city, is_current, effective_to = lead(effective_from) OVER (PARTITION BY id ORDER BY effective_from), \
                 effective_to > effective_from FROM t ORDER BY id, effective_from";
    assert_eq!(
        project.lines(spans),
        ["Oslo,false,true,true", "Rome,false,true,true", "Oslo,true,,", "Bern,true,,"]
    );
    project.configure(&["table: { path: lake/t, mode: scd2, keys: id, order_by: city }"]);
    project
        .run(&["run"])
        .exits(3)
        .says("`table.order_by` is [] in the table, but [city] in the config");
}
