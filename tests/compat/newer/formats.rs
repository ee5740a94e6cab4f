//! Snapshots, AOFs, payloads and replication streams, to and from Redis 7.0, Redis 8 and Valkey.

use std::fs;
use std::path::Path;

use kiloslot_testkit::{Client, Cluster, Peer, Process, Redis, Server, kiloslot, temporary_dir, wait_until};
use tempfile::TempDir;

use super::{follow, run_all};

const AOF: &[&str] = &["--appendonly", "yes"];

/// What both peers have.
const FIELDS: &str = "HSETEX @small PXAT FAR FIELDS 2 a 1 b 2; HSET @small c 3; \
    HPEXPIREAT @hash-many FAR FIELDS 1 element-7; \
    HGETEX @hash-short PXAT FAR FIELDS 1 12; HPERSIST @small FIELDS 1 a; HGETDEL @hash-long FIELDS 1 12; \
    HINCRBYFLOAT @small b 1.5; HPEXPIRE @hash-short 0 FIELDS 1 127; SADD @words a b; SET @string1 new IFEQ -1; \
    MSETEX 2 @one 1 @two 2 PXAT FAR; BITOP NOT @flipped @one";
const ONLY_VALKEY: &str = "DELIFEQ @two 2; HSETEX @small XX KEEPTTL FIELDS 1 b 9";
/// Calls whose effects Redis 7.0 can be told in its own words.
const PLAIN_EFFECTS: &str = "SET @a 1; SET @a 2 IFNE 9 PXAT FAR; INCREX @a BYINT 5 UBOUND 4 SATURATE; DELEX @a IFEQ 0; \
    MSETEX 2 @b 1 @c 2 PXAT FAR; DELEX @b IFEQ 1; INCREX @d BYFLOAT 0.5; BITOP DIFF @e @a @d; \
    HSETEX @h FNX FIELDS 2 f 1 g 2; \
    HGETDEL @h FIELDS 1 f; ZUNIONSTORE @z 2 @zset-short @set-short AGGREGATE COUNT; \
    XACKDEL @stream group DELREF IDS 1 1000-1; XDELEX @stream ACKED IDS 2 1001-4 1002-6; \
    XREADGROUP GROUP group other COUNT 1 CLAIM 0 STREAMS @stream >; XTRIM @stream MAXLEN 590 DELREF";
const ONLY_REDIS_8: &str = "XCFGSET @stream IDMP-DURATION 5000; XADD @stream IDMP producer one * f v; \
    XREADGROUP GROUP group reader COUNT 3 STREAMS @stream >; XNACK @stream group FAIL IDS 1 1004-12";

fn fill(client: &mut Client, peer: Peer, prefix: &str) {
    client.fill_with_every_type(prefix);
    // They spell the length of this value in another way than Redis 7.0, and cannot read its spelling.
    if client.info("server").keys().all(|field| !field.starts_with("kiloslot")) {
        run_all(client, &format!("XADD {prefix}edge 1-1 f {}", "x".repeat(16_378)));
    }
    // The peers print fewer digits of a score.
    run_all(client, &"DEL @zset-long @zset-many; ZUNIONSTORE @zset-short 1 @zset-short WEIGHTS 0".replace('@', prefix));
    let own = if peer == Peer::Redis8 { &[PLAIN_EFFECTS, ONLY_REDIS_8][..] } else { &[ONLY_VALKEY] };
    [FIELDS].iter().chain(own).for_each(|lines| run_all(client, &lines.replace('@', prefix)));
}

/// A second XADD with the same idempotent id adds nothing.
fn expect_idempotence(client: &mut Client, prefix: &str) {
    let length = client.call(&format!("XLEN {prefix}stream"));
    run_all(client, &format!("XADD {prefix}stream IDMP producer one * f v"));
    assert_eq!(client.call(&format!("XLEN {prefix}stream")), length);
}

pub fn copy_of_files(server: &Server) -> TempDir {
    let copy = temporary_dir();
    for folder in ["", "appendonlydir"].map(Path::new).into_iter().filter(|folder| server.dir().join(folder).exists()) {
        fs::create_dir_all(copy.path().join(folder)).unwrap();
        for file in server.dir().join(folder).read_dir().unwrap().map(Result::unwrap).filter(|it| it.path().is_file()) {
            fs::copy(file.path(), copy.path().join(folder).join(file.file_name())).unwrap();
        }
    }
    copy
}

