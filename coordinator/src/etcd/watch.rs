//! Watching the topology's keys.

use std::convert::Infallible;
use std::time::Duration;

use etcd_client::{EventType, WatchOptions};
use kiloslot_proto::topology::Topology;

use super::parts::{self, Parts};
use super::{EtcdStore, TOPOLOGY, name_of};
use crate::Result;

/// A watch that has been quiet for this long is held against a read: one on a member that is frozen, or cut off from
/// the others, looks just the same. A progress request would not do. A member answers it without asking the leader,
/// and since 3.4.38, 3.5.22 and 3.6.2 not at all until something has been written.
const QUIET_LIMIT: Duration = Duration::from_secs(2);

impl EtcdStore {
    pub async fn follow(&self, seen: &mut (dyn FnMut(Option<Topology>) + Send)) -> Result<Infallible> {
        loop {
            self.read_and_watch(seen).await?;
        }
    }

    /// Starts from a fresh read, so it needs no history that etcd may have compacted. Returns when it needs another.
    async fn read_and_watch(&self, seen: &mut (dyn FnMut(Option<Topology>) + Send)) -> Result<()> {
        let (mut parts, revision) = self.read_parts().await?;
        seen(parts::join(&parts)?);
        let (member, prefix) = (self.endpoints.preferred(), &self.key(TOPOLOGY, ""));
        let options = &WatchOptions::new().with_prefix().with_start_revision(revision + 1);
        let watch =
            |mut client: etcd_client::Client| async move { client.watch(&**prefix, Some(options.clone())).await };
        let mut stream = self.endpoints.ask(member, watch).await?;
        loop {
            let response = tokio::select! {
                biased;
                response = stream.message() => response.map_err(|error| self.endpoints.failure(member, &error))?,
                outcome = self.until_outdated(member, &parts) => return outcome,
            };
            let response = match response {
                Some(response) if response.compact_revision() > 0 => return Ok(()),
                Some(response) if !response.canceled() => response,
                ended => {
                    let reason = ended.as_ref().map_or("no reason given", |response| response.cancel_reason());
                    return Err(self.endpoints.give_up_on(member, format!("it ended the watch ({reason})")));
                }
            };
            // The events of one transaction always arrive in one response.
            for event in response.events() {
                let Some(entry) = event.kv() else { continue };
                match event.event_type() {
                    EventType::Put => parts.insert(name_of(entry), entry.value().to_vec()),
                    EventType::Delete => parts.remove(&name_of(entry)),
                };
            }
            if !response.events().is_empty() {
                seen(parts::join(&parts)?);
            }
        }
    }

    async fn until_outdated(&self, member: usize, parts: &Parts) -> Result<()> {
        let key = &self.key(TOPOLOGY, parts::STAMP);
        loop {
            tokio::time::sleep(QUIET_LIMIT).await;
            let newest = self.endpoints.ask(member, |mut client| async move { client.get(&**key, None).await }).await?;
            if newest.kvs().first().map(|entry| entry.value()) != parts.get(parts::STAMP).map(Vec::as_slice) {
                return Ok(());
            }
        }
    }
}
