//! What the dashboard's tasks and request handlers share.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use kiloslot_coordinator::{Coordinator, Member, Watch};
use kiloslot_host::time;
use kiloslot_proto::topology::{Refusal, Topology};
use tokio::sync::Notify;

use crate::Options;
use crate::config::Config;
use crate::controller::Policy;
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
    observations: Mutex<Observations>,
    history: Mutex<History>,
}

impl App {
    pub fn new(watch: Watch, coordinator: Coordinator, me: Member, options: Options, config: Config) -> Self {
        let (observations, history) = Default::default();
        Self { coordinator, watch, me, options, config, news: Notify::new(), observations, history }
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
