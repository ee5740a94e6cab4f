//! Commands that are blocked on keys of several groups.

use kiloslot_testkit::{Cluster, wait_until};

use crate::{expect_nothing_left, three_groups};

fn wait_for_waiters(cluster: &mut Cluster, group: u32, count: i64) {
    let mut server = cluster.primary(group).client();
    wait_until(&format!("{count} waiters in group {group}"), || server.info_number("blocked_clients") == count);
}

#[test]
fn each_element_goes_to_exactly_one_waiter() {
    const JOBS: usize = 300;
    let (mut cluster, keys) = three_groups();
    let mut taken: Vec<i64> = std::thread::scope(|scope| {
        let workers = Vec::from_iter((0..9).map(|number| {
            let (mut client, mut queues) = (cluster.client(), keys.clone());
            queues.rotate_left(number % 3);
            let pop = format!("BRPOP {} 0", queues.join(" "));
            scope.spawn(move || {
                Vec::from_iter(
                    std::iter::repeat_with(|| client.call(&pop).items()[1].integer()).take_while(|&job| job >= 0),
                )
            })
        }));
        let mut producer = cluster.client();
        producer.pipeline((0..JOBS).map(|job| format!("LPUSH {} {job}", keys[job % 3])));
        producer.expect_eventually(&format!("EXISTS {}", keys.join(" ")), "0");
        producer.call(&format!("LPUSH {} {}", keys[1], "-1 ".repeat(workers.len())));
        workers.into_iter().flat_map(|worker| worker.join().unwrap()).collect()
    });
    taken.sort_unstable();
    assert_eq!(taken, Vec::from_iter(0..JOBS as i64));
    expect_nothing_left(&mut cluster);
}

#[test]
fn one_element_wakes_the_first_waiter_alone_and_none_is_taken_for_one_that_left() {
    let (mut cluster, [a, b, _]) = three_groups();
    let mut producer = cluster.client();
    let mut waiters = Vec::from_iter((1..=20).map(|count| {
        let mut waiter = cluster.client();
        waiter.send(&format!("BLPOP {a} {b} 0"));
        // The others stand in line behind the first, and share its wait for a hint.
        wait_for_waiters(&mut cluster, 2, 1);
        wait_until("the waiter is blocked", || producer.info_number("blocked_clients") == count);
        waiter
    }));
    // Each looks at the keys once, just after it has come, and might then take what it finds: see docs/guarantees.md.
    wait_until("all to have looked", || {
        let stats =
            (1..=2).filter_map(|group| cluster.primary(group).client().info("commandstats").remove("cmdstat_blpop"));
        stats.filter_map(|it| it.strip_prefix("calls=")?.split(',').next()?.parse::<usize>().ok()).sum::<usize>() >= 20
    });
    expect_nothing_left(&mut cluster);
    producer.expect(&[(&format!("RPUSH {b} job"), "1")]);
    let mut first = waiters.remove(0);
    first.expect_next(&format!(r#"["{b}", "job"]"#));
    drop(waiters);
    wait_for_waiters(&mut cluster, 2, 0);
    producer.expect(&[(&format!("RPUSH {b} kept"), "1")]);
    expect_nothing_left(&mut cluster);
    producer.expect(&[(&format!("LLEN {b}"), "1")]);
}

#[test]
fn waiters_follow_their_keys_to_other_groups() {
    let (mut cluster, [a, b, c]) = three_groups();
    let (mut mover, mut reader, mut producer) = (cluster.client(), cluster.client(), cluster.client());
    mover.send(&format!("BLMOVE {b} {a} LEFT LEFT 0"));
    producer.call(&format!("XADD {c} 1-1 old entry"));
    reader.send(&format!("XREAD BLOCK 0 STREAMS {{{a}}}stream {c} $ $"));
    wait_for_waiters(&mut cluster, 3, 1);
    wait_for_waiters(&mut cluster, 2, 2);
    cluster.admin("migrate 682-1023 --to 2 --wait");
    cluster.admin("migrate 341-681 --to 3 --wait");
    producer.pipeline([format!("RPUSH {b} job"), format!("XADD {c} 2-1 new entry")]);
    mover.expect_next(r#""job""#);
    reader.expect_next(&format!(r#"[["{c}", [["2-1", ["new", "entry"]]]]]"#));
    producer.expect(&[(&format!("LRANGE {a} 0 -1"), r#"["job"]"#)]);
}
