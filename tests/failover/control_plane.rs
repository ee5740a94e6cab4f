//! Dashboards and etcd come and go.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpListener;
use std::sync::mpsc;

use kiloslot_testkit::{Cluster, DEADLINE, Load, Shape, http, wait_for, wait_until};
use serde_json::Value as Json;

use crate::{epoch, group_of};

#[test]
fn traffic_goes_on_without_etcd_and_without_dashboards() {
    let mut cluster = Shape { etcd_members: 1, ..group_of(2) }.start();
    let load = Load::counters(cluster.addr(), "counter", false);
    let is_missed = |cluster: &Cluster| cluster.status()["coordinator"]["error"].is_string();
    cluster.etcd.as_ref().unwrap().members[0].freeze();
    wait_until("etcd to be missed", || is_missed(&cluster));
    load.wait_for_a_round();
    cluster.etcd.as_mut().unwrap().kill();
    cluster.dashboards[0].kill();
    (0..20).for_each(|_| load.wait_for_a_round());
    cluster.etcd.as_mut().unwrap().restart();
    cluster.dashboards[0].restart();
    cluster.wait_until_ready();
    load.finish();
    assert_eq!(epoch(&cluster, 1), 1);
}

/// Puts the acting dashboard last, so that the test's own questions go to the other.
fn acting_last(cluster: &mut Cluster) {
    let acting = wait_for("a dashboard to act", || {
        cluster.status()["dashboards"].as_array()?.iter().find(|it| it["acting"] == true).map(|it| it["pid"].clone())
    });
    cluster.dashboards.sort_by_key(|dashboard| acting == dashboard.id());
}

#[test]
fn another_dashboard_carries_on_the_moves_and_failovers_of_a_killed_one() {
    let shape = Shape { dashboards: 2, replicas: 1, dashboard_config: "move-batch-bytes = 8000", ..Shape::default() };
    let mut cluster = shape.start();
    kiloslot_testkit::fill(&mut cluster.client(), 2000);
    acting_last(&mut cluster);
    cluster.admin("migrate 0-511 --to 2 --rate 10kb");
    wait_until("a batch to be moved", || cluster.status()["moves"][0]["slots_done"].as_u64() > Some(0));
    cluster.dashboards[1].kill();
    cluster.primary(2).kill();
    cluster.wait_until_it_leads(2, 1);
    cluster.admin("limit 0");
    cluster.admin("moves --wait");
    assert_eq!(cluster.group_status(2)["slot_count"], 1024);
    kiloslot_testkit::expect_filled(&mut cluster.client(), 2000);
}

#[test]
fn a_frozen_dashboard_that_wakes_changes_nothing() {
    let mut cluster = Shape { dashboards: 2, etcd_members: 1, ..group_of(3) }.start();
    acting_last(&mut cluster);
    cluster.primary(1).kill();
    cluster.dashboards[1].freeze();
    wait_until("a failover", || epoch(&cluster, 1) == 2);
    cluster.wait_until_ready();
    cluster.dashboards[0].wait_for_log("is now the controller");
    let successor = cluster.primary(1).id();
    kiloslot_testkit::admin(&[cluster.dashboards[1].addr(), cluster.dashboards[0].addr()], "status").unwrap();
    cluster.dashboards[1].thaw();
    cluster.dashboards[1].wait_for_log("this one stands by");
    cluster.client().expect(&[("SET a 1", "OK")]);
    let standby = cluster.dashboards[1].id();
    acting_last(&mut cluster);
    assert_eq!((epoch(&cluster, 1), cluster.primary(1).id(), cluster.dashboards[0].id()), (2, successor, standby));
}

/// Passes on the body of each POST. It fails the first.
fn serve_webhook(listener: TcpListener, bodies: mpsc::Sender<Json>) -> Option<()> {
    for (stream, status) in listener.incoming().flatten().zip([503].into_iter().chain(std::iter::repeat(200))) {
        let mut request = BufReader::new(&stream);
        let head = Vec::from_iter(request.by_ref().lines().map_while(Result::ok).take_while(|line| !line.is_empty()));
        head.first().filter(|line| *line == "POST /hook HTTP/1.1")?;
        let length = head.iter().find_map(|line| line.strip_prefix("content-length: "))?.parse().ok()?;
        bodies.send(serde_json::from_reader(request.take(length)).ok()?).ok()?;
        write!(&stream, "HTTP/1.1 {status} Status\r\nContent-Length: 0\r\n\r\n").ok()?;
    }
    None
}

#[test]
fn a_failover_shows_in_the_log_the_events_the_metrics_and_the_webhook() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let config = format!("webhook = 'http://{}/hook'", listener.local_addr().unwrap());
    let (sender, bodies) = mpsc::channel();
    std::thread::spawn(|| serve_webhook(listener, sender));
    let receive = || bodies.recv_timeout(DEADLINE).expect("the webhook is called");
    let mut cluster = Shape { dashboard_config: &config, ..group_of(2) }.start();
    assert_eq!(receive(), receive());
    cluster.primary(1).kill();
    let event = std::iter::repeat_with(receive).find(|event| event["kind"] == "failover").unwrap();
    assert_eq!((&event["severity"], &event["cluster"]), (&"warning".into(), &"default".into()));

    let message = event["message"].as_str().unwrap();
    cluster.dashboards[0].wait_for_log(message);
    assert!(cluster.admin("events").contains(message));
    let metrics = http(cluster.dashboards[0].addr(), "GET /metrics", &[], "").unwrap().body;
    assert!(metrics.contains("kiloslot_cluster_events_total{kind=\"failover\"} 1\n"), "{metrics}");
}
