//! Connections: what they may send, what it may cost, and the commands about them.

use std::net::Shutdown;

use kiloslot_testkit::{Process, Server, kiloslot, wait_until};

#[test]
fn a_bad_command_is_answered_and_a_broken_frame_ends_only_its_connection() {
    let server = Server::start(&[]);
    let (mut good, mut bad) = (server.client(), server.client());
    good.expect(&[
        ("NOPE a", "-ERR unknown command 'NOPE', with args beginning with: 'a' "),
        ("GET", "-ERR wrong number of arguments for 'get' command"),
        ("KS.PART x DBSIZE", "-ERR unknown command 'KS.PART'..."),
    ]);
    bad.send_raw("SET inline \"a b\"\r\n\r\n*1\r\n$x\r\n").expect_next("OK");
    bad.expect_next("-ERR Protocol error: invalid bulk length").expect_closed();
    good.expect(&[("GET inline", r#""a b""#)]);
}

#[test]
fn a_port_in_use_is_named_in_one_line() {
    let server = Server::start(&[]);
    let mut command = kiloslot();
    command.args(["server", "--port", &server.port().to_string()]);
    let mut second = Process::spawn("server", command);
    assert!(!second.wait().success());
    let log = second.log();
    assert!(log.contains(&format!("cannot listen on {}: Address already in use", server.addr())), "{log}");
    assert_eq!(log.lines().count(), 1, "{log}");
}

#[test]
fn a_client_that_has_stopped_sending_gets_all_its_replies() {
    let server = Server::start(&[]);
    let mut client = server.client();
    client.send_raw("INCR n\r\n".repeat(30_000)).stream().shutdown(Shutdown::Write).unwrap();
    (1..=30_000).for_each(|count| assert_eq!(client.read().integer(), count));
    client.expect_closed();
}

#[test]
fn a_client_that_never_reads_costs_little_and_loses_nothing() {
    let server = Server::start(&[]);
    let (mut reader, mut other) = (server.client(), server.client());
    other.call_args(&["RPUSH", "list", &"x".repeat(1 << 20)]);
    let before = other.info_number("used_memory");
    reader.send_raw("LINDEX list 0\r\n".repeat(300));
    wait_until("the replies to back up", || other.info_number("client_recent_max_output_buffer") > 1 << 20);
    assert!(other.info_number("used_memory") - before < 32 << 20);
    (0..300).for_each(|_| assert_eq!(reader.read().bytes().len(), 1 << 20));
}

#[test]
fn too_much_waiting_input_and_too_many_clients_are_refused() {
    let server = Server::start(&["--client-query-buffer-limit", "1mb"]);
    let (mut first, mut second) = (server.client(), server.client());
    second.expect(&[("PING", "PONG")]);
    first.expect(&[("CONFIG SET maxclients 2", "OK")]);
    server.client().expect_next("-ERR max number of clients reached");
    let _ = second.try_call_args(&["SET", "big", &"x".repeat(4 << 20)]);
    server.wait_for_log("above client-query-buffer-limit");
    first.expect(&[("EXISTS big", "0")]);
}

#[test]
fn idle_clients_time_out_but_blocked_ones_and_subscribers_do_not() {
    let server = Server::start(&["--timeout", "1"]);
    let (mut blocked, mut subscriber) = (server.client(), server.client());
    blocked.send("BLPOP queue 0");
    subscriber.call("SUBSCRIBE news");
    server.client().expect_closed();
    server.client().expect(&[("PUBLISH news x", "1"), ("RPUSH queue job", "1")]);
    blocked.expect_next(r#"["queue", "job"]"#);
}

#[test]
fn clients_are_listed_unblocked_and_killed() {
    let server = Server::start(&[]);
    let (mut admin, mut worker) = (server.client(), server.client());
    let id = worker.expect(&[("CLIENT SETNAME worker", "OK"), ("SELECT 3", "OK")]).call("CLIENT ID").integer();
    worker.send("BLPOP queue 0");
    admin.expect_eventually(&format!("CLIENT LIST ID {id}"), "...name=worker ... flags=b db=3 ... cmd=blpop...");
    admin.expect(&[(&format!("CLIENT UNBLOCK {id} ERROR"), "1"), (&format!("CLIENT UNBLOCK {id}"), "0")]);
    assert_eq!(admin.info("errorstats")["errorstat_UNBLOCKED"], "count=1");
    worker.expect_next("-UNBLOCKED client unblocked via CLIENT UNBLOCK").send("BLPOP queue 0");
    wait_until("it to block again", || admin.info_number("blocked_clients") == 1);
    let kill = format!("CLIENT KILL ID {id}");
    let replies = admin.pipeline([kill.as_str(), "SELECT 3", "RPUSH queue job", "LLEN queue"]);
    assert_eq!((replies[0].integer(), replies[3].integer()), (1, 1));
    worker.expect_closed();
}

#[test]
fn replies_can_be_switched_off_and_writes_paused() {
    let server = Server::start(&[]);
    let (mut client, mut admin) = (server.client(), server.client());
    client.send("CLIENT REPLY SKIP").send("INCR n").expect(&[("INCR n", "2")]);
    client.send("CLIENT REPLY OFF").send("INCR n").expect(&[("CLIENT REPLY ON", "OK")]);
    admin.expect(&[("CLIENT PAUSE 100000 WRITE", "OK")]);
    client.send("INCR n");
    wait_until("the write to wait", || admin.info_number("blocked_clients") == 1);
    let read = r##"EVAL "#!lua flags=no-writes\nreturn redis.call('get', 'n')" 0"##;
    admin.expect(&[(read, r#""3""#), ("MULTI", "OK"), (read, "QUEUED"), ("EXEC", r#"["3"]"#)]);
    admin.expect(&[("GET n", r#""3""#), ("CLIENT UNPAUSE", "OK")]);
    client.expect_next("4");
}

#[test]
fn the_slow_log_and_monitors_see_commands_but_no_password() {
    let server = Server::start(&["--slowlog-log-slower-than", "0", "--slowlog-max-len", "2"]);
    let (mut client, mut monitor) = (server.client(), server.client());
    monitor.expect(&[("MONITOR", "OK")]);
    client.expect(&[("AUTH default secret", "OK"), (r#"SET k "a\"\x01""#, "OK")]);
    monitor
        .expect_next(r#"...] "AUTH" "(redacted)" "(redacted)""#)
        .expect_next(r#"... [0 127.0.0.1:...] "SET" "k" "a\"\x01""#);
    client.expect(&[("SLOWLOG GET", r#"[[..., ["SET", "k", ...], [..., ["AUTH", "(redacted)", "(redacted)"], ...]]"#)]);
    assert!(client.info("commandstats")["cmdstat_set"].starts_with("calls=1,"));
}

#[test]
fn in_a_run_of_one_command_each_call_counts_and_the_slow_one_is_named() {
    let server = Server::start(&["--slowlog-log-slower-than", "20000"]);
    let mut client = server.client();
    // APPEND is a quick command, except when it must copy this much.
    client.expect(&[("SETRANGE big 300000000 x", "300000001"), ("COPY big twin", "1"), ("SLOWLOG RESET", "OK")]);
    client.pipeline(["APPEND a 1", "APPEND b 1", "APPEND big 1", "APPEND c 1", "APPEND d 1"]);
    client.expect(&[("SLOWLOG GET", r#"[...["APPEND", "big", "1"]...]"#)]);
    assert!(client.info("commandstats")["cmdstat_append"].starts_with("calls=5,"));
    client.expect(&[("LATENCY HISTOGRAM append", r#"["append", ["calls", 5, ...]]"#)]);

    // A threshold too fine for the coarse clock has each call timed.
    client.expect(&[("CONFIG SET slowlog-log-slower-than 0", "OK"), ("SLOWLOG RESET", "OK")]);
    client.pipeline(["APPEND a 1"; 10]);
    client.expect(&[("SLOWLOG LEN", "11")]);
}

#[test]
fn codis_tools_can_walk_the_slots() {
    let server = Server::start(&[]);
    server.client().expect(&[
        ("MSET {foo}a 1 {foo}b 2 bar 3", "OK"),
        ("SLOTSHASHKEY foo {foo}a bar", "[289, 289, 170]"),
        ("SLOTSINFO", "[[170, 1], [289, 2]]"),
        ("SLOTSINFO 200 100", "[[289, 2]]"),
        ("SLOTSSCAN 170 0", r#"["0", ["bar"]]"#),
        ("SLOTSSCAN 1024 0", "-ERR invalid slot number..."),
    ]);
}
