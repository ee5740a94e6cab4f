//! The commands that need the engine, and nothing around it. A file for each family.

mod acl;
mod client;
mod connection;
mod functions;
mod pubsub;
mod scripts;
mod stats;
mod transaction;

pub use self::client::switch_tracking;
use self::prelude::*;

pub(super) type Handler = fn(&mut Engine, Call) -> Result<()>;

pub(super) const FAMILIES: &[&[(&str, Handler)]] = &[
    // One a line, so that adding a family touches no other line.
    acl::HANDLERS,
    client::HANDLERS,
    connection::HANDLERS,
    functions::HANDLERS,
    pubsub::HANDLERS,
    scripts::HANDLERS,
    stats::HANDLERS,
    transaction::HANDLERS,
];

/// What nearly every family needs.
mod prelude {
    pub use kiloslot_data::args::Args;
    pub use kiloslot_data::error::{Error, Result};
    pub use kiloslot_proto::resp::Reply;

    pub(super) use super::Handler;
    pub use crate::engine::{Call, Engine};
    pub use crate::session::{Kind, Session};
}

/// COMMAND and the HELP subcommands, which the command table answers.
pub(super) fn describe(_: &mut Engine, Call { args, out, .. }: Call) -> Result<()> {
    kiloslot_proto::commands::describe(args.command(), &args.request(), out);
    Ok(())
}
