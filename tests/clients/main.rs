//! Real client libraries and job queues, unmodified and with their default settings, through a proxy over three groups.
//!
//! Each program beside this file finds the proxy's port in `PORT`, and fails by exiting with an error. `make test` installs
//! what they need.

mod rust;

use std::path::{Path, PathBuf};
use std::process::Command;

use kiloslot_testkit::{Cluster, Process, Shape};

fn cluster(proxies: usize, proxy_config: &str) -> Cluster {
    Shape { groups: 3, proxies, proxy_config, ..Shape::default() }.start()
}

fn root() -> PathBuf {
    env!("CARGO_MANIFEST_DIR").into()
}

/// Starts a program such as `python/library.py`, in its own folder.
fn spawn(program: &str, args: &[&str], cluster: &Cluster) -> Process {
    let path = root().join("tests/clients").join(program);
    let mut command = match Path::new(program).extension().and_then(|it| it.to_str()) {
        Some("py") => Command::new(root().join("target/clients/python/bin/python")),
        Some("js") => Command::new("node"),
        _ => Command::new("ruby"),
    };
    command.arg(&path).args(args).current_dir(path.parent().unwrap());
    command.env("PORT", cluster.addr().port().to_string()).env("PYTHONDONTWRITEBYTECODE", "1");
    Process::spawn(program, command)
}

fn run(program: &str, args: &[&str], cluster: &Cluster) {
    assert!(spawn(program, args, cluster).wait().success(), "{program} failed");
}

/// A queue's program runs rounds of jobs, and checks each round, until it finds the key `enough`. Meanwhile every slot
/// moves, and then most move again.
fn run_while_slots_move(program: &str) {
    let cluster = cluster(1, "");
    let mut queue = spawn(program, &[], &cluster);
    queue.wait_for_log("round 1 done");
    for line in ["migrate 342-682 --to 3", "migrate 0-341 --to 2", "migrate 683-1023 --to 1", "migrate 200-900 --to 2"]
    {
        cluster.admin(&format!("{line} --wait"));
    }
    cluster.client().expect(&[("SET enough 1", "OK")]);
    assert!(queue.wait().success(), "{program} failed");
}

#[test]
fn redis_py() {
    run("python/library.py", &[], &cluster(1, ""));
}

#[test]
fn ioredis_and_node_redis() {
    run("node/libraries.js", &[], &cluster(1, ""));
}

#[test]
fn sentinel_clients() {
    let cluster = cluster(2, "");
    run("python/discovery.py", &["sentinel"], &cluster);
    run("node/discovery.js", &["sentinel"], &cluster);
}

#[test]
fn cluster_clients() {
    let cluster = cluster(2, "cluster-mode = true");
    cluster.client().expect_eventually("CLUSTER INFO", "...cluster_known_nodes:2...");
    run("python/discovery.py", &["cluster"], &cluster);
    run("node/discovery.js", &["cluster"], &cluster);
}

#[test]
fn the_recipes_in_the_manual() {
    let manual = root().join("docs/recipes.md");
    run("python/recipes.py", &[manual.to_str().unwrap()], &cluster(1, ""));
}

#[test]
fn rq() {
    run_while_slots_move("python/rq_jobs.py");
}

#[test]
fn celery() {
    run_while_slots_move("python/celery_jobs.py");
}

#[test]
fn bullmq() {
    run_while_slots_move("node/bullmq.js");
}

#[test]
fn sidekiq() {
    run_while_slots_move("ruby/sidekiq_jobs.rb");
}
