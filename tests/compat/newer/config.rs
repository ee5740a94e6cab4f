//! The configuration files of Redis 8 and of Valkey.

use std::fs;

use kiloslot_testkit::{Peer, Server, Value, temporary_dir};

use super::run_all;

fn start_with(text: &str) -> Server {
    let folder = temporary_dir();
    fs::write(folder.path().join("redis.conf"), text).unwrap();
    Server::start_in(folder, &["redis.conf", "--daemonize", "no", "--pidfile", "", "--logfile", ""])
}

#[test]
#[ignore = "needs the peers of `make compare`"]
fn the_stock_file_of_redis_8_starts_the_server() {
    let stock = fs::read_to_string(Peer::Redis8.prefix().join("etc/redis.conf")).unwrap();
    // The package names a folder that it does not make.
    let server = start_with(&stock.replace("\ndir ", "\n# dir "));
    server.wait_for_log("locale-collate does not apply");
}

/// A file that names every directive, and the file that the peer makes of its own users.
#[test]
#[ignore = "needs the peers of `make compare`"]
fn every_directive_of_the_peers_is_known_and_their_rewritten_files_start_the_server() {
    for (peer, rules) in [(Peer::Redis8, "-@array +hexpire"), (Peer::Valkey9, "db=0,1 +delifeq (alldbs +ping)")] {
        let folder = temporary_dir();
        fs::write(folder.path().join("redis.conf"), "").unwrap();
        let theirs = peer.start_in(folder, &["redis.conf"]);
        let mut client = theirs.client();
        run_all(&mut client, &format!("ACL SETUSER app on >pw ~app:* +@read {rules}; CONFIG REWRITE"));
        let rewritten = fs::read_to_string(theirs.dir().join("redis.conf")).unwrap();
        let line = |(name, value): &(Value, Value)| match value.text() {
            value if value.contains(' ') && !value.contains('{') => format!("{} {value}\n", name.text()),
            value => format!("{} '{value}'\n", name.text()),
        };
        let everything = String::from_iter(client.call("CONFIG GET *").pairs().iter().map(line));
        start_with(&(everything + &rewritten)).client().expect(&[
            ("AUTH app pw", "OK"),
            ("GET app:1", "nil"),
            ("SET app:1 x", "-NOPERM ..."),
        ]);
    }
}

#[test]
fn valkeys_names_and_the_settings_of_modules_are_taken() {
    let server = start_with(
        "availability-zone east\nprimaryauth secret\ncommandlog-execution-slower-than 7\nsearch-timeout 5\n\
         json.max-path-limit 9\nset-max-listpack-entries 9\n\
         user default on nopass sanitize-payload ~* &* alldbs +@all\n",
    );
    server.wait_for_log("search-timeout, json.max-path-limit do not apply");
    let values = r#"["zone", "east", "masterauth", "secret", "slowlog-log-slower-than", "7"]"#;
    server.client().expect(&[("CONFIG GET zone masterauth slowlog-log-slower-than", values)]);
}

/// These did nothing at level 1, whatever they said.
#[test]
fn wrong_protections_do_not_stop_the_start_and_err_on_the_safe_side() {
    let server =
        start_with("rename-command NOPE x\nrename-command KEYS\nrename-command DEL GET\nmaxmemory-clients lots\n");
    for warning in
        ["rename-command NOPE does", "rename-command KEYS does", "rename-command DEL does", "maxmemory-clients does"]
    {
        server.wait_for_log(warning);
    }
    server.client().expect(&[
        ("KEYS *", "-ERR unknown command ..."),
        ("DEL a", "-ERR unknown command ..."),
        ("GET a", "nil"),
    ]);
}
