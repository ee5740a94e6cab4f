//! What a run leaves behind: counts of what happened, a digest of its course and, if asked for, lines to read.

use std::collections::BTreeMap;
use std::fmt::{Arguments, Write};

use tracing::field::Field;
use tracing::level_filters::LevelFilter;
use tracing::span::{Attributes, Id, Record};

use super::{now, running_process, world};

#[derive(Clone, Copy, Debug, PartialEq, PartialOrd, clap::ValueEnum)]
pub enum Detail {
    Nothing,
    /// Faults, operators, the topology, the processes' logs, and errors that clients get
    Events,
    /// Also every request and reply, and the processes' debug logs
    Requests,
    /// Also all that is sent between processes
    Bytes,
}

pub struct Trace {
    detail: Detail,
    pub digest: u64,
    /// By topic and name.
    pub counts: BTreeMap<(&'static str, &'static str), u64>,
}

impl Trace {
    pub fn new(detail: Detail) -> Self {
        Self { detail, digest: 0, counts: BTreeMap::new() }
    }

    pub fn digest(&mut self, word: u64) {
        self.digest = (self.digest.rotate_left(5) ^ word).wrapping_mul(0x517c_c1b7_2722_0a95);
    }
}

pub fn count(topic: &'static str, name: &'static str) {
    add(topic, name, 1);
}

pub fn add(topic: &'static str, name: &'static str, amount: u64) {
    world().trace.with(|trace| *trace.counts.entry((topic, name)).or_default() += amount);
}

pub fn shows(detail: Detail) -> bool {
    world().trace.with(|trace| trace.detail >= detail)
}

/// Writing a line must not change the run, so its arguments draw nothing.
pub fn line(detail: Detail, who: &str, text: Arguments) {
    if shows(detail) {
        super::memory::uncounted(|| println!("{:11.6} {who:<12} {text}", now().as_secs_f64()));
    }
}

#[macro_export]
macro_rules! say {
    ($who:expr, $($text:tt)*) => {
        $crate::world::trace::line($crate::world::trace::Detail::Events, $who, format_args!($($text)*))
    };
}

/// Puts the processes' own logs in the trace.
pub struct Logs(pub Detail);

impl tracing::Subscriber for Logs {
    fn enabled(&self, metadata: &tracing::Metadata) -> bool {
        metadata.is_event() && metadata.target().starts_with("kiloslot") && Some(*metadata.level()) <= self.most()
    }

    fn max_level_hint(&self) -> Option<LevelFilter> {
        Some(self.most().into())
    }

    fn event(&self, event: &tracing::Event) {
        super::memory::uncounted(|| {
            let mut text = String::new();
            event.record(&mut |_: &Field, value: &dyn std::fmt::Debug| _ = write!(text, "{value:?}"));
            let name = world().processes.with(|processes| processes.name(running_process()).to_owned());
            say!(&name, "{text}");
        });
    }

    fn new_span(&self, _: &Attributes) -> Id {
        Id::from_u64(1)
    }

    fn record(&self, _: &Id, _: &Record) {}
    fn record_follows_from(&self, _: &Id, _: &Id) {}
    fn enter(&self, _: &Id) {}
    fn exit(&self, _: &Id) {}
}

impl Logs {
    fn most(&self) -> Option<tracing::Level> {
        match self.0 {
            Detail::Nothing => None,
            Detail::Events => Some(tracing::Level::INFO),
            Detail::Requests | Detail::Bytes => Some(tracing::Level::DEBUG),
        }
    }
}
