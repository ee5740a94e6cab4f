//! Commands that cover the clients of all proxies.

use std::collections::BTreeSet;

use kiloslot_testkit::{Client, Cluster, Shape, assert_says, http, wait_until};

use crate::wait_for_info;

fn three_proxies() -> (Cluster, [Client; 3]) {
    let cluster = Shape { proxies: 3, ..Shape::default() }.start();
    let clients = [0, 1, 2].map(|index| cluster.proxies[index].client());
    (cluster, clients)
}

#[test]
fn any_proxy_lists_unblocks_and_kills_the_clients_of_all() {
    let (_cluster, [mut admin, mut worker, mut web]) = three_proxies();
    let ids = [&mut admin, &mut worker, &mut web].map(|client| client.call("CLIENT ID").integer());
    web.expect(&[("CLIENT SETNAME web", "OK"), ("WATCH a foo", "OK"), ("GET a", "nil")]);
    wait_for_info(&mut admin, "connected_clients", 3);
    let list = admin.call("CLIENT LIST").text();
    let listed = list.lines().map(|line| line[3..].split(' ').next().unwrap().parse().unwrap());
    assert_eq!(Vec::<i64>::from_iter(listed), Vec::from_iter(BTreeSet::from(ids)));
    let sent = format!(":{}\r\n+OK\r\n+OK\r\n$-1\r\n", ids[2]).len();
    admin.expect(&[(
        "CLIENT LIST NAME web",
        &format!("... watch=2 ... tot-net-in=113 tot-net-out={sent} tot-cmds=4..."),
    )]);

    worker.send("BLPOP queue 0");
    wait_for_info(&mut admin, "blocked_clients", 1);
    admin.expect(&[(&format!("CLIENT UNBLOCK {} ERROR", ids[1]), "1"), (&format!("CLIENT UNBLOCK {}", ids[1]), "0")]);
    worker.expect_next("-UNBLOCKED ...");
    admin.expect(&[(&format!("CLIENT KILL ID {}", ids[1]), "1"), ("CLIENT KILL TYPE normal", "1")]);
    worker.expect_closed();
    web.expect_closed();
}

#[test]
fn a_pause_holds_every_proxy_and_one_that_starts_later() {
    let (mut cluster, [mut admin, mut writer, _]) = three_proxies();
    std::thread::scope(|scope| {
        scope.spawn(|| while writer.pipeline(["MSET a 1 foo 1", "INCR counter", "EXISTS stop"])[2].integer() == 0 {});
        admin.expect_eventually("EXISTS counter", "1").expect(&[("CLIENT PAUSE 600000 WRITE", "OK")]);
        let count = admin.call("GET counter");
        let mut late = cluster.add_proxy("").client();
        late.expect(&[("CLIENT SETNAME late", "OK")]).send("SET stop 1");
        admin.expect_eventually("CLIENT LIST NAME late", "... qbuf=30 ...").expect(&[("EXISTS stop", "0")]);
        assert_eq!(admin.call("GET counter"), count);
        admin.expect(&[("CLIENT UNPAUSE", "OK")]);
        late.expect_next("OK");
    });
}

#[test]
fn a_proxy_that_is_out_of_reach_is_named() {
    let (mut cluster, [mut admin, mut other, _]) = three_proxies();
    let id = other.call("CLIENT ID").integer();
    cluster.proxies[2].kill();
    let error = format!("-ERR not done on all proxies: the proxy {} did not answer ...", cluster.proxies[2].addr());
    admin.expect(&[("CLIENT LIST", &error), ("CLIENT PAUSE 1", &error), ("CLIENT KILL USER default", &error)]);
    other.expect_closed();
    admin.expect(&[(&format!("CLIENT KILL ID {id}"), "0"), ("ACL SETUSER ann on", "OK")]);
    assert_eq!(["proxies", "proxies_unreachable"].map(|field| admin.info_number(field)), [3, 1]);
    cluster.proxies[2].restart();
    wait_until("the new run to stand for the old", || !admin.call("CLIENT LIST").is_error());
}

#[test]
fn a_user_and_a_setting_hold_on_all_proxies_once_they_are_made() {
    let (cluster, [mut admin, mut second, mut third]) = three_proxies();
    for round in 0..5 {
        admin.expect(&[(&format!("ACL SETUSER ann on resetpass >{round} +@all"), "OK")]);
        second.expect(&[(&format!("AUTH ann {round}"), "OK"), (&format!("CONFIG SET maxclients 10{round}"), "OK")]);
        assert_eq!(third.call("CONFIG GET maxclients").items()[1].text(), format!("10{round}"));
    }
    let port = cluster.status()["proxies"][0]["http_addr"].as_str().unwrap().parse().unwrap();
    let unsigned = http(port, "POST /ask/1", &[], r#"{"to":"00","unix_seconds":0,"ask":"unpause"}"#).unwrap();
    assert_says(&unsigned.body, "not signed");
}

#[test]
fn at_the_first_level_a_proxy_sees_only_its_own_clients() {
    let cluster = Shape { proxies: 2, is_at_first_level: true, ..Shape::default() }.start();
    let (mut admin, mut other) = (cluster.client(), cluster.proxies[1].client());
    other.expect(&[("CLIENT SETNAME other", "OK")]);
    admin.expect(&[("CLIENT LIST NAME other", r#""""#)]);
    cluster.admin("upgrade finish");
    admin.expect_eventually("CLIENT LIST NAME other", "...name=other ...");
}
