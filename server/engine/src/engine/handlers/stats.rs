//! SLOWLOG, COMMANDLOG, LATENCY and HOTKEYS.

use kiloslot_proto::commands;

use super::prelude::*;
use crate::stats::CommandLog;
use crate::stats::hot_keys::{self, HotKeys};

pub(super) const HANDLERS: &[(&str, Handler)] = &[
    ("slowlog|get", slow_log),
    ("slowlog|len", |engine, call| len(&engine.stats.slow_log, call.out)),
    ("slowlog|reset", |engine, call| reset(&mut engine.stats.slow_log, call.out)),
    ("commandlog|get", command_log),
    ("commandlog|len", |engine, call| len(named(engine, call.args)?, call.out)),
    ("commandlog|reset", |engine, call| reset(named(engine, call.args)?, call.out)),
    ("latency|histogram", histogram),
    ("latency|latest", latency),
    ("latency|history", latency),
    ("latency|graph", latency),
    ("latency|doctor", latency),
    ("latency|reset", latency),
    ("module|list", nothing),
    ("hotkeys|start", start_hot_keys),
    ("hotkeys|stop", stop_hot_keys),
    ("hotkeys|get", get_hot_keys),
    ("hotkeys|reset", reset_hot_keys),
];

fn slow_log(engine: &mut Engine, Call { session, args, out, .. }: Call) -> Result<()> {
    let count = match args.len() {
        0 => 10,
        1 => count(args)?,
        _ => return Err(args.unknown_usage()),
    };
    engine.stats.slow_log.write(count, session.is_link(), out);
    Ok(())
}

fn command_log(engine: &mut Engine, Call { session, args, out, .. }: Call) -> Result<()> {
    let count = count(args)?;
    named(engine, args).map(|log| log.write(count, session.is_link(), out))
}

fn count(args: &mut Args) -> Result<usize> {
    const BAD_COUNT: Error = Error::fixed("ERR count should be greater than or equal to -1");
    Ok(usize::try_from(args.integer_or(-1..=i64::MAX, BAD_COUNT)?).unwrap_or(usize::MAX))
}

fn named<'a>(engine: &'a mut Engine, args: &mut Args) -> Result<&'a mut CommandLog> {
    match () {
        () if args.flag("SLOW") => Ok(&mut engine.stats.slow_log),
        () if args.flag("LARGE-REQUEST") => Ok(&mut engine.stats.costs.large_requests),
        () if args.flag("LARGE-REPLY") => Ok(&mut engine.stats.costs.large_replies),
        () => Err(Error::fixed("ERR type should be one of the following: slow, large-request, large-reply")),
    }
}

fn len(log: &CommandLog, out: &mut Reply) -> Result<()> {
    out.count(log.entries().len());
    Ok(())
}

fn reset(log: &mut CommandLog, out: &mut Reply) -> Result<()> {
    log.clear();
    out.ok();
    Ok(())
}
fn nothing(_: &mut Engine, Call { out, .. }: Call) -> Result<()> {
    out.array(0);
    Ok(())
}

fn latency(engine: &mut Engine, Call { args, out, .. }: Call) -> Result<()> {
    let threshold_ms = engine.config().latency_monitor_threshold;
    engine.shard.delays_mut().spikes().answer(args.command(), &args.request(), threshold_ms, out);
    Ok(())
}

/// For each command that has run: how many calls took less than each power of two of microseconds.
fn histogram(engine: &mut Engine, Call { args, out, .. }: Call) -> Result<()> {
    let names = Vec::from_iter(args.rest().filter_map(commands::find).map(|command| command.id));
    let is_wanted = |command: &commands::Command| {
        args.request().len() == 2 || names.contains(&command.id) || names.contains(&command.top_level().id)
    };
    let latencies = engine
        .stats
        .counts
        .by_command()
        .filter(|(it, _)| !it.is(commands::Flags::INTERNAL) && is_wanted(it))
        .map(|(it, counts)| (it.name, &counts.latency));
    let latencies = Vec::from_iter(latencies.filter(|(_, latency)| latency.count() > 0));
    out.map(latencies.len());
    for (name, latency) in latencies {
        let mut steps = Vec::from_iter((0..40).map(|power| (1 << power, latency.count_below(1 << power))));
        steps.retain(|&(_, count)| count > 0);
        steps.dedup_by_key(|&mut (_, count)| count);
        out.bulk(name);
        out.map(2);
        out.bulk("calls");
        out.count(latency.count() as usize);
        out.bulk("histogram_usec");
        out.map(steps.len());
        steps.iter().flat_map(|&(micros, count)| [micros, count as usize]).for_each(|number| out.count(number));
    }
    Ok(())
}

/// The last measurement, stopped if its time is up.
fn current(engine: &mut Engine) -> Option<&mut HotKeys> {
    let hot_keys = engine.stats.costs.hot_keys.as_deref_mut()?;
    hot_keys.heed_deadline(engine.shard.clock().unix_ms());
    Some(hot_keys)
}

fn start_hot_keys(engine: &mut Engine, Call { args, out, .. }: Call) -> Result<()> {
    if current(engine).is_some_and(|hot_keys| hot_keys.is_running()) {
        return Err(Error::fixed("ERR hotkey tracking session already in progress"));
    }
    engine.stats.costs.hot_keys = Some(Box::new(hot_keys::start(args, engine.shard.clock().unix_ms())?));
    engine.stats.costs.adopt(engine.shard.config());
    out.ok();
    Ok(())
}

fn stop_hot_keys(engine: &mut Engine, Call { out, .. }: Call) -> Result<()> {
    let now = engine.shard.clock().unix_ms();
    match current(engine).filter(|hot_keys| hot_keys.is_running()) {
        Some(hot_keys) => {
            hot_keys.stop(now);
            out.ok();
        }
        None => out.null(),
    }
    engine.stats.costs.adopt(engine.shard.config());
    Ok(())
}

fn get_hot_keys(engine: &mut Engine, Call { session, out, .. }: Call) -> Result<()> {
    let now = engine.shard.clock().unix_ms();
    match current(engine) {
        // A proxy needs the count, to cut the joined rankings.
        Some(hot_keys) if session.is_link() => {
            out.array(2);
            hot_keys.write(now, out);
            out.count(hot_keys.count());
        }
        Some(hot_keys) => {
            out.array(1);
            hot_keys.write(now, out);
        }
        None => out.null(),
    }
    Ok(())
}

fn reset_hot_keys(engine: &mut Engine, Call { out, .. }: Call) -> Result<()> {
    if current(engine).is_some_and(|hot_keys| hot_keys.is_running()) {
        return Err(Error::fixed("ERR hotkey tracking session in progress, stop tracking first"));
    }
    engine.stats.costs.hot_keys = None;
    out.ok();
    Ok(())
}
