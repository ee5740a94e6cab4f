//! Keeps the observations fresh: a connection to every server, and the coordinator's lists of processes.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use futures_util::{StreamExt, stream};
use kiloslot_coordinator::Role;
use kiloslot_coordinator::peer::Peer;
use kiloslot_host::beat::Beat;
use kiloslot_host::task::AbortHandle;
use kiloslot_host::time::Instant;
use kiloslot_host::time::sleep;
use kiloslot_host::{task, time};
use kiloslot_proto::control::{Purpose, Report, Request, SlotUsage};
use kiloslot_proto::slot::SlotSet;
use kiloslot_proto::topology::{GroupId, Level, RunId, Server, Topology};
use serde::de::DeserializeOwned;

use crate::app::App;
use crate::observations::Sighting;

/// How often a server with no news reports, unless `down-after-ms` or a move calls for twice that.
const REPORT_PERIOD: Duration = Duration::from_millis(500);
const ANSWER_TIMEOUT: Duration = Duration::from_secs(5);
const RECONNECT_PAUSE: Duration = Duration::from_millis(100);
const MEMBERS_PERIOD: Duration = Duration::from_secs(1);
const SURVEYED_AT_ONCE: usize = 256;
const USAGE_PERIOD: Duration = Duration::from_secs(2);
/// A source that has sent nothing for longer has the rate 0.
const LONGEST_SEND_PAUSE: Duration = Duration::from_secs(15);
/// A source is measured again only after so many times as long as that took.
const USAGE_REST: u32 = 50;
/// A few milliseconds of work for the server.
const QUICK_SAMPLE: usize = 32;
/// Time to look at some hundred million keys.
const EXACT_TIMEOUT: Duration = Duration::from_secs(45);

/// Runs one observer for each run that the topology lists.
pub async fn watch_servers(app: &Arc<App>) {
    let mut watch = app.watch.clone();
    let mut observers = HashMap::<(RunId, String), AbortHandle>::new();
    loop {
        let topology = watch.borrow_and_update().clone();
        let mut gone = std::mem::take(&mut observers);
        let mut sightings = std::mem::take(&mut app.observations().servers);
        for (&group, members) in &topology.groups {
            for server in &members.servers {
                let key = (server.run, server.addr.clone());
                let start = || task::spawn(observe(app.clone(), group, server.clone()));
                let observer = gone.remove(&key).unwrap_or_else(|| start().abort_handle());
                observers.insert(key, observer);
                let sighting = sightings.remove(&server.run).unwrap_or_else(|| Sighting::new(Instant::now()));
                app.observations().servers.insert(server.run, sighting);
            }
        }
        gone.into_values().for_each(|observer| observer.abort());
        if watch.changed().await.is_err() {
            return;
        }
    }
}

async fn observe(app: Arc<App>, group: GroupId, server: Server) {
    let run = server.run;
    let reports = async {
        loop {
            let Err(error) = follow_reports(&app, &server).await;
            note(&app, run, |sighting| sighting.error = Some(error.to_string()));
            sleep(RECONNECT_PAUSE).await;
        }
    };
    tokio::join!(reports, follow_usage(&app, group, &server));
}

async fn follow_reports(app: &App, server: &Server) -> io::Result<std::convert::Infallible> {
    let (mut peer, run) = (Peer::connect(server, &app.topology(), Purpose::Control).await?, server.run);
    let mut wait_ms = 0;
    let mut meter = SendMeter::default();
    loop {
        let is_acting = app.watch.borrow().controller == Some(app.me.run);
        let request = if is_acting { Request::Steer { wait_ms } } else { Request::Report { wait_ms } };
        let report: Report = peer.ask(&request, ANSWER_TIMEOUT).await?;
        check_run(&report, run)?;
        let now = Instant::now();
        let bytes_per_second = meter.update(&report, now);
        if let Some(sighting) = app.observations().servers.get_mut(&run) {
            // The controller's tick sees to the rest. Waking it for every report would cost the square of the servers.
            let is_same = |old: &Report| {
                (old.ready, &old.receiving, old.keeps_no_files)
                    == (report.ready, &report.receiving, report.keeps_no_files)
            };
            if !sighting.live_report(now).is_some_and(is_same) {
                app.news.notify_one();
            }
            sighting.faulty_since = report.disk_fault.as_ref().map(|_| sighting.faulty_since.unwrap_or(now));
            (sighting.report, sighting.error) = (Some((report, now)), None);
            sighting.bytes_per_second = bytes_per_second;
        }
        let is_pressed = !app.watch.borrow().moves.is_empty() || app.policy().down_after < 2 * REPORT_PERIOD;
        wait_ms = REPORT_PERIOD.as_millis() as u64 / if is_pressed { 2 } else { 1 };
    }
}

