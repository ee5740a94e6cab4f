//! What a back end must provide.
//!
//! Besides the topology there are small *records*, each with a name in a folder such as `events`.

use std::time::Duration;

use kiloslot_proto::topology::Topology;

use crate::etcd::EtcdStore;
use crate::file::FileStore;
use crate::{Error, Location, Result};

pub(crate) enum Store {
    Etcd(EtcdStore),
    File(FileStore),
}

/// A record that vanishes unless it is renewed in time.
pub(crate) struct Lease {
    pub folder: &'static str,
    pub name: String,
    pub ttl: Duration,
    /// What etcd granted, while it lasts.
    pub granted: Option<i64>,
}

macro_rules! either {
    ($self:ident.$method:ident($($arg:expr),*)) => {
        match $self {
            Store::Etcd(store) => store.$method($($arg),*).await,
            Store::File(store) => store.$method($($arg),*).await,
        }
    };
}

impl Store {
    pub async fn open(location: Location, cluster: &str) -> Result<Self> {
        match location {
            Location::Etcd(etcd) => EtcdStore::open(*etcd, cluster).map(Self::Etcd),
            Location::File(dir) => FileStore::open(dir, cluster).await.map(Self::File),
        }
    }

    pub async fn read(&self) -> Result<Option<Topology>> {
        either!(self.read())
    }

    /// Whether `previous` was still the newest, and so `next` was stored.
    pub async fn swap(&self, previous: Option<&Topology>, next: &Topology) -> Result<bool> {
        either!(self.swap(previous, next))
    }

    /// Fails if a write would, and changes nothing.
    pub async fn check_writes(&self) -> Result<()> {
        either!(self.check_writes())
    }

    /// Reports the topology now and after each change, until something fails.
    pub async fn follow(&self, seen: &mut (dyn FnMut(Option<Topology>) + Send)) -> Error {
        let Err(error) = either!(self.follow(seen));
        error
    }

    pub async fn put(&self, folder: &'static str, name: &str, value: &[u8]) -> Result<()> {
        either!(self.put(folder, name, value))
    }

    /// The values of the last `limit` records, in the order of their names.
    pub async fn list(&self, folder: &'static str, limit: usize) -> Result<Vec<Vec<u8>>> {
        either!(self.list(folder, limit))
    }

    /// Deletes all but the last `kept` records.
    pub async fn trim(&self, folder: &'static str, kept: usize) -> Result<()> {
        either!(self.trim(folder, kept))
    }

    /// Keeps the record alive, and brings it back if it has expired. `value` need be written only if `changed`.
    pub async fn renew(&self, lease: &mut Lease, value: &[u8], changed: bool) -> Result<()> {
        match self {
            Self::Etcd(store) => store.renew(lease, value, changed).await,
            Self::File(store) => store.renew(lease, value).await,
        }
    }

    pub async fn release(&self, lease: &Lease) -> Result<()> {
        either!(self.release(lease))
    }
}
