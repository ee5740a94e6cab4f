//! RDB files: with Redis in both directions, and when they are written.

use kiloslot_testkit::{Redis, Server};

use crate::*;

const LIBRARY: &str = r##"FUNCTION LOAD "#!lua name=lib\nredis.register_function('hi', function() return 7 end)""##;

#[test]
fn every_type_goes_from_redis_to_us_and_back() {
    let redis = Redis::start(&[]);
    redis.client().fill_with_every_type("");
    let expected = redis.client().expect(&[(LIBRARY, "\"lib\""), ("SAVE", "OK")]).contents();

    let server = Server::start_in(copy_of(redis.dir()), &[]);
    server.client().expect(&[("FCALL hi 0", "7")]).expect_contents(&expected);
    for compression in ["yes", "no"] {
        std::fs::remove_file(server.dir().join("dump.rdb")).unwrap();
        server.client().expect(&[(&format!("CONFIG SET rdbcompression {compression}"), "OK"), ("SAVE", "OK")]);
        let redis = Redis::start_in(copy_of(server.dir()), &["--sanitize-dump-payload", "yes"]);
        redis.client().expect(&[("FCALL hi 0", "7")]).expect_contents(&expected);
    }
}

#[test]
fn debug_reload_keeps_everything() {
    let server = Server::start(&["--enable-debug-command", "yes"]);
    let mut client = server.client();
    client.fill_with_every_type("");
    let expected = client.contents();
    client.expect(&[("DEBUG RELOAD", "OK"), ("SET later 1", "OK"), ("DEBUG RELOAD NOSAVE", "OK")]);
    client.expect_contents(&expected);
}

#[test]
fn a_background_save_is_of_one_point_in_time() {
    let mut server = Server::start(&["--rdb-key-save-delay", "20000"]);
    let mut client = server.client();
    client.pipeline((0..20).map(|n| format!("RPUSH list{n} before")));
    let expected = client.contents();
    let changes = (0..20).map(|n| format!("RPUSH list{n} after"));
    let replies = client.pipeline(["BGSAVE".into(), "BGSAVE".into()].into_iter().chain(changes));
    assert!(replies[0].matches("Background saving started"), "{replies:?}");
    assert!(replies[1].matches("-ERR Background save already in progress"), "{replies:?}");
    wait_for_info(&mut client, "rdb_bgsave_in_progress", "0");
    assert_eq!(client.info_number("rdb_changes_since_last_save"), 20);
    assert_eq!(names_in(server.dir()), ["dump.rdb"]);
    restarted(&mut server).expect_contents(&expected);
}

#[test]
fn a_rule_saves_once_its_time_and_its_changes_are_reached() {
    let mut server = Server::start(&["--save", "1 2"]);
    let mut client = server.client();
    let started = client.call("LASTSAVE").integer();
    client.expect(&[("MSET a 1 b 2", "OK")]);
    wait_for_info(&mut client, "rdb_changes_since_last_save", "0");
    assert!(client.call("LASTSAVE").integer() > started);
    restarted(&mut server).expect(&[("GET b", "\"2\"")]);
}

#[test]
fn a_shutdown_saves_if_there_are_rules_or_it_is_told_to() {
    for (rules, command, is_kept) in
        [("3600 1", "", true), ("", "", false), ("", "SHUTDOWN SAVE", true), ("3600 1", "SHUTDOWN NOSAVE", false)]
    {
        let mut server = Server::start(&["--save", rules]);
        let mut client = server.client();
        client.expect(&[("SET a 1", "OK")]);
        match command {
            "" => server.signal(libc::SIGTERM),
            _ => client.send(command).expect_closed(),
        }
        assert!(server.wait().success());
        assert_eq!(restarted(&mut server).call("EXISTS a").integer() == 1, is_kept, "{rules:?} {command:?}");
    }
}

#[test]
fn keys_that_expired_meanwhile_are_not_loaded() {
    let mut server = Server::start(&["--enable-debug-command", "yes"]);
    server.client().expect(&[
        ("DEBUG SET-ACTIVE-EXPIRE 0", "OK"),
        ("SET gone 1 PX 1", "OK"),
        ("SET a 1", "OK"),
        ("SAVE", "OK"),
    ]);
    let mut client = restarted(&mut server);
    assert_eq!(
        [client.info_number("rdb_last_load_keys_loaded"), client.info_number("rdb_last_load_keys_expired")],
        [1, 1]
    );
}

#[test]
fn how_much_keys_were_used_is_kept_for_eviction() {
    for (policy, hint, question) in [("allkeys-lru", "IDLETIME 5000", "50.."), ("allkeys-lfu", "FREQ 99", "9.")] {
        let mut server = Server::start(&["--maxmemory-policy", policy]);
        let mut client = server.client();
        let payload = client.expect(&[("SET a 1", "OK")]).call("DUMP a");
        client.expect(&[(&format!("RESTORE b 0 {payload:?} {hint}"), "OK"), ("SAVE", "OK")]);
        let answer = restarted(&mut server)
            .call(&format!("OBJECT {} b", &hint[..hint.find(' ').unwrap()]))
            .integer()
            .to_string();
        assert!(answer.len() == question.len() && answer.starts_with(question.trim_end_matches('.')), "{answer}");
    }
}

#[test]
fn two_servers_cannot_share_a_folder() {
    let server = Server::start(AOF);
    assert_says(&refusal_to_start(server.dir(), &[]), "a --dir of its own: the folder");
    assert_says(&run(&["check", "--fix"], server.dir()).unwrap_err(), "stop the server");
}

#[test]
fn clients_are_told_to_wait_while_it_loads() {
    let server = Server::start(&[]);
    server.client().expect(&[("SET a 1", "OK"), ("SAVE", "OK")]);
    let (folder, port) = (TempDir::new().unwrap(), kiloslot_testkit::Port::reserve());
    // A pipe in the file's place keeps the server loading for as long as the test likes.
    let pipe = folder.path().join("dump.rdb");
    assert!(std::process::Command::new("mkfifo").arg(&pipe).status().unwrap().success());
    let mut command = kiloslot();
    command.args(["server", "--port", &port.number().to_string(), "--dir"]).arg(folder.path());
    let _loading = Process::spawn("server", command);
    let mut client = kiloslot_testkit::wait_for("the port", || Client::try_connect(port.addr()).ok());
    client.expect(&[("GET a", "-LOADING Redis is loading the dataset in memory")]);
    assert_eq!(client.info("persistence")["loading"], "1");
    std::fs::write(pipe, std::fs::read(server.dir().join("dump.rdb")).unwrap()).unwrap();
    client.expect_eventually("GET a", "\"1\"");
}

#[test]
fn keys_that_flushall_removed_do_not_come_back_after_a_crash() {
    let mut server = Server::start(&["--save", "3600 1"]);
    server.client().expect(&[("SET a 1", "OK"), ("SAVE", "OK"), ("FLUSHDB", "OK")]);
    restarted(&mut server).expect(&[("EXISTS a", "1"), ("FLUSHALL", "OK")]);
    restarted(&mut server).expect(&[
        ("SET b 1", "OK"),
        ("DBSIZE", "1"),
        ("SAVE", "OK"),
        ("CONFIG SET save ''", "OK"),
        ("FLUSHALL", "OK"),
    ]);
    restarted(&mut server).expect(&[("KEYS *", r#"["b"]"#)]);
}
