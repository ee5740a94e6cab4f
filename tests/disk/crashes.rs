//! `kill -9` at random moments.

use std::sync::atomic::{AtomicI64, Ordering::Relaxed};

use kiloslot_testkit::{Server, rng};

use crate::*;

const WRITERS: usize = 4;

/// Each writer adds one to two counters at a time, and a fifth client sends `background` again and again. The server
/// is killed after a random number of writes. Gives the last value that each writer was told.
fn write_until_killed(server: &mut Server, background: &str, writes: i64) -> [i64; WRITERS] {
    let (total, clients) = (AtomicI64::new(0), [(); WRITERS].map(|()| server.client()));
    let mut other = server.client();
    std::thread::scope(|scope| {
        scope.spawn(|| {
            while let Ok(reply) = other.try_call(background) {
                assert!(!reply.is_error() || reply.matches("-ERR Background ... already in progress"), "{reply}");
            }
        });
        let (total, mut numbers) = (&total, 0..);
        let writers = clients.map(|mut client| {
            let number = numbers.next().unwrap();
            scope.spawn(move || {
                let block = ["MULTI".into(), format!("INCR a{number}"), format!("INCR b{number}"), "EXEC".into()];
                let mut acknowledged = 0;
                while let Ok(replies) = block.iter().map(|line| client.try_call(line)).collect::<Result<Vec<_>, _>>() {
                    acknowledged = replies[3].items()[0].integer();
                    total.fetch_add(1, Relaxed);
                }
                acknowledged
            })
        });
        wait_until("the writes", || total.load(Relaxed) >= writes);
        server.kill();
        writers.map(|writer| writer.join().unwrap())
    })
}

/// The writers' counters, of which each pair must agree.
fn counters(client: &mut Client) -> [i64; WRITERS] {
    std::array::from_fn(|number| {
        let [a, b] = ["a", "b"].map(|name| client.call(&format!("INCRBY {name}{number} 0")).integer());
        assert_eq!(a, b, "a transaction is torn");
        a
    })
}

#[test]
fn no_acknowledged_write_is_lost_in_a_rewrite_or_a_save_or_between_them() {
    let mut random = rng();
    for policy in ["always", "everysec"] {
        let mut server =
            Server::start(&["--appendonly", "yes", "--appendfsync", policy, "--rdb-key-save-delay", "200"]);
        for background in ["BGREWRITEAOF", "BGSAVE", "BGREWRITEAOF", "PING", "BGREWRITEAOF", "BGREWRITEAOF"] {
            let acknowledged = write_until_killed(&mut server, background, random.i64(1..150));
            let found = counters(&mut restarted(&mut server));
            assert!((0..WRITERS).all(|at| found[at] >= acknowledged[at]), "{found:?} lacks some of {acknowledged:?}");
            let files = [names_in(server.dir()), names_in(&server.dir().join("appendonlydir"))].concat();
            assert!(!files.iter().any(|name| name.starts_with("temp")), "{files:?}");
        }
    }
}

#[test]
fn a_save_that_is_cut_short_leaves_the_one_before() {
    let (mut random, mut server) = (rng(), Server::start(&["--rdb-key-save-delay", "500"]));
    server.client().expect(&[("SET first 1", "OK"), ("SAVE", "OK")]);
    for _ in 0..5 {
        write_until_killed(&mut server, "BGSAVE", random.i64(1..150));
        counters(restarted(&mut server).expect(&[("GET first", "\"1\"")]));
        assert_eq!(names_in(server.dir()), ["dump.rdb"]);
    }
}

/// `kill -9` cannot tell a sync from a write, so this watches the system calls.
#[test]
fn under_always_a_reply_follows_the_sync_of_its_write_and_syncs_are_shared() {
    let (server, traces) = (Server::start(ALWAYS), TempDir::new().unwrap());
    let trace = traces.path().join("trace");
    let mut command = std::process::Command::new("strace");
    command.args(["-f", "-s", "200", "-e", "trace=pwrite64,fdatasync,write,writev,sendto,sendmsg", "-p"]);
    command.arg(server.id().to_string()).arg("-o").arg(&trace);
    let mut strace = Process::spawn("strace", command);
    strace.wait_for_log("attached");
    let mut client = server.client();
    client.expect(&[("INCRBY traced 4711", "4711")]).pipeline(std::iter::repeat_n("INCR n", 1000));
    strace.terminate();

    let calls = std::fs::read_to_string(trace).unwrap();
    let line_of = |is_it: &dyn Fn(&str) -> bool| calls.lines().position(is_it).unwrap_or_else(|| panic!("{calls}"));
    let is_end_of_sync = |line: &str| line.contains("fdatasync") && line.ends_with("= 0");
    let order =
        [line_of(&|line| line.contains("traced")), line_of(&is_end_of_sync), line_of(&|line| line.contains(":4711"))];
    assert!(order.is_sorted(), "{calls}");
    assert!(calls.lines().filter(|line| is_end_of_sync(line)).count() < 100, "{calls}");
}
