//! Keys, the slow log, history and health, through `admin` and so through the API.

use kiloslot_proto::slot::slot_of;
use kiloslot_testkit::{Cluster, Shape, wait_for, wait_until};
use serde_json::{Value, json};

fn ask(cluster: &Cluster, line: &str) -> Value {
    serde_json::from_str(&cluster.admin(&format!("{line} --json"))).unwrap()
}

#[test]
fn a_key_is_described_without_being_touched() {
    let cluster = Cluster::start();
    let (mut client, key) = (cluster.client(), cluster.key_in(2, "list"));
    client.expect(&[("SELECT 3", "OK"), (&format!("RPUSH {key} a b c"), "3"), (&format!("EXPIRE {key} 1000"), "1")]);
    let facts = ask(&cluster, &format!("key {key} --db 3"));
    assert_eq!((&facts["group"], &facts["slot"]), (&json!(2), &json!(slot_of(key.as_bytes()))));
    assert_eq!((&facts["value"]["type"], &facts["value"]["length"]), (&json!("list"), &json!(3)));
    assert!((900_000..=1_000_000).contains(&facts["value"]["ttl_ms"].as_u64().unwrap()));
    assert_eq!(ask(&cluster, &format!("key {key}"))["value"], Value::Null);
    assert_eq!(ask(&cluster, "key a --db 99999")["value"], Value::Null);
    assert_eq!((client.info_number("keyspace_hits"), client.info_number("keyspace_misses")), (0, 0));
}

#[test]
fn the_biggest_and_the_hottest_keys_are_found_in_any_group_and_print_as_text() {
    let cluster = Cluster::start();
    let (mut client, big) = (cluster.client(), cluster.key_in(2, "big"));
    client.pipeline((0..5000).map(|number| format!("SET filler:{number} {number}")));
    client.expect(&[(&format!("SETRANGE {big} 99999 x"), "100000")]);
    client.pipeline_args(&vec![vec![&b"INCR"[..], b"hot\x1b[2J\xff"]; 3000]);

    let hottest = &ask(&cluster, "hot-keys")["keys"][0];
    assert_eq!(hottest["name"], r"hot\x1b[2J\xff");
    let slots = ask(&cluster, "slots");
    let busiest =
        slots["slots"].as_array().unwrap().iter().max_by_key(|it| it["requests_per_second"].as_f64().map(f64::to_bits));
    assert_eq!(busiest.unwrap()["slot"], hottest["slot"]);
    assert!(cluster.admin("hot-keys").contains(r"hot\x1b[2J\xff"));
    assert!(cluster.admin(r"key hot\x1b[2J\xff").contains("string"));

    let biggest = ask(&cluster, "big-keys --limit 1");
    assert_eq!((&biggest["keys"][0]["name"], &biggest["examined"]), (&json!(big), &json!(5002)));
}

#[test]
fn a_big_key_that_was_found_counts_once_in_its_slot() {
    let cluster = Cluster::start();
    let mut client = cluster.client();
    client.pipeline((0..3000).map(|number| format!("SET {{}}{number} small")));
    client.expect(&[("SETRANGE {}big 3999999 x", "4000000")]);
    cluster.admin("big-keys");
    let memory = ask(&cluster, "slots 0")["slots"][0]["memory"].as_u64().unwrap();
    assert!((4_000_000..6_000_000).contains(&memory), "{memory}");
}

#[test]
fn the_slow_log_covers_every_group_and_shows_no_password() {
    let cluster = Shape { server_args: &["--slowlog-log-slower-than", "0"], ..Shape::default() }.start();
    let mut client = cluster.client();
    let keys = [1, 2].map(|group| cluster.key_in(group, "slow"));
    client.pipeline(keys.iter().map(|key| format!("SET {key} v")));
    client.expect(&[("ACL SETUSER bob on >sesame-1", "OK"), ("CONFIG SET requirepass sesame-2", "OK")]);

    let log = ask(&cluster, "slow-log --limit 128");
    for (group, key) in [1, 2].into_iter().zip(&keys) {
        let is_it = |entry: &Value| entry["group"] == group && entry["arguments"] == json!(["SET", key, "v"]);
        assert!(log["entries"].as_array().unwrap().iter().any(is_it), "{log}");
    }
    let mut shown = ["slow-log --limit 128", "status --json", "events"].map(|line| cluster.admin(line)).concat();
    shown += &(crate::get(cluster.dashboards[0].addr(), "/metrics").body + &cluster.dashboards[0].log());
    assert!(!shown.contains("sesame"), "{shown}");
}

#[test]
fn history_and_the_proxies_reports_follow_the_traffic() {
    let cluster = Cluster::start();
    let mut client = cluster.client();
    client.expect(&[("SET {}here text", "OK")]);
    let point = wait_for("a point with traffic", || {
        client.pipeline(["GET {}here", "GET {}here", "GET {}here", "GET {}absent", "INCR {}here"].repeat(100));
        let is_busy = |point: &&Value| {
            point["errors_per_second"].as_f64() > Some(40.0) && point["hit_rate"].is_f64() && point["keys"] == 1
        };
        ask(&cluster, "history")["points"].as_array().unwrap().iter().find(is_busy).cloned()
    });
    let figure = |name: &str| point[name].as_f64().unwrap();
    assert!((figure("errors_per_second") / figure("requests_per_second") - 0.2).abs() < 0.05, "{point}");
    assert!((figure("hit_rate") - 0.75).abs() < 0.05, "{point}");
    assert!(figure("p50_micros") <= figure("p99_micros") && figure("used_memory") > 0.0, "{point}");
    wait_until("the proxy's report", || {
        let status = cluster.status();
        status["proxies"][0]["clients"] == 1 && status["proxies"][0]["topology_version"] == status["topology_version"]
    });
}

#[test]
fn health_names_a_lost_group_and_the_rest_still_answers() {
    let mut cluster = Cluster::start();
    wait_until("health", || cluster.try_admin("health").is_ok_and(|text| text.starts_with("The cluster is healthy.")));
    cluster.primary(2).kill();
    wait_until("the loss to show", || cluster.admin("status").contains("Critical: Group 2 has no working primary."));
    assert!(cluster.try_admin("health").is_err());
    assert_eq!(ask(&cluster, "hot-keys")["silent_groups"], json!([2]));
    let refusal = cluster.try_admin(&format!("key {}", cluster.key_in(2, "k"))).unwrap_err();
    assert!(refusal.contains("group 2"), "{refusal}");
}
