//! Slow, silent and missing ends of a link.

use std::sync::atomic::{AtomicBool, Ordering};

use kiloslot_testkit::{Port, wait_until};

use crate::{OURS, PAIRS, catch_up, fill, follow, syncs};

#[test]
fn a_full_sync_finishes_under_writes_that_outgrow_the_limits() {
    let primary = OURS(&["--client-output-buffer-limit", "replica 64kb 32kb 0", "--repl-backlog-size", "16kb"]);
    let (replica, mut client) = (OURS(&[]), primary.client());
    fill(&mut client, "old", 400, 100_000);
    let is_done = AtomicBool::new(false);
    replica.client().send(&format!("REPLICAOF 127.0.0.1 {}", primary.port())).read();
    primary.wait_for_log("gets a full sync");
    // However fast the machine is, a hundred times the limit is written during the transfer.
    replica.freeze();
    fill(&mut client, "new", 64, 100_000);
    replica.thaw();
    std::thread::scope(|scope| {
        scope.spawn(|| {
            while !is_done.load(Ordering::Relaxed) {
                fill(&mut client, "later", 1, 100);
            }
        });
        primary.client().expect(&[("WAIT 1 0", "1")]);
        is_done.store(true, Ordering::Relaxed);
    });
    catch_up(&replica, &primary);
    assert_eq!(syncs(&primary).0, 1);
    replica.client().expect(&[("DBSIZE", "465")]);
}

#[test]
fn a_replica_that_stops_reading_is_dropped_at_either_limit_and_comes_back() {
    for (limit, reason) in
        [("replica 2mb 0 0", "client-output-buffer-limit allows"), ("replica 0 2mb 0", "the soft limit")]
    {
        let (primary, replica) = (OURS(&["--client-output-buffer-limit", limit]), OURS(&[]));
        follow(&replica, &primary);
        let mut client = primary.client();
        client.expect(&[("WAIT 1 0", "1")]);
        replica.freeze();
        wait_until("the replica to be dropped", || {
            fill(&mut client, "k", 10, 100_000);
            client.info_number("connected_slaves") == 0
        });
        primary.wait_for_log(reason);
        assert!(client.info_number("repl_backlog_histlen") < 2 << 20);
        replica.thaw();
        replica.client().expect_eventually("DBSIZE", "10");
    }
}

#[test]
fn pings_keep_an_idle_link_and_silence_breaks_it() {
    let args = ["--repl-timeout", "2", "--repl-ping-replica-period", "1"];
    let (primary, replica) = (OURS(&args), OURS(&args));
    follow(&replica, &primary);
    let (mut above, mut below) = (primary.client(), replica.client());
    wait_until("three pings", || below.info_number("master_repl_offset") >= 3 * 14);
    primary.freeze();
    replica.wait_for_log("silent for longer than repl-timeout");
    primary.thaw();
    catch_up(&replica, &primary);
    replica.freeze();
    primary.wait_for_log("silent for longer than repl-timeout");
    replica.thaw();
    catch_up(&replica, &primary);
    assert_eq!(above.info_number("sync_full"), 1);
}

#[test]
fn writes_need_as_many_replicas_as_asked_for() {
    let (primary, replica) = (OURS(&["--min-replicas-to-write", "1", "--min-replicas-max-lag", "1"]), OURS(&[]));
    let (mut client, refusal) = (primary.client(), "-NOREPLICAS Not enough good replicas to write.");
    client.expect(&[("SET a 1", refusal), ("GET a", "nil")]);
    follow(&replica, &primary);
    client.expect_eventually("SET a 1", "OK");
    replica.freeze();
    client.expect_eventually("SET a 1", refusal);
    assert_eq!(client.info_number("min_slaves_good_slaves"), 0);
    client.expect(&[("CONFIG SET min-replicas-to-write 0", "OK"), ("SET a 2", "OK")]);
}

#[test]
fn a_replica_without_its_primary_serves_stale_data_unless_told_not_to() {
    let (replica, nobody) = (OURS(&[]), Port::reserve());
    replica.client().expect(&[
        ("SET a 1", "OK"),
        (&format!("REPLICAOF 127.0.0.1 {}", nobody.number()), "OK"),
        ("GET a", r#""1""#),
        ("PSYNC ? -1", "-NOMASTERLINK Can't SYNC while not connected with my master"),
        ("CONFIG SET replica-serve-stale-data no", "OK"),
        ("GET a", "-MASTERDOWN Link with MASTER is down and replica-serve-stale-data is set to 'no'."),
        ("REPLICAOF NO ONE", "OK"),
        ("INCR a", "2"),
    ]);
}

#[test]
fn a_replica_logs_in() {
    for (start_primary, start_replica) in PAIRS {
        let primary = start_primary(&["--requirepass", "secret"]);
        let mut client = primary.client();
        client.expect(&[
            ("AUTH secret", "OK"),
            ("SET a 1", "OK"),
            ("ACL SETUSER copier on >pass +psync +replconf +ping", "OK"),
        ]);
        let replica =
            start_replica(&["--masterauth", "wrong", "--replicaof", "127.0.0.1", &primary.port().to_string()]);
        replica.wait_for_log("WRONGPASS");
        let mut reader = replica.client();
        reader.expect(&[("CONFIG SET masterauth secret", "OK")]).expect_eventually("GET a", r#""1""#);
        reader.expect(&[("CONFIG SET masteruser copier masterauth pass", "OK"), ("CLIENT KILL TYPE master", "1")]);
        client.expect(&[("SET a 2", "OK")]);
        reader.expect_eventually("GET a", r#""2""#);
    }
}
