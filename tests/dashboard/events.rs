//! What the events tell, and what they keep to themselves.

use kiloslot_testkit::{Cluster, Shape, assert_says, wait_for};
use serde_json::Value;

use crate::ask;

fn events(cluster: &Cluster, flags: &str) -> Vec<Value> {
    ask(cluster, &format!("events --limit 1000 {flags}"))["events"].as_array().unwrap().clone()
}

#[test]
fn each_sweeping_change_is_told_once_with_its_sender_and_no_secret() {
    let cluster = Shape { replicas: 1, ..Shape::default() }.start();
    let mut client = cluster.client();
    let load = r##"FUNCTION LOAD "#!lua name=lib\nredis.register_function('f', function() return 'hush' end)""##;
    client.pipeline(["ACL SETUSER ann on >hush ~* &* +@all", "AUTH ann hush", "SELECT 3"]);
    client.pipeline(["CONFIG SET maxmemory nonsense", "SWAPDB 0 99", "FUNCTION DELETE absent", "ACL SETUSER x hush"]);
    client.pipeline(["FLUSHALL", "SWAPDB 0 1", "MULTI", "FLUSHDB", "EXEC", "EVAL \"redis.call('flushall')\" 0"]);
    client.pipeline(["CONFIG SET maxmemory 1gb", load, "FUNCTION FLUSH", "CONFIG SET requirepass hush"]);
    let from = client.stream().local_addr().unwrap();
    let by_ann = ["FLUSHALL", "SWAPDB 0 1", "FLUSHDB on database 3", "CONFIG SET maxmemory 1gb", "FUNCTION LOAD lib"];
    let by_ann = by_ann.into_iter().chain(["FUNCTION FLUSH", "CONFIG SET requirepass (hidden)"]);
    let mut expected = Vec::from_iter(by_ann.map(|what| format!("{what}, by user ann from {from}")));
    expected.push(format!("FLUSHALL, by user ann from {from}, in a script"));
    expected.push(format!("ACL SETUSER ann, by user default from {from}"));
    expected.iter().for_each(|message| cluster.wait_for_event(message));
    let told = events(&cluster, "--filter user");
    let mut told = Vec::from_iter(told.iter().map(|event| event["message"].as_str().unwrap().to_owned()));
    told.sort();
    expected.sort();
    assert_eq!(told, expected);
}

#[test]
fn a_change_of_primary_is_found_as_a_failover_and_a_clean_restart_warns_of_nothing() {
    let mut cluster =
        Shape { groups: 1, replicas: 1, server_args: &["--appendonly", "yes"], ..Shape::default() }.start();
    cluster.client().expect(&[("SET a 1", "OK")]);
    for index in [1, 0] {
        cluster.server(1, index).terminate();
        cluster.server(1, index).restart();
        cluster.wait_until_ready();
    }
    let found = wait_for("the hand-over", || events(&cluster, "--filter failover").pop());
    assert_says(found["message"].as_str().unwrap(), &cluster.name(1, 1));
    cluster.server(1, 0).terminate();
    cluster.server(1, 1).terminate();
    (0..2).for_each(|index| cluster.server(1, index).restart());
    cluster.wait_until_ready();
    let all = events(&cluster, "");
    assert!(all.iter().all(|event| event["severity"] == "info"), "{all:#?}");
}
