//! The newer commands about connections and servers, and Valkey's own options.

use kiloslot_testkit::{Client, Peer, Server, Shape, Value, wait_until};

use super::{follow, run_all};
use crate::target::{Start, on_both};

on_both!(
    #[ignore = "needs the peers of `make compare`"]
    answers_are_those_of_redis_8,
    #[ignore = "needs the peers of `make compare`"]
    answers_are_those_of_valkey,
    hot_keys_are_ranked,
    large_requests_and_replies_are_logged,
    a_client_can_read_without_touching,
    clients_are_found_by_any_filter,
    what_is_out_of_scope_says_so,
    a_user_stays_within_its_databases,
);

fn lines(text: &str) -> Vec<&str> {
    text.split(" ; ").map(str::trim).collect()
}

fn answers_are_those_of_redis_8(start: Start) {
    start(&[]).answers_as(
        &Peer::Redis8.start(&[]),
        &lines(
            r#"WAITAOF 0 0 0 ; WAITAOF 0 1 1 ; WAITAOF 1 0 0 ; WAITAOF 2 0 0 ; WAITAOF x 0 0 ; WAITAOF 0 -1 0
        ; WAITAOF 0 x 0 ; WAITAOF 0 0 -1 ; WAITAOF 0 0 x ; MULTI ; WAITAOF 0 1 0 ; EXEC
        ; EVAL "return redis.call('WAITAOF', 0, 1, 0)" 0
        ; HOTKEYS GET ; HOTKEYS STOP ; HOTKEYS START ; HOTKEYS START COUNT 1 ; HOTKEYS START METRICS 3 CPU NET x
        ; HOTKEYS START METRICS 2 CPU ; HOTKEYS START METRICS 2 CPU cpu ; HOTKEYS START METRICS 1 x
        ; HOTKEYS START METRICS 1 CPU COUNT 65 ; HOTKEYS START METRICS 1 CPU DURATION 0 ; HOTKEYS START METRICS 1 NET x
        ; HOTKEYS START METRICS 1 NET SAMPLE 0 ; HOTKEYS START METRICS 1 NET SLOTS 1 1 ; HOTKEYS START METRICS 1 NET
        ; HOTKEYS START METRICS 1 NET ; HOTKEYS RESET ; ?HOTKEYS GET ; HOTKEYS STOP ; HOTKEYS STOP ; HOTKEYS RESET
        ; DEL s ; ?XADD s IDMP p 1 * f v ; ?XADD s IDMP p 1 * f w ; ?XADD s IDMP q 1 * f v ; XLEN s
        ; XADD s IDMP p 2 9-9 f v
        ; ?XADD s IDMPAUTO p * a 1 b 2 ; ?XADD s IDMPAUTO p * b 2 a 1 ; ?XADD s IDMPAUTO p * a 2 b 1 ; XLEN s
        ; XCFGSET s IDMP-MAXSIZE 1 ; ?XADD s IDMP p 1 * f v ; ?XADD s IDMP p 2 * f v ; ?XADD s IDMP p 1 * f v ; XLEN s
        ; CLIENT NO-TOUCH ON ; CLIENT NO-TOUCH x ; CLIENT NO-TOUCH OFF ; CLIENT KILL MAXAGE 0 ; CLIENT KILL MAXAGE x
        ; CLIENT KILL MAXAGE 9000 ; CONFIG SET maxmemory-policy nope ; CONFIG SET maxmemory-clients 101%
        ; CONFIG SET maxmemory-clients x ; CONFIG SET maxmemory-clients 10% ; CONFIG GET maxmemory-clients
        ; EVAL "return type(os.clock())" 0 ; EVAL "return cjson.encode(setmetatable({}, {__is_cjson_array = true}))" 0
        ; EVAL "local j = cjson.new() j.decode_array_with_array_mt(true) return j.encode(j.decode('[[], {}, [1]]'))" 0
        ; EVAL "return cjson.encode(cjson.decode('[[]]'))" 0"#,
        ),
    );
}

