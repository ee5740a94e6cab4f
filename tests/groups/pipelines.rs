//! Long pipelines of blocks, scripts and writes across groups, none of which waits for the reply before it.

use kiloslot_testkit::{Client, Cluster, Redis, Shape, Value, wait_until};

use crate::{expect_nothing_left, three_groups};

const COUNT: &str =
    "local n = redis.call('incr', KEYS[1]) if n == 1 then redis.call('pexpire', KEYS[1], 900000) end return n";
const TRANSFER: &str = "redis.call('decr', KEYS[1]) return redis.call('incr', KEYS[2])";
/// These touch a key that they do not declare: always, now and then, and by changing KEYS.
const STRAYS: [&str; 3] = [
    "return redis.call('incrby', ARGV[1], redis.call('incr', KEYS[1]) % 7)",
    "if redis.call('incr', KEYS[1]) % 5 == 0 then return redis.call('incr', ARGV[1]) end",
    "KEYS[1] = ARGV[1] return redis.call('incr', KEYS[1])",
];

fn load(client: &mut Client, source: &str) -> String {
    client.call_args(&["SCRIPT", "LOAD", source]).text()
}

fn transactions(cluster: &mut Cluster) -> i64 {
    (1..=3).map(|group| cluster.primary(group).client().info_number("cross_group_transactions")).sum()
}

/// Requests of every shape, on few keys, so that each depends on many before it.
fn mixed_pipeline(rng: &mut fastrand::Rng, shas: &[String], length: usize) -> Vec<String> {
    // Some pipelines have no request that needs a call, and some have little else.
    let shapes = [7, 9, 14][rng.usize(..3)];
    let request = |_| {
        let ([a, b, c], n) = ([(); 3].map(|()| format!("key{}", rng.u8(..12))), rng.u8(..));
        match rng.u8(..shapes) {
            0 => vec![format!("GET {a}"), "PING".into()],
            1 => vec![format!("INCRBY {a} {n}")],
            2 => vec![format!("MGET {a} {b} {c}")],
            3 => vec![format!("EXISTS {a} {b}"), format!("DEL {c}")],
            4 => vec!["MULTI".into(), format!("INCR {a}"), format!("LPUSH {a} wrong"), "EXEC".into()],
            5 => vec![format!("EVALSHA {} 1 {a}", shas[0])],
            6 => vec![format!("ECHO {n}"), format!("PUBLISH news {n}")],
            7 => vec![format!("MSET {a} {n} {b} {n}")],
            8 => vec!["MULTI".into(), format!("INCR {a}"), format!("GET {b}"), format!("DEL {c} {b}"), "EXEC".into()],
            9 => vec![format!("EVALSHA {} 2 {a} {b}", shas[1])],
            10 => vec![format!("COPY {a} {b} REPLACE")],
            stray => vec![format!("EVALSHA {} 1 {a} {b}", shas[usize::from(stray) - 9])],
        }
    };
    (0..length).flat_map(request).collect()
}

#[test]
fn every_reply_is_that_of_redis_while_slots_move() {
    let ((mut cluster, _), redis, mut rng) = (three_groups(), Redis::start(&[]), kiloslot_testkit::rng());
    let (mut ours, mut theirs) = (cluster.client(), redis.client());
    let sources = [COUNT, TRANSFER].into_iter().chain(STRAYS);
    let shas = Vec::from_iter(sources.map(|source| (load(&mut theirs, source), load(&mut ours, source)).1));
    for (slots, group) in [("0-200", 3), ("600-1023", 1), ("100-700", 2)] {
        let mut moving = cluster.spawn_admin(&format!("migrate {slots} --to {group} --wait"));
        for round in 0.. {
            let lines = mixed_pipeline(&mut rng, &shas, 300);
            let (got, expected) = (ours.pipeline(&lines), theirs.pipeline(&lines));
            if let Some(at) = (0..lines.len()).find(|&at| got[at] != expected[at]) {
                panic!("{:#?} gave {}, not {}", &lines[at.saturating_sub(20)..=at], got[at], expected[at]);
            } else if round >= 5 && moving.exit_status().is_some() {
                break;
            }
        }
        assert!(moving.wait().success());
    }
    expect_nothing_left(&mut cluster);
}

