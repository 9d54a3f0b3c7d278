//! `table.cluster_by`.

use serde_json::Value;

use crate::project::{Project, text};
use crate::upkeep::table;

fn configure(project: &Project, keys: &str) {
    let compact = "compact: { every: 1ms }";
    project.configure(&[&format!("table: {{ path: lake/t, cluster_by: {keys}, {compact} }}")]);
}

fn feed(project: &Project, rows: &[(u32, u32)]) {
    let record = |(a, b): &(u32, u32)| serde_json::json!({"a": a, "s": {"b": b}});
    project.feed_json(&rows.iter().map(record).collect::<Vec<_>>());
}

/// The rows of the newest file, in their order.
fn newest(project: &Project) -> Vec<String> {
    let file = project.path("lake/t").join(text(&project.actions("add").pop().unwrap()["path"]));
    let copy = Project::new(&[]);
    copy.write("in/a.parquet", std::fs::read(file).unwrap());
    copy.ingest();
    copy.lines("SELECT a, s.b FROM t")
}

#[test]
fn compaction_sorts_by_the_keys_and_new_keys_leave_the_sorted_files_alone() {
    let project = Project::new(&[]);
    configure(&project, "a");
    feed(&project, &[(3, 1), (1, 2)]);
    feed(&project, &[(2, 3), (0, 4)]);
    assert_eq!(newest(&project), ["0,4", "1,2", "2,3", "3,1"]);
    let (sorted, commits) =
        (project.actions("add").pop().unwrap()["path"].clone(), project.commit_count());

    configure(&project, "[s.b]");
    assert_eq!(table(&project, &["optimize", "t"])["files_removed"], 0);
    assert_eq!(project.commit_count(), commits);
    feed(&project, &[(5, 9), (6, 8), (7, 7)]);
    assert_eq!(newest(&project), ["7,7", "6,8", "5,9"]);
    assert!(project.actions("remove").iter().all(|file| file["path"] != sorted));
    assert_eq!(project.lines("SELECT count(*), sum(a) FROM t"), ["7,24"]);
}

#[test]
fn the_keys_turn_compaction_on_and_get_statistics() {
    let properties = "properties: { delta.dataSkippingNumIndexedCols: 0 }";
    let project =
        Project::new(&[&format!("table: {{ path: lake/t, cluster_by: s.b, {properties} }}")]);
    feed(&project, &[(1, 2), (2, 1)]);
    let stats: Value = text(&project.actions("add")[1]["stats"]).parse().unwrap();
    assert_eq!(stats["maxValues"]["s"]["b"], 2);
    assert_eq!(project.actions("protocol")[0]["minWriterVersion"], 2);
    for (more, why) in [
        ("partition_by: [a]", "leave it out of `table.cluster_by`"),
        ("compact: { zorder: b }", "both set the order"),
    ] {
        project.configure(&[&format!("table: {{ path: lake/t, cluster_by: a, {more} }}")]);
        project.run(&["run"]).exits(2).says(why);
    }
}
