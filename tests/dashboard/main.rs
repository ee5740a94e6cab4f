//! The dashboard as operators meet it: the page, the API, `admin` and the metrics.

mod access;
mod browser;
mod insight;
mod metrics;
mod openapi;
mod users;

use std::net::SocketAddr;

use kiloslot_testkit::{Response, http};

#[track_caller]
fn get(addr: SocketAddr, path: &str) -> Response {
    http(addr, &format!("GET {path}"), &[], "").unwrap()
}
