//! Backups of one moment, archives, and `admin restore`.

use std::path::PathBuf;
use std::time::Duration;

use jiff::Timestamp;
use kiloslot_testkit::{Cluster, Contents, Shape, copy_into, fill, temporary_dir, wait_for};
use serde_json::Value as Json;

use crate::*;

/// A busy machine would need many tries at the usual pause.
const BACKUP: &str = "backup --max-pause 1000";

fn admin(line: &str, dir: &Path) -> Result<String, String> {
    kiloslot_testkit::run(kiloslot(), &format!("admin {line} {}", dir.display()))
}

/// Empties the target first.
fn restore(target: &Server, options: &str, dir: &Path) -> Result<String, String> {
    target.client().expect(&[("FLUSHALL", "OK")]);
    admin(&format!("restore --proxy {} {options}", target.addr()), dir)
}

fn listed(dir: &Path) -> Vec<Json> {
    admin("backup --list --json", dir).ok().and_then(|json| serde_json::from_str(&json).ok()).unwrap_or_default()
}

fn time(json: &Json) -> Timestamp {
    json.as_str().unwrap().parse().unwrap()
}

fn keep(cluster: &Cluster, options: &str, dir: &Path) -> Process {
    let keeper = cluster.spawn_admin(&format!("{BACKUP} --follow {options} {}", dir.display()));
    keeper.wait_for_log("Archiving to");
    keeper
}

fn wait_until_it_has(dir: &Path, moment: Timestamp) {
    wait_until("the archive to advance", || listed(dir).last().is_some_and(|last| time(&last["until"]) > moment));
}

/// What a quiet cluster holds, and a time at which it did so for 100 ms already.
fn quiet_moment(cluster: &Cluster) -> (Timestamp, Contents) {
    let (since, contents) = (Timestamp::now(), cluster.client().contents());
    (
        wait_for("100 ms to pass", || Some(Timestamp::now()).filter(|&now| now > since + Duration::from_millis(100))),
        contents,
    )
}

fn only_span(dir: &Path) -> PathBuf {
    dir.join(&names_in(dir)[0])
}

#[test]
fn no_backup_holds_half_a_transaction_while_slots_move() {
    let (cluster, target) = (Shape { groups: 3, ..Shape::default() }.start(), Server::start(&[]));
    let clerks = bank::start(&cluster);
    for round in 0..20 {
        let dir = temporary_dir();
        let _ = cluster.try_admin(&format!("migrate {0}00-{0}99 --to {1}", round % 9 + 1, round % 3 + 1));
        cluster.admin(&format!("{BACKUP} {}", dir.path().display()));
        restore(&target, "", dir.path()).unwrap();
        bank::audit(&mut target.client());
    }
    bank::stop(clerks);
}

#[test]
fn a_backup_that_lacks_a_file_is_refused_and_one_of_level_1_restores() {
    let target = Server::start(&[]);
    for is_at_first_level in [false, true] {
        let (cluster, dir) = (Shape { is_at_first_level, ..Shape::default() }.start(), temporary_dir());
        fill(&mut cluster.client(), 20);
        cluster.admin(&format!("{BACKUP} {}", dir.path().display()));
        assert_says(&restore(&target, "", dir.path()).unwrap(), "Restored 20 keys");
        assert_says(&restore(&target, "--at 2020-01-01T00:00:00Z", dir.path()).unwrap_err(), "is a single backup");
        if is_at_first_level {
            let line = format!("backup --follow {}/archive", dir.path().display());
            assert_says(&cluster.try_admin(&line).unwrap_err(), "admin upgrade finish");
        } else {
            std::fs::remove_file(dir.path().join("group-2.rdb")).unwrap();
            for command in ["restore", "import", "backup --verify"] {
                assert_says(&admin(command, dir.path()).unwrap_err(), "it lacks group-2.rdb");
            }
        }
    }
}