#[test]
fn writes_across_groups_share_a_transaction_and_those_within_one_need_none() {
    let (mut cluster, [a, b, c]) = three_groups();
    let (mut client, keys) = (cluster.client(), [&a, &b, &c]);
    let (count, stray) = (load(&mut client, COUNT), load(&mut client, STRAYS[0]));
    let local = keys.iter().cycle().take(60).flat_map(|key| {
        ["MULTI".into(), format!("INCR {key}"), "EXEC".into(), format!("EVALSHA {count} 1 {key}"), "PING".into()]
    });
    client.pipeline(local);
    client.pipeline(vec![format!("EVALSHA {stray} 1 {{{a}}}x {{{a}}}y"); 20]);
    client.expect(&[(&format!("MGET {a} {b} {c} {{{a}}}x"), r#"["40", "40", "40", "20"]"#)]);
    assert_eq!(transactions(&mut cluster), 0);

    let replies = client.pipeline((0..200).flat_map(|n| [format!("MSET {a} {n} {b} {n}"), format!("GET {b}")]));
    assert!(replies.chunks(2).zip(0..).all(|(pair, n)| pair[1].integer() == n), "{replies:?}");
    assert!((1..50).contains(&transactions(&mut cluster)));
}

#[test]
fn a_run_that_meets_a_dead_group_fails_only_the_requests_that_need_it() {
    let (mut cluster, [a, b, c]) = three_groups();
    let mut client = cluster.client();
    cluster.primary(3).kill();
    wait_until("the group is down", || client.call(&format!("GET {c}")).to_string().contains("is down"));
    let lines = [format!("MSET {a} 1 {b} 1"), format!("MSET {a} 2 {c} 2"), format!("GET {a}"), format!("DEL {a} {b}")];
    let replies = client.pipeline(lines);
    let expected = ["OK", "-ERR unavailable...did not run", r#""1""#, "2"];
    assert!(replies.iter().zip(expected).all(|(reply, expected)| reply.matches(expected)), "{replies:?}");
}

#[test]
fn a_script_that_one_group_has_is_supplied_to_the_others_in_its_place() {
    let (cluster, [a, b, c]) = three_groups();
    let mut client = cluster.client();
    for source in [COUNT, "return redis.call('incr', KEYS[1] .. '')"] {
        let sha = client.call_args(&["EVAL", "return redis.sha1hex(ARGV[1])", "0", source]).text();
        client.call_args(&["EVAL", source, "1", &a]);
        client.call(&format!("EVALSHA {sha} 1 {a}"));
        let lines =
            [&b, &c].map(|key| [format!("SET {key} 5"), format!("EVALSHA {sha} 1 {key}"), format!("INCR {key}")]);
        let replies = client.pipeline(lines.concat());
        assert_eq!(Vec::from_iter(replies.iter().map(Value::to_string)), ["OK", "6", "7", "OK", "6", "7"]);
    }
}

#[test]
fn a_long_script_runs_once_and_leaves_the_shared_link_to_others() {
    const UNTIL: &str = "redis.call('incr', KEYS[1]) local first = redis.call('time')[1] \
        while redis.call('time')[1] - first < 2 do end return redis.call('get', KEYS[1])";
    let cluster = Shape { proxy_config: "threads = 1", ..Shape::default() }.start();
    let (mut runner, mut other) = (cluster.client(), cluster.client());
    runner.expect(&[("CONFIG SET busy-reply-threshold 10", "OK")]);
    runner.send("EVAL 'while true do redis.call(\"get\", KEYS[1]) end' 1 k");
    other.expect_eventually("GET k", "-BUSY ...").expect(&[("SCRIPT KILL", "OK")]);
    runner.expect_next("-ERR Script killed...");
    assert_eq!(runner.call_args(&["EVAL", UNTIL, "1", "k"]).integer(), 1);
}

#[test]
fn a_script_on_a_shared_link_has_its_own_users_rights() {
    let (cluster, [a, ..]) = three_groups();
    let (mut admin, mut reader) = (cluster.client(), cluster.client());
    admin.expect(&[("ACL SETUSER reader on >word ~* +eval +get", "OK")]);
    reader.expect(&[("AUTH reader word", "OK")]);
    let script = format!("EVAL \"return redis.call('incr', KEYS[1])\" 1 {a}");
    reader.expect_eventually(&script, "-ERR The user executing the script can't run this command...");
    admin.expect(&[(&script, "1")]);
}

#[test]
fn one_publishers_messages_keep_their_order_over_any_channels() {
    let (cluster, channels) = three_groups();
    let (mut subscriber, mut publisher) = (cluster.client(), cluster.client());
    subscriber.send("PSUBSCRIBE *").read();
    let lines = channels.iter().cycle().zip(0..600).flat_map(|(channel, n)| {
        let write = (n % 50 == 0).then(|| format!("MSET {} 1 {} 1", channels[1], channels[2]));
        write.into_iter().chain([format!("PUBLISH {channel} {n}")])
    });
    publisher.pipeline(lines);
    assert_eq!(Vec::from_iter((0..600).map(|_| subscriber.read().items()[3].integer())), Vec::from_iter(0..600));
}
