//! The append-only file in good times.

use kiloslot_testkit::{Redis, Server};

use crate::*;

#[test]
fn redis_loads_our_folder_and_we_load_its() {
    let server = Server::start(AOF);
    let mut client = server.client();
    client.fill_with_every_type("base:");
    // The new log starts while the stream is in database 3.
    client.expect(&[
        ("SELECT 3", "OK"),
        ("INCR n", "1"),
        ("BGREWRITEAOF", "Background append only file rewriting started"),
    ]);
    wait_for_rewrite(&mut client);
    client.expect(&[("INCR n", "2"), ("SELECT 0", "OK")]).fill_with_every_type("log:");
    let expected = client.contents();
    let files = names_in(&server.dir().join("appendonlydir"));
    assert_eq!(files, ["appendonly.aof.2.base.rdb", "appendonly.aof.2.incr.aof", "appendonly.aof.manifest"]);

    for preamble in ["yes", "no"] {
        let args = [AOF, &["--aof-use-rdb-preamble", preamble, "--aof-timestamp-enabled", "yes"]].concat();
        let mut redis = Redis::start_in(copy_of(server.dir()), &args);
        let mut theirs = redis.client();
        theirs.expect_contents(&expected);
        theirs.call("BGREWRITEAOF");
        wait_for_rewrite(&mut theirs);
        theirs.pipeline(["MULTI", "INCR x", "SELECT 3", "INCR n", "EXEC"]);
        // A stream's counters do not survive Redis's own rewrite as commands, so it is the judge of its files.
        let expected = restarted(&mut redis).contents();
        Server::start_in(copy_of(redis.dir()), AOF).client().expect_contents(&expected);
    }
}

#[test]
fn the_single_file_of_redis_6_loads() {
    let redis = Redis::start(&[]);
    redis.client().expect(&[("SET a 1", "OK"), ("SAVE", "OK")]);
    let (snapshot, commands) =
        (std::fs::read(redis.dir().join("dump.rdb")).unwrap(), b"*2\r\n$4\r\nINCR\r\n$1\r\na\r\n");
    for (preamble, expected) in [(&snapshot[..], 2), (&[], 1)] {
        let folder = TempDir::new().unwrap();
        std::fs::write(folder.path().join("appendonly.aof"), [preamble, commands].concat()).unwrap();
        let mut server = Server::start_in(folder, AOF);
        assert_eq!(server.client().call("INCR a").integer(), expected + 1);
        assert_eq!(restarted(&mut server).call("INCR a").integer(), expected + 2);
    }
}

#[test]
fn starting_with_it_over_a_snapshot_loses_nothing_and_then_it_wins() {
    let mut server = Server::start(&[]);
    server.client().expect(&[("SET old 1", "OK"), ("SAVE", "OK")]);
    server.restart_with(AOF);
    server.client().expect(&[("INCR old", "2"), ("SAVE", "OK"), ("INCR old", "3")]);
    restarted(&mut server).expect(&[("GET old", "\"3\"")]);
}

#[test]
fn it_can_be_turned_on_and_off_under_writes() {
    let mut server = Server::start(&["--rdb-key-save-delay", "10000"]);
    let mut client = server.client();
    client.pipeline(["INCR n", "CONFIG SET appendonly yes", "INCR n", "CONFIG SET appendonly no", "INCR n"]);
    client.pipeline(["CONFIG SET appendonly yes appendfsync always", "INCR n"]);
    wait_for_rewrite(&mut client);
    client.expect(&[("INCR n", "5"), ("CONFIG SET appendonly no", "OK"), ("INCR n", "6")]);
    assert_eq!(client.info("persistence")["aof_enabled"], "0");
    server.restart_with(AOF);
    server.client().expect(&[("GET n", "\"5\"")]);
}

#[test]
fn it_is_rewritten_as_it_grows() {
    let mut server = Server::start(&[AOF, &["--auto-aof-rewrite-min-size", "50kb"]].concat());
    let mut client = server.client();
    let at_start = client.info_number("aof_rewrites");
    // These log 105 KB, so at most 55 KB come after the start of the rewrite.
    client.pipeline(std::iter::repeat_n("INCR n", 5000));
    wait_until("a rewrite", || client.info_number("aof_rewrites") > at_start);
    wait_until("a small file", || client.info_number("aof_current_size") < 60 * 1024);
    restarted(&mut server).expect(&[("GET n", "\"5000\"")]);
}

