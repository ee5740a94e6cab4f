//! A coordinator on a node of its own. As with etcd, a request that its sender has given up on may still be carried out.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use kiloslot_coordinator::{Backend, Error, Result};
use kiloslot_host::time::{sleep, timeout};
use kiloslot_proto::topology::Topology;
use tokio::sync::{mpsc, oneshot, watch};

use super::{COORDINATOR, Node, memory, now, processes, running_node, world};

const REQUEST_TIMEOUT: Duration = Duration::from_secs(3);
/// A watch that has been quiet for this long checks that the coordinator is still there.
const QUIET_LIMIT: Duration = Duration::from_secs(2);
/// A message that has been held up for this long is lost.
const LONGEST_DELAY: Duration = Duration::from_secs(6);

/// A value, and the time at which it vanishes.
type Record = (Arc<[u8]>, Duration);

#[derive(Default)]
pub struct Store {
    topology: watch::Sender<Option<Arc<Topology>>>,
    /// By folder and name.
    records: BTreeMap<(&'static str, String), Record>,
    /// How many faults keep it down, and how many keep it over its quota.
    pub outages: u32,
    pub quota_alarms: u32,
    /// Get every version that is stored.
    observers: Vec<mpsc::UnboundedSender<Arc<Topology>>>,
}

impl Store {
    pub fn topology(&self) -> Option<Arc<Topology>> {
        self.topology.borrow().clone()
    }

    pub fn replace(&mut self, topology: Option<Arc<Topology>>) {
        topology.iter().for_each(|new| self.observers.retain(|observer| observer.send(new.clone()).is_ok()));
        self.topology.send_replace(topology);
    }

    pub fn observe(&mut self) -> mpsc::UnboundedReceiver<Arc<Topology>> {
        let (sender, receiver) = mpsc::unbounded_channel();
        self.observers.push(sender);
        receiver
    }

    pub fn records(&self, folder: &'static str) -> impl DoubleEndedIterator<Item = &Arc<[u8]>> {
        let live = self.records.iter().filter(move |((of, _), (_, end))| *of == folder && now() < *end);
        live.map(|(_, (value, _))| value)
    }

    fn check_quota(&self) -> Result<()> {
        let full = || Error::Rejected { place: "the simulator".into(), cause: "it is over its quota".into() };
        if self.quota_alarms > 0 { Err(full()) } else { Ok(()) }
    }
}

fn unavailable(cause: &str) -> Error {
    Error::Unavailable { place: "the simulator".into(), cause: cause.into() }
}

/// Returns false if the message is lost.
async fn travel(from: Node, to: Node) -> bool {
    let end = now() + LONGEST_DELAY;
    sleep(world().network.with(|network| network.paths.travel_time(from, to))).await;
    while now() < end && !world().network.with(|network| network.paths.is_open(from, to)) {
        sleep(Duration::from_millis(100)).await;
    }
    now() < end
}

async fn ask<T: Send + 'static>(work: impl FnOnce(&mut Store) -> Result<T> + Send + 'static) -> Result<T> {
    let (node, (reply, replied)) = (running_node(), oneshot::channel());
    let is_down = || world().coordinator.with(|store| store.outages > 0);
    let exchange = async move {
        if travel(node, COORDINATOR).await {
            let outcome = (!is_down()).then(|| world().coordinator.with(work));
            if travel(COORDINATOR, node).await {
                let _ = reply.send(outcome.filter(|_| !is_down()).unwrap_or_else(|| Err(unavailable("it is down"))));
            }
        }
    };
    world().scheduler.with(|scheduler| scheduler.spawn_task(processes::OUTSIDE, Box::pin(exchange)));
    timeout(REQUEST_TIMEOUT, replied).await.ok().and_then(Result::ok).unwrap_or_else(|| Err(unavailable("no answer")))
}

pub struct SimulatedBackend;

impl Backend for SimulatedBackend {
    fn read(&self) -> BoxFuture<'_, Result<Option<Topology>>> {
        async { Ok(ask(|store| Ok(store.topology())).await?.as_deref().cloned()) }.boxed()
    }

    fn swap(&self, previous: Option<&Topology>, next: &Topology) -> BoxFuture<'_, Result<bool>> {
        let stamp = |topology: &Topology| (topology.id, topology.version);
        let (expected, json) = (previous.map(stamp), memory::uncounted(|| next.encode()));
        let swap = move |store: &mut Store| {
            store.check_quota()?;
            let is_current = store.topology().as_deref().map(stamp) == expected;
            if is_current {
                store.replace(Some(Topology::decode(&json)?.into()));
            }
            Ok(is_current)
        };
        ask(swap).boxed()
    }

    fn check_writes(&self) -> BoxFuture<'_, Result<()>> {
        ask(|store| store.check_quota()).boxed()
    }

    fn follow<'a>(&'a self, seen: &'a mut (dyn FnMut(Option<Topology>) + Send)) -> BoxFuture<'a, Error> {
        let (mut changes, mut last) = (world().coordinator.with(|store| store.topology.subscribe()), None);
        let following = async move {
            loop {
                changes.mark_unchanged();
                match ask(|store| Ok(store.topology())).await {
                    Ok(found) if last.as_ref() == Some(&found) => {}
                    Ok(found) => seen(last.insert(found).as_deref().cloned()),
                    Err(error) => return error,
                }
                let _ = timeout(QUIET_LIMIT, changes.changed()).await;
            }
        };
        following.boxed()
    }

    fn put(&self, folder: &'static str, name: &str, value: &[u8], ttl: Option<Duration>) -> BoxFuture<'_, Result<()>> {
        let (key, value) = memory::uncounted(|| ((folder, name.to_owned()), Arc::from(value)));
        let put = move |store: &mut Store| {
            // A lease is kept alive whatever the quota says.
            if store.records.get(&key).is_none_or(|(_, end)| *end <= now()) {
                store.check_quota()?;
            }
            store.records.insert(key, (value, ttl.map_or(Duration::MAX, |ttl| now() + ttl)));
            Ok(())
        };
        ask(put).boxed()
    }

    fn list(&self, folder: &'static str, limit: usize) -> BoxFuture<'_, Result<Vec<Vec<u8>>>> {
        let last = ask(move |store| Ok(Vec::from_iter(store.records(folder).rev().take(limit).cloned())));
        let copy = |last: Vec<Arc<[u8]>>| {
            let values = last.iter().rev().map(|value| value.to_vec()).collect();
            memory::uncounted(|| drop(last));
            values
        };
        last.map(move |last| last.map(copy)).boxed()
    }

    fn trim(&self, folder: &'static str, kept: usize) -> BoxFuture<'_, Result<()>> {
        let trim = move |store: &mut Store| {
            let excess = store.records.keys().filter(|(of, _)| *of == folder).rev().skip(kept);
            Vec::from_iter(excess.cloned()).iter().for_each(|key| drop(store.records.remove(key)));
            Ok(())
        };
        ask(trim).boxed()
    }
}
