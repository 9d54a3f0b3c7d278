//! Vacuum and clean delete all that is dead, and only what is proven so.

use std::path::PathBuf;
use std::process::Command;

use serde_json::{Value, json};

use crate::outside::{BINARY, isolated, second_reader, skipped};
use crate::project::{Project, Running, text};
use crate::upkeep::{VACUUM_ALL, age, files_under, ids, table, write_ids};

const CHECKPOINTS: &str = "table: { path: lake/t, properties: { delta.checkpointInterval: 2 } }";

fn log_file(project: &Project, version: u64, ending: &str) -> PathBuf {
    project.path(&format!("lake/t/_delta_log/{version:020}.{ending}"))
}

/// One commit for each id.
fn with_commits(settings: &str, count: u32) -> Project {
    let project = Project::new(&[settings, "batch: { max_rows: 1 }"]);
    write_ids(&project, 0..count);
    project.ingest();
    project
}

fn commit_by_hand(project: &Project, actions: &[Value]) {
    let entry = log_file(project, project.commit_count() as u64, "json");
    std::fs::write(entry, crate::project::json_lines(actions)).unwrap();
}

fn removal(add: &Value) -> Value {
    let now = chrono::Utc::now().timestamp_millis();
    json!({"remove": {"path": add["path"], "dataChange": true, "deletionTimestamp": now}})
}

