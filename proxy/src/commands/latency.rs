//! LATENCY. Each primary samples its own events and commands, and the samples are joined.

use std::collections::BTreeMap;

use bytes::Bytes;
use kiloslot_proto::latency::Latencies;
use kiloslot_proto::resp::OwnedRequest;

use super::admin::from_every_primary;
use crate::failure::Result;
use crate::routes::Target;
use crate::tasks::{CallOptions, Task};
use crate::value;

fn number(list: &[u8], at: usize) -> u64 {
    value::integer(value::element(list, at)).max(0) as u64
}

/// LATEST, HISTORY, GRAPH, DOCTOR and RESET.
pub async fn spikes(task: Task) -> Result<Bytes> {
    let ask =
        async |words: &[&str]| task.call_primaries(&OwnedRequest::from_args(words), CallOptions::REPEATABLE).await;
    let (mut all, mut events) = (Latencies::default(), Vec::new());
    for latest in ask(&["LATENCY", "LATEST"]).await? {
        for entry in value::elements(&value::checked(latest)?) {
            let event = String::from_utf8_lossy(value::text(value::element(entry, 0))).into_owned();
            all.add(&event, number(entry, 1), number(entry, 2));
            all.add_worst(&event, number(entry, 3));
            events.extend((!events.contains(&event)).then_some(event));
        }
    }
    match task.command.own_name() {
        "latest" => events.clear(),
        "reset" => from_every_primary(&task).await.map(|_| events.clear())?,
        _ => {}
    }
    for event in &events {
        for history in ask(&["LATENCY", "HISTORY", event]).await? {
            value::elements(&history).for_each(|spike| all.add(event, number(spike, 0), number(spike, 1)));
        }
    }
    let threshold_ms = match task.command.own_name() {
        "doctor" => number(&task.ask(Target::Any, &[b"CONFIG", b"GET", b"latency-monitor-threshold"]).await?, 1),
        _ => 0,
    };
    task.reply(|out| all.answer(task.command, &task.args(), threshold_ms, out))
}

/// A server gives, for each bound, how many calls took less. Only the differences between those add up.
pub async fn histogram(task: Task) -> Result<Bytes> {
    let replies = from_every_primary(&task).await?;
    let mut commands = BTreeMap::<_, BTreeMap<i64, i64>>::new();
    for (name, facts) in replies.iter().flat_map(|reply| value::pairs(reply)) {
        let (buckets, mut below) = (commands.entry(value::text(name)).or_default(), 0);
        for (bound, count) in
            value::pairs(value::element(facts, 3)).map(|it| (value::integer(it.0), value::integer(it.1)))
        {
            *buckets.entry(bound).or_default() += count - std::mem::replace(&mut below, count);
        }
    }
    task.reply(|out| {
        out.map(commands.len());
        for (name, buckets) in commands {
            out.bulk(name);
            out.map(2);
            out.bulk("calls");
            out.integer(buckets.values().sum());
            out.bulk("histogram_usec");
            out.map(buckets.len());
            let mut below = 0;
            for (bound, count) in buckets {
                below += count;
                [bound, below].into_iter().for_each(|number| out.integer(number));
            }
        }
    })
}
