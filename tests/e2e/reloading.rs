//! Under `--follow`, a changed plugin takes over, unless it is bad.

use serde_json::json;

use crate::outside::plugin;
use crate::project::{Project, Running, wait_until};

fn following(entry: &str) -> Project {
    Project::new(&[
        "source: { files: in, settle: 0s }",
        &format!("plugins: [{entry}]"),
        "batch: { interval: 10ms }",
    ])
}

fn feed(project: &Project, id: u64) {
    project.drop_in(&format!("{id}.csv"), &format!("id,name\n{id},ann\n"));
    wait_until("the file is in", || project.total("read") == id);
}

fn wait_for_lines(running: &Running, text: &str, count: usize) {
    wait_until(text, || running.stderr().matches(text).count() == count);
}

#[test]
fn a_new_version_takes_over_and_a_bad_one_does_not() {
    // The probe reads the config as an act, and `flatten` refuses it.
    let project = following("{ use: p.wasm, config: { act: upper, column: name } }");
    let probe = std::fs::read(plugin("probe")).unwrap();
    project.write("p.wasm", &probe);
    let running = project.start(&["run", "--follow"]);
    feed(&project, 1);

    for (count, bad) in
        (1..).zip([b"half a file".to_vec(), std::fs::read(plugin("flatten")).unwrap()])
    {
        project.write("p.wasm", bad);
        wait_for_lines(&running, "error: t: the new version of a plugin is refused", count);
    }
    feed(&project, 2);
    // The same code with a custom section: another digest.
    project.write("p.wasm", [&probe[..], b"\x00\x03\x02v2"].concat());
    wait_for_lines(&running, "its new version takes over", 1);
    feed(&project, 3);
    running.stop().exits(0);

    assert_eq!(project.column("SELECT name FROM t"), json!(["ANN", "ANN", "ANN"]));
    let digests: Vec<_> = project
        .actions("commitInfo")
        .iter()
        .map(|info| info["alluvium"]["plugins"][0]["sha256"].clone())
        .collect();
    assert!(digests[0] == digests[1] && digests[1] != digests[2], "{digests:?}");
}

#[test]
fn a_changed_file_takes_over_unless_it_would_break_the_table() {
    let project = following(&format!(
        "{{ use: '{}', config: {{ file: t.csv, on: name }}, files: {{ t.csv: teams.csv }} }}",
        plugin("lookup")
    ));
    project.write("teams.csv", "name,team\nann,red\n");
    let running = project.start(&["run", "--follow"]);
    feed(&project, 1);
    for (id, teams) in [(2, "name,team\nann,blue\n"), (3, "name,colour\nann,green\n")] {
        project.write("teams.csv", teams);
        wait_for_lines(&running, "its new version takes over", id as usize - 1);
        feed(&project, id);
    }
    running.stop().exits(0).says("is refused, and the old one goes on until a restart: the chain has changed and no longer yields column `team`");
    assert_eq!(project.column("SELECT team FROM t ORDER BY id"), json!(["red", "blue", "blue"]));
}
