//! What operators are told: the hottest and the biggest keys, any key by name, the slow log, the settings
//! and the metrics.

pub mod monitor;
mod sizes;
mod usage;

use std::io;
use std::sync::Arc;
use std::time::Duration;

use kiloslot_data::allocator::{occupancy, used_bytes};
use kiloslot_data::db::entry_bytes;
use kiloslot_engine::engine::Engine;
use kiloslot_engine::shard::Obstacle;
use kiloslot_engine::stats::Known;
use kiloslot_host::time::{Instant, sleep};
use kiloslot_monitor::Figure;
use kiloslot_proto::commands::Flags;
use kiloslot_proto::insight::{Biggest, KeyFacts, KeyId, Sample, SampledRequest, ServerSetting, SlowCommand};
use kiloslot_proto::printable;
use kiloslot_proto::stats::{CommandStats, Persistence, Totals};
use kiloslot_store::Key;

pub use self::usage::Survey;
use crate::cluster::Membership;
use crate::cluster::settings::OwnSettings;
use crate::mailbox::{ReplyTo, Sender, reply};
use crate::net::Clients;

/// With 1,000 keys to a step, some tens of milliseconds in all.
const STEPS_PER_QUESTION: usize = 100;
/// Requests are sampled for so long before the first answer.
const FIRST_SPAN: Duration = Duration::from_secs(1);
const LARGEST_SAMPLE: usize = 20_000;

/// The numbers are how many are wanted at most.
pub enum Question {
    Totals(ReplyTo<Totals>),
    Figures(ReplyTo<Vec<Figure>>),
    WhyNotReady(ReplyTo<Option<&'static str>>),
    Key {
        db: usize,
        name: Vec<u8>,
        reply_to: ReplyTo<KeyFacts>,
    },
    KeyById {
        db: usize,
        id: KeyId,
        reply_to: ReplyTo<Option<KeyFacts>>,
    },
    Hottest(usize, ReplyTo<Vec<KeyFacts>>),
    LatestRequests(usize, ReplyTo<(Vec<SampledRequest>, f64)>),
    /// Gives how many steps the search for the biggest keys may take now, though nobody has asked for those.
    SpareSteps(ReplyTo<usize>),
    /// Takes the search for the biggest keys a step further. Gives false at the end of the keyspace.
    Search(ReplyTo<bool>),
    Biggest(usize, ReplyTo<Biggest>),
    SlowLog(usize, ReplyTo<Vec<SlowCommand>>),
    Survey(ReplyTo<Survey>),
    Settings(bool, ReplyTo<Vec<ServerSetting>>),
}

pub struct Insight {
    sizes: sizes::Search,
    cluster: Option<Arc<Membership>>,
}

/// Takes the search further first. Clients are served between its steps.
pub async fn biggest(questions: &Sender<Question>, count: usize) -> Biggest {
    for _ in 0..STEPS_PER_QUESTION {
        if !questions.ask(Question::Search).await {
            break;
        }
    }
    questions.ask(|reply_to| Question::Biggest(count, reply_to)).await
}

/// A sample would miss a few big keys that hold much of the memory, so this looks for those first.
pub async fn survey(questions: &Sender<Question>) -> Survey {
    for _ in 0..questions.ask(Question::SpareSteps).await {
        questions.ask(Question::Search).await;
    }
    questions.ask(Question::Survey).await
}

pub async fn sample(questions: &Sender<Question>, count: usize) -> io::Result<Sample> {
    let count = count.min(LARGEST_SAMPLE);
    let latest = || questions.ask(|reply_to| Question::LatestRequests(count, reply_to));
    let (mut requests, mut seconds) = latest().await;
    if seconds == 0.0 {
        sleep(FIRST_SPAN).await;
        (requests, seconds) = latest().await;
    }
    Ok(Sample { keys: survey(questions).await.sample(count).await?, requests, seconds })
}

impl Insight {
    pub fn new(cluster: Option<Arc<Membership>>) -> Self {
        Self { sizes: sizes::Search::default(), cluster }
    }

