//! A record that vanishes unless it is renewed in time.

use std::time::Duration;

pub(crate) struct Lease {
    pub folder: &'static str,
    pub name: String,
    pub ttl: Duration,
    /// What etcd granted, while it lasts.
    pub granted: Option<i64>,
}
