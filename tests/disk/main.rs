//! Snapshots, the append-only file, `check`, import and backup, on real processes and beside real Redis.

mod aof;
mod crashes;
mod damage;
mod dump;
mod full_disk;
mod import;

mod sample;
mod snapshots;

use std::path::{Path, PathBuf};

use kiloslot_testkit::{Client, Process, Server, kiloslot, wait_until};
use tempfile::TempDir;

const ALWAYS: &[&str] = &["--appendonly", "yes", "--appendfsync", "always"];
const AOF: &[&str] = &["--appendonly", "yes"];

/// A copy of a folder and of the folders in it.
fn copy_of(folder: &Path) -> TempDir {
    fn copy(from: &Path, to: &Path) {
        for entry in from.read_dir().unwrap().map(Result::unwrap) {
            let target = to.join(entry.file_name());
            if entry.path().is_dir() {
                std::fs::create_dir(&target).unwrap();
                copy(&entry.path(), &target);
            } else {
                std::fs::copy(entry.path(), target).unwrap();
            }
        }
    }
    let target = TempDir::new().unwrap();
    copy(folder, target.path());
    target
}

fn names_in(folder: &Path) -> Vec<String> {
    let mut names = Vec::from_iter(folder.read_dir().unwrap().map(|it| it.unwrap().file_name().into_string().unwrap()));
    names.sort();
    names
}

/// The log file that a server in this folder appends to.
fn log_file(folder: &Path) -> PathBuf {
    let folder = folder.join("appendonlydir");
    folder.join(names_in(&folder).iter().rfind(|name| name.ends_with(".incr.aof")).expect("there is a log"))
}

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

fn restarted(server: &mut Server) -> Client {
    server.restart();
    server.client()
}

#[track_caller]
fn assert_says(text: &str, part: &str) {
    assert!(text.contains(part), "expected {part:?} in: {text}");
}
