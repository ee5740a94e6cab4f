//! CONFIG, and the settings about the process.

use std::fs;

use kiloslot_proto::across::info::{SECTIONS, fields_of, merge_of, parts_of};
use kiloslot_proto::across::settings::{EXCEPTIONS, Owner, treatment};
use kiloslot_testkit::{Cluster, Redis, Server, wait_until};

use crate::target::{Start, on_both};

on_both!(config_answers_as_in_redis);

fn config_answers_as_in_redis(start: Start) {
    start(&[]).answers_as_redis(&[
        "CONFIG SET maxmemory 1gb maxmemory-policy ALLKEYS-lru notify-keyspace-events KEA",
        "CONFIG GET maxmemory",
        "CONFIG GET maxmemory-policy",
        "CONFIG GET notify-*",
        "?CONFIG SET maxmemory 2gb maxmemory-policy nope",
        "CONFIG GET maxmemory",
        "CONFIG SET lua-time-limit 7000 hash-max-ziplist-entries 3",
        "CONFIG GET busy-reply-threshold",
        "CONFIG GET hash-max-listpack-entries",
        "CONFIG SET timeout -1",
        "CONFIG SET timeout x",
        "CONFIG SET timeout 1 timeout 2",
        "CONFIG SET timeout 1 maxmemory",
        "CONFIG SET appendonly maybe",
        "CONFIG SET databases 1",
        "CONFIG SET nope 1",
        "CONFIG GET nope",
        "CONFIG SET maxmemory 0 maxmemory-policy noeviction notify-keyspace-events ''",
        "CONFIG RESETSTAT",
        "CONFIG REWRITE",
    ]);
}

#[test]
fn every_directive_of_redis_is_known_and_has_its_default() {
    let [theirs, ours] = [Redis::start(&[]), Server::start(&[])].map(|it| it.client().call("CONFIG GET *").pairs());
    let differs = |(name, value): &&(_, _)| !ours.iter().any(|(own_name, own)| own_name == name && own == value);
    let mut differing = Vec::from_iter(theirs.iter().filter(differs).map(|(name, _)| name.text()));
    differing.sort();
    assert_eq!(differing, ["activedefrag", "dir", "port"]);
}

#[test]
fn a_setting_reaches_every_server_present_and_future() {
    let mut cluster = Cluster::start();
    cluster.client().expect(&[("CONFIG SET maxmemory-samples 7", "OK")]);
    cluster.add_server(3, &[]);
    cluster.groups.get_mut(&1).unwrap()[0].restart();
    for server in cluster.groups.values().flatten() {
        server.client().expect(&[("CONFIG GET maxmemory-samples", r#"["maxmemory-samples", "7"]"#)]);
    }
}

#[test]
fn a_rewritten_file_brings_back_settings_and_users() {
    let dir = tempfile::tempdir().unwrap();
    fs::write(dir.path().join("redis.conf"), "# Ours.\nmaxmemory 1mb\nsave ''\nhz 20\n").unwrap();
    let mut server = Server::start_in(dir, &["redis.conf"]);
    server.wait_for_log("hz does not apply");
    let changes = ["CONFIG SET maxmemory 1gb requirepass 'p w'", "ACL SETUSER ann on >pw +@all", "CONFIG REWRITE"];
    server.client().expect(&changes.map(|line| (line, "OK")));
    assert!(
        fs::read_to_string(server.dir().join("redis.conf")).unwrap().starts_with("# Ours.\nmaxmemory 1073741824\n")
    );
    server.restart();
    server.client().expect(&[
        ("AUTH 'p w'", "OK"),
        ("AUTH ann pw", "OK"),
        ("CONFIG GET maxmemory", r#"..."1073741824"]"#),
    ]);
}

#[test]
fn the_log_and_the_process_id_go_where_they_are_told() {
    let mut server = Server::start(&["--logfile", "server.log", "--pidfile", "server.pid"]);
    let dir = server.dir().to_owned();
    let read = |name| fs::read_to_string(dir.join(name)).unwrap_or_default();
    assert_eq!(read("server.pid").trim(), server.id().to_string());
    assert!(read("server.log").contains("listening on") && server.log().is_empty());

    fs::rename(dir.join("server.log"), dir.join("rotated.log")).unwrap();
    wait_until("a new log file", || dir.join("server.log").exists());
    let say = |text| format!(r#"EVAL "redis.log(redis.LOG_VERBOSE, '{text}')" 0"#);
    server.client().pipeline([say("unheard"), "CONFIG SET loglevel verbose".into(), say("heard\\\\nforged")]);
    assert!(read("server.log").contains("script: heard forged") && !read("server.log").contains("unheard"));
    assert!(server.terminate().success() && !dir.join("server.pid").exists());
}

#[test]
fn the_table_of_settings_names_real_ones_and_all_that_guard_a_server() {
    let known = Vec::from_iter(Server::start(&[]).client().call("CONFIG GET *").pairs().iter().map(|it| it.0.text()));
    for name in EXCEPTIONS.iter().flat_map(|(_, _, names)| *names) {
        assert!(known.iter().any(|known| known == name), "there is no setting {name}");
    }
    for name in known.iter().filter(|name| ["tls-", "enable-", "http-"].iter().any(|start| name.starts_with(start))) {
        assert_eq!(treatment(name).0, Owner::Server, "{name}");
    }
}

#[test]
fn every_field_that_a_proxy_merges_has_its_rule() {
    let server = Server::start(&["--appendonly", "yes"]);
    server.client().expect(&[("SET a x", "OK"), ("INCR a", "-ERR value is not an integer or out of range")]);
    let text = server.client().call("INFO everything").text();
    for section in SECTIONS.iter().filter(|section| section.is_merged) {
        let fields = Vec::from_iter(fields_of(&text, section.name));
        assert!(!fields.is_empty(), "{} is empty", section.name);
        let own = fields.iter().filter(|(_, value)| !value.contains('=')).copied();
        for (name, _) in own.chain(fields.iter().flat_map(|(_, value)| parts_of(value))) {
            assert!(merge_of(name).is_some(), "{name} is missing in proto/src/across/info.rs");
        }
    }
}
