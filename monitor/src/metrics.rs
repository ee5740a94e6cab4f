//! Prometheus's text format. Figures are read when they are asked for, so there is no registry to keep up to date.

use std::collections::BTreeMap;
use std::fmt::{Display, Write};

use kiloslot_proto::stats::{CommandStats, Histogram};

/// Bucket bounds are powers of two of a microsecond, from 4 µs to 17 s.
const BOUND_BITS: std::ops::RangeInclusive<u32> = 2..=24;

/// One answer to a scrape. Every name is given the prefix `kiloslot_`.
#[derive(Default)]
pub struct Metrics {
    text: String,
}

/// A metric whose header is written and whose samples are to come.
pub struct Family<'a> {
    text: &'a mut String,
    name: String,
}

/// A name, what it means, and the value. A name that ends in `_total` is a counter's.
pub type Figure = (&'static str, &'static str, u64);

type Labels<'a> = &'a [(&'a str, &'a str)];

impl Metrics {
    pub fn gauge(&mut self, name: &str, help: &str) -> Family<'_> {
        self.family(name, "gauge", help)
    }

    pub fn counter(&mut self, name: &str, help: &str) -> Family<'_> {
        self.family(name, "counter", help)
    }

    /// Metrics without labels, under names that start with `part`.
    pub fn figures(&mut self, part: &str, figures: &[Figure]) {
        for (name, help, value) in figures {
            let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
            self.family(&format!("{part}_{name}"), kind, help).is(value);
        }
    }

    /// The counts and latencies of each command, under names that start with `part`.
    pub fn commands(&mut self, part: &str, commands: &BTreeMap<String, CommandStats>) {
        let mut calls = self.counter(&format!("{part}_commands_total"), "Commands received");
        commands.iter().for_each(|(name, stats)| calls.with(&[("command", name)], stats.calls));
        let mut errors = self.counter(&format!("{part}_command_errors_total"), "Commands answered with an error");
        commands.iter().for_each(|(name, stats)| errors.with(&[("command", name)], stats.errors));
        let mut times = self.family(&format!("{part}_command_duration_seconds"), "histogram", "Time to answer");
        commands.iter().for_each(|(name, stats)| times.histogram(("command", name), &stats.latency));
    }

    pub fn into_text(self) -> String {
        self.text
    }

    fn family(&mut self, name: &str, kind: &str, help: &str) -> Family<'_> {
        let name = format!("kiloslot_{name}");
        _ = writeln!(self.text, "# HELP {name} {help}.\n# TYPE {name} {kind}");
        Family { text: &mut self.text, name }
    }
}

impl Family<'_> {
    /// The only sample of a metric without labels.
    pub fn is(mut self, value: impl Display) {
        self.with(&[], value);
    }

    pub fn with(&mut self, labels: Labels, value: impl Display) {
        self.sample("", labels, value);
    }

    fn histogram(&mut self, label: (&str, &str), histogram: &Histogram) {
        for micros in BOUND_BITS.map(|bits| 1u64 << bits) {
            let bound = (micros as f64 / 1e6).to_string();
            self.sample("_bucket", &[label, ("le", &bound)], histogram.count_below(micros));
        }
        self.sample("_bucket", &[label, ("le", "+Inf")], histogram.count());
        self.sample("_sum", &[label], histogram.sum_micros() as f64 / 1e6);
        self.sample("_count", &[label], histogram.count());
    }

    fn sample(&mut self, suffix: &str, labels: Labels, value: impl Display) {
        _ = write!(self.text, "{}{suffix}", self.name);
        for (at, (name, text)) in labels.iter().enumerate() {
            let text = text.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n");
            _ = write!(self.text, "{}{name}=\"{text}\"", if at == 0 { '{' } else { ',' });
        }
        _ = writeln!(self.text, "{} {value}", if labels.is_empty() { "" } else { "}" });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_label_cannot_end_its_line() {
        let mut metrics = Metrics::default();
        metrics.gauge("up", "Up").with(&[("zone", "a\"} 1\n\\"), ("group", "1")], 0);
        let sample = r#"kiloslot_up{zone="a\"} 1\n\\",group="1"} 0"#;
        assert_eq!(metrics.into_text(), format!("# HELP kiloslot_up Up.\n# TYPE kiloslot_up gauge\n{sample}\n"));
    }

    #[test]
    fn buckets_are_cumulative() {
        let mut stats = CommandStats { calls: 3, ..CommandStats::default() };
        [5, 100, 60_000_000].into_iter().for_each(|micros| stats.latency.record(micros));
        let mut metrics = Metrics::default();
        metrics.commands("proxy", &[("get".into(), stats)].into());
        let text = metrics.into_text();
        for (bound, count) in [("0.000004", 0), ("0.000008", 1), ("0.000128", 2), ("16.777216", 2), ("+Inf", 3)] {
            let line = format!("proxy_command_duration_seconds_bucket{{command=\"get\",le=\"{bound}\"}} {count}\n");
            assert!(text.contains(&line), "{line} is not in {text}");
        }
    }
}
