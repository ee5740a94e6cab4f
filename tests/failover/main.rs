//! Failover: the decision code in a simulation, and real processes under faults.

mod automatic;
mod control_plane;
mod in_sync;
mod linearizable;
mod planned;
mod simulation;

use std::io::ErrorKind;

use kiloslot_testkit::{Client, Cluster, Shape, wait_until};

/// One group: a primary and its replicas, which keep nothing on disk.
fn group_of(servers: usize) -> Shape<'static> {
    Shape { groups: 1, replicas: servers - 1, ..Shape::default() }
}

fn epoch(cluster: &Cluster, group: u32) -> u64 {
    cluster.group_status(group)["epoch"].as_u64().unwrap()
}

/// The address by which the cluster knows a group's server, counted in the order in which they were started.
fn name(cluster: &Cluster, group: u32, index: usize) -> String {
    cluster.network.public(cluster.groups[&group][index].addr()).to_string()
}

#[track_caller]
fn wait_until_it_leads(cluster: &Cluster, group: u32, index: usize) {
    wait_until(&format!("server {index} to lead group {group}"), || {
        let status = cluster.group_status(group);
        status["ready"] == true && status["servers"][0]["addr"] == name(cluster, group, index)
    });
}

#[track_caller]
fn wait_for_event(cluster: &Cluster, text: &str) {
    wait_until(&format!("the event {text:?}"), || {
        cluster.try_admin("events").is_ok_and(|events| events.contains(text))
    });
}

fn has_no_reply_yet(client: &Client) -> bool {
    client.stream().set_nonblocking(true).unwrap();
    let peeked = client.stream().peek(&mut [0]);
    client.stream().set_nonblocking(false).unwrap();
    peeked.is_err_and(|error| error.kind() == ErrorKind::WouldBlock)
}
