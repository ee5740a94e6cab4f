//! What clients see while their slots move: nothing.

use std::collections::BTreeSet;

use kiloslot_proto::slot::slot_of;
use kiloslot_testkit::{Client, Cluster, Load, Redis, Shape, Value, expect_filled, fill, wait_until};

use crate::{begin_slow_move, finish_slow_move, hides_keys};

fn there_and_back(cluster: &Cluster, times: usize) {
    for to in [2, 1].repeat(times) {
        cluster.admin(&format!("migrate 0-1023 --to {to} --wait"));
    }
}

#[test]
fn writes_through_two_proxies_keep_their_order() {
    let mut cluster = Shape { proxies: 2, dashboard_config: "move-batch-bytes = 100000", ..Shape::default() }.start();
    fill(&mut cluster.client(), 3000);
    let counters = Load::counters(cluster.addr(), "counter", false);
    let pushes = Load::start(cluster.proxies[1].addr(), |client, _| {
        let replies = client.pipeline((1..=10_000).map(|number| format!("RPUSH list {number}")));
        assert!(replies.iter().map(Value::integer).eq(1..=10_000));
        assert!(client.call("LRANGE list 0 -1").items().iter().map(Value::integer).eq(1..=10_000));
        client.expect(&[("RENAME list {list}old", "OK"), ("EXISTS list", "0"), ("DEL {list}old", "1")]);
    });
    there_and_back(&cluster, 2);
    counters.finish();
    pushes.finish();
    expect_filled(&mut cluster.client(), 3000);
    wait_until("the source to free its copy", || !hides_keys(&mut cluster, 2));
    assert_eq!(cluster.group_status(1)["slots"], serde_json::json!([[0, 1023]]));
}

#[test]
fn dbsize_and_scan_see_each_key_once() {
    let cluster = Shape { dashboard_config: "move-batch-bytes = 30000", ..Shape::default() }.start();
    fill(&mut cluster.client(), 2000);
    let reads = Load::start(cluster.addr(), |client, _| {
        let (mut cursor, mut keys) = ("0".to_owned(), BTreeSet::new());
        while cursor != "0" || keys.is_empty() {
            let page = client.expect(&[("DBSIZE", "2000")]).call(&format!("SCAN {cursor} COUNT 100"));
            cursor = page.items()[0].text();
            keys.extend(page.items()[1].items().iter().cloned());
        }
        assert_eq!(keys.len(), 2000);
    });
    there_and_back(&cluster, 2);
    reads.finish();
}

/// Sends the same commands to the cluster and to Redis.
fn both(clients: &mut [Client; 2], lines: &[String]) {
    let [ours, theirs] = clients.each_mut().map(|client| client.pipeline(lines));
    lines.iter().zip(ours.iter().zip(&theirs)).for_each(|(line, (ours, theirs))| assert_eq!(ours, theirs, "{line}"));
}

#[test]
fn big_keys_of_every_type_move_with_their_deadlines() {
    let (cluster, redis) = (Cluster::start(), Redis::start(&[]));
    let mut clients = [cluster.client(), redis.client()];
    let mut lines = vec!["SELECT 2".into(), "SETRANGE string 1000000 end".into(), "SETRANGE string 7 start".into()];
    for n in 0..2000 {
        let long = format!("{n:0100}");
        lines.extend([format!("RPUSH list {long}"), format!("SADD set {long}"), format!("HSET hash {n} {long}")]);
        lines.extend([format!("ZADD zset {n}.1 {long}"), format!("XADD stream {}-1 field {long}", n + 1)]);
    }
    lines.extend(
        ["XGROUP CREATE stream team 0", "XREADGROUP GROUP team ann COUNT 9 STREAMS stream >"].map(String::from),
    );
    lines.extend(
        ["XDEL stream 3-1 2000-1", "XGROUP CREATECONSUMER stream team bob", "ZADD zset -inf low"].map(String::from),
    );
    lines.extend(
        ["string", "list", "set", "hash", "zset", "stream"].map(|key| format!("PEXPIREAT {key} 9000000000000")),
    );
    both(&mut clients, &lines);
    let before = cluster.client().contents();
    there_and_back(&cluster, 1);
    cluster.client().expect_contents(&before);
    both(&mut clients, &["XPENDING stream team".into(), "XADD stream 2000-1 a b".into(), "XINFO GROUPS stream".into()]);
}

