//! Failover: real processes under faults.

mod automatic;
mod control_plane;
mod in_sync;
mod linearizable;
mod planned;

use std::io::ErrorKind;

use kiloslot_testkit::{Client, Cluster, Shape};

/// One group: a primary and its replicas, which keep nothing on disk.
fn group_of(servers: usize) -> Shape<'static> {
    Shape { groups: 1, replicas: servers - 1, ..Shape::default() }
}

fn epoch(cluster: &Cluster, group: u32) -> u64 {
    cluster.group_status(group)["epoch"].as_u64().unwrap()
}

fn has_no_reply_yet(client: &Client) -> bool {
    client.stream().set_nonblocking(true).unwrap();
    let peeked = client.stream().peek(&mut [0]);
    client.stream().set_nonblocking(false).unwrap();
    peeked.is_err_and(|error| error.kind() == ErrorKind::WouldBlock)
}
