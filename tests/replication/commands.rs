//! The commands about replication. Each conversation is held with Redis too, so that its answers are Redis's.

use kiloslot_testkit::wait_until;

use crate::{OURS, PAIRS, REDIS, catch_up, follow, syncs};

#[test]
fn bad_requests_get_redis_errors() {
    for start in [OURS, REDIS] {
        start(&[]).client().expect(&[
            ("REPLICAOF host port", "-ERR Invalid master port"),
            ("REPLICAOF host 65536", "-ERR Invalid master port"),
            ("REPLICAOF NO ONE", "OK"),
            ("REPLCONF", "OK"),
            ("REPLCONF capa", "-ERR syntax error"),
            ("REPLCONF nope 1", "-ERR Unrecognized REPLCONF option: nope"),
            ("REPLCONF listening-port x", "-ERR value is not an integer or out of range"),
            ("REPLCONF rdb-only 2", "-ERR value is out of range, value must between 0 and 1"),
            ("REPLCONF rdb-filter-only keys", "-ERR Unsupported rdb-filter-only option: keys"),
            ("PSYNC id 1 FAILOVER", "-ERR PSYNC FAILOVER can't be sent to a master."),
            ("WAIT x 0", "-ERR value is not an integer or out of range"),
            ("WAIT 1 x", "-ERR timeout is not an integer or out of range"),
            ("WAIT 1 -1", "-ERR timeout is negative"),
            ("WAIT 0 0", "0"),
            ("WAIT 1 1", "0"),
            ("FAILOVER", "-ERR FAILOVER requires connected replicas."),
            ("FAILOVER ABORT", "-ERR No failover in progress."),
            ("FAILOVER TIMEOUT 0", "-ERR FAILOVER timeout must be greater than 0"),
            ("FAILOVER SOON", "-ERR syntax error"),
            ("ROLE", r#"["master", 0, []]"#),
        ]);
    }
}

#[test]
fn role_and_info_describe_both_ends() {
    let fields = [OURS, REDIS].map(|start| {
        let (primary, replica) = (start(&[]), start(&[]));
        follow(&replica, &primary);
        let (mut above, mut below, port) = (primary.client(), replica.client(), primary.port());
        above.expect(&[("SET a 1", "OK"), ("WAIT 1 0", "1")]);
        above.expect(&[("ROLE", &format!(r#"["master", ..., [["127.0.0.1", "{}", "..."]]]"#, replica.port()))]);
        below.expect(&[
            ("ROLE", &format!(r#"["slave", "127.0.0.1", {port}, "connected", ...]"#)),
            (&format!("SLAVEOF 127.0.0.1 {port}"), "OK Already connected to specified master"),
            ("CONFIG GET replicaof", &format!(r#"["replicaof", "127.0.0.1 {port}"]"#)),
            ("SET a 2", "-READONLY You can't write against a read only replica."),
            ("WAIT 1 0", "-ERR WAIT cannot be used with replica instances..."),
            ("CLIENT LIST TYPE master", "...flags=M..."),
        ]);
        above.expect(&[("CLIENT LIST TYPE replica", "...flags=S...")]);
        let line = format!("ip=127.0.0.1,port={},state=online,offset=", replica.port());
        assert!(above.info("replication")["slave0"].starts_with(&line));
        [above, below].map(|mut client| Vec::from_iter(client.info("replication").into_keys()))
    });
    assert_eq!(fields[0], fields[1]);
}

#[test]
fn wait_counts_the_replicas_that_have_the_write() {
    for start in [OURS, REDIS] {
        let (primary, first, second) = (start(&[]), OURS(&[]), REDIS(&[]));
        [&first, &second].into_iter().for_each(|replica| follow(replica, &primary));
        let mut client = primary.client();
        client.expect(&[("SET a 1", "OK"), ("WAIT 2 0", "2")]);
        first.freeze();
        client.expect(&[("SET a 2", "OK"), ("WAIT 1 0", "1")]).expect_eventually("WAIT 2 20", "1");
        client.send("WAIT 2 0");
        wait_until("WAIT to block", || primary.client().info_number("blocked_clients") == 1);
        first.thaw();
        client.expect_next("2").send("WAIT 3 0");
        wait_until("WAIT to block", || primary.client().info_number("blocked_clients") == 1);
        primary.client().expect(&[(&format!("REPLICAOF 127.0.0.1 {}", first.port()), "OK")]);
        client.expect_next(
            "-UNBLOCKED force unblock from blocking operation, instance state changed (master -> replica?)",
        );
    }
}

#[test]
fn a_writable_replica_keeps_its_own_writes_to_itself() {
    let (primary, replica, below) = (OURS(&[]), OURS(&["--replica-read-only", "no"]), OURS(&[]));
    follow(&replica, &primary);
    follow(&below, &replica);
    replica.client().expect(&[("SET own 1", "OK")]);
    primary.client().expect(&[("SET shared 1", "OK")]);
    catch_up(&below, &primary);
    below.client().expect(&[("KEYS *", r#"["shared"]"#)]);
    replica.client().expect(&[("DBSIZE", "2")]);
}

#[test]
fn failover_swaps_the_roles_and_loses_nothing() {
    for (start_old, start_new) in PAIRS {
        let (old, new) = (start_old(&[]), start_new(&[]));
        follow(&new, &old);
        let mut client = old.client();
        client.expect(&[("WAIT 1 0", "1")]);
        new.freeze();
        client.expect(&[("SET a 1", "OK"), ("FAILOVER TIMEOUT 1", "OK"), ("SET a 2", "OK")]);
        client.expect(&[("FAILOVER", "OK"), ("FAILOVER", "-ERR FAILOVER already in progress.")]).send("SET a 3");
        new.thaw();
        client.expect_next("-READONLY You can't write against a read only replica.");
        catch_up(&old, &new);
        new.client().expect(&[("INCR a", "3")]);
        assert_eq!(syncs(&new), (0, 1));
    }
}
