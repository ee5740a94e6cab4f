//! Faults while both releases run.

use kiloslot_testkit::{Load, assert_says, temporary_dir, wait_for_text};

use crate::Member::{Dashboard, Server};
use crate::*;

fn one_group(replicas: usize, server_args: &[&str]) -> Cluster {
    let cluster = start_old(Shape { groups: 1, replicas, server_args, ..Shape::default() });
    cluster.client().expect(&[("SET k kept", "OK")]);
    cluster
}

#[test]
fn a_failover_goes_either_way_under_either_dashboard() {
    let mut cluster = one_group(1, AOF);
    replace(&mut cluster, Server(1, 1), &new());
    let load = Load::counters(cluster.addr(), "counter", true);
    for dashboard in [old(), new()] {
        replace(&mut cluster, Dashboard(0), &dashboard);
        for dying in [0, 1] {
            cluster.server(1, dying).kill();
            cluster.wait_until_it_leads(1, 1 - dying);
            load.wait_for_a_round();
            cluster.server(1, dying).restart();
            wait_until_healthy(&mut cluster);
        }
    }
    load.finish();
}

#[test]
fn a_lone_server_goes_there_and_back_under_either_dashboard() {
    let mut cluster = one_group(0, AOF);
    for dashboard in [old(), new()] {
        replace(&mut cluster, Dashboard(0), &dashboard);
        for program in [new(), old()] {
            replace(&mut cluster, Server(1, 0), &program);
            cluster.client().expect_eventually("SET k kept GET", r#""kept""#);
        }
    }
}

#[test]
fn a_cache_whose_folder_goes_with_its_container_is_upgraded_under_either_dashboard() {
    let mut cluster = one_group(0, &[]);
    for dashboard in [old(), new()] {
        replace(&mut cluster, Dashboard(0), &dashboard);
        for program in [new(), old()] {
            let server = cluster.server(1, 0);
            server.swap_dir(temporary_dir());
            server.set_program(&program).restart();
            wait_until_healthy(&mut cluster);
            cluster.client().expect_eventually("SET k again GET", "nil");
        }
    }
}

#[test]
fn a_new_replica_whose_disk_fails_leaves_the_in_sync_set_of_an_old_primary() {
    let mut cluster = one_group(1, AOF);
    replace(&mut cluster, Server(1, 1), &new());
    cluster.server(1, 1).limit_file_size(Some(1));
    cluster.client().expect(&[("SET k changed", "OK")]);
    wait_until("the replica to be out", || cluster.group_status(1)["servers"][1]["in_sync"] == false);
    cluster.server(1, 1).limit_file_size(None);
    wait_until_healthy(&mut cluster);
}

#[test]
fn an_old_folder_that_has_lost_its_aof_does_not_lead_however_often_it_starts() {
    let mut cluster = one_group(0, AOF);
    replace(&mut cluster, Dashboard(0), &new());
    let server = cluster.server(1, 0);
    assert!(server.terminate().success());
    std::fs::remove_dir_all(server.dir().join("appendonlydir")).unwrap();
    server.set_program(&new());
    for _ in 0..2 {
        cluster.server(1, 0).restart();
        cluster.server(1, 0).wait_for_log("will not lead group 1");
        wait_for_text("had every acknowledged write", || cluster.group_status(1)["stuck"].to_string());
        assert!(cluster.server(1, 0).terminate().success());
    }
}

#[test]
fn each_admin_works_with_the_other_releases_dashboard() {
    let (mut cluster, dir) = (start_old(Shape { replicas: 1, ..Shape::default() }), temporary_dir());
    assert_says(&cluster.try_admin("upgrade status").unwrap_err(), "the dashboard is of an earlier release");
    for (admin, dashboard) in [(new(), old()), (old(), new())] {
        replace(&mut cluster, Dashboard(0), &dashboard);
        let backup = format!("backup {}", dir.path().join(cluster.dashboards[0].id().to_string()).display());
        for line in ["status", "health", "events", "group add", "group remove 3", "promote 1", "moves", &backup] {
            let line = format!("admin --dashboard http://{} {line}", cluster.dashboards[0].addr());
            kiloslot_testkit::run(std::process::Command::new(&admin), &line).expect(&line);
        }
    }
}
