//! Collects every proxy's and server's totals, and turns their growth into rates and an hour of history.

mod failures;
mod history;

use std::collections::{BTreeMap, HashMap};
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

pub use self::failures::{ErrorCount, RecentRequests};
pub use self::history::{History, Point};
use crate::app::App;
use crate::unknown::Unknown;

pub const PERIOD: Duration = Duration::from_secs(2);
const ANSWER_TIMEOUT: Duration = Duration::from_millis(1800);

/// One process over the last period.
#[derive(Clone, Debug, Default)]
pub struct Load {
    /// Why it did not answer.
    pub error: Option<String>,
    /// The rates are known only after two answers in a row.
    pub requests_per_second: Option<f64>,
    pub errors_per_second: Option<f64>,
    pub evictions_per_second: Option<f64>,
    /// `None` if there was no read.
    pub hit_rate: Option<f64>,
    /// It is a server of the first level, whose requests include the writes that it replays.
    pub counts_its_log: bool,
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
    errors: BTreeMap<String, u64>,
    hits: u64,
    misses: u64,
}

pub(crate) async fn collect(app: &App) {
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
        let visits = join_all(processes(app).into_iter().map(visit)).await;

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

fn processes(app: &App) -> Vec<(RunId, Place)> {
    let (topology, seen) = (app.topology(), app.observations());
    let servers = topology.groups.values().flat_map(|group| &group.servers);
    let proxies = seen.proxies.iter().filter_map(|proxy| Some((proxy.run, Place::Proxy(app.site_of(proxy)?))));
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
        load.counts_its_log = totals.requests.is_none();
        let growth = self.last.take().map(|(earlier, then)| {
            let (growth, seconds) = (Growth::between(&earlier, &totals), then.elapsed().as_secs_f64());
            let sum = |count: fn(&CommandStats) -> u64| growth.commands.values().map(count).sum::<u64>();
            let since = |figure: fn(&Totals) -> Option<u64>| Some(rise(figure(&earlier)?, figure(&totals)?));
            let requests = since(|it| it.requests).unwrap_or_else(|| sum(|stats| stats.calls));
            [load.requests_per_second, load.errors_per_second, load.evictions_per_second] =
                [Some(requests), Some(sum(|stats| stats.errors)), since(|it| it.evicted_keys)]
                    .map(|count| Some(count? as f64 / seconds));
            load.hit_rate = growth.hit_rate();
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

/// A smaller count means that CONFIG RESETSTAT came between.
fn rise(earlier: u64, now: u64) -> u64 {
    now.checked_sub(earlier).unwrap_or(now)
}

impl Growth {
    fn between(earlier: &Totals, now: &Totals) -> Self {
        let grown = |(name, stats): (&String, &CommandStats)| match earlier.commands.get(name) {
            Some(before) if before.calls <= stats.calls => (name.clone(), stats.since(before)),
            _ => (name.clone(), stats.clone()),
        };
        let risen =
            |(name, &count): (&String, &u64)| (name.clone(), rise(*earlier.errors.get(name).unwrap_or(&0), count));
        Self {
            commands: now.commands.iter().map(grown).collect(),
            errors: now.errors.iter().map(risen).collect(),
            hits: rise(earlier.hits, now.hits),
            misses: rise(earlier.misses, now.misses),
        }
    }

    fn hit_rate(&self) -> Option<f64> {
        let reads = self.hits + self.misses;
        (reads > 0).then(|| self.hits as f64 / reads as f64)
    }
}

/// The sum over all processes. Requests are counted at the proxies, so the figures are those that clients see.
#[derive(Default)]
struct Round {
    point: Point,
    growth: Growth,
    lacks_rates: bool,
    lacks_clients: bool,
}

impl Round {
    fn add(&mut self, is_proxy: bool, load: &Load, growth: Growth) {
        self.growth.hits += growth.hits;
        self.growth.misses += growth.misses;
        if is_proxy {
            self.lacks_rates |= load.requests_per_second.is_none();
            self.lacks_clients |= load.error.is_some();
            self.point.requests_per_second += load.requests_per_second.unwrap_or(0.0);
            self.point.errors_per_second += load.errors_per_second.unwrap_or(0.0);
            self.point.clients += load.clients;
            for (name, stats) in growth.commands {
                self.growth.commands.entry(name).or_default().add(&stats);
            }
            for (name, count) in growth.errors {
                *self.growth.errors.entry(name).or_default() += count;
            }
        }
    }

    fn record(self, app: &App) {
        let (Self { mut point, growth, lacks_rates, lacks_clients }, topology) = (self, app.topology());
        let (seen, owners, mut lacks_data) = (app.observations(), topology.slots_by_group(), false);
        for &group in topology.groups.keys() {
            match seen.of_primary(&topology, group).and_then(|primary| primary.live_report(Instant::now())) {
                Some(report) => {
                    point.keys += report.keys;
                    point.used_memory += report.used_memory;
                }
                None => lacks_data |= owners.contains_key(&group),
            }
        }
        let evictions = |group| seen.loads.get(&topology.groups.get(group)?.serving()?.run)?.evictions_per_second;
        point.evictions_per_second = owners.keys().try_fold(0.0, |sum, group| Some(sum + evictions(group)?));
        drop(seen);
        point.unknown = Unknown::among([
            ("requests_per_second", lacks_rates),
            ("errors_per_second", lacks_rates),
            ("clients", lacks_clients),
            ("keys", lacks_data),
            ("used_memory", lacks_data),
        ]);
        (point.hit_rate, point.unix_ms) = (growth.hit_rate(), unix_ms());
        let mut history = app.history();
        history.failures.record(growth.commands.values(), growth.errors);
        history.record(point, growth.commands);
    }
}
