//! What a back end must provide.
//!
//! Besides the topology there are small *records*, each with a name in a folder such as `events`.

use std::cell::Cell;
use std::time::Duration;

use futures_util::future::BoxFuture;
use kiloslot_proto::topology::Topology;

use crate::etcd::EtcdStore;
use crate::file::FileStore;
use crate::lease::Lease;
use crate::{Error, Location, Result};

pub(crate) enum Store {
    Etcd(EtcdStore),
    File(FileStore),
    Installed(&'static dyn Backend),
}

/// A back end from outside this crate, which is how the simulator plays the coordinator.
pub trait Backend: Sync {
    fn read(&self) -> BoxFuture<'_, Result<Option<Topology>>>;
    /// Whether `previous` was still the newest, and so `next` was stored.
    fn swap(&self, previous: Option<&Topology>, next: &Topology) -> BoxFuture<'_, Result<bool>>;
    /// Fails if a write would, and changes nothing.
    fn check_writes(&self) -> BoxFuture<'_, Result<()>>;
    /// Reports the topology now and after each change, until something fails.
    fn follow<'a>(&'a self, seen: &'a mut (dyn FnMut(Option<Topology>) + Send)) -> BoxFuture<'a, Error>;
    /// With a `ttl`, the record vanishes unless it is put again in time.
    fn put(&self, folder: &'static str, name: &str, value: &[u8], ttl: Option<Duration>) -> BoxFuture<'_, Result<()>>;
    /// The values of the last `limit` records, in the order of their names.
    fn list(&self, folder: &'static str, limit: usize) -> BoxFuture<'_, Result<Vec<Vec<u8>>>>;
    /// Deletes all but the last `kept` records.
    fn trim(&self, folder: &'static str, kept: usize) -> BoxFuture<'_, Result<()>>;
}

thread_local!(static INSTALLED: Cell<Option<&'static dyn Backend>> = const { Cell::new(None) });

/// From now on, whoever connects from this thread gets `backend`, whatever the URL.
pub fn install_backend(backend: &'static dyn Backend) {
    INSTALLED.set(Some(backend));
}

macro_rules! on_any {
    ($self:ident.$method:ident($($arg:expr),*)) => {
        match $self {
            Store::Etcd(store) => store.$method($($arg),*).await,
            Store::File(store) => store.$method($($arg),*).await,
            Store::Installed(store) => store.$method($($arg),*).await,
        }
    };
}

impl Store {
    pub async fn open(location: Location, cluster: &str) -> Result<Self> {
        if let Some(backend) = INSTALLED.get() {
            return Ok(Self::Installed(backend));
        }
        match location {
            Location::Etcd(etcd) => EtcdStore::open(*etcd, cluster).map(Self::Etcd),
            Location::File(dir) => FileStore::open(dir, cluster).await.map(Self::File),
        }
    }

    pub async fn read(&self) -> Result<Option<Topology>> {
        on_any!(self.read())
    }

    /// Whether `previous` was still the newest, and so `next` was stored.
    pub async fn swap(&self, previous: Option<&Topology>, next: &Topology) -> Result<bool> {
        on_any!(self.swap(previous, next))
    }

    /// Fails if a write would, and changes nothing.
    pub async fn check_writes(&self) -> Result<()> {
        on_any!(self.check_writes())
    }

    /// Reports the topology now and after each change, until something fails.
    pub async fn follow(&self, seen: &mut (dyn FnMut(Option<Topology>) + Send)) -> Error {
        let Err(error) = match self {
            Self::Etcd(store) => store.follow(seen).await,
            Self::File(store) => store.follow(seen).await,
            Self::Installed(store) => Err(store.follow(seen).await),
        };
        error
    }

    pub async fn put(&self, folder: &'static str, name: &str, value: &[u8]) -> Result<()> {
        match self {
            Self::Etcd(store) => store.put(folder, name, value).await,
            Self::File(store) => store.put(folder, name, value).await,
            Self::Installed(store) => store.put(folder, name, value, None).await,
        }
    }

    /// The values of the last `limit` records, in the order of their names.
    pub async fn list(&self, folder: &'static str, limit: usize) -> Result<Vec<Vec<u8>>> {
        on_any!(self.list(folder, limit))
    }

    /// Deletes all but the last `kept` records.
    pub async fn trim(&self, folder: &'static str, kept: usize) -> Result<()> {
        on_any!(self.trim(folder, kept))
    }

    /// Keeps the record alive, and brings it back if it has expired. `value` need be written only if `changed`.
    pub async fn renew(&self, lease: &mut Lease, value: &[u8], changed: bool) -> Result<()> {
        match self {
            Self::Etcd(store) => store.renew(lease, value, changed).await,
            Self::File(store) => store.renew(lease, value).await,
            Self::Installed(store) => store.put(lease.folder, &lease.name, value, Some(lease.ttl)).await,
        }
    }

    pub async fn release(&self, lease: &Lease) -> Result<()> {
        match self {
            Self::Etcd(store) => store.release(lease).await,
            Self::File(store) => store.release(lease).await,
            Self::Installed(store) => store.put(lease.folder, &lease.name, &[], Some(Duration::ZERO)).await,
        }
    }
}