    pub fn answer(&mut self, question: Question, engine: &mut Engine, clients: &Clients, own: &OwnSettings) {
        match question {
            Question::Totals(reply_to) => reply(reply_to, self.totals(engine, clients)),
            Question::Figures(reply_to) => reply(reply_to, figures(engine, clients)),
            Question::WhyNotReady(reply_to) => reply(reply_to, self.why_not_ready(engine)),
            Question::Key { db, name, reply_to } => reply(reply_to, describe(engine, &Known::new(db, Key::new(&name)))),
            Question::KeyById { db, id, reply_to } => reply(reply_to, find(engine, db, id)),
            Question::LatestRequests(count, reply_to) => {
                reply(reply_to, engine.stats_mut().heat.latest(count, Instant::now()))
            }
            Question::SpareSteps(reply_to) => {
                reply(reply_to, self.sizes.spare_steps(engine.shard.keyspace().len(), Instant::now()))
            }
            Question::Settings(all, reply_to) => reply(reply_to, own.describe(engine.config(), all)),
            Question::Hottest(count, reply_to) => reply(reply_to, hottest(engine, count)),
            Question::Search(reply_to) => {
                reply(reply_to, self.sizes.step(engine.shard.keyspace(), &engine.shard.ownership().owned()))
            }
            Question::Biggest(count, reply_to) => reply(reply_to, self.biggest_so_far(engine, count)),
            Question::SlowLog(count, reply_to) => reply(reply_to, slow_log(engine, count)),
            Question::Survey(reply_to) => {
                self.consider_hottest(engine);
                reply(reply_to, Survey::new(engine, self.sizes.found().cloned().collect()))
            }
        }
    }

    fn totals(&self, engine: &Engine, clients: &Clients) -> Totals {
        let used = engine.stats().counts.by_command().filter(|(_, it)| it.calls + it.rejected > 0);
        let commands = used.filter(|(command, _)| !command.is(Flags::INTERNAL)).map(|(command, it)| {
            let (calls, errors) = (it.calls + it.rejected, it.failed + it.rejected);
            (command.name.into(), CommandStats { calls, errors, latency: it.latency.clone() })
        });
        Totals {
            commands: commands.collect(),
            clients: clients.count() as u64,
            topology_version: self.cluster.as_ref().map_or(0, |cluster| cluster.adopted.borrow().version),
            hits: engine.shard.data().counters().hits.get(),
            misses: engine.shard.data().counters().misses.get(),
            persistence: Some(Persistence {
                append_only: engine.config().appendonly,
                snapshots: !engine.config().save.is_empty(),
                failing: engine.shard.gates().obstacles[Obstacle::Disk as usize].is_some(),
            }),
            requests: Some(engine.stats().counts.requests()),
            evicted_keys: Some(engine.shard.data().counters().evicted),
            ..Totals::default()
        }
    }

    /// A key that is growing is in demand too, and so shows before the walk comes round to it.
    fn consider_hottest(&mut self, engine: &Engine) {
        for key in engine.stats().heat.hottest() {
            self.sizes.consider(key.entry(engine.shard.keyspace()).map_or(0, entry_bytes), || key.clone());
        }
    }

    fn biggest_so_far(&mut self, engine: &Engine, count: usize) -> Biggest {
        let (keyspace, owned) = (engine.shard.keyspace(), engine.shard.ownership().owned());
        self.consider_hottest(engine);
        let found: Vec<Known> = self.sizes.biggest(keyspace, &owned).take(count).cloned().collect();
        let slots = keyspace.databases().iter().flat_map(|database| database.slots());
        let total = slots.filter(|(number, _)| owned.contains(*number)).map(|(_, slot)| slot.len() as u64).sum();
        let examined = self.sizes.progress(total);
        Biggest { keys: found.iter().map(|key| describe(engine, key)).collect(), examined, total }
    }

