//! Servers joining and leaving, and a topology that is lost and restored.

use kiloslot_coordinator::{Coordinator, DEFAULT_CLUSTER};
use kiloslot_testkit::{Cluster, Process, Shape, kiloslot, temporary_dir, wait_until};

fn on_etcd() -> Cluster {
    let cluster = Shape { etcd_members: 1, server_args: &["--appendonly", "yes"], ..Shape::default() }.start();
    cluster.client().expect(&[("MSET a 1 b 2 foo 3 bar 4", "OK")]);
    cluster
}

fn expect_data(cluster: &Cluster) {
    cluster.client().expect_eventually("MGET a b foo bar", r#"["1", "2", "3", "4"]"#);
}

#[test]
fn a_server_answers_only_for_its_slots_and_keeps_to_its_group() {
    let mut cluster = Cluster::start();
    let (own, other, url) = (cluster.key_in(1, "key"), cluster.key_in(2, "key"), cluster.coordinator.clone());
    let server = cluster.primary(1);
    server.client().expect(&[
        (&format!("SET {own} 1"), "OK"),
        (&format!("SET {other} 1"), "-NOTOWNER..."),
        ("DBSIZE", "1"),
    ]);
    server.client().expect(&[("KS.PEER 1 guess control", "-NOPERM...")]);

    server.kill();
    let elsewhere = Cluster::start();
    for (url, group, cause) in [(&url, "2", "belongs to group 1"), (&elsewhere.coordinator, "1", "another cluster")] {
        let mut command = kiloslot();
        command.args(["server", "--port", "0", "--coordinator", url, "--group", group, "--dir"]).arg(server.dir());
        let mut process = Process::spawn("server", command);
        assert!(!process.wait().success() && process.log().contains(cause), "{}", process.log());
    }
}

#[test]
fn traffic_goes_on_without_the_control_plane() {
    let mut cluster = on_etcd();
    cluster.etcd.as_mut().unwrap().kill();
    wait_until("the dashboard to say so", || cluster.status()["coordinator"]["error"].is_string());
    assert!(cluster.try_admin("migrate 0 --to 2").unwrap_err().contains("cannot reach the coordinator"));
    cluster.dashboards[0].kill();
    assert!(cluster.try_admin("status").unwrap_err().contains("cannot reach the dashboard"));
    cluster.client().expect(&[("MSET c 1 d 2", "OK"), ("DBSIZE", "6")]);
}

#[test]
fn a_lost_topology_is_restored_and_an_outdated_export_drops_no_key() {
    let (mut cluster, dir) = (on_etcd(), temporary_dir());
    let export = |cluster: &Cluster, name: &str| {
        // As PowerShell's `>` writes it.
        let text = format!("\u{feff}{}", cluster.admin("topology export").replace('\n', "\r\n"));
        std::fs::write(dir.path().join(name), Vec::from_iter(text.encode_utf16().flat_map(u16::to_le_bytes))).unwrap();
        format!("topology restore {}", dir.path().join(name).display())
    };
    let restore_outdated = export(&cluster, "outdated");
    cluster.admin("migrate 0-511 --to 2 --wait");
    let restore_current = export(&cluster, "current");
    assert!(cluster.try_admin(&restore_outdated).unwrap_err().contains("newer topology"));

    // With a dashboard that remembers nothing, and so begins a new cluster.
    cluster.etcd.as_mut().unwrap().wipe();
    cluster.dashboards[0].restart();
    cluster.admin(&restore_outdated);
    cluster.groups[&2][0].wait_for_log("was restored from an export that is older");
    cluster.groups[&2][0].client().expect(&[("DBSIZE", "4")]);

    cluster.admin(&restore_current);
    cluster.wait_until_ready();
    cluster.proxies[0].restart();
    cluster.admin("migrate 0-1023 --to 1 --wait");
    cluster.primary(1).restart();
    expect_data(&cluster);
}

/// Starts etcd again as it was before all slots moved to group 2.
fn with_etcd_gone_back() -> Cluster {
    let (mut cluster, dir) = (on_etcd(), temporary_dir());
    let snapshot = dir.path().join("snapshot");
    cluster.etcd.as_ref().unwrap().control(&format!("snapshot save {}", snapshot.display()));
    cluster.admin("migrate 0-511 --to 2 --wait");
    cluster.etcd.as_mut().unwrap().restore(&snapshot);
    let servers = cluster.groups.values().flatten().map(|server| &**server);
    for process in servers.chain([&*cluster.proxies[0], &*cluster.dashboards[0]]) {
        process.wait_for_log("has gone back to an older topology");
    }
    cluster
}

#[tokio::test]
async fn an_etcd_from_a_snapshot_is_not_followed_when_its_versions_catch_up() {
    let (mut cluster, dir) = (with_etcd_gone_back(), temporary_dir());
    assert!(cluster.client().call("CONFIG SET maxmemory 1gb").matches("-ERR ...has gone back..."));
    // A process that starts now knows no better.
    let newcomer = Coordinator::connect(&cluster.coordinator, DEFAULT_CLUSTER).await.unwrap();
    for weight in 1..=10 {
        newcomer.update(|topology| topology.set_weight(1, weight)).await.unwrap();
    }
    wait_until("the dashboard to say so", || cluster.admin("status").contains("the coordinator has gone back"));

    let file = dir.path().join("export");
    std::fs::write(&file, cluster.admin("topology export")).unwrap();
    cluster.admin(&format!("topology restore {}", file.display()));
    cluster.wait_until_ready();
    assert_eq!(cluster.group_status(2)["slot_count"], 1024);
    expect_data(&cluster);
    wait_until("health", || cluster.try_admin("health").is_ok());
}

#[test]
fn by_force_everybody_follows_an_etcd_from_a_snapshot() {
    let (mut cluster, dir) = (with_etcd_gone_back(), temporary_dir());
    cluster.dashboards[0].restart();
    let file = dir.path().join("export");
    std::fs::write(&file, cluster.admin("topology export")).unwrap();
    cluster.admin(&format!("topology restore --force {}", file.display()));
    cluster.wait_until_ready();
    // The keys that had moved are lost, as the flag warns.
    cluster.client().expect_eventually("MGET a foo", r#"["1", nil]"#).expect(&[("MSET a 5 foo 6", "OK")]);
}
