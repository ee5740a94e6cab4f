//! A cache is meant to be full.

use kiloslot_testkit::{Cluster, Shape, assert_says, wait_until};

use crate::{ask, get};

fn is_full(cluster: &Cluster, group: u32) -> bool {
    let primary = &cluster.group_status(group)["servers"][0];
    primary["used_memory"].as_f64().unwrap() > 0.9 * primary["max_memory"].as_f64().unwrap()
}

#[test]
fn a_full_cache_is_healthy_and_is_drained_only_with_leave_to_evict() {
    let server_args = &["--maxmemory", "24mb", "--maxmemory-policy", "allkeys-lru"];
    let cluster = Shape { server_args, ..Shape::default() }.start();
    let mut client = cluster.client();
    client.pipeline((0..3000).map(|number| format!("SETRANGE page:{number} 19999 x")));
    wait_until("both to be full", || is_full(&cluster, 1) && is_full(&cluster, 2));
    wait_until("health", || cluster.try_admin("health").is_ok());
    assert_says(&get(cluster.dashboards[0].addr(), "/metrics").body, r#"kiloslot_group_evicts{group="1"} 1"#);

    assert_says(&cluster.try_admin("group drain 2").unwrap_err(), "With --evict");
    let plan = ask(&cluster, "group drain 2 --evict --dry-run");
    assert!(plan["groups"][0]["evicted_memory"].as_u64() > Some(10 << 20), "{plan}");
    cluster.admin("group drain 2 --evict --wait");
    assert_eq!(cluster.group_status(1)["slot_count"], 1024);
    assert!(client.info_number("evicted_keys") > 1500);
    wait_until("the target to keep to its limit", || {
        is_full(&cluster, 1) && cluster.group_status(1)["servers"][0]["used_memory"].as_u64() < Some(27 << 20)
    });

    client.expect(&[("CONFIG SET maxmemory-policy volatile-lru", "OK")]);
    wait_until("the warning", || cluster.try_admin("health").is_err());
    assert_says(&cluster.admin("status"), "is over 90% of maxmemory");
}
