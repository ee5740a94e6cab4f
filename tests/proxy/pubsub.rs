//! Pub/sub and MONITOR.

use kiloslot_testkit::{Cluster, Redis, Shape};

use crate::cluster_with;

#[test]
fn subscribers_get_the_replies_of_redis() {
    let (cluster, redis) = (Cluster::start(), Redis::start(&[]));
    for resp3 in [false, true] {
        let [mut ours, mut theirs] = [cluster.client(), redis.client()].map(|it| if resp3 { it.resp3() } else { it });
        let script = "UNSUBSCRIBE; SUBSCRIBE a; SUBSCRIBE a; PSUBSCRIBE a*; SSUBSCRIBE a; PING; PING x; GET a; \
                      UNSUBSCRIBE b; PUNSUBSCRIBE; SUNSUBSCRIBE; RESET; PUBLISH a x";
        for line in script.split("; ") {
            assert_eq!(ours.call(line), theirs.call(line), "{line}");
        }
    }
}

#[test]
fn messages_and_keyspace_events_cross_proxies_once_and_counts_are_right() {
    let cluster = Shape { proxies: 2, server_args: &["--notify-keyspace-events", "E$"], ..Shape::default() }.start();
    let (mut publisher, mut near, mut far) = (cluster.client(), cluster.client(), cluster.proxies[1].client());
    near.expect(&[("SUBSCRIBE foo", r#"["subscribe", "foo", 1]"#)]);
    far.expect(&[
        ("SUBSCRIBE foo", r#"["subscribe", "foo", 1]"#),
        ("PSUBSCRIBE __keyevent*", r#"["psubscribe", ..., 2]"#),
    ]);
    publisher.expect(&[("PUBSUB NUMSUB foo", r#"["foo", 2]"#), ("PUBSUB NUMPAT", "1"), ("PUBLISH foo hi", "2")]);
    for subscriber in [&mut near, &mut far] {
        subscriber.expect_next(r#"["message", "foo", "hi"]"#);
    }
    for key in ["a", "foo"] {
        publisher.expect(&[(&format!("SET {key} 1"), "OK")]);
        far.expect_next(&format!(r#"["pmessage", "__keyevent*", "__keyevent@0__:set", "{key}"]"#));
    }
    far.expect(&[("UNSUBSCRIBE foo", r#"["unsubscribe", "foo", 1]"#)]);
    drop(near);
    publisher.expect_eventually("PUBSUB CHANNELS", "[]");
}

#[test]
fn a_stalled_subscriber_is_dropped_alone() {
    let cluster = cluster_with("subscriber-buffer-limit = 1000000");
    let (mut publisher, mut stalled, mut keen) = (cluster.client(), cluster.client(), cluster.client());
    stalled.call("SUBSCRIBE a");
    keen.call("SUBSCRIBE a");
    let message = "x".repeat(200_000);
    let dropped = (0..500).any(|_| {
        let receivers = publisher.call_args(&["PUBLISH", "a", &message]).integer();
        assert_eq!(keen.read().items()[2].bytes().len(), message.len());
        receivers == 1
    });
    assert!(dropped);
}

#[test]
fn subscribers_that_may_have_missed_messages_are_disconnected() {
    let mut cluster = Cluster::start();
    let mut subscriber = cluster.client();
    subscriber.call("SUBSCRIBE a");
    cluster.primary(2).restart();
    subscriber.expect_closed();
}

#[test]
fn monitor_shows_every_group_and_names_the_client() {
    let cluster = Cluster::start();
    let (mut monitor, mut client) = (cluster.client(), cluster.client());
    let addr = client.stream().local_addr().unwrap();
    monitor.expect(&[("MONITOR", "OK")]);
    for key in ["foo", "a"] {
        client.call(&format!("GET {key}"));
        let line = monitor.read().text();
        assert!(line.ends_with(&format!(r#"[0 {addr}] "GET" "{key}""#)), "{line}");
    }
}
