//! `kiloslot up`, as a newcomer uses it.

use std::path::Path;

use kiloslot_testkit::{
    Client, Etcd, Port, Process, Up, admin, is_gone, kiloslot, temporary_dir, wait_for, wait_until,
};
use serde_json::{Value as Json, json};

fn spawn(dir: &Path, flags: &str) -> Process {
    let mut command = kiloslot();
    command.arg("up").arg("--dir").arg(dir).args(flags.split_whitespace());
    Process::spawn("up", command)
}

fn slots_of(up: &Up) -> Json {
    up.status()["groups"].as_array().unwrap().iter().map(|group| json!([group["id"], group["slots"]])).collect()
}

fn fill(up: &Up) {
    let replies = up.client().pipeline((0..500).map(|number| format!("SET key{number} {number}")));
    assert!(replies.iter().all(|reply| reply.matches("OK")));
}

#[track_caller]
fn expect_filled(up: &Up) {
    up.client().expect(&[("DBSIZE", "500"), ("MGET key0 key499", r#"["0", "499"]"#)]);
}

#[test]
fn a_cluster_comes_up_stops_and_comes_back_with_its_data() {
    let dir = temporary_dir();
    let mut up = Up::start(dir.path(), "--maxmemory 1gb --groups 3 --replicas 0 --databases 20 --protected-mode no");
    let slots = json!([[1, [[0, 341]]], [2, [[342, 682]]], [3, [[683, 1023]]]]);
    assert_eq!(slots_of(&up), slots);
    let server = &up.status()["groups"][0]["servers"][0];
    assert_eq!(server["role"], "primary");
    Client::connect(server["addr"].as_str().unwrap().parse().unwrap()).expect(&[
        ("CONFIG GET maxmemory", r#"["maxmemory", "1073741824"]"#),
        ("CONFIG GET appendonly", r#"["appendonly", "yes"]"#),
    ]);
    assert!(up.admin("status").contains("0-341 (342)"));
    Client::connect_as_stranger(up.proxy).expect(&[("SELECT 19", "OK"), ("GET a", "nil")]);
    fill(&up);

    let children = up.children();
    assert_eq!(children.len(), 5);
    assert!(up.process.terminate().success());
    assert!(children.iter().all(is_gone));
    let mut mistyped = spawn(dir.path(), "--port 0 --dashboard-port 0 --cluster defualt");
    assert!(!mistyped.wait().success() && mistyped.log().contains("belongs to another cluster"));
    let mut up = Up::start(dir.path(), "");
    assert_eq!(slots_of(&up), slots);
    expect_filled(&up);

    up.crash();
    expect_filled(&Up::start(dir.path(), ""));
}

#[test]
fn every_child_that_dies_is_started_again() {
    let (dir, etcd) = (temporary_dir(), Etcd::start(1));
    let up = Up::start(dir.path(), &format!("--coordinator {}", etcd.url()));
    fill(&up);
    let children = up.children();
    for &pid in &children {
        // SAFETY: a plain system call, on a process of this test's own.
        unsafe { libc::kill(pid, libc::SIGKILL) };
    }
    wait_until("the children to die", || children.iter().all(is_gone));
    wait_for("the proxy", || Client::try_connect(up.proxy).ok()).expect_eventually("DBSIZE", "500");
    wait_until("the dashboard", || admin(&[up.dashboard], "status").is_ok_and(|text| text.contains(": ready")));
    assert_eq!(up.children().len(), children.len());
}

#[test]
fn a_running_cluster_grows_and_shrinks() {
    let dir = temporary_dir();
    let mut up = Up::start(dir.path(), "");
    assert_eq!(up.status()["proxies"][0]["addr"], up.proxy.to_string());
    fill(&up);
    let before = up.children().len();
    assert!(up.admin("group add").contains("Group 3 is ready"));
    up.admin("rebalance --wait");
    assert_eq!(slots_of(&up), json!([[1, [[0, 341]]], [2, [[512, 852]]], [3, [[342, 511], [853, 1023]]]]));
    up.admin("group drain 1 --wait");
    up.admin("group remove 1");
    up.process.wait_for_log("of group 1 was removed");
    wait_until("its servers to stop", || up.children().len() == before);
    expect_filled(&up);

    let slots = slots_of(&up);
    assert!(up.process.terminate().success());
    let up = Up::start(dir.path(), "");
    assert_eq!(slots_of(&up), slots);
    expect_filled(&up);
}

#[test]
fn a_new_replica_takes_the_place_of_the_primary() {
    let dir = temporary_dir();
    let up = Up::start(dir.path(), "--groups 1");
    fill(&up);
    let servers = || up.status()["groups"][0]["servers"].as_array().unwrap().clone();
    let old = servers()[0].clone();
    let new: Json = serde_json::from_str(&up.admin("server add --group 1 --json")).unwrap();
    assert_eq!((servers().len(), &new["in_sync"]), (3, &json!(true)));
    up.admin(&format!("promote {}", new["addr"].as_str().unwrap()));
    up.admin(&format!("server remove {}", old["addr"].as_str().unwrap()));
    wait_until("the old primary to be stopped", || is_gone(&(old["pid"].as_i64().unwrap() as i32)));
    assert_eq!((servers().len(), &servers()[0]["id"]), (2, &new["id"]));
    expect_filled(&up);
}

#[test]
fn what_stops_a_start_is_named_in_one_line() {
    let (dir, closed) = (temporary_dir(), Port::reserve());
    let taken = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let port = taken.local_addr().unwrap().port();
    let refusal = |flags: &str, cause: &str| {
        let mut process = spawn(dir.path(), &format!("--dashboard-port 0 {flags}"));
        assert!(!process.wait().success());
        assert!(process.log().lines().count() == 1 && process.log().contains(cause), "{}", process.log());
    };
    refusal(&format!("--port {port}"), &format!("cannot listen on 127.0.0.1:{port}"));
    refusal(&format!("--port 0 --coordinator etcd://{}", closed.addr()), &closed.addr().to_string());
    refusal("--port 0 --maxmemroy 1gb", "did you mean 'maxmemory'");
    refusal("--port 0 --http-port 7101", "--http-port makes no sense for all the servers");
    refusal("--port 0 --tls-port 7001", "`up` sets up TLS by itself");
    let _running = Up::start(dir.path(), "--groups 1 --replicas 0");
    refusal("--port 0", "another `kiloslot up` is running");

    let flags = format!("--port 0 --dashboard-port 0 --coordinator file:{}/coordinator", dir.path().display());
    spawn(&dir.path().join("elsewhere"), &flags).wait_for_log("whose servers are not in");
}
