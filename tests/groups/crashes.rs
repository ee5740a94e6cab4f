//! Kills each party of a transaction before each of its messages in turn.

use std::net::TcpListener;
use std::sync::mpsc::TryRecvError;

use kiloslot_testkit::{Client, Cluster, Shape, wait_for};

use crate::expect_nothing_left;
use crate::relay::Relay;

/// Groups 2, 3 and 4 own the slots, and reach each other only through the relay.
fn relayed_cluster(relay: &Relay) -> (Cluster, [String; 3]) {
    let mut cluster = Shape { groups: 1, server_args: &["--appendonly", "yes"], ..Shape::default() }.start();
    for (group, slots) in [(2, "0-340"), (3, "341-681"), (4, "682-1023")] {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let port = listener.local_addr().unwrap().port().to_string();
        relay.forward(listener, cluster.add_server(group, &["--replica-announce-port", &port]).addr());
        wait_for("the group to take slots", || cluster.try_admin(&format!("migrate {slots} --to {group} --wait")).ok());
    }
    let keys = [2, 3, 4].map(|group| cluster.key_in(group, "key"));
    (cluster, keys)
}

/// The counters' common value, once all can be read.
fn agreed_value(client: &mut Client, keys: &[String; 3]) -> i64 {
    let read = format!("MGET {}", keys.join(" "));
    let values = wait_for("the keys to be served", || Some(client.call(&read)).filter(|reply| !reply.is_error()));
    assert!(values.items().iter().all(|value| *value == values.items()[0]), "a torn transaction: {values}");
    values.items()[0].integer()
}

fn kill_at_every_message(crash: impl Fn(&mut Cluster, &mut dyn FnMut())) {
    let relay = Relay::default();
    let (mut cluster, keys) = relayed_cluster(&relay);
    let block = ["MULTI".into()].into_iter().chain(keys.iter().map(|key| format!("INCR {key}"))).chain(["EXEC".into()]);
    let block: Vec<String> = block.collect();
    let mut commits = 0;
    for passing in 0.. {
        // This also opens the links, so that their greetings are not counted.
        let mut client = cluster.client();
        wait_for("a transaction to commit", || client.pipeline(&block).pop().filter(|reply| !reply.is_error()));
        let before = agreed_value(&mut client, &keys);
        expect_nothing_left(&mut cluster);

        let trap = relay.hold_after(passing);
        block.iter().for_each(|line| _ = client.send(line));
        let outcome = std::thread::spawn(move || (0..5).map(|_| client.try_read()).last().unwrap());
        let sprung = wait_for("the trap or the reply", || match trap.try_recv() {
            Err(TryRecvError::Empty) if !outcome.is_finished() => None,
            sprung => Some(sprung.ok()),
        });
        if sprung.is_none() {
            assert!(passing >= 8 && commits > 0, "only {passing} messages and {commits} commits");
            return;
        }
        let mut release = sprung;
        crash(&mut cluster, &mut || release = None);

        let outcome = outcome.join().unwrap().map_or("a closed connection".into(), |reply| reply.to_string());
        expect_nothing_left(&mut cluster);
        let added = agreed_value(&mut cluster.client(), &keys) - before;
        let allowed = match () {
            () if outcome.starts_with('[') => 1..=1,
            () if outcome.starts_with("-ERR unavailable") => 0..=0,
            () => 0..=1,
        };
        assert!(allowed.contains(&added), "after {passing} messages and {outcome}, it ran {added} times");
        commits += added;
    }
}

fn crash_server(cluster: &mut Cluster, group: u32, release: &mut dyn FnMut()) {
    let server = &mut cluster.groups.get_mut(&group).unwrap()[0];
    server.kill();
    release();
    server.restart();
}

#[test]
fn the_home() {
    kill_at_every_message(|cluster, release| crash_server(cluster, 2, release));
}

#[test]
fn a_voter() {
    kill_at_every_message(|cluster, release| crash_server(cluster, 3, release));
}

#[test]
fn the_proxy() {
    kill_at_every_message(|cluster, release| {
        cluster.proxies[0].kill();
        release();
        cluster.proxies[0].restart();
    });
}
