//! A script that touches several groups. Its interpreter runs on a thread of its own, since Lua 5.1 cannot be
//! suspended inside `pcall`, and each of its commands comes back here to be run like any other of the transaction.

use std::cell::Cell;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};
use std::time::Duration;

use kiloslot_host::mpsc as blocking;
use kiloslot_host::task;
use kiloslot_host::time::Instant;
use kiloslot_lua::{Destinations, Host, Interpreter, Program, ScriptFlags, Stop};
use kiloslot_proto::acl::Place;
use kiloslot_proto::commands::{Command, Flags};
use kiloslot_proto::resp::{OwnedRequest, Reply, Request};
use tokio::sync::mpsc;

use super::attempt::{Attempt, Setback};
use super::plan::Promise;
use crate::engine::Engine;
use crate::error::Error;
use crate::transactions::locked;
use crate::transactions::wire::{Part, Setting, Step};

pub fn is_script(command: &Command) -> bool {
    command.name.starts_with("eval") || command.name.starts_with("fcall")
}

/// What SCRIPT KILL knows of a script.
pub(in crate::transactions) struct Running {
    is_function: bool,
    started: Instant,
    is_killed: AtomicBool,
}

impl Engine {
    /// Kills the scripts, or the functions, that have run across groups for longer than `busy-reply-threshold`. Their
    /// writes are private, so even those that have written can be killed. Returns whether there were any.
    pub fn kill_transaction_scripts(&self, is_function: bool) -> bool {
        let threshold = Duration::from_millis(self.config().busy_reply_threshold);
        let scripts = locked(&self.transactions.attempts.scripts);
        let doomed = scripts.iter().filter_map(Weak::upgrade);
        let doomed = doomed.filter(|script| script.is_function == is_function && script.started.elapsed() > threshold);
        doomed.inspect(|script| script.is_killed.store(true, Ordering::Relaxed)).count() > 0
    }
}

enum Question {
    /// Answered with the command's reply.
    Call { is_resp3: bool },
    /// Answered with nothing if the user may run the command.
    Permits,
}

/// The interpreter's side. When the attempt ends, the channels close and the script is aborted.
struct Remote {
    questions: mpsc::UnboundedSender<(Question, &'static Command, OwnedRequest)>,
    answers: blocking::Receiver<Vec<u8>>,
    running: Arc<Running>,
    engine: crate::engine::Handle,
}

impl Remote {
    fn ask(&self, question: Question, command: &'static Command, request: Request) -> Result<Vec<u8>, Stop> {
        self.questions
            .send((question, command, request.into()))
            .ok()
            .and_then(|()| self.answers.recv().ok())
            .ok_or(Stop::Abort)
    }
}

impl Host for Remote {
    fn call(&mut self, command: &'static Command, request: Request, reply: &mut Reply) -> Result<(), Stop> {
        self.poll()?;
        self.ask(Question::Call { is_resp3: reply.is_resp3() }, command, request).map(|answer| reply.raw(&answer))
    }

    fn refused(&mut self, command: Option<&'static Command>, error: &[u8]) {
        let error = error.to_vec();
        self.engine.run(move |engine| engine.count_refusal(command, &error));
    }

    fn permits(&mut self, command: &'static Command, request: Request) -> bool {
        self.ask(Question::Permits, command, request).is_ok_and(|denial| denial.is_empty())
    }

    fn set_destinations(&mut self, destinations: Destinations) {
        self.engine.run(move |engine| _ = engine.logs_for(destinations));
    }

