//! What is newer than Redis 7.0, beyond what the differential test covers.

mod admin;
mod config;
mod fields;
mod formats;
mod level;
mod migrating;
mod protections;

use kiloslot_testkit::{Client, Server, wait_until};

/// A deadline in the year 2100.
const FAR: &str = "4102444800000";

/// Has `replica` follow `primary`, and waits for its first sync.
fn follow(replica: &Server, primary: &Server) {
    primary.client().expect(&[("CONFIG SET repl-diskless-sync-delay 0", "OK")]);
    let mut client = replica.client();
    client.expect(&[(&format!("REPLICAOF 127.0.0.1 {}", primary.port()), "OK")]);
    wait_until("the link to be up", || client.info("replication")["master_link_status"] == "up");
}

/// Sends commands of which none may fail.
#[track_caller]
fn run_all(client: &mut Client, lines: &str) {
    for line in lines.split(';').map(str::trim) {
        let reply = client.call(&line.replace("FAR", FAR));
        assert!(!reply.is_error(), "{line}: {reply}");
    }
}
