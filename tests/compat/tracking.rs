//! Client-side caching.

use kiloslot_testkit::{Client, Shape, Value};

use crate::target::{Start, on_both};

on_both!(
    options_are_checked_as_in_redis,
    each_mode_tells_of_its_own_keys,
    invalidations_can_be_redirected,
    a_cache_ends_up_fresh,
    a_script_that_reads_nothing_tracks_nothing,
    a_lower_limit_invalidates_keys
);

fn options_are_checked_as_in_redis(start: Start) {
    let options = [
        "ON PREFIX a",
        "ON BCAST OPTIN",
        "ON OPTIN OPTOUT",
        "ON REDIRECT 999999",
        "ON REDIRECT x",
        "MAYBE",
        "ON BCAST PREFIX a PREFIX ab",
        "ON BCAST PREFIX b PREFIX a NOLOOP",
        "ON BCAST PREFIX ax",
        "ON",
        "OFF",
        "ON OPTIN",
        "ON OPTOUT",
        "OFF",
    ];
    let questions = ["CLIENT CACHING YES", "CLIENT CACHING NO", "CLIENT TRACKINGINFO", "PING", "CLIENT GETREDIR"];
    let lines =
        options.iter().flat_map(|it| [format!("CLIENT TRACKING {it}")].into_iter().chain(questions.map(String::from)));
    start(&[]).answers_as_redis(&Vec::from_iter(lines));
}

fn invalidation(key: &str) -> String {
    format!(r#">["invalidate", ["{key}"]]"#)
}

/// The keys share a tag, so the news of them comes in order: an invalidation of `{t}b` shows that none came for `{t}a`.
fn each_mode_tells_of_its_own_keys(start: Start) {
    let target = start(&[]);
    let mut writer = target.client();
    for (options, reads) in [
        ("", &["GET {t}b"][..]),
        ("", &["MULTI", "GET {t}b", "EXEC"]),
        ("", &[r#"EVAL "return redis.call('get', KEYS[1])" 1 {t}b"#]),
        ("OPTIN", &["GET {t}a", "CLIENT CACHING YES", "GET {t}b", "GET {t}a"]),
        ("OPTOUT", &["CLIENT CACHING NO", "GET {t}a", "GET {t}b"]),
        ("BCAST PREFIX {t}b", &["GET {t}a"]),
    ] {
        let mut reader = target.client().resp3();
        reader.expect(&[(&format!("CLIENT TRACKING ON {options}"), "OK")]).pipeline(reads);
        writer.pipeline(["SET {t}a 1", "SET {t}b 1"]);
        reader.expect_next(&invalidation("{t}b"));
    }
    let mut reader = target.client().resp3();
    reader.pipeline(["CLIENT TRACKING ON NOLOOP", "MGET {t}a {t}b {t}c", "SET {t}a mine"]);
    writer.pipeline(["PEXPIRE {t}b 1"]);
    reader.expect_next(&invalidation("{t}b"));
    writer.pipeline(["SET {t}b told-once", "FLUSHALL"]);
    reader.expect_next(r#">["invalidate", nil]"#);
}

fn a_script_that_reads_nothing_tracks_nothing(start: Start) {
    let target = start(&[]);
    let (mut reader, mut writer) = (target.client().resp3(), target.client());
    reader.pipeline(["CLIENT TRACKING ON", "GET {t}c", r#"EVAL "redis.call('set', KEYS[1], 1)" 3 {t}a {t}b {t}c"#]);
    reader.expect(&[(r#"EVAL "redis.call('mset', 'foo', 1, 'a', 1)" 3 foo a {t}a"#, "nil")]);
    writer.pipeline(["SET {t}a 2", "SET {t}b 2", "SET {t}c 2"]);
    reader.expect_next(&invalidation("{t}c"));
}

fn a_lower_limit_invalidates_keys(start: Start) {
    let target = start(&[]);
    let (mut reader, mut admin) = (target.client().resp3(), target.client());
    reader.pipeline(["CLIENT TRACKING ON", "MGET a b"]);
    let counts =
        ["tracking_clients", "tracking_total_keys", "tracking_total_items"].map(|field| admin.info_number(field));
    assert_eq!(counts, [1, 2, 2]);
    admin.expect(&[("CONFIG SET tracking-table-max-keys 1", "OK")]);
    reader.expect_next(r#">["invalidate", [..."#);
}

fn invalidations_can_be_redirected(start: Start) {
    let target = start(&[]);
    let (mut listener, mut reader, mut writer) = (target.client(), target.client().resp3(), target.client());
    let id = listener.call("CLIENT ID").integer();
    listener.call("SUBSCRIBE __redis__:invalidate");
    reader.expect(&[(&format!("CLIENT TRACKING ON REDIRECT {id}"), "OK"), ("MGET a b", "[nil, nil]")]);
    writer.call("SET a 1");
    listener.expect_next(r#"["message", "__redis__:invalidate", ["a"]]"#);
    writer.expect(&[(&format!("CLIENT KILL ID {id}"), "1"), ("SET b 1", "OK")]);
    reader.expect_next(&format!(r#">["tracking-redir-broken", {id}]"#));
}

/// Reads the key again whenever it is told to, until it has `last`. A lost or an early invalidation would leave it
/// waiting with an old value.
fn follow(reader: &mut Client, key: &str, last: i64) {
    loop {
        let mut reply = reader.call(&format!("GET {key}"));
        while matches!(reply, Value::Push(_)) {
            reply = reader.read();
        }
        if !reply.is_null() && reply.integer() == last {
            return;
        }
        reader.expect_next(r#">["invalidate", ..."#);
    }
}

fn a_cache_ends_up_fresh(start: Start) {
    let target = start(&[]);
    let (mut reader, mut writer) = (target.client().resp3(), target.client());
    reader.expect(&[("CLIENT TRACKING ON", "OK")]);
    std::thread::scope(|scope| {
        scope.spawn(|| (0..500).for_each(|_| drop(writer.call("INCR counter"))));
        follow(&mut reader, "counter", 500);
    });
}

#[test]
fn a_move_and_a_failover_invalidate_everything() {
    let mut cluster = Shape { replicas: 1, ..Shape::default() }.start();
    let (mut reader, key) = (cluster.client().resp3(), cluster.key_in(1, "key"));
    reader.expect(&[("CLIENT TRACKING ON", "OK"), (&format!("GET {key}"), "nil")]);
    cluster.admin("migrate 0-511 --to 2 --wait");
    reader.expect_next(r#">["invalidate", nil]"#);
    cluster.client().expect(&[(&format!("INCR {key}"), "1")]);
    follow(&mut reader, &key, 1);

    cluster.primary(2).kill();
    reader.expect_next(r#">["invalidate", ..."#);
    cluster.wait_until_ready();
    let mut writer = cluster.client();
    std::thread::scope(|scope| {
        scope.spawn(|| writer.expect_eventually(&format!("SET {key} 2"), "OK"));
        follow(&mut reader, &key, 2);
    });
}
