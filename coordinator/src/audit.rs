//! Events about clients' commands. A client decides how many there are, so the coordinator is shielded from a flood.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use kiloslot_host::{task, time};
use kiloslot_proto::commands::Audit;

use crate::events::AUDIT_FOLDER;
use crate::{Coordinator, Event};

/// Of each kind, so many are told one by one in a window. One more event sums up the rest.
const TOLD_IN_WINDOW: u64 = 20;
const WINDOW: Duration = Duration::from_secs(10);

/// Any thread may use it.
#[derive(Clone)]
pub struct Auditor {
    coordinator: Coordinator,
    runtime: task::Handle,
    /// By kind: how many have come in the present window, and the last of them.
    windows: Arc<Mutex<BTreeMap<&'static str, (u64, Event)>>>,
}

impl Auditor {
    /// `runtime` is the one that the coordinator uses.
    pub fn new(coordinator: Coordinator, runtime: task::Handle) -> Self {
        Self { coordinator, runtime, windows: Arc::default() }
    }

    pub fn tell(&self, audit: Audit, message: String) {
        let kind = audit.kind();
        let event = if audit == Audit::Data { Event::warning(kind, message) } else { Event::info(kind, message) };
        let mut windows = self.windows.lock().unwrap_or_else(PoisonError::into_inner);
        let count = windows.get(kind).map_or(1, |(count, _)| count + 1);
        windows.insert(kind, (count, event.clone()));
        drop(windows);
        if count <= TOLD_IN_WINDOW {
            let _inside = self.runtime.enter();
            self.coordinator.announce_in(AUDIT_FOLDER, event);
        }
        if count == 1 {
            self.runtime.spawn(self.clone().end_window(kind));
        }
    }

    async fn end_window(self, kind: &'static str) {
        time::sleep(WINDOW).await;
        let ended = self.windows.lock().unwrap_or_else(PoisonError::into_inner).remove(kind);
        if let Some((count, last)) = ended.filter(|(count, _)| *count > TOLD_IN_WINDOW) {
            let message = format!("{}, the last of {} more such commands", last.message, count - TOLD_IN_WINDOW);
            self.coordinator.announce_in(AUDIT_FOLDER, Event { message, ..last });
        }
    }
}
