//! `expect`.

use serde_json::json;

use crate::project::{Project, json_lines};

#[test]
fn each_rule_warns_or_rejects_and_counts_every_row_that_fails_it() {
    let project = Project::new(&[
        "expect: [{ name: positive, check: amount > 0 }, { name: named, check: name IS NOT NULL, else: warn }, \
         { name: code, check: 'CAST(code AS INT) < 9', else: reject }]",
    ]);
    let rows = [
        json!({"amount": 1, "name": null, "code": "1"}),
        json!({"amount": -1, "code": "x"}),
        json!({"code": "2"}),
        json!({"amount": 2, "code": "y"}),
    ];
    project.write("in/1.jsonl", json_lines(&rows));
    let ran = project
        .run(&["run"])
        .exits(0)
        .says("expectation `named` (name IS NOT NULL) is not met, first in in/1.jsonl line 1");
    ran.prints("read 4, written 1, filtered 0, rejected 3").prints("expect positive: 2 failed");
    assert_eq!(
        project.actions("commitInfo")[0]["alluvium"]["expectations"],
        json!({"positive": 2, "named": 4, "code": 2})
    );
    let rejects = project.rejects();
    assert_eq!(
        rejects[..2],
        [
            "in/1.jsonl line 2 | expect:positive | `amount > 0` is false",
            "in/1.jsonl line 3 | expect:positive | `amount > 0` is null"
        ]
    );
    assert!(rejects[2].starts_with(
        "in/1.jsonl line 4 | expect:code | `CAST(code AS INT) < 9` cannot be computed"
    ));
}

#[test]
fn a_blocking_rule_commits_nothing_until_it_is_met_and_no_rule_stops_a_delete() {
    let project = Project::new(&[
        "expect: [{ name: positive, check: amount > 0, else: block }]",
        "table: { path: lake/t, mode: upsert, keys: id, delete_when: amount IS NULL }",
    ]);
    project.feed("1.csv", "id,amount\n1,5\n");
    project.write("in/2.csv", "id,amount\n1,\n2,0\n");
    project.run(&["check"]).exits(3);
    project.run(&["run"]).exits(3).says("expectation `positive` is not met at in/2.csv line 3");
    project.run(&["status"]).exits(0).prints("t is blocked: expectation `positive`");
    assert_eq!(project.commit_count(), 1);
    assert_eq!(
        project.feed("2.csv", "id,amount\n1,\n2,7\n")["expectations"],
        json!([{"name": "positive", "failed": 0}])
    );
    assert_eq!(project.lines("SELECT * FROM t"), ["2,7"]);
    assert_eq!(project.run(&["status", "--json"]).json()[0]["blocked"], false);
}

#[test]
fn a_check_that_is_no_condition_is_a_mistake_in_the_config() {
    let project = Project::new(&["expect: [{ name: odd, check: n + 1 }]"]);
    project.write("in/1.csv", "n\n1\n");
    project.run(&["run"]).exits(2).says("`expect.odd` gives a long, and must be true or false");
}
