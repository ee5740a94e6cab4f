//! What a running script needs from whoever runs it.

use kiloslot_proto::commands::{Command, Renames};
use kiloslot_proto::resp::{Reply, Request};

/// Ends a script at once. Neither `pcall` nor a coroutine can catch it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stop {
    /// The run is dropped and writes no reply.
    Abort,
    /// SCRIPT KILL: the reply says so.
    Killed,
}

/// Where a script wants its next writes to go, beside the keyspace.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Destinations {
    pub aof: bool,
    pub replicas: bool,
}

pub trait Host {
    /// Runs one command and writes its one reply, which may be an error.
    ///
    /// The command exists, fits its arity, is allowed in scripts, and is no write if the script is read-only.
    fn call(&mut self, command: &'static Command, request: Request, reply: &mut Reply) -> Result<(), Stop>;

    /// A command failed those checks with this error. It is told for the statistics.
    fn refused(&mut self, command: Option<&'static Command>, error: &[u8]);

    /// Whether the script's user may run this command.
    fn permits(&mut self, command: &'static Command, request: Request) -> bool;

    /// What `rename-command` has done, if anything. The other methods get requests with the original names.
    fn renames(&self) -> Option<&Renames> {
        None
    }

    /// `redis.set_repl`. A host that keeps no log has nothing to do.
    fn set_destinations(&mut self, _: Destinations) {}

    /// Called every few thousand instructions.
    fn poll(&mut self) -> Result<(), Stop>;
}
