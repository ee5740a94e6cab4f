//! Following the topology through outages.

use std::sync::{Arc, PoisonError};
use std::time::Duration;

use kiloslot_host::{task, time};
use kiloslot_proto::topology::Topology;
use tokio::sync::watch;
use tracing::{error, info, warn};

use crate::{Coordinator, Error, Result};

const GONE_BACK: &str = "has gone back to an older topology";

/// The newest topology that this process has seen. Versions only rise, and some may be skipped.
pub type Watch = watch::Receiver<Arc<Topology>>;

impl Coordinator {
    /// Waits until there is a topology, and then follows it for as long as a clone of the watch lives. While the
    /// coordinator cannot be reached the watch keeps its last version, and the log says so.
    pub async fn watch(&self) -> Watch {
        let (newest, mut incoming) = watch::channel(None);
        let follower = self.clone();
        task::spawn(async move {
            tokio::select! {
                () = newest.closed() => {}
                () = follower.follow(&newest) => {}
            }
        });
        let first = loop {
            if let Some(first) = incoming.borrow_and_update().clone() {
                break first;
            }
            incoming.changed().await.expect("the follower runs for as long as this receiver lives");
        };
        let (sender, receiver) = watch::channel(first);
        task::spawn(async move {
            while tokio::select! { () = sender.closed() => false, changed = incoming.changed() => changed.is_ok() } {
                if let Some(topology) = incoming.borrow_and_update().clone() {
                    sender.send_replace(topology);
                }
            }
        });
        receiver
    }

    /// Fails while a watch of this process refuses to follow what is stored.
    pub fn check_history(&self) -> Result<()> {
        let complaint = *self.complaint.lock().unwrap_or_else(PoisonError::into_inner);
        complaint.map_or(Ok(()), |complaint| Err(Error::Astray(complaint)))
    }

    async fn follow(&self, newest: &watch::Sender<Option<Arc<Topology>>>) {
        let (mut is_lost, mut has_gone_back) = (false, false);
        let mut last_complaint = None;
        loop {
            let mut seen = |found: Option<Topology>| {
                if std::mem::take(&mut is_lost) {
                    info!("the coordinator at {} answers again", self.url());
                }
                let held = newest.borrow().clone();
                let complaint = complaint(held.as_deref(), found.as_ref(), has_gone_back);
                has_gone_back = complaint.is_some_and(|complaint| has_gone_back || complaint == GONE_BACK);
                *self.complaint.lock().unwrap_or_else(PoisonError::into_inner) = held.as_ref().and(complaint);
                match (complaint, &held) {
                    (None, Some(held)) if found.as_ref().is_some_and(|found| found.version == held.version) => {}
                    (None, _) => drop(newest.send_replace(found.map(Arc::new))),
                    _ if complaint == last_complaint => {}
                    (Some(complaint), None) => info!("{} {complaint}: waiting for a dashboard", self.url()),
                    (Some(complaint), Some(held)) => {
                        error!("{} {complaint}: going on with version {}", self.url(), held.version);
                    }
                }
                last_complaint = complaint;
            };
            let failure = self.store.follow(&mut seen).await;
            if !std::mem::replace(&mut is_lost, true) {
                warn!("{failure}; trying again until it is back");
            }
            time::sleep(Duration::from_millis(fastrand::u64(100..400))).await;
        }
    }
}

/// Why `found` cannot replace `held`. A coordinator that was wiped, or restored from a backup, would otherwise make
/// servers drop the slots that they hold.
///
/// One that has gone back is not trusted again just because its versions have caught up: they are those of another
/// history, made by processes that started since. The groups' histories show that even if this process was away.
fn complaint(held: Option<&Topology>, found: Option<&Topology>, has_gone_back: bool) -> Option<&'static str> {
    let Some(found) = found else { return Some("holds no topology") };
    let held = held?;
    let is_restored = found.restored.is_some_and(|restored| restored.at > held.version);
    let has_forked = || found.id == held.id && !found.descends_from(held);
    if found.id != held.id && (held.is_assigned() || found.restored.is_none()) {
        Some("holds the topology of another cluster")
    } else if found.version <= held.version || (!is_restored && (has_gone_back || has_forked())) {
        (found != held).then_some(GONE_BACK)
    } else {
        None
    }
}
