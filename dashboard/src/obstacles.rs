//! Tells operators what stands in the way of a failover.

use std::collections::HashSet;
use std::time::Duration;

use kiloslot_coordinator::{Error, Event};
use kiloslot_host::beat::Beat;
use kiloslot_host::time::Instant;
use tracing::warn;

use crate::app::App;
use crate::controller::failover::{Verdict, judge};

const GROUPS_PERIOD: Duration = Duration::from_secs(1);
const WRITES_PERIOD: Duration = Duration::from_secs(4);
/// An operator who has just mended it wants to see that.
const WRITES_PERIOD_WHILE_REFUSED: Duration = Duration::from_millis(500);

/// Finds out whether the coordinator would take a swap, before one is needed.
pub async fn check_writes(app: &App) {
    let mut beat = Beat::default();
    loop {
        // An outage is the observer's to report.
        let refusal = app.coordinator.check_writes().await.err().filter(|it| !matches!(it, Error::Unavailable { .. }));
        let refusal = refusal.map(|error| error.to_string());
        let before = std::mem::replace(&mut app.observations().coordinator_refusal, refusal.clone());
        if let Some(refusal) = refusal.as_ref().filter(|_| refusal != before) {
            warn!("no failover or move can happen, since {refusal}");
        }
        beat.next(if refusal.is_some() { WRITES_PERIOD_WHILE_REFUSED } else { WRITES_PERIOD }).await;
    }
}

/// Announces, once for each epoch, that a group needs an operator.
pub async fn report_stuck_groups(app: &App) {
    let (mut suspected, mut reported) = (HashSet::new(), HashSet::new());
    let mut beat = Beat::default();
    loop {
        beat.next(GROUPS_PERIOD).await;
        let topology = app.topology();
        let before = std::mem::take(&mut suspected);
        reported.retain(|(id, epoch)| topology.groups.get(id).is_some_and(|group| group.epoch == *epoch));
        for (&id, group) in topology.groups.iter().filter(|_| topology.controller == Some(app.me.run)) {
            let verdict = judge(&topology, id, &app.observations(), &app.policy(), Instant::now());
            let Verdict::Stuck(reason) = verdict else { continue };
            suspected.insert(id);
            // One look is not enough while servers are starting.
            if before.contains(&id) && !topology.slots_of(id).is_empty() && reported.insert((id, group.epoch)) {
                app.coordinator
                    .announce(Event::warning("group_stuck", format!("group {id} cannot fail over: {reason}")));
            }
        }
    }
}
