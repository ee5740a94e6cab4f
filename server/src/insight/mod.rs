//! What operators are told: the hottest and the biggest keys, any key by name, the slow log, and the metrics.

pub mod answers;
mod heat;
mod known;
pub mod monitor;
mod sizes;

pub use self::known::Known;

#[derive(Default)]
pub struct Insight {
    pub heat: heat::Heat,
    pub sizes: sizes::Search,
}
