//! Pub/sub and keyspace notifications.

use kiloslot_testkit::Server;

#[test]
fn messages_reach_channels_patterns_and_shard_channels_in_each_protocol() {
    let server = Server::start(&[]);
    let (mut old, mut new, mut publisher) = (server.client(), server.client().resp3(), server.client());
    old.expect(&[
        ("SUBSCRIBE news", r#"["subscribe", "news", 1]"#),
        ("PSUBSCRIBE n*", r#"["psubscribe", "n*", 2]"#),
        ("GET a", "-ERR Can't execute 'get': only (P|S)SUBSCRIBE..."),
        ("PING", r#"["pong", ""]"#),
    ]);
    new.expect(&[("SSUBSCRIBE news", r#"...["ssubscribe", "news", 1]"#), ("GET a", "nil")]);
    publisher.expect(&[
        ("PUBLISH news a", "2"),
        ("SPUBLISH news b", "1"),
        ("PUBSUB NUMSUB news x", r#"["news", 1, "x", 0]"#),
    ]);
    old.expect_next(r#"["message", "news", "a"]"#).expect_next(r#"["pmessage", "n*", "news", "a"]"#);
    new.expect_next(r#"...["smessage", "news", "b"]"#);
    new.expect(&[("SPUBLISH news own", "1")]).expect_next(r#"...["smessage", "news", "own"]"#);
    drop(old);
    publisher.expect_eventually("PUBSUB NUMPAT", "0").expect(&[("PUBSUB CHANNELS", "[]")]);
}

#[test]
fn keys_that_expire_or_are_evicted_are_announced() {
    let server = Server::start(&["--notify-keyspace-events", "Exe", "--maxmemory-policy", "allkeys-random"]);
    let (mut listener, mut client) = (server.client(), server.client());
    listener.call("PSUBSCRIBE *");
    client.expect(&[("SELECT 2", "OK"), ("SET brief 1 PX 1", "OK"), ("SET lasting 1", "OK")]);
    listener.expect_next(r#"["pmessage", "*", "__keyevent@2__:expired", "brief"]"#);
    client.expect(&[("CONFIG SET maxmemory 1", "OK")]);
    listener.expect_next(r#"["pmessage", "*", "__keyevent@2__:evicted", "lasting"]"#);
}

#[test]
fn a_stalled_subscriber_is_dropped_alone() {
    let server = Server::start(&["--client-output-buffer-limit", "pubsub 1mb 0 0"]);
    let (mut stalled, mut reading, mut publisher) = (server.client(), server.client(), server.client());
    stalled.call("SUBSCRIBE news");
    reading.call("SUBSCRIBE news");
    let message = "x".repeat(100_000);
    let reached = (0..1000).map(|_| (publisher.call_args(&["PUBLISH", "news", &message]).integer(), reading.read()).0);
    assert_eq!(reached.into_iter().find(|&count| count != 2), Some(1));
    server.wait_for_log("above client-output-buffer-limit");
}
