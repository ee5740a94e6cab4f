//! What benchmarks have in common: settings, cores and CPU clocks, load from redis-benchmark, and tables.

mod cpu;
mod load;
mod peers;
mod table;

use std::path::PathBuf;

pub use self::cpu::{Core, cpu_time, machine};
pub use self::load::Load;
pub use self::peers::{OURS, PEERS, SERVERS};
pub use self::table::Table;

#[derive(clap::Args)]
pub struct Settings {
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u32).range(1..))]
    pub rounds: u32,
    /// Multiplies the amount of work, as in 0.1 for a quick look
    #[arg(long, default_value_t = 1.0)]
    pub scale: f64,
    /// A Predixy binary to compare with
    #[arg(long, value_name = "PATH")]
    pub predixy: Option<PathBuf>,
}

impl Settings {
    pub fn scaled(&self, amount: usize) -> usize {
        ((amount as f64 * self.scale) as usize).max(1)
    }
}
