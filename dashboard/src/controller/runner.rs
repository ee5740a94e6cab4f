//! Becoming the controller, and carrying out its decisions.

use std::time::Duration;

use kiloslot_coordinator::{Event, Result, Role};
use kiloslot_host::time;
use kiloslot_host::time::Instant;
use kiloslot_proto::topology::Topology;
use tracing::{debug, warn};

use super::{Action, Policy, decide, leisure};
use crate::app::App;

/// Decisions depend on the time too.
const TICK: Duration = Duration::from_millis(100);
const STANDBY_TICK: Duration = Duration::from_millis(250);

pub async fn run(app: &App) {
    let policy = app.policy();
    let mut watch = app.watch.clone();
    let mut was_acting = false;
    loop {
        let topology = watch.borrow_and_update().clone();
        let is_acting = topology.controller == Some(app.me.run);
        if std::mem::replace(&mut was_acting, is_acting) && !is_acting {
            warn!("another dashboard has taken over; this one stands by");
        }
        let outcome = if is_acting { act(app, &topology, &policy).await } else { stand_by(app, &topology).await };
        if let Err(error) = &outcome {
            // The watch has already said that the coordinator is away.
            debug!("the controller will try again: {error}");
        }
        let is_attentive = is_acting && outcome.is_ok();
        let pause = match is_attentive {
            true => leisure(&topology, &app.observations(), &policy, Instant::now()).max(TICK),
            false => STANDBY_TICK,
        };
        tokio::select! {
            _ = watch.changed() => {}
            () = app.news.notified(), if is_attentive => {}
            () = time::sleep(pause) => {}
        }
    }
}

/// Takes over if the controller's lease has run out and this dashboard's has not.
async fn stand_by(app: &App, topology: &Topology) -> Result<()> {
    // Listed after `topology` was read, so a controller that has only just taken over is among them.
    let dashboards = app.coordinator.members(Role::Dashboard).await?;
    let is_alive = |run| dashboards.iter().any(|member| member.run == run);
    if topology.controller.is_some_and(is_alive) || !is_alive(app.me.run) {
        return Ok(());
    }
    let mut next = topology.clone();
    next.controller = Some(app.me.run);
    let event = Event::info("controller_changed", format!("the dashboard at {} is now the controller", app.me.addr));
    store(app, topology, next, vec![event]).await
}

async fn act(app: &App, topology: &Topology, policy: &Policy) -> Result<()> {
    let now = Instant::now();
    let actions = decide(topology, &app.observations(), policy, now);
    if actions.is_empty() {
        return Ok(());
    }
    let mut next = topology.clone();
    let mut events = Vec::new();
    for action in &actions {
        match action.apply(&mut next) {
            Ok(event) => events.extend(event),
            // An earlier action of the same swap made it pointless.
            Err(refusal) => debug!("{action:?} is left out: {refusal}"),
        }
        if let Action::BeginAttempt { id, .. } = action {
            app.observations().attempts_begun.insert(*id, now);
        }
    }
    app.observations().attempts_begun.retain(|&id, _| next.find_move(id).is_ok());
    if next == *topology { Ok(()) } else { store(app, topology, next, events).await }
}

/// A swap that loses is not tried again: what was decided on the old version is decided afresh on the new.
async fn store(app: &App, topology: &Topology, next: Topology, events: Vec<Event>) -> Result<()> {
    if app.coordinator.swap(Some(topology), next).await?.is_some() {
        events.into_iter().for_each(|event| app.coordinator.announce(event));
    }
    app.catch_up(topology.version + 1).await;
    Ok(())
}
