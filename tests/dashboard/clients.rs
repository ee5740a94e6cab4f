//! The clients of all proxies, and users' rate limits.

use std::time::{Duration, Instant};

use kiloslot_testkit::{Client, Cluster, Shape, assert_says, wait_for, wait_until};
use serde_json::{Value, json};

use crate::ask;

fn rows(cluster: &Cluster, flags: &str) -> Vec<Value> {
    ask(cluster, &format!("clients {flags}"))["clients"].as_array().unwrap().clone()
}

#[test]
fn the_clients_of_two_proxies_are_listed_with_their_totals_and_one_is_disconnected() {
    let cluster = Shape { proxies: 2, ..Shape::default() }.start();
    let [mut web, mut cron] = [0, 1].map(|at| Client::connect(cluster.proxies[at].addr()));
    web.pipeline(["CLIENT SETNAME web", "CLIENT SETINFO LIB-NAME ioredis", "CLIENT SETINFO LIB-VER 5.4"]);
    web.pipeline(["SET a text", "INCR a", "NOPE", "MULTI", "GET a", "EXEC"]);
    cron.send_raw("CLIENT SETNAME cron\r\n").expect_next("OK");
    let all = wait_for("both proxies", || Some(rows(&cluster, "--sort errors")).filter(|rows| rows.len() == 2));
    assert_eq!(json!([all[0]["name"], all[0]["user"], all[0]["library"]]), json!(["web", "default", "ioredis 5.4"]));
    assert_eq!(json!([all[0]["total"]["requests"], all[0]["total"]["errors"]]), json!([9.0, 2.0]));
    assert_eq!(all[1]["total"], json!({"requests": 1.0, "errors": 0.0, "input_bytes": 21.0, "output_bytes": 5.0}));
    assert_eq!(all[1]["addr"], cron.stream().local_addr().unwrap().to_string());
    let users = rows(&cluster, "--by user");
    assert_eq!(json!([users.len(), users[0]["connections"], users[0]["name"]]), json!([1, 2, null]));
    assert_eq!(rows(&cluster, "--filter IOREDIS").len(), 1);

    let disconnect = format!("clients disconnect {}", all[1]["id"]);
    cluster.admin(&disconnect);
    cron.expect_closed();
    assert_says(&cluster.try_admin(&disconnect).unwrap_err(), "no proxy has a client");
    cluster.wait_for_event("disconnected the client cron of user default");

    web.call("SETRANGE big 3999999 x");
    web.send_raw("GET big\r\n".repeat(20));
    wait_until("unread replies", || rows(&cluster, "--sort buffered")[0]["buffered_bytes"].as_u64() > Some(1 << 20));
}

#[test]
fn an_application_that_connects_for_each_request_shows_too() {
    let cluster = Cluster::start();
    wait_until("its requests", || {
        (0..5).for_each(|_| drop(cluster.client().pipeline(["CLIENT SETNAME php", "GET a"])));
        let is_it = |row: &Value| row["connections"] == 0 && row["per_second"]["requests"].as_f64() > Some(0.0);
        rows(&cluster, "--by name --filter php").iter().any(is_it)
    });
}

#[test]
fn a_rate_limit_slows_all_of_one_users_clients_and_nobody_else() {
    let cluster = Cluster::start();
    let mut other = cluster.client();
    other.expect(&[("ACL SETUSER batch on >secret ~* &* +@all", "OK")]);
    let set_limit = |rate: u64| {
        cluster.admin(&format!("rate-limit batch {rate}"));
        let version = cluster.status()["topology_version"].as_i64().unwrap();
        wait_until("the proxy", || cluster.client().info_number("proxy_topology_version") >= version);
    };
    let mut limited = [(); 2].map(|()| cluster.client());
    limited.iter_mut().for_each(|client| _ = client.expect(&[("AUTH batch secret", "OK")]));

    set_limit(500);
    let started = Instant::now();
    for (at, client) in limited.iter_mut().enumerate() {
        client.send_raw(format!("INCR count{at}\r\n").repeat(300));
    }
    limited.iter_mut().for_each(|client| (1..=300).for_each(|count| _ = client.expect_next(&count.to_string())));
    // A tenth of a second's requests may go at once.
    assert!(started.elapsed() > Duration::from_millis(1080), "{:?}", started.elapsed());

    // Under this limit the requests would take longer than any test may.
    set_limit(1);
    limited[0].send_raw("*2\r\n$4\r\nINCR\r\n$4\r\nslow\r\n".repeat(5000));
    assert!(other.pipeline(vec!["INCR fast"; 5000])[4999].matches("5000"));
    wait_until("it to show", || rows(&cluster, "--by user --filter batch")[0]["slowed"] == 1);
    limited[1].expect(&[("AUTH default any", "OK")]);
    assert!(other.call("INCRBY slow 0").to_string().len() < 4);
    set_limit(0);
    (1..=5000).for_each(|count| _ = limited[0].expect_next(&count.to_string()));

    set_limit(9);
    other.pipeline(["ACL DELUSER batch", "ACL SETUSER batch"]);
    wait_until("the limit to go with its user", || !cluster.admin("rate-limit").contains('9'));
    assert_says(&cluster.try_admin("rate-limit nobody 5").unwrap_err(), "there is no user");
}

#[test]
fn what_an_older_release_would_not_follow_waits_for_the_upgrade() {
    let cluster = Shape { is_at_first_level: true, ..Shape::default() }.start();
    for line in
        ["clients", "prefixes", "settings", "rate-limit default 5", "settings unset maxmemory", "group drain 1 --evict"]
    {
        assert_says(&cluster.try_admin(line).unwrap_err(), "admin upgrade finish");
    }
}
