//! A script that touches several groups. Each of its commands is planned like any other of the transaction.
//!
//! Lua 5.1 cannot be suspended inside `pcall`, so a script that must wait for a group needs a thread of its own. Most
//! need not wait: their keys are small, and are copied into a [mirror](mirror) as they are locked. Those run on the
//! driver's thread, cost no round of their own, and so can share a transaction.

mod host;
mod interpreters;
mod mirror;

use std::sync::Arc;

use kiloslot_data::error::Error;
use kiloslot_engine::engine::script::ScriptRun;
use kiloslot_engine::session::Session;
use kiloslot_engine::shard::Origin;
use kiloslot_host::process::{reached, release_memory};
use kiloslot_host::time::timeout;
use kiloslot_host::{mpsc as blocking, task};
use kiloslot_lua::{Program, ScriptFlags};
use kiloslot_proto::acl::{Place, User};
use kiloslot_proto::commands::{Command, Flags};
use kiloslot_proto::resp::{OwnedRequest, Reply, Request};
use kiloslot_proto::topology::Level;
use tokio::sync::mpsc;

use self::host::{Guesses, Question, RemoteCall, ScriptHost, Thread};
pub use self::interpreters::Interpreters;
use self::interpreters::{MOST_INLINE_BYTES, interpret, share_of};
use self::mirror::{Mirror, Miss};
use super::attempt::{Abort, Attempt};
use super::pending::Pending;
use super::plan::Planner;
use super::work::{Manner, Work};
use crate::transactions::wire::{Part, Setting, Step};

/// On the driver's thread a script gets so many commands, each few thousand instructions counting as one.
const INLINE_STEPS: u32 = 256;
/// So often it is started again for keys that it had not declared.
const INLINE_TRIES: usize = 8;

/// Plans the commands of one attempt, in their order, scripts among them.
pub struct ScriptPlanner<'a> {
    planner: Planner,
    interpreters: &'a Interpreters,
    /// The attempt holds several clients' requests, so no script may keep it waiting.
    is_shared: bool,
    has_whole_memory: bool,
    mirror: Option<Box<Mirror>>,
    /// What the mirror has answered, until the groups have.
    checks: Vec<Check>,
    has_guessed: bool,
}

struct Check {
    pending: Pending,
    expected: Vec<u8>,
    place: usize,
    program: Program,
}

/// One call of a script.
#[derive(Clone, Copy)]
pub struct ScriptCall<'a> {
    /// Of its request in the batch.
    pub place: usize,
    pub manner: Manner,
    pub setting: Setting,
    pub command: &'static Command,
    pub request: Request<'a>,
    /// To monitors, with the rest of its block.
    pub is_shown_by_proxy: bool,
    /// With its user, if it was ready when it arrived.
    pub ready: Option<(&'a ScriptRun, &'a Option<Arc<User>>)>,
}

impl<'a> ScriptCall<'a> {
    fn keys(&self) -> impl Iterator<Item = (usize, &'a [u8])> + use<'a> {
        let Self { setting, request, .. } = *self;
        self.command.keys(&request).map(move |key| (setting.db, request.arg(key.position)))
    }
}

impl<'a> ScriptPlanner<'a> {
    pub fn new(interpreters: &'a Interpreters, is_shared: bool, has_whole_memory: bool) -> Self {
        let (planner, checks) = Default::default();
        ScriptPlanner { planner, interpreters, is_shared, has_whole_memory, mirror: None, checks, has_guessed: false }
    }

    /// Whether a script has gone on without a group's word. It would not have, had that been a gate's refusal.
    pub fn has_guessed(&self) -> bool {
        self.has_guessed
    }

