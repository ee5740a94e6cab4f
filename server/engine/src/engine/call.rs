//! One run of a command, and what stands around the engine.

use kiloslot_data::args::Args;
use kiloslot_data::error::Result;
use kiloslot_proto::resp::Reply;

use super::Engine;
use crate::session::{Kind, Session};
use crate::shard::Origin;

pub struct Call<'a, 'r, 'o> {
    pub session: &'a mut Session,
    pub origin: Origin<'a>,
    pub args: &'a mut Args<'r>,
    /// An error replaces whatever the handler wrote.
    pub out: &'a mut Reply<'o>,
}

impl<'r, 'o> Call<'_, 'r, 'o> {
    /// Whether the reply may be [deferred](crate::shard::Outbox::defer).
    #[inline]
    pub fn may_wait(&self) -> bool {
        !self.origin.is_nested() && matches!(self.session.kind, Kind::Client | Kind::Call(_))
    }

    #[inline]
    pub fn reborrow(&mut self) -> Call<'_, 'r, 'o> {
        Call { session: self.session, origin: self.origin, args: self.args, out: self.out }
    }
}

/// The server around an engine. MULTI blocks and scripts may hold any command, so they are run through it.
pub trait Host {
    fn engine(&mut self) -> &mut Engine;

    /// Runs a command that needs more than the engine, such as INFO or SAVE.
    fn run_command(&mut self, call: Call) -> Result<()>;

    /// Gives the other clients a turn, from inside a script that has run for too long.
    fn serve_while_busy(&mut self);
}

/// A log needs no more than the engine.
impl Host for Engine {
    fn engine(&mut self) -> &mut Engine {
        self
    }

    fn run_command(&mut self, call: Call) -> Result<()> {
        Err(super::routes::unsupported(call.args.command()))
    }

    fn serve_while_busy(&mut self) {}
}
