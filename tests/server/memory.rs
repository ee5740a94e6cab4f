//! Memory that comes back by itself: by expiry, eviction and defragmentation.

use kiloslot_testkit::{Client, Server, wait_until};

fn set_many(client: &mut Client, stem: &str, count: usize, options: &str) -> usize {
    let value = "v".repeat(1000);
    let sets = Vec::from_iter((0..count).map(|number| format!("SET {stem}{number} {value} {options}")));
    sets.chunks(50).flat_map(|chunk| client.pipeline(chunk)).filter(|reply| reply.is_error()).count()
}

fn surviving(client: &mut Client, stem: &str) -> usize {
    client.call(&format!("KEYS {stem}*")).items().len()
}

/// A server with room for about 3,000 of those keys.
fn small_server(policy: &str) -> (Server, Client, i64) {
    let server = Server::start(&["--maxmemory-policy", policy]);
    let mut client = server.client();
    let limit = client.expect(&[("SET first 1", "OK")]).info_number("used_memory") + (4 << 20);
    client.expect(&[(&format!("CONFIG SET maxmemory {limit}"), "OK")]);
    (server, client, limit)
}

#[test]
fn keys_that_nobody_touches_expire_and_free_their_memory() {
    let server = Server::start(&[]);
    let mut client = server.client();
    set_many(&mut client, "stays", 100, "EX 1000");
    let before = client.info_number("used_memory");
    set_many(&mut client, "goes", 20_000, "PX 200");
    client.expect_eventually("DBSIZE", "100");
    assert_eq!(client.info_number("expired_keys"), 20_000);
    assert!(client.info_number("used_memory") < before + (2 << 20));
}

#[test]
fn without_eviction_writes_are_refused_and_reads_and_deletions_go_on() {
    let (_server, mut client, _) = small_server("noeviction");
    assert!(set_many(&mut client, "key", 6_000, "") > 1_000);
    client.expect(&[
        ("CONFIG SET maxmemory 1", "OK"),
        ("SET more 1", "-OOM command not allowed when used memory > 'maxmemory'."),
        ("STRLEN key0", "1000"),
        ("DEL key0", "1"),
    ]);
    assert_eq!(client.info_number("evicted_keys"), 0);
}

#[test]
fn every_policy_keeps_within_the_limit_and_evicts_only_what_it_may() {
    for policy in [
        "allkeys-lru",
        "allkeys-lfu",
        "allkeys-random",
        "volatile-lru",
        "volatile-lfu",
        "volatile-random",
        "volatile-ttl",
    ] {
        let (_server, mut client, limit) = small_server(policy);
        set_many(&mut client, "lasting", 1_000, "");
        assert_eq!(set_many(&mut client, "volatile", 7_000, "EX 1000"), 0, "{policy}");
        assert!(client.info_number("used_memory") < limit + (256 << 10), "{policy}");
        assert!(client.call("DBSIZE").integer() > 2_000, "{policy}");
        assert_eq!(surviving(&mut client, "lasting") == 1_000, policy.starts_with("volatile"), "{policy}");
    }
}

#[test]
fn used_keys_outlive_unused_ones_and_long_lives_short_ones() {
    for policy in ["allkeys-lru", "allkeys-lfu", "volatile-ttl"] {
        let (_server, mut client, _) = small_server(policy);
        set_many(&mut client, "hot", 200, "EX 9000");
        for round in 0..30 {
            set_many(&mut client, &format!("cold{round}:"), 300, "EX 1000");
            client.pipeline((0..200).map(|number| format!("GET hot{number}")));
        }
        assert!(client.info_number("evicted_keys") > 4_000, "{policy}");
        assert!(surviving(&mut client, "hot") >= 190, "{policy}");
    }
}

#[test]
fn a_big_value_is_freed_in_the_background() {
    let server = Server::start(&[]);
    let mut client = server.client();
    client.call(&format!("SADD big {}", String::from_iter((0..20_000).map(|number| format!("member{number} ")))));
    client.expect(&[("DEL big", "1")]);
    wait_until("the value to be freed", || client.info_number("lazyfreed_objects") == 1);
}

/// Resident memory without the program's file, whose pages the system drops and reads again as it likes.
fn own_bytes(server: &Server) -> usize {
    let status = std::fs::read_to_string(format!("/proc/{}/status", server.id())).unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix("RssAnon:")).unwrap();
    line.trim_end_matches("kB").trim().parse::<usize>().unwrap() << 10
}

/// Adds 30,000 elements of about 900 bytes, and removes nine in ten.
fn thin_out(client: &mut Client, add: &str, remove: &str) {
    let name = |number: usize| format!("{number:x>300}");
    let adds = (0..30_000).map(|number| format!("{add} {} {number:v>600}", name(number)));
    let removals = (0..30_000).filter(|number| number % 10 != 0).map(|number| format!("{remove} {}", name(number)));
    let commands = Vec::from_iter(adds.chain(removals));
    assert!(commands.chunks(100).flat_map(|chunk| client.pipeline(chunk)).all(|reply| !reply.is_error()));
}

#[test]
fn memory_goes_back_to_the_system_after_most_elements_have_gone() {
    for (add, remove, read) in [("SET", "DEL", "GET"), ("HSET hash", "HDEL hash", "HGET hash")] {
        let server = Server::start(&["--activedefrag", "no"]);
        let (mut client, empty) = (server.client(), own_bytes(&server));
        thin_out(&mut client, add, remove);
        client.expect(&[("MEMORY PURGE", "OK")]);
        assert!(own_bytes(&server) > empty + (24 << 20) && client.info_number("allocator_frag_bytes") > 20 << 20);
        assert_eq!(client.info_number("active_defrag_hits"), 0);

        client.expect(&[("CONFIG SET activedefrag yes", "OK")]);
        wait_until("resident memory to fall", || own_bytes(&server) < empty + (10 << 20));
        wait_until("the work to end", || client.info_number("active_defrag_running") == 0);
        assert!(
            client.info_number("active_defrag_hits") > 2_000 && client.info_number("allocator_frag_bytes") < 2 << 20
        );
        for number in (0..30_000).step_by(70) {
            assert_eq!(client.call(&format!("{read} {number:x>300}")).text(), format!("{number:v>600}"));
        }
    }
}
