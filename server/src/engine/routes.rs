//! Which function runs each row of the command table.

use std::sync::LazyLock;

use kiloslot_proto::commands::{self, Flags};
use prelude::*;

use super::Stop;

/// A command that needs more than the keyspace. An error replaces whatever it wrote.
pub type Handler = fn(&mut Engine, &mut Session, &mut Args, &mut Reply) -> Result<()>;

/// A command that wraps others, and sees to their gates, keys and commit itself.
pub(crate) type Wrapper = fn(&mut Engine, &mut Session, Request, &mut Reply) -> Result<(), Stop>;

const FAMILIES: &[&[(&str, Handler)]] = &[
    // One a line, so that adding a family touches no other line.
    super::calls::HANDLERS,
    super::multi::HANDLERS,
    super::pubsub::HANDLERS,
    super::watch::HANDLERS,
    crate::admin::access::HANDLERS,
    crate::admin::client::HANDLERS,
    crate::admin::command_log::HANDLERS,
    crate::admin::config::HANDLERS,
    crate::admin::debug::HANDLERS,
    crate::admin::connection::HANDLERS,
    crate::admin::info::HANDLERS,
    crate::admin::latency::HANDLERS,
    crate::admin::memory::HANDLERS,
    crate::admin::process::HANDLERS,
    crate::admin::tracking::HANDLERS,
    crate::disk::commands::HANDLERS,
    crate::insight::hot_keys::HANDLERS,
    crate::script::HANDLERS,
    crate::cluster::HANDLERS,
    crate::replication::commands::HANDLERS,
];

const WRAPPERS: &[&[(&str, Wrapper)]] =
    &[super::calls::WRAPPERS, super::multi::WRAPPERS, crate::transactions::WRAPPERS, crate::receipts::WRAPPERS];

/// These may touch keys that their arguments do not name.
#[rustfmt::skip]
const UNNAMED_KEYS: &[&str] = &["eval", "eval_ro", "evalsha", "evalsha_ro", "fcall", "fcall_ro", "sort", "sort_ro"];
#[rustfmt::skip]
const WHOLE_KEYSPACE: &[&str] = &[
    "dbsize", "keys", "scan", "randomkey", "flushdb", "flushall", "swapdb", "slotsinfo", "slotsscan",
];

/// What nearly every family of [`Handler`]s needs.
pub mod prelude {
    pub use kiloslot_proto::resp::{Reply, Request};

    pub use crate::args::Args;
    pub use crate::engine::{Engine, Handler, Kind, Session};
    pub use crate::error::{Error, Result};
}

#[derive(Clone, Copy)]
pub(crate) enum Runner {
    Data(crate::commands::Handler),
    Engine(Handler),
    Wrapper(Wrapper),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Touches {
    NamedKeys,
    AnyKey,
    WholeKeyspace,
}

#[derive(Clone, Copy)]
pub(crate) struct Route {
    pub runner: Runner,
    pub touches: Touches,
}

pub(super) fn all() -> &'static [Route] {
    static ROUTES: LazyLock<Vec<Route>> = LazyLock::new(|| {
        let usual = |command: &commands::Command| Route {
            runner: Runner::Engine(if command.is_descriptive() { describe } else { unsupported }),
            touches: Touches::NamedKeys,
        };
        let mut routes: Vec<Route> = commands::ALL.iter().map(usual).collect();
        let data = crate::commands::FAMILIES.iter().copied().flatten().map(|&(name, run)| (name, Runner::Data(run)));
        let engine = FAMILIES.iter().copied().flatten().map(|&(name, run)| (name, Runner::Engine(run)));
        let wrappers = WRAPPERS.iter().copied().flatten().map(|&(name, run)| (name, Runner::Wrapper(run)));
        data.chain(engine).chain(wrappers).for_each(|(name, runner)| routes[commands::id(name)].runner = runner);
        UNNAMED_KEYS.iter().for_each(|name| routes[commands::id(name)].touches = Touches::AnyKey);
        WHOLE_KEYSPACE.iter().for_each(|name| routes[commands::id(name)].touches = Touches::WholeKeyspace);
        routes
    });
    &ROUTES
}

pub(crate) fn touches(command: &commands::Command) -> Touches {
    all()[command.id].touches
}

/// The command's handler, if it needs no more than a keyspace.
pub(crate) fn data_handler(command: &commands::Command) -> Option<crate::commands::Handler> {
    if let Runner::Data(handler) = all()[command.id].runner { Some(handler) } else { None }
}

/// The flags of commands whose replies may reflect the data.
pub(super) const SEES_DATA: Flags = Flags::WRITE.union(Flags::READONLY).union(Flags::MAY_REPLICATE);

fn describe(_: &mut Engine, _: &mut Session, args: &mut Args, out: &mut Reply) -> Result<()> {
    commands::describe(args.command(), &args.request(), out);
    Ok(())
}

fn unsupported(_: &mut Engine, _: &mut Session, args: &mut Args, _: &mut Reply) -> Result<()> {
    Err(match args.command().absence_error() {
        Some(error) => Error::with_code(error),
        None if args.command().name == "sentinel" => Error::fixed("ERR SENTINEL is answered by proxies"),
        None if args.command().family == "cluster" => Error::fixed("ERR This instance has cluster support disabled"),
        None => Error::new(format_args!("'{}' is not supported by this server", args.command().name)),
    })
}
