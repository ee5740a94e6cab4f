//! `admin export`, and the way from Redis to the cluster and back.

use std::sync::{Arc, Mutex};

use kiloslot_testkit::{Cluster, Load, Shape, Value};

use crate::*;

const EXPORT: &str = "export --max-pause 1000";

#[test]
fn a_target_that_has_keys_is_refused_unless_it_may_be_flushed() {
    let (redis, cluster) = (Redis::start(&[]), Cluster::start());
    cluster.client().fill_with_every_type("");
    redis.client().expect(&[("SET old 1", "OK")]);
    assert_says(&cluster.try_admin(&format!("{EXPORT} {}", url(&redis))).unwrap_err(), "is not empty, but has 1 key");
    let complaint = cluster.try_admin(&format!("{EXPORT} --follow --no-copy {}", url(&redis))).unwrap_err();
    assert_says(&complaint, "needs equal sides");
    assert_says(
        &cluster.try_admin(&format!("{EXPORT} --flush redis://{}", cluster.addr())).unwrap_err(),
        "Kiloslot cluster",
    );
    cluster.admin(&format!("{EXPORT} --flush {}", url(&redis)));
    redis.client().expect_contents(&cluster.client().contents());
}

#[test]
fn redis_stays_equal_and_sees_whole_transactions_through_moves_failovers_and_a_new_group() {
    let (redis, mut cluster) = (Redis::start(&[]), Shape { replicas: 1, ..Shape::default() }.start());
    cluster.client().fill_with_every_type("");
    let clerks = bank::start(&cluster);
    let mut export = cluster.spawn_admin(&format!("{EXPORT} --follow {}", url(&redis)));
    export.wait_for_log("Caught up");
    let auditor = Load::start(redis.addr(), |client, _| {
        bank::audit(client);
        std::thread::sleep(std::time::Duration::from_millis(1));
    });

    cluster.admin("migrate 0-300 --to 2 --wait");
    cluster.add_server(3, &[]);
    cluster.admin("migrate 200-700 --to 3 --wait");
    bank::go_on(&clerks);
    let successor = cluster.replica(2).addr();
    cluster.admin(&format!("promote {successor}"));
    cluster.admin("migrate 600-800 --to 1 --wait");
    cluster.primary(1).kill();
    cluster.wait_until_it_leads(1, 1);
    cluster.admin("group drain 3 --wait");
    cluster.server(3, 0).kill();
    let mut client = cluster.client();
    client.pipeline(["SELECT 3", "MULTI", "MSET a 1 b 2 c 3", "FLUSHDB", "MSET d 4 e 5 f 6", "EXEC", "SWAPDB 3 4"]);
    client.call(r##"FUNCTION LOAD "#!lua name=lib\nredis.register_function('hi', function() return 7 end)""##);
    client.expect(&[("SET session 1 EX 3000", "OK"), ("RENAME session elsewhere", "OK")]);
    bank::stop(clerks);

    assert!(export.terminate().success());
    auditor.finish();
    redis.client().expect(&[("FCALL hi 0", "7")]).expect_contents(&client.contents());
}

#[test]
fn the_target_is_copied_again_after_a_gap_only_if_it_may_be_flushed() {
    let (kept, flushed, mut cluster) = (Redis::start(&[]), Redis::start(&[]), Cluster::start());
    kiloslot_testkit::fill(&mut cluster.client(), 50);
    let before = cluster.client().contents();
    let mut exports = [url(&kept), format!("--flush {}", url(&flushed))]
        .map(|it| cluster.spawn_admin(&format!("{EXPORT} --follow {it}")));
    exports.iter().for_each(|export| drop(export.wait_for_log("Caught up")));
    // It keeps no files, so it comes back empty.
    cluster.server(2, 0).restart();
    cluster.wait_until_ready();

    assert!(!exports[0].wait().success());
    assert_says(&exports[0].log(), "the log of group 2 cannot go on");
    kept.client().expect_contents(&before);
    exports[1].wait_for_log("Copying everything again");
    assert!(exports[1].terminate().success());
    flushed.client().expect_contents(&cluster.client().contents());
}

#[test]
fn no_acknowledged_write_is_lost_in_a_cut_over_and_a_rollback() {
    let (redis, cluster) = (source(&[]), Cluster::start());
    redis.client().fill_with_every_type("");
    // While this is locked, the application is stopped.
    let application = Arc::new(Mutex::new(redis.client()));
    let writer = Load::start(redis.addr(), {
        let application = application.clone();
        move |_, round| {
            let lines =
                ["MULTI".into(), "INCR count".into(), format!("RPUSH rounds:{} {round}", round % 8), "EXEC".into()];
            let replies = application.lock().unwrap().pipeline(lines);
            assert_eq!(replies[3].items()[0], Value::Integer(round as i64 + 1));
            std::thread::sleep(std::time::Duration::from_millis(1));
        }
    });

    let mut import = cluster.spawn_admin(&format!("import --follow {}", url(&redis)));
    import.wait_for_log("Caught up");
    writer.wait_for_a_round();
    let mut stopped = application.lock().unwrap();
    assert!(import.terminate().success());
    let mut export = cluster.spawn_admin(&format!("{EXPORT} --follow --no-copy {}", url(&redis)));
    export.wait_for_log("Caught up");
    *stopped = cluster.client();
    drop(stopped);

    cluster.admin("migrate 0-300 --to 2 --wait");
    writer.wait_for_a_round();
    let mut stopped = application.lock().unwrap();
    assert!(export.terminate().success());
    assert_says(&export.log(), "Exported 0 keys");
    redis.client().expect_contents(&cluster.client().contents());
    *stopped = redis.client();
    drop(stopped);

    let rounds = writer.finish();
    let lengths = redis.client().pipeline((0..8).map(|list| format!("LLEN rounds:{list}")));
    assert_eq!(lengths.iter().map(Value::integer).sum::<i64>(), rounds as i64);
}

#[test]
fn redis_cli_gets_one_file_through_a_proxy() {
    let (cluster, dir) = (Cluster::start(), TempDir::new().unwrap());
    cluster.client().fill_with_every_type("");
    cluster.client().call(&format!("SET long {}", String::from_iter((0..600_000).map(|_| fastrand::alphanumeric()))));
    cluster
        .client()
        .call(r##"FUNCTION LOAD "#!lua name=lib\nredis.register_function('hi', function() return 7 end)""##);
    cluster
        .client()
        .expect(&[("SYNC", "-ERR...admin export..."), ("REPLCONF listening-port 1", "-ERR...admin export...")]);
    cluster.admin("migrate 0-400 --to 2 --rate 20kb");
    let line = format!("-p {} --rdb {}/dump.rdb", cluster.addr().port(), dir.path().display());
    kiloslot_testkit::run(std::process::Command::new("redis-cli"), &line).unwrap();
    Redis::start_in(dir, &[]).client().expect(&[("FCALL hi 0", "7")]).expect_contents(&cluster.client().contents());
}
