//! LATENCY: the spikes of each kind of event. A server keeps its own, and a proxy joins those of the primaries.

use std::collections::BTreeMap;
use std::fmt::Write;

use crate::commands::Command;
use crate::resp::{Reply, Request};

const KEPT_SPIKES: usize = 160;
const GRAPH_ROWS: u64 = 4;

#[derive(Default)]
pub struct Latencies(BTreeMap<String, Spikes>);

#[derive(Default)]
struct Spikes {
    /// The milliseconds of the worst one in each second of Unix time.
    by_second: BTreeMap<u64, u64>,
    /// Of those that are no longer kept, too.
    worst_ms: u64,
}

impl Latencies {
    pub fn add(&mut self, event: &str, unix_seconds: u64, milliseconds: u64) {
        let by_second = &mut self.raise(event, milliseconds).by_second;
        by_second.entry(unix_seconds).and_modify(|it| *it = milliseconds.max(*it)).or_insert(milliseconds);
        if by_second.len() > KEPT_SPIKES {
            by_second.pop_first();
        }
    }

    /// A spike whose time is no longer known.
    pub fn add_worst(&mut self, event: &str, milliseconds: u64) {
        self.raise(event, milliseconds);
    }

    fn raise(&mut self, event: &str, milliseconds: u64) -> &mut Spikes {
        let spikes = self.0.entry(event.into()).or_default();
        spikes.worst_ms = spikes.worst_ms.max(milliseconds);
        spikes
    }

    /// Answers LATEST, HISTORY, GRAPH, DOCTOR and RESET.
    pub fn answer(&mut self, command: &Command, request: &Request, threshold_ms: u64, out: &mut Reply) {
        let name = String::from_utf8_lossy(request.get(2).unwrap_or_default());
        match (command.own_name(), self.0.get(&*name)) {
            ("latest", _) => self.write_latest(out),
            ("history", None) => out.array(0),
            ("history", Some(spikes)) => {
                out.array(spikes.by_second.len());
                for (&second, &milliseconds) in &spikes.by_second {
                    out.array(2);
                    [second, milliseconds].into_iter().for_each(|number| out.integer(number as i64));
                }
            }
            ("graph", None) => out.error(format!("ERR No samples available for event '{name}'")),
            ("graph", Some(spikes)) => out.verbatim(spikes.graph(&name)),
            ("doctor", _) => out.verbatim(self.report(threshold_ms)),
            _ => {
                let before = self.0.len();
                self.0.retain(|event, _| request.len() > 2 && !request.args().skip(2).any(|it| it == event.as_bytes()));
                out.count(before - self.0.len());
            }
        }
    }

    fn write_latest(&self, out: &mut Reply) {
        out.array(self.0.len());
        for (event, spikes) in &self.0 {
            let (second, milliseconds) = spikes.by_second.last_key_value().unwrap_or((&0, &0));
            out.array(4);
            out.bulk(event);
            [*second, *milliseconds, spikes.worst_ms].into_iter().for_each(|number| out.integer(number as i64));
        }
    }

    fn report(&self, threshold_ms: u64) -> String {
        if self.0.is_empty() {
            return match threshold_ms {
                0 => "Latency is not sampled. CONFIG SET latency-monitor-threshold <milliseconds> turns that on.\n"
                    .into(),
                _ => format!("Nothing has taken {threshold_ms} ms or longer.\n"),
            };
        }
        let mut text = String::new();
        for (event, Spikes { by_second, worst_ms }) in &self.0 {
            let (count, sum) = (by_second.len(), by_second.values().sum::<u64>());
            let advice = match event.as_str() {
                "command" => "SLOWLOG GET names the commands.",
                "aof-write" => "The disk is slow to take writes.",
                "expire-cycle" | "eviction-cycle" => "Big keys were deleted, or the server was kept from running.",
                _ => "Such a command is slow only on a huge value, or when the server is kept from running.",
            };
            let mean = sum / count.max(1) as u64;
            let _ = writeln!(text, "{event}: {count} spikes of {mean} ms on average, at worst {worst_ms} ms. {advice}");
        }
        text
    }
}

impl Spikes {
    /// A column for each spike, the oldest first.
    fn graph(&self, event: &str) -> String {
        let all = self.by_second.values().copied();
        let (low, high) = (all.clone().min().unwrap_or(0), all.clone().max().unwrap_or(0));
        let mut text = format!("{event} - high {high} ms, low {low} ms (all time high {} ms)\n", self.worst_ms);
        for row in (0..GRAPH_ROWS).rev() {
            text.extend(all.clone().map(|it| if it * GRAPH_ROWS > high * row { '#' } else { ' ' }).chain(['\n']));
        }
        text
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::commands::resolve;
    use crate::resp::{OwnedRequest, Protocol};

    #[test]
    fn a_second_keeps_its_worst_spike_and_old_ones_go() {
        let mut latencies = Latencies::default();
        latencies.add("command", 0, 900);
        (1..=KEPT_SPIKES as u64)
            .for_each(|second| [7, 9, 8].into_iter().for_each(|ms| latencies.add("command", second, ms)));
        let mut ask = |line: &str| {
            let (request, mut out) = (OwnedRequest::from_args(Vec::from_iter(line.split(' '))), Vec::new());
            latencies.answer(
                resolve(&request.request()).unwrap(),
                &request.request(),
                1,
                &mut Reply::new(&mut out, Protocol::Resp2),
            );
            String::from_utf8(out).unwrap().replace("\r\n", " ")
        };
        assert_eq!(ask("LATENCY LATEST"), "*1 *4 $7 command :160 :9 :900 ");
        assert!(ask("LATENCY HISTORY command").starts_with("*160 *2 :1 :9 "));
        assert!(ask("LATENCY GRAPH command").contains("high 9 ms, low 9 ms (all time high 900 ms)\n####"));
        assert_eq!(["RESET other", "RESET", "LATEST"].map(|it| ask(&format!("LATENCY {it}"))), [":0 ", ":1 ", "*0 "]);
    }
}
