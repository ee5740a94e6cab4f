//! Metrics and health routes of all three kinds of process, and the files in deploy/ that name them.

use std::collections::BTreeSet;
use std::net::SocketAddr;

use kiloslot_testkit::{Cluster, Port, Server, Shape, wait_for, wait_until};

use crate::get;

fn proxy_http_addr(cluster: &Cluster) -> SocketAddr {
    wait_for("the proxy to be listed", || cluster.status()["proxies"][0]["http_addr"].as_str()?.parse().ok())
}

fn value(metrics: &str, sample: &str) -> Option<f64> {
    metrics.lines().find_map(|line| line.strip_prefix(sample)?.strip_prefix(' ')?.parse().ok())
}

#[test]
fn a_server_and_a_proxy_count_each_command() {
    let (cluster, port) = (Cluster::start(), Port::reserve());
    let server = Server::start(&["--http-port", &port.number().to_string()]);
    let processes = [("server", server.client(), port.addr()), ("proxy", cluster.client(), proxy_http_addr(&cluster))];
    for (part, mut client, addr) in processes {
        client.pipeline(["SET a text", "GET a", "GET a", "GET b", "INCR a"]);
        let metrics = get(addr, "/metrics").body;
        let of = |sample: &str| value(&metrics, &format!("kiloslot_{part}_{sample}"));
        assert_eq!(of(r#"commands_total{command="get"}"#), Some(3.0), "{metrics}");
        assert_eq!(of(r#"command_errors_total{command="incr"}"#), Some(1.0));
        assert_eq!(of(r#"command_duration_seconds_bucket{command="get",le="+Inf"}"#), Some(3.0));
        assert_eq!(of("clients"), Some(1.0));
        assert!(value(&metrics, "kiloslot_process_resident_bytes") > Some(1e6));
        assert!(metrics.lines().all(|line| line.starts_with("kiloslot_") || line.starts_with("# ")));
        assert_eq!((get(addr, "/healthz").status, get(addr, "/readyz").status), (200, 200));
    }
}

#[test]
fn a_proxy_that_is_stopping_is_alive_but_not_ready() {
    let mut cluster = Cluster::start();
    let (addr, key, mut client) = (proxy_http_addr(&cluster), cluster.key_in(1, "k"), cluster.client());
    cluster.primary(1).freeze();
    client.send_raw(format!("PING\r\nGET {key}\r\n")).expect_next("PONG");
    cluster.proxies[0].signal(libc::SIGTERM);
    wait_until("the proxy to say so", || get(addr, "/readyz").status == 503);
    assert_eq!(get(addr, "/healthz").status, 200);
    cluster.primary(1).thaw();
    client.expect_next("nil");
}

#[test]
fn a_dashboard_without_its_coordinator_is_alive_but_not_ready() {
    let mut cluster = Shape { groups: 1, etcd_members: 1, ..Shape::default() }.start();
    let addr = cluster.dashboards[0].addr();
    assert_eq!(get(addr, "/readyz").status, 200);
    cluster.etcd = None;
    wait_until("the dashboard to say so", || get(addr, "/readyz").body.contains("the coordinator does not answer"));
    assert_eq!((get(addr, "/readyz").status, get(addr, "/healthz").status), (503, 200));
    assert_eq!(value(&get(addr, "/metrics").body, "kiloslot_cluster_coordinator_up"), Some(0.0));
}

fn metric_names(text: &str) -> BTreeSet<&str> {
    let words = text.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
    words.filter(|word| word.starts_with("kiloslot_")).collect()
}

#[test]
fn every_metric_that_the_alerts_and_the_grafana_dashboard_name_exists() {
    let (mut cluster, port) = (Cluster::start(), Port::reserve());
    cluster.add_server(3, &["--http-port", &port.number().to_string()]).client().expect(&[("PING", "PONG")]);
    let (dashboard, mut client) = (cluster.dashboards[0].addr(), cluster.client());
    wait_until("the dashboard to count commands", || {
        client.call("GET a");
        value(&get(dashboard, "/metrics").body, r#"kiloslot_cluster_commands_total{command="get"}"#) > Some(0.0)
    });
    let scraped = [dashboard, proxy_http_addr(&cluster), port.addr()].map(|addr| get(addr, "/metrics").body).concat();
    let samples: String = scraped.split_inclusive('\n').filter(|line| !line.starts_with('#')).collect();

    let grafana = include_str!("../../deploy/monitoring/grafana.json");
    serde_json::from_str::<serde_json::Value>(grafana).unwrap();
    for file in [include_str!("../../deploy/monitoring/alerts.yml"), grafana] {
        let named = metric_names(file);
        assert!(named.len() >= 10);
        assert_eq!(&named - &metric_names(&samples), BTreeSet::new());
    }
}

#[test]
fn a_proxy_counts_each_command_of_a_block_and_those_that_it_does_not_know() {
    let cluster = Cluster::start();
    let (addr, mut client) = (proxy_http_addr(&cluster), cluster.client());
    client.pipeline(["MULTI", "SET {}a text", "INCR {}a", "SET {}b 1", "CLIENT ID", "EXEC", "NOPE", "NOPE 1"]);
    let metrics = get(addr, "/metrics").body;
    let of = |name: &str, command: &str| value(&metrics, &format!(r#"kiloslot_proxy_{name}{{command="{command}"}}"#));
    let calls = ["multi", "set", "incr", "client|id", "exec", "unknown"].map(|command| of("commands_total", command));
    assert_eq!(calls, [1.0, 2.0, 1.0, 1.0, 1.0, 2.0].map(Some), "{metrics}");
    assert_eq!(["exec", "unknown"].map(|command| of("command_errors_total", command)), [1.0, 2.0].map(Some));
    let timed = ["multi", "set", "exec"].map(|command| of("command_duration_seconds_count", command));
    assert_eq!(timed, [0.0, 0.0, 1.0].map(Some));
}
