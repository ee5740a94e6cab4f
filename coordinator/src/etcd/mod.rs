//! The etcd back end, for etcd 3.4 and later. A cluster's keys are under `/kiloslot/<cluster>/`.

mod endpoints;
mod member;
mod parts;
mod watch;

use etcd_client::{
    Client, Compare, CompareOp, DeleteOptions, GetOptions, GetResponse, KeyValue, PutOptions, SortOrder, SortTarget,
    Txn, TxnOp,
};
use kiloslot_proto::topology::Topology;

use self::endpoints::Endpoints;
use self::parts::Parts;
use crate::lease::Lease;
use crate::{Error, Result};

const TOPOLOGY: &str = "topology";

pub(crate) struct EtcdStore {
    endpoints: Endpoints,
    root: String,
}

impl EtcdStore {
    pub fn open(etcd: crate::location::Etcd, cluster: &str) -> Result<Self> {
        Ok(Self { endpoints: Endpoints::new(etcd)?, root: format!("/kiloslot/{cluster}") })
    }

    fn key(&self, folder: &str, name: &str) -> String {
        format!("{}/{folder}/{name}", self.root)
    }

    async fn get(&self, folder: &str, options: GetOptions) -> Result<GetResponse> {
        let (prefix, options) = (&self.key(folder, ""), &options.with_prefix());
        self.endpoints
            .ask_any(|mut client| async move { client.get(prefix.as_str(), Some(options.clone())).await })
            .await
    }

    /// The topology's parts, and etcd's revision at which they were read.
    async fn read_parts(&self) -> Result<(Parts, i64)> {
        let response = self.get(TOPOLOGY, GetOptions::new()).await?;
        let parts = response.kvs().iter().map(|entry| (name_of(entry), entry.value().to_vec())).collect();
        Ok((parts, response.header().map_or(0, |header| header.revision())))
    }

    pub async fn read(&self) -> Result<Option<Topology>> {
        Ok(parts::join(&self.read_parts().await?.0)?)
    }

    pub async fn swap(&self, previous: Option<&Topology>, next: &Topology) -> Result<bool> {
        let stamp_key = self.key(TOPOLOGY, parts::STAMP);
        let is_current = match previous {
            Some(previous) => Compare::value(stamp_key, CompareOp::Equal, parts::stamp(previous)),
            None => Compare::create_revision(stamp_key, CompareOp::Equal, 0),
        };
        let mut old = previous.map(parts::split).unwrap_or_default();
        let mut writes = Vec::new();
        for (name, value) in parts::split(next) {
            if old.remove(&name).as_ref() != Some(&value) {
                writes.push(TxnOp::put(self.key(TOPOLOGY, &name), value, None));
            }
        }
        writes.extend(old.keys().map(|name| TxnOp::delete(self.key(TOPOLOGY, name), None)));
        let swap = &Txn::new().when([is_current]).and_then(writes);
        // Sent once only: a second try could lose to the first, and report a swap that happened as one that did not.
        let member = self.endpoints.preferred();
        match self.endpoints.ask(member, |mut client| async move { client.txn(swap.clone()).await }).await {
            Err(Error::Unavailable { place, cause }) => {
                Err(Error::Unavailable { place, cause: format!("{cause}; the change may have been made all the same") })
            }
            outcome => Ok(outcome?.succeeded()),
        }
    }

    /// etcd weighs a transaction against its quota and the user's rights even if the condition fails, as this one does.
    pub async fn check_writes(&self) -> Result<()> {
        let key = self.key(TOPOLOGY, "never");
        let never = Compare::version(&*key, CompareOp::Less, 0);
        let probe = &Txn::new().when([never]).and_then([TxnOp::put(key, "", None)]);
        self.endpoints.ask_any(|mut client| async move { client.txn(probe.clone()).await.map(drop) }).await
    }

    pub async fn put(&self, folder: &str, name: &str, value: &[u8]) -> Result<()> {
        let key = self.key(folder, name);
        let key = key.as_str();
        self.endpoints.ask_any(|mut client| async move { client.put(key, value, None).await.map(drop) }).await
    }

    pub async fn list(&self, folder: &str, limit: usize) -> Result<Vec<Vec<u8>>> {
        // To etcd a limit of 0 means none.
        let last_first = GetOptions::new().with_sort(SortTarget::Key, SortOrder::Descend);
        let found = self.get(folder, last_first.with_limit(i64::try_from(limit).unwrap_or(0))).await?;
        Ok(found.kvs().iter().take(limit).rev().map(|entry| entry.value().to_vec()).collect())
    }

    pub async fn trim(&self, folder: &str, kept: usize) -> Result<()> {
        let excess = self.get(folder, GetOptions::new().with_count_only()).await?.count() - kept as i64;
        if excess <= 0 {
            return Ok(());
        }
        let oldest = self.get(folder, GetOptions::new().with_keys_only().with_limit(excess + 1)).await?;
        // Counted anew: another process may have trimmed meanwhile.
        let excess = usize::try_from(oldest.count() - kept as i64).unwrap_or(0);
        let Some(first_kept) = oldest.kvs().get(excess).or(oldest.kvs().last()) else { return Ok(()) };
        let (start, range) = (&self.key(folder, ""), &DeleteOptions::new().with_range(first_kept.key()));
        self.endpoints
            .ask_any(|mut client| async move { client.delete(start.as_str(), Some(range.clone())).await })
            .await?;
        Ok(())
    }

    pub async fn renew(&self, lease: &mut Lease, value: &[u8], changed: bool) -> Result<()> {
        let (key, ttl, granted) = (self.key(lease.folder, &lease.name), lease.ttl.as_secs() as i64, lease.granted);
        let key = key.as_str();
        let renew = |mut client: Client| async move {
            let alive = match granted {
                Some(id) => match client.lease_keep_alive(id).await {
                    Err(etcd_client::Error::LeaseKeepAliveError(_)) => None,
                    outcome => outcome.map(|_| granted)?,
                },
                None => None,
            };
            let id = match alive {
                Some(id) => id,
                None => client.lease_grant(ttl, None).await?.id(),
            };
            // A lease can outlive its record: one that was deleted, or that a late write tied to an earlier lease.
            let is_ours = |found: GetResponse| found.kvs().first().is_some_and(|entry| entry.lease() == id);
            if changed || !is_ours(client.get(key, Some(GetOptions::new().with_keys_only())).await?) {
                client.put(key, value, Some(PutOptions::new().with_lease(id))).await?;
            }
            Ok(id)
        };
        lease.granted = Some(self.endpoints.ask_any(renew).await?);
        Ok(())
    }

    pub async fn release(&self, lease: &Lease) -> Result<()> {
        let Some(id) = lease.granted else { return Ok(()) };
        self.endpoints.ask_any(|mut client| async move { client.lease_revoke(id).await.map(drop) }).await
    }
}

fn name_of(entry: &KeyValue) -> String {
    String::from_utf8_lossy(entry.key().rsplit(|&byte| byte == b'/').next().unwrap_or_default()).into_owned()
}
