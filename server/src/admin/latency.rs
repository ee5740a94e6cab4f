//! LATENCY.

use kiloslot_proto::commands;

use crate::engine::prelude::*;

pub const HANDLERS: &[(&str, Handler)] = &[
    ("latency|histogram", histogram),
    // No latency events are sampled, as in a Redis whose `latency-monitor-threshold` is 0.
    ("latency|latest", nothing),
    ("latency|history", nothing),
    ("latency|reset", |_, _, _, out| {
        out.count(0);
        Ok(())
    }),
];

pub(super) fn nothing(_: &mut Engine, _: &mut Session, _: &mut Args, out: &mut Reply) -> Result<()> {
    out.array(0);
    Ok(())
}

/// For each command that has run: how many calls took less than each power of two of microseconds.
fn histogram(engine: &mut Engine, _: &mut Session, args: &mut Args, out: &mut Reply) -> Result<()> {
    let names = Vec::from_iter(args.rest().filter_map(commands::find).map(|command| command.id));
    let is_wanted = |command: &commands::Command| {
        args.request().len() == 2 || names.contains(&command.id) || names.contains(&command.top_level().id)
    };
    let latencies =
        commands::public().filter(|it| is_wanted(it)).map(|it| (it.name, &engine.stats.commands[it.id].latency));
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
