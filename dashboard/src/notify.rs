//! Follows the cluster's event log, whoever wrote to it, for the metrics and the webhook.

use std::collections::{HashSet, VecDeque};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use axum::body::Bytes;
use axum::http::{Request, Uri, header};
use http_body_util::Full;
use hyper_util::client::legacy::Client;
use hyper_util::rt::TokioExecutor;
use kiloslot_coordinator::{EVENTS_KEPT, Event};
use tokio::time::{sleep, timeout};
use tracing::warn;

use crate::app::App;
use crate::controller::failover::{Verdict, judge};

const PERIOD: Duration = Duration::from_secs(1);
const PAGE: usize = 8;
const POST_TIMEOUT: Duration = Duration::from_secs(5);
/// How long the acting dashboard keeps trying to deliver an event.
const RETRY_WINDOW: Duration = Duration::from_secs(600);
/// How long one that stands by keeps it, in case the acting one is dead and has not been replaced yet.
const STANDBY_WINDOW: Duration = Duration::from_secs(6);

pub async fn follow_events(app: &App) {
    let mut known = Vec::new();
    let mut unsent = VecDeque::new();
    let mut is_failing = false;
    loop {
        sleep(PERIOD).await;
        for event in news(app, &mut known).await.unwrap_or_default() {
            *app.observations().event_counts.entry(event.kind.clone()).or_default() += 1;
            unsent.push_back((Instant::now(), event));
        }
        let url = app.config.webhook.as_ref().filter(|_| app.topology().controller == Some(app.me.run));
        let window = if url.is_some() { RETRY_WINDOW } else { STANDBY_WINDOW };
        unsent.retain(|(seen, _)| seen.elapsed() < window);
        unsent.drain(..unsent.len().saturating_sub(EVENTS_KEPT));
        while let Some((url, (_, event))) = url.zip(unsent.front()) {
            let outcome = post(app, &url.0, event).await;
            let was_failing = std::mem::replace(&mut is_failing, outcome.is_err());
            match outcome {
                Ok(()) => drop(unsent.pop_front()),
                Err(_) if was_failing => break,
                // The URL is left out, since it often holds a token.
                Err(error) => warn!("the webhook failed and will be tried again: {}", error.root_cause()),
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

async fn post(app: &App, url: &Uri, event: &Event) -> Result<()> {
    let mut body = serde_json::to_value(event)?;
    body["cluster"] = app.options.cluster.clone().into();
    let request = Request::post(url).header(header::CONTENT_TYPE, "application/json");
    let request = request.body(Full::new(Bytes::from(body.to_string())))?;
    let client = Client::builder(TokioExecutor::new()).build_http();
    let status = timeout(POST_TIMEOUT, client.request(request)).await??.status();
    ensure!(status.is_success(), "it answered {status}");
    Ok(())
}

/// Announces, once for each epoch, that a group needs an operator.
pub async fn report_stuck_groups(app: &App) {
    let (mut suspected, mut reported) = (HashSet::new(), HashSet::new());
    loop {
        sleep(PERIOD).await;
        let topology = app.topology();
        let before = std::mem::take(&mut suspected);
        reported.retain(|(id, epoch)| topology.groups.get(id).is_some_and(|group| group.epoch == *epoch));
        for (&id, group) in topology.groups.iter().filter(|_| topology.controller == Some(app.me.run)) {
            let verdict = judge(id, group, &app.observations(), &app.policy(), Instant::now());
            let Verdict::Stuck(reason) = verdict else { continue };
            suspected.insert(id);
            // One look is not enough while servers are starting.
            if before.contains(&id) && !topology.slots_of(id).is_empty() && reported.insert((id, group.epoch)) {
                app.announce(Event::warning("group_stuck", format!("group {id} cannot fail over: {reason}")));
            }
        }
    }
}

/// A URL that events can be posted to.
#[derive(Clone, serde::Deserialize)]
#[serde(try_from = "String")]
pub struct Webhook(Uri);

impl TryFrom<String> for Webhook {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let url = text.parse::<Uri>().ok().filter(|url| url.scheme_str() == Some("http") && url.host().is_some());
        url.map(Self).ok_or("the webhook must be a URL that starts with http://")
    }
}

impl std::fmt::Debug for Webhook {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("(hidden)")
    }
}
