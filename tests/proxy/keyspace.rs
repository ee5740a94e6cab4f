//! Commands that are split over groups, or that are about all of them.

use std::collections::BTreeSet;
use std::fs::File;
use std::process::Command;

use kiloslot_testkit::{Cluster, Shape, rng, temporary_dir, wait_until};

use crate::cluster_with;

#[test]
fn split_reads_and_scattered_writes_are_joined_in_key_order() {
    let cluster = cluster_with(r#"cross-group-writes = "scatter""#);
    cluster.client().expect(&[
        ("MSET foo 1 a 2 {foo}x 3 a 4", "OK"),
        ("MSET foo 1 a", "-ERR wrong number of arguments for 'mset' command"),
        ("MGET a nope foo {foo}x a", r#"["4", nil, "1", "3", "4"]"#),
        ("EXISTS a foo a nope", "3"),
        ("TOUCH a foo", "2"),
        ("DEL a foo nope a", "2"),
        ("DBSIZE", "1"),
    ]);
}

#[test]
fn values_of_every_size_arrive_whole_and_in_order() {
    let (cluster, mut rng) = (Cluster::start(), rng());
    let sizes = [0, 1, 2000, 16_300, 16_384, 70_000, 3_000_000];
    let values = sizes.map(|size| Vec::from_iter(std::iter::repeat_with(|| rng.u8(..)).take(size)));
    let key = |index: usize| format!("key{index}").into_bytes();
    let sets = values.iter().enumerate().map(|(index, value)| vec![b"SET".to_vec(), key(index), value.clone()]);
    let gets = (0..values.len()).map(|index| vec![b"GET".to_vec(), key(index)]);
    let mget = [b"MGET".to_vec()].into_iter().chain((0..values.len()).map(key)).collect();
    let replies = cluster.client().pipeline_args(&Vec::from_iter(sets.chain(gets).chain([mget])));
    for (index, value) in values.iter().enumerate() {
        assert!(replies[values.len() + index].bytes() == value);
        assert!(replies[2 * values.len()].items()[index].bytes() == value);
    }
}

#[test]
fn the_keyspace_is_seen_as_one() {
    let cluster = Shape { groups: 3, ..Shape::default() }.start();
    let mut client = cluster.client();
    client.expect(&[("RANDOMKEY", "nil"), ("SET a 1", "OK"), ("RANDOMKEY", r#""a""#), ("SCAN 0", r#"["0", ["a"]]"#)]);
    client.expect(&[("FLUSHALL", "OK")]).pipeline((0..500).map(|number| format!("SET key{number} 1")));
    cluster.admin("migrate 100-200,800 --to 2 --wait");
    client.expect(&[("DBSIZE", "500")]);
    assert_eq!(client.call("KEYS key*").items().len(), 500);
    assert!(client.info("keyspace")["db0"].starts_with("keys=500,"));

    let (mut cursor, mut seen) = ("0".to_string(), BTreeSet::new());
    wait_until("the scan to end", || {
        let page = client.call(&format!("SCAN {cursor} COUNT 40"));
        seen.extend(page.items()[1].items().iter().map(|key| key.text()));
        cursor = page.items()[0].text();
        cursor == "0"
    });
    assert_eq!(seen.len(), 500);
    client.expect(&[("SWAPDB 0 1", "OK"), ("DBSIZE", "0"), ("SELECT 1", "OK"), ("DBSIZE", "500")]);
    client.expect(&[("FLUSHDB", "OK"), ("DBSIZE", "0")]);
}

#[test]
fn config_set_reaches_every_server_present_and_future() {
    let mut cluster = Cluster::start();
    cluster.client().expect(&[
        ("CONFIG SET maxmemory 1gb slowlog-log-slower-than 0", "OK"),
        ("CONFIG SET maxmemory plenty", "-ERR CONFIG SET failed..."),
        (
            "CONFIG SET dir /tmp",
            "-ERR CONFIG SET failed (possibly related to argument 'dir') - it belongs to one server...",
        ),
        ("CONFIG GET maxmemory", r#"["maxmemory", "1073741824"]"#),
        ("SET foo 1", "OK"),
        ("SET a 1", "OK"),
    ]);
    let slow = cluster.client().call("SLOWLOG GET -1").to_string();
    assert!(slow.contains(r#"["SET", "foo", "1"]"#) && slow.contains(r#"["SET", "a", "1"]"#), "{slow}");
    cluster.add_server(3, &[]);
    for server in cluster.groups.values().flatten() {
        server.client().expect_eventually("CONFIG GET maxmemory", r#"["maxmemory", "1073741824"]"#);
    }
}

#[test]
fn the_tools_of_redis_cli_work() {
    let (cluster, dir) = (Cluster::start(), temporary_dir());
    let input = dir.path().join("commands");
    std::fs::write(&input, String::from_iter((0..2000).map(|number| format!("RPUSH list{} x\r\n", number % 300))))
        .unwrap();
    let run = |flag: &str| {
        let mut command = Command::new("redis-cli");
        command.args(["-p", &cluster.addr().port().to_string(), flag]).stdin(File::open(&input).unwrap());
        String::from_utf8(command.output().unwrap().stdout).unwrap()
    };
    assert!(run("--pipe").contains("errors: 0, replies: 2000"));
    assert_eq!(run("--scan").lines().count(), 300);
    assert!(run("--bigkeys").contains("300 lists with 2000 items"));
}
