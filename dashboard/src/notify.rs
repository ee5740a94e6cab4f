//! Follows the cluster's event log, whoever wrote to it, for the metrics and the webhook.

use std::collections::VecDeque;
use std::time::Duration;

use anyhow::Result;
use kiloslot_coordinator::{EVENTS_KEPT, Event};
use kiloslot_host::beat::Beat;
use kiloslot_host::time::Instant;
use tracing::warn;

use crate::app::App;
use crate::webhook::Webhook;

const PERIOD: Duration = Duration::from_secs(1);
const PAGE: usize = 8;
/// How long the acting dashboard keeps trying to deliver an event.
const RETRY_WINDOW: Duration = Duration::from_secs(600);
/// How long one that stands by keeps it, in case the acting one is dead and has not been replaced yet.
const STANDBY_WINDOW: Duration = Duration::from_secs(6);

pub async fn follow_events(app: &App, webhook: Option<Webhook>) {
    let mut known = Vec::new();
    let mut unsent = VecDeque::new();
    let mut is_failing = false;
    let mut beat = Beat::default();
    loop {
        beat.next(PERIOD).await;
        for event in news(app, &mut known).await.unwrap_or_default() {
            *app.observations().event_counts.entry(event.kind.clone()).or_default() += 1;
            unsent.push_back((Instant::now(), event));
        }
        let webhook = webhook.as_ref().filter(|_| app.topology().controller == Some(app.me.run));
        let window = if webhook.is_some() { RETRY_WINDOW } else { STANDBY_WINDOW };
        unsent.retain(|(seen, _)| seen.elapsed() < window);
        unsent.drain(..unsent.len().saturating_sub(EVENTS_KEPT));
        while let Some((webhook, (_, event))) = webhook.zip(unsent.front()) {
            let outcome = webhook.post(&app.options.cluster, event).await;
            let was_failing = std::mem::replace(&mut is_failing, outcome.is_err());
            match outcome {
                Ok(()) => drop(unsent.pop_front()),
                Err(_) if was_failing => break,
                Err(error) => warn!("the webhook failed and will be tried again: {error}"),
            }
        }
    }
}

/// The events since the last call. They are told from the known ones by content, since writers' clocks differ.
async fn news(app: &App, known: &mut Vec<Event>) -> Result<Vec<Event>> {
    if app.coordinator.events(PAGE).await?.iter().all(|event| known.contains(event)) {
        return Ok(Vec::new());
    }
    let before = std::mem::replace(known, app.coordinator.events(EVENTS_KEPT).await?);
    let is_new = |event: &&Event| event.unix_ms >= app.me.started_unix_ms && !before.contains(event);
    Ok(known.iter().filter(is_new).cloned().collect())
}
