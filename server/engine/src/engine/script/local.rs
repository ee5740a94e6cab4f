//! Running a script on the keyspace thread, and what other clients can do about one that runs for too long.

use std::time::Duration;

use kiloslot_data::args::Args;
use kiloslot_data::error::{Error, Result};
use kiloslot_host::time::Instant;
use kiloslot_lua::{Destinations, Ending, Program, Stop};
use kiloslot_proto::commands::{Command, Flags, Renames};
use kiloslot_proto::insight::{BusyScript, LONGEST_NAME_BYTES};
use kiloslot_proto::number::parse_integer;
use kiloslot_proto::printable::escape_start;
use kiloslot_proto::resp::{OwnedRequest, Reply, Request};

use super::reading::note_reading;
use super::{ScriptRun, logs_for};
use crate::engine::run::run_nested;
use crate::engine::{Call, Engine, Host, show_monitors};
use crate::session::{Kind, Session};
use crate::shard::{Origin, Within};

/// How often a busy server looks at its connections.
const SERVING_PERIOD: Duration = Duration::from_millis(1);
/// A shared link is not read while a request of its runs, so its other clients could not be told BUSY. A script that
/// takes longer is taken back, and comes again as a call.
const LONGEST_ON_SHARED_LINK: Duration = Duration::from_millis(100);

/// A script that has passed `busy-reply-threshold`.
pub(in crate::engine) struct Busy {
    pub program: Program,
    pub request: OwnedRequest,
    pub started: Instant,
    /// The user and the address of its client.
    sender: [String; 2],
    has_written: bool,
    is_killed: bool,
}

impl Busy {
    pub fn is_function(&self) -> bool {
        matches!(self.program, Program::Function(..))
    }

    pub fn error(&self) -> Error {
        let kind = if self.is_function() { "FUNCTION" } else { "SCRIPT" };
        Error::with_code(format!(
            "BUSY Redis is busy running a script. You can only call {kind} KILL or SHUTDOWN NOSAVE."
        ))
    }
}

struct Local<'a, H> {
    host: &'a mut H,
    /// Its database and protocol are the script's while that runs.
    session: &'a mut Session,
    origin: Origin<'a>,
    request: Request<'a>,
    run: &'a ScriptRun,
    /// From then on it must finish: no kill, and no refusal for memory or the disk.
    has_written: bool,
    has_read: bool,
    /// When it was first polled, and when the connections were last served.
    times: Option<(Instant, Instant)>,
}

pub(in crate::engine) fn run(host: &mut impl Host, Call { session, origin, args, out }: Call) -> Result<()> {
    let (engine, command, request, start) = (host.engine(), args.command(), args.request(), out.mark());
    show_monitors(engine, session, origin, command, request);
    let run = &ScriptRun::prepare(engine, session, origin, command, request)?;
    let (mut interpreter, own) = (engine.programs.take_interpreter(), (session.db, session.protocol));
    let (is_alone, origin) = (!origin.is_nested(), Origin { within: Within::Script, ..origin });
    let mut local = Local { host, session, origin, request, run, has_written: false, has_read: false, times: None };
    let ending = interpreter.run(run.invocation(request), &mut local, out);
    let has_read = local.has_read;
    (session.db, session.protocol) = own;
    let engine = host.engine();
    note_reading(engine, session, is_alone, has_read, command, request);
    engine.programs.return_interpreter(interpreter);
    if engine.scripts.busy.take().is_some() {
        engine.shard.change_gates(|gates| gates.busy = None);
    }
    if let Some(error) = out.written_since(start).strip_prefix(b"-") {
        engine.stats.counts.count_failure(command, (ending == Ending::Replied).then(|| error.trim_ascii_end()));
    }
    if engine.shard.gates().stopping {
        // Half a script must reach neither a replica nor the disk.
        engine.shard.journal().clear();
        return Err(Error::fixed("ERR the server is shutting down"));
    }
    Ok(())
}

