//! One suite for both back ends.

use std::time::Duration;

use futures_util::future::join_all;
use kiloslot_coordinator::{Coordinator, EVENTS_KEPT, Error, Event, Member, Role};
use kiloslot_proto::topology::{Refusal, RunId, Server, ServerId, Topology};
use kiloslot_testkit::{DEADLINE, Etcd, temporary_dir};

pub async fn eventually(what: &str, mut condition: impl AsyncFnMut() -> bool) {
    let poll = async {
        while !condition().await {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    };
    tokio::time::timeout(DEADLINE, poll).await.unwrap_or_else(|_| panic!("waited in vain for {what}"));
}

pub async fn created(url: &str, cluster: &str) -> Coordinator {
    let coordinator = Coordinator::connect(url, cluster).await.unwrap();
    coordinator.create().await.unwrap();
    coordinator
}

/// Each check has a cluster of its own, so together they also show that clusters do not mix.
async fn suite(url: &str) {
    tokio::join!(
        only_one_of_two_swaps_wins(url),
        no_update_is_lost_among_rivals(url),
        a_thousand_groups_and_the_most_settings_fit_in_one_swap(url),
        members_last_as_long_as_their_leases(url),
        events_are_bounded_and_in_order(url),
    );
}

async fn only_one_of_two_swaps_wins(url: &str) {
    let coordinator = Coordinator::connect(url, "swaps").await.unwrap();
    assert_eq!(coordinator.read().await.unwrap(), None);
    assert!(matches!(coordinator.update(|topology| topology.add_group(1)).await, Err(Error::NoTopology)));
    let (first, second) = tokio::try_join!(coordinator.create(), coordinator.create()).unwrap();
    assert_eq!(first, second);

    let with_group = |id| {
        let mut next = Topology::clone(&first);
        next.add_group(id).unwrap();
        coordinator.swap(Some(&first), next)
    };
    let outcomes = tokio::try_join!(with_group(1), with_group(2)).unwrap();
    let stored = outcomes.0.xor(outcomes.1).expect("exactly one wins");
    assert_eq!(stored.version, first.version + 1);
    let refused = coordinator.update(|topology| topology.add_group(0)).await;
    assert!(matches!(refused, Err(Error::Refused(Refusal::GroupZero))));
    coordinator.check_writes().await.unwrap();
    assert_eq!(coordinator.read().await.unwrap(), Some(stored));
}

async fn no_update_is_lost_among_rivals(url: &str) {
    let mut watch = created(url, "rivals").await.watch().await;
    let rival = async |number: u32| {
        let coordinator = Coordinator::connect(url, "rivals").await.unwrap();
        for step in 1..=5 {
            coordinator.update(|topology| topology.add_group(number * 5 + step)).await.unwrap();
        }
    };
    join_all((0..6).map(rival)).await;
    let last = tokio::time::timeout(DEADLINE, watch.wait_for(|seen| seen.groups.len() == 30)).await.unwrap().unwrap();
    assert_eq!(last.version, 31);
}

async fn a_thousand_groups_and_the_most_settings_fit_in_one_swap(url: &str) {
    let coordinator = created(url, "large").await;
    let watch = coordinator.watch().await;
    let fill = |topology: &mut Topology| {
        (0..3000).try_for_each(|n: u32| {
            let server = Server::new(ServerId([n as u8 % 3; 6]), RunId::default(), format!("host-{n}.example:6379"));
            topology.join(1 + n / 3, server)
        })
    };
    let (full, ()) = coordinator.update(fill).await.unwrap();
    eventually("all the groups", async || *watch.borrow() == full).await;
    let settle = |bytes| coordinator.update(move |it| Ok(it.settings.insert("long".into(), "x".repeat(bytes))));
    assert!(matches!(settle(600_000).await, Err(Error::TooLarge(_))));
    let (fullest, _) = settle(520_000).await.unwrap();
    created(url, "copy").await.update(|it| Ok(std::mem::replace(it, Topology::clone(&fullest)))).await.unwrap();
    let (emptied, ()) = coordinator.update(|it| (2..=1000).try_for_each(|id| it.remove_group(id))).await.unwrap();
    eventually("the groups to go", async || *watch.borrow() == emptied).await;
}

async fn members_last_as_long_as_their_leases(url: &str) {
    let coordinator = created(url, "members").await;
    let listed = async || coordinator.members(Role::Dashboard).await.unwrap();
    let stays = coordinator.register(Member::new(Role::Dashboard, "a:1")).await.unwrap();

    // A runtime that is dropped stands for a process that was killed: nothing says goodbye.
    let url = url.to_owned();
    let register = async move {
        let coordinator = Coordinator::connect(&url, "members").await.unwrap();
        std::mem::forget(coordinator.register(Member::new(Role::Dashboard, "b:1")).await.unwrap());
        coordinator.members(Role::Dashboard).await.unwrap().iter().any(|member| member.addr == "b:1")
    };
    let runtime = || tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    assert!(tokio::task::spawn_blocking(move || runtime().block_on(register)).await.unwrap());

    stays.update(|member| member.topology_version = 7);
    eventually("a lease to end", async || matches!(&listed().await[..], [only] if only.topology_version == 7)).await;
    stays.leave().await;
    eventually("the other to leave", async || listed().await.is_empty()).await;
}

async fn events_are_bounded_and_in_order(url: &str) {
    let coordinator = created(url, "events").await;
    let events = Vec::from_iter((0..EVENTS_KEPT + 5).map(|number| Event::info("test", number.to_string())));
    for batch in events.chunks(50) {
        join_all(batch.iter().map(|event| coordinator.record(event))).await.into_iter().for_each(Result::unwrap);
    }
    assert_eq!(coordinator.events(usize::MAX).await.unwrap(), events[5..]);
    assert_eq!(coordinator.events(2).await.unwrap(), events[events.len() - 2..]);
}

#[tokio::test]
async fn a_folder_passes_the_suite() {
    let dir = temporary_dir();
    suite(&format!("file:{}", dir.path().display())).await;
}

#[tokio::test]
async fn etcd_passes_the_suite() {
    let etcd = Etcd::start(1);
    suite(&etcd.url()).await;
}
