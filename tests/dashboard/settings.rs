//! Where the servers' settings come from.

use kiloslot_testkit::{Cluster, Shape, assert_says, wait_until};
use serde_json::{Value, json};

use crate::ask;

fn maxmemory(cluster: &Cluster) -> Value {
    let all = ask(cluster, "settings");
    all["settings"].as_array().unwrap().iter().find(|it| it["name"] == "maxmemory").unwrap().clone()
}

#[test]
fn a_setting_of_the_cluster_overrides_in_the_open_and_can_be_unset() {
    let mut cluster = Shape { groups: 1, server_args: &["--masterauth", "hush"], ..Shape::default() }.start();
    cluster.add_server(1, &["--maxmemory", "2gb"]);
    cluster.wait_until_ready();
    let before = maxmemory(&cluster);
    assert_eq!(
        json!([before["differs"], before["cluster"], before["values"][1]["source"]]),
        json!([true, null, "server"])
    );

    cluster.client().expect(&[("CONFIG SET maxmemory 1gb", "OK")]);
    wait_until("all to follow", || maxmemory(&cluster)["differs"] == false);
    let during = maxmemory(&cluster);
    assert_eq!(json!([during["overrides"], during["values"][0]["source"]]), json!([true, "cluster"]));
    assert_says(&cluster.admin("settings"), &format!("server, overridden  {}", cluster.name(1, 1)));
    cluster.server(1, 1).wait_for_log("overrides this server's");

    cluster.admin("settings unset MAXMEMORY");
    wait_until("each to have its own", || maxmemory(&cluster) == before);
    cluster.server(1, 1).client().expect(&[("CONFIG GET maxmemory", r#"["maxmemory", "2147483648"]"#)]);
    assert_says(&cluster.try_admin("settings unset maxmemory").unwrap_err(), "no setting");
    assert!(!cluster.admin("settings --all --json").contains("hush"));
}
