//! Raising the level: what keeps it from rising, and what is refused afterwards.

use std::process::Command;

use kiloslot_coordinator::{Coordinator, DEFAULT_CLUSTER};
use kiloslot_testkit::{Port, Process, Up, assert_says, expect_filled, fill, temporary_dir, wait_for_text};

use crate::Member::{Dashboard, Proxy, Server};
use crate::*;

#[track_caller]
fn expect_blocked_by(cluster: &Cluster, blocker: &str) {
    assert_says(&cluster.admin("upgrade status"), blocker);
    assert_says(&cluster.try_admin("upgrade finish").unwrap_err(), blocker);
    assert_eq!(cluster.status()["level"], 1);
}

#[test]
fn each_old_or_absent_process_blocks_it_and_is_named() {
    let mut cluster = start_old(Shape { groups: 1, replicas: 2, dashboards: 2, server_args: AOF, ..Shape::default() });
    let in_turn = [
        (Server(1, 1), format!("the server at {} speaks only level 1", cluster.name(1, 1))),
        (Proxy(0), format!("the proxy at {} speaks only level 1", cluster.addr())),
        (Dashboard(1), format!("the dashboard at {} speaks only level 1", cluster.dashboards[1].addr())),
    ];
    for member in [Dashboard(0), Server(1, 0), Server(1, 2)] {
        replace(&mut cluster, member, &new());
    }
    for (member, blocker) in in_turn {
        expect_blocked_by(&cluster, &blocker);
        replace(&mut cluster, member, &new());
    }
    assert_says(&cluster.admin("health"), "An upgrade is unfinished");

    assert!(cluster.server(1, 2).terminate().success());
    expect_blocked_by(&cluster, &format!("the server at {} does not answer", cluster.name(1, 2)));
    cluster.admin(&format!("server remove {}", cluster.name(1, 2)));
    cluster.admin("upgrade finish");
    assert!(!cluster.admin("health").contains("unfinished"));
    assert_says(&cluster.admin("upgrade status"), "nothing to finish");
    assert_says(&cluster.server(1, 2).try_restart().unwrap_err(), "or on an empty one to make a new replica");
}

#[test]
fn servers_that_differ_in_their_databases_block_it() {
    let mut cluster = start_old(Shape::default());
    cluster.server(2, 0).add_args(&["--databases", "4"]);
    replace_all(&mut cluster);
    expect_blocked_by(&cluster, "`databases 4`");
}

