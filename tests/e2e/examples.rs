//! The projects in `examples/` that need nothing built, run as they are.

use crate::outside::workspace;
use crate::project::{Project, copy_tree};

fn example(name: &str) -> Project {
    let project = Project::empty();
    copy_tree(&workspace().join("examples").join(name), &project.path(""));
    project.run(&["run"]).exits(0);
    project
}

#[test]
fn the_medallion_project_goes_from_bronze_to_gold_and_takes_a_second_day() {
    let project = example("medallion");
    let revenue = "SELECT day, orders, revenue FROM revenue_gold ORDER BY day";
    assert_eq!(project.lines(revenue), ["2025-03-01,2,64.90", "2025-03-02,1,15.00"]);
    copy_tree(&project.path("later"), &project.path("landing"));
    project.run(&["run"]).exits(0);
    assert_eq!(project.lines(revenue), ["2025-03-01,1,44.90", "2025-03-02,2,42.50"]);
    assert_eq!(project.lines("SELECT stage FROM orders_silver_rejects"), ["expect:positive"]);
}

#[test]
fn the_cdc_project_mirrors_each_table_and_keeps_a_history() {
    let project = example("cdc");
    assert_eq!(project.lines("SELECT id, city FROM shop.customers"), ["1,Bergen"]);
    assert_eq!(project.lines("SELECT id, stock FROM shop.products ORDER BY id"), ["10,4", "11,0"]);
    let history = project
        .lines("SELECT id, city, is_current FROM customer_history ORDER BY id, effective_from");
    assert_eq!(history, ["1,Oslo,false", "1,Bergen,true", "2,Lyon,false"]);
}
