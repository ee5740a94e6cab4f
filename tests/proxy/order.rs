//! A client's order, through refusals.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;

use kiloslot_testkit::{Client, Cluster, Shape};

use crate::cluster_with;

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