    /// Copies the declared keys of all the scripts in one round.
    pub async fn look_ahead(&mut self, attempt: &mut Attempt<'_>, works: &[Work]) -> Result<(), Abort> {
        let mut works =
            works.iter().filter(|it| it.manner < Manner::Remote && !it.body.script_runs().is_empty()).peekable();
        if works.peek().is_none() || attempt.topology.level() < Level::SECOND {
            return Ok(());
        }
        let keys = works.flat_map(|work| {
            let scripts = work.body.commands.iter().filter(|(command, _)| command.is_script());
            let keys =
                scripts.flat_map(|(command, request)| command.keys(&request).map(move |key| request.arg(key.position)));
            keys.map(|key| (work.requester.setting.db, key))
        });
        self.mirror.insert(Box::new(Mirror::new(attempt.requester.config.clone()))).copy(attempt, keys).await
    }

    pub async fn plan_command(
        &mut self,
        attempt: &mut Attempt<'_>,
        setting: &mut Setting,
        command: &'static Command,
        request: Request<'_>,
        part: Part,
    ) -> Result<Pending, Abort> {
        if let Some(mirror) = self.mirror.as_mut().filter(|_| command.is(Flags::WRITE)) {
            mirror.forget(setting.db, command, request);
        }
        self.planner.plan(attempt, setting, command, request, part).await
    }

    pub async fn plan_script(&mut self, attempt: &mut Attempt<'_>, call: ScriptCall<'_>) -> Result<Pending, Abort> {
        if !call.is_shown_by_proxy {
            attempt.queue_command(attempt.own_group(), call.setting, call.request, Part::Shown);
        }
        if let (Some(mirror), Some((run, user))) = (&mut self.mirror, call.ready) {
            mirror.copy(attempt, call.keys()).await?;
            if call.manner == Manner::Inline {
                if let Some(reply) = self.run_inline(attempt, call, run, user).await? {
                    return Ok(Pending::of(reply));
                }
                reached("a script needs a thread");
                self.interpreters.remember(&run.program, Manner::Threaded);
            }
        }
        match self.is_shared {
            true => Err(Abort::Apart(call.place, Manner::Threaded)),
            false => Box::pin(self.run_threaded(attempt, call)).await,
        }
    }

    /// Compares the guesses with the groups' replies. Every step must have been sent.
    pub fn verify(&mut self, attempt: &Attempt) -> Result<(), Abort> {
        let mut reply = Vec::new();
        for check in self.checks.drain(..) {
            reply.clear();
            check.pending.resolve(&attempt.outcomes, &mut reply);
            if reply != check.expected {
                reached("a script's guess is wrong");
                self.interpreters.remember(&check.program, Manner::Remote);
                return Err(Abort::Apart(check.place, Manner::Remote));
            }
        }
        Ok(())
    }

    fn host(
        &mut self,
        attempt: &Attempt,
        call: ScriptCall,
        run: &ScriptRun,
        user: Option<Arc<User>>,
        thread: Thread,
    ) -> ScriptHost {
        ScriptHost {
            mirror: self.mirror.take(),
            guesses: Guesses::default(),
            setting: Setting { in_script: true, ..call.setting },
            databases: attempt.requester.config.databases,
            user,
            renames: run.renames.clone(),
            events: attempt.home.events.clone(),
            thread,
        }
    }

    /// `None` if the script needs a thread. It has then left no trace.
    async fn run_inline(
        &mut self,
        attempt: &mut Attempt<'_>,
        call: ScriptCall<'_>,
        run: &ScriptRun,
        user: &Option<Arc<User>>,
    ) -> Result<Option<Vec<u8>>, Abort> {
        let share = share_of(attempt.requester.config.script_max_memory);
        let limit = if share == 0 { MOST_INLINE_BYTES } else { share.min(MOST_INLINE_BYTES) };
        for _ in 0..INLINE_TRIES {
            let mut host =
                self.host(attempt, call, run, user.clone(), Thread::Driver { steps_left: INLINE_STEPS, miss: None });
            host.mirror.iter_mut().for_each(|mirror| mirror.begin_trial());
            let interpreted = interpret(run, call.request, call.setting.protocol(), limit, &mut host);
            let reply = interpreted.reply.filter(|_| !interpreted.has_met_limit);
            let Some(mirror) = host.mirror.map(|mirror| self.mirror.insert(mirror)) else { break };
            mirror.end_trial(reply.is_some());
            match (reply, host.thread) {
                (Some(reply), _) => {
                    self.queue_guesses(attempt, host.guesses, call.place, &run.program).await?;
                    return Ok(Some(reply));
                }
                (None, Thread::Driver { miss: Some(Miss::Keys(db, names)), .. }) => {
                    mirror.copy(attempt, names.iter().map(|name| (db, name.as_slice()))).await?
                }
                (None, _) => break,
            }
        }
        Ok(None)
    }

