//! Which function runs each row of the command table.

use std::sync::LazyLock;

use kiloslot_data::error::Error;
use kiloslot_proto::commands::{self, Command, Flags};

use super::handlers::{FAMILIES, Handler};

#[derive(Clone, Copy)]
pub(super) enum Runner {
    Data(kiloslot_data::commands::Handler),
    Engine(Handler),
    Script,
    /// It wraps other commands, and sees to their gates, keys and commit itself.
    Wrapper(Wrapper),
    Host,
}

#[derive(Clone, Copy)]
pub(super) enum Wrapper {
    Exec,
    SentExec,
    Part,
}
/// By the command's id.
pub(super) fn all() -> &'static [Runner] {
    static ROUTES: LazyLock<Vec<Runner>> = LazyLock::new(|| {
        let usual = |command: &Command| match kiloslot_data::commands::handler_of(command) {
            Some(handler) => Runner::Data(handler),
            None if command.is_script() => Runner::Script,
            None if command.is_descriptive() => Runner::Engine(super::handlers::describe),
            None => Runner::Host,
        };
        let mut routes: Vec<Runner> = commands::ALL.iter().map(usual).collect();
        let engine = FAMILIES.iter().copied().flatten().map(|&(name, run)| (name, Runner::Engine(run)));
        let wrappers = [("exec", Wrapper::Exec), ("ks.exec", Wrapper::SentExec), ("ks.part", Wrapper::Part)];
        let wrappers = wrappers.map(|(name, wrapper)| (name, Runner::Wrapper(wrapper)));
        engine.chain(wrappers).for_each(|(name, runner)| routes[commands::id(name)] = runner);
        routes
    });
    &ROUTES
}
/// The error for a command that nobody here runs.
pub fn unsupported(command: &Command) -> Error {
    match command.absence_error() {
        Some(error) => Error::with_code(error),
        None if command.id == const { commands::id("sentinel") } => Error::fixed("ERR SENTINEL is answered by proxies"),
        None if command.is(Flags::REDIS_CLUSTER) => Error::fixed("ERR This instance has cluster support disabled"),
        None => Error::new(format_args!("'{}' is not supported by this server", command.name)),
    }
}
