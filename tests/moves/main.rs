//! Slots move while they are written to, and while processes die.

mod faults;
mod live;
mod operations;

use kiloslot_testkit::{Cluster, Process, wait_until};

/// Starts `admin migrate --wait` at a crawl, and returns once it is copying the slot of `tag`. Ballast in the last
/// database, which is sent last, keeps it there until [`finish_slow_move`].
fn begin_slow_move(cluster: &Cluster, tag: &str, slots: &str, to: u32) -> Process {
    cluster.client().expect(&[("SELECT 15", "OK"), (&format!("SETRANGE {{{tag}}}ballast 999999 x"), "1000000")]);
    let moving = cluster.spawn_admin(&format!("migrate {slots} --to {to} --rate 2kb --wait"));
    wait_until("the ballast to set off", || cluster.status()["moves"][0]["bytes_done"].as_u64() > Some(100_000));
    moving
}

fn finish_slow_move(cluster: &Cluster, moving: &mut Process) {
    cluster.admin("limit 0");
    assert!(moving.wait().success(), "{}", moving.log());
}

/// Whether the group's primary holds more keys than it shows in the first database.
fn hides_keys(cluster: &mut Cluster, group: u32) -> bool {
    let shown = cluster.primary(group).client().call("DBSIZE").integer();
    cluster.group_status(group)["servers"][0]["keys"] != shown
}
