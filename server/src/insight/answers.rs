//! The answers to a dashboard's questions about keys and traffic.

use kiloslot_proto::commands;
use kiloslot_proto::insight::{Biggest, KeyFacts, SlowCommand};
use kiloslot_proto::printable;
use kiloslot_proto::stats::{CommandStats, Persistence, Totals};
use kiloslot_store::Key;

use super::known::Known;
use crate::db::entry_bytes;
use crate::engine::{Engine, Handle, Obstacle};

/// With 1,000 keys to a step, some tens of milliseconds in all.
const STEPS_PER_QUESTION: usize = 100;

pub fn totals(engine: &mut Engine) -> Totals {
    let used = commands::ALL.iter().zip(&engine.stats.commands).filter(|(_, it)| it.calls + it.rejected > 0);
    let commands = used.filter(|(command, _)| !command.is(commands::Flags::INTERNAL)).map(|(command, it)| {
        let (calls, errors) = (it.calls + it.rejected, it.failed + it.rejected);
        (command.name.into(), CommandStats { calls, errors, latency: it.latency.clone() })
    });
    Totals {
        commands: commands.collect(),
        clients: engine.clients.len() as u64,
        topology_version: engine.topology.borrow().as_ref().map_or(0, |topology| topology.version),
        hits: engine.db.counters.hits.get(),
        misses: engine.db.counters.misses.get(),
        persistence: Some(Persistence {
            append_only: engine.config().appendonly,
            snapshots: !engine.config().save.is_empty(),
            failing: engine.gates.obstacles[Obstacle::Disk as usize].is_some(),
        }),
    }
}

pub fn key(engine: &Engine, db: usize, name: &[u8]) -> KeyFacts {
    describe(engine, &Known::new(db, Key::new(name)))
}

fn describe(engine: &Engine, key: &Known) -> KeyFacts {
    key.describe(&engine.db.keyspace, engine.clock.unix_ms(), engine.insight.heat.of_key(key))
}

pub fn hottest(engine: &Engine, count: usize) -> Vec<KeyFacts> {
    let owned = engine.ownership.owned();
    let keys = engine.insight.heat.hottest().into_iter().filter(|key| owned.contains(key.slot));
    keys.take(count).map(|key| describe(engine, key)).collect()
}

/// Takes the search further first. Clients are served between its steps.
pub async fn biggest(engine: &Handle, count: usize) -> Biggest {
    let step = |engine: &mut Engine| engine.insight.sizes.step(&engine.db.keyspace, &engine.ownership.owned());
    for _ in 0..STEPS_PER_QUESTION {
        if !engine.ask(step).await {
            break;
        }
    }
    engine.ask(move |engine| biggest_so_far(engine, count)).await
}

fn biggest_so_far(engine: &mut Engine, count: usize) -> Biggest {
    let (keyspace, owned, insight) = (&engine.db.keyspace, engine.ownership.owned(), &mut engine.insight);
    // A key that is growing is in demand too, and so shows before the walk comes round to it.
    for key in insight.heat.hottest() {
        insight.sizes.consider(key.entry(keyspace).map_or(0, entry_bytes), || key.clone());
    }
    let found: Vec<Known> = insight.sizes.biggest(keyspace, &owned).take(count).cloned().collect();
    let slots = keyspace.databases().iter().flat_map(|database| database.slots());
    let total = slots.filter(|(number, _)| owned.contains(*number)).map(|(_, slot)| slot.len() as u64).sum();
    let examined = insight.sizes.progress(total);
    Biggest { keys: found.iter().map(|key| describe(engine, key)).collect(), examined, total }
}

pub fn slow_log(engine: &Engine, count: usize) -> Vec<SlowCommand> {
    let entries = engine.slow_log.entries.iter().take(count).map(|entry| SlowCommand {
        unix_ms: entry.at as u64,
        micros: entry.cost,
        arguments: entry.args.iter().map(|arg| printable::escape(arg)).collect(),
        client: printable::escape(&entry.addr),
    });
    entries.collect()
}
