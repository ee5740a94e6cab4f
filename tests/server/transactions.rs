//! MULTI, WATCH, and how blocked clients see a block.

use kiloslot_testkit::{Server, wait_until};

#[test]
fn an_error_in_queuing_dooms_a_block_and_one_in_running_does_not() {
    let server = Server::start(&[]);
    server.client().expect(&[
        ("MULTI", "OK"),
        ("SET a 1", "QUEUED"),
        ("GET", "-ERR wrong number..."),
        ("EXEC", "-EXECABORT Transaction discarded because of previous errors."),
        ("MULTI", "OK"),
        ("SET a x", "QUEUED"),
        ("INCR a", "QUEUED"),
        ("BLPOP nothing 0", "QUEUED"),
        ("SELECT 1", "QUEUED"),
        ("EXEC", "[OK, -ERR value is not an integer or out of range, nil, OK]"),
        ("GET a", "nil"),
        ("EXEC", "-ERR EXEC without MULTI"),
    ]);
}

#[test]
fn a_watch_is_voided_by_real_changes_alone() {
    let server = Server::start(&[]);
    let (mut watcher, mut other) = (server.client(), server.client());
    for (before, between, goes_ahead) in [
        ("SET k 1", "SET k 1", false),
        ("DEL k", "SET k 1", false),
        ("SET k 1", "FLUSHALL", false),
        ("SET k 1", "SWAPDB 0 1", false),
        ("SET k 1", "EXPIRE k 100", false),
        ("SET k 1", "SETNX k 2", true),
        ("SET k 1", "SET other 1", true),
        ("DEL k", "DEL k", true),
        ("DEL k", "FLUSHALL", true),
    ] {
        other.call(before);
        watcher.expect(&[("WATCH k", "OK"), ("MULTI", "OK"), ("PING", "QUEUED")]);
        other.call(between);
        assert_eq!(!watcher.call("EXEC").is_null(), goes_ahead, "{before}, then {between}");
    }
    watcher.pipeline(["MULTI", "SET k 1 PX 500", "EXEC", "WATCH k"]);
    let was_there = watcher.call("EXISTS k").integer() == 1;
    other.expect_eventually("EXISTS k", "0");
    assert!(watcher.expect(&[("MULTI", "OK")]).call("EXEC").is_null() || !was_there);
}

#[test]
fn blocked_clients_see_only_the_end_of_a_block_and_are_served_in_order() {
    let server = Server::start(&[]);
    let mut pusher = server.client();
    let waiters = [1, 2, 3].map(|count| {
        let mut waiter = server.client();
        waiter.send("BLPOP queue 0");
        wait_until("it to block", || pusher.info_number("blocked_clients") == count);
        waiter
    });
    let [mut first, left, mut third] = waiters;
    drop(left);
    wait_until("one to leave", || pusher.info_number("blocked_clients") == 2);
    pusher.pipeline(["MULTI", "RPUSH queue gone", "DEL queue", "RPUSH queue a b c", "EXEC"]);
    first.expect_next(r#"["queue", "a"]"#);
    third.expect_next(r#"["queue", "b"]"#);
    pusher.expect(&[("LRANGE queue 0 -1", r#"["c"]"#)]);
}

#[test]
fn a_consumer_behind_a_popper_hears_that_its_stream_has_gone() {
    let server = Server::start(&[]);
    let (mut popper, mut consumer, mut other) = (server.client(), server.client(), server.client());
    popper.send("BLPOP key 0");
    wait_until("the popper to block", || other.info_number("blocked_clients") == 1);
    consumer.expect(&[("XGROUP CREATE key group $ MKSTREAM", "OK")]);
    consumer.send("XREADGROUP GROUP group me BLOCK 0 STREAMS key >");
    wait_until("the consumer to block", || other.info_number("blocked_clients") == 2);
    other.expect(&[("DEL key", "1")]);
    consumer.expect_next("-UNBLOCKED the stream key no longer exists");
}
