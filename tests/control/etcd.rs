//! What only etcd can suffer.

use kiloslot_coordinator::{Coordinator, Error, Member, Role, Watch};
use kiloslot_proto::topology::Topology;
use kiloslot_testkit::{Etcd, Network, Port, temporary_dir};

use crate::coordinator::{created, eventually};

/// Adds a group, trying again through an outage, and waits until the watch has it.
async fn change_is_seen(coordinator: &Coordinator, watch: &Watch, group: u32) {
    eventually("a swap", async || coordinator.update(|topology| topology.add_group(group)).await.is_ok()).await;
    eventually("the watch", async || watch.borrow().groups.contains_key(&group)).await;
}

#[tokio::test]
async fn a_watch_and_a_lease_survive_a_restart_and_a_compaction() {
    let mut etcd = Etcd::start(1);
    let url = etcd.url();
    let coordinator = created(&url, "test").await;
    let watch = coordinator.watch().await;
    let _registration = coordinator.register(Member::new(Role::Dashboard, "a:1")).await.unwrap();

    // This runtime stands still meanwhile, so the watch finds the changes that it missed compacted away.
    etcd.restart();
    let change = async move {
        let other = Coordinator::connect(&url, "test").await.unwrap();
        for group in 1..=3 {
            other.update(|topology| topology.add_group(group)).await.unwrap();
        }
    };
    std::thread::spawn(|| tokio::runtime::Runtime::new().unwrap().block_on(change)).join().unwrap();
    etcd.compact();
    eventually("the missed changes", async || watch.borrow().groups.len() == 3).await;
    change_is_seen(&coordinator, &watch, 4).await;
    let is_listed = async || coordinator.members(Role::Dashboard).await.is_ok_and(|it| it.len() == 1);
    eventually("the member", is_listed).await;
    etcd.control("del --prefix /kiloslot/test/dashboards/");
    eventually("the member, whose lease has outlived its record", is_listed).await;
}

#[tokio::test]
async fn an_endpoint_that_is_dead_cut_off_or_frozen_is_passed_over() {
    let (network, dead) = (Network::default(), Port::reserve());
    let etcd = Etcd::start_with(3, "", Some(&network));
    let refusal = Coordinator::connect(&format!("etcd://{}", dead.addr()), "test").await.err().unwrap().to_string();
    assert!(refusal.contains(&dead.addr().to_string()) && refusal.contains("refused"), "{refusal}");

    let coordinator = created(&etcd.url().replace("//", &format!("//{},", dead.addr())), "test").await;
    let watch = coordinator.watch().await;
    change_is_seen(&coordinator, &watch, 1).await;

    let other = Coordinator::connect(&format!("etcd://{}", etcd.members[2].addr()), "test").await.unwrap();
    // The watcher still reaches its member, and asks nothing that would make it notice.
    network.isolate(&[etcd.members[0].id()], &[etcd.peer_ports[0].addr()]);
    change_is_seen(&other, &watch, 2).await;
    network.heal();
    etcd.members[1].freeze();
    change_is_seen(&other, &watch, 3).await;
}

#[tokio::test]
async fn a_swap_whose_reply_is_lost_says_so_and_counts_at_most_once() {
    let etcd = Etcd::start(1);
    let coordinator = created(&etcd.url(), "test").await;
    let first = coordinator.read().await.unwrap().unwrap();
    let swap = || coordinator.swap(Some(&first), Topology::clone(&first));
    etcd.members[0].freeze();
    assert!(swap().await.unwrap_err().to_string().ends_with("the change may have been made all the same"));
    etcd.members[0].thaw();
    eventually("a second try to be answered", async || swap().await.is_ok()).await;
    assert_eq!(coordinator.read().await.unwrap().unwrap().version, first.version + 1);
}

#[tokio::test]
async fn history_that_nobody_compacts_ends_in_a_refusal_whose_advice_works() {
    let etcd = Etcd::start_with(1, "--quota-backend-bytes 2000000", None);
    let coordinator = created(&etcd.url(), "test").await;
    let watch = coordinator.watch().await;
    let rewrite = |topology: &mut Topology| {
        Ok(topology.settings.insert("s".into(), format!("{:0200}", topology.version).repeat(500)))
    };
    eventually("the quota", async || matches!(coordinator.update(rewrite).await, Err(Error::Rejected { .. }))).await;
    let refusal = coordinator.check_writes().await.unwrap_err().to_string();
    assert!(refusal.contains("over its space quota; compact and defragment etcd"), "{refusal}");
    etcd.compact();
    etcd.control("defrag");
    etcd.control("alarm disarm");
    coordinator.check_writes().await.unwrap();
    change_is_seen(&coordinator, &watch, 1).await;
}

/// A JWT lasts for minutes, but etcd refuses it once any user has changed.
#[tokio::test]
async fn a_user_of_the_prefix_rides_out_every_change_to_authentication() {
    let dir = temporary_dir();
    let (key, password) = (dir.path().join("key"), dir.path().join("password"));
    std::fs::write(&key, "signs the tokens").and_then(|()| std::fs::write(&password, "\u{feff}first\r\n")).unwrap();
    let flags = format!("--bcrypt-cost 4 --auth-token jwt,sign-method=HS256,priv-key={}", key.display());
    let etcd = Etcd::start_with(1, &flags, None);
    let url = format!("etcd://ours@{}?password-file={}", etcd.members[0].addr(), password.display());
    let coordinator = created(&url, "test").await;
    let watch = coordinator.watch().await;
    let _registration = coordinator.register(Member::new(Role::Dashboard, "a:1")).await.unwrap();
    let as_root = |lines: &str| lines.split("; ").for_each(|line| drop(etcd.control(&format!("--user root:r {line}"))));
    let add_group = async |id| coordinator.update(|topology| topology.add_group(id)).await;

    as_root("user add root:r; user grant-role root root; role add own; user add ours:first; user grant-role ours own");
    as_root("role grant-permission own --prefix readwrite /kiloslot/; auth enable");
    add_group(1).await.unwrap();
    as_root("user add another:x");
    add_group(2).await.unwrap();
    as_root("user delete ours; user add ours:second; user grant-role ours own");
    assert!(add_group(3).await.unwrap_err().to_string().contains("refuses: authentication failed"));
    std::fs::write(&password, "second").unwrap();
    change_is_seen(&coordinator, &watch, 3).await;
    eventually("the member", async || coordinator.members(Role::Dashboard).await.unwrap().len() == 1).await;
    as_root("role grant-permission own --prefix read /kiloslot/");
    assert!(coordinator.check_writes().await.unwrap_err().to_string().ends_with("refuses: permission denied"));
}
