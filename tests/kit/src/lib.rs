//! Starts real processes for tests and talks to them.
//!
//! Everything here blocks, and panics with the cause when something goes wrong. A process ends when its handle is
//! dropped, and a test that fails prints the logs of its processes.
//!
//! ```no_run
//! let server = kiloslot_testkit::Server::start(&[]);
//! server.client().expect(&[("MSET a 1 b 2", "OK"), ("MGET a nope b", r#"["1", nil, "2"]"#)]);
//! ```

mod certificates;
mod client;
mod cluster;
mod dataset;
mod etcd;
mod folders;
mod http;
mod load;
mod network;
mod port;
mod process;
mod seed;
mod server;
mod service;
mod up;
mod value;
mod wait;

pub use certificates::Certificates;
pub use client::{Client, words};
pub use cluster::{Cluster, Shape, admin};
pub use dataset::Contents;
pub use etcd::Etcd;
pub use folders::{copy_into, copy_of, log_file, names_in, temporary_dir};
pub use http::{Response, http};
pub use load::{Load, expect_filled, fill};
pub use network::Network;
pub use port::Port;
pub use process::{Process, kiloslot, program, run};
pub use seed::{rng, seed};
pub use server::{Peer, Redis, Server};
pub use service::Service;
pub use up::{Up, is_gone};
pub use value::Value;
pub use wait::{DEADLINE, assert_says, wait_for, wait_for_text, wait_until};