impl<H: Host> kiloslot_lua::Host for Local<'_, H> {
    /// It aborts when the command wanted a key beyond the trial.
    fn call(&mut self, command: &'static Command, request: Request, out: &mut Reply) -> Result<(), Stop> {
        let (session, origin) = (&mut *self.session, self.origin);
        if let Err(error) = self.run.admit(self.host.engine(), session, origin, self.has_written, command, request) {
            self.refused(Some(command), error.text());
            out.error(error.text());
            return Ok(());
        }
        self.has_written |= command.is(Flags::WRITE);
        self.has_read |= command.is(Flags::READONLY);
        session.protocol = out.protocol();
        run_nested(self.host, Call { session, origin, args: &mut Args::new(command, request, None), out });
        if self.host.engine().shard.data().trial_has_missed() { Err(Stop::Abort) } else { Ok(()) }
    }

    fn refused(&mut self, command: Option<&'static Command>, error: &[u8]) {
        self.host.engine().stats.counts.count_rejection(command, error);
    }

    fn permits(&mut self, command: &'static Command, request: Request) -> bool {
        self.host.engine().access.permission(self.session, command, request).is_ok()
    }

    fn renames(&self) -> Option<&Renames> {
        self.run.renames.as_deref()
    }

    fn set_destinations(&mut self, destinations: Destinations) {
        self.origin.within =
            if logs_for(self.host.engine(), destinations) { Within::Script } else { Within::UnloggedScript };
    }

    fn poll(&mut self) -> Result<(), Stop> {
        let engine = self.host.engine();
        let (now, threshold) = (Instant::now(), Duration::from_millis(engine.config().busy_reply_threshold));
        let (started, served) = self.times.get_or_insert((now, now));
        let is_busy = !threshold.is_zero() && now - *started >= threshold;
        if self.session.kind == Kind::Shared && (is_busy || now - *started >= LONGEST_ON_SHARED_LINK) {
            engine.shard.data().give_up_trial();
            return Err(Stop::Abort);
        } else if !is_busy || now - *served < SERVING_PERIOD {
            return Ok(());
        }
        *served = now;
        let busy = engine.scripts.busy.get_or_insert_with(|| {
            let (program, request) = (self.run.program.clone(), self.request.into());
            tracing::warn!(
                "the script {} has run for {threshold:?}; clients are told BUSY",
                program.name().escape_ascii()
            );
            let sender = [self.session.user_name(), &self.session.addr].map(|it| escape_start(it, LONGEST_NAME_BYTES));
            let busy = Busy { program, request, started: *started, sender, has_written: false, is_killed: false };
            engine.shard.change_gates(|gates| gates.busy = Some(busy.error()));
            busy
        });
        if std::mem::replace(&mut busy.has_written, self.has_written) != self.has_written {
            // For dashboards, whose advice depends on it.
            engine.shard.change_gates(|_| {});
        }
        let suspended = engine.shard.suspend();
        self.host.serve_while_busy();
        let engine = self.host.engine();
        engine.shard.resume(suspended);
        match &engine.scripts.busy {
            _ if engine.shard.gates().stopping => Err(Stop::Abort),
            Some(busy) if busy.is_killed => Err(Stop::Killed),
            _ => Ok(()),
        }
    }
}

/// SCRIPT KILL and FUNCTION KILL, for a script on the keyspace thread.
pub fn kill(engine: &mut Engine, is_function: bool) -> Result<()> {
    let busy = engine.scripts.busy.as_mut().ok_or(Error::fixed("NOTBUSY No scripts in execution right now."))?;
    if busy.has_written {
        return Err(Error::fixed(
            "UNKILLABLE Sorry the script already executed write commands against the dataset. You can either wait the \
             script termination or kill the server in a hard way using the SHUTDOWN NOSAVE command.",
        ));
    } else if busy.is_function() != is_function {
        return Err(busy.error());
    }
    tracing::warn!("killing the script {}", busy.program.name().escape_ascii());
    busy.is_killed = true;
    Ok(())
}

/// The script that has made the server busy, as operators are told of it.
pub fn describe_busy(engine: &Engine) -> Option<BusyScript> {
    let (busy, shown) = (engine.scripts.busy.as_ref()?, |bytes: &[u8]| escape_start(bytes, LONGEST_NAME_BYTES));
    let (request, [user, client]) = (busy.request.request(), busy.sender.clone());
    Some(BusyScript {
        name: shown(busy.program.name()),
        is_function: busy.is_function(),
        first_key: request.get(3).filter(|_| parse_integer(request.arg(2)) > Some(0)).map(shown),
        user,
        client,
        has_written: busy.has_written,
    })
}
