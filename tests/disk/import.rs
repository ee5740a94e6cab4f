//! `admin import` from files and from live Redis servers, and `admin backup`.

use kiloslot_testkit::{Cluster, Contents, Redis, Server, Shape};

use crate::*;

fn all_of(sources: &[&Server]) -> Contents {
    sources.iter().flat_map(|source| source.client().contents()).collect()
}

#[test]
fn files_and_live_servers_are_spread_over_the_groups() {
    let saved = Redis::start(&[]);
    let (diskless, on_disk) = (source(&[]), source(&["--repl-diskless-sync", "no"]));
    let hosted = source(&["--rename-command", "PSYNC", "", "--user", "me", "on", ">p@ss", "~*", "+@all"]);
    for (server, prefix) in [(&saved, "a:"), (&diskless, "b:"), (&on_disk, "c:"), (&hosted, "d:")] {
        server.client().fill_with_every_type(prefix);
        server
            .client()
            .call(r##"FUNCTION LOAD "#!lua name=lib\nredis.register_function('hi', function() return 7 end)""##);
    }
    // Deadlines that are read key by key are relative, and so a few milliseconds off.
    hosted.client().expect(&[("PERSIST d:expiring", "1"), ("PERSIST d:hash-many", "1")]);
    let big = "for n = 1, 21000 do redis.call('ZADD', 'ranks', n / 3, n) redis.call('RPUSH', 'queue', n) end";
    saved.client().pipeline([&format!("EVAL \"{big}\" 0"), "PEXPIREAT queue 4102444800000", "SAVE"]);
    let expected = all_of(&[&saved, &diskless, &on_disk, &hosted]);

    let mut cluster = Cluster::start();
    let live = format!("{} {} redis://me:p%40ss@{}", url(&diskless), url(&on_disk), hosted.addr());
    let printed = cluster.admin(&format!("import {}/dump.rdb {live}", saved.dir().display()));
    assert_says(&printed, &format!("Imported {} keys", expected.len()));
    cluster.client().expect(&[("FCALL hi 0", "7")]).expect_contents(&expected);
    assert!([1, 2].into_iter().all(|group| cluster.primary(group).client().call("DBSIZE").integer() > 50));
}

#[test]
fn clashes_are_reported_and_overwritten_only_on_request() {
    let (redis, cluster) = (source(&[]), Cluster::start());
    redis.client().expect(&[(r#"MSET fresh theirs "both\x1b" theirs"#, "OK")]);
    cluster.client().expect(&[(r#"SET "both\x1b" ours"#, "OK")]);
    let list = redis.dir().join("clashes.txt");
    let complaint = cluster.try_admin(&format!("import {} --clashes {}", url(&redis), list.display())).unwrap_err();
    for text in [complaint, std::fs::read_to_string(list).unwrap()] {
        assert_says(
            &text,
            &format!(r#"clash: the key "both\x1b" from {} is there already: not imported"#, url(&redis)),
        );
    }
    cluster.client().expect(&[(r#"MGET fresh "both\x1b""#, r#"["theirs", "ours"]"#)]);
    assert_says(&cluster.admin(&format!("import {} --replace", url(&redis))), "replaced: 2");
    cluster.client().expect_contents(&all_of(&[&redis]));
}

#[test]
fn a_bad_source_is_named_and_a_damaged_file_imports_nothing() {
    let (redis, cluster) = (Redis::start(&["--requirepass", "secret"]), Cluster::start());
    redis.client().expect(&[("AUTH secret", "OK"), ("MSET a 1 b 2", "OK"), ("SAVE", "OK")]);
    let file = redis.dir().join("dump.rdb");
    let bytes = std::fs::read(&file).unwrap();
    std::fs::write(&file, &bytes[..bytes.len() - 1]).unwrap();
    for (source, complaint) in [
        (file.display().to_string(), "dump.rdb: the data ends too soon"),
        (format!("{}/nope.rdb", redis.dir().display()), "nope.rdb: No such file"),
        (url(&redis), "NOAUTH"),
        (format!("redis://:hunter2@{}", redis.addr()), "WRONGPASS"),
    ] {
        let printed = cluster.try_admin(&format!("import {source}")).unwrap_err();
        assert!(printed.contains(complaint) && !printed.contains("hunter2"), "{printed}");
    }
    cluster.client().expect(&[("DBSIZE", "0")]);
}

#[test]
fn following_keeps_up_with_two_shards_through_a_broken_link_and_a_move() {
    let (first, second, cluster) = (source(&[]), source(&["--repl-diskless-sync", "no"]), Cluster::start());
    let (mut one, mut two) = (first.client(), second.client());
    one.fill_with_every_type("early:");
    two.expect(&[("SET flushed 1", "OK"), ("SET session 1 EX 3000", "OK")]);
    one.expect(&[("SET token 1 EX 3000", "OK"), ("RENAME token renamed", "OK")]);
    let mut import = cluster.spawn_admin(&format!("import --follow {} {}", url(&first), url(&second)));
    for round in 0..20 {
        one.pipeline(["MULTI", "INCR n", "SELECT 2", "LPUSH list x", "SELECT 0", "RENAME renamed renamed", "EXEC"]);
        two.pipeline([format!("SET key{round} 1 EX 3000"), format!("MOVE key{round} 1")]);
    }
    import.wait_for_log("Caught up");
    two.expect(&[("FLUSHDB", "OK"), ("SET after 1", "OK"), ("CLIENT KILL TYPE replica", "1"), ("INCR after", "2")]);
    cluster.admin("migrate 0-300 --to 2");
    one.fill_with_every_type("late:");
    one.expect(&[("SUNIONSTORE union early:set-short late:set-many", "625"), ("WAIT 1 0", "1")]);
    cluster.client().expect(&[("SCARD union", "625")]);

    one.pipeline(std::iter::repeat_n("INCR n", 2000));
    assert!(import.terminate().success());
    cluster.client().expect_contents(&all_of(&[&first, &second]));
    assert_eq!([two.info_number("sync_full"), two.info_number("sync_partial_ok")], [1, 1]);
}

#[test]
fn a_followed_source_does_not_write_to_keys_that_are_not_its_own() {
    let (redis, cluster) = (source(&[]), Cluster::start());
    cluster.client().expect(&[("MSET early ours late ours untouched ours", "OK")]);
    let mut client = redis.client();
    client.expect(&[("SET early theirs", "OK")]);
    let mut import = cluster.spawn_admin(&format!("import --follow {}", url(&redis)));
    import.wait_for_log("Caught up");
    client.pipeline([
        "APPEND early !",
        "MSET late theirs gone 1",
        "DEL early late gone",
        "FLUSHALL",
        "MSET late 1 own 2",
    ]);
    assert!(!import.terminate().success());
    assert_says(&import.log(), "2 keys clashed");
    cluster.client().expect(&[("MGET early late untouched gone own", r#"["ours", "ours", "ours", nil, "2"]"#)]);
}

#[test]
fn a_key_renewed_while_the_import_lags_is_not_lost() {
    // The snapshot takes longer than the key has to live, as far as the snapshot knows.
    let (redis, cluster) =
        (source(&["--rdb-key-save-delay", "2500000", "--repl-diskless-sync", "no"]), Cluster::start());
    let mut client = redis.client();
    let renew = ["HSET session user 1", "PEXPIRE session 2000"];
    client.pipeline(renew);
    let mut import = cluster.spawn_admin(&format!("import --follow {}", url(&redis)));
    wait_until("the snapshot", || {
        client.pipeline(renew);
        client.info_number("sync_full") == 1
    });
    client.pipeline(["HSET session page 2", "EXPIRE session 3000"]);
    import.wait_for_log("Caught up");
    assert!(import.terminate().success());
    cluster.client().expect_contents(&all_of(&[&redis]));
}

#[test]
fn a_backup_taken_during_a_move_restores_into_a_cluster_of_another_shape() {
    let (cluster, folder) = (Cluster::start(), TempDir::new().unwrap());
    cluster.client().fill_with_every_type("");
    let (expected, backup) = (cluster.client().contents(), folder.path().join("backup"));
    cluster.admin("migrate 0-400 --to 2 --rate 20kb");
    assert_says(&cluster.admin(&format!("backup {}", backup.display())), &format!("Wrote {} keys", expected.len()));
    assert_eq!(names_in(&backup), ["group-1.rdb", "group-2.rdb"]);
    assert_says(&cluster.try_admin(&format!("backup {}", backup.display())).unwrap_err(), "holds RDB files already");

    let other = Shape { groups: 3, ..Shape::default() }.start();
    other.admin(&format!("import {}", backup.display()));
    other.client().expect_contents(&expected);
}
