//! Commands that Kiloslot's processes send each other. To clients and scripts they are unknown.

use crate::commands::builder::*;

pub const FAMILY: Family = Family { name: "internal", category: NO_CATEGORY, flags: Flags::empty(), rows: ROWS };

#[rustfmt::skip]
const ROWS: &[Row] = &[
    command("ks.abandon", 2).internal().while_busy()
        .about("7.0.0", "id", "Says that nobody waits for a call any more."),
    command("ks.as", -3).internal().while_busy()
        .about("7.0.0", "db protocol [user [client-id address name [NO-TOUCH]]]",
            "Sets the context of what follows on a link."),
    command("ks.backup", -5).internal().no_auth().any_state()
        .about("7.0.0", "version secret run <STATE|DEBUT|ARCHIVED time|FROM id offset|SNAPSHOT hold-ms keys log>",
            "Asks a group's primary for a snapshot, or for its log as far as that is safe."),
    command("ks.call", -3).internal().while_busy()
        .about("7.0.0", "id command [argument...]", "Runs a command whose reply is matched by id."),
    command("ks.cancel", -2).internal().while_busy()
        .about("7.0.0", "id [TIMEOUT|ERROR]", "Ends a blocked call."),
    command("ks.exec", -2).internal().control(Control::Exec)
        .about("7.0.0", "count [token...] [frame...]", "Runs a whole MULTI block."),
    command("ks.follow", 9).internal().no_auth().any_state()
        .about("7.0.0", "version secret epoch primary-run run port id offset", "Asks a group's primary for its log."),
    command("ks.import", 2).internal()
        .about("7.0.0", "pass", "Has a proxy take an import's commands by their original names."),
    command("ks.link", -4).internal().no_auth().any_state().while_busy()
        .about("7.0.0", "level <SHARED|CALL> sender [secret [group incarnation]]", "Opens a link."),
    command("ks.part", -3).internal()
        .about("7.0.0", "slots command [argument...]", "Runs a keyspace-wide command over some slots."),
    command("ks.peer", -4).internal().no_auth().any_state().while_busy()
        .about("7.0.0", "level secret purpose [run]", "Opens a connection from a dashboard or another server."),
    command("ks.rdb", -1).internal()
        .about("7.0.0", "[id]", "Begins one RDB file of the whole cluster, or gives its next piece."),
    command("ks.recall", 3).internal()
        .about("7.0.0", "link id", "Gives the reply of a blocking pop whose link was lost."),
    command("ks.receipts", 2).internal().while_busy()
        .about("7.0.0", "link", "Has the replies of this link's blocking pops kept under a number."),
    command("ks.received", 3).internal().while_busy()
        .about("7.0.0", "link id", "Says that the reply of a blocking pop has arrived."),
    command("ks.resume", -2).internal().while_busy()
        .about("7.0.0", "slot...", "Lets a link use slots again after a refusal."),
    command("ks.run", -2).internal().control(Control::Run)
        .about("7.0.0", "frame...", "Runs a client's pipelined requests as one transaction."),
    command("ks.script", 2).internal()
        .about("7.0.0", "sha1", "Gives a loaded script's source."),
    command("ks.show", -2).internal().while_busy()
        .about("7.0.0", "line...", "Passes lines on to the monitors of what clients have sent."),
    command("ks.sub", 4).internal().while_busy()
        .about("7.0.0", "<CHANNEL|PATTERN|SHARD|MONITOR|CHANGES> name clients", "Sets a link's count of subscribers."),
    command("ks.tx", 2).internal()
        .about("7.0.0", "message", "Takes part in a transaction across groups."),
    command("ks.unwatch", -2).internal().while_busy()
        .about("7.0.0", "token...", "Drops watch tokens."),
    command("ks.watch", -2).keys(1, LAST, 1, RO).read().internal().control(Control::Watch)
        .about("7.0.0", "key...", "Gives a token that a change to any of the keys voids."),
    command("ks.who", 4).internal().while_busy()
        .about("7.0.0", "request address name", "Names the client of a request that has entered the slow log."),
];
