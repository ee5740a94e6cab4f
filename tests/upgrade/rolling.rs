//! One process at a time, under traffic and moves, with no error and no loss.

use kiloslot_testkit::Contents;

use crate::Member::{Dashboard, Proxy, Server};
use crate::traffic::Traffic;
use crate::*;

const SERVERS: [Member; 4] = [Server(1, 0), Server(2, 1), Server(1, 1), Server(2, 0)];
const PROXIES: [Member; 2] = [Proxy(0), Proxy(1)];
const DASHBOARDS: [Member; 2] = [Dashboard(0), Dashboard(1)];

/// An old cluster with a client at each of its two proxies.
struct Busy {
    cluster: Cluster,
    contents: Contents,
    traffic: [Option<Traffic>; 2],
    /// What the clients that have finished should find.
    written: Vec<(String, String)>,
    steps: usize,
}

impl Busy {
    fn start(etcd_members: usize, server_args: &[&str]) -> Self {
        let shape = Shape { replicas: 1, proxies: 2, dashboards: 2, etcd_members, server_args, ..Shape::default() };
        let cluster = start_old(Shape { dashboard_config: "move-batch-bytes = 100000", ..shape });
        cluster.client().fill_with_every_type("every-");
        let contents = cluster.client().contents();
        let traffic = [0, 1].map(|at| Some(Traffic::start(cluster.proxies[at].addr(), &format!("first{at}"))));
        Self { cluster, contents, traffic, written: Vec::new(), steps: 0 }
    }

    /// Each while a third of the slots change hands.
    fn replace(&mut self, members: &[Member], program: &Path) {
        for &member in members {
            println!("{member:?} becomes {}", program.display());
            self.steps += 1;
            self.cluster.admin(&format!("migrate 342-682 --to {} --rate 1mb", 1 + self.steps % 2));
            if let Proxy(at) = member {
                self.written.extend(self.traffic[at].take().map(Traffic::finish));
                replace(&mut self.cluster, member, program);
                self.traffic[at] =
                    Some(Traffic::start(self.cluster.proxies[at].addr(), &format!("step{}", self.steps)));
            } else {
                replace(&mut self.cluster, member, program);
            }
            self.cluster.admin("moves --wait");
            self.traffic.iter().flatten().for_each(Traffic::wait_for_a_round);
        }
    }

    fn finish_upgrade(&mut self) {
        assert_eq!(self.cluster.admin("upgrade finish").trim(), "The cluster is at level 2.");
        // The first restart of a primary with the records of the new level.
        self.replace(&[Server(1, 0), Server(1, 1)], &new());
    }

    /// Everything must be there after a crash of all servers.
    fn expect_all_kept(mut self) {
        self.written.extend(self.traffic.into_iter().flatten().map(Traffic::finish));
        for server in self.cluster.groups.values().flatten() {
            server.client().expect(&[("SAVE", "OK")]);
            assert!(!server.dir().join("set-aside").exists());
        }
        self.cluster.groups.values_mut().flatten().for_each(|server| server.kill());
        self.cluster.groups.values_mut().flatten().for_each(|server| server.restart());
        wait_until_healthy(&mut self.cluster);
        let mut client = self.cluster.client();
        self.written.iter().for_each(|(read, reply)| _ = client.expect(&[(read, reply)]));
        let mut found = client.contents();
        found.retain(|(_, key), _| key.bytes().starts_with(b"every-"));
        assert!(found == self.contents, "the keys from before the upgrade differ");
    }
}

#[test]
fn servers_first_and_dashboards_last() {
    let mut busy = Busy::start(0, AOF);
    busy.replace(&[&SERVERS[..], &PROXIES, &DASHBOARDS].concat(), &new());
    busy.finish_upgrade();
    busy.expect_all_kept();
}

#[test]
fn dashboards_first_and_servers_last_on_etcd() {
    let mut busy = Busy::start(1, AOF);
    busy.replace(&[&DASHBOARDS[..], &PROXIES, &SERVERS].concat(), &new());
    busy.finish_upgrade();
    busy.expect_all_kept();
}

#[test]
fn proxies_first_and_then_in_a_random_order_with_snapshots_only() {
    let (mut busy, mut rest) = (Busy::start(0, &["--save", "3600 1"]), [&SERVERS[..], &DASHBOARDS].concat());
    kiloslot_testkit::rng().shuffle(&mut rest);
    busy.replace(&[&PROXIES[..], &rest].concat(), &new());
    busy.finish_upgrade();
    busy.expect_all_kept();
}

#[test]
fn every_process_can_go_back() {
    let mut busy = Busy::start(0, AOF);
    let mut all = [&SERVERS[..], &PROXIES, &DASHBOARDS].concat();
    for program in [new(), old()] {
        kiloslot_testkit::rng().shuffle(&mut all);
        busy.replace(&all, &program);
    }
    busy.expect_all_kept();
}
