//! Each of the later families of commands through a move, a failover, and a restart from the files.

use kiloslot_testkit::Shape;

const WRITES: &[&str] = &[
    "GEOADD places 13.361389 38.115556 Palermo 15.087269 37.502669 Catania",
    "PFADD visitors a b c",
    "BF.MADD seen a b",
    "XADD events 1-1 kind first",
    "XGROUP CREATE events workers 0",
    "XREADGROUP GROUP workers me STREAMS events >",
    r##"FUNCTION LOAD "#!lua name=counting\nredis.register_function('count', function(keys) return redis.call('pfcount', keys[1]) end)""##,
];

const READS: &[(&str, &str)] = &[
    ("GEODIST places Palermo Catania km", r#""166.2742""#),
    ("BF.MEXISTS seen a b c", "[1, 1, 0]"),
    ("XPENDING events workers", r#"[1, "1-1", "1-1", [["me", "1"]]]"#),
    ("FCALL count 1 visitors", "3"),
];

#[test]
fn streams_geo_counters_filters_and_functions_outlive_their_servers() {
    let mut cluster = Shape { groups: 1, server_args: &["--appendonly", "yes"], ..Shape::default() }.start();
    let mut client = cluster.client();
    assert!(!client.pipeline(WRITES).iter().any(|reply| reply.is_error()));
    client.expect(READS);

    cluster.add_server(2, &[]);
    cluster.add_server(2, &[]);
    cluster.wait_until_ready();
    cluster.admin("migrate 0-1023 --to 2 --wait");
    cluster.primary(1).kill();
    client.expect(READS);

    cluster.primary(2).kill();
    client.expect_eventually("EXISTS places", "1").expect(READS);

    let servers = cluster.groups.get_mut(&2).unwrap();
    servers.iter_mut().for_each(|server| server.kill());
    servers.iter_mut().for_each(|server| server.restart());
    client.expect_eventually("EXISTS places", "1").expect(READS);
}

#[test]
fn a_big_stream_moves_whatever_its_counters_have_been_set_to() {
    let cluster = Shape::default().start();
    let (mut client, key) = (cluster.client(), cluster.key_in(1, "stream"));
    client.pipeline((1..=300).map(|id| format!("XADD {key} {id} field {}", "v".repeat(1000))));
    let most = i64::MAX;
    let changes = [
        format!("XSETID {key} 300 ENTRIESADDED {most}"),
        format!("XADD {key} 301 field last"),
        format!("XDEL {key} 301"),
        format!("XSETID {key} 300"),
        format!("XGROUP CREATE {key} group 0"),
        format!("XCLAIM {key} group me 0 1 RETRYCOUNT {most} FORCE"),
        format!("XCLAIM {key} group me 0 1"),
    ];
    assert!(!client.pipeline(changes).iter().any(|reply| reply.is_error()));
    cluster.admin("migrate 0-511 --to 2 --wait");
    let info = r#"["length", 300, ..."last-generated-id", "300-0", "max-deleted-entry-id", "301-0", ..."#;
    client.expect(&[(&format!("XINFO STREAM {key}"), info), (&format!("XPENDING {key} group"), "[1, ...")]);
}