#[test]
fn any_moment_is_whole_through_moves_a_new_group_a_failover_and_a_restart() {
    let (mut cluster, dir) = (Shape { replicas: 1, ..Shape::default() }.start(), temporary_dir());
    let dir = dir.path();
    cluster.client().fill_with_every_type("");
    let clerks = bank::start(&cluster);
    let mut keeper = keep(&cluster, "", dir);
    assert_says(&cluster.try_admin(&format!("backup --follow {}", dir.display())).unwrap_err(), "cannot lock");

    cluster.add_server(3, &[]);
    cluster.admin("migrate 300-700 --to 3 --wait");
    wait_until_it_has(dir, Timestamp::now());
    keeper.kill();
    cluster.admin("migrate 0-400 --to 2 --wait");
    let mut keeper = keep(&cluster, "", dir);
    cluster.primary(2).kill();
    cluster.wait_until_it_leads(2, 1);
    bank::stop(clerks);
    let (middle, earlier) = quiet_moment(&cluster);
    cluster.client().pipeline(["RENAME list-many renamed", "DEL bits", "SET new 1", "SWAPDB 3 5"]);
    assert!(keeper.terminate().success());

    let ([span], redis) = (<[Json; 1]>::try_from(listed(dir)).unwrap(), Redis::start(&[]));
    assert_eq!(span["snapshots"], 1);
    let from = time(&span["from"]);
    for step in 0..8 {
        restore(&redis, &format!("--at {:.3}", from + middle.duration_since(from) * step / 8), dir).unwrap();
        bank::audit(&mut redis.client());
    }
    restore(&redis, &format!("--at {middle:.3}"), dir).unwrap();
    redis.client().expect_contents(&earlier);
    restore(&redis, "", dir).unwrap();
    redis.client().expect_contents(&cluster.client().contents());
}