/// On a connection of its own, since the answer needs the keyspace thread and reports must not wait for that.
async fn follow_usage(app: &App, group: GroupId, server: &Server) {
    let (mut watch, run) = (app.watch.clone(), server.run);
    let last_move_from_here = |topology: &Topology| {
        let serves = topology.groups.get(&group).and_then(|group| group.serving()).is_some_and(|s| s.run == run);
        topology.moves.iter().filter(|m| serves && m.from == group).map(|m| m.id).max()
    };
    loop {
        let Some(newest) = last_move_from_here(&watch.borrow_and_update()) else {
            note(app, run, |sighting| sighting.usage = None);
            match watch.changed().await {
                Ok(()) => continue,
                Err(_) => return,
            }
        };
        let (topology, started) = (app.topology(), Instant::now());
        let moving = topology.moves.iter().filter(|m| m.from == group).fold(SlotSet::EMPTY, |all, m| all | m.slots);
        let usage = measure(&topology, server, moving).await;
        let pause = if usage.is_ok() { USAGE_PERIOD.max(started.elapsed() * USAGE_REST) } else { RECONNECT_PAUSE };
        if let Ok(usage) = usage {
            note(app, run, |sighting| sighting.usage = Some(usage));
        }
        let _ = time::timeout(pause, watch.wait_for(|now| last_move_from_here(now) != Some(newest))).await;
    }
}

/// One question to one server, on a connection made for it.
pub async fn ask<T: DeserializeOwned>(topology: &Topology, server: &Server, request: &Request) -> io::Result<T> {
    Peer::ask_once(server, topology, request, ANSWER_TIMEOUT).await
}

/// The sizes of a primary's slots. For those in `exact` it looks at every key, since one may outweigh all the others.
pub async fn measure(topology: &Topology, server: &Server, exact: SlotSet) -> io::Result<Vec<SlotUsage>> {
    // A server of the first level can be exact only about all of its slots.
    let sample = if !exact.is_empty() && topology.level() == Level::FIRST { u32::MAX as usize } else { QUICK_SAMPLE };
    let patience = if exact.is_empty() { ANSWER_TIMEOUT } else { EXACT_TIMEOUT };
    Peer::ask_once(server, topology, &Request::Slots { sample, exact }, patience).await
}

/// A fresh report from each of these runs.
pub async fn survey<'a>(
    topology: &Topology,
    servers: impl Iterator<Item = &'a Server>,
) -> Vec<(&'a Server, io::Result<Report>)> {
    let report = async |server: &'a Server| {
        let report: io::Result<Report> = ask(topology, server, &Request::Report { wait_ms: 0 }).await;
        (server, report.and_then(|report| check_run(&report, server.run).map(|()| report)))
    };
    let questions = Vec::from_iter(servers.map(report));
    stream::iter(questions).buffered(SURVEYED_AT_ONCE).collect().await
}

/// A server of the first level answers whomever it is asked for.
fn check_run(report: &Report, run: RunId) -> io::Result<()> {
    if report.run == run { Ok(()) } else { Err(io::Error::other("another process answers at its address")) }
}

fn note(app: &App, run: RunId, change: impl FnOnce(&mut Sighting)) {
    app.observations().servers.get_mut(&run).map(change);
    app.news.notify_one();
}

/// Turns a source's running count of bytes into a rate over about the last second. Under a low limit the bytes leave in
/// pieces that are seconds apart, and then it goes from one piece to the next.
#[derive(Default)]
struct SendMeter {
    last: Option<(u64, u64)>,
    window: Option<(Instant, u64)>,
    bytes_per_second: u64,
}

impl SendMeter {
    fn update(&mut self, report: &Report, now: Instant) -> u64 {
        let current = report.sending.map(|sending| (sending.attempt, sending.bytes_sent));
        let added = match (std::mem::replace(&mut self.last, current), current) {
            (Some((attempt, before)), Some((same, bytes))) if attempt == same => bytes.saturating_sub(before),
            (_, current) => current.map_or(0, |(_, bytes)| bytes),
        };
        let (since, bytes) = self.window.get_or_insert((now, 0));
        *bytes += added;
        let seconds = (now - *since).as_secs_f64();
        let is_between_pieces = added == 0 && current.is_some() && seconds < LONGEST_SEND_PAUSE.as_secs_f64();
        if !is_between_pieces && (seconds >= 1.0 || (self.bytes_per_second == 0 && seconds >= 0.2)) {
            self.bytes_per_second = (*bytes as f64 / seconds) as u64;
            self.window = Some((now, 0));
        }
        self.bytes_per_second
    }
}

pub async fn watch_members(app: &App) {
    let mut beat = Beat::default();
    loop {
        list_members(app).await;
        beat.next(MEMBERS_PERIOD).await;
    }
}

pub async fn list_members(app: &App) {
    let lists = tokio::try_join!(app.coordinator.members(Role::Proxy), app.coordinator.members(Role::Dashboard));
    let mut seen = app.observations();
    seen.coordinator_error = lists.as_ref().err().map(ToString::to_string);
    if let Ok(lists) = lists {
        (seen.proxies, seen.dashboards) = lists;
    }
}

#[cfg(test)]
mod tests {
    use kiloslot_proto::control::Sending;

    use super::*;

    #[test]
    fn pieces_that_are_seconds_apart_make_a_steady_rate() {
        let (mut meter, start) = (SendMeter::default(), Instant::now());
        let mut rate_at = |quarter: u64| {
            let sending = Some(Sending { bytes_sent: quarter.min(80) / 20 * 100_000, ..Sending::default() });
            meter.update(&Report { sending, ..Report::default() }, start + Duration::from_millis(250 * quarter))
        };
        let rates = Vec::from_iter((0..=140).map(&mut rate_at));
        assert!(rates[20..140].iter().all(|&rate| rate == 20_000) && rates[140] == 0, "{rates:?}");
    }
}