    async fn queue_guesses(
        &mut self,
        attempt: &mut Attempt<'_>,
        guesses: Guesses,
        place: usize,
        program: &Program,
    ) -> Result<(), Abort> {
        for ((command, request), (mut setting, expected)) in guesses.commands.iter().zip(guesses.replies) {
            let Some(expected) = expected else {
                attempt.queue_command(attempt.own_group(), setting, request, Part::Shown);
                continue;
            };
            self.has_guessed = true;
            let pending = self.planner.plan(attempt, &mut setting, command, request, Part::Whole).await?;
            self.checks.push(Check { pending, expected, place, program: program.clone() });
        }
        Ok(())
    }

    async fn run_threaded(&mut self, attempt: &mut Attempt<'_>, call: ScriptCall<'_>) -> Result<Pending, Abort> {
        // It waits for its keys before it takes a thread, which scripts with other keys can use meanwhile.
        for (_, name) in call.keys().filter(|_| self.mirror.is_none()) {
            attempt.queue(attempt.owner(name), Step::Lock(name.to_vec().into()));
        }
        attempt.flush().await?;
        self.verify(attempt)?;
        let (run, user) = match call.ready {
            Some((run, user)) => (run.clone(), user.clone()),
            None => match prepare(attempt, call).await? {
                Ok(ready) => ready,
                Err(error) => return Ok(Pending::of(error_reply(&error))),
            },
        };
        let permit = timeout(attempt.terms().patience, self.interpreters.take_thread()).await;
        let permit = permit.map_err(|_| Abort::TimedOut(Vec::new()))?;

        let program = run.program.clone();
        let running = attempt.home.attempts.begin_script(matches!(program, Program::Function(..)));
        let heeded_memory = attempt.heeds_memory;
        attempt.heeds_memory &= !program.flags().is_some_and(|flags| flags.contains(ScriptFlags::ALLOW_OOM));
        let ((questions, mut asked), (answer, answers)) = (mpsc::unbounded_channel(), blocking::channel());
        let mut host =
            self.host(attempt, call, &run, user, Thread::Own { questions, answers, running: running.clone() });
        let whole = attempt.requester.config.script_max_memory;
        let has_whole_memory = self.has_whole_memory;
        let limit = if has_whole_memory { whole } else { share_of(whole) };
        let (request, protocol) = (OwnedRequest::from(call.request), call.setting.protocol());
        let interpreter = task::spawn_blocking(move || {
            let interpreted = interpret(&run, request.request(), protocol, limit, &mut host);
            let ScriptHost { mirror, guesses, .. } = host;
            if has_whole_memory {
                // The next such script may run on another thread, which could not use what this one has freed.
                release_memory(true);
            }
            drop(permit);
            (interpreted, mirror, guesses)
        });
        while let Some(Question { guesses, call: remote }) = asked.recv().await {
            self.queue_guesses(attempt, guesses, call.place, &program).await?;
            let reply = match remote {
                Some(remote) => self.call_group(attempt, remote).await?,
                None => Vec::new(),
            };
            attempt.flush().await?;
            self.verify(attempt)?;
            let _ = answer.send(reply);
        }
        (attempt.heeds_memory, attempt.had_room) = (heeded_memory, Default::default());
        let failed = || Abort::Killed(Error::fixed("ERR the script's thread has failed"));
        let (interpreted, mirror, guesses) = interpreter.await.map_err(|_| failed())?;
        let reply = interpreted.reply.ok_or_else(failed)?;
        if let Some(error) = reply.strip_prefix(b"-").filter(|_| running.is_killed()) {
            return Err(Abort::Killed(Error::with_code(error.trim_ascii_end())));
        } else if interpreted.has_met_limit && limit != whole {
            return Err(Abort::NeedsRoom);
        }
        self.mirror = mirror;
        self.queue_guesses(attempt, guesses, call.place, &program).await?;
        Ok(Pending::of(reply))
    }

