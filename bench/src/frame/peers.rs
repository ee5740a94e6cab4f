//! The servers that are compared.

use kiloslot_testkit::{Peer, Server};

type Start = fn(&[&str]) -> Server;

pub const OURS: &str = "Kiloslot";
pub const PEERS: [&str; 2] = ["Redis 8.8", "Valkey 9.1"];
pub const SERVERS: [(&str, Start); 3] =
    [(OURS, Server::start), (PEERS[0], |args| Peer::Redis8.start(args)), (PEERS[1], |args| Peer::Valkey9.start(args))];
