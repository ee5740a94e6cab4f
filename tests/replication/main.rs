//! Replication outside a cluster. Whatever both can do is tried with real Redis on either end.

mod commands;
mod limits;
mod resync;
mod stream;

use kiloslot_testkit::{Client, Redis, Server, wait_until};

type Start = fn(&[&str]) -> Server;

const OURS: Start = Server::start;
const REDIS: Start = |args| Redis::start(&[&["--repl-diskless-sync-delay", "0"], args].concat());
/// A primary and its replica.
const PAIRS: [(Start, Start); 3] = [(OURS, OURS), (OURS, REDIS), (REDIS, OURS)];

fn follow(replica: &Server, primary: &Server) {
    replica.client().expect(&[(&format!("REPLICAOF 127.0.0.1 {}", primary.port()), "OK")]);
    catch_up(replica, primary);
}

/// Until the replica is linked and has all that the primary has now.
#[track_caller]
fn catch_up(replica: &Server, primary: &Server) {
    let (mut replica, mut primary) = (replica.client(), primary.client());
    wait_until("the replica to catch up", || {
        let (ahead, behind) = (primary.info("replication"), replica.info("replication"));
        let same = |field: &str| ahead[field] == behind[field];
        behind["master_link_status"] == "up" && same("master_replid") && same("master_repl_offset")
    });
}

/// How many syncs were full, and how many partial.
fn syncs(primary: &Server) -> (i64, i64) {
    let mut client = primary.client();
    (client.info_number("sync_full"), client.info_number("sync_partial_ok"))
}

/// Values that do not compress.
fn fill(client: &mut Client, stem: &str, keys: usize, value_bytes: usize) {
    let mut rng = fastrand::Rng::with_seed(keys as u64);
    let mut value = vec![0; value_bytes];
    rng.fill(&mut value);
    let set = |index| vec![b"SET".to_vec(), format!("{stem}{index}").into_bytes(), value.clone()];
    assert!(client.pipeline_args(&Vec::from_iter((0..keys).map(set))).iter().all(|reply| reply.matches("OK")));
}
