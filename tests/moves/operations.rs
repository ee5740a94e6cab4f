//! What an operator can ask for, and what is refused.

use kiloslot_testkit::{Cluster, Load, Shape, expect_filled, fill, http, wait_until};
use serde_json::{Value as Json, json};

use crate::{begin_slow_move, finish_slow_move, hides_keys};

fn slot_counts(cluster: &Cluster) -> Json {
    cluster.status()["groups"].as_array().unwrap().iter().map(|group| group["slot_count"].clone()).collect()
}

#[test]
fn bad_requests_are_refused_whole_with_the_reason() {
    let mut cluster = Cluster::start();
    fill(&mut cluster.client(), 100);
    cluster.client().expect(&[("SETRANGE big 20000000 x", "20000001")]);
    cluster.add_server(3, &["--maxmemory", "16mb"]);
    cluster.admin("group add 4");
    cluster.wait_until_ready();
    let version = cluster.status()["topology_version"].clone();
    for (line, reason) in [
        ("migrate 5,1024 --to 2", "1024"),
        ("migrate 9-3 --to 2", "9-3"),
        ("migrate -1 --to 2", "-1"),
        ("migrate 0 --to 9", "no group 9"),
        ("migrate 0 --to 4", "group 4 has no primary"),
        ("migrate 0-1023 --to 3", "maxmemory"),
        ("group remove 1", "still owns 512 slots"),
        ("group drain 9", "no group 9"),
        ("group add 0", "numbered from 1"),
        ("cancel 77", "no move 77"),
    ] {
        let refusal = cluster.try_admin(line).unwrap_err();
        assert!(refusal.contains(reason), "{line}: {refusal}");
    }
    for (request, body, status) in [
        ("POST /api/v1/moves", r#"{"slots": "1024", "to": 2}"#, 400),
        ("POST /api/v1/moves", r#"{"slots": "1", "to": 2, "dryrun": true}"#, 422),
        ("POST /api/v1/moves", "{", 400),
        ("POST /api/v1/moves", r#"{"slots": "1", "to": 9}"#, 404),
        ("DELETE /api/v1/groups/1", "", 409),
        ("PUT /api/v1/topology", "{}", 400),
    ] {
        let response = http(cluster.dashboards[0].addr(), request, &[], body).unwrap();
        assert!(response.status == status && response.json()["error"].is_string(), "{request} {body}: {response:?}");
    }
    assert!(cluster.admin("migrate 0-511 --to 1 --wait").contains("Nothing needs to move"));
    assert!(cluster.admin("migrate 0-511 --to 2 --dry-run").contains("512 -> 1024"));
    assert_eq!(cluster.status()["topology_version"], version);
}

#[test]
fn a_move_is_paused_resumed_and_cancelled() {
    let mut cluster = Cluster::start();
    let (tag, load) = (cluster.key_in(1, "tag"), Load::counters(cluster.addr(), "counter", false));
    let slot = kiloslot_proto::slot::slot_of(tag.as_bytes());
    let mut moving = begin_slow_move(&cluster, &tag, &slot.to_string(), 2);
    assert!(cluster.try_admin("migrate 0-511 --to 2").unwrap_err().contains(&format!("slot {slot} is already moving")));
    wait_until("the target to hold the ballast", || hides_keys(&mut cluster, 2));
    cluster.admin("cancel");
    assert!(!moving.wait().success() && moving.log().contains("cancelled"));
    assert_eq!(slot_counts(&cluster), json!([512, 512]));
    wait_until("the target to drop what it had", || !hides_keys(&mut cluster, 2));

    let mut moving = begin_slow_move(&cluster, &tag, &slot.to_string(), 2);
    cluster.admin("pause");
    cluster.admin("limit 0");
    load.wait_for_a_round();
    assert!(cluster.admin("moves").contains("paused"));
    cluster.admin("resume");
    finish_slow_move(&cluster, &mut moving);
    assert_eq!(slot_counts(&cluster), json!([511, 513]));
    load.finish();
    wait_until("the events", || {
        ["was cancelled", "was paused", "is done"].iter().all(|it| cluster.admin("events").contains(it))
    });
}

#[test]
fn groups_are_added_weighed_drained_and_stopped_under_load() {
    let mut cluster = Cluster::start();
    fill(&mut cluster.client(), 2000);
    let library = r##""#!lua name=lib\nredis.register_function('own', function(keys) return keys[1] end)""##;
    let sha =
        cluster.client().expect(&[(&format!("FUNCTION LOAD {library}"), r#""lib""#)]).call("SCRIPT LOAD 'return 7'");
    let load = Load::counters(cluster.addr(), "counter", false);
    cluster.add_server(3, &[]);
    cluster.admin("group weight 3 200");
    cluster.admin("rebalance --wait");
    assert_eq!(slot_counts(&cluster), json!([256, 256, 512]));
    let key = cluster.key_in(3, "key");
    cluster
        .primary(3)
        .client()
        .expect(&[(&format!("EVALSHA {} 0", sha.text()), "7"), (&format!("FCALL own 1 {key}"), "\"key...")]);
    assert!(cluster.admin("rebalance").contains("Nothing needs to move"));

    cluster.admin("group drain 1 --wait");
    cluster.primary(1).kill();
    load.wait_for_a_round();
    cluster.client().expect(&[("DBSIZE", "2064")]);
    cluster.admin("group remove 1");
    assert_eq!(slot_counts(&cluster), json!([341, 683]));
    load.finish();
    expect_filled(&mut cluster.client(), 2000);
}

#[test]
fn a_rebalance_by_memory_or_by_load_moves_only_the_slots_that_matter() {
    let cluster = Cluster::start();
    let keys = ["a", "b", "c", "d"].map(|stem| cluster.key_in(1, stem));
    cluster.client().pipeline(keys.iter().map(|key| format!("SETRANGE {key} 1000000 x")));
    let load = Load::start(cluster.addr(), move |client, _| {
        drop(client.pipeline(keys.iter().map(|key| format!("STRLEN {key}"))))
    });
    wait_until("a plan by load", || cluster.admin("rebalance --by load --dry-run").contains("512 -> 514"));
    load.finish();
    cluster.admin("rebalance --by memory --wait");
    assert_eq!(slot_counts(&cluster), json!([510, 514]));
}

#[test]
fn a_target_that_runs_out_of_memory_gives_up_and_evicts_nothing() {
    let mut cluster = Shape { server_args: &["--maxmemory-policy", "allkeys-lru"], ..Shape::default() }.start();
    let (tag, mut client) = (cluster.key_in(1, "tag"), cluster.client());
    fill(&mut client, 500);
    cluster.add_server(3, &["--maxmemory", "20mb"]);
    cluster.admin("migrate 512-1023 --to 3 --wait");
    let mut moving = begin_slow_move(&cluster, &tag, &kiloslot_proto::slot::slot_of(tag.as_bytes()).to_string(), 3);
    client.pipeline_args(&Vec::from_iter(
        (0..400).map(|n| vec!["SET".into(), format!("{{{tag}}}{n}"), "x".repeat(60_000)]),
    ));
    cluster.admin("limit 0");
    assert!(!moving.wait().success() && moving.log().contains("maxmemory"), "{}", moving.log());
    assert_eq!(cluster.primary(3).client().info_number("evicted_keys"), 0);
    client.expect(&[("DBSIZE", "900")]);
}
