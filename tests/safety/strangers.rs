//! A transaction does not take ignorance for an answer: a stranger's, or that of a voter which knows too little.

use kiloslot_proto::slot::slot_of;
use kiloslot_testkit::assert_says;

use crate::trap::{Transfer, expect_nothing_left, keeps_a_decision};
use crate::*;

fn relayed(groups: u32) -> Shape<'static> {
    Shape { groups, relayed: true, server_args: AOF, ..Shape::default() }
}

/// Has the address of a group's server lead to the server of another group, until it is led back.
fn lead_astray(cluster: &mut Cluster, group: u32, to: u32) -> std::net::SocketAddr {
    let relay = cluster.name(group, 0).parse().unwrap();
    cluster.network.lead(relay, cluster.groups[&to][0].addr());
    cluster.server(group, 0).kill();
    relay
}

fn lead_back(cluster: &mut Cluster, group: u32, relay: std::net::SocketAddr) {
    cluster.network.lead(relay, cluster.groups[&group][0].addr());
    cluster.server(group, 0).restart();
}

/// Until the server has turned down so many more greetings, which shows that others have tried it.
fn wait_for_strangers(server: &Server, count: usize) {
    let refusals = || server.client().info("commandstats").get("cmdstat_ks.link").cloned().unwrap_or_default();
    let failed = || refusals().rsplit_once("failed_calls=").map_or(0, |(_, count)| count.parse().unwrap());
    wait_until("links to be turned down", || failed() >= count);
}

#[test]
fn a_stranger_at_a_voters_address_does_not_make_the_home_forget_its_decision() {
    let mut cluster = relayed(2).start();
    cluster.add_server(3, &[]);
    let transfer = Transfer::block(&cluster);
    let (before, held) = transfer.hold_when(&mut cluster, keeps_a_decision);
    let relay = lead_astray(&mut cluster, 2, 3);
    assert!(!held.reply().is_error());
    wait_for_strangers(cluster.server(3, 0), 5);
    assert!(keeps_a_decision(&mut cluster));
    let refused = format!("GET {}", transfer.keys[1]);
    cluster.client().expect(&[(&refused, "-ERR unavailable...STRANGER the link is for group 2...")]);

    lead_back(&mut cluster, 2, relay);
    expect_nothing_left(&mut cluster);
    assert_eq!(transfer.count(&cluster), before + 1);
}

#[test]
fn a_stranger_at_a_homes_address_does_not_make_the_voter_abort() {
    let mut cluster = relayed(2).start();
    cluster.add_server(3, &[]);
    let transfer = Transfer::block(&cluster);
    let (before, held) = transfer.hold_when(&mut cluster, keeps_a_decision);
    let relay = lead_astray(&mut cluster, 1, 3);
    held.reply();
    wait_for_strangers(cluster.server(3, 0), 3);
    assert_eq!(cluster.server(2, 0).client().info_number("cross_group_open_branches"), 1);

    lead_back(&mut cluster, 1, relay);
    expect_nothing_left(&mut cluster);
    assert_eq!(transfer.count(&cluster), before + 1);
}

#[test]
fn a_server_of_no_cluster_at_a_primarys_address_gets_no_request() {
    let mut cluster = group_of(1, AOF);
    let mut plain = Server::start(&[]);
    plain.swap_ports(cluster.server(1, 0));
    plain.restart();
    let refusal = "-ERR unavailable...STRANGER the link is for group 1, and this is a server of no cluster...";
    cluster.client().expect_eventually("GET k", refusal).expect(&[("SET k second", refusal)]);
    plain.client().expect(&[("DBSIZE", "0")]);
}

#[test]
fn servers_that_swap_their_addresses_go_on() {
    let mut cluster = Shape { replicas: 1, server_args: AOF, ..Shape::default() }.start();
    let transfer = Transfer::block(&cluster);
    // Within a group, and then between groups.
    for (count, other) in [(1, 1), (2, 2)] {
        assert_eq!(transfer.settle(&mut cluster), count);
        kill_servers(&mut cluster);
        let mut all = Vec::from_iter(cluster.groups.values_mut().flatten());
        let [first, second] = all.get_disjoint_mut([0, other]).unwrap();
        first.swap_ports(second);
        all.into_iter().for_each(|server| server.restart());
        wait_until_healthy(&mut cluster);
        assert_eq!(transfer.count(&cluster), count);
    }
}

#[test]
fn a_voter_that_has_not_heard_of_the_homes_group_waits_for_it() {
    let mut cluster = Shape { etcd_members: 1, ..relayed(2) }.start();
    let (etcd, voter) = (cluster.etcd.as_ref().unwrap().members[0].addr(), cluster.server(2, 0).id());
    let transfer = Transfer::block(&cluster);
    cluster.network.blind(&[voter], &[etcd]);
    cluster.add_server(3, PATIENT);
    cluster.add_server(3, PATIENT);
    cluster.admin(&format!("migrate {} --to 3 --wait", slot_of(transfer.keys[0].as_bytes())));
    wait_until("the replica", || status_of(&cluster, 3, 1)["in_sync"] == true);

    // The decision waits for the replica for longer than the voter waits before it asks.
    cluster.server(3, 1).freeze();
    let mut client = cluster.client();
    client.send(&format!("MSET {} 1 {} 1", transfer.keys[0], transfer.keys[1]));
    let mut voter = cluster.server(2, 0).client();
    wait_until("the vote", || voter.info_number("cross_group_open_branches") == 1);
    let voted_at = voter.info_number("uptime_in_seconds");
    wait_until("the voter's patience to end", || voter.info_number("uptime_in_seconds") >= voted_at + 2);
    cluster.server(3, 1).thaw();
    client.expect_next("OK");
    assert_eq!(transfer.count(&cluster), 1);
}

#[test]
fn a_home_that_is_gone_is_removed_only_by_force_while_a_vote_waits_for_it() {
    let mut cluster = relayed(2).start();
    cluster.add_server(3, &[]);
    let transfer = Transfer::block(&cluster);
    let (_, held) = transfer.hold_when(&mut cluster, keeps_a_decision);
    cluster.server(2, 0).kill();
    held.reply();
    cluster.admin("migrate 0-511 --to 3 --wait");
    cluster.server(1, 0).kill();
    cluster.server(2, 0).restart();
    // This one has never heard the home say what it keeps.
    cluster.dashboards[0].restart();
    cluster.wait_until_ready();

    let refusals = std::thread::scope(|scope| {
        let (cluster, lines) = (&cluster, ["group remove 1".into(), format!("server remove {}", cluster.name(1, 0))]);
        lines.map(|line: String| scope.spawn(move || cluster.try_admin(&line))).map(|it| it.join().unwrap())
    });
    refusals.into_iter().for_each(|refusal| assert_says(&refusal.unwrap_err(), "group remove --force"));
    assert_eq!(cluster.server(2, 0).client().info_number("cross_group_open_branches"), 1);
    cluster.admin("group remove 1 --force");
    expect_nothing_left(&mut cluster);
    cluster.client().expect(&[(&format!("SET {} free", transfer.keys[1]), "OK")]);
}

#[test]
fn a_drained_group_that_is_gone_is_removed_without_force_if_no_vote_waits_for_it() {
    let mut cluster = Shape { server_args: AOF, ..Shape::default() }.start();
    Transfer::block(&cluster).settle(&mut cluster);
    cluster.admin("group drain 1 --wait");
    cluster.server(1, 0).kill();
    cluster.dashboards[0].restart();
    cluster.admin("group remove 1");
    assert_eq!(cluster.group_status(1), Json::Null);
}
