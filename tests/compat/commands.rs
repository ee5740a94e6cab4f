//! The commands that are not about data, and the promise that each command works or says why it does not.

use kiloslot_proto::commands;

use crate::target::{Start, on_both};

on_both!(
    connections_and_blocks_answer_as_in_redis,
    a_silent_client_still_gets_pushes,
    every_command_works_or_gives_its_reason
);

fn connections_and_blocks_answer_as_in_redis(start: Start) {
    let lines = "PING; PING a; PING a b; ECHO a; NOPE a b; GET; CLIENT NOPE; CLIENT; HELLO 4; HELLO x; HELLO 2 NOPE; \
        SELECT 16; SELECT x; SELECT 3000000000; SELECT 1; SET a 1; SELECT 0; GET a; SWAPDB 0 1; GET a; SWAPDB 0 x; \
        ?CLIENT ID; CLIENT GETNAME; CLIENT SETNAME 'a b'; CLIENT SETNAME me; CLIENT GETNAME; ?CLIENT INFO; ?CLIENT LIST; \
        CLIENT LIST TYPE nope; CLIENT LIST ID x; CLIENT LIST TYPE pubsub; CLIENT KILL 10.0.0.1:1; CLIENT KILL ID 0; \
        CLIENT KILL ID 999999; CLIENT KILL TYPE nope; CLIENT KILL USER nobody; CLIENT UNBLOCK 999999; CLIENT UNBLOCK 1 NOPE; \
        CLIENT NO-EVICT ON; CLIENT NO-EVICT x; CLIENT REPLY ON; CLIENT REPLY x; CLIENT PAUSE x; CLIENT PAUSE -1; \
        CLIENT PAUSE 0 NOPE; CLIENT UNPAUSE; EXEC; DISCARD; MULTI; MULTI; WATCH a; INCR a; LPUSH a 1; MSET b 1 c 2; \
        SELECT 2; SET d 1; DBSIZE; PUBLISH c m; CLIENT GETNAME; BLPOP x y 0; EXEC; DBSIZE; SELECT 0; MULTI; GET; EXEC; \
        MULTI; SAVE; EXEC; MULTI; INCR a; DISCARD; WATCH a b c; INCR c; MULTI; GET a; EXEC; WATCH a; UNWATCH; INCR a; \
        MULTI; EXEC; PUBLISH c m; SPUBLISH c m; PUBSUB CHANNELS; PUBSUB NUMSUB a b; PUBSUB NUMPAT; PUBSUB SHARDCHANNELS; \
        PUBSUB SHARDNUMSUB a; UNSUBSCRIBE; SUBSCRIBE a; PSUBSCRIBE b*; SSUBSCRIBE c; PING; GET a; UNSUBSCRIBE a; \
        PUNSUBSCRIBE; SUNSUBSCRIBE; WAIT 0 0; WAIT x 0; WAIT 0 -1; ?TIME; ?INFO; INFO nope; ?LASTSAVE; ?ROLE; ?LOLWUT; \
        ?COMMAND COUNT; COMMAND INFO nope; COMMAND DOCS nope; COMMAND GETKEYS MSET a 1 b 2; ~COMMAND LIST FILTERBY PATTERN xgroup*; \
        SLOWLOG RESET; ?SLOWLOG LEN; ?SLOWLOG GET; SLOWLOG GET -2; ?MEMORY USAGE a; MEMORY USAGE nope; MEMORY USAGE a SAMPLES -1; \
        ?MEMORY STATS; ?MEMORY DOCTOR; ?MEMORY MALLOC-STATS; MEMORY PURGE; LATENCY LATEST; LATENCY HISTORY x; LATENCY RESET; \
        ?LATENCY HISTOGRAM; LATENCY HISTOGRAM nope; MODULE LIST; DEBUG SLEEP 0; CLUSTER INFO; READONLY; READWRITE; ASKING; \
        ?OBJECT HELP; FLUSHALL NOPE; FLUSHALL ASYNC; DBSIZE; RESET; CLIENT GETNAME";
    start(&[]).answers_as_redis(&Vec::from_iter(lines.split("; ")));
}

fn a_silent_client_still_gets_pushes(start: Start) {
    let target = start(&[]);
    let mut client = target.client().resp3();
    client.send("CLIENT REPLY OFF").send("PING").expect(&[("SUBSCRIBE news", r#">["subscribe", "news", 1]"#)]);
    target.client().expect(&[("PUBLISH news hello", "1")]);
    client.expect_next(r#">["message", "news", "hello"]"#);
}

fn every_command_works_or_gives_its_reason(start: Start) {
    let target = start(&[]);
    // These two would be answered with a snapshot.
    let askable = commands::public().filter(|it| it.subcommands().is_empty() && !["sync", "psync"].contains(&it.name));
    for command in askable {
        // Nonsense for arguments, and one more where it is allowed, keeps each from doing anything.
        let mut args = Vec::from_iter(command.name.split('|'));
        args.resize(command.arity.unsigned_abs() as usize + usize::from(command.arity < 0), "x");
        let reply = target.client().call_args(&args).to_string();
        let is_missing = reply.contains("is not supported by this server") || reply.starts_with("-ERR unknown command");
        assert!(!is_missing, "{}: {reply}", command.name);
        if command.reason_for_absence().is_some() {
            assert!(
                reply.contains(" is not supported: ") || reply.contains(" is not available through a proxy: "),
                "{reply}"
            );
        }
    }
}
