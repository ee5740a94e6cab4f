//! What a dry run shows is what happens.

use kiloslot_testkit::{Cluster, assert_says};
use serde_json::json;

use crate::ask;

#[test]
fn a_plan_counts_one_big_key_among_many_small_ones() {
    let cluster = Cluster::start();
    let mut client = cluster.client();
    client.pipeline((0..3000).map(|number| format!("SET {{}}{number} small")));
    client.expect(&[("SETRANGE {}big 11999999 x", "12000000")]);
    let moved = ask(&cluster, "migrate 0-9 --to 2 --dry-run")["moves"][0]["size"]["memory"].as_u64().unwrap();
    assert!((12_000_000..15_000_000).contains(&moved), "{moved}");
}

#[test]
fn a_plan_that_no_longer_holds_starts_nothing() {
    let cluster = Cluster::start();
    let confirm =
        || format!("rebalance --wait --plan {}", ask(&cluster, "rebalance --dry-run")["token"].as_str().unwrap());
    cluster.admin("group weight 1 300");
    let outdated = confirm();
    cluster.admin("group weight 2 900");
    assert_says(&cluster.try_admin(&outdated).unwrap_err(), "nothing was started");
    assert_eq!(json!([cluster.status()["moves"], cluster.group_status(1)["slot_count"]]), json!([[], 512]));
    cluster.admin(&confirm());
    assert_eq!(cluster.group_status(1)["slot_count"], 256);
    assert_says(&cluster.admin("moves"), "finished");
}
