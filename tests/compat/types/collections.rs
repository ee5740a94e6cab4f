//! Lists, hashes, sets and sorted sets.

use std::collections::{BTreeMap, BTreeSet};

use kiloslot_testkit::{Client, Server, Value};

use super::blocked;
use crate::target::{Start, Target, on_both};

on_both!(blocked_pops_are_served_in_order_of_arrival, a_blocked_move_feeds_the_next_in_line);

fn blocked_pops_are_served_in_order_of_arrival(start: Start) {
    let target = start(&[]);
    let waits = [
        ("BLPOP {a}none {a}list 0", r#"["{a}list", "1"]"#),
        ("BZPOPMAX {a}list {a}ranks 0", r#"["{a}ranks", "z", "3"]"#),
        ("BRPOP {a}list 0", r#"["{a}list", "5"]"#),
        ("BLMPOP 0 1 {a}list LEFT COUNT 2", r#"["{a}list", ["2", "3"]]"#),
        ("BZMPOP 0 1 {a}ranks MIN COUNT 9", r#"["{a}ranks", [["x", "1"], ["y", "2"]]]"#),
    ];
    let waiters = waits.map(|(command, reply)| (blocked(&target, command), reply));
    target.client().expect(&[
        ("RPUSH {a}list 1 2 3 4 5", "5"),
        ("ZADD {a}ranks 1 x 2 y 3 z", "3"),
        ("LRANGE {a}list 0 -1", r#"["4"]"#),
        ("EXISTS {a}ranks", "0"),
        ("BLPOP {a}none 0.01", "nil"),
    ]);
    waiters.into_iter().for_each(|(mut client, reply)| _ = client.expect_next(reply));
}

fn a_blocked_move_feeds_the_next_in_line(start: Start) {
    let target = start(&[]);
    let mut refused = blocked(&target, "BLMOVE {a}first {a}text LEFT LEFT 0");
    let mut last = blocked(&target, "BRPOPLPUSH {a}second {a}third 0");
    let mut first = blocked(&target, "BLMOVE {a}first {a}second LEFT RIGHT 0");
    let mut client = target.client();
    client.expect(&[("SET {a}text x", "OK"), ("RPUSH {a}first job", "1")]);
    refused.expect_next("-WRONGTYPE ...");
    first.expect_next(r#""job""#);
    last.expect_next(r#""job""#);
    client.expect(&[("EXISTS {a}first {a}second", "0"), ("LRANGE {a}third 0 -1", r#"["job"]"#)]);
}

#[test]
fn a_small_sorted_set_has_the_quirks_of_redis() {
    let mut lines =
        vec!["ZADD z 1 m 2 b 3 x 4 d 5 n -0 zero 1e17 big".to_owned(), "ZSCAN z 0".into(), "ZREM z zero big".into()];
    for (min, max) in [("-", "+"), ("[c", "(n"), ("-", "[m"), ("[b", "[d"), ("(m", "+"), ("[x", "+")] {
        lines.extend([
            format!("ZRANGEBYLEX z {min} {max}"),
            format!("ZREVRANGEBYLEX z {max} {min}"),
            format!("ZLEXCOUNT z {min} {max}"),
        ]);
    }
    Target::server(&[]).answers_as_redis(&lines);
}

/// A set, a hash and a sorted set of the members `m0`, `m1`..., with each one's number as its value.
fn fill(client: &mut Client, len: usize) {
    client.call("DEL set hash zset");
    client.pipeline(
        (0..len).flat_map(|n| [format!("SADD set m{n}"), format!("HSET hash m{n} {n}"), format!("ZADD zset {n} m{n}")]),
    );
}

#[test]
fn random_picks_are_distinct_when_asked_and_reach_every_member() {
    let server = Server::start(&[]);
    let mut client = server.client();
    for len in [20, 600] {
        fill(&mut client, len);
        for command in ["SRANDMEMBER set", "HRANDFIELD hash", "ZRANDMEMBER zset"] {
            for count in [3, len / 2, len + 1] {
                let picks = client.call(&format!("{command} {count}"));
                assert_eq!([picks.items().len(), BTreeSet::from_iter(picks.items()).len()], [count.min(len); 2]);
            }
            let picks = client.call(&format!("{command} -{}", len * 60));
            assert_eq!((picks.items().len(), BTreeSet::from_iter(picks.items()).len()), (len * 60, len), "{command}");
        }
        for command in ["HRANDFIELD hash 5 WITHVALUES", "ZRANDMEMBER zset -5 WITHSCORES"] {
            let pairs = client.call(command).pairs();
            assert!(
                pairs.len() == 5 && pairs.iter().all(|(name, value)| name.text()[1..] == value.text()),
                "{pairs:?}"
            );
        }
    }
    client
        .expect(&[("SRANDMEMBER set -9223372036854775807", "-ERR value is out of range, the reply would exceed ...")]);
}

#[test]
fn a_log_repeats_what_spop_chose() {
    let mut server = Server::start(&["--appendonly", "yes"]);
    let mut client = server.client();
    fill(&mut client, 3000);
    let mut seen = BTreeSet::from([client.call("SPOP set")]);
    seen.extend(
        ["SPOP set 10", "SPOP set 2000", "SMEMBERS set"]
            .into_iter()
            .flat_map(|line| client.call(line).items().to_vec()),
    );
    assert_eq!((seen.len(), client.call("SCARD set").integer()), (3000, 989));
    let contents = client.contents();
    server.restart();
    server.client().expect_contents(&contents);
}

#[test]
fn a_scan_returns_each_member_once_while_others_are_added() {
    let server = Server::start(&[]);
    let mut client = server.client();
    fill(&mut client, 1000);
    for (scan, add, width) in
        [("SSCAN set", "SADD set", 1), ("HSCAN hash", "HSET hash @", 2), ("ZSCAN zset", "ZADD zset 1", 2)]
    {
        let (mut visits, mut cursor) = (BTreeMap::<Value, usize>::new(), 0);
        for page in 0.. {
            let reply = client.call(&format!("{scan} {cursor} MATCH m* COUNT 50"));
            reply.items()[1]
                .items()
                .iter()
                .step_by(width)
                .for_each(|name| *visits.entry(name.clone()).or_default() += 1);
            cursor = reply.items()[0].integer();
            if cursor == 0 {
                assert!(page > 10, "{scan} took no heed of COUNT");
                break;
            }
            client
                .pipeline((0..30).map(|n| format!("{} new:{page}:{n}", add.replace('@', &format!("new:{page}:{n}")))));
        }
        assert_eq!((visits.len(), visits.values().max()), (1000, Some(&1)), "{scan}");
    }
}
