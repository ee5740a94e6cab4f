//! The proxy, on real processes.

mod blocking;
mod connection;
mod keyspace;
mod limits;
mod order;
mod outages;
mod peers;
mod pubsub;
mod running;
mod scripts;
mod tls;
mod tools;
mod transactions;

use kiloslot_testkit::{Client, Cluster, Shape, wait_until};

/// In a new cluster of two groups, `foo` and `{foo}...` belong to group 1, and `a` and `{a}...` to group 2.
#[test]
fn the_keys_of_these_tests_lie_in_different_groups() {
    let mut cluster = Cluster::start();
    cluster.client().expect(&[("SET foo 1", "OK"), ("SET a 2", "OK")]);
    cluster.primary(1).client().expect(&[("KEYS *", r#"["foo"]"#)]);
    cluster.primary(2).client().expect(&[("KEYS *", r#"["a"]"#)]);
}

fn cluster_with(proxy_config: &str) -> Cluster {
    Shape { proxy_config, ..Shape::default() }.start()
}

#[track_caller]
fn wait_for_info(client: &mut Client, field: &str, value: i64) {
    wait_until(&format!("{field} to be {value}"), || client.info_number(field) == value);
}
