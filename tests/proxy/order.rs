//! A client's order, through refusals and across links.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;

use kiloslot_testkit::{Client, Cluster, Shape, wait_until};

use crate::{cluster_with, wait_for_info};

/// Repeats `work` on several connections while all slots move to one group, to the other, and back.
fn during_moves(cluster: &Cluster, work: impl Fn(&mut Client, usize, i64) + Sync) {
    let done = AtomicBool::new(false);
    thread::scope(|scope| {
        for number in 0..3 {
            let (mut client, done, work) = (cluster.proxies[number % cluster.proxies.len()].client(), &done, &work);
            scope.spawn(move || {
                (0..).take_while(|_| !done.load(Relaxed)).for_each(|round| work(&mut client, number, round))
            });
        }
        let moves = ["0-1023 --to 2", "0-1023 --to 1", "512-1023 --to 2"];
        let outcome = moves.iter().try_for_each(|step| cluster.try_admin(&format!("migrate {step} --wait")).map(drop));
        done.store(true, Relaxed);
        outcome.unwrap();
    });
    assert!(cluster.proxies.iter().any(|proxy| proxy.client().info_number("proxy_refusals") > 0));
}

#[test]
fn pipelines_keep_their_order_and_see_their_own_writes_while_slots_move() {
    let cluster = Shape { proxies: 2, ..Shape::default() }.start();
    during_moves(&cluster, |client, number, round| {
        let (one, other) = (format!("{{foo}}{number}"), format!("{{a}}{number}"));
        let step =
            [format!("INCR {one}"), format!("INCR {other}"), format!("GET {one}"), format!("MGET {other} {one}")];
        let lines = (0..100).flat_map(|index| &step[..if index % 25 == 24 { 4 } else { 3 }]);
        let mut replies = client.pipeline(lines).into_iter().map(|reply| reply.to_string());
        for count in round * 100 + 1..=round * 100 + 100 {
            let expected =
                [format!("{count}"), format!("{count}"), format!(r#""{count}""#), format!(r#"["{count}", "{count}"]"#)];
            let expected = &expected[..if count % 25 == 0 { 4 } else { 3 }];
            assert_eq!(Vec::from_iter(replies.by_ref().take(expected.len())), expected);
        }
    });
}

#[test]
fn a_scattered_write_runs_once_on_each_key_while_slots_move() {
    let cluster = cluster_with(r#"cross-group-writes = "scatter""#);
    during_moves(&cluster, |client, number, _| {
        let step = [format!("MSET {{foo}}{number} 1 {{a}}{number} 2"), format!("DEL {{a}}{number} {{foo}}{number}")];
        for replies in client.pipeline(step.iter().cycle().take(100)).chunks(2) {
            assert!(replies[0].matches("OK") && replies[1].matches("2"), "{replies:?}");
        }
    });
}

#[test]
fn only_strict_ordering_keeps_a_later_write_behind_a_stalled_one() {
    let mut cluster = Cluster::start();
    let (mut usual, mut observer) = (cluster.client(), cluster.client());
    let mut strict = cluster.add_proxy(r#"ordering = "strict""#).client();
    strict.expect(&[("GET foo", "nil"), ("GET a", "nil")]);
    cluster.groups[&1][0].freeze();
    strict.send_raw("SET foo 1\r\nSET a strict\r\n");
    usual.send_raw("SET foo 2\r\nSET {a}x usual\r\n");
    observer.expect_eventually("GET {a}x", r#""usual""#).expect(&[("GET a", "nil")]);
    cluster.groups[&1][0].thaw();
    strict.expect_next("OK").expect_next("OK").expect(&[("GET a", r#""strict""#)]);
}

/// Sends a command while the primary of `a` is frozen, and checks that its reply waits for that server.
#[track_caller]
fn expect_after_thaw(cluster: &mut Cluster, client: &mut Client, command: &str, reply: &str) {
    let mut onlooker = cluster.client();
    client.expect(&[("CLIENT GETNAME", "nil")]);
    cluster.primary(2).freeze();
    client.send(command);
    wait_until("the proxy to take the command", || !onlooker.call("CLIENT LIST").text().contains("client|getname"));
    // Each of these passes through every thread, so a reply that needs no server has left by now.
    onlooker.pipeline(["CLIENT LIST"; 3]);
    client.stream().set_nonblocking(true).unwrap();
    assert!(client.stream().peek(&mut [0]).is_err(), "{command} was answered before the server knew");
    client.stream().set_nonblocking(false).unwrap();
    cluster.primary(2).thaw();
    client.expect_next(reply);
}

#[test]
fn a_subscriber_is_no_longer_counted_once_its_end_is_answered() {
    let mut cluster = Cluster::start();
    for (command, reply) in [("UNSUBSCRIBE", r#">["unsubscribe", "a", 0]"#), ("RESET", "RESET"), ("QUIT", "OK")] {
        let mut subscriber = cluster.client().resp3();
        subscriber.call("SUBSCRIBE a");
        expect_after_thaw(&mut cluster, &mut subscriber, command, reply);
        cluster.client().expect(&[("PUBLISH a x", "0")]);
    }
    let (mut subscriber, mut admin) = (cluster.client(), cluster.client());
    subscriber.call("SUBSCRIBE a");
    expect_after_thaw(&mut cluster, &mut admin, "CLIENT KILL TYPE pubsub", "1");
    admin.expect(&[("PUBLISH a x", "0")]);
}

#[test]
fn a_waiter_takes_nothing_once_its_end_is_answered() {
    let mut cluster = Cluster::start();
    for command in ["CLIENT KILL ID", "CLIENT UNBLOCK"] {
        let (mut waiter, mut admin) = (cluster.client(), cluster.client());
        let id = waiter.call("CLIENT ID").integer();
        waiter.send("BLPOP a 0");
        wait_for_info(&mut cluster.primary(2).client(), "blocked_clients", 1);
        expect_after_thaw(&mut cluster, &mut admin, &format!("{command} {id}"), "1");
        admin.expect(&[("RPUSH a x", "1"), ("LPOP a", r#""x""#)]);
    }
}
