//! What clients get without asking: messages, MONITOR's lines, and invalidations of their caches.

mod hub;
mod subscriptions;
mod tracking;

pub use self::hub::Pushes;
pub use self::tracking::Tracking;
