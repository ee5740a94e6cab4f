//! What operators are told: the hottest and the biggest keys, any key by name, the slow log, and the metrics.

pub mod answers;
pub mod costs;
mod heat;
pub mod hot_keys;
mod known;
pub mod monitor;
mod sizes;

pub use self::known::Known;

#[derive(Default)]
pub struct Insight {
    pub costs: costs::Costs,
    pub heat: heat::Heat,
    pub sizes: sizes::Search,
}
