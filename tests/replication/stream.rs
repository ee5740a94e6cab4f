//! What a replica gets: the snapshot, and then the effects of every write.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::process::Command;

use kiloslot_testkit::{DEADLINE, Process, Redis, Value, wait_until};

use crate::{OURS, PAIRS, REDIS, catch_up, follow};

#[test]
fn every_type_arrives_by_snapshot_and_by_log() {
    for (start_primary, start_replica) in PAIRS {
        let (primary, replica) = (start_primary(&[]), start_replica(&[]));
        replica.client().expect(&[("SET doomed 1", "OK")]);
        let mut client = primary.client();
        client.fill_with_every_type("before:");
        follow(&replica, &primary);
        client.fill_with_every_type("after:");
        catch_up(&replica, &primary);
        replica.client().expect_contents(&client.contents());
    }
}

#[test]
fn effects_travel_in_place_of_commands_that_would_come_out_differently() {
    for (start_primary, start_replica) in PAIRS {
        let (primary, replica) = (start_primary(&[]), start_replica(&[]));
        follow(&replica, &primary);
        let mut client = primary.client();
        client.pipeline([
            "SELECT 3",
            "SADD s a b c d e f g h i j k l m n o p",
            "SPOP s 7",
            "SET t v EX 1000",
            "INCRBYFLOAT f 0.1",
            "XADD x * a 1",
            "MULTI",
            "INCR n",
            "SELECT 5",
            "RPUSH l a b",
            "EXEC",
            "BLPOP l 0",
            r#"EVAL "return redis.call('set', 'now', redis.call('time')[2])" 0"#,
            "SWAPDB 5 6",
        ]);
        catch_up(&replica, &primary);
        replica.client().expect_contents(&client.contents());
        replica.client().expect(&[("SELECT 6", "OK"), ("LRANGE l 0 -1", r#"["b"]"#), ("EXISTS now", "1")]);
        assert_eq!(replica.client().info_number("unexpected_error_replies"), 0);
    }
}

#[test]
fn a_chain_passes_on_the_same_bytes() {
    for chain in [[OURS, OURS, OURS], [REDIS, OURS, REDIS], [OURS, REDIS, OURS]] {
        let [top, middle, end] = chain.map(|start| start(&[]));
        follow(&middle, &top);
        let mut client = top.client();
        client.expect(&[("SELECT 9", "OK"), ("SET a 1", "OK")]);
        catch_up(&middle, &top);
        // The log will not select database 9 again, so the snapshot must say where it stands.
        follow(&end, &middle);
        client.expect(&[
            ("SET b 2", "OK"),
            ("MULTI", "OK"),
            ("INCR a", "QUEUED"),
            ("INCR b", "QUEUED"),
            ("EXEC", "[2, 3]"),
        ]);
        catch_up(&end, &top);
        end.client().expect(&[("SELECT 9", "OK"), ("MGET a b", r#"["2", "3"]"#)]);
    }
}

#[test]
fn only_the_primary_expires_keys() {
    let (primary, replica) = (OURS(&[]), OURS(&[]));
    follow(&replica, &primary);
    let (mut writer, mut reader) = (primary.client(), replica.client());
    writer.pipeline(["SET k v PX 200", "CLIENT PAUSE 100000 WRITE"]);
    catch_up(&replica, &primary);
    reader.expect_eventually("GET k", "nil").expect(&[("TTL k", "-2"), ("DBSIZE", "1")]);
    writer.expect(&[("CLIENT UNPAUSE", "OK")]);
    reader.expect_eventually("DBSIZE", "0");
    assert_eq!(reader.info_number("expired_keys"), 0);
}

#[test]
fn messages_reach_the_subscribers_of_a_replica() {
    for (start_primary, start_replica) in PAIRS {
        let (primary, replica) = (start_primary(&[]), start_replica(&[]));
        follow(&replica, &primary);
        let mut subscriber = replica.client();
        subscriber.expect(&[("SUBSCRIBE news", r#"["subscribe", "news", 1]"#)]);
        primary.client().expect(&[("PUBLISH news hello", "0")]);
        subscriber.expect_next(r#"["message", "news", "hello"]"#);
    }
}

#[test]
fn a_snapshot_of_known_length_is_taken_too() {
    let (primary, replica) = (Redis::start(&["--repl-diskless-sync", "no"]), OURS(&[]));
    primary.client().expect(&[("SET a 1", "OK")]);
    follow(&replica, &primary);
    replica.client().expect(&[("GET a", r#""1""#)]);
}

#[test]
fn the_older_sync_gets_a_length_and_then_the_log() {
    let primary = OURS(&[]);
    let mut stream = BufReader::new(primary.client().stream().try_clone().unwrap());
    stream.get_mut().write_all(b"SYNC\r\n").unwrap();
    let mut header = String::new();
    stream.read_line(&mut header).unwrap();
    let mut snapshot = vec![0; header[1..].trim().parse().unwrap()];
    stream.read_exact(&mut snapshot).unwrap();
    assert!(snapshot.starts_with(b"REDIS0010"));
    primary.client().expect(&[("SET a 1", "OK")]);
    for expected in [r#"["SELECT", "0"]"#, r#"["SET", "a", "1"]"#] {
        assert_eq!(Value::read(&mut stream).unwrap().to_string(), expected);
    }
}

#[test]
fn redis_cli_fetches_a_snapshot() {
    let (primary, dir) = (OURS(&[]), tempfile::tempdir().unwrap());
    primary.client().expect(&[("SET a 1", "OK")]);
    let mut command = Command::new("redis-cli");
    command.args(["-p", &primary.port().to_string(), "--rdb"]).arg(dir.path().join("dump.rdb"));
    assert!(Process::spawn("redis-cli", command).wait().success());
    Redis::start_in(dir, &[]).client().expect(&[("GET a", r#""1""#)]);
    assert_eq!(primary.client().info_number("repl_backlog_active"), 0);
}

const ID: &str = "aaaaaaaaaabbbbbbbbbbccccccccccdddddddddd";
const EMPTY: &[u8] = b"REDIS0010\xff\0\0\0\0\0\0\0\0";

/// Plays a primary up to PSYNC, whose arguments it gives.
fn accept_replica(listener: &TcpListener) -> (TcpStream, String) {
    let mut stream = BufReader::new(listener.accept().unwrap().0);
    stream.get_ref().set_read_timeout(Some(DEADLINE)).unwrap();
    loop {
        let request = Value::read(&mut stream).unwrap().to_string();
        if request.contains("PSYNC") {
            return (stream.into_inner(), request);
        }
        stream.get_mut().write_all(b"+OK\r\n").unwrap();
    }
}

#[test]
fn a_broken_snapshot_or_a_cut_block_changes_nothing() {
    let (listener, replica) = (TcpListener::bind("127.0.0.1:0").unwrap(), OURS(&[]));
    let mut client = replica.client();
    let replicaof = format!("REPLICAOF 127.0.0.1 {}", listener.local_addr().unwrap().port());
    client.expect(&[("SET old 1", "OK"), (&replicaof, "OK")]);
    let header = format!("\n+FULLRESYNC {ID} 100\r\n\n${}\r\n", EMPTY.len());
    accept_replica(&listener).0.write_all(&[header.as_bytes(), &EMPTY[..12]].concat()).unwrap();
    replica.wait_for_log("its snapshot cannot be loaded");
    client.expect(&[("GET old", r#""1""#)]);

    let whole = "*3\r\n$3\r\nSET\r\n$1\r\na\r\n$1\r\n1\r\n";
    let cut = "*1\r\n$5\r\nMULTI\r\n*2\r\n$4\r\nINCR\r\n$1\r\na\r\n*1\r\n$4\r\nEX";
    let (mut stream, _) = accept_replica(&listener);
    stream.write_all(&[header.as_bytes(), EMPTY, whole.as_bytes(), cut.as_bytes()].concat()).unwrap();
    let read = (100 + whole.len() + cut.len()) as i64;
    wait_until("the replica to read it all", || client.info_number("slave_read_repl_offset") == read);
    drop(stream);
    assert_eq!(accept_replica(&listener).1, format!(r#"["PSYNC", "{ID}", "{}"]"#, 101 + whole.len()));
    client.expect(&[("MGET old a", r#"[nil, "1"]"#)]);
}

#[test]
fn a_script_in_the_log_runs_and_an_inline_command_breaks_the_link() {
    let (listener, replica) = (TcpListener::bind("127.0.0.1:0").unwrap(), OURS(&[]));
    let mut client = replica.client();
    client.expect(&[(&format!("REPLICAOF 127.0.0.1 {}", listener.local_addr().unwrap().port()), "OK")]);
    let mut bytes = [format!("+FULLRESYNC {ID} 0\r\n${}\r\n", EMPTY.len()).as_bytes(), EMPTY].concat();
    // As a primary before Redis 5 sends it.
    kiloslot_proto::resp::write_command(&mut bytes, &[b"EVAL", b"redis.call('incr', 'n')", b"0"]);
    let (mut stream, _) = accept_replica(&listener);
    stream.write_all(&[&bytes[..], b"FLUSHALL\r\n"].concat()).unwrap();
    replica.wait_for_log("its log has a malformed or inline command");
    client.expect(&[("GET n", r#""1""#)]);
}
