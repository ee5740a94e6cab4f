//! A script that touches several groups. Its interpreter runs on a thread of its own, since Lua 5.1 cannot be
//! suspended inside `pcall`, and each of its commands comes back here to be run like any other of the transaction.

use kiloslot_host::mpsc as blocking;
use kiloslot_host::task;
use std::cell::Cell;
use std::sync::Arc;

use kiloslot_lua::{Destinations, Host, Interpreter, Program, ScriptFlags, Stop};
use kiloslot_proto::acl::Place;
use kiloslot_proto::commands::{Command, Flags, Renames};
use kiloslot_proto::resp::{OwnedRequest, Reply, Request};
use tokio::sync::mpsc;

use kiloslot_data::error::Error;
use kiloslot_engine::engine::script::{ScriptRun, logs_for};
use kiloslot_engine::session::Session;
use kiloslot_engine::shard::Origin;

use super::Event;
use super::attempt::{Abort, Attempt};
use super::plan::Pending;
use crate::mailbox::Sender;
use crate::transactions::attempts::RunningScript;
use crate::transactions::wire::{Part, Setting, Step};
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
    running: Arc<RunningScript>,
    events: Sender<Event>,
    renames: Option<Arc<Renames>>,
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
        self.events
            .send(Event::Consult(Box::new(move |engine| engine.stats_mut().counts.count_rejection(command, &error))));
    }

    fn permits(&mut self, command: &'static Command, request: Request) -> bool {
        self.ask(Question::Permits, command, request).is_ok_and(|denial| denial.is_empty())
    }

    fn renames(&self) -> Option<&Renames> {
        self.renames.as_deref()
    }

    fn set_destinations(&mut self, destinations: Destinations) {
        self.events.send(Event::Consult(Box::new(move |engine| _ = logs_for(engine, destinations))));
    }

    fn poll(&mut self) -> Result<(), Stop> {
        match self.running.is_killed() {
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
    ) -> Result<Pending, Abort> {
        self.queue_command(self.home(), setting, request, Part::Shown);
        for name in command.keys(&request).map(|key| request.arg(key.position)) {
            self.queue(self.owner(name), Step::Lock(name.to_vec().into()));
        }
        self.flush().await?;
        let (client, asked) = (self.work.client.clone(), OwnedRequest::from(request));
        let prepared = self.driver.consult(move |engine| {
            let (session, is_out_of_memory) = (client.session(), !engine.shard.make_room());
            let origin = Origin { is_out_of_memory, ..engine.shard.origin() };
            match ScriptRun::prepare(engine, &session, origin, command, asked.request()) {
                Ok(run) => Ok((run, engine.access().is_unrestricted(&session), asked)),
                Err(error) => {
                    Err((error == Error::OUT_OF_MEMORY || engine.shard.write_error().as_ref() == Some(&error), error))
                }
            }
        });
        let (run, is_unrestricted, request) = match prepared.await {
            Ok(prepared) => prepared,
            // A gate refuses the whole block, and not only this script of it.
            Err((true, error)) => return Err(Abort::Failed(error)),
            Err((false, error)) => return Ok(Pending::of(error_reply(&error))),
        };

        let is_function = matches!(run.program, Program::Function(..));
        let running = self.driver.attempts.begin_script(is_function);
        let heeded_memory = self.heeds_memory;
        self.heeds_memory &= !run.program.flags().is_some_and(|flags| flags.contains(ScriptFlags::ALLOW_OOM));
        let ((questions, mut asked), (answer, answers)) = (mpsc::unbounded_channel(), blocking::channel());
        let mut host = Remote {
            questions,
            answers,
            running: Arc::clone(&running),
            events: self.driver.events.clone(),
            renames: run.renames.clone(),
        };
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
            let denial =
                if is_unrestricted { None } else { self.denial(&question, setting.db, command, request.clone()).await };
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
        let reply = interpreter.await.map_err(|_| Abort::Failed(Error::fixed("ERR the script's thread has failed")))?;
        match reply.strip_prefix(b"-").filter(|_| running.is_killed()) {
            Some(error) => Err(Abort::Failed(Error::with_code(error.trim_ascii_end()))),
            None => Ok(Pending::of(reply)),
        }
    }

    /// The error reply, if the user may not run the command.
    async fn denial(
        &self,
        question: &Question,
        db: usize,
        command: &'static Command,
        request: OwnedRequest,
    ) -> Option<Vec<u8>> {
        let (client, is_attempt) = (self.work.client.clone(), matches!(question, Question::Call { .. }));
        let checked = self.driver.consult(move |engine| {
            let session = Session { db, ..client.session() };
            match is_attempt {
                true => engine.check_permission(&session, command, request.request(), Place::Script),
                false => engine.access().permission(&session, command, request.request()),
            }
        });
        checked.await.err().map(|denial| error_reply(&Error::with_code(denial.error_in_script())))
    }

    async fn call_for_script(
        &mut self,
        setting: &mut Setting,
        command: &'static Command,
        request: Request<'_>,
    ) -> Result<Vec<u8>, Abort> {
        let has_written = self.writes;
        let pending = self.execute(setting, command, request).await?;
        let (groups, mut reply) = (self.queued_groups(), Vec::new());
        match self.flush().await {
            Ok(()) => drop(self.resolve(pending, &mut reply)),
            // As in Redis, a script may catch the refusal of its first write. That of a later one undoes them all.
            Err(Abort::Failed(error)) if groups.len() == 1 && !has_written => {
                self.writes = false;
                return Ok(error_reply(&error));
            }
            Err(abort) => return Err(abort),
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
