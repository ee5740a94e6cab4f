//! What each level has written, which every later release must open whole.
//!
//! `level-N/aof` and `level-N/snapshots` are folders of `kiloslot up` with two groups of two servers. Each was killed in
//! the middle of `MSET from0 70 to0 30`: the primary of group 1 has the decision, its replica does not, and group 2 has
//! only voted. The export and the backup are from just before that.

use std::fs;
use std::path::Path;

use kiloslot_testkit::{Client, Cluster, Port, Server, Service, Up, admin, copy_of, kiloslot, names_in, program};
use kiloslot_testkit::{wait_for_text, wait_until};
use serde_json::Value as Json;
use tempfile::TempDir;

const LEVELS: [u32; 2] = [1, 2];

struct Sample {
    dir: TempDir,
    /// The servers' ports, in place of those that the sample was made on, which others may have now.
    _ports: Vec<Port>,
}

impl Sample {
    fn of(level: u32) -> Self {
        let dir = copy_of(Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("tests/formats/level-{level}")));
        let folders = ["aof", "snapshots"].map(|name| dir.path().join(name).join("coordinator/default/topology"));
        let topologies = folders.map(|folder| folder.join(&names_in(&folder)[0]));
        let mut ports = Vec::new();
        for file in topologies.into_iter().chain([dir.path().join("export.json")]) {
            let mut topology: Json = serde_json::from_slice(&fs::read(&file).unwrap()).unwrap();
            for group in topology["groups"].as_object_mut().unwrap().values_mut() {
                for server in group["servers"].as_array_mut().unwrap() {
                    server["addr"] = ports.push_mut(Port::reserve()).addr().to_string().into();
                }
            }
            fs::write(file, topology.to_string()).unwrap();
        }
        Self { dir, _ports: ports }
    }

    fn path(&self, name: &str) -> String {
        self.dir.path().join(name).display().to_string()
    }
}

#[track_caller]
fn expect_data(client: &mut Client, transferred: &str) {
    client.expect_eventually("MGET from0 to0", transferred).expect(&[
        ("DBSIZE", "8"),
        ("PEXPIRETIME expiring", "4102444800000"),
        ("LRANGE list 0 -1", r#"["a", "7"]"#),
        ("SMEMBERS set", r#"["a"]"#),
        ("HGETALL hash", r#"["f", "v"]"#),
        ("ZSCORE zset a", r#""1.5""#),
        ("XPENDING stream group", r#"[1, "1-1", "1-1", [["reader", "1"]]]"#),
        ("FCALL seven 0", "7"),
        ("SELECT 5", "OK"),
        ("GET n", r#""1""#),
    ]);
}

#[track_caller]
fn expect_settings(client: &mut Client) {
    client.expect(&[("CONFIG GET maxmemory-samples", r#"["maxmemory-samples", "7"]"#), ("AUTH reader any", "OK")]);
}

#[test]
fn up_opens_each_folder_completes_its_transaction_and_raises_its_level() {
    for level in LEVELS {
        for (name, flags) in [("aof", ""), ("snapshots", "--appendonly no")] {
            let sample = Sample::of(level);
            // The second start reads what the first has made of it.
            for _ in 0..2 {
                let mut up = Up::start(Path::new(&sample.path(name)), flags);
                expect_data(&mut up.client(), r#"["70", "30"]"#);
                expect_settings(&mut up.client());
                wait_for_text("nothing to finish", || up.admin("upgrade status"));
                assert!(!up.admin("events").contains("aside"));
                assert!(up.process.terminate().success());
            }
        }
    }
}

#[test]
fn each_backup_is_imported() {
    for level in LEVELS {
        let (cluster, sample) = (Cluster::start(), Sample::of(level));
        cluster.admin(&format!("import {}", sample.path("backup")));
        expect_data(&mut cluster.client(), r#"["100", "0"]"#);
    }
}

/// A dashboard on an empty coordinator, into which it has restored the sample's export; and the coordinator's URL.
fn restore(sample: &Sample) -> (Service, String) {
    let (url, port, mut command) = (format!("file:{}", sample.path("coordinator")), Port::reserve(), kiloslot());
    command.args(["dashboard", "--coordinator", &url, "--listen", &port.addr().to_string()]);
    let dashboard = Service::start("dashboard", port, &command);
    admin(&[dashboard.addr()], &format!("topology restore {}", sample.path("export.json"))).unwrap();
    (dashboard, url)
}

#[test]
fn each_export_is_restored_at_its_level() {
    for level in LEVELS {
        let sample = Sample::of(level);
        let restored = admin(&[restore(&sample).0.addr()], "topology export").unwrap();
        let [before, after]: [Json; 2] =
            [fs::read_to_string(sample.path("export.json")).unwrap(), restored].map(|it| it.parse().unwrap());
        for field in ["/format", "/id", "/hash_key", "/owners", "/settings", "/users", "/groups/2/epoch"] {
            assert_eq!(before.pointer(field).expect(field), after.pointer(field).expect(field));
        }
    }
}

#[test]
fn the_servers_folders_of_level_1_join_its_restored_export() {
    let sample = Sample::of(1);
    let (dashboard, url) = restore(&sample);
    let start = |(group, number)| {
        let dir = copy_of(sample.path(&format!("aof/group-{group}/server-{number}")));
        Server::try_start(&program(), dir, &["--appendonly", "yes", "--coordinator", &url, "--group", group]).unwrap()
    };
    let _servers = [("1", 1), ("1", 2), ("2", 1), ("2", 2)].map(start);
    wait_until("the upgrade to be finished", || admin(&[dashboard.addr()], "upgrade finish").is_ok());
    let (port, mut command) = (Port::reserve(), kiloslot());
    command.args(["proxy", "--coordinator", &url, "--listen", &port.addr().to_string()]);
    let proxy = Service::start("proxy", port, &command);
    expect_data(&mut proxy.client(), r#"["70", "30"]"#);
    expect_settings(&mut proxy.client());
}
