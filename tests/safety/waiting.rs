//! Waiting has no side effects: not on memory, not on eviction, not on what a read sees or a pop takes.

use kiloslot_testkit::{Client, Load};

use crate::trap::{Transfer, expect_nothing_left, keeps_a_decision};
use crate::*;

/// An MSET of half a megabyte.
fn big_request(a: &str, b: &str) -> Vec<u8> {
    let mut request = Vec::new();
    kiloslot_proto::resp::write_command(&mut request, &[b"MSET", a.as_bytes(), b"1", b.as_bytes(), &[b'x'; 500_000]]);
    request
}

#[test]
fn requests_for_a_frozen_group_whose_clients_have_left_are_dropped_and_cost_no_key() {
    let mut cluster = Cluster::start();
    let ([a, b], mut home) = ([1, 2].map(|group| cluster.key_in(group, "key")), cluster.server(1, 0).client());
    cluster.client().expect(&[(&format!("MSET {a} before {b} before"), "OK")]);
    let limit = home.info_number("used_memory") + (8 << 20);
    home.expect(&[(&format!("CONFIG SET maxmemory-policy allkeys-lru maxmemory {limit}"), "OK")]);
    cluster.client().expect(&[(&format!("SET {{{a}}}bystander 1"), "OK")]);

    cluster.server(2, 0).freeze();
    let request = big_request(&a, &b);
    (0..100).for_each(|_| _ = cluster.client().send_raw(&request));
    let mut proxy = cluster.client();
    wait_until("the requests to reach the home", || home.info_number("cross_group_transactions") > 20);
    wait_until("the proxy to let go", || proxy.info("clients")["connected_clients"] == "1");
    wait_until("the home to let go", || home.info_number("used_memory") < limit);
    assert_eq!(home.info_number("evicted_keys"), 0);

    cluster.server(2, 0).thaw();
    expect_nothing_left(&mut cluster);
    proxy.expect(&[(&format!("MGET {a} {b}"), r#"["before", "before"]"#)]);
}

#[test]
fn a_proxy_does_not_queue_up_all_that_departed_clients_sent_to_a_frozen_home() {
    let mut cluster = Shape { proxy_config: "request-timeout-ms = 2000", ..Shape::default() }.start();
    let [a, b] = [1, 2].map(|group| cluster.key_in(group, "key"));
    // Enough clients to use the links of both of the proxy's threads.
    let mut clients = [(); 8].map(|()| cluster.client());
    let mut write = || clients.iter_mut().for_each(|it| _ = it.expect_eventually(&format!("MSET {a} 1 {b} 1"), "OK"));
    write();

    cluster.server(1, 0).freeze();
    let request = big_request(&a, &b);
    (0..200).for_each(|_| _ = cluster.client().send_raw(&request));
    let mut proxy = cluster.client();
    wait_until("the proxy to let go", || proxy.info("clients")["connected_clients"] == "9");
    cluster.server(1, 0).thaw();
    write();
    let arrived = cluster.server(1, 0).client().info_number("cross_group_transactions");
    assert!(arrived < 150, "{arrived} requests had been kept");
}

#[test]
fn a_full_cache_takes_writes_while_another_database_is_flushed() {
    let cluster = Cluster::start();
    let mut client = cluster.client();
    let limit = cluster.groups[&1][0].client().info_number("used_memory") + (1 << 20);
    client.expect(&[(&format!("CONFIG SET maxmemory-policy allkeys-lru maxmemory {}", 2 * limit), "OK")]);
    let mut batches = 0..;
    let mut write = || {
        let batch = batches.next().unwrap();
        let replies = client.pipeline((0..20).map(|number| format!("SETRANGE {batch}:{number} 9999 x")));
        assert_eq!(replies.iter().find(|reply| reply.is_error()), None);
    };
    while cluster.groups.values().any(|servers| servers[0].client().info_number("evicted_keys") == 0) {
        write();
    }
    let flusher = Load::start(cluster.addr(), |client, _| _ = client.expect(&[("SELECT 1", "OK"), ("FLUSHDB", "OK")]));
    (0..100).for_each(|_| write());
    flusher.finish();
}

#[test]
fn a_locked_key_that_could_be_evicted_does_not_lift_maxmemory() {
    let mut cluster = Shape { relayed: true, ..Shape::default() }.start();
    let transfer = Transfer::block(&cluster);
    let (key, mut voter) = (&transfer.keys[1], cluster.server(2, 0).client());
    let limit = voter.info_number("used_memory") + (2 << 20);
    voter.expect(&[
        (&format!("SET {key} 0 EX 3600"), "OK"),
        (&format!("CONFIG SET maxmemory-policy volatile-lru maxmemory {limit}"), "OK"),
    ]);
    cluster.client().expect(&[(&format!("SET {} 0", transfer.keys[0]), "OK")]);
    let (_, held) = transfer.hold_when(&mut cluster, keeps_a_decision);

    let replies = voter.pipeline((0..200).map(|number| format!("SETRANGE {{{key}}}{number} 99999 x")));
    assert!(replies.last().unwrap().matches("-OOM ..."), "20 MB went into 2");
    held.reply();
}

/// Two groups with replicas, in which the proxy can be kept from hearing a primary.
fn relayed(replicas: usize) -> Cluster {
    Shape { replicas, relayed: true, server_args: AOF, ..Shape::default() }.start()
}

#[test]
fn a_read_whose_reply_is_lost_is_sent_again_unless_it_would_see_a_later_write() {
    let mut cluster = Shape { replicas: 1, relayed: true, server_args: PATIENT, ..Shape::default() }.start();
    let [a, b, c, elsewhere] =
        [(1, "a"), (1, "b"), (1, "c"), (2, "d")].map(|(group, stem)| cluster.key_in(group, stem));
    let mut client = cluster.client();
    client.expect(&[(&format!("MSET {a} old {b} old {c} old {elsewhere} old"), "OK"), (&format!("GET {a}"), "...")]);

    // The replica gets the log, and its acknowledgements wait.
    cluster.server(1, 1).freeze();
    let lines = [
        format!("INCR {{{a}}}first"),
        format!("GET {a}"),
        format!("GET {b}"),
        format!("SET {a} new"),
        format!("MGET {c} {elsewhere}"),
        format!("SET {elsewhere} new"),
    ];
    let log = kiloslot_testkit::log_file(cluster.server(1, 0).dir());
    lines.iter().for_each(|line| _ = client.send(line));
    wait_for_text("\r\nnew\r\n", || String::from_utf8_lossy(&std::fs::read(&log).unwrap()).into());
    cluster.server(1, 0).kill();
    cluster.server(1, 1).thaw();
    cluster.server(1, 0).restart();

    let replies = lines.map(|_| client.read());
    assert!(replies[1].matches("-ERR outcome unknown...") && replies[2].matches(r#""old""#), "{replies:?}");
    assert!(!replies[4].to_string().contains("new"), "{replies:?}");
}

/// A worker's command, the command that feeds it at the group of the key `@`, its reply, and a read that then finds
/// nothing more to take. `#` is a key in the worker's home group, and `%` one in the other.
const POPS: [(&str, &str, &str, (&str, &str)); 9] = [
    ("BLPOP # 0", "RPUSH # job", r##"["#", "job"]"##, ("LLEN #", "0")),
    ("BRPOP # % 0", "RPUSH # job", r##"["#", "job"]"##, ("LLEN #", "0")),
    ("BRPOP # % 0", "RPUSH % job", r#"["%", "job"]"#, ("LLEN %", "0")),
    ("BLMPOP 0 2 # % LEFT", "RPUSH % job", r#"["%", ["job"]]"#, ("LLEN %", "0")),
    ("BZPOPMIN # 0", "ZADD # 1 job", r##"["#", "job", "1"]"##, ("ZCARD #", "0")),
    ("BLMOVE # {#}done LEFT LEFT 0", "RPUSH # job", r#""job""#, ("LLEN {#}done", "1")),
    ("BLMOVE # % LEFT LEFT 0", "RPUSH # job", r#""job""#, ("LLEN %", "1")),
    (
        "XREADGROUP GROUP g c BLOCK 0 STREAMS {#}s >",
        "XADD {#}s 1-1 a job",
        r#"[..."job"...]"#,
        ("XPENDING {#}s g", "[1, ..."),
    ),
    (
        "XREADGROUP GROUP g c BLOCK 0 STREAMS {#}s {%}s > >",
        "XADD {%}s 1-1 a job",
        r#"[..."job"...]"#,
        ("XPENDING {%}s g", "[1, ..."),
    ),
];

/// One blocked client for each of [`POPS`], with keys of its own.
struct Workers(Vec<(Client, [String; 2])>);

fn spell(line: &str, [home, other]: &[String; 2]) -> String {
    line.replace('#', home).replace('%', other)
}

impl Workers {
    fn block(cluster: &mut Cluster, stem: &str) -> Self {
        let workers = POPS.iter().enumerate().map(|(number, (pop, ..))| {
            let (mut client, keys) =
                (cluster.client(), [1, 2].map(|it| cluster.key_in(it, &format!("{stem}{number}-"))));
            keys.iter().for_each(|key| _ = client.expect(&[(&format!("XGROUP CREATE {{{key}}}s g $ MKSTREAM"), "OK")]));
            client.send(&spell(pop, &keys));
            (client, keys)
        });
        let workers = Self(workers.collect());
        // Each worker waits at the home, and four of them at the other group too.
        for (group, waiting) in [(1, 9), (2, 4)] {
            let mut server = cluster.primary(group).client();
            wait_until("the workers to block", || server.info_number("blocked_clients") >= waiting);
        }
        workers
    }

    /// Not through the proxy. Returns once each job has been taken.
    fn feed(&self, cluster: &mut Cluster) {
        let mut servers = [1, 2].map(|group| cluster.primary(group).client());
        for ((_, keys), (_, feed, _, (read, left))) in self.0.iter().zip(POPS) {
            assert!(!servers[usize::from(feed.contains('%'))].call(&spell(feed, keys)).is_error());
            servers[usize::from(read.contains('%'))].expect_eventually(&spell(read, keys), left);
        }
    }

    #[track_caller]
    fn expect_one_job_each(self, cluster: &mut Cluster) {
        for ((mut client, keys), (_, _, reply, (read, left))) in self.0.into_iter().zip(POPS) {
            client.expect_next(&spell(reply, &keys)).expect(&[(&spell(read, &keys), left)]);
        }
        let mut home = cluster.primary(1).client();
        wait_until("the receipts to go", || home.info_number("kept_pop_receipts") == 0);
    }
}

/// The jobs are taken, and the replies do not reach the proxy.
fn serve_unheard(cluster: &mut Cluster) -> Workers {
    let workers = Workers::block(cluster, "queue");
    cluster.network.blind(&[cluster.proxies[0].id()], &[cluster.groups[&1][0].addr()]);
    workers.feed(cluster);
    workers
}

#[test]
fn a_pop_whose_primary_dies_as_it_is_served_gets_its_element_from_the_next() {
    let mut cluster = relayed(1);
    let workers = serve_unheard(&mut cluster);
    cluster.server(1, 0).kill();
    cluster.network.sever();
    workers.expect_one_job_each(&mut cluster);
}

#[test]
fn a_pop_gets_its_element_from_a_primary_that_restarts_on_a_rewritten_aof() {
    let mut cluster = relayed(1);
    let workers = serve_unheard(&mut cluster);
    let mut home = cluster.server(1, 0).client();
    home.call("BGREWRITEAOF");
    wait_until("the rewrite", || {
        home.info_number("aof_rewrites") == 2 && home.info_number("aof_rewrite_in_progress") == 0
    });
    cluster.server(1, 1).kill();
    cluster.wait_for_event("is no longer in sync");
    cluster.server(1, 0).kill();
    cluster.network.sever();
    cluster.server(1, 0).restart();
    workers.expect_one_job_each(&mut cluster);
}

#[test]
fn a_pop_whose_link_breaks_as_it_is_served_gets_its_element() {
    let mut cluster = relayed(0);
    let workers = serve_unheard(&mut cluster);
    cluster.network.sever();
    workers.expect_one_job_each(&mut cluster);
}

#[test]
fn idle_workers_go_on_waiting_through_the_failovers_of_both_groups() {
    let mut cluster = relayed(1);
    let workers = Workers::block(&mut cluster, "queue");
    for group in [1, 2] {
        cluster.server(group, 0).restart();
        cluster.wait_until_it_leads(group, 1);
    }
    workers.feed(&mut cluster);
    workers.expect_one_job_each(&mut cluster);
}
