//! Kills each party of a transaction before each of its messages in turn.

use std::sync::mpsc::TryRecvError;

use kiloslot_testkit::{Client, Cluster, DEADLINE, Shape, Value, wait_for};

use crate::expect_nothing_left;

/// Three groups that reach each other through relays, a key in each, and a block that counts all three up.
fn relayed_cluster() -> (Cluster, [String; 3], Vec<String>) {
    let cluster = Shape { groups: 3, relayed: true, server_args: &["--appendonly", "yes"], ..Shape::default() }.start();
    let keys = [1, 2, 3].map(|group| cluster.key_in(group, "key"));
    let block = ["MULTI".into()].into_iter().chain(keys.iter().map(|key| format!("INCR {key}"))).chain(["EXEC".into()]);
    let block = block.collect();
    (cluster, keys, block)
}

/// The counters' common value, once all can be read.
fn agreed_value(client: &mut Client, keys: &[String; 3]) -> i64 {
    let read = format!("MGET {}", keys.join(" "));
    let is_outage = |reply: &Value| reply.matches("-ERR unavailable...") || reply.matches("-ERR outcome unknown...");
    let values = wait_for("the keys to be served", || Some(client.call(&read)).filter(|reply| !is_outage(reply)));
    assert!(values.items().iter().all(|value| *value == values.items()[0]), "a torn transaction: {values}");
    values.items()[0].integer()
}

fn kill_at_every_message(crash: impl Fn(&mut Cluster, &mut dyn FnMut())) {
    let (mut cluster, keys, block) = relayed_cluster();
    let mut commits = 0;
    for passing in 0.. {
        // This also opens the links, so that their greetings are not counted.
        let mut client = cluster.client();
        wait_for("a transaction to commit", || client.pipeline(&block).pop().filter(|reply| !reply.is_error()));
        let before = agreed_value(&mut client, &keys);
        expect_nothing_left(&mut cluster);

        let trap = cluster.network.hold_after(passing);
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
    kill_at_every_message(|cluster, release| crash_server(cluster, 1, release));
}

#[test]
fn a_voter() {
    kill_at_every_message(|cluster, release| crash_server(cluster, 2, release));
}

#[test]
fn the_proxy() {
    kill_at_every_message(|cluster, release| {
        cluster.proxies[0].kill();
        release();
        cluster.proxies[0].restart();
    });
}

#[test]
fn a_home_is_not_removed_while_a_voter_has_yet_to_hear_its_decision() {
    let (mut cluster, keys, block) = relayed_cluster();
    let (mut client, mut home) = (cluster.client(), cluster.primary(1).client());
    let mut commits = 0;
    let release = loop {
        let trap = cluster.network.hold_after(commits);
        block.iter().for_each(|line| _ = client.send(line));
        let release = trap.recv_timeout(DEADLINE).expect("the transaction has this many messages");
        commits += 1;
        if home.info_number("cross_group_kept_decisions") > 0 {
            break release;
        }
        drop(release);
        assert!(!block.iter().any(|_| client.read().is_error()));
        expect_nothing_left(&mut cluster);
    };
    cluster.primary(2).kill();
    drop(release);

    let slots = &cluster.group_status(1)["slots"][0];
    cluster.admin(&format!("migrate {}-{} --to 3 --wait", slots[0], slots[1]));
    let refusal = cluster.try_admin("group remove 1").expect_err("the voter would take the transaction for aborted");
    assert!(refusal.contains("another group has yet to apply"), "{refusal}");

    cluster.groups.get_mut(&2).unwrap()[0].restart();
    wait_for("the group to be removed", || cluster.try_admin("group remove 1").ok());
    assert_eq!(agreed_value(&mut cluster.client(), &keys), commits as i64);
}