#[test]
fn the_log_is_not_cleaned_behind_a_checkpoint_that_is_empty_cut_or_wrong() {
    for damage in ["empty", "cut", "of another version"] {
        let project = with_commits(CHECKPOINTS, 5);
        let checkpoint = log_file(&project, 4, "checkpoint.parquet");
        let whole = std::fs::read(&checkpoint).unwrap();
        let damaged = match damage {
            "empty" => Vec::new(),
            "cut" => whole[..whole.len() / 2].to_vec(),
            _ => std::fs::read(log_file(&project, 2, "checkpoint.parquet")).unwrap(),
        };
        std::fs::write(&checkpoint, damaged).unwrap();
        project.write("lake/t/_alluvium/upkeep.json", r#"{"format": 1, "content": {}}"#);
        age(&project, 31);
        let log = files_under(&project, "lake/t/_delta_log");
        project.run(&["table", "clean", "t"]).exits(1);
        let ran = project.run(&["run"]);
        if damage == "of another version" {
            ran.exits(3).says("a checkpoint is damaged");
        }
        assert_eq!(files_under(&project, "lake/t/_delta_log"), log, "{damage}");

        std::fs::remove_file(&checkpoint).unwrap();
        std::fs::remove_file(project.path("lake/t/_delta_log/_last_checkpoint")).unwrap();
        assert_eq!(table(&project, &["clean", "t"])["oldest_version"], 2, "{damage}");
        assert_eq!(ids(&project), json!([0, 1, 2, 3, 4]));
    }
}

#[test]
fn no_table_is_created_among_other_data_files() {
    for (setting, key, folder) in [
        ("table: { path: lake/t, vacuum: { retain: 0s } }", "table.path", "lake/t"),
        ("table: { path: lake/t }", "table.path", "lake/t/year=2020"),
        ("rejects: { path: old }", "rejects.path", "old"),
        (
            "table: { path: lake/t, mode: upsert, keys: id, changelog: old }",
            "table.changelog",
            "old",
        ),
    ] {
        let project = Project::new(&[setting]);
        project.write(&format!("{folder}/sales.parquet"), "the only copy");
        write_ids(&project, 0..2);
        let before = files_under(&project, "");
        project.run(&["run"]).exits(2).says(&format!("`{key}`")).says("sales.parquet");
        assert_eq!(files_under(&project, ""), before);
    }
}

#[test]
fn files_that_are_older_than_the_table_stay_unless_its_log_removed_them() {
    let project = with_commits("", 2);
    let adds = project.actions("add");
    project.write("lake/t/sales.parquet", "the only copy");
    for name in ["sales.parquet", text(&adds[0]["path"])] {
        let file = std::fs::File::open(project.path("lake/t").join(name)).unwrap();
        file.set_modified(std::time::UNIX_EPOCH).unwrap();
    }
    commit_by_hand(&project, &[removal(&adds[0])]);
    assert_eq!(table(&project, &VACUUM_ALL[1..])["files"], json!([adds[0]["path"]]));
    assert!(project.path("lake/t/sales.parquet").exists());
}

#[test]
fn a_live_file_stays_by_whatever_path_the_log_names_it() {
    let project = with_commits("", 3);
    // deltalake misreads such paths.
    project.spare_other_readers();
    std::os::unix::fs::symlink(project.path("lake"), project.path("mount")).unwrap();
    let linked = project.path("mount/t").display().to_string();
    let spellings = [format!("file://{linked}/"), format!("{linked}/"), "../t/./".to_owned()];
    let renamed = project.actions("add").into_iter().zip(spellings).flat_map(|(add, prefix)| {
        let mut again = add.clone();
        again["path"] = format!("{prefix}{}", text(&add["path"])).into();
        [removal(&add), json!({"add": again})]
    });
    commit_by_hand(&project, &renamed.collect::<Vec<_>>());
    assert_eq!(table(&project, &VACUUM_ALL[1..])["files"], json!([]));
    assert_eq!(
        files_under(&project, "lake/t").keys().filter(|name| name.ends_with(".parquet")).count(),
        3
    );
}

#[test]
fn nothing_is_deleted_through_a_link_that_leads_out_of_the_table() {
    let project = with_commits("", 1);
    project.write("elsewhere/part-1.parquet", "not the table's");
    std::os::unix::fs::symlink(project.path("elsewhere"), project.path("lake/t/p=9")).unwrap();
    assert_eq!(table(&project, &VACUUM_ALL[1..])["files"], json!([]));
    assert!(project.path("elsewhere/part-1.parquet").exists());
}

#[test]
fn nothing_is_deleted_while_a_live_file_is_missing() {
    let project = with_commits(CHECKPOINTS, 3);
    table(&project, &["optimize", "t"]);
    let live = project.path("lake/t").join(text(&project.actions("add")[3]["path"]));
    std::fs::rename(&live, project.path("aside")).unwrap();
    age(&project, 31);
    let before = files_under(&project, "lake");
    for command in [&VACUUM_ALL[..], &["table", "clean", "t"]] {
        project.run(command).exits(1).says("nothing was deleted").says("which is missing");
    }
    assert_eq!(files_under(&project, "lake"), before);
    std::fs::rename(project.path("aside"), live).unwrap();
    assert_eq!(table(&project, &VACUUM_ALL[1..])["files"].as_array().unwrap().len(), 3);
}

#[test]
fn any_table_path_works_and_is_not_taken_for_the_one_that_it_spells() {
    for (name, decoded) in [
        ("a%20b", "a b"),
        (r"a\b", "a/b"),
        ("100%", "100"),
        ("a%2Fb%25", "a/b%"),
        ("a#b?c", "a"),
        ("é [1]+&;=", "e"),
    ] {
        let project = Project::new(&["batch: { max_rows: 1 }"]);
        // deltalake misreads such paths.
        project.spare_other_readers();
        project.write("other.csv", "id\n99\n");
        project.run(&["load", "other.csv", &format!("lake/{decoded}")]).exits(0);
        let other = files_under(&project, &format!("lake/{decoded}"));
        project.configure(&[
            &format!("table: {{ path: 'lake/{name}', partition_by: [p], properties: {{ delta.checkpointInterval: 2 }} }}"),
            "batch: { max_rows: 1 }",
        ]);
        write_ids(&project, 0..4);
        assert_eq!(project.run(&["run"]).exits(0).stderr, "", "{name}");
        table(&project, &["optimize", "t"]);
        assert_eq!(
            table(&project, &VACUUM_ALL[1..])["files"].as_array().unwrap().len(),
            4,
            "{name}"
        );
        assert_eq!(files_under(&project, &format!("lake/{decoded}")), other, "{name}");
        age(&project, 31);
        assert_eq!(table(&project, &["clean", "t"])["oldest_version"], 4, "{name}");
        write_ids(&project, 4..5);
        assert_eq!(project.ingest()["read"], 1, "{name}");
        assert_eq!(ids(&project), json!([0, 1, 2, 3, 4]), "{name}");
    }
}

#[test]
fn a_checkpoints_tombstones_count_where_the_log_is_shorter_than_the_retention() {
    let properties = "delta.checkpointInterval: 2, delta.logRetentionDuration: interval 1 day";
    let project =
        with_commits(&format!("table: {{ path: lake/t, properties: {{ {properties} }} }}"), 2);
    age(&project, 10);
    table(&project, &["optimize", "t"]);
    age(&project, 2);
    assert_eq!(table(&project, &["clean", "t"])["oldest_version"], 2);
    assert_eq!(table(&project, &["vacuum", "t"])["files"], json!([]));
    assert_eq!(table(&project, &VACUUM_ALL[1..])["files"].as_array().unwrap().len(), 2);
    assert_eq!(ids(&project), json!([0, 1]));
}

#[test]
fn a_vacuum_frees_a_full_disk() {
    let project = with_commits("", 4);
    table(&project, &["optimize", "t"]);
    std::fs::create_dir(project.path("disk")).unwrap();
    // A small file system that only this script sees.
    let on_small_disk = |script: &str| {
        let mut command = Command::new("unshare");
        let script = format!("mount -t tmpfs -o size=1m none disk && {script}");
        isolated(&mut command)
            .args(["-Urm", "sh", "-c", &script, BINARY])
            .current_dir(project.path(""));
        command
    };
    if !on_small_disk("true").output().is_ok_and(|ran| ran.status.success()) {
        return skipped("the check on a full disk: this machine lets no user mount a tmpfs");
    }
    let script = r#"cp -a lake/t disk/t && ! cat /dev/zero > disk/filler &&
        "$0" table vacuum disk/t --retain 0s --force && echo room > disk/new && cp -a disk/t after"#;
    Running::start(on_small_disk(script)).finish().exits(0).prints("deleted 4 files");
    assert_eq!(project.column("SELECT id FROM 'after' ORDER BY id"), json!([0, 1, 2, 3]));
    if let Some(read) = second_reader(&project.path("after"), None) {
        assert_eq!(read["rows"].as_array().unwrap().len(), 4);
    }
}
