//! Import from and export to Redis 8.8 and Valkey 9.1.

use kiloslot_testkit::{Cluster, Peer, assert_says};

use super::run_all;

const SYNC_AT_ONCE: &[&str] = &["--repl-diskless-sync-delay", "0"];
/// Each is replicated in another form than it is given, by one of them at least.
const WRITES: &str = "HSET h a 1 b 2 c 3 d 4; HINCRBYFLOAT h a 1.5; HPEXPIREAT h FAR FIELDS 1 b; HSETEX h PXAT FAR FIELDS 1 e 5;\
    HGETEX h PERSIST FIELDS 1 e; HGETDEL h FIELDS 1 c; HEXPIRE h 0 FIELDS 1 d; MSETEX 2 m1 1 m2 2 PXAT FAR; SET s 1;\
    SET s 2 IFEQ 1; INCRBYFLOAT s 0.5; GETEX s PXAT FAR; SADD set 1 2 3; SPOP set; XADD x * a 1; XADD x * a 2;\
    XGROUP CREATE x g 0; XREADGROUP GROUP g c COUNT 2 STREAMS x >; XAUTOCLAIM x g d 0 0 COUNT 1; RPUSH l 1 2 3;\
    BLMOVE l l2 LEFT RIGHT 0; LMPOP 1 l LEFT; ZADD z 1 a 2 b; BZMPOP 0 1 z MIN; GEOADD geo 13 38 a; PFADD p a; PFCOUNT p";
const OF_REDIS: &str = "SET gone 1; DELEX gone IFEQ 1; INCREX n BYINT 2 PXAT FAR; XADD y IDMP p 1 * a 1; XADD y 9999999999999-1 a 2;\
    XADD y 9999999999999-2 a 3; XGROUP CREATE y g 0; XREADGROUP GROUP g c STREAMS y >; XDELEX y DELREF IDS 1 9999999999999-1;\
    XNACK y g FAIL IDS 1 9999999999999-2; XCFGSET y IDMP-DURATION 50; XACKDEL y g IDS 1 9999999999999-2";

fn writes(peer: Peer) -> String {
    format!("{WRITES}; {}", if peer == Peer::Redis8 { OF_REDIS } else { "SET gone 1; DELIFEQ gone 1" })
}

#[test]
#[ignore = "needs `make compare`"]
fn their_writes_are_followed_in_both_directions() {
    for peer in [Peer::Redis8, Peer::Valkey9] {
        let (theirs, cluster) = (peer.start(SYNC_AT_ONCE), Cluster::start());
        let url = format!("redis://{}", theirs.addr());
        let mut import = cluster.spawn_admin(&format!("import --follow {url}"));
        import.wait_for_log("Caught up");
        run_all(&mut theirs.client(), &writes(peer));
        assert!(import.terminate().success());
        cluster.admin(&format!("import --verify {url}"));

        let mut export = cluster.spawn_admin(&format!("export --max-pause 1000 --follow --flush {url}"));
        export.wait_for_log("Caught up");
        run_all(&mut cluster.client(), &format!("SELECT 1; {}", writes(peer)));
        assert!(export.terminate().success());
        cluster.admin(&format!("import --verify {url}"));
    }
}

#[test]
#[ignore = "needs `make compare`"]
fn types_that_we_lack_are_found_and_left_out_only_on_request() {
    let (redis, cluster) = (
        Peer::Redis8.start(&[SYNC_AT_ONCE, &["--appendonly", "yes", "--appendfsync", "always"]].concat()),
        Cluster::start(),
    );
    let (url, aof) = (format!("redis://{}", redis.addr()), redis.dir().join("appendonlydir").display().to_string());
    run_all(
        &mut redis.client(),
        "SET plain 1; ARSET array 0 a 7 1.5; VADD vectors VALUES 2 1 0 a; ACL SETUSER hosted on >p ~* +@all -psync",
    );
    assert_says(&cluster.try_admin(&format!("import --check {url}")).unwrap_err(), "without --skip-unknown");
    let found = cluster.admin(&format!("import --check --skip-unknown {url}"));
    for line in [
        r#"the type array, in 1 key, such as the key "array""#,
        "the module vectorset",
        "the command ARSET, with 1 call",
    ] {
        assert_says(&found, line);
    }
    cluster.client().expect(&[("DBSIZE", "0")]);

    for source in [&url, &aof, &format!("redis://hosted:p@{}", redis.addr())] {
        assert_says(&cluster.try_admin(&format!("import {source}")).unwrap_err(), "--skip-unknown");
        assert_says(&cluster.admin(&format!("import --replace --skip-unknown {source}")), "left out: 2");
        cluster.client().expect(&[("KEYS *", r#"["plain"]"#), ("FLUSHALL", "OK")]);
    }
    let mut import = cluster.spawn_admin(&format!("import --follow --skip-unknown {url}"));
    import.wait_for_log("Caught up");
    run_all(&mut redis.client(), "ARSET later 0 a; EXPIRE later 100; ARSET array 9 b; INCR plain");
    assert!(import.terminate().success());
    assert_says(&import.log(), r#"left out: the key "later""#);
    cluster.client().expect(&[("KEYS *", r#"["plain"]"#), ("GET plain", r#""2""#)]);
}
