//! Requests that ask for much with little. Each server's address space is capped, so one that obliged would die.

use kiloslot_testkit::{Client, Server, Shape, Value};

const SMALL_LIMITS: &[&str] = &["--proto-max-bulk-len", "1mb", "--client-query-buffer-limit", "4mb"];
const TOO_LONG: &str = "-ERR the reply would be more than twice proto-max-bulk-len";

fn cap_memory(server: &Server) {
    // What is mapped already is mostly the allocator's reserve, and stays free to use.
    let statm = std::fs::read_to_string(format!("/proc/{}/statm", server.id())).unwrap();
    let bytes = statm.split(' ').next().unwrap().parse::<u64>().unwrap() * 4096 + (1 << 30);
    let limit = libc::rlimit { rlim_cur: bytes, rlim_max: bytes };
    // SAFETY: `limit` is valid for the call, and the old limit is not asked for.
    assert_eq!(unsafe { libc::prlimit(server.id() as i32, libc::RLIMIT_AS, &limit, std::ptr::null_mut()) }, 0);
}

fn capped(args: &[&str]) -> (Server, Client) {
    let server = Server::start(args);
    cap_memory(&server);
    let client = server.client();
    (server, client)
}

#[test]
fn a_length_in_a_header_allocates_nothing_and_one_past_its_limit_is_refused() {
    let (server, mut client) = capped(&[]);
    let announce = |header| {
        let mut announcer = server.client();
        announcer.send_raw(format!("PING\r\n{header}")).expect_next("PONG");
        announcer
    };
    let _waiting = Vec::from_iter(
        ["*2147483647\r\n$1\r\na\r\n", "*2\r\n$3\r\nGET\r\n$536870912\r\nab"].repeat(10).into_iter().map(announce),
    );
    assert!(client.info_number("used_memory") < 32 << 20);

    for (request, error) in [
        ("*2147483648\r\n".into(), "invalid multibulk length"),
        ("*1\r\n$536870913\r\n".into(), "invalid bulk length"),
        ("*1\r\n*1\r\n".into(), "expected '$', got '*'"),
        ("a".repeat(65_537), "too big inline request"),
    ] {
        server.client().send_raw(request).expect_next(&format!("-ERR Protocol error: {error}")).expect_closed();
    }
    client.expect(&[
        ("SETRANGE k 536870912 x", "-ERR string exceeds maximum allowed size (proto-max-bulk-len)"),
        ("CONFIG SET proto-max-bulk-len 1000gb", "OK"),
        ("SETRANGE k 5000000000 x", "-ERR string exceeds maximum allowed size (proto-max-bulk-len)"),
        ("SETBIT k 40000000000 1", "-ERR bit offset is not an integer or out of range"),
    ]);
}

#[test]
fn a_glob_pattern_cannot_take_exponential_time() {
    let (_server, mut client) = capped(&[]);
    let (name, pattern) = ("a".repeat(1000), "a*".repeat(100) + "b");
    client.expect(&[(&format!("SET {name} 1"), "OK"), (&format!("KEYS {pattern}"), "[]")]);
}

#[test]
fn naming_one_value_many_times_cannot_fill_the_memory() {
    let (_server, mut client) = capped(SMALL_LIMITS);
    let (value, many) = ("v".repeat(1_000_000), |word: &str| format!(" {word}").repeat(10_000));
    client.pipeline(["HSET hash f", "SET 1", "XADD stream 1-1 f"].map(|start| format!("{start} {value}")));
    client.expect(&[
        ("RPUSH list 1", "1"),
        ("XGROUP CREATE stream group 0", "OK"),
        (&format!("HMGET hash{}", many("f")), TOO_LONG),
        (&format!("SORT list{}", many("GET *")), TOO_LONG),
        (&format!("SORT list{} STORE copy", many("GET *")), TOO_LONG),
        (&format!("XCLAIM stream group me 0{} FORCE", many("1-1")), TOO_LONG),
        (&format!("EVAL \"return redis.pcall('mget', unpack(ARGV))\" 0{}", " 1".repeat(5000)), TOO_LONG),
        ("HRANDFIELD hash -1000000000000", "-ERR value is out of range, the reply would exceed proto-max-bulk-len"),
    ]);
    assert_eq!(client.call(&format!("XREAD STREAMS{}{}", many("stream"), many("0"))).items().len(), 3);
    assert_eq!(client.call("HMGET hash f f").items().len(), 2);
}

