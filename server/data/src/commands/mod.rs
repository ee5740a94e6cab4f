//! The commands on data, a file for each family. They know nothing of sockets, groups or replicas.

mod bitmap;
mod bloom;
mod collection;
mod dump;
mod expire;
mod geo;
mod hash;
mod hyperloglog;
mod keys;
mod keyspace;
mod lcs;
mod list;
mod migrate;
mod scan;
mod set;
mod sort;
mod sorted_set;
mod stream;
mod string;

use std::sync::LazyLock;

pub use keys::encoding_name;
use kiloslot_proto::commands::{self, Command};
pub use stream::for_clients;

use prelude::*;

/// Reads its arguments, works on the selected database and writes one reply. An error replaces whatever it wrote.
pub type Handler = fn(&mut Db, &mut Args, &mut Reply) -> Result<()>;

/// Each family lists its handlers by the names of their rows in the command table.
const FAMILIES: &[&[(&str, Handler)]] = &[
    // One a line, so that adding a family touches no other line.
    dump::HANDLERS,
    migrate::HANDLERS,
    expire::HANDLERS,
    keys::HANDLERS,
    keyspace::HANDLERS,
    string::HANDLERS,
    string::compare::HANDLERS,
    string::bounded::HANDLERS,
    bitmap::HANDLERS,
    lcs::HANDLERS,
    list::HANDLERS,
    hash::HANDLERS,
    hash::deadlines::HANDLERS,
    set::HANDLERS,
    sorted_set::HANDLERS,
    sort::HANDLERS,
    stream::HANDLERS,
    geo::HANDLERS,
    hyperloglog::HANDLERS,
    bloom::HANDLERS,
];

/// The command's handler, if it needs no more than a keyspace.
pub fn handler_of(command: &Command) -> Option<Handler> {
    static BY_ID: LazyLock<Vec<Option<Handler>>> = LazyLock::new(|| {
        let mut handlers = vec![None; commands::COUNT];
        FAMILIES.iter().copied().flatten().for_each(|&(name, handler)| handlers[commands::id(name)] = Some(handler));
        handlers
    });
    BY_ID[command.id]
}

/// What nearly every family needs.
mod prelude {
    pub use kiloslot_proto::resp::Reply;
    pub use kiloslot_store::{Entry, Key, UnixMs};

    pub use super::Handler;
    pub use crate::args::Args;
    pub use crate::db::{Db, Events, as_string};
    pub use crate::error::{Error, Result};
}