    fn why_not_ready(&self, engine: &Engine) -> Option<&'static str> {
        let is_in_sync = |cluster: &Arc<Membership>| {
            let topology = cluster.adopted.borrow();
            let mut servers = topology.groups.values().flat_map(|group| &group.servers);
            servers.any(|server| server.run == cluster.run && server.standing.is_in_sync())
        };
        let obstacles = [
            (engine.shard.gates().loading, "it is loading its data"),
            (!self.cluster.as_ref().is_none_or(is_in_sync), "it is not in sync with its group"),
            (engine.shard.gates().suspended, "it is between roles"),
            (engine.shard.gates().primary_lost, "it has lost its primary"),
        ];
        obstacles.into_iter().find_map(|(stands, why)| stands.then_some(why))
    }
}

fn describe(engine: &Engine, key: &Known) -> KeyFacts {
    key.describe(engine.shard.keyspace(), engine.shard.clock().unix_ms(), engine.stats().heat.of_key(key))
}

fn find(engine: &Engine, db: usize, KeyId { slot, hash }: KeyId) -> Option<KeyFacts> {
    let database =
        engine.shard.keyspace().databases().get(db).filter(|_| engine.shard.ownership().owned().contains(slot))?;
    Some(describe(engine, &Known::new(db, Key::new(database.slot(slot).entry_by_hash(hash)?.key()))))
}

fn hottest(engine: &Engine, count: usize) -> Vec<KeyFacts> {
    let owned = engine.shard.ownership().owned();
    let keys = engine.stats().heat.hottest().into_iter().filter(|key| owned.contains(key.slot));
    keys.take(count).map(|key| describe(engine, key)).collect()
}

fn slow_log(engine: &Engine, count: usize) -> Vec<SlowCommand> {
    let entries = engine.stats().slow_log.entries().take(count).map(|entry| SlowCommand {
        unix_ms: entry.at as u64,
        micros: entry.cost,
        arguments: entry.args.iter().map(|arg| printable::escape(arg)).collect(),
        client: printable::escape(&entry.addr),
    });
    entries.collect()
}

fn figures(engine: &Engine, clients: &Clients) -> Vec<Figure> {
    let (traffic, counters) = (clients.traffic(), engine.shard.data().counters());
    vec![
        ("primary", "Whether it is a primary", (!engine.shard.gates().replica).into()),
        ("slots", "Slots that its group owns", engine.shard.ownership().owned().len() as u64),
        ("keys", "Keys in all databases", engine.shard.keyspace().len() as u64),
        ("memory_bytes", "Memory in use", used_bytes() as u64),
        ("fragmented_bytes", "Free memory in sparse pages", occupancy().spare as u64),
        ("max_memory_bytes", "maxmemory, or 0", engine.config().maxmemory),
        ("clients", "Open connections, proxies' links among them", clients.count() as u64),
        ("log_offset_bytes", "The end of the log of writes", engine.shard.log().offset()),
        ("connections_total", "Connections accepted", traffic.connections),
        ("rejected_connections_total", "Connections turned away", traffic.rejected_connections),
        ("input_bytes_total", "Bytes read from clients", traffic.input_bytes),
        ("output_bytes_total", "Bytes written to clients", traffic.output_bytes),
        ("keyspace_hits_total", "Reads that found their key", counters.hits.get()),
        ("keyspace_misses_total", "Reads that did not", counters.misses.get()),
        ("requests_total", "Commands from clients: not those of a log or a script", engine.stats().counts.requests()),
        ("expired_keys_total", "Keys that expired", counters.expired),
        ("evicted_keys_total", "Keys evicted for maxmemory", counters.evicted),
        ("defrag_moves_total", "Allocations moved out of sparse pages", engine.shard.defragmenter().moved()),
    ]
}
