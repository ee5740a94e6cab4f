//! A disk that stops taking writes, and recovers. A limit on the size of the server's files stands in for it.

use kiloslot_testkit::Server;

use crate::*;

fn limit_file_size(server: &Server, bytes: u64) {
    let limit = libc::rlimit { rlim_cur: bytes, rlim_max: libc::RLIM_INFINITY };
    // SAFETY: `limit` is valid for the call, and the old limit is not asked for.
    assert_eq!(unsafe { libc::prlimit(server.id() as i32, libc::RLIMIT_FSIZE, &limit, std::ptr::null_mut()) }, 0);
}

#[test]
fn writes_fail_loudly_and_reads_go_on_until_the_log_can_be_written_again() {
    for policy in ["always", "everysec", "no"] {
        let mut server = Server::start(&["--appendonly", "yes", "--appendfsync", policy]);
        let mut client = server.client();
        limit_file_size(&server, 1000);
        let mut replies = (1..100).map(|n| (n, client.call("INCR n")));
        let (refused, error) = replies.find(|(_, reply)| reply.is_error()).expect("the log has no room for all");
        assert!(error.matches("-MISCONF Errors writing to the AOF file: File too large..."), "{error:?}");
        client.expect(&[("SET other 1", "-MISCONF Errors writing to the AOF file: ..."), ("EXISTS n other", "1")]);
        assert_eq!(client.info("persistence")["aof_last_write_status"], "err");
        let kept = Server::start_in(copy_of(server.dir()), AOF).client().call("INCRBY n 0").integer();
        assert_eq!(kept, refused - 1, "the files hold what was acknowledged");

        limit_file_size(&server, libc::RLIM_INFINITY);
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
    limit_file_size(&server, 10_000);
    client.call("BGREWRITEAOF");
    wait_for_info(&mut client, "aof_last_bgrewrite_status", "err");
    wait_until("the drafts to go", || names_in(&server.dir().join("appendonlydir")) == files);
    let expected = client.expect(&[("INCR n", "1")]).contents();
    restarted(&mut server).expect_contents(&expected);
}

#[test]
fn failing_snapshots_stop_writes_and_the_shutdown() {
    let server = Server::start(&["--save", "1 1"]);
    let mut client = server.client();
    limit_file_size(&server, 10);
    client.expect_eventually("SET a 1", "-MISCONF Redis is configured to save RDB snapshots, but ...").expect(&[
        ("GET a", "\"1\""),
        ("SAVE", "-ERR..."),
        ("SHUTDOWN", "-ERR Errors trying to SHUTDOWN. Check logs."),
        ("CONFIG SET stop-writes-on-bgsave-error no", "OK"),
        ("SET a 2", "OK"),
        ("CONFIG SET stop-writes-on-bgsave-error yes", "OK"),
    ]);
    assert_eq!(client.info("persistence")["rdb_last_bgsave_status"], "err");
    limit_file_size(&server, libc::RLIM_INFINITY);
    client.expect_eventually("SET a 3", "OK");
}

/// The tracer makes the server's syncs fail for as long as it is attached.
#[test]
fn after_a_failed_sync_nothing_is_acknowledged_until_the_log_has_been_written_afresh() {
    for policy in ["always", "everysec"] {
        let mut server = Server::start(&["--appendonly", "yes", "--appendfsync", policy]);
        let (mut client, first_log) = (server.client(), log_file(server.dir()));
        let mut command = std::process::Command::new("strace");
        command.args([
            "-f",
            "-o",
            "/dev/null",
            "-e",
            "trace=fsync,fdatasync",
            "-e",
            "inject=fsync,fdatasync:error=EIO",
        ]);
        command.args(["-p", &server.id().to_string()]);
        let mut strace = Process::spawn("strace", command);
        strace.wait_for_log("attached");

        let failure = "-MISCONF Errors writing to the AOF file: Input/output error...";
        let doubt = format!("{failure}the command ran, but may be lost");
        client.expect(&[("INCR n", if policy == "always" { &doubt } else { "1" })]);
        wait_for_info(&mut client, "aof_last_bgrewrite_status", "err");
        client.expect(&[
            ("INCR n", failure),
            ("GET n", r#""1""#),
            ("SHUTDOWN", "-ERR Errors trying to SHUTDOWN. Check logs."),
        ]);

        strace.terminate();
        client.expect_eventually("INCR n", "2");
        assert_ne!(log_file(server.dir()), first_log, "the kernel may have dropped the old log's pages");
        restarted(&mut server).expect(&[("GET n", r#""2""#)]);
    }
}
