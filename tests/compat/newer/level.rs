//! A cluster of level 1, whose older servers must be told nothing that they do not know.

use kiloslot_testkit::{Redis, Shape};

use super::run_all;

const REFUSED: &str =
    "-ERR ... needs a higher level than this cluster's, which is 1: run `kiloslot admin upgrade finish`";

#[test]
fn what_is_new_waits_for_the_level_or_is_logged_in_old_words() {
    let server_args = &["--appendonly", "yes", "--rename-command", "KEYS", ""];
    let mut cluster = Shape { groups: 1, is_at_first_level: true, server_args, ..Shape::default() }.start();
    let (mut client, mut direct) = (cluster.client(), cluster.primary(1).client());
    run_all(&mut client, "HSET h f v; XADD s 1-1 f v; XGROUP CREATE s g 0; XREADGROUP GROUP g c STREAMS s >");
    let library = r#"FUNCTION LOAD "\x23!lua name=l\nserver.register_function('f', function() end)""#;
    let stored = [
        "HEXPIRE h 100 FIELDS 1 f",
        "HSETEX h EX 100 FIELDS 1 f v",
        "HGETEX h EX 100 FIELDS 1 f",
        "XNACK s g FAIL IDS 1 1-1",
        "XCFGSET s IDMP-MAXSIZE 5",
        "XADD s IDMP p i * f v",
        r#"EVAL "return redis.pcall('HEXPIRE', 'h', 100, 'FIELDS', 1, 'f')" 0"#,
        library,
    ];
    let shared = [
        "DELEX a",
        "CLIENT NO-TOUCH ON",
        "CONFIG SET maxmemory-policy allkeys-lrm",
        "CONFIG SET notify-keyspace-events Eo",
        "CONFIG SET locale-collate C",
        "ACL SETUSER u db=1",
        "ACL SETUSER u +hexpire",
        "ACL SETUSER u +client|capa",
        "ACL SETUSER u -@search",
    ];
    direct.expect(&stored.map(|line| (line, REFUSED)));
    client.expect(&stored.map(|line| (line, REFUSED))).expect(&shared.map(|line| (line, REFUSED)));
    client.expect(&[("MULTI", "OK"), ("DIGEST a", REFUSED), ("EXEC", "-EXECABORT ..."), ("KEYS none", "[]")]);
    assert!(!cluster.admin("topology export").contains("rename-command"));

    run_all(
        &mut client,
        "CLIENT CAPA redirect; ACL SETUSER u alldbs; SET a 1; SET a 2 IFEQ 1; XTRIM s MAXLEN 0 DELREF",
    );
    run_all(&mut direct, "INCREX a; HGETDEL h FIELDS 1 f; HSETEX h FIELDS 1 g w; WAITAOF 1 0 0");
    let old = Redis::start_in(super::formats::copy_of_files(cluster.primary(1)), &["--appendonly", "yes"]);
    old.client().expect_contents(&client.contents());

    cluster.admin("upgrade finish");
    cluster.wait_until_ready();
    client.expect_eventually("KEYS none", "-ERR unknown command ...");
    stored.iter().chain(&shared).for_each(|line| run_all(&mut client, line));
}
