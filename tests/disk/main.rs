//! Snapshots, the append-only file, `check`, import, export and backups, on real processes and beside real Redis.

mod aof;
mod archive;
mod bank;
mod crashes;
mod damage;
mod dump;
mod export;
mod full_disk;
mod import;

mod sample;
mod snapshots;
mod sources;

use std::path::Path;

use kiloslot_testkit::{
    Client, Process, Redis, Server, assert_says, copy_of, kiloslot, log_file, names_in, wait_until,
};
use tempfile::TempDir;

const ALWAYS: &[&str] = &["--appendonly", "yes", "--appendfsync", "always"];
const AOF: &[&str] = &["--appendonly", "yes"];

#[track_caller]
fn wait_for_info(client: &mut Client, field: &str, value: &str) {
    wait_until(&format!("{field} to be {value}"), || client.info("persistence")[field] == value);
}

#[track_caller]
fn wait_for_rewrite(client: &mut Client) {
    wait_for_info(client, "aof_rewrite_scheduled", "0");
    wait_for_info(client, "aof_rewrite_in_progress", "0");
    assert_eq!(client.info("persistence")["aof_last_bgrewrite_status"], "ok");
}

/// Runs `kiloslot` to its end: what it printed, as `Ok` if it succeeded.
fn run(args: &[&str], path: &Path) -> Result<String, String> {
    let mut command = kiloslot();
    command.args(args).arg(path);
    let mut process = Process::spawn(args[0], command);
    if process.wait().success() { Ok(process.log()) } else { Err(process.log()) }
}

/// What a server that refuses to start in this folder says.
#[track_caller]
fn refusal_to_start(folder: &Path, args: &[&str]) -> String {
    run(&[&["server", "--port", "0"], args, &["--dir"]].concat(), folder).expect_err("the server ended well")
}

fn url(redis: &Server) -> String {
    format!("redis://{}", redis.addr())
}

fn source(args: &[&str]) -> Server {
    Redis::start(&[&["--repl-diskless-sync-delay", "0"], args].concat())
}

fn restarted(server: &mut Server) -> Client {
    server.restart();
    server.client()
}
