//! MULTI and WATCH.

use kiloslot_testkit::{Cluster, Redis};

#[test]
fn blocks_get_the_replies_of_redis() {
    let (cluster, redis) = (Cluster::start(), Redis::start(&[]));
    let script = "MULTI; EXEC; MULTI; MULTI; WATCH a; SET a 1; LPOP a; INCR a; PING; EXEC; \
        MULTI; INCR a; NOPE; INCR a; EXEC; MULTI; GET; EXEC; MULTI; SAVE; EXEC; MULTI; EXEC now; EXEC; \
        MULTI; INCR a; DISCARD; GET a; MULTI; BLPOP {a}list 0; PUBLISH news x; UNWATCH; EXEC; \
        MULTI; SELECT 2; SET a two; CLIENT SETNAME web; SELECT 99; CONFIG GET appendonly; GET a; EXEC; GET a; CLIENT GETNAME; \
        MULTI; SET a 3; RESET; GET a";
    let lines: Vec<_> = script.split("; ").collect();
    for (line, (ours, theirs)) in
        lines.iter().zip(cluster.client().pipeline(&lines).iter().zip(redis.client().pipeline(&lines)))
    {
        assert_eq!(*ours, theirs, "{line}");
    }
}

#[test]
fn watch_aborts_for_a_change_or_a_move_and_for_nothing_else() {
    let cluster = Cluster::start();
    let (mut watcher, mut other) = (cluster.client(), cluster.client());
    let mut try_after = |event: &mut dyn FnMut(), outcome| {
        watcher.expect(&[("WATCH a {a}absent", "OK")]);
        event();
        watcher.expect(&[("MULTI", "OK"), ("SET a mine", "QUEUED"), ("EXEC", outcome)]);
    };
    try_after(&mut || drop(other.call("SET {a}unrelated 1")), "[OK]");
    try_after(&mut || drop(other.call("SET {a}absent 1")), "nil");
    try_after(&mut || drop(cluster.admin("migrate 512-1023 --to 1 --wait")), "nil");
    try_after(&mut || {}, "[OK]");
}
