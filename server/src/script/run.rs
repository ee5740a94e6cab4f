//! One run of a script, apart from where its interpreter is: what may start, and which commands it may send.

use std::sync::Arc;

use kiloslot_lua::{Destinations, Ending, Invocation, Program, Script, ScriptFlags, Sha, Stop};
use kiloslot_proto::acl::Place;
use kiloslot_proto::commands::{Command, Flags, Renames};
use kiloslot_proto::number::parse_integer;

use crate::engine::Reader;
use crate::engine::prelude::*;

const NO_SCRIPT: Error = Error::fixed("NOSCRIPT No matching script. Please use EVAL.");

/// Any thread may hold it. Its commands must come back to the engine, through [`Engine::call_from_script`].
#[derive(Clone)]
pub struct Run {
    pub program: Program,
    key_count: usize,
    read_only: bool,
    /// Memory was full at the start, and the script has not declared that it can live with that.
    may_not_grow: bool,
    /// From then on it must finish: no kill, and no refusal for memory or the disk.
    pub has_written: bool,
    /// Whether its next writes go to the log.
    pub is_logged: bool,
    /// The database that the script has selected, which is not its client's.
    pub(super) db: usize,
    /// A script in a log was written for the server that ran it, and so has none.
    pub renames: Option<Arc<Renames>>,
}

impl Run {
    /// `request` is the one that it was prepared from.
    pub fn invocation<'a>(&'a self, request: Request<'a>) -> Invocation<'a> {
        let Self { key_count, read_only, .. } = *self;
        Invocation { program: &self.program, arguments: request.skip(3), key_count, read_only }
    }
}

impl Engine {
    /// Finds what EVAL, EVALSHA, FCALL or one of their `_RO` forms names, and checks that it may start.
    pub fn prepare_script(&mut self, session: &Session, command: &Command, request: Request) -> Result<Run> {
        let (name, count) = (request.arg(1), parse_integer(request.arg(2)));
        let key_count = |not_a_number| match count.ok_or(not_a_number)? {
            ..0 => Err(Error::fixed("ERR Number of keys can't be negative")),
            count if count as usize > request.len() - 3 => {
                Err(Error::fixed("ERR Number of keys can't be greater than number of args"))
            }
            count => Ok(count as usize),
        };
        let (key_count, program) = match command.name.trim_end_matches("_ro") {
            "eval" => (key_count(Error::NOT_INTEGER)?, Program::Script(self.script_of(name)?)),
            "evalsha" => {
                let (sha, count) = (Sha::parse(name).ok_or(NO_SCRIPT)?, key_count(Error::NOT_INTEGER)?);
                (count, Program::Script(self.scripting.scripts.get(&sha).ok_or(NO_SCRIPT)?.clone()))
            }
            _ => {
                let function = self.scripting.libraries.function(name).cloned();
                let (library, index) = function.ok_or(Error::fixed("ERR Function not found"))?;
                (key_count(Error::fixed("ERR Bad number of keys provided"))?, Program::Function(library, index))
            }
        };
        let read_only = command.is(Flags::READONLY);
        let run = Run {
            program,
            key_count,
            read_only,
            may_not_grow: false,
            has_written: false,
            is_logged: true,
            db: session.db,
            renames: (session.kind != Kind::Log && !self.access.renames.is_empty())
                .then(|| self.access.renames.clone()),
        };
        // Before version 5, Redis logged scripts in place of their effects. They have run, so they must run here.
        if session.kind == Kind::Log {
            return Ok(run);
        }
        let declares = |flags| run.program.flags().is_some_and(|declared| declared.intersects(flags));
        let may_not_grow = self.gates.out_of_memory && !declares(ScriptFlags::ALLOW_OOM | ScriptFlags::NO_WRITES);
        if run.program.flags().is_some() && !declares(ScriptFlags::NO_WRITES) {
            self.write_error_for(session).or(may_not_grow.then_some(Error::OUT_OF_MEMORY)).map_or(Ok(()), Err)?;
            if read_only {
                return Err(Error::fixed("ERR Can not execute a script with write flag using *_ro command."));
            }
        }
        if self.hides_stale_data() && !declares(ScriptFlags::ALLOW_STALE) {
            return Err(Error::PRIMARY_DOWN);
        }
        Ok(Run { may_not_grow, ..run })
    }

    /// A request's flags for the gates. While writes are paused, a script that declares `no-writes` counts as a read.
    #[inline]
    pub fn flags_of(&self, command: &Command, request: Request) -> Flags {
        match self.gates.pause.is_some() && self.declares_no_writes(command, request) {
            true => (command.flags - Flags::MAY_REPLICATE) | Flags::READONLY,
            false => command.flags,
        }
    }

