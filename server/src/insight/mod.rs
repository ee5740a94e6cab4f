//! What operators are told: the hottest and the biggest keys, any key by name, the slow log, and the metrics.

pub mod answers;
mod heat;
mod known;
pub mod monitor;
mod sizes;

#[derive(Default)]
pub struct Insight {
    pub heat: heat::Heat,
    sizes: sizes::Search,
}