fn rewrite(client: &mut Client) {
    run_all(client, "BGREWRITEAOF");
    let is_done = |client: &mut Client| {
        ["scheduled", "in_progress"].iter().all(|it| client.info_number(&format!("aof_rewrite_{it}")) == 0)
    };
    wait_until("the rewrite to end", || is_done(client));
}

fn restore_all(from: &mut Client, to: &mut Client) {
    for key in from.call("KEYS *").items() {
        let payload = from.call_args(&[b"DUMP", key.bytes()]);
        let deadline = from.call_args(&[b"PEXPIRETIME", key.bytes()]).integer().max(0).to_string();
        let reply = to.call_args(&[b"RESTORE", key.bytes(), deadline.as_bytes(), payload.bytes(), b"ABSTTL"]);
        assert!(!reply.is_error(), "{key}: {reply}");
    }
}

/// Gives all that `source` writes to each kind of reader, which `start` makes.
fn hand_over(
    source: &Server,
    start: impl Fn(TempDir, &[&str]) -> Server,
    fill: impl Fn(&mut Client, &str),
) -> Vec<Server> {
    let (mut client, replica, restored) = (source.client(), start(temporary_dir(), &[]), start(temporary_dir(), &[]));
    fill(&mut client, "before:");
    rewrite(&mut client);
    follow(&replica, source);
    fill(&mut client, "after:");
    run_all(&mut client, "WAIT 1 0; WAITAOF 1 0 0; SAVE");
    run_all(&mut replica.client(), "REPLICAOF NO ONE");
    for db in ["SELECT 3", "SELECT 0"] {
        restore_all(client.expect(&[(db, "OK")]), restored.client().expect(&[(db, "OK")]));
    }
    let readers = vec![replica, restored, start(copy_of_files(source), &[]), start(copy_of_files(source), AOF)];
    let expected = client.contents();
    readers.iter().for_each(|reader| reader.client().expect_contents(&expected));
    readers
}

#[test]
#[ignore = "needs the peers of `make compare`"]
fn what_redis_8_writes_is_read_here() {
    for preamble in ["yes", "no"] {
        let redis = Peer::Redis8.start(&[AOF, &["--aof-use-rdb-preamble", preamble]].concat());
        for server in hand_over(&redis, Server::start_in, |client, prefix| fill(client, Peer::Redis8, prefix)) {
            ["before:", "after:"].iter().for_each(|prefix| expect_idempotence(&mut server.client(), prefix));
        }
    }
}

#[test]
#[ignore = "needs the peers of `make compare`"]
fn what_valkey_writes_is_read_here() {
    for preamble in ["yes", "no"] {
        let valkey = Peer::Valkey9.start(&[AOF, &["--aof-use-rdb-preamble", preamble]].concat());
        hand_over(&valkey, Server::start_in, |client, prefix| fill(client, Peer::Valkey9, prefix));
    }
}

#[test]
#[ignore = "needs the peers of `make compare`"]
fn redis_8_reads_what_is_written_here() {
    let start = |dir, args: &[&str]| Peer::Redis8.start_in(dir, args);
    for redis in hand_over(&Server::start(AOF), start, |client, prefix| fill(client, Peer::Redis8, prefix)) {
        ["before:", "after:"].iter().for_each(|prefix| expect_idempotence(&mut redis.client(), prefix));
    }
}

#[test]
fn the_new_types_come_back_from_our_own_files() {
    for server in hand_over(&Server::start(AOF), Server::start_in, |client, prefix| fill(client, Peer::Redis8, prefix))
    {
        ["before:", "after:"].iter().for_each(|prefix| expect_idempotence(&mut server.client(), prefix));
    }
}

#[test]
fn redis_7_reads_all_that_holds_no_new_type() {
    hand_over(&Server::start(AOF), Redis::start_in, |client, prefix| {
        client.fill_with_every_type(prefix);
        run_all(client, &format!("{PLAIN_EFFECTS}; DELIFEQ @c 2").replace('@', prefix));
    });
}

