//! What keeps data safe when disks fail and servers are not who they seem, on real processes. A module for each kind of
//! fault.

mod disks;
mod folders;
mod moves;
mod old_topologies;
mod steps;
mod strangers;
mod trap;
mod waiting;

use std::path::Path;

use kiloslot_testkit::{Cluster, Server, Shape, copy_of, wait_for_text, wait_until};
use serde_json::Value as Json;

const AOF: &[&str] = &["--appendonly", "yes"];
const ALWAYS: &[&str] = &["--appendonly", "yes", "--appendfsync", "always"];
/// Saved only on request, and at a clean stop.
const SNAPSHOTS: &[&str] = &["--save", "3600 1"];
/// A replica that does not answer holds up its primary's replies for the rest of the test.
const PATIENT: &[&str] = &["--appendonly", "yes", "--in-sync-timeout", "60000"];

/// Above the size of the coordinator's files, which the servers write too.
const FULL_AT_BYTES: u64 = 16 << 10;

/// One group, whose key `k` is `first`.
fn group_of(servers: usize, server_args: &[&str]) -> Cluster {
    let cluster = Shape { groups: 1, replicas: servers - 1, server_args, ..Shape::default() }.start();
    cluster.client().expect(&[("SET k first", "OK")]);
    cluster
}

/// Makes a group's logs and snapshots too long for [`fill_disk`] to leave them any room.
fn pad(cluster: &Cluster, group: u32) {
    let mut random = fastrand::Rng::with_seed(1);
    let noise = String::from_iter((0..2 * FULL_AT_BYTES).map(|_| random.alphanumeric()));
    cluster.client().expect_eventually(&format!("SET {} {noise}", cluster.key_in(group, "padding")), "OK");
}

fn fill_disk(cluster: &mut Cluster, group: u32, index: usize) {
    pad(cluster, group);
    cluster.server(group, index).limit_file_size(Some(FULL_AT_BYTES));
}

fn kill_servers(cluster: &mut Cluster) {
    cluster.groups.values_mut().flatten().for_each(|server| server.kill());
}

/// The entry of the server's present run, or null.
fn status_of(cluster: &Cluster, group: u32, index: usize) -> Json {
    let (status, pid) = (cluster.group_status(group), cluster.groups[&group][index].id());
    status["servers"].as_array().into_iter().flatten().find(|it| it["pid"] == pid).cloned().unwrap_or_default()
}

/// Has the group go on without this replica, which stays down, and then sets `k` to `second`.
fn leave_behind(cluster: &mut Cluster, index: usize) {
    cluster.server(1, index).kill();
    cluster.client().expect(&[("SET k second", "OK")]);
}

#[track_caller]
fn wait_until_stuck(cluster: &Cluster, group: u32, cause: &str) {
    wait_for_text(cause, || cluster.group_status(group)["stuck"].to_string());
}

/// Until `admin health` fails, and says this.
#[track_caller]
fn wait_for_problem(cluster: &Cluster, text: &str) {
    wait_for_text(text, || cluster.status()["problems"].to_string());
    assert!(cluster.try_admin("health").is_err());
}

#[track_caller]
fn wait_until_healthy(cluster: &mut Cluster) {
    cluster.wait_until_ready();
    let is_healthy = || cluster.status()["problems"].as_array().unwrap().iter().all(|it| it["level"] == "notice");
    wait_until("health", is_healthy);
}

#[track_caller]
fn expect_k(cluster: &Cluster, value: &str) {
    let mut client = cluster.client();
    let reply = kiloslot_testkit::wait_for("k to be served", || Some(client.call("GET k")).filter(|it| !it.is_error()));
    assert_eq!(reply.to_string(), if value == "nil" { value.into() } else { format!("{value:?}") });
}

/// A server outside any cluster, on a copy of a folder with an AOF.
fn look_into(folder: &Path) -> Server {
    Server::start_in(copy_of(folder), AOF)
}
