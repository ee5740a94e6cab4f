//! Passwords, users and protected mode.

use kiloslot_testkit::{Client, Server, Shape};

use crate::target::{Start, on_both};

on_both!(
    rules_mean_what_they_do_in_redis,
    a_password_is_required_once_it_is_set,
    rules_hold_in_blocks_and_scripts,
    clients_lose_what_their_user_loses,
    strangers_are_refused_until_there_is_a_password,
);

const NO_KEY: &str = "-NOPERM this user has no permissions to access one of the keys used as arguments";

fn rules_mean_what_they_do_in_redis(start: Start) {
    let users = [
        "",
        "+@all ~app:* &news.*",
        "+@read +@write -@dangerous %R~app:* %W~other",
        "+@all -@string +get -config +config|get allkeys allchannels",
        "+select|0 (+set ~app:*) (+get ~other) (+psubscribe &news.*)",
    ];
    let requests = [
        "GET app:1",
        "GET other",
        "SET app:1 v",
        "SET other v",
        "SET other v GET",
        "MGET app:1 other",
        "COPY app:1 other",
        "STRLEN other",
        "BITFIELD app:1 GET u8 0",
        "SORT app:1 STORE other",
        "EVAL script 1 other",
        "KEYS *",
        "SELECT 0",
        "SELECT 1",
        "CONFIG GET x",
        "CONFIG SET x y",
        "PUBLISH news.1 hi",
        "SUBSCRIBE news.1 sports",
        "PSUBSCRIBE news.*",
        "PSUBSCRIBE news.1*",
        "AUTH x",
        "GET",
        "NOPE",
    ];
    let mut lines = Vec::new();
    for rules in users {
        lines.push(format!("ACL SETUSER ann reset on {rules}"));
        lines.extend(requests.map(|request| format!("ACL DRYRUN ann {request}")));
    }
    let mistakes =
        ["+nope", "+@nope", "+config|nope", "+get|", "+config|get|x", "allkeys ~a", "allchannels &a", "%X~a"];
    let more_mistakes = ["#short", "what", "(+get", "(nopass)", "'~a b'"];
    lines.extend(mistakes.iter().chain(&more_mistakes).map(|rules| format!("ACL SETUSER ann {rules}")));
    lines.extend(
        [
            "ACL SETUSER ann reset on >one >two <one ~a %R~b &c +get (+set ~d)",
            "ACL GETUSER ann",
            "ACL GETUSER nobody",
            "ACL LIST",
            "ACL USERS",
            "ACL WHOAMI",
            "ACL CAT",
            "~ACL CAT hyperloglog",
            "ACL CAT nope",
            "?ACL GENPASS",
            "ACL GENPASS 5000",
            "ACL DRYRUN nobody GET a",
            "ACL SETUSER 'a b'",
            "AUTH x",
            "AUTH ann one",
            "AUTH a b c",
            "AUTH default anything",
            "ACL DELUSER default",
            "ACL DELUSER ann nobody",
            "ACL LOG RESET",
            "ACL LOG",
            "ACL LOG x",
        ]
        .map(String::from),
    );
    start(&[]).answers_as_redis(&lines);
}

