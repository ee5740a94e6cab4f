//! Streams.

use kiloslot_testkit::{Client, Redis, Server, Value};

use super::blocked;
use crate::target::{Start, on_both};

on_both!(blocked_readers_get_what_comes_after, blocked_consumers_share_entries_and_hear_of_the_end);

fn blocked_readers_get_what_comes_after(start: Start) {
    let target = start(&[]);
    let mut client = target.client();
    client.call("XADD a 1 old entry");
    let [mut both, mut ahead] =
        ["a b $ $", "a 5"].map(|streams| blocked(&target, &format!("XREAD BLOCK 0 STREAMS {streams}")));
    client.call("XADD a 2 f v");
    both.expect_next(r#"[["a", [["2-0", ["f", "v"]]]]]"#);
    client.pipeline(["SET a text", "DEL a", "XADD a 6 g w"]);
    ahead.expect_next(r#"[["a", [["6-0", ["g", "w"]]]]]"#);
    client.expect(&[("XREAD BLOCK 10 STREAMS a b $ $", "nil")]);
}

fn blocked_consumers_share_entries_and_hear_of_the_end(start: Start) {
    let target = start(&[]);
    let mut client = target.client();
    client.pipeline(["XGROUP CREATE jobs g $ MKSTREAM", "XGROUP CREATE jobs h $"]);
    let wait = |reader| blocked(&target, &format!("XREADGROUP GROUP {reader} BLOCK 0 STREAMS jobs >"));
    let [mut first, mut second, mut third] = ["g one", "g two", "g three"].map(wait);
    client.pipeline(["XADD jobs 1 f v", "XADD jobs 2 f v", "XGROUP SETID jobs h $"]);
    first.expect_next(r#"[["jobs", [["1-0", ["f", "v"]]]]]"#);
    second.expect_next(r#"[["jobs", [["2-0", ["f", "v"]]]]]"#);
    client.expect(&[
        ("XPENDING jobs g", r#"[2, "1-0", "2-0", [["one", "1"], ["two", "1"]]]"#),
        ("XGROUP DESTROY jobs g", "1"),
    ]);
    third.expect_next("-NOGROUP the consumer group this client was blocked on no longer exists");
    let mut last = wait("h one");
    client.call("DEL jobs");
    last.expect_next("-UNBLOCKED the stream key no longer exists");
}

#[test]
fn a_log_repeats_what_the_clock_and_the_blocks_decided() {
    let mut server = Server::start(&["--appendonly", "yes", "--stream-node-max-entries", "10"]);
    let mut client = server.client();
    let ids = client.pipeline((0..95).map(|n| format!("XADD s MAXLEN ~ 50 * n {n}")));
    let numbers = |id: &Value| id.text().split('-').map(|part| part.parse::<u64>().unwrap()).collect::<Vec<_>>();
    assert!(ids.is_sorted_by(|a, b| numbers(a) < numbers(b)));
    client.expect(&[
        ("XLEN s", "55"),
        ("XGROUP CREATE s g 0", "OK"),
        ("XREADGROUP GROUP g slow COUNT 3 STREAMS s >", "[...]"),
        ("XREADGROUP GROUP g slow COUNT 1 STREAMS s 0", "[...]"),
        (&format!("XDEL s {}", ids[41]), "1"),
        ("XAUTOCLAIM s g fast 3600000 - JUSTID", &format!(r#"["0-0", [], [{}]]"#, ids[41])),
    ]);
    client.expect_eventually(&format!("XCLAIM s g fast 20 {} JUSTID", ids[42]), &format!("[{}]", ids[42]));
    let contents = client.contents();
    server.restart_with(&["--appendonly", "yes"]);
    server.client().expect_contents(&contents);
}

fn copy(key: &str, from: &mut Client, to: &mut Client) {
    let payload = from.call_args(&["DUMP", key]);
    assert_eq!(to.call_args(&[b"RESTORE", key.as_bytes(), b"0", payload.bytes(), b"REPLACE"]).text(), "OK");
}

#[test]
fn streams_and_counters_go_to_redis_and_back() {
    let (server, redis) = (Server::start(&[]), Redis::start(&["--sanitize-dump-payload", "yes"]));
    let [mut ours, mut theirs] = [server.client(), redis.client()];
    ours.pipeline(
        (1..300).map(|n| format!("XADD s {}-{} {} {n} same {}", n / 3, 500 + n, ["a", "b"][n / 7 % 2], "x".repeat(n))),
    );
    ours.pipeline([
        "XDEL s 0-501 50-650",
        "XGROUP CREATE s g 0",
        "XREADGROUP GROUP g c COUNT 70 STREAMS s >",
        "XACK s g 1-503",
    ]);
    ours.pipeline((0..5000).map(|n| format!("PFADD counter:{} {n}", n / 4900)));
    let keys = ["s", "counter:0", "counter:1"];
    keys.iter().for_each(|key| copy(key, &mut ours, &mut theirs));
    theirs.expect_contents(&ours.contents());

    let more =
        ["XTRIM s MAXLEN 250", "XDEL s 70-710", "XADD s 200 f v", "PFADD counter:0 x y z", "PFADD counter:1 x y z"];
    assert!(!theirs.pipeline(more).iter().any(Value::is_error));
    keys.iter().for_each(|key| copy(key, &mut theirs, &mut ours));
    ours.expect_contents(&theirs.contents());
    let counts = ["PFCOUNT counter:0", "PFCOUNT counter:1", "PFCOUNT counter:0 counter:1", "XINFO GROUPS s"];
    assert_eq!(ours.pipeline(counts), theirs.pipeline(counts));
    ours.expect(&[("PFSELFTEST", "OK")]);
}
