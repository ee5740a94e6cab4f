//! The server's end of the link protocol, spoken by hand.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;
use std::time::Duration;

use kiloslot_testkit::{Client, Cluster, Server, Shape};

struct Link(BufReader<TcpStream>);

impl Link {
    fn open(server: &Server, kind: &str) -> Self {
        let stream = TcpStream::connect(server.addr()).unwrap();
        stream.set_read_timeout(Some(Duration::from_secs(30))).unwrap();
        let mut link = Link(BufReader::new(stream));
        link.expect(&format!("KS.LINK 1 {kind} test"), "+OK");
        link
    }

    /// Requests and the lines expected are separated by `|`.
    fn expect(&mut self, requests: &str, lines: &str) {
        self.0.get_mut().write_all(format!("{}\r\n", requests.replace('|', "\r\n")).as_bytes()).unwrap();
        for expected in lines.split('|') {
            let mut line = String::new();
            self.0.read_line(&mut line).unwrap();
            assert_eq!(line.trim_end(), expected, "after {requests}");
        }
    }
}

#[test]
fn a_refusal_bars_the_slot_until_it_is_resumed() {
    let server = Server::start(&[]);
    let (mut link, mut admin) = (Link::open(&server, "SHARED"), server.client());
    link.expect("KS.AS 2 3|GET foo|KS.AS 0 2|GET foo|BLPOP foo 0", "_|$-1|*-1");
    admin.expect(&[("CLIENT PAUSE 100000 WRITE", "OK")]);
    link.expect("INCR foo|GET foo|GET bar", "@refused sealed|@refused order|$-1");
    admin.expect(&[("CLIENT UNPAUSE", "OK")]);
    link.expect("INCR foo|KS.RESUME 289|INCR foo", "@refused order|:1");
}

#[test]
fn calls_are_answered_by_id_and_can_be_cancelled() {
    let server = Server::start(&[]);
    let mut link = Link::open(&server, "CALL");
    link.expect("KS.CALL 1 BLPOP a 0|KS.CALL 2 BLPOP b 0|KS.CALL 3 KS.SUB CHANNEL news 5", "@reply 3|+OK");
    link.expect("KS.CANCEL 1|KS.CANCEL 99", "@reply 1|*-1");
    server.client().expect(&[("RPUSH a x", "1"), ("RPUSH b y", "1"), ("PUBLISH news hi", "5"), ("LLEN a", "1")]);
    link.expect("", "@reply 2|*2|$1|b|$1|y|@push|>3|$7|message|$4|news|$2|hi");
}

#[test]
fn a_server_in_a_group_refuses_strangers_links_and_others_slots() {
    let mut cluster: Cluster = Shape { proxies: 0, ..Shape::default() }.start();
    let (own, foreign) = (cluster.key_in(1, "a"), cluster.key_in(2, "b"));
    cluster.primary(1).client().expect(&[
        ("KS.LINK 1 CALL stranger", "-NOPERM a link needs the cluster's secret"),
        ("KS.TX x", "-ERR unknown command..."),
        (&format!("SET {own} 1"), "OK"),
        (&format!("GET {foreign}"), "-NOTOWNER..."),
        (&format!("MSET {own} 2 {foreign} 2"), "-NOTOWNER..."),
        (&format!("EVAL \"redis.call('del', KEYS[1]) redis.pcall('get', ARGV[1])\" 1 {own} {foreign}"), "-NOTOWNER..."),
        (&format!("GET {own}"), r#""1""#),
        ("DBSIZE", "1"),
    ]);
}

#[test]
fn a_message_does_not_overtake_one_that_was_refused() {
    let server = Server::start(&[]);
    let (mut link, mut admin) = (Link::open(&server, "SHARED"), server.client());
    admin.expect(&[("CLIENT PAUSE 100000 WRITE", "OK")]);
    link.expect("PUBLISH foo first", "@refused sealed");
    admin.expect(&[("CLIENT UNPAUSE", "OK")]);
    link.expect("PUBLISH foo second|PUBLISH bar other|KS.RESUME 289|PUBLISH foo first", "@refused order|:0|:0");
}

#[test]
fn a_request_does_not_inherit_the_name_of_the_client_before_it() {
    let server = Server::start(&["--slowlog-log-slower-than", "0"]);
    Link::open(&server, "SHARED").expect("KS.AS 0 2 default 7 10.0.0.1:5 web|GET a|KS.AS 0 2|GET b", "$-1|$-1");
    let expected = r#"[[..., ["GET", "b"], "127.0.0.1:...", "test"], [..., ["GET", "a"], "10.0.0.1:5", "web"]]"#;
    server.client().expect(&[("SLOWLOG GET 2", expected)]);
}

#[test]
fn outside_a_cluster_a_link_is_no_way_round_an_acl() {
    const REFUSED: (&str, &str) = ("KS.LINK 1 SHARED me", "-NOPERM a link needs the cluster's secret");
    let server = Server::start(&["--requirepass", "pw"]);
    Client::connect_as_stranger(server.addr()).expect(&[REFUSED, ("AUTH pw", "OK"), REFUSED]);
    server.client().expect(&[
        REFUSED,
        ("AUTH pw", "OK"),
        ("ACL SETUSER ann on >pw +get ~app:*", "OK"),
        ("AUTH ann pw", "OK"),
        REFUSED,
        ("GET secret", "-NOPERM..."),
    ]);
}

#[test]
fn no_internal_command_is_open_to_a_client_a_script_or_a_wrong_secret() {
    let mut cluster = Shape { groups: 1, ..Shape::default() }.start();
    let internal = kiloslot_proto::commands::ALL.iter().filter(|command| command.name.starts_with("ks."));
    for mut client in [cluster.client(), cluster.primary(1).client()] {
        for (command, count) in internal.clone().flat_map(|command| (1..=8).map(move |count| (command, count))) {
            let line = format!("{}{}", command.name, " 1".repeat(count));
            let reply = client.call(&line);
            let refusals = [
                "-ERR unknown command...",
                "-ERR wrong number of arguments...",
                "-ERR syntax error",
                "-NOPERM...secret...",
            ];
            // It gives what PSYNC gives, and so is for whoever may send that. This one names another run.
            let is_backup = command.name == "ks.backup" && reply.matches("-STRANGER...");
            assert!(is_backup || refusals.iter().any(|refusal| reply.matches(refusal)), "{line}: {reply}");
            let script = format!("EVAL 'return redis.call(unpack(ARGV))' 0 {line}");
            client.expect(&[(&script, "-ERR Unknown Redis command called from script...")]);
        }
    }
    cluster.primary(1).client().expect(&[("KS.LINK 1 CALL me 00", "-NOPERM a link needs the cluster's secret")]);
    cluster.client().expect(&[("ACL SETUSER default -psync", "OK")]);
    cluster.primary(1).client().expect_eventually("KS.BACKUP 1 00 00 STATE", "-NOPERM...psync...");
}
