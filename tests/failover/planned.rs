//! Changes of primary that no client notices.

use kiloslot_testkit::{Load, Shape, wait_until};

use crate::{epoch, group_of};

#[test]
fn promote_causes_no_error_and_no_full_sync() {
    for durability in ["replicated", "async"] {
        let cluster = Shape { server_args: &["--durability", durability], ..group_of(3) }.start();
        let load = Load::counters(cluster.addr(), "counter", false);
        let mut consumer = cluster.client();
        consumer.send("BLPOP jobs 0");
        for index in [1, 2, 0] {
            let successor = cluster.name(1, index);
            assert!(cluster.admin(&format!("promote {successor}")).contains(&successor));
            load.wait_for_a_round();
        }
        cluster.client().expect(&[("RPUSH jobs one", "1")]);
        consumer.expect_next(r#"["jobs", "one"]"#);
        load.finish();
        let full_syncs: i64 = cluster.groups[&1].iter().map(|server| server.client().info_number("sync_full")).sum();
        assert_eq!((epoch(&cluster, 1), full_syncs), (4, 2));
    }
}

#[test]
fn a_rolling_restart_is_invisible() {
    let mut cluster = Shape { server_args: &["--appendonly", "yes"], ..group_of(2) }.start();
    let load = Load::counters(cluster.addr(), "counter", false);
    for (index, by_signal) in [(1, true), (0, true), (1, false)] {
        let server = &mut cluster.groups.get_mut(&1).unwrap()[index];
        if by_signal {
            server.signal(libc::SIGTERM);
        } else {
            server.client().send("SHUTDOWN").expect_closed();
        }
        assert!(server.wait().success());
        load.wait_for_a_round();
        server.restart();
        cluster.wait_until_ready();
    }
    load.finish();
    cluster.wait_until_it_leads(1, 0);
    let events = cluster.admin("events");
    assert!(events.contains("it is stopping") && !events.contains("stopped answering"), "{events}");
}

#[test]
fn a_primary_that_hangs_is_replaced_by_force_with_no_loss() {
    let mut cluster = Shape { server_args: &["--enable-debug-command", "yes"], ..group_of(2) }.start();
    let mut direct = cluster.primary(1).client();
    direct.expect(&[("SET a 1", "OK")]).send("DEBUG SLEEP 1000");
    assert!(!cluster.admin(&format!("promote {} --force", cluster.name(1, 1))).contains("lost"));
    cluster.client().expect(&[("INCR a", "2")]);
}

#[test]
fn a_promotion_that_cannot_be_made_safely_changes_nothing() {
    let mut cluster = group_of(1).start();
    let load = Load::counters(cluster.addr(), "counter", false);
    let refusal =
        |cluster: &kiloslot_testkit::Cluster, what: &str| cluster.try_admin(&format!("promote {what}")).unwrap_err();
    assert!(refusal(&cluster, "1").contains("it has no replica"));
    assert!(refusal(&cluster, "9").contains("there is no group 9"));
    assert!(refusal(&cluster, "nowhere:1").contains("has no server"));
    cluster.add_server(1, &["--replica-priority", "0"]);
    cluster.add_server(1, &[]);
    cluster.wait_until_ready();
    assert!(refusal(&cluster, &cluster.name(1, 1)).contains("priority 0"));
    cluster.groups[&1][2].freeze();
    wait_until("the replica to be dropped", || cluster.group_status(1)["servers"][2]["in_sync"] == false);
    assert!(refusal(&cluster, &format!("{} --force", cluster.name(1, 2))).contains("not up and in sync"));
    load.finish();
    assert_eq!(epoch(&cluster, 1), 1);
}
