//! One run of a script, apart from where its interpreter is: what may start, and which commands it may send.

use std::sync::Arc;

use kiloslot_data::error::{Error, Result};
use kiloslot_lua::{Destinations, Invocation, Program, ScriptFlags, Sha};
use kiloslot_proto::acl::Place;
use kiloslot_proto::commands::{Command, Flags, Renames, ScriptBy};
use kiloslot_proto::number::parse_integer;
use kiloslot_proto::resp::Request;

use crate::engine::Engine;
use crate::session::{Kind, Session};
use crate::shard::{Origin, Reader, Shard};

const NO_SCRIPT: Error = Error::fixed("NOSCRIPT No matching script. Please use EVAL.");

/// Any thread may hold it.
#[derive(Clone)]
pub struct ScriptRun {
    pub program: Program,
    key_count: usize,
    read_only: bool,
    /// Memory was full at the start, and the script has not declared that it can live with that.
    may_not_grow: bool,
    /// A script in a log was written for the server that ran it, and so has none.
    pub renames: Option<Arc<Renames>>,
}

impl ScriptRun {
    /// `request` is the one that it was prepared from.
    pub fn invocation<'a>(&'a self, request: Request<'a>) -> Invocation<'a> {
        let Self { key_count, read_only, .. } = *self;
        Invocation { program: &self.program, arguments: request.skip(3), key_count, read_only }
    }

    /// Finds what EVAL, EVALSHA, FCALL or one of their `_RO` forms names, and checks that it may start.
    pub fn prepare(
        engine: &mut Engine,
        session: &Session,
        origin: Origin,
        command: &Command,
        request: Request,
    ) -> Result<Self> {
        let (name, count) = (request.arg(1), parse_integer(request.arg(2)));
        let key_count = |not_a_number| match count.ok_or(not_a_number)? {
            ..0 => Err(Error::fixed("ERR Number of keys can't be negative")),
            count if count as usize > request.len() - 3 => {
                Err(Error::fixed("ERR Number of keys can't be greater than number of args"))
            }
            count => Ok(count as usize),
        };
        let (key_count, program) = match command.script {
            Some(ScriptBy::Source) => {
                (key_count(Error::NOT_INTEGER)?, Program::Script(engine.programs.script_of(name)?))
            }
            Some(ScriptBy::Sha) => {
                let (sha, count) = (Sha::parse(name).ok_or(NO_SCRIPT)?, key_count(Error::NOT_INTEGER)?);
                (count, Program::Script(engine.programs.scripts.get(&sha).ok_or(NO_SCRIPT)?.clone()))
            }
            _ => {
                let function = engine.programs.libraries.function(name).cloned();
                let (library, index) = function.ok_or(Error::fixed("ERR Function not found"))?;
                (key_count(Error::fixed("ERR Bad number of keys provided"))?, Program::Function(library, index))
            }
        };
        let read_only = command.is(Flags::READONLY);
        let renames = Some(engine.access.renames()).filter(|renames| session.kind != Kind::Log && !renames.is_empty());
        let run = Self { program, key_count, read_only, may_not_grow: false, renames: renames.cloned() };
        // Before version 5, Redis logged scripts in place of their effects. They have run, so they must run here.
        if session.kind == Kind::Log {
            return Ok(run);
        }
        let declares = |flags| run.program.flags().is_some_and(|declared| declared.intersects(flags));
        let may_not_grow = origin.is_out_of_memory && !declares(ScriptFlags::ALLOW_OOM | ScriptFlags::NO_WRITES);
        if run.program.flags().is_some() && !declares(ScriptFlags::NO_WRITES) {
            write_error(&engine.shard, origin).or(may_not_grow.then_some(Error::OUT_OF_MEMORY)).map_or(Ok(()), Err)?;
            if read_only {
                return Err(Error::fixed("ERR Can not execute a script with write flag using *_ro command."));
            }
        }
        if engine.shard.gates().hides_stale_data(engine.config()) && !declares(ScriptFlags::ALLOW_STALE) {
            return Err(Error::PRIMARY_DOWN);
        }
        Ok(Self { may_not_grow, ..run })
    }

    /// Whether the script may send this command. Once it `has_written` it must finish, whatever memory and disk say.
    pub(super) fn admit(
        &self,
        engine: &mut Engine,
        session: &Session,
        origin: Origin,
        has_written: bool,
        command: &Command,
        request: Request,
    ) -> Result<()> {
        if session.kind == Kind::Log {
            return Ok(());
        } else if engine.shard.gates().hides_stale_data(engine.config()) && !command.is(Flags::STALE) {
            return Err(Error::fixed("ERR Can not execute the command on a stale replica"));
        }
        let permission = engine.check_permission(session, command, request, Place::Script);
        permission.map_err(|denial| Error::with_code(denial.error_in_script()))?;
        match write_error(&engine.shard, origin) {
            _ if has_written => Ok(()),
            Some(error) if command.is(Flags::WRITE) => Err(error),
            _ if self.may_not_grow && command.is(Flags::DENY_OOM) => Err(Error::OUT_OF_MEMORY),
            _ => Ok(()),
        }
    }
}

/// A disk or a replica may fail while a long script runs, and the next script of its block must still write.
fn write_error(shard: &Shard, origin: Origin) -> Option<Error> {
    shard.write_error().filter(|_| !origin.has_passed_gates)
}

/// A request's flags for the gates. While writes are paused, a script that declares `no-writes` counts as a read.
#[inline]
pub(in crate::engine) fn flags_of(engine: &Engine, command: &Command, request: Request) -> Flags {
    match engine.shard.gates().pause.is_some() && engine.programs.declares_no_writes(command, request) {
        true => (command.flags - Flags::MAY_REPLICATE) | Flags::READONLY,
        false => command.flags,
    }
}

/// Whether a script's writes are logged after `redis.set_repl`. The AOF and the replicas read one log, so a write
/// stays out of it only if no reader is to have it. In a cluster it would vanish in the next move or failover.
pub fn logs_for(engine: &mut Engine, wanted: Destinations) -> bool {
    let readers = [(Reader::Disk, wanted.aof), (Reader::Replicas, wanted.replicas)];
    let has_reader = |is_wanted| readers.iter().any(|it| it.1 == is_wanted && engine.shard.log().is_read_by(it.0));
    let is_logged = engine.shard.is_grouped() || has_reader(true) || (wanted.aof && wanted.replicas);
    if is_logged && has_reader(false) && !std::mem::replace(&mut engine.scripts.has_warned_of_set_repl, true) {
        let place = if engine.shard.is_grouped() { "in a cluster" } else { "to only one of the AOF and the replicas" };
        tracing::warn!("redis.set_repl does not apply {place}: the script's writes are logged all the same");
    }
    is_logged
}
