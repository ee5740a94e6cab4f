//! Commands that Kiloslot's processes send each other. To clients and scripts they are unknown.

use crate::commands::builder::*;

pub const FAMILY: Family = Family { name: "internal", category: NO_CATEGORY, rows: ROWS };

#[rustfmt::skip]
const ROWS: &[Row] = &[
    command("ks.as", -3).internal().while_busy()
        .about("7.0.0", "db protocol [user [client-id address name]]", "Sets the context of what follows on a link."),
    command("ks.call", -3).internal().while_busy()
        .about("7.0.0", "id command [argument...]", "Runs a command whose reply is matched by id."),
    command("ks.cancel", -2).internal().while_busy()
        .about("7.0.0", "id [TIMEOUT|ERROR]", "Ends a blocked call."),
    command("ks.exec", -2).internal()
        .about("7.0.0", "count [token...] [frame...]", "Runs a whole MULTI block."),
    command("ks.follow", 9).internal().no_auth().any_state()
        .about("7.0.0", "version secret epoch primary-run run port id offset", "Asks a group's primary for its log."),
    command("ks.link", -4).internal().no_auth().any_state().while_busy()
        .about("7.0.0", "version <SHARED|CALL> proxy-id [secret]", "Opens a link."),
    command("ks.part", -3).internal()
        .about("7.0.0", "slots command [argument...]", "Runs a keyspace-wide command over some slots."),
    command("ks.peer", 4).internal().no_auth().any_state().while_busy()
        .about("7.0.0", "version secret purpose", "Opens a connection from a dashboard or another server."),
    command("ks.resume", -2).internal().while_busy()
        .about("7.0.0", "slot...", "Lets a link use slots again after a refusal."),
    command("ks.script", 2).internal()
        .about("7.0.0", "sha1", "Gives a loaded script's source."),
    command("ks.sub", 4).internal().while_busy()
        .about("7.0.0", "<CHANNEL|PATTERN|SHARD|MONITOR|CHANGES> name clients", "Sets a link's count of subscribers."),
    command("ks.tx", 2).internal()
        .about("7.0.0", "message", "Takes part in a transaction across groups."),
    command("ks.unwatch", -2).internal().while_busy()
        .about("7.0.0", "token...", "Drops watch tokens."),
    command("ks.watch", -2).keys(1, LAST, 1, RO).read().internal()
        .about("7.0.0", "key...", "Gives a token that a change to any of the keys voids."),
];