#[tokio::test]
async fn afterwards_the_old_release_is_refused_with_the_reason() {
    let mut cluster = start_old(Shape { groups: 1, replicas: 1, server_args: AOF, ..Shape::default() });
    cluster.client().expect(&[("SET k kept", "OK")]);
    replace_all(&mut cluster);
    let coordinator = Coordinator::connect(&cluster.coordinator, DEFAULT_CLUSTER).await.unwrap();
    let secret = coordinator.read().await.unwrap().unwrap().secret.to_hex();
    let greetings = [format!("KS.LINK 1 SHARED proxy {secret}"), format!("KS.PEER 1 {secret} control")];
    let mut link = cluster.primary(1).client();
    link.expect(&[(&greetings[0], "OK")]);

    cluster.admin("upgrade finish");
    link.expect_closed();
    for greeting in &greetings {
        cluster.primary(1).client().expect(&[(greeting, "-ERR the cluster is at level 2...upgrade it")]);
    }
    let (port, dir) = (Port::reserve(), temporary_dir());
    let listen = format!("--listen {}", port.addr());
    for (role, flags) in [("proxy", &listen), ("dashboard", &listen), ("server", &"--port 0 --group 1".into())] {
        let mut command = Command::new(old());
        command.current_dir(dir.path()).args([role, "--coordinator", &cluster.coordinator]).args(flags.split(' '));
        Process::spawn(role, command).wait_for_log("the topology is in format 2");
    }
    wait_until_healthy(&mut cluster);
    assert_eq!(cluster.group_status(1)["servers"].as_array().unwrap().len(), 2);
    cluster.client().expect(&[("GET k", r#""kept""#)]);
}

#[test]
fn an_old_proxy_that_was_frozen_meanwhile_tells_its_clients_why_it_is_refused() {
    let mut cluster = start_old(Shape { groups: 1, proxies: 2, server_args: AOF, ..Shape::default() });
    let mut forgotten = cluster.proxies.pop().unwrap();
    let mut client = forgotten.client();
    forgotten.freeze();
    replace_all(&mut cluster);
    cluster.admin("upgrade finish");
    cluster.wait_until_ready();
    forgotten.thaw();
    client.expect(&[("SET k 1", "-ERR unavailable...the cluster is at level 2...")]);
    forgotten.kill();
}

/// An upgraded cluster, and the command that restores an export from before the upgrade.
fn with_old_export(dir: &Path) -> (Cluster, String) {
    let mut cluster = start_old(Shape { server_args: AOF, ..Shape::default() });
    fill(&mut cluster.client(), 100);
    let export = dir.join("export.json");
    std::fs::write(&export, cluster.admin("topology export")).unwrap();
    replace_all(&mut cluster);
    cluster.admin("upgrade finish");
    cluster.wait_until_ready();
    (cluster, format!("topology restore {}", export.display()))
}

fn lose_topology(cluster: &Cluster) {
    let folder = Path::new(cluster.coordinator.strip_prefix("file:").unwrap()).join("default/topology");
    kiloslot_testkit::names_in(&folder).iter().for_each(|name| drop(std::fs::remove_file(folder.join(name))));
}

#[track_caller]
fn expect_level_and_data(cluster: &mut Cluster) {
    wait_until_healthy(cluster);
    assert_eq!(cluster.status()["level"], 2);
    cluster.server(1, 0).restart();
    expect_filled(cluster.client().expect_eventually("DBSIZE", "100"), 100);
}

#[test]
fn no_restore_lowers_the_level() {
    let dir = temporary_dir();
    let (mut cluster, restore) = with_old_export(dir.path());
    for (is_lost, flag) in [(false, ""), (false, "--force"), (true, ""), (true, "--force")] {
        if is_lost {
            lose_topology(&cluster);
        }
        cluster.admin(&format!("{restore} {flag}"));
        expect_level_and_data(&mut cluster);
    }
}

#[test]
fn the_servers_give_back_a_level_that_the_dashboard_has_forgotten() {
    for servers_run in [true, false] {
        let dir = temporary_dir();
        let (mut cluster, restore) = with_old_export(dir.path());
        let stopped = if servers_run { &[][..] } else { &[1, 2] };
        stopped.iter().for_each(|&group| cluster.server(group, 0).kill());
        cluster.dashboards[0].kill();
        lose_topology(&cluster);
        cluster.dashboards[0].restart();
        cluster.admin(&format!("{restore} --force"));
        stopped.iter().for_each(|&group| cluster.server(group, 0).restart());
        expect_level_and_data(&mut cluster);
    }
}

#[test]
fn up_finishes_by_itself_on_a_folder_of_the_old_release() {
    let dir = temporary_dir();
    let mut up = Up::start_as(&old(), dir.path(), "");
    fill(&mut up.client(), 100);
    assert!(up.process.terminate().success());

    let mut up = Up::start(dir.path(), "");
    wait_for_text("The cluster is at level 2", || up.admin("upgrade status"));
    expect_filled(&mut up.client(), 100);
    assert!(up.process.terminate().success());
    let line = format!("up --port 0 --dashboard-port 0 --dir {}", dir.path().display());
    assert_says(&kiloslot_testkit::run(Command::new(old()), &line).unwrap_err(), "format 2");
    expect_filled(&mut Up::start(dir.path(), "").client(), 100);
}
