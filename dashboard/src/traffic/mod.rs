//! Collects every proxy's and server's totals, and turns their growth into rates and an hour of history.

mod history;

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use futures_util::future::join_all;
use kiloslot_coordinator::peer::Peer;
use kiloslot_coordinator::unix_ms;
use kiloslot_host::time::Instant;
use kiloslot_host::time::{sleep_until, timeout};
use kiloslot_monitor::Site;
use kiloslot_proto::control::{Purpose, Request};
use kiloslot_proto::stats::{CommandStats, Persistence, Totals};
use kiloslot_proto::topology::{RunId, Server, Topology};
use kiloslot_tls::Tls;

pub use self::history::{History, Point};
use crate::app::App;

pub const PERIOD: Duration = Duration::from_secs(2);
const ANSWER_TIMEOUT: Duration = Duration::from_millis(1800);

/// One process over the last period.
#[derive(Clone, Debug, Default)]
pub struct Load {
    /// Why it did not answer.
    pub error: Option<String>,
    pub requests_per_second: f64,
    pub errors_per_second: f64,
    pub clients: u64,
    pub topology_version: u64,
    /// It lacks a topology that this dashboard had a period earlier.
    pub behind: bool,
    pub persistence: Option<Persistence>,
}

/// Where a process gives its totals.
enum Place {
    Proxy(Site),
    Server(Server),
}

/// What is kept about one process from one round to the next.
#[derive(Default)]
struct Source {
    peer: Option<Peer>,
    last: Option<(Totals, Instant)>,
}

/// What a process did between two answers.
#[derive(Default)]
struct Growth {
    commands: BTreeMap<String, CommandStats>,
    hits: u64,
    misses: u64,
}

pub(crate) async fn collect(app: &App, tls: &Arc<Tls>) {
    let mut sources = HashMap::<RunId, Source>::new();
    let mut earlier_version = 0;
    let mut due = Instant::now();
    loop {
        sleep_until(due).await;
        due = (due + PERIOD).max(Instant::now() + PERIOD / 2);
        let topology = app.topology();
        for proxy in &app.observations().proxies {
            sources.entry(proxy.run).or_insert_with(|| Source::started_at(proxy.started_unix_ms));
        }
        let visit = |(run, place): (RunId, Place)| {
            let (mut source, topology) = (sources.remove(&run).unwrap_or_default(), &*topology);
            async move { (run, matches!(place, Place::Proxy(_)), source.measure(&place, topology).await, source) }
        };
        let visits = join_all(processes(app, tls).into_iter().map(visit)).await;

        sources.clear();
        let (mut loads, mut round) = (HashMap::new(), Round::default());
        for (run, is_proxy, outcome, source) in visits {
            let failed = |error: anyhow::Error| (Load { error: Some(error.to_string()), ..Load::default() }, None);
            let (mut load, growth) = outcome.unwrap_or_else(failed);
            load.behind = load.error.is_none() && load.topology_version < earlier_version;
            round.add(is_proxy, &load, growth.unwrap_or_default());
            loads.insert(run, load);
            sources.insert(run, source);
        }
        app.observations().loads = loads;
        earlier_version = topology.version;
        round.record(app);
    }
}

fn processes(app: &App, tls: &Arc<Tls>) -> Vec<(RunId, Place)> {
    let (topology, seen) = (app.topology(), app.observations());
    let servers = topology.groups.values().flat_map(|group| &group.servers);
    let proxies = seen.proxies.iter().filter_map(|proxy| {
        Some((proxy.run, Place::Proxy(Site::new(proxy.http_addr.as_ref()?, proxy.http_tls.then(|| tls.clone())))))
    });
    servers.map(|server| (server.run, Place::Server(server.clone()))).chain(proxies).collect()
}

impl Source {
    /// All that a process has done counts as growth if it has only just started.
    fn started_at(started_unix_ms: u64) -> Self {
        let age = Duration::from_millis(unix_ms().saturating_sub(started_unix_ms));
        let started = Instant::now().checked_sub(age).filter(|_| age < 5 * PERIOD);
        Self { peer: None, last: started.map(|started| (Totals::default(), started)) }
    }

    /// There is no growth to tell of without earlier totals.
    async fn measure(&mut self, place: &Place, topology: &Topology) -> Result<(Load, Option<Growth>)> {
        let totals = timeout(ANSWER_TIMEOUT, self.ask(place, topology)).await??;
        let Totals { clients, topology_version, .. } = totals;
        let mut load = Load { clients, topology_version, persistence: totals.persistence.clone(), ..Load::default() };
        let growth = self.last.take().map(|(earlier, then)| {
            let growth = Growth::between(&earlier, &totals);
            let rate = |count: fn(&CommandStats) -> u64| {
                growth.commands.values().map(count).sum::<u64>() as f64 / then.elapsed().as_secs_f64()
            };
            (load.requests_per_second, load.errors_per_second) =
                (rate(|stats| stats.calls), rate(|stats| stats.errors));
            growth
        });
        self.last = Some((totals, Instant::now()));
        Ok((load, growth))
    }

    async fn ask(&mut self, place: &Place, topology: &Topology) -> Result<Totals> {
        let server = match place {
            Place::Proxy(site) => return kiloslot_monitor::totals::fetch(site, ANSWER_TIMEOUT).await,
            Place::Server(server) => server,
        };
        // Put back only after a whole exchange, so that a late answer is never taken for the next.
        let mut peer = match self.peer.take() {
            Some(peer) => peer,
            None => Peer::connect(server, topology, Purpose::Control).await?,
        };
        let totals = peer.ask(&Request::Totals, ANSWER_TIMEOUT).await?;
        self.peer = Some(peer);
        Ok(totals)
    }
}

impl Growth {
    fn between(earlier: &Totals, now: &Totals) -> Self {
        let grown = |(name, stats): (&String, &CommandStats)| match earlier.commands.get(name) {
            // A smaller count means that CONFIG RESETSTAT came between.
            Some(before) if before.calls <= stats.calls => (name.clone(), stats.since(before)),
            _ => (name.clone(), stats.clone()),
        };
        Self {
            commands: now.commands.iter().map(grown).collect(),
            hits: now.hits.saturating_sub(earlier.hits),
            misses: now.misses.saturating_sub(earlier.misses),
        }
    }
}

/// The sum over all processes. Requests are counted at the proxies, so the figures are those that clients see.
#[derive(Default)]
struct Round {
    point: Point,
    growth: Growth,
}

impl Round {
    fn add(&mut self, is_proxy: bool, load: &Load, growth: Growth) {
        self.growth.hits += growth.hits;
        self.growth.misses += growth.misses;
        if is_proxy {
            self.point.requests_per_second += load.requests_per_second;
            self.point.errors_per_second += load.errors_per_second;
            self.point.clients += load.clients;
            for (name, stats) in growth.commands {
                self.growth.commands.entry(name).or_default().add(&stats);
            }
        }
    }

    fn record(self, app: &App) {
        let (Self { mut point, growth }, topology) = (self, app.topology());
        for &group in topology.groups.keys() {
            if let Some(report) = app.observations().of_primary(&topology, group).and_then(|seen| seen.last_report()) {
                point.keys += report.keys;
                point.used_memory += report.used_memory;
            }
        }
        let reads = growth.hits + growth.misses;
        point.hit_rate = (reads > 0).then(|| growth.hits as f64 / reads as f64);
        point.unix_ms = unix_ms();
        app.history().record(point, growth.commands);
    }
}