#[test]
fn a_rewrite_asked_for_in_a_transaction_comes_after_it() {
    let mut server = Server::start(AOF);
    let mut client = server.client();
    let replies = client.pipeline(["MULTI", "INCR n", "BGREWRITEAOF", "INCR n", "EXEC"]);
    assert!(replies[4].matches("[1, Background append only file rewriting scheduled, 2]"), "{replies:?}");
    wait_for_rewrite(&mut client);
    restarted(&mut server).expect(&[("GET n", "\"2\"")]);
}

#[test]
fn a_key_that_has_expired_since_is_still_there_for_the_log_that_renewed_it() {
    let mut server = Server::start(AOF);
    let mut client = server.client();
    let key = kiloslot_testkit::wait_for("a renewal in time", || {
        let replies = client.pipeline(["SET a 1 PX 200", "SET clock 1 PX 201", "BGREWRITEAOF"]);
        assert!(!replies[2].is_error());
        let renewed = client.pipeline(["INCR a", "PERSIST a"])[1].integer() == 1;
        wait_for_rewrite(&mut client);
        renewed.then_some("a")
    });
    client.expect_eventually("EXISTS clock", "0");
    restarted(&mut server).expect(&[(&format!("GET {key}"), "\"2\"")]);
}

#[test]
fn the_log_is_applied_whatever_the_limits_and_the_users_are_now() {
    let mut server = Server::start(AOF);
    let mut client = server.client();
    let payload = client.expect(&[("SETRANGE a 2000000 x", "2000001"), ("SETBIT b 16000000 1", "0")]).call("DUMP a");
    assert!(client.call_args(&[b"RESTORE", &b"c"[..], b"0", payload.bytes()]).matches("OK"));
    server.kill();
    // Before version 5, Redis logged a script in place of its effects.
    let mut log = std::fs::read(log_file(server.dir())).unwrap();
    kiloslot_proto::resp::write_command(&mut log, &[b"EVAL", b"redis.call('append', 'd', 'x')", b"0"]);
    std::fs::write(log_file(server.dir()), log).unwrap();

    let user = ["--user", "default", "on", "nopass", "~*", "+ping", "+strlen"];
    server.restart_with(&[AOF, &["--proto-max-bulk-len", "1mb"], &user].concat());
    server.client().expect(&[
        ("STRLEN a", "2000001"),
        ("STRLEN b", "2000001"),
        ("STRLEN c", "2000001"),
        ("STRLEN d", "1"),
    ]);
}

#[test]
fn a_block_whose_script_is_cut_short_by_a_shutdown_leaves_nothing() {
    let mut server = Server::start(&[AOF, &["--busy-reply-threshold", "10"]].concat());
    let mut runner = server.client();
    runner.expect(&[
        ("MULTI", "OK"),
        ("SET a 1", "QUEUED"),
        ("EVAL 'while true do end' 0", "QUEUED"),
        ("SET b 1", "QUEUED"),
    ]);
    runner.send("EXEC");
    server.client().expect_eventually("GET a", "-BUSY...").send("SHUTDOWN NOSAVE");
    assert!(server.wait().success());
    restarted(&mut server).expect(&[("DBSIZE", "0")]);
}

#[test]
fn a_script_can_keep_its_writes_out_of_the_log() {
    let script = |flags| {
        format!(
            "EVAL \"redis.set_repl(redis.{flags}) redis.call('setex', '{flags}', 999, 1) redis.call('incr', 'n')\" 0"
        )
    };
    let mut server = Server::start(AOF);
    let mut client = server.client();
    client.pipeline(["REPL_NONE", "REPL_AOF", "REPL_REPLICA", "REPL_ALL"].map(script));
    client.expect(&[("INCR n", "5")]);
    restarted(&mut server)
        .expect(&[("MGET REPL_NONE REPL_AOF REPL_REPLICA REPL_ALL n", r#"[nil, "1", nil, "1", "3"]"#)]);

    let mut cluster = kiloslot_testkit::Shape { groups: 1, server_args: AOF, ..Default::default() }.start();
    cluster.client().expect(&[(&script("REPL_NONE"), "nil")]);
    cluster.primary(1).wait_for_log("redis.set_repl does not apply in a cluster");
    cluster.primary(1).restart();
    cluster.client().expect_eventually("GET n", r#""1""#);
}