fn answers_are_those_of_valkey(start: Start) {
    start(&[]).answers_as(
        &Peer::Valkey9.start(&[]),
        &lines(
            r#"FLUSHALL ; SET a 1 ; DELIFEQ a 2 ; DELIFEQ a 1 ; DELIFEQ a 1 ; ZADD z 1 a 2 b ; DELIFEQ z 1
        ; ZSCAN z 0 NOSCORES
        ; HSETEX h XX FIELDS 1 f 1 ; HSETEX h NX FIELDS 1 f 1 ; HSETEX h NX FIELDS 1 g 1 ; HSETEX h XX FXX FIELDS 1 f 2
        ; HGETALL h ; GEOADD g 13.3 38.1 in 15 37.5 out 13.9 38.4 near 179.5 0 east
        ; GEOSEARCH g BYPOLYGON 3 13 38 14.5 38 14 39 ASC WITHDIST ; GEOSEARCH g BYPOLYGON 2 13 38 14 38
        ; GEOSEARCH g BYPOLYGON 4 13 37 16 37 16 39 13 39 DESC COUNT 2 ; GEOSEARCH g BYPOLYGON 3 0 0 1 1 200 0
        ; GEOSEARCHSTORE kept g BYPOLYGON 3 13 38 14.5 38 14 39 ; ZRANGE kept 0 -1
        ; CLIENT CAPA redirect x ; CLIENT IMPORT-SOURCE ON ; CLIENT IMPORT-SOURCE OFF ; CLIENT LIST IDLE 0
        ; CLIENT LIST DB 99 ; CLIENT LIST FLAGS Z ; CLIENT LIST CAPA z ; CLIENT LIST NOT-ID 0 ; CLIENT LIST NAME
        ; CLIENT KILL NAME nobody ; CLIENT KILL ID 9998 9999 ; BGSAVE CANCEL ; SCRIPT DEBUG NO lua ; SCRIPT DEBUG NO x
        ; SCRIPT LOAD "return 1" ; SCRIPT SHOW e0e1f9fabfc9d4800c877a703b823ac0578ff8db ; SCRIPT SHOW x
        ; COMMANDLOG LEN large-reply ; COMMANDLOG LEN x ; COMMANDLOG GET -2 slow ; COMMANDLOG GET 5 large-request
        ; COMMANDLOG RESET SLOW ; EVAL "server.call('SET', 'b', 1) return server.pcall('GET', 'b')" 0
        ; EVAL "return {server == redis, server.VALKEY_VERSION_NUM >= 0x090100, type(server.SERVER_NAME)}" 0
        ; FUNCTION LOAD REPLACE "\x23!lua name=l\nserver.register_function('f', function() return server.LOG_DEBUG end)"
        ; FCALL f 0 ; ACL SETUSER u db= ; ACL SETUSER u db=-1 ; ACL SETUSER u db=1,x"#,
        ),
    );
}

