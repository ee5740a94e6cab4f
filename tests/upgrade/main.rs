//! Clusters in which the release of level 1 runs beside this one. `make test-upgrade` builds that release and runs these.

mod finish;
mod mixed;
mod rolling;
mod traffic;

use std::path::{Path, PathBuf};

use kiloslot_testkit::{Cluster, Shape, wait_until};

const AOF: &[&str] = &["--appendonly", "yes"];

fn old() -> PathBuf {
    std::env::var_os("KILOSLOT_LEVEL_1_BIN").expect("run these tests with `make test-upgrade`").into()
}

fn new() -> PathBuf {
    kiloslot_testkit::program()
}

fn start_old(shape: Shape) -> Cluster {
    Shape { program: Some(&old()), ..shape }.start()
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Member {
    Server(u32, usize),
    Proxy(usize),
    Dashboard(usize),
}

/// As the manual has it: SIGTERM, the other binary, and on when `admin health` succeeds.
#[track_caller]
fn replace(cluster: &mut Cluster, member: Member, program: &Path) {
    match member {
        Member::Server(group, index) => {
            let server = cluster.server(group, index);
            assert!(server.terminate().success());
            server.set_program(program).restart();
        }
        Member::Proxy(index) | Member::Dashboard(index) => {
            let fronts = if member == Member::Proxy(index) { &mut cluster.proxies } else { &mut cluster.dashboards };
            assert!(fronts[index].terminate().success());
            fronts[index].set_program(program).restart();
        }
    }
    wait_until_healthy(cluster);
}

#[track_caller]
fn wait_until_healthy(cluster: &mut Cluster) {
    cluster.wait_until_ready();
    wait_until("every proxy", || cluster.status()["proxies"].as_array().unwrap().len() == cluster.proxies.len());
    kiloslot_testkit::wait_for_text("is healthy", || cluster.try_admin("health").unwrap_or_else(|reason| reason));
}

fn members(cluster: &Cluster) -> Vec<Member> {
    let servers = cluster.groups.iter().flat_map(|(&id, all)| (0..all.len()).map(move |at| Member::Server(id, at)));
    let fronts = (0..cluster.proxies.len()).map(Member::Proxy);
    (0..cluster.dashboards.len()).map(Member::Dashboard).chain(fronts).chain(servers).collect()
}

fn replace_all(cluster: &mut Cluster) {
    members(cluster).into_iter().for_each(|member| replace(cluster, member, &new()));
    cluster.program = new();
}
