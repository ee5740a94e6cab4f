//! The dashboard as operators meet it: the page, the API, `admin` and the metrics.

mod access;
mod browser;
mod caches;
mod clients;
mod events;
mod insight;
mod metrics;
mod openapi;
mod plans;
mod settings;
mod users;

use std::net::SocketAddr;

use kiloslot_testkit::{Cluster, Response, http};
use serde_json::Value;

#[track_caller]
fn get(addr: SocketAddr, path: &str) -> Response {
    http(addr, &format!("GET {path}"), &[], "").unwrap()
}

/// What `admin` prints with `--json`.
#[track_caller]
fn ask(cluster: &Cluster, line: &str) -> Value {
    serde_json::from_str(&cluster.admin(&format!("{line} --json"))).unwrap()
}
