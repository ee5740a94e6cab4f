//! Fields that expire: without being read, and wherever their hash goes.

use kiloslot_testkit::{Client, Cluster, Redis, Server, Shape, wait_until};

use super::{FAR, follow, run_all};
use crate::target::{Start, on_both};

on_both!(fields_expire_unread);

fn fields_expire_unread(start: Start) {
    let target = start(&["--notify-keyspace-events", "Ehg"]);
    let (mut client, mut listener) = (target.client(), target.client());
    listener.expect(&[("SUBSCRIBE __keyevent@0__:hexpired", "[...]"), ("SUBSCRIBE __keyevent@0__:del", "[...]")]);
    client.expect(&[("HSET some a 1 b 2", "2"), ("HPEXPIRE some 1 FIELDS 1 a", "[1]")]);
    listener.expect_next(r#"[...hexpired", "some"]"#);
    client.expect(&[("HSETEX all PX 1 FIELDS 2 a 1 b 2", "1")]);
    listener.expect_next(r#"[...hexpired", "all"]"#).expect_next(r#"[...del", "all"]"#);
    client.expect(&[("DBSIZE", "1"), ("HGETALL some", r#"["b", "2"]"#)]);
    assert_eq!(client.info_number("expired_subkeys"), 3);
}

/// The stream of a primary names each field that goes, so even a replica that knows no deadlines keeps up.
#[test]
fn a_replica_hides_a_field_and_waits_for_its_primary_to_delete_it() {
    let (primary, replica) = (Server::start(&["--enable-debug-command", "yes"]), Server::start(&[]));
    follow(&replica, &primary);
    run_all(&mut primary.client(), "DEBUG SET-ACTIVE-EXPIRE 0; HSET h a 1 b 2; HPEXPIRE h 1 FIELDS 1 a; WAIT 1 0");
    replica.client().expect_eventually("HGETALL h", r#"["b", "2"]"#).expect(&[("HEXISTS h a", "0")]);
    assert_eq!(replica.client().info("keyspace")["db0"], primary.client().info("keyspace")["db0"]);
    run_all(&mut primary.client(), "DEBUG SET-ACTIVE-EXPIRE 1");
    wait_until("the field to go", || !replica.client().info("keyspace")["db0"].contains("subexpiry=1"));
}

fn fill_hash(client: &mut Client, key: &str, size: usize) {
    let lines = (0..size).map(|n| match n % 3 {
        0 => format!("HSET {key} field{n} {n}"),
        _ => format!("HSETEX {key} PXAT {} FIELDS 1 field{n} {n}", FAR.parse::<usize>().unwrap() + n),
    });
    assert!(client.pipeline(lines).iter().all(|reply| reply.integer() == 1));
}

#[test]
fn deadlines_go_with_their_hash_between_groups() {
    let cluster = Cluster::start();
    let mut client = cluster.client();
    for size in [5, 3000] {
        let names = [(1, "first"), (2, "copy"), (2, "renamed"), (1, "restored")];
        let [first, copy, renamed, restored] = names.map(|(group, stem)| cluster.key_in(group, stem));
        fill_hash(&mut client, &first, size);
        let original = client.contents().into_values().next().unwrap();
        run_all(&mut client, &format!("COPY {first} {copy}; RENAME {first} {renamed}"));
        let payload = client.call(&format!("DUMP {renamed}"));
        assert!(!client.call_args(&[b"RESTORE", restored.as_bytes(), b"0", payload.bytes()]).is_error());
        assert_eq!(Vec::from_iter(client.contents().into_values()), [(); 3].map(|()| original.clone()));
        client.expect(&[
            (&format!("HPEXPIRETIME {copy} FIELDS 2 field0 field1"), "[-1, 4102444800001]"),
            ("FLUSHALL", "OK"),
        ]);
    }
}

#[test]
fn deadlines_survive_a_move_and_a_promotion_and_still_fall_due() {
    let mut cluster = Shape { replicas: 1, ..Shape::default() }.start();
    let (mut client, key) = (cluster.client(), cluster.key_in(1, "hash"));
    fill_hash(&mut client, &key, 30_000);
    let before = client.contents();
    let soon = format!("HSETEX {{{key}}}soon PX 300 FIELDS 1 f v");
    run_all(&mut client, &soon);
    cluster.admin("migrate 0-511 --to 2 --wait");
    let replica = cluster.replica(2).addr();
    cluster.admin(&format!("promote {replica}"));
    client.expect_eventually("DBSIZE", "1").expect_contents(&before);
}

#[test]
fn a_hash_without_deadlines_is_as_small_as_ever_and_opens_in_redis_7() {
    let (server, redis) = (Server::start(&[]), Redis::start(&[]));
    let mut client = server.client();
    run_all(&mut client, "HSET a f 1 g 2; HSET b f 1 g 2; HPEXPIREAT b FAR FIELDS 1 f");
    assert!(client.call("MEMORY USAGE b").integer() > client.call("MEMORY USAGE a").integer());
    run_all(&mut client, "HPERSIST b FIELDS 1 f");
    assert_eq!(client.call("MEMORY USAGE b"), client.call("MEMORY USAGE a"));
    assert!(!redis.client().call_args(&[b"RESTORE", &b"b"[..], b"0", client.call("DUMP b").bytes()]).is_error());
}