#[test]
#[ignore = "needs the peers of `make compare`"]
fn a_live_import_follows_either_peer() {
    for peer in [Peer::Redis8, Peer::Valkey9] {
        let (source, cluster) = (peer.start(&["--repl-diskless-sync-delay", "0"]), Cluster::start());
        fill(&mut source.client(), peer, "before:");
        let mut import = cluster.spawn_admin(&format!("import --follow redis://{}", source.addr()));
        cluster.client().expect_eventually("EXISTS before:small", "1");
        fill(&mut source.client(), peer, "after:");
        run_all(&mut source.client(), "SET done 1");
        cluster.client().expect_eventually("EXISTS done", "1");
        assert!(import.terminate().success());
        cluster.client().expect_contents(&source.client().contents());
    }
}

#[test]
#[ignore = "needs the peers of `make compare`"]
fn fields_that_are_renewed_while_an_import_lags_are_not_lost() {
    // The snapshot takes longer than the fields have to live, as far as the snapshot knows.
    let slow = ["--rdb-key-save-delay", "2500000", "--repl-diskless-sync", "no"];
    let (source, cluster) = (Peer::Valkey9.start(&slow), Cluster::start());
    let (mut client, renew) = (source.client(), "HSETEX session PX 2000 FIELDS 3 a 1 b 2 c 3");
    run_all(&mut client, renew);
    let mut import = cluster.spawn_admin(&format!("import --follow redis://{}", source.addr()));
    wait_until("the snapshot", || client.call(renew).integer() == 1 && client.info_number("sync_full") == 1);
    run_all(
        &mut client,
        "HEXPIRE session 3000 FIELDS 2 a b; HEXPIRE session 900000 GT FIELDS 2 b c; \
         HEXPIRE session 5000 LT FIELDS 2 a c; HSETEX session EX 4000 FIELDS 1 d 4; RENAME session renamed",
    );
    import.wait_for_log("Caught up");
    assert!(import.terminate().success());
    cluster.client().expect_contents(&client.contents());
}

#[test]
#[ignore = "needs the peers of `make compare`"]
fn a_type_that_is_lacking_is_named_with_its_key() {
    let redis = Peer::Redis8.start(&[]);
    run_all(&mut redis.client(), "ARSET grid 0 a; SAVE");
    let (folder, mut command) = (copy_of_files(&redis), kiloslot());
    command.args(["server", "--port", "0", "--dir"]).arg(folder.path());
    let mut server = Process::spawn("server", command);
    assert!(!server.wait().success() && server.log().contains("grid") && server.log().contains("array"));
    let payload = redis.client().call("DUMP grid");
    let reply = Server::start(&[]).client().call_args(&[b"RESTORE", &b"grid"[..], b"0", payload.bytes()]);
    assert!(reply.matches("-ERR ...array..."), "{reply}");
}

/// `samples/` holds snapshots that we wrote in each of the versions above 10. Every later release must load them.
#[test]
fn each_version_has_a_sample_that_loads_and_is_written_again() {
    let samples = [
        (12, "HPEXPIRETIME hash FIELDS 2 f g", "[4102444800000, -1]"),
        (13, "XINFO STREAM stream", r#"..."idmp-duration", 5000, ..."#),
        (14, "XPENDING stream group - + 9", r#"[["1-1", "", -1, 1]]"#),
    ];
    for (version, question, answer) in samples {
        let folder = temporary_dir();
        let sample = Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("tests/compat/newer/samples/{version}.rdb"));
        fs::copy(sample, folder.path().join("dump.rdb")).unwrap();
        let server = Server::start_in(folder, &[]);
        let written = || {
            run_all(&mut server.client(), "SAVE");
            fs::read(server.dir().join("dump.rdb")).unwrap()[..9].to_vec()
        };
        server.client().expect(&[(question, answer)]);
        assert_eq!(written(), format!("REDIS00{version}").as_bytes());
        run_all(&mut server.client(), "FLUSHALL; HSET hash f v; XADD stream * f v");
        assert_eq!(written(), b"REDIS0010");
    }
}