#[test]
fn a_flush_is_listed_and_undone_in_whole_or_in_part() {
    let (cluster, dir) = (Cluster::start(), temporary_dir());
    let (mut client, shown) = (cluster.client(), dir.path().display());
    fill(&mut client, 30);
    let mut keeper = keep(&cluster, "", dir.path());
    // A move's flush of the slots that have left is none of a client's.
    cluster.admin("migrate 0-511 --to 2 --wait");
    cluster.admin("migrate 0-100 --to 1 --wait");
    client.pipeline([
        "RENAME key:1 user:1",
        "SET user:2 last",
        "SET brief 1 PX 300",
        "FLUSHALL",
        "SET user:2 later",
        "SELECT 2",
        "FLUSHDB",
    ]);
    assert!(keeper.terminate().success());

    let flushes = listed(dir.path())[0]["flushes"].take();
    assert_eq!(
        flushes.as_array().unwrap().iter().map(|it| &it["command"]).collect::<Vec<_>>(),
        ["FLUSHALL", "FLUSHDB of database 2"]
    );
    let (at, mut client) = (time(&flushes[0]["time"]), cluster.client());
    wait_until("the brief key's deadline", || Timestamp::now() > at + Duration::from_millis(300));
    let complaint = cluster.try_admin(&format!("restore {shown} --at {at} --match user:*")).unwrap_err();
    assert_says(&complaint, r#"clash: the key "user:2""#);
    client.expect(&[("DBSIZE", "2"), ("GET user:2", r#""later""#), ("STRLEN user:1", "100")]);
    assert_says(&cluster.admin(&format!("restore {shown} --at {at} --replace")), "expired: 1; replaced: 2");
    client.expect(&[("DBSIZE", "31"), ("GET user:2", r#""last""#)]);
}

#[test]
fn a_gap_is_shown_and_no_moment_in_it_is_restored() {
    let (mut cluster, dir, target) =
        (Shape { server_args: AOF, ..Shape::default() }.start(), temporary_dir(), Server::start(&[]));
    assert!(keep(&cluster, "", dir.path()).terminate().success());
    fill(&mut cluster.client(), 20);
    let (lost, _) = quiet_moment(&cluster);
    // All of those keys are in this group.
    cluster.server(2, 0).restart();
    cluster.wait_until_ready();
    assert!(keep(&cluster, "", dir.path()).terminate().success());

    assert_says(&admin("backup --list", dir.path()).unwrap(), "(gap)");
    for moment in [lost, Timestamp::UNIX_EPOCH, lost + Duration::from_secs(3600)] {
        assert_says(&restore(&target, &format!("--at {moment:.3}"), dir.path()).unwrap_err(), "the archive lacks");
    }
    assert_says(&restore(&target, "", dir.path()).unwrap(), "Restored 20 keys");
}

#[test]
fn new_spans_leave_no_gap_and_old_ones_are_deleted() {
    let (cluster, dir, target) = (Cluster::start(), temporary_dir(), Server::start(&[]));
    let clerks = bank::start(&cluster);
    let mut keeper = keep(&cluster, "--snapshot-every 500ms --keep 2s", dir.path());
    let deleted = keeper.wait_for_log("Deleted ");
    bank::stop(clerks);
    assert!(keeper.terminate().success());
    assert!(!Path::new(deleted.split(',').next().unwrap()).exists());
    assert_eq!(listed(dir.path()).len(), 1);
    assert_says(&admin("backup --verify", dir.path()).unwrap(), "Every file is sound");
    restore(&target, "", dir.path()).unwrap();
    target.client().expect_contents(&cluster.client().contents());
}

#[test]
fn an_archive_that_stands_still_holds_up_no_client_and_shows_its_age() {
    let (cluster, dir, target) = (Cluster::start(), temporary_dir(), Server::start(&[]));
    let age = || cluster.status()["archive_age_seconds"].as_f64();
    assert_eq!(age(), None);
    let mut keeper = keep(&cluster, "", dir.path());
    wait_until("the dashboard to know of the archive", || age().is_some());
    keeper.freeze();
    // More than the sockets hold.
    let mut client = cluster.client();
    (0..24).for_each(|number| _ = client.call_args(&["SET", &format!("key{number}"), &"x".repeat(1 << 20)]));
    let frozen_at = age();
    wait_until("the archive to age", || age() > frozen_at.map(|it| it + 0.5));
    keeper.thaw();
    assert!(keeper.terminate().success());
    assert_eq!(listed(dir.path())[0]["snapshots"], 1);
    assert_says(&restore(&target, "--match key1?", dir.path()).unwrap(), "Restored 10 keys");
}

#[test]
fn a_backup_needs_the_right_to_replicate() {
    let (cluster, dir) = (Cluster::start(), temporary_dir());
    cluster.client().pipeline([
        "SET a 1",
        "ACL SETUSER app on >p ~* +@all -psync",
        "ACL SETUSER keeper on >p +psync",
        "ACL SETUSER default >d",
    ]);
    let backup = |login: &str| cluster.try_admin(&format!("{BACKUP} {login} {}", dir.path().display()));
    for server in cluster.groups.values().flatten() {
        server.client().expect_eventually("AUTH d", "OK");
        wait_until("the password to be needed", || server.client().call("PING").is_error());
    }
    for (login, complaint) in [("", "NOAUTH"), ("--password wrong", "WRONGPASS"), ("--user app --password p", "NOPERM")]
    {
        assert_says(&backup(login).unwrap_err(), complaint);
    }
    assert_says(&backup("--user keeper --password p").unwrap(), "Wrote 1 key");
}

const SAMPLE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/disk/archive-1");

#[test]
fn an_archive_of_format_1_restores() {
    let (target, flush) = (Server::start(&[]), time(&listed(SAMPLE.as_ref())[0]["flushes"][0]["time"]));
    restore(&target, &format!("--at {flush}"), SAMPLE.as_ref()).unwrap();
    target.client().expect(&[("MGET a b foo", r#"["2", "2", "3"]"#), ("LRANGE list 0 -1", r#"["x"]"#)]);
    restore(&target, "", SAMPLE.as_ref()).unwrap();
    target.client().expect(&[("KEYS *", r#"["after"]"#)]);
}

#[test]
fn a_damaged_or_incomplete_archive_restores_nothing() {
    let target = Server::start(&[]);
    type Harm = fn(&mut Vec<u8>);
    let (flip, cut): (Harm, Harm) =
        (|bytes| *bytes.iter_mut().rfind(|byte| byte.is_ascii_digit()).unwrap() ^= 1, |bytes| _ = bytes.pop());
    let newer: Harm =
        |bytes| *bytes = String::from_utf8_lossy(bytes).replace(r#""format": 1"#, r#""format": 2"#).into();
    for (name, harm, complaint) in [
        ("log.aof", Some(flip), "checksum"),
        ("log.aof", Some(cut), "incomplete"),
        ("log.aof", None, "No such file"),
        ("group-2.rdb", Some(flip), "group-2.rdb"),
        ("group-1.rdb", None, "No such file"),
        ("span.json", Some(flip), "checksum"),
        ("span.json", Some(newer), "format 2"),
        ("span.json", None, "No such file"),
    ] {
        let dir = temporary_dir();
        copy_into(SAMPLE.as_ref(), dir.path());
        let path = only_span(dir.path()).join(name);
        let mut bytes = std::fs::read(&path).unwrap();
        harm.into_iter().for_each(|harm| harm(&mut bytes));
        if harm.is_some() { std::fs::write(&path, bytes) } else { std::fs::remove_file(&path) }.unwrap();
        for printed in
            [restore(&target, "", dir.path()).unwrap_err(), admin("backup --verify", dir.path()).unwrap_err()]
        {
            assert!(printed.contains(name) && printed.contains(complaint), "{name}: {printed}");
        }
        target.client().expect(&[("DBSIZE", "0")]);
    }
}
