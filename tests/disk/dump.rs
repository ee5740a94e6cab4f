//! DUMP, RESTORE and MIGRATE, against Redis.

use kiloslot_testkit::{Redis, Server};

use crate::*;

fn copy_by_dump(from: &mut Client, to: &mut Client) {
    for (db, key) in from.contents().into_keys() {
        from.call(&format!("SELECT {db}"));
        let payload = from.call_args(&[b"DUMP", key.bytes()]);
        let deadline = from.call_args(&[b"PEXPIRETIME", key.bytes()]).integer().max(0).to_string();
        to.call(&format!("SELECT {db}"));
        let reply = to.call_args(&[b"RESTORE", key.bytes(), deadline.as_bytes(), payload.bytes(), b"ABSTTL"]);
        assert!(reply.matches("OK"), "{key:?}: {reply:?}");
    }
}

#[test]
fn every_type_is_dumped_and_restored_both_ways() {
    let (redis, server) = (Redis::start(&["--sanitize-dump-payload", "yes"]), Server::start(&[]));
    let (mut theirs, mut ours) = (redis.client(), server.client());
    theirs.fill_with_every_type("");
    let expected = theirs.contents();
    copy_by_dump(&mut theirs, &mut ours);
    ours.expect_contents(&expected);
    theirs.call("FLUSHALL");
    copy_by_dump(&mut ours, &mut theirs);
    theirs.expect_contents(&expected);
}

#[test]
fn small_values_dump_to_the_same_bytes_and_restore_answers_as_redis_does() {
    let (redis, server) = (Redis::start(&[]), Server::start(&[]));
    let (mut theirs, mut ours) = (redis.client(), server.client());
    let payload = format!("{:?}", theirs.expect(&[("SET s hello", "OK")]).call("DUMP s"));
    let script = "SET s hello;SET n -300;RPUSH l a 1 5000;HSET h f 1;SADD i 3 70000;ZADD z 1.5 a 2 b;\
        DUMP s;DUMP n;DUMP l;DUMP h;DUMP i;DUMP z;DUMP nope;\
        RESTORE s 0 @;RESTORE s x @;RESTORE new x @;RESTORE new -1 @;RESTORE new 0 junk;RESTORE new 0 @ NOPE;\
        RESTORE new 0 @ IDLETIME -1;RESTORE new 0 @ FREQ 256;RESTORE new 0 @ FREQ 1 IDLETIME 1;RESTORE new 0 @ FREQ;\
        RESTORE new 1000000 @;TTL new;RESTORE l 0 @ REPLACE;GET l;RESTORE l 1 @ REPLACE ABSTTL;EXISTS l";
    for line in script.split(';').map(|line| line.replace('@', &payload)) {
        let same_second = |reply: kiloslot_testkit::Value| {
            if line == "TTL new" { format!("{}", (reply.integer() + 60) / 100) } else { format!("{reply:?}") }
        };
        assert_eq!(same_second(ours.call(&line)), same_second(theirs.call(&line)), "{line}");
    }
}

#[test]
fn a_relative_time_is_logged_as_the_deadline_that_it_gave() {
    let mut server = Server::start(AOF);
    let mut client = server.client();
    let payload = client.expect(&[("SET a 1", "OK")]).call("DUMP a");
    let expected = client.expect(&[(&format!("RESTORE b 1000000 {payload:?}"), "OK")]).contents();
    restarted(&mut server).expect_contents(&expected);
}

#[test]
fn migrate_moves_keys_to_another_server_as_redis_does() {
    let (mut server, closed) = (Server::start(AOF), kiloslot_testkit::Port::reserve());
    let script = "MSET a 1 b 2 taken 3 copied 4;RPUSH list x y;EXPIRE list 5000;\
        MIGRATE @ a 0 60000;MIGRATE @ a 0 60000 AUTH wrong;\
        MIGRATE @ a 0 60000 AUTH secret;MIGRATE @ a 0 60000;MIGRATE @ copied 2 60000 COPY AUTH2 default secret;\
        MIGRATE @ '' 0 60000 AUTH secret KEYS taken nope list;MIGRATE @ b 0 x;MIGRATE @ b 0 1 KEYS b;MIGRATE @ b 0 1 AUTH;\
        MIGRATE @ taken 0 60000 REPLACE AUTH secret";
    let [ours, theirs] = [&server, &Redis::start(&[])].map(|source| {
        let target = Redis::start(&["--requirepass", "secret"]);
        let mut there = target.client();
        there.expect(&[("AUTH secret", "OK"), ("SET taken 0", "OK")]);
        let script = script.replace('@', &format!("127.0.0.1 {}", target.port()));
        let replies = source.client().pipeline(script.split(';'));
        assert!((4000..=5000).contains(&there.call("TTL list").integer()));
        (replies, source.client().contents(), there.expect(&[("PERSIST list", "1")]).contents())
    });
    assert_eq!(ours, theirs);
    server.client().expect(&[(&format!("MIGRATE 127.0.0.1 {} b 0 60000", closed.number()), "-IOERR ...")]);
    restarted(&mut server).expect_contents(&theirs.1);
}

#[test]
fn a_small_payload_cannot_stand_for_a_huge_stream() {
    // Redis holds the name once for all the entries of a node, and here a node has no limit.
    let redis = Redis::start(&["--stream-node-max-bytes", "0"]);
    let mut theirs = redis.client();
    theirs.pipeline(std::iter::repeat_n(format!("XADD stream * {} v", "n".repeat(100_000)), 100));
    let payload = theirs.call("DUMP stream");
    let server = Server::start(&["--proto-max-bulk-len", "1mb"]);
    let restore = || server.client().call_args(&[b"RESTORE", &b"stream"[..], b"0", payload.bytes()]).to_string();
    assert_eq!(restore(), "-ERR Bad data format: cannot load a stream so much bigger than its payload");
    server.client().expect(&[("CONFIG SET proto-max-bulk-len 16mb", "OK")]);
    assert_eq!(restore(), "OK");
}
