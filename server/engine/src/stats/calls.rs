//! Counts of commands and of errors.

use kiloslot_proto::commands::{self, Command, Flags};
use kiloslot_proto::stats::{ErrorCounts, Histogram};

use crate::info::Info;
pub struct Counts {
    /// By the command's id.
    commands: Vec<CommandCounts>,
    calls: u64,
    /// Those that came from a log or from a script.
    indirect_calls: u64,
    errors: ErrorCounts,
}
#[derive(Clone, Default)]
pub struct CommandCounts {
    pub calls: u64,
    pub nanos: u64,
    /// Turned away before they started.
    pub rejected: u64,
    pub failed: u64,
    pub latency: Histogram,
    untimed: u64,
}

impl Default for Counts {
    fn default() -> Self {
        Self {
            commands: vec![CommandCounts::default(); commands::COUNT],
            calls: 0,
            indirect_calls: 0,
            errors: ErrorCounts::default(),
        }
    }
}

impl Counts {
    pub fn calls(&self) -> u64 {
        self.calls
    }

    /// The commands that clients have sent. A script is one, whatever it runs.
    pub fn requests(&self) -> u64 {
        let public = self.by_command().filter(|(command, _)| !command.is(Flags::INTERNAL));
        public.map(|(_, it)| it.calls + it.rejected).sum::<u64>().saturating_sub(self.indirect_calls)
    }

    /// The call that was just counted came from a log or from a script.
    #[inline]
    pub(crate) fn count_as_no_request(&mut self) {
        self.indirect_calls += 1;
    }

    pub fn error_replies(&self) -> u64 {
        self.errors.total()
    }

    pub fn by_command(&self) -> impl Iterator<Item = (&'static Command, &CommandCounts)> {
        commands::ALL.iter().zip(&self.commands)
    }

    /// A command was turned away before it started.
    pub fn count_rejection(&mut self, command: Option<&Command>, error: &[u8]) {
        command.inspect(|command| self.commands[command.id].rejected += 1);
        self.errors.count(error);
    }

    /// `error` is `None` where it has been counted already.
    pub(crate) fn count_failure(&mut self, command: &Command, error: Option<&[u8]>) {
        self.commands[command.id].failed += 1;
        error.inspect(|error| self.errors.count(error));
    }
    /// `nanos` is `None` for a call whose time the next one's will include. They then share it evenly.
    #[inline]
    pub(crate) fn count_call(&mut self, command: &Command, nanos: Option<u64>) {
        let stats = &mut self.commands[command.id];
        self.calls += 1;
        stats.calls += 1;
        stats.untimed += 1;
        if let Some(nanos) = nanos {
            let calls = std::mem::take(&mut stats.untimed);
            stats.nanos += nanos;
            stats.latency.record_many(if calls == 1 { nanos / 1000 } else { nanos / 1000 / calls }, calls);
        }
    }

    pub fn write_command_stats(&self, info: &mut Info) {
        for (command, stats) in self.by_command() {
            let (calls, micros, rejected, failed) = (stats.calls, stats.nanos / 1000, stats.rejected, stats.failed);
            if calls + rejected + failed > 0 {
                let mean = micros as f64 / calls.max(1) as f64;
                let value = format!(
                    "calls={calls},usec={micros},usec_per_call={mean:.2},rejected_calls={rejected},failed_calls={failed}"
                );
                info.field(format_args!("cmdstat_{}", command.name), value);
            }
        }
    }

    pub fn write_error_stats(&self, info: &mut Info) {
        for (code, count) in self.errors.by_code() {
            info.field(format_args!("errorstat_{code}"), format_args!("count={count}"));
        }
    }

    pub fn write_latency_stats(&self, info: &mut Info) {
        for (command, stats) in self.by_command().filter(|(_, stats)| stats.calls > 0) {
            let [p50, p99, p999] = [0.5, 0.99, 0.999].map(|share| stats.latency.quantile(share).unwrap_or(0.0));
            let value = format!("p50={p50:.3},p99={p99:.3},p99.9={p999:.3}");
            info.field(format_args!("latency_percentiles_usec_{}", command.name), value);
        }
    }
}