fn a_password_is_required_once_it_is_set(start: Start) {
    let target = start(&["--requirepass", "first"]);
    let mut client = target.client();
    client.expect(&[
        ("GET a", "-NOAUTH Authentication required."),
        ("HELLO 3", "-NOAUTH HELLO must be called with..."),
        ("AUTH wrong", "-WRONGPASS invalid username-password pair or user is disabled."),
        ("HELLO 2 AUTH default first", r#"["server", ..."#),
        ("SET a 1", "OK"),
        ("CONFIG SET requirepass second", "OK"),
        ("GET a", r#""1""#),
        ("ACL LIST", r#"["user default on #16367aac... ~* &* +@all"]"#),
        ("RESET", "RESET"),
        ("GET a", "-NOAUTH..."),
        ("AUTH first", "-WRONGPASS..."),
        ("AUTH second", "OK"),
        ("ACL LOG 1", r#"[["count", 2, "reason", "auth", "context", "toplevel", "object", "AUTH", ..."#),
    ]);
    target.client().send_raw("*1\r\n$100000\r\n").expect_next("-ERR Protocol error: unauthenticated bulk length");
    client.expect(&[(r#"CONFIG SET requirepass """#, "OK")]);
    target.client().expect(&[("GET a", r#""1""#)]);
}

fn rules_hold_in_blocks_and_scripts(start: Start) {
    let target = start(&[]);
    let (mut admin, mut ann) = (target.client(), target.client());
    admin.expect(&[("ACL SETUSER ann on >pw +@all ~app:*", "OK"), ("RPUSH app:list 1", "1"), ("SET secret1 x", "OK")]);
    ann.expect(&[
        ("AUTH ann pw", "OK"),
        ("CLIENT INFO", "... user=ann ..."),
        ("MGET app:1 secret1", NO_KEY),
        ("SORT app:list GET secret*", "-ERR GET option of SORT denied due to insufficient ACL permissions."),
        (r#"EVAL "return redis.call('get', 'secret1')" 0"#, "-ERR The user executing the script can't access..."),
        (r#"EVAL "return redis.call('publish', 'c', 1)" 0"#, "-ERR The user executing the script can't publish..."),
        (r#"EVAL "return {redis.acl_check_cmd('get', 'app:1'), redis.acl_check_cmd('get', 'x')}" 0"#, "[1, nil]"),
        (
            r#"EVAL "redis.call('mset', 'app:1', 1, 'app:2', 2, 'app:3', 3) return redis.call('get', 'secret1')" 0"#,
            "-ERR The user...",
        ),
        ("MULTI", "OK"),
        ("GET secret1", NO_KEY),
        ("EXEC", "-EXECABORT..."),
        ("MULTI", "OK"),
        ("SET app:late 1", "QUEUED"),
    ]);
    admin.expect(&[("ACL SETUSER ann -set", "OK")]);
    ann.expect(&[("EXEC", "...NOPERM ACLs rules changed..."), ("EXISTS app:late", "0")]);
    admin.expect(&[(
        "ACL LOG",
        r#"...["count", ..., "reason", "key", "context", "lua", "object", "secret1", "username", "ann"..."#,
    )]);
}

fn clients_lose_what_their_user_loses(start: Start) {
    let target = start(&[]);
    let [mut admin, mut listener, mut idle] = [(); 3].map(|()| target.client());
    admin.expect(&[("ACL SETUSER ann on nopass +@all &a &b", "OK")]);
    listener.expect(&[("AUTH ann x", "OK"), ("SUBSCRIBE a", r#"["subscribe", "a", 1]"#)]);
    idle.expect(&[("AUTH ann x", "OK")]);
    admin.expect(&[("ACL SETUSER ann resetchannels &b", "OK")]);
    listener.expect_closed();
    idle.expect(&[("PUBLISH b hello", "0")]);
    admin.expect(&[("ACL DELUSER ann", "1")]);
    idle.expect_closed();
}

fn strangers_are_refused_until_there_is_a_password(start: Start) {
    let target = start(&[]);
    for line in ["PING", "AUTH default x", "CONFIG SET protected-mode no"] {
        Client::connect_as_stranger(target.addr()).expect(&[(line, "-DENIED ...requirepass...")]).expect_closed();
    }
    target.client().expect(&[("CONFIG SET requirepass pw", "OK")]);
    Client::connect_as_stranger(target.addr()).expect(&[("PING", "-NOAUTH..."), ("AUTH pw", "OK"), ("PING", "PONG")]);
}

#[test]
fn a_cluster_has_one_set_of_users_and_stores_no_password() {
    let mut cluster = Shape { proxies: 2, server_args: &["--requirepass", "first-secret"], ..Shape::default() }.start();
    let changes = [("ACL SETUSER ann on >ann-secret +@all ~*", "OK"), ("CONFIG SET requirepass second-secret", "OK")];
    cluster.client().expect(&[("AUTH first-secret", "OK")]).expect(&changes);
    cluster.proxies[1].client().expect(&[("AUTH first-secret", "-WRONGPASS..."), ("AUTH ann ann-secret", "OK")]);

    cluster.primary(1).restart();
    cluster.wait_until_ready();
    cluster.primary(1).client().expect(&[
        ("AUTH first-secret", "-WRONGPASS..."),
        ("AUTH second-secret", "OK"),
        ("ACL SETUSER bob", "-ERR the users belong to the cluster..."),
    ]);
    let folder = cluster.coordinator.strip_prefix("file:").unwrap();
    let holds = |text| std::process::Command::new("grep").args(["-rq", "-e", text, folder]).status().unwrap().success();
    assert!(holds("\"ann\"") && !holds("-secret"));
}

#[test]
fn a_server_keeps_its_users_in_a_file() {
    let dir = tempfile::tempdir().unwrap();
    let file = dir.path().join("users.acl");
    std::fs::write(&file, "user ann on >pw +@all ~*\n").unwrap();
    let mut server = Server::start_in(dir, &["--aclfile", "users.acl"]);
    server.client().expect(&[
        ("AUTH ann pw", "OK"),
        ("ACL SETUSER bob on >his-password +ping", "OK"),
        ("ACL SAVE", "OK"),
    ]);
    assert!(!std::fs::read_to_string(&file).unwrap().contains("his-password"));
    server.restart();
    let mut bob = server.client();
    bob.expect(&[("AUTH bob his-password", "OK")]);
    server.client().expect(&[("ACL LOAD", "OK"), ("PING", "PONG")]);
    bob.expect_closed();

    std::fs::write(&file, "user carl on nopass\nuser dora +nope\n").unwrap();
    server.client().expect(&[("ACL LOAD", "-ERR ...line 2..."), ("ACL USERS", r#"["ann", "bob", "default"]"#)]);
    std::fs::write(&file, "user carl on nopass\n").unwrap();
    server.client().expect(&[("ACL LOAD", "OK"), ("ACL USERS", r#"["carl", "default"]"#)]);
}