fn hot_keys_are_ranked(start: Start) {
    let target = start(&[]);
    let mut client = target.client();
    run_all(&mut client, "SET early 1; HOTKEYS START METRICS 2 CPU NET COUNT 3");
    let reads = (0..9).flat_map(|key| std::iter::repeat_n(format!("GET key{key}"), 1 + 10 * key));
    client.pipeline(reads);
    run_all(&mut client, "HOTKEYS STOP; GET key8");
    let report = client.call("HOTKEYS GET").items()[0].clone();
    // Each request has 23 bytes, and its reply 5.
    assert!(report.field("by-net-bytes").matches(r#"["key8", 2268, "key7", 1988, "key6", 1708]"#), "{report}");
    assert_eq!((report.field("by-cpu-time-us").items().len(), report.field("tracking-active").integer()), (6, 0));

    run_all(&mut client, "HOTKEYS START METRICS 1 NET DURATION 1");
    client.expect_eventually("HOTKEYS GET", r#"[["tracking-active", 0, ..."collection-duration-ms", 1000, ..."#);
}

fn large_requests_and_replies_are_logged(start: Start) {
    let target = start(&[]);
    let mut client = target.client();
    run_all(&mut client, "CONFIG SET commandlog-request-larger-than 1000 slowlog-entry-max-string-len 3");
    run_all(&mut client, &format!("SET a {}; SETRANGE b 2000000 x; GET a; GET b", "v".repeat(1000)));
    client.expect(&[
        ("COMMANDLOG GET -1 LARGE-REQUEST", r#"[[..., 1029, ["SET", "a", "vvv... (997 more bytes)"], ...]]"#),
        ("COMMANDLOG GET -1 LARGE-REPLY", r#"[[..., 2000013, ["GET", "b"], ...]]"#),
        ("COMMANDLOG RESET LARGE-REQUEST", "OK"),
        ("COMMANDLOG LEN LARGE-REQUEST", "0"),
        ("COMMANDLOG LEN LARGE-REPLY", "1"),
    ]);
}

fn a_client_can_read_without_touching(start: Start) {
    let target = start(&["--maxmemory-policy", "allkeys-lfu", "--lfu-log-factor", "0", "--lfu-decay-time", "0"]);
    let (mut unseen, mut other) = (target.client(), target.client());
    run_all(&mut unseen, "SET a 1; CLIENT NO-TOUCH ON; GET a; MULTI; GET a; EXEC; EVAL \"redis.call('GET', 'a')\" 1 a");
    run_all(&mut unseen, "MULTI; SET foo 1; GET a; EXEC; EVAL \"redis.call('MGET', 'foo', 'a')\" 2 foo a; LCS foo a");
    other.expect(&[("OBJECT FREQ a", "5"), ("GET a", "\"1\""), ("OBJECT FREQ a", "6")]);
    unseen.expect(&[("CLIENT INFO", "...flags=T ..."), ("GET a", "\"1\""), ("TOUCH a", "1"), ("OBJECT FREQ a", "7")]);
    unseen.expect(&[("CLIENT NO-TOUCH OFF", "OK"), ("GET a", "\"1\""), ("OBJECT FREQ a", "8")]);
}

fn clients_are_found_by_any_filter(start: Start) {
    let target = start(&[]);
    let [mut asker, mut web, mut job] = [(); 3].map(|()| target.client());
    run_all(&mut asker, "CLIENT SETNAME asker");
    run_all(&mut web, "CLIENT SETNAME web; CLIENT SETINFO LIB-NAME py; CLIENT SETINFO LIB-VER 5; CLIENT CAPA redirect");
    run_all(&mut job, "CLIENT SETNAME job; SELECT 2; CLIENT NO-EVICT ON");
    let ids = format!("ID {} {} NOT-NAME web", web.call("CLIENT ID"), job.call("CLIENT ID"));
    for (filter, expected) in [
        ("NAME web", "web"),
        ("LIB-NAME py LIB-VER 5", "web"),
        ("CAPA r", "web"),
        ("DB 2 IP 127.0.0.1", "job"),
        ("FLAGS e", "job"),
        ("NOT-DB 2 NOT-NAME '' SKIPME yes", "web"),
        (&ids, "job"),
        ("MAXAGE 9000", ""),
    ] {
        let listing = asker.call(&format!("CLIENT LIST {filter}")).text();
        let names = Vec::from_iter(listing.split(' ').filter_map(|field| field.strip_prefix("name=")));
        assert_eq!(names.join(" "), expected, "{filter}");
    }
    asker.expect(&[("CLIENT KILL LIB-NAME py", "1")]);
    web.expect_closed();
}

fn what_is_out_of_scope_says_so(start: Start) {
    start(&[]).client().expect(&[
        ("ARSET a 0 x", "-ERR unknown command 'ARSET', with args beginning with: 'a' '0' 'x' (Kiloslot has no arrays)"),
        ("json.get a", "-ERR unknown command ... (Kiloslot has no JSON type)"),
        ("CLUSTER SLOT-STATS", "-ERR unknown subcommand ... (Kiloslot has slots of its own, ...)"),
        ("ACL SETUSER u on nopass ~* +@all -@search -@array +ts.add -@bloom", "OK"),
        ("ACL DRYRUN u BF.ADD a b", "\"This user has no permissions to run...\""),
    ]);
}

fn a_user_stays_within_its_databases(start: Start) {
    const REFUSED: &str = "-NOPERM No permissions to access database";
    let target = start(&[]);
    let mut client = target.client();
    client.expect(&[
        ("ACL SETUSER u on nopass ~* +@all db=2,1 (db=3 ~* +select +get)", "OK"),
        ("ACL LIST", r#"[..."user u on nopass ~* resetchannels db=1,2 +@all (~* resetchannels db=3 ..."#),
        ("AUTH u any", "OK"),
        ("PING", "PONG"),
    ]);
    client.expect(&["GET a", "DBSIZE", "EVAL 'return 1' 0", "SELECT 4"].map(|line| (line, REFUSED)));
    run_all(&mut client, "MULTI; SELECT 1; SET a 1; EXEC; MOVE a 2; SWAPDB 1 2; COPY a b DB 2");
    client.expect(&["MOVE a 0", "COPY a b REPLACE DB 0", "SWAPDB 1 0", "FLUSHALL"].map(|line| (line, REFUSED)));
    client.expect(&[("MULTI", "OK"), ("SELECT 3", "QUEUED"), ("SET a 1", REFUSED), ("EXEC", "-EXECABORT ...")]);
    for first in ["", "redis.call('MGET', 'a', 'b', 'c', 'd')"] {
        let script =
            format!("{first} redis.call('SELECT', 3) redis.call('GET', 'a') return redis.pcall('SET', 'a', 1)");
        assert!(
            client
                .call_args(&["EVAL", &script, "0"])
                .matches("-ERR The user executing the script can't access this database")
        );
    }
}

fn counts(client: &mut Client, line: &str) -> Vec<i64> {
    client.call(line).items().iter().map(Value::integer).collect()
}

#[test]
fn waitaof_counts_the_disks_that_have_the_writes() {
    let cluster = Shape { replicas: 1, server_args: &["--appendonly", "yes"], ..Shape::default() }.start();
    let mut client = cluster.client();
    run_all(&mut client, &format!("MSET {} 1 {} 2", cluster.key_in(1, "a"), cluster.key_in(2, "b")));
    assert_eq!(counts(&mut client, "WAITAOF 1 1 0"), [1, 1]);

    // Nothing syncs by itself here, and the replica is never asked to.
    run_all(&mut client, "CONFIG SET appendfsync no");
    for server in cluster.groups.values().flatten() {
        server.client().expect_eventually("CONFIG GET appendfsync", r#"[..."no"]"#);
    }
    run_all(&mut client, "INCR n");
    assert_eq!(counts(&mut client, "WAITAOF 0 0 0"), [0, 0]);
    assert_eq!(counts(&mut client, "WAITAOF 1 0 0"), [1, 0]);
    assert_eq!(counts(&mut client, "WAITAOF 0 1 50")[1], 0);
}

#[test]
#[ignore = "needs the peers of `make compare`"]
fn waitaof_works_with_redis_8_at_either_end() {
    let (ours, theirs) = (Server::start(&["--appendonly", "yes"]), Peer::Redis8.start(&["--appendonly", "yes"]));
    for (primary, replica) in [(&ours, &theirs), (&theirs, &ours)] {
        run_all(&mut primary.client(), "REPLICAOF NO ONE");
        follow(replica, primary);
        primary.client().expect(&[("SET a 1", "OK"), ("WAITAOF 1 1 0", "[1, 1]")]);
        replica.client().expect(&[("WAITAOF 0 0 0", "-ERR WAITAOF cannot be used with replica instances...")]);
    }
}

#[test]
fn a_background_save_can_be_given_up() {
    let server = Server::start(&["--rdb-key-save-delay", "20000"]);
    let mut client = server.client();
    client.pipeline((0..10_000).map(|key| format!("SET {key} v")));
    client.expect(&[("BGSAVE", "Background saving started"), ("BGSAVE CANCEL", "Background saving cancelled")]);
    wait_until("the save to end", || client.info_number("rdb_bgsave_in_progress") == 0);
    assert!(!server.dir().join("dump.rdb").exists());
}

#[test]
fn a_careful_shutdown_spares_a_primary() {
    let mut cluster = Shape { groups: 1, replicas: 1, ..Shape::default() }.start();
    cluster.primary(1).client().expect(&[("SHUTDOWN SAFE", "-ERR this server is the primary of some slots...")]);
    let replica = cluster.replica(1);
    replica.client().send("SHUTDOWN SAFE FAILOVER").expect_closed();
    assert!(replica.wait().success());
}
