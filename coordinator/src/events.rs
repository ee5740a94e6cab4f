//! A bounded log of what happened to the cluster, for operators.

use std::sync::atomic::{AtomicU32, Ordering};

use kiloslot_host::task;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tracing::{info, warn};

use crate::{Coordinator, Result, random, unix_ms};

pub const EVENTS_KEPT: usize = 1000;
const FOLDER: &str = "events";
/// Clients' commands have a log of their own, so that no number of them pushes a failover out.
pub(crate) const AUDIT_FOLDER: &str = "audit";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Severity {
    Info,
    Warning,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Event {
    pub unix_ms: u64,
    pub severity: Severity,
    /// For programs, such as `move_finished`.
    pub kind: String,
    /// For people.
    pub message: String,
}

impl Event {
    pub fn info(kind: &str, message: impl Into<String>) -> Self {
        Self { unix_ms: unix_ms(), severity: Severity::Info, kind: kind.into(), message: message.into() }
    }

    pub fn warning(kind: &str, message: impl Into<String>) -> Self {
        Self { severity: Severity::Warning, ..Self::info(kind, message) }
    }
}

impl Coordinator {
    /// Puts an event in this process's log and, without waiting, in the cluster's.
    pub fn announce(&self, event: Event) {
        self.announce_in(FOLDER, event);
    }

    pub(crate) fn announce_in(&self, folder: &'static str, event: Event) {
        match event.severity {
            Severity::Info => info!("{}", event.message),
            Severity::Warning => warn!("{}", event.message),
        }
        let coordinator = self.clone();
        task::spawn(async move {
            if let Err(error) = coordinator.record_in(folder, &event).await {
                warn!("an event was not recorded: {error}");
            }
        });
    }

    /// Appends an event, and forgets the oldest beyond [`EVENTS_KEPT`].
    pub async fn record(&self, event: &Event) -> Result<()> {
        self.record_in(FOLDER, event).await
    }

    async fn record_in(&self, folder: &'static str, event: &Event) -> Result<()> {
        static SEQUENCE: AtomicU32 = AtomicU32::new(0);
        // Sorts by time and then by this process's order; the random part keeps processes apart.
        let sequence = SEQUENCE.fetch_add(1, Ordering::Relaxed);
        let name = format!("{:015}-{sequence:08x}-{:08x}", event.unix_ms, u32::from_le_bytes(random()));
        self.store.put(folder, &name, &serde_json::to_vec(event).expect("an event has only plain fields")).await?;
        self.store.trim(folder, EVENTS_KEPT).await
    }

    /// The last `limit` events, oldest first.
    pub async fn events(&self, limit: usize) -> Result<Vec<Event>> {
        let (own, audited) = tokio::try_join!(self.store.list(FOLDER, limit), self.store.list(AUDIT_FOLDER, limit))?;
        let mut events: Vec<Event> =
            own.iter().chain(&audited).filter_map(|json| serde_json::from_slice(json).ok()).collect();
        events.sort_by_key(|event| event.unix_ms);
        Ok(events.split_off(events.len().saturating_sub(limit)))
    }
}
