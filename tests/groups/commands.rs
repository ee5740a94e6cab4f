//! Each kind of command across groups, held against one Redis.

use kiloslot_testkit::{Client, Redis};

use crate::{expect_nothing_left, three_groups};

/// `@a`, `@b` and `@c` stand for keys of groups 1, 2 and 3.
fn fill_in(line: &str, keys: &[String; 3]) -> String {
    line.replace("@a", &keys[0]).replace("@b", &keys[1]).replace("@c", &keys[2])
}

const CONVERSATIONS: &[&str] = &[
    "MSET @a 1 @b 2 @c 3|MGET @c @a nope @b|MSETNX @a 9 @b 9|DEL @a @b @a|MSETNX @a 8 @b 9|MSET @a 1 @b|TOUCH @a @b nope",
    "SET @a 1 EXAT 9000000000|RENAME @a @b|EXPIRETIME @b|RENAME @a @b|SET @c 2|RENAMENX @b @c|COPY @b @c|COPY @b @c DB 2|COPY @b @c DB 2|COPY @b @c REPLACE",
    "RPUSH @a 1 2 3|LMOVE @a @b LEFT RIGHT|RPOPLPUSH @a @b|LMOVE @a @b UP LEFT|SET @c x|LMOVE @a @c LEFT LEFT|LMOVE @c @a LEFT LEFT|BLMOVE @a @b RIGHT LEFT 0|LMOVE @a @c LEFT LEFT|BRPOPLPUSH @a @b 0.01|BRPOPLPUSH @b @a -1",
    "RPUSH @b 1 2 3|BLPOP @a @b @c 0|LMPOP 3 @a @b @c RIGHT COUNT 5|LMPOP 2 @a @b LEFT|ZADD @c 1 x 2 y|BZPOPMAX @a @c 0|BLPOP @a @c 0|BZMPOP 0 2 @b @c MIN|BLPOP @a @b 0.01|BLPOP @a @b x",
    "SADD @a 1 2 3|SADD @b 3 4|SMOVE @a @b 1|SMOVE @a @b 9|SINTERSTORE @c @a @b|SINTERCARD 2 @a @b|SDIFF @a @b|SUNIONSTORE @a @a @b|SET @c x|SMOVE @a @c 2|SMOVE @c @a 2|SINTERSTORE @c @a nope",
    "ZADD @a 1 x 2 y|ZADD @b 5 y|ZUNIONSTORE @c 2 @a @b WEIGHTS 2 3|ZINTER 2 @a @b WITHSCORES|ZRANGESTORE @b @c 0 0|ZDIFFSTORE @c 2 @b @a",
    "SET @a ohmytext|SET @b mynewtext|LCS @a @b IDX|BITOP XOR @c @a @b|DEL @a @b @c|PFADD @a x y|PFADD @b y z|PFMERGE @c @a @b|PFCOUNT @a @b",
    "RPUSH @a 1 2 3 4 5 6|MSET w1 6 w2 5 w3 4 w4 3 w5 2 w6 1|HSET h2 f two|SORT @a BY w* GET h*->f GET #|SORT @a BY w* STORE @b|SORT_RO @b",
    "XADD @a 1-1 f v|XADD @b 2-1 f w|XREAD STREAMS @a @c @b 0 0 0|XREAD BLOCK 10 STREAMS @a @b $ $|XGROUP CREATE @a g 0|XREADGROUP GROUP g c STREAMS @a @b > >|XGROUP CREATE @b g 0|XREADGROUP GROUP g c STREAMS @a @b > x|XREADGROUP GROUP g c NOACK STREAMS @a @b > >|DEL @a @b",
    "MULTI|SET @a 1|INCR @b|LPUSH @a x|RENAME @b @c|MGET @a @b @c|PUBLISH news x|SELECT 4|SET @b 5|DBSIZE|BLPOP @a @c 0|EXEC|GET @b|SELECT 0",
    "MSET @a 1 @b 2|MULTI|KEYS @b|FLUSHDB|SET @c 3|SWAPDB 0 1|RANDOMKEY|EXEC|SWAPDB 0 1|SWAPDB 0 99|FLUSHALL NOW",
    "WATCH @a @b|MULTI|INCR @c|EXEC|WATCH @a @b|SET @b 1|MULTI|INCR @c|INCR @a|EXEC|WATCH @b|MULTI|EXEC",
    r#"EVAL "redis.call('set', KEYS[1], 1) redis.call('rename', KEYS[1], ARGV[1]) return redis.call('incr', ARGV[1])" 1 @a @b|EVAL "return {redis.call('dbsize'), redis.call('keys', '*')}" 0"#,
    r#"EVAL "pcall(redis.call, 'incr', '@a') redis.call('incr', '@b') redis.call('lpush', '@b', 1)" 0|EVAL_RO "return redis.pcall('del', KEYS[2])" 2 @a @b|MULTI|EVAL "redis.call('select', 1) redis.setresp(3) return redis.call('hgetall', '@c')" 0|INCR @a|INCR @b|EXEC"#,
];

