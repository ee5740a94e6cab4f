//! Finds out whether the coordinator would take a swap, before a failover needs one.

use std::time::Duration;

use kiloslot_coordinator::Error;
use tracing::warn;

use crate::app::App;

const PERIOD: Duration = Duration::from_secs(4);
/// An operator who has just mended it wants to see that.
const PERIOD_WHILE_REFUSED: Duration = Duration::from_millis(500);

pub async fn check_writes(app: &App) {
    loop {
        // An outage is the observer's to report.
        let refusal = app.coordinator.check_writes().await.err().filter(|it| !matches!(it, Error::Unavailable { .. }));
        let refusal = refusal.map(|error| error.to_string());
        let before = std::mem::replace(&mut app.observations().coordinator_refusal, refusal.clone());
        if let Some(refusal) = refusal.as_ref().filter(|_| refusal != before) {
            warn!("no failover or move can happen, since {refusal}");
        }
        tokio::time::sleep(if refusal.is_some() { PERIOD_WHILE_REFUSED } else { PERIOD }).await;
    }
}
