//! Commands, MULTI blocks, scripts and queues whose keys live in several groups, through a proxy.

mod bank;
mod commands;
mod crashes;
mod depth;
mod pipelines;
mod queues;
mod survival;

use kiloslot_testkit::{Cluster, Shape, wait_until};

/// Three groups, and a key named after each letter in each of them: `keys[0]` is in group 1.
fn three_groups() -> (Cluster, [String; 3]) {
    let cluster = Shape { groups: 3, ..Shape::default() }.start();
    let keys = [(1, "a"), (2, "b"), (3, "c")].map(|(group, stem)| cluster.key_in(group, stem));
    (cluster, keys)
}

/// Waits until no running server holds a lock or keeps a decision.
fn expect_nothing_left(cluster: &mut Cluster) {
    for server in cluster.groups.values_mut().flatten() {
        let Some(mut client) = server.exit_status().is_none().then(|| server.client()) else { continue };
        for field in ["cross_group_open_branches", "cross_group_kept_decisions"] {
            wait_until(&format!("{field} to be 0"), || client.info_number(field) == 0);
        }
    }
}