    #[cold]
    fn declares_no_writes(&self, command: &Command, request: Request) -> bool {
        let (name, scripting) = (request.get(1).unwrap_or_default(), &self.scripting);
        let declared = match command.name {
            "eval" => Script::parse(name).ok().and_then(|script| script.flags),
            "evalsha" => Sha::parse(name).and_then(|sha| scripting.scripts.get(&sha)?.flags),
            "fcall" => scripting.libraries.function(name).map(|(library, index)| library.functions[*index].flags),
            _ => None,
        };
        declared.is_some_and(|flags| flags.contains(ScriptFlags::NO_WRITES))
    }

    /// The script with this source, compiled and remembered.
    pub(super) fn script_of(&mut self, source: &[u8]) -> Result<Arc<Script>> {
        if let Some(script) = self.scripting.scripts.get(&Sha::of(source)) {
            return Ok(script.clone());
        }
        let script = Arc::new(Script::parse(source).map_err(Error::with_code)?);
        self.interpreter().compile(&script).map_err(Error::with_code)?;
        self.scripting.scripts.remember(script.clone());
        Ok(script)
    }

    /// What [`Host::call`](kiloslot_lua::Host::call) does. It aborts when the command wanted a key beyond the trial.
    pub fn call_from_script(
        &mut self,
        run: &mut Run,
        session: &mut Session,
        command: &'static Command,
        request: Request,
        out: &mut Reply,
    ) -> Result<(), Stop> {
        let own = (std::mem::replace(&mut session.db, run.db), session.protocol);
        if let Err(error) = self.admit_from_script(run, session, command, request) {
            session.db = own.0;
            self.count_refusal(Some(command), error.text());
            out.error(error.text());
            return Ok(());
        }
        run.has_written |= command.is(Flags::WRITE);
        (session.protocol, session.in_script) = (out.protocol(), true);
        (self.db.caller.is_script, self.db.caller.is_unlogged) = (true, !run.is_logged);
        self.run_nested(session, command, request, out);
        (self.db.caller.is_script, self.db.caller.is_unlogged) = (false, false);
        run.db = session.db;
        ((session.db, session.protocol), session.in_script) = (own, false);
        if self.db.trial_has_missed() { Err(Stop::Abort) } else { Ok(()) }
    }

    fn admit_from_script(&mut self, run: &Run, session: &Session, command: &Command, request: Request) -> Result<()> {
        if session.kind == Kind::Log {
            return Ok(());
        } else if self.hides_stale_data() && !command.is(Flags::STALE) {
            return Err(Error::fixed("ERR Can not execute the command on a stale replica"));
        }
        let permission = self.check_permission(session, command, request, Place::Script);
        permission.map_err(|denial| Error::with_code(denial.error_in_script()))?;
        match self.write_error_for(session) {
            _ if run.has_written => Ok(()),
            Some(error) if command.is(Flags::WRITE) => Err(error),
            _ if run.may_not_grow && command.is(Flags::DENY_OOM) => Err(Error::OUT_OF_MEMORY),
            _ => Ok(()),
        }
    }

    /// A disk or a replica may fail while a long script runs, and the next script of its block must still write.
    fn write_error_for(&self, session: &Session) -> Option<Error> {
        self.write_error().filter(|_| !session.has_passed_gates)
    }

    /// What [`Host::refused`](kiloslot_lua::Host::refused) does.
    pub fn count_refusal(&mut self, command: Option<&Command>, error: &[u8]) {
        command.inspect(|command| self.stats.commands[command.id].rejected += 1);
        self.stats.count_error(error);
    }

    /// Enters a script that failed into the statistics. `reply` is the start of what it wrote.
    pub fn count_script_ending(&mut self, command: &Command, ending: Ending, reply: &[u8]) {
        let Some(error) = reply.strip_prefix(b"-") else { return };
        self.stats.commands[command.id].failed += 1;
        if ending == Ending::Replied {
            self.stats.count_error(error.trim_ascii_end());
        }
    }

    /// Whether a script's writes are logged after `redis.set_repl`. The AOF and the replicas read one log, so a write
    /// stays out of it only if no reader is to have it. In a cluster it would vanish in the next move or failover.
    pub fn logs_for(&mut self, wanted: Destinations) -> bool {
        let readers = [(Reader::Disk, wanted.aof), (Reader::Replicas, wanted.replicas)];
        let has_reader = |is_wanted| readers.iter().any(|it| it.1 == is_wanted && self.log.is_read_by(it.0));
        let is_logged = self.is_grouped() || has_reader(true) || (wanted.aof && wanted.replicas);
        if is_logged && has_reader(false) && !std::mem::replace(&mut self.scripting.has_warned_of_set_repl, true) {
            let place = if self.is_grouped() { "in a cluster" } else { "to only one of the AOF and the replicas" };
            tracing::warn!("redis.set_repl does not apply {place}: the script's writes are logged all the same");
        }
        is_logged
    }

    fn hides_stale_data(&self) -> bool {
        self.gates.replica && self.gates.primary_lost && !self.db.config.replica_serve_stale_data
    }
}
