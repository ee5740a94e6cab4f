//! Running a script on the keyspace thread, and what other clients can do about one that runs for too long.

use std::time::Duration;

use kiloslot_host::time::Instant;
use kiloslot_lua::{Destinations, Host, Program, Stop};
use kiloslot_proto::commands::Command;
use kiloslot_proto::resp::OwnedRequest;

use super::Run;
use crate::engine::prelude::*;

/// How often a busy server looks at its connections.
const SERVING_PERIOD: Duration = Duration::from_millis(1);

/// A script that has passed `busy-reply-threshold`.
pub(super) struct Busy {
    pub program: Program,
    pub request: OwnedRequest,
    pub started: Instant,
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

struct Local<'a> {
    engine: &'a mut Engine,
    session: &'a mut Session,
    request: Request<'a>,
    run: Run,
    /// When it was first polled, and when the connections were last served.
    times: Option<(Instant, Instant)>,
}

pub(super) fn run(engine: &mut Engine, session: &mut Session, args: &mut Args, out: &mut Reply) -> Result<()> {
    let (command, request, start) = (args.command(), args.request(), out.mark());
    engine.show_monitors(session, request);
    let run = engine.prepare_script(session, command, request)?;
    engine.interpreter();
    let mut interpreter = engine.scripting.interpreter.take().unwrap_or_default();
    let mut host = Local { engine, session, request, run: run.clone(), times: None };
    let ending = interpreter.run(run.invocation(request), &mut host, out);
    engine.scripting.interpreter = Some(interpreter);
    if engine.scripting.busy.take().is_some() {
        engine.change_gates(|gates| gates.busy = None);
    }
    engine.count_script_ending(command, ending, out.written_since(start));
    if engine.is_stopping() {
        // Half a script must reach neither a replica nor the disk.
        engine.db.journal.clear();
        return Err(Error::fixed("ERR the server is shutting down"));
    }
    Ok(())
}

impl Host for Local<'_> {
    fn call(&mut self, command: &'static Command, request: Request, reply: &mut Reply) -> Result<(), Stop> {
        self.engine.call_from_script(&mut self.run, self.session, command, request, reply)
    }

    fn refused(&mut self, command: Option<&'static Command>, error: &[u8]) {
        self.engine.count_refusal(command, error);
    }

    fn permits(&mut self, command: &'static Command, request: Request) -> bool {
        self.engine.permission(self.session, command, request).is_ok()
    }

    fn set_destinations(&mut self, destinations: Destinations) {
        self.run.is_logged = self.engine.logs_for(destinations);
    }

    fn poll(&mut self) -> Result<(), Stop> {
        let (now, threshold) = (Instant::now(), Duration::from_millis(self.engine.config().busy_reply_threshold));
        let (started, served) = self.times.get_or_insert((now, now));
        if threshold.is_zero() || now - *started < threshold || now - *served < SERVING_PERIOD {
            return Ok(());
        }
        *served = now;
        if self.engine.scripting.busy.is_none() {
            let (program, request) = (self.run.program.clone(), self.request.into());
            tracing::warn!(
                "the script {} has run for {threshold:?}; clients are told BUSY",
                program.name().escape_ascii()
            );
            let busy = Busy { program, request, started: *started, has_written: false, is_killed: false };
            self.engine.change_gates(|gates| gates.busy = Some(busy.error()));
            self.engine.scripting.busy = Some(busy);
        }
        self.engine.scripting.busy.iter_mut().for_each(|busy| busy.has_written = self.run.has_written);
        self.engine.serve_while_busy();
        match &self.engine.scripting.busy {
            _ if self.engine.is_stopping() => Err(Stop::Abort),
            Some(busy) if busy.is_killed => Err(Stop::Killed),
            _ => Ok(()),
        }
    }
}

/// SCRIPT KILL and FUNCTION KILL.
pub(super) fn kill(engine: &mut Engine, _: &mut Session, args: &mut Args, out: &mut Reply) -> Result<()> {
    let is_function = args.request().arg_is(0, "function");
    if engine.kill_transaction_scripts(is_function) {
        out.ok();
        return Ok(());
    }
    let busy = engine.scripting.busy.as_mut().ok_or(Error::fixed("NOTBUSY No scripts in execution right now."))?;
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
    out.ok();
    Ok(())
}
