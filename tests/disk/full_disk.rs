//! A disk that stops taking writes, and recovers. A limit on the size of the server's files stands in for it.

use kiloslot_testkit::Server;

use crate::*;

#[test]
fn writes_fail_loudly_and_reads_go_on_until_the_log_can_be_written_again() {
    for policy in ["always", "everysec", "no"] {
        let mut server = Server::start(&["--appendonly", "yes", "--appendfsync", policy]);
        let mut client = server.client();
        server.limit_file_size(Some(1000));
        let mut replies = (1..100).map(|n| (n, client.call("INCR n")));
        let (refused, error) = replies.find(|(_, reply)| reply.is_error()).expect("the log has no room for all");
        assert!(error.matches("-MISCONF Errors writing to the AOF file: File too large..."), "{error:?}");
        client.expect(&[("SET other 1", "-MISCONF Errors writing to the AOF file: ..."), ("EXISTS n other", "1")]);
        assert_eq!(client.info("persistence")["aof_last_write_status"], "err");
        let kept = Server::start_in(copy_of(server.dir()), AOF).client().call("INCRBY n 0").integer();
        assert_eq!(kept, refused - 1, "the files hold what was acknowledged");

        server.limit_file_size(None);
        let expected = client.expect_eventually("SET other 1", "OK").contents();
        restarted(&mut server).expect_contents(&expected);
    }
}

#[test]
fn a_rewrite_that_fails_leaves_the_log_as_it_was() {
    let mut server = Server::start(&[ALWAYS, &["--rdbcompression", "no"]].concat());
    let mut client = server.client();
    client.expect(&[("SETRANGE big 100000 x", "100001")]);
    let files = names_in(&server.dir().join("appendonlydir"));
    server.limit_file_size(Some(10_000));
    client.call("BGREWRITEAOF");
    wait_for_info(&mut client, "aof_last_bgrewrite_status", "err");
    wait_until("the drafts to go", || names_in(&server.dir().join("appendonlydir")) == files);
    let expected = client.expect(&[("INCR n", "1")]).contents();
    restarted(&mut server).expect_contents(&expected);
}

#[test]
fn failing_snapshots_stop_writes_and_the_shutdown() {
    let mut server = Server::start(&["--save", "1 1"]);
    let mut client = server.client();
    server.limit_file_size(Some(10));
    client.expect_eventually("SET a 1", "-MISCONF Redis is configured to save RDB snapshots, but ...").expect(&[
        ("GET a", "\"1\""),
        ("SAVE", "-ERR..."),
        ("SHUTDOWN", "-ERR Errors trying to SHUTDOWN. Check logs."),
        ("CONFIG SET stop-writes-on-bgsave-error no", "OK"),
        ("SET a 2", "OK"),
        ("CONFIG SET stop-writes-on-bgsave-error yes", "OK"),
    ]);
    assert_eq!(client.info("persistence")["rdb_last_bgsave_status"], "err");
    server.limit_file_size(None);
    client.expect_eventually("SET a 3", "OK");
}

#[test]
fn after_a_failed_sync_nothing_is_acknowledged_until_the_log_has_been_written_afresh() {
    for policy in ["always", "everysec"] {
        let mut server = Server::start(&["--appendonly", "yes", "--appendfsync", policy]);
        let (mut client, first_log) = (server.client(), log_file(server.dir()));
        let mut tracer = server.fail_syncs();

        let failure = "-MISCONF Errors writing to the AOF file: Input/output error...";
        let doubt = format!("{failure}the command ran, but may be lost");
        client.expect(&[("INCR n", if policy == "always" { &doubt } else { "1" })]);
        wait_for_info(&mut client, "aof_last_bgrewrite_status", "err");
        client.expect(&[
            ("INCR n", failure),
            ("GET n", r#""1""#),
            ("SHUTDOWN", "-ERR Errors trying to SHUTDOWN. Check logs."),
        ]);

        tracer.terminate();
        client.expect_eventually("INCR n", "2");
        assert_ne!(log_file(server.dir()), first_log, "the kernel may have dropped the old log's pages");
        restarted(&mut server).expect(&[("GET n", r#""2""#)]);
    }
}