#[test]
fn random_commands_during_a_copy_leave_what_they_leave_in_redis() {
    let (cluster, redis, mut rng) = (Cluster::start(), Redis::start(&[]), kiloslot_testkit::rng());
    let mut clients = [cluster.client(), redis.client()];
    // The second tag's slot stays behind in the same group, so many commands involve both sides.
    let tags = [cluster.key_in(1, "moves"), cluster.key_in(1, "stays")];
    let templates = "SET K v|APPEND K x|DEL K K|MSET K 1 K 2|RENAME K K|COPY K K DB D REPLACE|MOVE K D|SELECT D|\
        RPUSH K a b|LMOVE K K LEFT RIGHT|SADD K a b N|SMOVE K K a|SUNIONSTORE K K K|ZADD K N m|ZUNIONSTORE K 2 K K|\
        HSET K f N|BITOP OR K K K|SORT K ALPHA STORE K|PEXPIREAT K 9000000000000|PERSIST K|MSETNX K 1 K 2|SWAPDB D D";
    let templates: Vec<&str> = templates.split('|').collect();
    let mut command = || {
        let template = if rng.u8(..) == 0 { "FLUSHDB" } else { templates[rng.usize(..templates.len())] };
        let word = |word| match word {
            "K" => format!("{{{}}}{}", tags[rng.usize(..2)], rng.u8(..6)),
            "D" | "N" => rng.u8(..3).to_string(),
            word => String::from(word),
        };
        Vec::from_iter(template.split(' ').map(word)).join(" ")
    };
    let slot = slot_of(tags[0].as_bytes());
    for _ in 0..4 {
        let mut moving = begin_slow_move(&cluster, &tags[0], &slot.to_string(), 2);
        for _ in 0..40 {
            let block = ["MULTI".into(), command(), command(), command(), "EXEC".into(), command(), command()];
            both(&mut clients, &block);
        }
        finish_slow_move(&cluster, &mut moving);
        cluster.client().expect(&[("SELECT 15", "OK"), ("FLUSHDB", "OK")]).expect_contents(&redis.client().contents());
        cluster.admin(&format!("migrate {slot} --to 1 --wait"));
    }
}

#[test]
fn deadlines_waiters_and_events_are_not_disturbed() {
    let cluster = Shape { server_args: &["--notify-keyspace-events", "KEA"], ..Shape::default() }.start();
    let tag = cluster.key_in(1, "tag");
    let (mut client, mut waiter, mut listener) = (cluster.client(), cluster.client(), cluster.client());
    waiter.send(&format!("BLPOP {{{tag}}}queue 0"));
    let sha = client.call("SCRIPT LOAD 'return redis.call(\"GET\", KEYS[1])'").text();
    client.expect(&[(&format!("SET {{{tag}}}kept 1 PX 1500"), "OK"), (&format!("SET {{{tag}}}clock 1 PX 1500"), "OK")]);
    let mut moving = begin_slow_move(&cluster, &tag, "0-511", 2);
    // On a machine so slow that the key has expired already, it is set anew.
    if client.call(&format!("PEXPIRE {{{tag}}}kept 600000")).matches("0") {
        client.expect(&[(&format!("SET {{{tag}}}kept 1"), "OK")]);
    }
    client.expect_eventually(&format!("EXISTS {{{tag}}}clock"), "0");

    listener.expect(&[("PSUBSCRIBE __keyevent@0__:*", r#"["psubscribe", ...]"#)]);
    finish_slow_move(&cluster, &mut moving);
    client
        .expect(&[(&format!("EVALSHA {sha} 1 {{{tag}}}kept"), r#""1""#), (&format!("RPUSH {{{tag}}}queue job"), "1")]);
    waiter.expect_next(r#"[..., "job"]"#);
    listener.expect_next(r#"["pmessage", ..., "__keyevent@0__:rpush", ...]"#);
}

#[test]
fn flushall_in_the_middle_leaves_nothing_behind() {
    let mut cluster = Shape { server_args: &["--appendonly", "yes"], ..Shape::default() }.start();
    let (mut client, tag) = (cluster.client(), cluster.key_in(1, "tag"));
    fill(&mut client, 500);
    let mut moving = begin_slow_move(&cluster, &tag, "0-511", 2);
    client.expect(&[("FLUSHALL", "OK"), (&format!("SET {tag} after"), "OK"), ("SWAPDB 0 1", "OK")]);
    finish_slow_move(&cluster, &mut moving);
    cluster.primary(2).restart();
    client.expect_eventually("DBSIZE", "0");
    client.expect(&[("SELECT 1", "OK"), ("KEYS *", &format!("[\"{tag}\"]"))]);
}

#[test]
fn writers_at_full_speed_do_not_keep_a_move_from_finishing() {
    let cluster = Cluster::start();
    let writers = [0, 1, 2].map(|_| {
        let commands = vec![vec![b"SET".to_vec(), b"hot".to_vec(), vec![b'x'; 50_000]]; 20];
        Load::start(cluster.addr(), move |client, _| {
            assert!(client.pipeline_args(&commands).iter().all(|it| it.matches("OK")))
        })
    });
    there_and_back(&cluster, 1);
    writers.into_iter().for_each(|writer| _ = writer.finish());
}

#[test]
fn a_frozen_proxy_holds_nothing_up_and_writes_to_the_new_owner() {
    let mut cluster = Shape { proxies: 2, ..Shape::default() }.start();
    let (key, mut stale) = (cluster.key_in(1, "key"), cluster.proxies[1].client());
    stale.expect(&[(&format!("INCR {key}"), "1")]);
    cluster.proxies[1].freeze();
    stale.send(&format!("INCR {key}"));
    cluster.admin("migrate 0-511 --to 2 --wait");
    cluster.proxies[1].thaw();
    stale.expect_next("2");
    cluster.primary(2).client().expect(&[(&format!("GET {key}"), r#""2""#)]);
}
