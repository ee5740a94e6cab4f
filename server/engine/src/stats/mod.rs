//! What is measured of the commands that run.

mod calls;
pub(crate) mod command_log;
pub(crate) mod costs;
mod heat;
pub(crate) mod hot_keys;
mod known;
mod recent;

use kiloslot_data::config::Config;

pub use self::calls::Counts;
pub use self::command_log::CommandLog;
pub use self::heat::Heat;
pub use self::known::Known;
use crate::ids::ConnectionId;

#[derive(Default)]
pub struct Stats {
    pub counts: Counts,
    pub slow_log: CommandLog,
    pub heat: Heat,
    pub(crate) costs: costs::Costs,
    slow_micros: u64,
    /// The running request has entered a log of commands, and only its proxy knows the client.
    pub has_unnamed: bool,
}

impl Stats {
    pub(crate) fn adopt(&mut self, config: &Config) {
        self.slow_log.set_max_len(config.slowlog_max_len);
        self.costs.adopt(config);
        let spike_micros = Some(config.latency_monitor_threshold.saturating_mul(1000)).filter(|&micros| micros > 0);
        self.slow_micros = (config.slowlog_log_slower_than as u64).min(spike_micros.unwrap_or(u64::MAX));
    }

    /// A quicker command enters neither the slow log nor LATENCY.
    #[inline]
    pub fn slow_micros(&self) -> u64 {
        self.slow_micros
    }

    /// `request` is a link, and the number of a request there.
    pub fn name_client(&mut self, request: (ConnectionId, u64), addr: &[u8], name: &[u8]) {
        let logs = [&mut self.slow_log, &mut self.costs.large_requests, &mut self.costs.large_replies];
        logs.into_iter().for_each(|log| log.name_client(request, addr, name));
    }
}
