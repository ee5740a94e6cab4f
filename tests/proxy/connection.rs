//! What clients send on connecting, bad input, and CLIENT.

use std::net::Shutdown;

use kiloslot_testkit::{Cluster, Redis};

#[test]
fn connection_commands_and_mistakes_get_the_replies_of_redis() {
    let (cluster, redis) = (Cluster::start(), Redis::start(&[]));
    let script = "PING; PING hi; PING a b; ECHO x; NOPE a b; GET; CLIENT NOPE; KS.RESUME 1; SELECT 16; SELECT x; SELECT -1; \
        SELECT 99999999999; SET a 0; SELECT 3; GET a; SET a 3; CLIENT GETNAME; CLIENT SETNAME \"a b\"; CLIENT SETNAME web; \
        CLIENT GETNAME; HELLO 4; HELLO x; HELLO 2 SETNAME; AUTH x; AUTH default x; AUTH nobody x; CLIENT KILL 1.2.3.4:5; \
        CLIENT KILL ID 0; CLIENT KILL TYPE odd; CLIENT LIST ID x; CLIENT UNBLOCK 1 LATER; CLIENT PAUSE -1; \
        CLIENT NO-EVICT maybe; CONFIG GET appendonly; CONFIG GET nope; RESET; CLIENT GETNAME; GET a; ROLE; EXEC; DISCARD; \
        MGET foo a nope; ZUNION 0 a; XREAD COUNT 1 STREAMS a; WAIT x 0; WAIT 0 -1; SCAN x; SCAN 0 COUNT 0; QUIT";
    let (mut ours, mut theirs) = (cluster.client(), redis.client());
    for line in script.split("; ") {
        assert_eq!(ours.call(line), theirs.call(line), "{line}");
    }
    ours.expect_closed();
}

#[test]
fn clients_on_one_link_keep_their_own_database_and_protocol() {
    let cluster = Cluster::start();
    // With two threads, the first and the third share their links.
    let (mut plain, _other, mut third) = (cluster.client(), cluster.client(), cluster.client().resp3());
    third.expect(&[("SELECT 9", "OK"), ("ZADD a 1.5 m", "1")]);
    for _ in 0..3 {
        plain.expect(&[("ZSCORE a m", "nil"), ("ZADD foo XX 1 m", "0")]);
        assert_ne!(third.call("ZSCORE a m").to_string(), r#""1.5""#, "RESP3 has a type for doubles");
        third.expect(&[("ZCARD a", "1"), ("HGETALL a{foo}", "{}")]);
        plain.expect(&[("HGETALL a{foo}", "[]"), ("HGETALL {a}x", "[]")]);
    }
    let info = plain.info("default");
    let fields = ["redis_version", "redis_mode", "loading", "role", "connected_clients"].map(|name| &info[name][..]);
    assert_eq!(fields, ["8.6.2", "standalone", "0", "master", "3"]);
    assert_eq!(info["process_id"], cluster.proxies[0].id().to_string());
    assert!(info["db9"].starts_with("keys=1,"));
}

#[test]
fn a_broken_frame_closes_only_its_connection_after_the_replies_due() {
    let cluster = Cluster::start();
    let (mut broken, mut other) = (cluster.client(), cluster.client());
    broken.send_raw("SET a 1\r\n\r\nINCR foo\r\n*1\r\n$x\r\nPING\r\n");
    broken.expect_next("OK").expect_next("1").expect_next("-ERR Protocol error: invalid bulk length").expect_closed();
    for byte in b"*2\r\n$3\r\nGET\r\n$1\r\na\r\n" {
        other.send_raw([*byte]);
    }
    other.expect_next(r#""1""#).expect(&[("SHUTDOWN", "-ERR SHUTDOWN is not available through a proxy...")]);
}

#[test]
fn what_a_client_sent_before_it_left_still_runs() {
    let cluster = Cluster::start();
    let mut half_closed = cluster.client();
    half_closed.send_raw("INCR a\r\nPING\r\nINCR foo\r\n").stream().shutdown(Shutdown::Write).unwrap();
    half_closed.expect_next("1").expect_next("PONG").expect_next("1").expect_closed();
    cluster.client().send_raw("INCR a\r\n".repeat(1000));
    cluster.client().expect_eventually("GET a", r#""1001""#);
}

#[test]
fn client_commands_reach_clients_of_other_threads() {
    let cluster = Cluster::start();
    let (mut admin, mut other) = (cluster.client(), cluster.client());
    let id =
        other.expect(&[("CLIENT SETNAME web", "OK"), ("CLIENT SETINFO lib-name x", "OK")]).call("CLIENT ID").integer();
    let list = admin.call("CLIENT LIST").text();
    assert!(list.lines().any(|line| line.starts_with(&format!("id={id} ")) && line.contains("name=web")), "{list}");

    admin.expect(&[("CLIENT PAUSE 600000 WRITE", "OK")]);
    other.send("SET a 1");
    admin.expect(&[("GET a", "nil"), ("CLIENT UNPAUSE", "OK")]);
    other.expect_next("OK");

    other.send("CLIENT REPLY SKIP").send("INCR a").send("INCR a").expect_next("3");
    other.send("CLIENT REPLY OFF").send("INCR a").send("DBSIZE").send("NOPE").expect(&[("CLIENT REPLY ON", "OK")]);
    other.send("CLIENT REPLY OFF").expect(&[("RESET", "RESET"), ("PING", "PONG")]);
    admin.expect(&[("GET a", r#""4""#), (&format!("CLIENT KILL ID {id}"), "1")]);
    other.expect_closed();
}
