//! Reads, watches and swaps the topology, in etcd or in a folder. Beside it live the list of running processes,
//! each under a lease, and a bounded log of events.
//!
//! Everything here is asynchronous and needs a runtime.

mod audit;
mod error;
#[expect(clippy::disallowed_methods, reason = "the simulator has a back end of its own")]
mod etcd;
mod events;
#[expect(clippy::disallowed_methods, clippy::disallowed_types, reason = "the simulator has a back end of its own")]
mod file;
pub mod identity;
mod location;
mod members;
pub mod peer;
mod store;
mod watch;

use std::sync::{Arc, Mutex};
use std::time::Duration;

pub use kiloslot_host::process::random;
use kiloslot_host::time;
use kiloslot_proto::topology::{Refusal, Topology};

pub use self::audit::Auditor;
pub use self::error::{Error, Result};
pub use self::events::{EVENTS_KEPT, Event, Severity};
pub use self::location::{DEFAULT_CLUSTER, DEFAULT_URL, Location};
pub use self::members::{Member, Registration, Role};
use self::store::Store;
pub use self::store::{Backend, install_backend};
pub use self::watch::Watch;

/// How many swaps [`Coordinator::update`] loses to others before it gives up.
const UPDATE_TRIES: usize = 200;
/// etcd takes 1.5 MB in a request. This leaves room for 1,000 groups and as many moves, so that no client's
/// ACL SETUSER can stand in the way of those.
const MOST_SETTINGS_BYTES: usize = 512 << 10;

/// A handle to one cluster's corner of a coordinator. Clones share their connections.
#[derive(Clone)]
pub struct Coordinator {
    store: Arc<Store>,
    url: Arc<str>,
    /// Why a watch is not following what is stored.
    complaint: Arc<Mutex<Option<&'static str>>>,
}

impl Coordinator {
    /// Takes `etcd://host:port[,host:port]` or `file:DIR`, and fails unless the coordinator answers.
    pub async fn connect(url: &str, cluster: &str) -> Result<Self> {
        location::check_cluster_name(cluster)?;
        let location: Location = url.parse()?;
        let url = location.to_string().into();
        let store = Arc::new(Store::open(location, cluster).await?);
        let coordinator = Self { store, url, complaint: Arc::default() };
        coordinator.read().await?;
        Ok(coordinator)
    }

    pub fn url(&self) -> &str {
        &self.url
    }

    /// The newest topology, or `None` before a dashboard has created the first.
    pub async fn read(&self) -> Result<Option<Arc<Topology>>> {
        Ok(self.store.read().await?.map(Arc::new))
    }

    /// Stores `next` as the version after `previous` if that is still the newest, and returns what was stored.
    /// `None` means that another swap came first.
    ///
    /// After [`Error::Unavailable`] the swap may have happened, or may yet: only a later version tells.
    pub async fn swap(&self, previous: Option<&Topology>, mut next: Topology) -> Result<Option<Arc<Topology>>> {
        // Only a restore brings a version of its own that is higher.
        next.version = next.version.max(previous.map_or(0, |previous| previous.version)).saturating_add(1);
        next.validate()?;
        if let Some(previous) = previous {
            if next.restored == previous.restored {
                self.check_history()?;
            }
            let size = |it: &Topology| serde_json::to_vec(&(&it.users, &it.settings)).map_or(0, |json| json.len());
            let bytes = size(&next);
            if bytes > MOST_SETTINGS_BYTES && bytes > size(previous) {
                return Err(Error::TooLarge(bytes));
            }
        }
        Ok(self.store.swap(previous, &next).await?.then(|| Arc::new(next)))
    }

    /// Whether a swap could succeed now. A read does not tell: a coordinator that is out of space still answers those.
    pub async fn check_writes(&self) -> Result<()> {
        self.check_history()?;
        self.store.check_writes().await
    }

    /// Applies `change` to the newest topology and swaps, again and again until no other swap comes between.
    /// Nothing is written if nothing changed.
    pub async fn update<T>(
        &self,
        mut change: impl FnMut(&mut Topology) -> Result<T, Refusal>,
    ) -> Result<(Arc<Topology>, T)> {
        let mut longest_pause_ms = 2;
        for _ in 0..UPDATE_TRIES {
            let current = self.read().await?.ok_or(Error::NoTopology)?;
            let mut next = Topology::clone(&current);
            let outcome = change(&mut next)?;
            if next == *current {
                return Ok((current, outcome));
            }
            if let Some(stored) = self.swap(Some(&current), next).await? {
                return Ok((stored, outcome));
            }
            time::sleep(Duration::from_millis(fastrand::u64(..longest_pause_ms))).await;
            // When a whole cluster starts, every server swaps at once. This keeps that to about 100 tries a second.
            let servers: usize = current.groups.values().map(|group| group.servers.len()).sum();
            longest_pause_ms = (longest_pause_ms * 3).min(500.max(20 * servers as u64));
        }
        Err(Error::Contended)
    }

    /// Creates an empty topology with fresh keys unless there is one, and returns whichever is there then.
    pub async fn create(&self) -> Result<Arc<Topology>> {
        use kiloslot_proto::topology::{ClusterId, HashKey, Secret};
        loop {
            if let Some(existing) = self.read().await? {
                return Ok(existing);
            }
            self.swap(None, Topology::new(ClusterId(random()), HashKey(random()), Secret(random()))).await?;
        }
    }
}

/// The wall clock, as members and events record it.
pub fn unix_ms() -> u64 {
    time::unix_time().as_millis() as u64
}
