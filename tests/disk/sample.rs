//! `sample/` is a folder that version 0.1 wrote. Every later version must load it.

use kiloslot_testkit::Server;

use crate::*;

fn sample() -> TempDir {
    copy_of(Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/disk/sample"))
}

fn expect_snapshot(client: &mut Client) -> &mut Client {
    client.expect(&[
        ("STRLEN compressed", "301"),
        ("PEXPIRETIME expiring", "4102444800000"),
        ("LRANGE list 0 -1", r#"["a", "7"]"#),
        ("SMEMBERS integers", r#"["1", "2"]"#),
        ("SMEMBERS set", r#"["a"]"#),
        ("HGETALL hash", r#"["f", "v"]"#),
        ("ZSCORE zset a", "\"1.5\""),
        ("XPENDING stream group", r#"[1, "1-1", "1-1", [["reader", "1"]]]"#),
        ("BF.MEXISTS bloom in out", "[1, 0]"),
        ("FCALL seven 0", "7"),
    ])
}

#[test]
fn its_snapshot_loads() {
    expect_snapshot(&mut Server::start_in(sample(), &[]).client()).expect(&[("SELECT 5", "OK"), ("GET n", "\"1\"")]);
}

#[test]
fn its_aof_loads_and_knows_its_place_in_the_replication_stream() {
    let server = Server::start_in(sample(), AOF);
    let mut client = server.client();
    expect_snapshot(&mut client).expect(&[("SELECT 5", "OK"), ("GET n", "\"3\"")]);
    let replication = client.info("replication");
    assert_eq!(
        (&*replication["master_replid2"], &*replication["master_repl_offset"]),
        ("cb722895c3315bfc6844ccfa689f4a80f3498dd8", "1021")
    );
}
