//! What is measured of the commands that run.

mod calls;
pub(crate) mod command_log;
pub(crate) mod costs;
mod heat;
pub(crate) mod hot_keys;
mod known;

pub use self::calls::Counts;
pub use self::command_log::CommandLog;
pub use self::heat::Heat;
pub use self::known::Known;

#[derive(Default)]
pub struct Stats {
    pub counts: Counts,
    pub slow_log: CommandLog,
    pub heat: Heat,
    pub(crate) costs: costs::Costs,
}
