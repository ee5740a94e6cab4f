//! One script cache, and one set of functions.

use kiloslot_testkit::Cluster;

/// Of `return 1`.
const SHA: &str = "e0e1f9fabfc9d4800c877a703b823ac0578ff8db";

#[test]
fn a_script_that_one_group_has_seen_runs_on_all() {
    let mut cluster = Cluster::start();
    cluster.add_server(3, &[]);
    cluster.wait_until_ready();
    let (mut client, run) = (cluster.client(), format!("EVALSHA {SHA} 1 a"));
    for calls in [&[(&*run, "1")][..], &[("MULTI", "OK"), (&run, "QUEUED"), ("EXEC", "[1]")]] {
        client.expect(&[("SCRIPT FLUSH", "OK"), (&run, "-NOSCRIPT ..."), ("EVAL \"return 1\" 1 foo", "1")]);
        client.expect(&[(&format!("SCRIPT EXISTS {SHA} 00"), "[1, 0]")]).expect(calls);
    }
    cluster.admin("migrate 512-1023 --to 3 --wait");
    client.expect(&[(&run, "1"), ("SCRIPT KILL", "-NOTBUSY ...")]);
}

#[test]
fn functions_are_loaded_everywhere() {
    let mut cluster = Cluster::start();
    let mut client = cluster.client();
    let library =
        "#!lua name=lib\nredis.register_function('count', function(keys) return redis.call('INCR', keys[1]) end)";
    assert_eq!(client.call_args(&["FUNCTION", "LOAD", library]).text(), "lib");
    client.expect(&[("FCALL count 1 foo", "1"), ("FCALL count 1 a", "1")]);
    cluster.add_server(3, &[]);
    cluster.wait_until_ready();
    cluster.admin("migrate 512-1023 --to 3 --wait");
    client.expect(&[
        ("FCALL count 1 a", "2"),
        ("FUNCTION DELETE lib", "OK"),
        ("FCALL count 1 a", "-ERR Function not found"),
    ]);
}
