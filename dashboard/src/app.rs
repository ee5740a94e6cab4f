//! What the dashboard's tasks and request handlers share.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use kiloslot_coordinator::{Coordinator, Member, Watch};
use kiloslot_host::time;
use kiloslot_monitor::Site;
use kiloslot_proto::topology::{Refusal, Topology};
use kiloslot_tls::Tls;
use tokio::sync::Notify;

use crate::Options;
use crate::config::Config;
use crate::controller::Policy;
use crate::endings::Endings;
use crate::observations::Observations;
use crate::traffic::History;

pub struct App {
    pub coordinator: Coordinator,
    pub watch: Watch,
    pub me: Member,
    pub options: Options,
    pub config: Config,
    /// Wakes the controller when a server has reported.
    pub news: Notify,
    tls: Arc<Tls>,
    observations: Mutex<Observations>,
    history: Mutex<History>,
    endings: Mutex<Endings>,
}

impl App {
    pub fn new(
        watch: Watch,
        coordinator: Coordinator,
        me: Member,
        options: Options,
        config: Config,
        tls: Arc<Tls>,
    ) -> Self {
        let (observations, history, endings) = Default::default();
        Self { coordinator, watch, me, options, config, news: Notify::new(), tls, observations, history, endings }
    }

    pub fn topology(&self) -> Arc<Topology> {
        self.watch.borrow().clone()
    }

    pub fn policy(&self) -> Policy {
        Policy {
            first_groups: self.options.groups,
            move_batch_bytes: self.config.move_batch_bytes,
            down_after: Duration::from_millis(self.config.down_after_ms),
        }
    }

    pub fn observations(&self) -> MutexGuard<'_, Observations> {
        self.observations.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn history(&self) -> MutexGuard<'_, History> {
        self.history.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn endings(&self) -> MutexGuard<'_, Endings> {
        self.endings.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// A proxy's HTTP port.
    pub fn site_of(&self, proxy: &Member) -> Option<Site> {
        Some(Site::new(proxy.http_addr.as_ref()?, proxy.http_tls.then(|| self.tls.clone())))
    }

    /// Makes an operator's change. On return, this dashboard's own answers reflect it.
    pub async fn change<T>(
        &self,
        change: impl FnMut(&mut Topology) -> Result<T, Refusal>,
    ) -> kiloslot_coordinator::Result<T> {
        let (topology, outcome) = self.coordinator.update(change).await?;
        self.catch_up(topology.version).await;
        Ok(outcome)
    }

    /// Waits, but not for long, until the watch has reached `version`.
    pub async fn catch_up(&self, version: u64) {
        let mut watch = self.watch.clone();
        let _ = time::timeout(Duration::from_secs(1), watch.wait_for(|seen| seen.version >= version)).await;
    }
}