    fn poll(&mut self) -> Result<(), Stop> {
        match self.running.is_killed.load(Ordering::Relaxed) {
            true => Err(Stop::Killed),
            false if self.questions.is_closed() => Err(Stop::Abort),
            false => Ok(()),
        }
    }
}

impl Attempt<'_> {
    pub(super) async fn run_script(
        &mut self,
        setting: Setting,
        command: &'static Command,
        request: Request<'_>,
    ) -> Result<Promise, Setback> {
        self.queue_command(self.home(), setting, request, Part::Shown);
        for name in command.keys(&request).map(|key| request.arg(key.position)) {
            self.queue(self.owner(name), Step::Lock(name.to_vec().into()));
        }
        self.flush().await?;
        let (client, asked) = (self.work.client.clone(), OwnedRequest::from(request));
        let prepared = self.driver.engine.ask(move |engine| {
            let session = client.session();
            match engine.prepare_script(&session, command, asked.request()) {
                Ok(run) => Ok((run, engine.is_unrestricted(&session), asked)),
                Err(error) => {
                    Err((error == Error::OUT_OF_MEMORY || engine.write_error().as_ref() == Some(&error), error))
                }
            }
        });
        let (run, is_unrestricted, request) = match prepared.await {
            Ok(prepared) => prepared,
            // A gate refuses the whole block, and not only this script of it.
            Err((true, error)) => return Err(Setback::Failed(error)),
            Err((false, error)) => return Ok(Promise::of(error_reply(&error))),
        };

        let is_function = matches!(run.program, Program::Function(..));
        let running = Arc::new(Running { is_function, started: Instant::now(), is_killed: AtomicBool::new(false) });
        self.register(&running);
        let heeded_memory = self.heeds_memory;
        self.heeds_memory &= !run.program.flags().is_some_and(|flags| flags.contains(ScriptFlags::ALLOW_OOM));
        let ((questions, mut asked), (answer, answers)) = (mpsc::unbounded_channel(), blocking::channel());
        let mut host = Remote { questions, answers, running: Arc::clone(&running), engine: self.driver.engine.clone() };
        let (memory_limit, protocol) = (self.work.config.script_max_memory, setting.protocol());
        let interpreter = task::spawn_blocking(move || {
            thread_local!(static INTERPRETER: Cell<Option<Interpreter>> = const { Cell::new(None) });
            let (mut interpreter, mut reply) = (INTERPRETER.take().unwrap_or_default(), Vec::new());
            interpreter.set_memory_limit(memory_limit);
            interpreter.run(run.invocation(request.request()), &mut host, &mut Reply::new(&mut reply, protocol));
            INTERPRETER.set(Some(interpreter));
            reply
        });

        let mut setting = Setting { in_script: true, ..setting };
        while let Some((question, command, request)) = asked.recv().await {
            let denial = if is_unrestricted { None } else { self.denial(&question, command, request.clone()).await };
            let _ = answer.send(match (denial, question) {
                (Some(denial), _) => denial,
                (None, Question::Permits) => Vec::new(),
                (None, Question::Call { is_resp3 }) => {
                    setting.is_resp3 = is_resp3;
                    self.call_for_script(&mut setting, command, request.request()).await?
                }
            });
        }
        (self.heeds_memory, self.had_room) = (heeded_memory, Default::default());
        let reply =
            interpreter.await.map_err(|_| Setback::Failed(Error::fixed("ERR the script's thread has failed")))?;
        match reply.strip_prefix(b"-").filter(|_| running.is_killed.load(Ordering::Relaxed)) {
            Some(error) => Err(Setback::Failed(Error::with_code(error.trim_ascii_end()))),
            None => Ok(Promise::of(reply)),
        }
    }

    fn register(&self, running: &Arc<Running>) {
        let mut scripts = locked(&self.driver.attempts.scripts);
        scripts.retain(|script| script.strong_count() > 0);
        scripts.push(Arc::downgrade(running));
    }

    /// The error reply, if the user may not run the command.
    async fn denial(&self, question: &Question, command: &'static Command, request: OwnedRequest) -> Option<Vec<u8>> {
        let (client, is_attempt) = (self.work.client.clone(), matches!(question, Question::Call { .. }));
        let checked = self.driver.engine.ask(move |engine| match is_attempt {
            true => engine.check_permission(&client.session(), command, request.request(), Place::Script),
            false => engine.permission(&client.session(), command, request.request()),
        });
        checked.await.err().map(|denial| error_reply(&Error::with_code(denial.error_in_script())))
    }

    async fn call_for_script(
        &mut self,
        setting: &mut Setting,
        command: &'static Command,
        request: Request<'_>,
    ) -> Result<Vec<u8>, Setback> {
        let has_written = self.writes;
        let promise = self.execute(setting, command, request).await?;
        let (groups, mut reply) = (self.queued_groups(), Vec::new());
        match self.flush().await {
            Ok(()) => drop(self.fulfil(promise, &mut reply)),
            // As in Redis, a script may catch the refusal of its first write. That of a later one undoes them all.
            Err(Setback::Failed(error)) if groups.len() == 1 && !has_written => {
                self.writes = false;
                return Ok(error_reply(&error));
            }
            Err(setback) => return Err(setback),
        }
        // A script that begins by freeing memory goes on whatever `maxmemory` says. Any other needs room in each group.
        if command.is(Flags::DENY_OOM) {
            self.had_room.extend(groups);
        } else if command.is(Flags::WRITE) && self.had_room.is_empty() {
            self.heeds_memory = false;
        }
        Ok(reply)
    }
}

fn error_reply(error: &Error) -> Vec<u8> {
    let mut reply = Vec::new();
    Reply::new(&mut reply, Default::default()).error(error.text());
    reply
}