#[test]
fn a_block_runs_whole_though_its_replies_are_too_much() {
    let mut cluster = Shape { server_args: SMALL_LIMITS, ..Shape::default() }.start();
    let [big, near, far] = [(1, "big"), (1, "near"), (2, "far")].map(|(group, stem)| cluster.key_in(group, stem));
    cap_memory(cluster.primary(1));
    let mut client = cluster.client();
    client.expect(&[(&format!("SETRANGE {big} 999999 x"), "1000000")]);
    for counter in [near, far] {
        let reads = std::iter::repeat_n(format!("GET {big}"), 3000);
        let block = ["MULTI".into()].into_iter().chain(reads).chain([format!("INCR {counter}"), "EXEC".into()]);
        let replies = client.pipeline(block).pop().unwrap();
        let [first, _, .., cut, count] = replies.items() else { panic!("{replies}") };
        assert!(cut.matches("-ERR the command ran, but the block's replies would be..."));
        assert_eq!((first.bytes().len(), count.integer()), (1_000_000, 1));
    }
}

#[test]
fn what_a_connection_queues_watches_or_listens_to_is_bounded() {
    let (server, _) = capped(SMALL_LIMITS);
    let flood = |client: &mut Client, command: &str| {
        let mut replies = (0..20).map(|number| client.call(&format!("{command} {number}{}", "k".repeat(500_000))));
        let error = replies.find(Value::is_error).expect("it has no room for all");
        assert!(error.matches("-ERR ... than client-query-buffer-limit"), "{error}");
    };
    let mut client = server.client();
    flood(client.expect(&[("MULTI", "OK"), ("INCR n", "QUEUED")]), "GET");
    flood(client.expect(&[("EXEC", "-EXECABORT...")]), "WATCH");
    assert!(client.expect(&[("MULTI", "OK"), ("INCR n", "QUEUED")]).call("EXEC").is_null());
    flood(client.expect(&[("EXISTS n", "0")]), "SUBSCRIBE");
}

#[test]
fn replicas_count_as_clients() {
    let (server, mut client) = capped(&["--maxclients", "3"]);
    let _replicas = [1, 2].map(|count| {
        kiloslot_testkit::wait_until("one client", || client.info_number("connected_clients") == 1);
        let mut replica = server.client();
        replica.send("PSYNC ? -1").expect_next("FULLRESYNC...");
        assert_eq!(client.info_number("connected_slaves"), count);
        replica
    });
    server.client().expect(&[("PSYNC ? -1", "-ERR max number of clients reached")]);
}

#[test]
fn running_out_of_descriptors_is_a_refusal() {
    let (server, mut client) = capped(&[]);
    client.expect(&[("PING", "PONG")]);
    let limit = libc::rlimit { rlim_cur: 40, rlim_max: 40 };
    // SAFETY: `limit` is valid for the call, and the old limit is not asked for.
    assert_eq!(unsafe { libc::prlimit(server.id() as i32, libc::RLIMIT_NOFILE, &limit, std::ptr::null_mut()) }, 0);
    let mut crowd = Vec::from_iter((0..50).map(|_| server.client()));
    crowd.pop().unwrap().expect_next("-ERR max number of clients reached");
    crowd.clear();
    kiloslot_testkit::wait_until("the crowd to go", || client.info_number("connected_clients") == 1);
    server.client().expect(&[("PING", "PONG")]);
}
