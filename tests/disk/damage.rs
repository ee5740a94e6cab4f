//! Torn and damaged files: what the start does with them, and what `kiloslot check` does.

use std::fs;

use kiloslot_testkit::Server;

use crate::*;

/// A folder whose log holds `INCR n` three times, the last two in a MULTI block.
fn folder_with_log() -> TempDir {
    let server = Server::start(AOF);
    server.client().pipeline(["INCR n", "MULTI", "INCR n", "INCR n", "EXEC"]);
    copy_of(server.dir())
}

fn edit(path: &Path, change: impl FnOnce(&mut Vec<u8>)) -> Vec<u8> {
    let mut bytes = fs::read(path).unwrap();
    change(&mut bytes);
    fs::write(path, &bytes).unwrap();
    bytes
}

fn position(bytes: &[u8], part: &[u8]) -> usize {
    bytes.windows(part.len()).position(|window| window == part).unwrap()
}

#[test]
fn a_torn_tail_is_cut_and_logged() {
    let whole = folder_with_log();
    // Within EXEC; just before it; and zeros, as after a loss of power.
    for (cut, zeros, expected) in [(3, 0, 1), (14, 0, 1), (3, 100_000, 1), (0, 10, 3)] {
        let folder = copy_of(whole.path());
        edit(&log_file(folder.path()), |log| log.splice(log.len() - cut.., vec![0; zeros]).for_each(drop));
        let strict = [AOF, &["--aof-load-truncated", "no"]].concat();
        assert_says(&refusal_to_start(folder.path(), &strict), "the last write is torn");

        let mut server = Server::start_in(folder, AOF);
        server.wait_for_log("the last write is torn");
        assert_eq!(server.client().call("INCR n").integer(), expected + 1);
        server.restart_with(&strict);
        assert_eq!(server.client().call("INCR n").integer(), expected + 2);
    }
}

#[test]
fn damage_in_the_middle_stops_the_start_until_it_is_fixed() {
    let folder = folder_with_log();
    let (log, mut offset) = (log_file(folder.path()), 0);
    assert_says(&run(&["check"], folder.path()).unwrap(), "incr.aof: OK");
    let damaged = edit(&log, |log| {
        offset = position(log, b"*1\r\n$5\r\nMULTI");
        log[offset] = b'!';
    });
    let complaint = format!("incr.aof: damage at offset {offset}");
    assert_says(&refusal_to_start(folder.path(), AOF), &complaint);
    assert_says(&run(&["check"], folder.path()).unwrap_err(), &complaint);
    assert_eq!(fs::read(&log).unwrap(), damaged);

    assert_says(&run(&["check", "--fix"], folder.path()).unwrap(), &format!("to {offset} bytes"));
    assert_eq!(fs::read(log.with_added_extension("original")).unwrap(), damaged);
    Server::start_in(folder, AOF).client().expect(&[("GET n", "\"1\"")]);
}

#[test]
fn a_gap_between_two_logs_is_damage_and_the_fix_drops_what_follows() {
    let folder = folder_with_log();
    let (first, manifest) = (log_file(folder.path()), folder.path().join("appendonlydir/appendonly.aof.manifest"));
    fs::copy(&first, first.with_file_name("second.aof")).unwrap();
    edit(&manifest, |text| text.extend(b"file second.aof seq 9 type i\n"));
    Server::start_in(copy_of(folder.path()), AOF).client().expect(&[("GET n", "\"6\"")]);

    edit(&first, |log| log.truncate(log.len() - 1));
    assert_says(&refusal_to_start(folder.path(), AOF), "is not the last file");
    run(&["check", "--fix"], &manifest).unwrap();
    Server::start_in(folder, AOF).client().expect(&[("GET n", "\"1\"")]);
}

#[test]
fn a_missing_file_or_manifest_stops_the_start() {
    for name in ["appendonly.aof.1.base.rdb", "appendonly.aof.1.incr.aof", "appendonly.aof.manifest"] {
        let folder = folder_with_log();
        fs::remove_file(folder.path().join("appendonlydir").join(name)).unwrap();
        assert_says(&refusal_to_start(folder.path(), AOF), name);
    }
}

#[test]
fn a_damaged_snapshot_stops_the_start_and_the_fix_keeps_the_keys_before_the_damage() {
    let server = Server::start(&[]);
    server.client().pipeline((0..100).map(|n| format!("SET key{n} value")).chain(["SAVE".into()]));
    for (cut, complaint, keys) in [(true, "the data ends too soon, at offset", 30..70), (false, "checksum", 100..101)] {
        let folder = copy_of(server.dir());
        let file = folder.path().join("dump.rdb");
        assert_says(&run(&["check"], &file).unwrap(), "OK, a snapshot of version 10 with 100 keys");
        let damaged = edit(&file, |bytes| match (cut, position(bytes, b"value")) {
            (true, _) => bytes.truncate(bytes.len() / 2),
            (false, at) => bytes[at] = b'V',
        });
        assert_says(&refusal_to_start(folder.path(), &[]), complaint);
        assert_says(&run(&["check"], &file).unwrap_err(), complaint);
        run(&["check", "--fix"], &file).unwrap();
        assert_eq!(fs::read(file.with_added_extension("original")).unwrap(), damaged);
        assert!(keys.contains(&Server::start_in(folder, &[]).client().call("DBSIZE").integer()));
    }
}

#[test]
fn what_is_not_damage_is_not_fixed() {
    let folder = TempDir::new().unwrap();
    let module = b"REDIS0009\x07\x01k\x81\x45\xe2\x52\x38\xdf\x91\x2c\x03";
    for (name, bytes, complaint) in [("notes.txt", &b"hello"[..], "neither"), ("dump.rdb", module, "ReJSON-RL")] {
        fs::write(folder.path().join(name), bytes).unwrap();
        assert_says(&run(&["check", "--fix"], &folder.path().join(name)).unwrap_err(), complaint);
        assert_eq!(fs::read(folder.path().join(name)).unwrap(), bytes);
    }
    assert_says(&refusal_to_start(folder.path(), &[]), "module type ReJSON-RL, at offset 9, in the key \"k\"");
}