    async fn call_group(&mut self, attempt: &mut Attempt<'_>, call: RemoteCall) -> Result<Vec<u8>, Abort> {
        if !call.is_permitted
            && let Some(denial) = denial(attempt, &call).await
        {
            return Ok(denial);
        }
        let (RemoteCall { mut setting, command, request, .. }, has_written) = (call, attempt.writes);
        let pending = self.planner.plan(attempt, &mut setting, command, request.request(), Part::Whole).await?;
        let (groups, mut reply) = (attempt.queued_groups(), Vec::new());
        match attempt.flush().await {
            Ok(()) => drop(pending.resolve(&attempt.outcomes, &mut reply)),
            // As in Redis, a script may catch the refusal of its first write. That of a later one undoes them all.
            Err(Abort::Failed(error)) if groups.len() == 1 && !has_written && !self.has_guessed => {
                attempt.writes = false;
                return Ok(error_reply(&error));
            }
            Err(abort) => return Err(abort),
        }
        // A script that begins by freeing memory goes on whatever `maxmemory` says. Any other needs room in each group.
        if command.is(Flags::DENY_OOM) {
            attempt.had_room.extend(groups);
        } else if command.is(Flags::WRITE) && attempt.had_room.is_empty() && !self.has_guessed {
            attempt.heeds_memory = false;
        }
        Ok(reply)
    }
}

/// Asks the keyspace thread for the script and its user. The inner error is the script's reply.
async fn prepare(
    attempt: &Attempt<'_>,
    call: ScriptCall<'_>,
) -> Result<Result<(ScriptRun, Option<Arc<User>>), Error>, Abort> {
    let (client, command, request) = (attempt.requester.client.clone(), call.command, OwnedRequest::from(call.request));
    let prepared = attempt.home.consult(move |engine| {
        let (session, is_out_of_memory) = (client.session(), !engine.shard.make_room());
        let origin = Origin { is_out_of_memory, ..engine.shard.origin() };
        match ScriptRun::prepare(engine, &session, origin, command, request.request()) {
            Ok(run) => Ok(Ok((run, engine.access().user(&session)))),
            // A gate refuses the whole block, and not only this script of it.
            Err(error) if error == Error::OUT_OF_MEMORY || engine.shard.write_error().as_ref() == Some(&error) => {
                Err(error)
            }
            Err(error) => Ok(Err(error)),
        }
    });
    prepared.await.map_err(Abort::Failed)
}

/// Enters a forbidden command in ACL LOG, and gives the error reply.
async fn denial(attempt: &Attempt<'_>, call: &RemoteCall) -> Option<Vec<u8>> {
    let (client, db, command, request) =
        (attempt.requester.client.clone(), call.setting.db, call.command, call.request.clone());
    let checked = attempt.home.consult(move |engine| {
        engine.check_permission(&Session { db, ..client.session() }, command, request.request(), Place::Script)
    });
    checked.await.err().map(|denial| error_reply(&Error::with_code(denial.error_in_script())))
}

fn error_reply(error: &Error) -> Vec<u8> {
    let mut reply = Vec::new();
    Reply::new(&mut reply, Default::default()).error(error.text());
    reply
}