fn events_until_marker(listener: &mut Client, client: &mut Client, keys: &[String; 3]) -> Vec<String> {
    // Each group's events arrive in order, so one marker from each closes them all.
    keys.iter().for_each(|key| drop(client.call(&format!("SET {{{key}}}end 1"))));
    let (mut events, mut markers) = (Vec::new(), 0);
    while markers < keys.len() {
        let event = listener.read().to_string();
        markers += usize::from(event.contains("}end"));
        events.push(event);
    }
    events.sort();
    events
}

#[test]
fn replies_data_and_events_are_those_of_one_redis() {
    let ((mut cluster, keys), redis) = (three_groups(), Redis::start(&[]));
    let mut listeners = [cluster.client(), redis.client()];
    for listener in &mut listeners {
        listener.expect(&[("CONFIG SET notify-keyspace-events EA", "OK")]).call("PSUBSCRIBE __keyevent*");
    }
    for server in cluster.groups.values().flatten() {
        server.client().expect_eventually("CONFIG GET notify-keyspace-events", r#"[..., "AE"]"#);
    }
    for is_resp3 in [false, true] {
        let [mut ours, mut theirs] =
            [cluster.client(), redis.client()].map(|client| if is_resp3 { client.resp3() } else { client });
        for conversation in CONVERSATIONS {
            for line in ["FLUSHALL"].into_iter().chain(conversation.split('|')).map(|line| fill_in(line, &keys)) {
                assert_eq!(ours.call(&line).to_string(), theirs.call(&line).to_string(), "{line}");
            }
            cluster.client().expect_contents(&redis.client().contents());
            let expected = events_until_marker(&mut listeners[1], &mut theirs, &keys);
            assert_eq!(events_until_marker(&mut listeners[0], &mut ours, &keys), expected, "{conversation}");
        }
    }
    expect_nothing_left(&mut cluster);
}

#[test]
fn a_full_group_aborts_a_block_whole() {
    let (mut cluster, keys) = three_groups();
    cluster.primary(2).client().expect(&[("CONFIG SET maxmemory 1", "OK")]);
    let mut client = cluster.client();
    for (line, reply) in [
        ("MSET @a 1 @b 1", "-OOM command not allowed..."),
        ("MULTI", "OK"),
        ("SET @a 1", "QUEUED"),
        ("SET @b 1", "QUEUED"),
        ("EXEC", "-EXECABORT Transaction discarded because of: OOM..."),
        (
            r#"EVAL "return {redis.pcall('set', '@b', 1).err, redis.call('exists', '@a')}" 1 @a"#,
            r#"["OOM command...", 0]"#,
        ),
        ("DEL @a @b", "0"),
    ] {
        client.expect(&[(&fill_in(line, &keys), reply)]);
    }
}

#[test]
fn moving_an_element_does_not_move_the_lists() {
    let (mut cluster, [source, target, _]) = three_groups();
    let (mut client, elements) = (cluster.client(), "element ".repeat(50_000));
    client.pipeline([format!("RPUSH {source} {elements}"), format!("RPUSH {target} {elements}")]);
    let mut traffic =
        || [1, 2].map(|group| cluster.primary(group).client().info_number("total_net_input_bytes")).iter().sum::<i64>();
    let before = traffic();
    client.expect(&[(&format!("LMOVE {source} {target} LEFT LEFT"), r#""element""#)]);
    assert!(traffic() - before < 20_000);
}

#[test]
fn a_script_that_runs_away_across_groups_can_be_killed_and_leaves_nothing() {
    let (mut cluster, [a, b, _]) = three_groups();
    let (mut runner, mut other) = (cluster.client(), cluster.client());
    other.expect(&[("CONFIG SET busy-reply-threshold 200", "OK")]);
    runner.send(&format!(
        r#"EVAL "redis.call('set', KEYS[1], 1) redis.call('set', KEYS[2], 1) while true do end" 2 {a} {b}"#
    ));
    other.expect_eventually("SCRIPT KILL", "OK");
    runner.expect_next("-ERR Script killed by user with SCRIPT KILL...");
    other.expect(&[(&format!("EXISTS {a} {b}"), "0")]);
    expect_nothing_left(&mut cluster);
}

#[test]
fn a_big_value_crosses_groups_whole_with_its_deadline() {
    let (mut cluster, [a, b, c]) = three_groups();
    let mut client = cluster.client();
    let fields = String::from_iter((0..300).map(|field| format!(" {field} {}", field.to_string().repeat(3000))));
    client.expect(&[(&format!("HSET {a}{fields}"), "300"), (&format!("EXPIREAT {a} 9000000000"), "1")]);
    let before = client.call(&format!("HGETALL {a}")).pairs();
    client.expect(&[
        (&format!("RENAME {a} {b}"), "OK"),
        (&format!("COPY {b} {c}"), "1"),
        (&format!("EXISTS {a}"), "0"),
    ]);
    for key in [b, c] {
        client.expect(&[(&format!("EXPIRETIME {key}"), "9000000000")]);
        let after = client.call(&format!("HGETALL {key}")).pairs();
        assert!(after.len() == 300 && before.iter().all(|pair| after.contains(pair)));
    }
    crate::expect_nothing_left(&mut cluster);
}
