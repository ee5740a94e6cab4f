//! The fault test: kills, freezes and partitions on real processes and a three-member etcd, while slots move. The
//! clients' history must be linearizable, and the cluster must heal by itself after each fault.

mod bank;
mod clients;
mod history;

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use kiloslot_testkit::{Cluster, Shape, wait_until};

use self::clients::Clients;
use self::history::{Step, illegal_counters};
use crate::{epoch, group_of};

type Strike = fn(&mut Cluster, u32, &Clients);

/// Each strikes a group, lets the clients work under the fault, and then repairs what an operator would.
const FAULTS: [(&str, Strike); 10] = [
    ("kill a primary", |cluster, group, clients| {
        let (pid, before) = (cluster.primary(group).id(), epoch(cluster, group));
        cluster.primary(group).kill();
        outlast(cluster, group, before, clients);
        cluster.groups.values_mut().flatten().filter(|server| server.id() == pid).for_each(|server| server.restart());
    }),
    ("freeze a primary", |cluster, group, clients| {
        let before = epoch(cluster, group);
        cluster.primary(group).freeze();
        outlast(cluster, group, before, clients);
        cluster.groups[&group].iter().for_each(|server| server.thaw());
    }),
    ("cut off a primary with a proxy", |cluster, group, clients| {
        let (pid, addr, before) = (cluster.primary(group).id(), cluster.primary(group).addr(), epoch(cluster, group));
        cluster.network.isolate(&[pid, cluster.proxies[1].id()], &[addr]);
        outlast(cluster, group, before, clients);
        cluster.network.heal();
    }),
    ("restart a primary empty", |cluster, group, _| cluster.primary(group).restart()),
    ("cut off a replica", |cluster, group, clients| {
        let (pid, addr) = (cluster.replica(group).id(), cluster.replica(group).addr());
        cluster.network.isolate(&[pid], &[addr]);
        wait_until("the replica to be dropped", || cluster.group_status(group)["servers"][1]["in_sync"] == false);
        clients.wait_for_answers(100);
        cluster.network.heal();
    }),
    ("restart a replica empty", |cluster, group, _| cluster.replica(group).restart()),
    ("switch a primary", |cluster, group, _| {
        let before = epoch(cluster, group);
        cluster.admin(&format!("promote {group}"));
        wait_until("a new primary", || epoch(cluster, group) > before);
    }),
    ("kill a member of etcd and a primary", |cluster, group, clients| {
        let member = epoch(cluster, group) as usize % 3;
        cluster.etcd.as_mut().unwrap().members[member].kill();
        FAULTS[0].1(cluster, group, clients);
        cluster.etcd.as_mut().unwrap().members[member].restart();
    }),
    ("freeze all of etcd", |cluster, _, _| {
        let members = &cluster.etcd.as_ref().unwrap().members;
        members.iter().for_each(|member| member.freeze());
        wait_until("etcd to be missed", || cluster.status()["coordinator"]["error"].is_string());
        members.iter().for_each(|member| member.thaw());
    }),
    ("restart a dashboard and a proxy", |cluster, group, _| {
        cluster.dashboards[group as usize % 2].restart();
        cluster.proxies[group as usize % 2].restart();
    }),
];

/// Until the group has had a failover, and the clients have gone on after it.
fn outlast(cluster: &Cluster, group: u32, epoch_before: u64, clients: &Clients) {
    wait_until("a failover", || epoch(cluster, group) > epoch_before);
    clients.wait_for_answers(100);
}

fn start(shape: Shape, seed: u64) -> (Cluster, Clients) {
    let proxy_config = "request-timeout-ms = 2500";
    let cluster = Shape { replicas: 1, proxies: 2, etcd_members: 3, relayed: true, proxy_config, ..shape }.start();
    let clients =
        Clients::start(&Vec::from_iter(cluster.proxies.iter().map(|proxy| proxy.addr())), seed, shape.groups > 1);
    (cluster, clients)
}

/// Every fault once. With `KILOSLOT_FAULT_SECONDS`, random ones follow for so long.
#[test]
fn the_history_is_linearizable_under_faults() {
    let (mut rng, started) = (kiloslot_testkit::rng(), Instant::now());
    let duration = Duration::from_secs(std::env::var("KILOSLOT_FAULT_SECONDS").map_or(0, |text| text.parse().unwrap()));
    let shape = Shape { dashboards: 2, dashboard_config: "move-batch-bytes = 4000", ..Shape::default() };
    let (mut cluster, clients) = start(shape, rng.u64(..));
    kiloslot_testkit::fill(&mut cluster.client(), 2000);
    let (mut struck, mut moves) = (BTreeMap::<&str, usize>::new(), 0);
    for round in (0..).take_while(|&round| round < FAULTS.len() || started.elapsed() < duration) {
        if cluster.status()["moves"][0].is_null() {
            cluster.admin(&format!("migrate 256-767 --to {} --rate 40kb", 1 + moves % 2));
            moves += 1;
        }
        clients.wait_for_answers(rng.usize(20..200));
        let (name, strike) = FAULTS[if round < FAULTS.len() { round } else { rng.usize(..FAULTS.len()) }];
        let group = rng.u32(1..=2);
        eprintln!("{:.1?}: {name}, group {group}", started.elapsed());
        strike(&mut cluster, group, &clients);
        cluster.wait_until_ready();
        *struck.entry(name).or_default() += 1;
    }
    let audits = clients.audits();
    let operations = clients.finish(cluster.client());
    wait_until("a last audit", || bank::audit(&mut cluster.client()).unwrap());
    assert!(bank::has_been_used(&mut cluster.client()));
    assert_eq!(illegal_counters(&operations), [0; 0]);
    kiloslot_testkit::expect_filled(&mut cluster.client(), 2000);
    let unknown = operations.iter().filter(|it| matches!(it.step, Step::Add { sum: None, .. })).count();
    let epochs = epoch(&cluster, 1) + epoch(&cluster, 2) - 2;
    println!("{} operations ({unknown} with no reply), {epochs} changes of primary, {moves} moves", operations.len());
    println!("{audits} audits, {struck:#?}");
    assert!(moves > 0 && audits > 0);
}

#[test]
fn under_async_the_check_finds_lost_writes() {
    let (mut cluster, clients) = start(Shape { server_args: &["--durability", "async"], ..group_of(2) }, 1);
    clients.wait_for_answers(100);
    FAULTS[2].1(&mut cluster, 1, &clients);
    cluster.wait_until_ready();
    assert_ne!(illegal_counters(&clients.finish(cluster.client())), [0; 0]);
}
