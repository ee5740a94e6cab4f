//! Keys, the slow log, history and health, through `admin` and so through the API.

use kiloslot_proto::slot::slot_of;
use kiloslot_testkit::{Cluster, Process, Shape, assert_says, http, kiloslot, wait_for, wait_until};
use serde_json::{Value, json};

use crate::ask;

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
    assert_eq!(cluster.admin("slots 600").lines().nth(1).unwrap().split_whitespace().collect::<String>(), "600???");
    assert_eq!(cluster.group_status(2)["requests_per_second"], Value::Null);
    assert!(!crate::get(cluster.dashboards[0].addr(), "/metrics").body.contains(r#"kiloslot_group_keys{group="2"}"#));
    let refusal = cluster.try_admin(&format!("key {}", cluster.key_in(2, "k"))).unwrap_err();
    assert!(refusal.contains("group 2"), "{refusal}");
}

#[test]
fn a_key_with_a_long_name_is_found_from_a_list_and_by_its_name() {
    let cluster = Cluster::start();
    let name = "n".repeat(100_000);
    cluster.client().expect(&[("SELECT 2", "OK"), (&format!("SET {name} abc"), "OK")]);
    let listed = &ask(&cluster, "big-keys")["keys"][0];
    for which in [format!("--id {}", listed["id"].as_str().unwrap()), name] {
        assert_eq!(ask(&cluster, &format!("key {which} --db 2"))["value"]["length"], 3);
    }
    assert_says(&cluster.try_admin("key --id 5-ff").unwrap_err(), "no longer exists");
    assert_says(&cluster.try_admin("key --id 5000-ff").unwrap_err(), "is not the id of a listed key");
}

#[test]
fn a_log_that_is_replayed_makes_no_key_hot() {
    let mut cluster = Shape { groups: 1, server_args: &["--appendonly", "yes"], ..Shape::default() }.start();
    cluster.client().pipeline(vec!["INCR counter"; 3000]);
    assert_eq!(ask(&cluster, "hot-keys")["keys"][0]["name"], "counter");
    cluster.server(1, 0).terminate();
    cluster.server(1, 0).restart();
    cluster.wait_until_ready();
    assert_eq!(ask(&cluster, "key counter")["value"]["length"], 4);
    assert_eq!(ask(&cluster, "hot-keys")["keys"], json!([]));
}

#[test]
fn the_prefixes_of_more_keys_than_a_sample_are_within_their_errors() {
    let cluster = Cluster::start();
    let mut client = cluster.client();
    client.pipeline((0..20_000).map(|number| format!("SET cache:{number} small EX 1000")));
    client.pipeline((0..5000).map(|number| format!("SET user:{number}:cart small")));
    client.expect(&[("SETRANGE report 3999999 x", "4000000")]);
    let answer = ask(&cluster, "prefixes");
    let of = |pattern: &str| answer["prefixes"].as_array().unwrap().iter().find(|it| it["pattern"] == pattern).unwrap();
    for (pattern, keys, without_deadline) in [("cache:*", 20_000.0, 0.0), ("user:*:cart", 5000.0, 1.0)] {
        let [value, error] = ["value", "error"].map(|name| of(pattern)["keys"][name].as_f64().unwrap());
        // The error is two standard deviations.
        assert!((value - keys).abs() < 3.0 * error && error < keys / 10.0, "{answer}");
        assert_eq!(of(pattern)["share_without_deadline"], without_deadline);
    }
    assert_eq!(of("report")["keys"], json!({"value": 1.0, "error": 0.0}));
    assert_says(&cluster.admin("prefixes"), "cache:*");
}

#[test]
fn a_reader_sees_no_value_in_the_slow_log() {
    let cluster = Shape { groups: 1, server_args: &["--slowlog-log-slower-than", "0"], ..Shape::default() }.start();
    cluster.client().expect(&[("SET card 4111-1111", "OK")]);
    let mut command = kiloslot();
    command.args(["dashboard", "--listen=127.0.0.1:0", "--coordinator", &cluster.coordinator]);
    command.env("KILOSLOT_DASHBOARD_READ_ONLY_PASSWORD", "look");
    let guarded = Process::spawn("dashboard", command);
    let log =
        http(guarded.wait_until_listening(), "GET /api/v1/slow-log", &["Authorization: Bearer look"], "").unwrap();
    assert!(log.body.contains(r#"["SET","card","?"]"#) && !log.body.contains("4111-"), "{}", log.body);
    assert_says(&cluster.admin("slow-log"), "SET card 4111-1111");
}
