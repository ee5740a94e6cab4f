//! Clients that wait.

use std::collections::BTreeSet;

use kiloslot_testkit::Cluster;

use crate::wait_for_info;

#[test]
fn waiters_share_a_link_and_each_gets_one_element() {
    let mut cluster = Cluster::start();
    let (mut client, mut server) = (cluster.client(), cluster.primary(2).client());
    let mut waiters = Vec::from_iter((0..200).map(|_| cluster.client()));
    waiters.iter_mut().for_each(|waiter| _ = waiter.send("BLPOP a 0").send("PING"));
    wait_for_info(&mut server, "blocked_clients", 200);
    assert!(server.info_number("connected_clients") < 10);

    waiters.truncate(150);
    wait_for_info(&mut server, "blocked_clients", 150);
    client.pipeline((0..200).map(|number| format!("RPUSH a {number}")));
    let taken = BTreeSet::from_iter(waiters.iter_mut().map(|waiter| waiter.read().items()[1].text()));
    assert_eq!(taken.len(), 150);
    waiters[0].expect_next("PONG");
    client.expect(&[("LLEN a", "50")]);
}

#[test]
fn a_wait_ends_by_its_timeout_or_by_client_unblock() {
    let cluster = Cluster::start();
    let (mut waiter, mut admin) = (cluster.client(), cluster.client());
    let id = waiter.expect(&[("BLPOP a 0.01", "nil"), ("BLPOP a -1", "-ERR timeout is negative")]).call("CLIENT ID");
    for (how, reply) in [("TIMEOUT", "nil"), ("ERROR", "-UNBLOCKED ...")] {
        waiter.send("BZPOPMIN a 0");
        admin.expect_eventually(&format!("CLIENT UNBLOCK {id} {how}"), "1");
        waiter.expect_next(reply);
    }
}

#[test]
fn waiters_follow_their_key_when_it_moves() {
    let mut cluster = Cluster::start();
    let (mut client, mut popper, mut reader) = (cluster.client(), cluster.client(), cluster.client());
    client.expect(&[("XADD {a}log 1-1 old 1", r#""1-1""#)]);
    popper.send("BLPOP a 0");
    reader.send("XREAD BLOCK 0 STREAMS {a}log $");
    wait_for_info(&mut cluster.primary(2).client(), "blocked_clients", 2);
    // The proxy comes back to the new owner only after the entry is there.
    cluster.proxies[0].freeze();
    cluster.admin("migrate 512-1023 --to 1 --wait");
    cluster.primary(1).client().expect_eventually("XADD {a}log 2-1 new 2", r#""2-1""#);
    cluster.proxies[0].thaw();
    reader.expect_next(r#"[["{a}log", [["2-1", ["new", "2"]]]]]"#);
    client.expect(&[("RPUSH a x", "1")]);
    popper.expect_next(r#"["a", "x"]"#);
}
