//! A folder's claim is checked, and nothing is destroyed on a guess.

mod copies;
mod files;
mod lost;

use kiloslot_testkit::{Cluster, Server};

fn is_set_aside(server: &Server) -> bool {
    server.dir().join("set-aside").exists()
}

/// Makes a server of group 1 its primary, whatever it lacks.
#[track_caller]
fn force(cluster: &Cluster, index: usize) {
    let promote = format!("promote {}", cluster.name(1, index));
    kiloslot_testkit::assert_says(&cluster.try_admin(&promote).unwrap_err(), "--force");
    cluster.admin(&format!("{promote} --force"));
    cluster.wait_until_it_leads(1, index);
}
