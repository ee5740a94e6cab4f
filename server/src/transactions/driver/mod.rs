//! The home's side of a transaction: attempts until one commits, and the errands that follow a fault.

mod attempt;
mod blocked;
mod elements;
mod links;
mod plan;
mod scratch;
mod script;

use std::cell::{Cell, RefCell};
use std::collections::HashSet;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use futures_util::future::{LocalBoxFuture, join_all};
use kiloslot_coordinator::Coordinator;
use kiloslot_host::time::{sleep, timeout, unix_time};
use kiloslot_host::{task, thread};
use kiloslot_proto::commands::{Command, Flags, id};
use kiloslot_proto::link::{self, Refusal};
use kiloslot_proto::resp::{OwnedRequest, Protocol, Reply};
use kiloslot_proto::topology::{GroupId, RunId, Topology};
use kiloslot_tls::AsyncChannel;
use tokio::sync::{Semaphore, mpsc, oneshot, watch};

use self::attempt::{Attempt, Lesson, Setback};
use self::links::{Dial, Links};
pub(super) use self::script::Running as RunningScript;
use super::wire::{Answer, Ask, Client, TxId, Waiting};
use super::{Attempts, locked};
use crate::config::Config;
use crate::engine::{
    Block, Ending, Engine, Handle, Session, Ticket, Touches, aborted_by, token_group, touches, write_unblocked,
};

/// How long a group is given to finish its branch before the client is answered all the same. Its keys stay locked.
const FINISH_TIMEOUT: Duration = Duration::from_secs(1);
/// A call that meets a move or a failover is tried this often, over a quarter of a second, and then refused. Its proxy
/// holds it from there.
const TRIES_IN_A_FAULT: u32 = 8;
/// Each script runs on a thread of its own.
const SCRIPTS_AT_ONCE: usize = 64;

pub(super) enum Errand {
    Work(Box<Work>, oneshot::Receiver<Ending>),
    /// Ask a branch's home what became of it, and finish it accordingly.
    Inquire(TxId),
    /// Tell these groups again that it committed.
    Remind(TxId, Vec<GroupId>),
}

pub(super) struct Work {
    pub ticket: Ticket,
    pub client: Client,
    pub db: usize,
    pub protocol: Protocol,
    pub is_link: bool,
    pub config: Arc<Config>,
    pub body: Body,
    pub is_abandoned: Arc<AtomicBool>,
    pub receipt: Option<crate::receipts::Call>,
}

pub(super) enum Body {
    One(&'static Command, OwnedRequest),
    Block { tokens: Vec<Vec<u8>>, commands: Vec<(&'static Command, OwnedRequest)> },
}

enum Verdict {
    Reply(Vec<u8>),
    Refused(Refusal),
    Cancelled(Ending),
    /// A blocking command has found nothing.
    Waits(Waiting),
}

struct Driver {
    group: GroupId,
    run: RunId,
    engine: Handle,
    /// With the runtime on which it must be used.
    coordinator: Option<(Coordinator, task::Handle)>,
    topology: watch::Receiver<Option<Arc<Topology>>>,
    attempts: Arc<Attempts>,
    links: Links,
    serial: Cell<u64>,
    /// The transactions about which an errand is under way.
    in_hand: RefCell<HashSet<(TxId, bool)>>,
    script_threads: Semaphore,
}

impl Body {
    /// A direct client's keyspace is this server's, so only its plain commands become transactions.
    pub fn of(session: &Session, command: &'static Command, request: OwnedRequest) -> Option<Body> {
        if command.id == const { id("ks.exec") } {
            let (tokens, block) = Block::parse(request.request()).ok()?;
            return Some(Body::Block { tokens: tokens.into_iter().map(Vec::from).collect(), commands: block.commands });
        }
        let is_plain = touches(command) == Touches::NamedKeys;
        let is_possible = if is_plain { command.has_keys() } else { session.is_link() };
        (is_possible && !command.is(Flags::INTERNAL)).then_some(Body::One(command, request))
    }

    fn commands(&self) -> impl Iterator<Item = &'static Command> {
        let (one, many) = match self {
            Body::One(command, _) => (Some(*command), &[][..]),
            Body::Block { commands, .. } => (None, &commands[..]),
        };
        one.into_iter().chain(many.iter().map(|(command, _)| *command))
    }
}

impl Work {
    fn reply(&self, write: impl FnOnce(&mut Reply)) -> Verdict {
        let mut bytes = Vec::new();
        write(&mut Reply::new(&mut bytes, self.protocol));
        Verdict::Reply(bytes)
    }
}

/// The group's epoch, if this run is its primary.
pub(super) fn leading_epoch(topology: &Topology, group: GroupId, run: RunId) -> Option<u64> {
    topology
        .groups
        .get(&group)
        .filter(|group| group.serving().is_some_and(|server| server.run == run))
        .map(|group| group.epoch)
}

pub(super) fn start(engine: &mut Engine, group: GroupId) -> std::io::Result<()> {
    let (drive, tls) =
        (attach(engine, group), engine.clients.listeners.tls.clone().filter(|_| engine.config().tls_cluster));
    let runtime = task::Runtime::on_this_thread("script")?;
    thread::spawn("transactions", move || {
        let dial: Dial = Box::new(move |addr| {
            let tls = tls.clone();
            Box::pin(async move { Ok(Box::new(AsyncChannel::connect(&addr, tls.as_deref()).await?) as _) })
        });
        runtime.block_on(drive(dial));
    })?;
    Ok(())
}

/// Gives the engine a driver, which works while the future is polled by a runtime of its own.
fn attach(engine: &mut Engine, group: GroupId) -> impl FnOnce(Dial) -> LocalBoxFuture<'static, ()> + Send + use<> {
    let (sender, mut errands) = mpsc::unbounded_channel();
    engine.transactions.driver = Some(sender);
    let (run, handle, topology) = (engine.run, engine.handle.clone(), engine.topology.subscribe());
    let attempts = Arc::clone(&engine.transactions.attempts);
    let coordinator = engine.cluster.as_ref().map(|cluster| (cluster.coordinator.clone(), engine.runtime.clone()));
    move |dial| {
        let driver = Rc::new(Driver {
            group,
            run,
            engine: handle,
            coordinator,
            links: Links::new(group, topology.clone(), dial),
            topology,
            attempts,
            // Not from 0: at the first level, a group that takes the number of a removed one repeats its epochs.
            serial: Cell::new(u64::from_be_bytes(run.0) >> 48 << 40),
            in_hand: RefCell::default(),
            script_threads: Semaphore::new(SCRIPTS_AT_ONCE),
        });
        Box::pin(async move {
            while let Some(errand) = errands.recv().await {
                task::spawn_local(Rc::clone(&driver).run_errand(errand));
            }
        })
    }
}

impl Driver {
    async fn run_errand(self: Rc<Self>, errand: Errand) {
        let subject = match errand {
            Errand::Work(work, cancelled) => return self.see_through(*work, cancelled).await,
            Errand::Inquire(tx) => (tx, false),
            Errand::Remind(tx, _) => (tx, true),
        };
        if self.in_hand.borrow_mut().insert(subject) {
            match errand {
                Errand::Remind(tx, voters) => self.announce_commit(tx, &voters).await,
                _ => self.inquire(subject.0).await,
            }
            self.in_hand.borrow_mut().remove(&subject);
        }
    }

    async fn inquire(&self, tx: TxId) {
        let answer = match self.has_group(tx.home) {
            true => timeout(FINISH_TIMEOUT, self.links.ask(tx.home, &Ask::Inquire(tx))).await.ok().and_then(Result::ok),
            // A group is removed only when it keeps no decision.
            false => self.is_removed(tx.home).await.then_some(Answer::Done(false)),
        };
        if let Some(Answer::Done(commits)) = answer {
            self.engine.ask(move |engine| engine.finish_branch(tx, commits)).await;
        }
    }

    /// Tells the voters. Once all have applied it, the decision may be forgotten.
    async fn announce_commit(&self, tx: TxId, voters: &[GroupId]) {
        let present = voters.iter().filter(|&&group| self.has_group(group));
        let answers = join_all(present.map(|&group| self.links.ask(group, &Ask::Finish { tx, commits: true })));
        if timeout(FINISH_TIMEOUT, answers)
            .await
            .is_ok_and(|answers| answers.iter().all(|it| matches!(it, Ok(Answer::Done(_)))))
        {
            locked(&self.attempts.applied).push(tx);
        }
    }

    /// This server's topology may be from before the group was added, so only the coordinator's present one can tell.
    async fn is_removed(&self, group: GroupId) -> bool {
        let Some((coordinator, runtime)) = self.coordinator.clone() else { return false };
        let read =
            runtime.spawn(async move { coordinator.read().await.ok().filter(|_| coordinator.check_history().is_ok()) });
        let (newest, own) = (read.await.ok().flatten().flatten(), self.topology.borrow().clone());
        newest.zip(own).is_some_and(|(newest, own)| newest.descends_from(&own) && !newest.groups.contains_key(&group))
    }

    fn has_group(&self, group: GroupId) -> bool {
        self.topology.borrow().as_ref().is_none_or(|topology| topology.groups.contains_key(&group))
    }

    async fn see_through(&self, mut work: Work, cancelled: oneshot::Receiver<Ending>) {
        let mut cancelled = std::pin::pin!(async { cancelled.await.unwrap_or(Ending::Disconnected) });
        let mut verdict = self.transact(&work, cancelled.as_mut()).await;
        if let Verdict::Waits(wait) = verdict {
            verdict = self.stay_blocked(&mut work, wait, cancelled).await;
        }
        let is_blocking = matches!(work.body, Body::One(command, _) if command.is(Flags::BLOCKING));
        let verdict = match verdict {
            Verdict::Cancelled(Ending::Cancelled(how)) if is_blocking => work.reply(|out| write_unblocked(how, out)),
            Verdict::Reply(_) => verdict,
            _ if !work.is_link => work.reply(|out| out.error("TRYAGAIN a key is locked, or its slot is moving")),
            _ => verdict,
        };
        if let (Verdict::Reply(_), Body::Block { tokens, .. }) = (&verdict, &work.body) {
            tokens.iter().filter_map(|token| Some((token_group(token)?, token))).for_each(|(group, token)| {
                self.links.send(group, &[link::UNWATCH, token]);
            });
        }
        let ticket = work.ticket;
        self.engine.run(move |engine| {
            engine.forget_call(ticket);
            match verdict {
                Verdict::Reply(reply) => engine.answer_as(ticket, false, |out| out.shared_raw(reply.into())),
                Verdict::Refused(refusal) => engine.refuse(ticket, refusal),
                Verdict::Cancelled(_) | Verdict::Waits(_) => engine.refuse(ticket, Refusal::Locked),
            }
        });
    }

    /// Makes attempts until one commits. It can be cancelled up to the decision.
    async fn transact(&self, work: &Work, mut cancelled: impl Future<Output = Ending> + Unpin) -> Verdict {
        let age = unix_time().as_nanos() as u64;
        let (mut lesson, mut faults) = (Lesson::new(work), 0);
        let _thread = match work.body.commands().any(script::is_script) {
            true => tokio::select! {
                ending = &mut cancelled => return Verdict::Cancelled(ending),
                thread = self.script_threads.acquire() => thread.ok(),
            },
            false => None,
        };
        loop {
            let Some(mut attempt) = Attempt::begin(self, work, age, &lesson) else {
                return Verdict::Refused(Refusal::NotPrimary);
            };
            let prepared = tokio::select! {
                biased;
                ending = &mut cancelled => return Verdict::Cancelled(ending),
                prepared = attempt.prepare() => prepared,
            };
            let setback = match prepared {
                Ok(Verdict::Reply(reply)) => match attempt.commit(&reply).await {
                    Ok(()) => return Verdict::Reply(reply),
                    Err(setback) => setback,
                },
                Ok(verdict) => return verdict,
                Err(setback) => {
                    drop(attempt);
                    setback
                }
            };
            match setback {
                Setback::Voided => return work.reply(|out| out.null_array()),
                Setback::Failed(error) if matches!(work.body, Body::Block { .. }) => {
                    return work.reply(|out| out.error(aborted_by(&error).text()));
                }
                Setback::Failed(error) => return work.reply(|out| out.error(error.text())),
                Setback::InDoubt(cause) => {
                    return work.reply(|out| {
                        out.error(format!("ERR outcome unknown: the commit was not confirmed ({cause})"))
                    });
                }
                Setback::TimedOut if work.is_abandoned.load(Ordering::Relaxed) => {
                    return Verdict::Refused(Refusal::Locked);
                }
                Setback::Unavailable if faults < TRIES_IN_A_FAULT => {
                    sleep(Duration::from_millis(1 << faults)).await;
                    (faults, lesson.contested) = (faults + 1, None);
                }
                Setback::Unavailable => return Verdict::Refused(Refusal::Locked),
                setback => {
                    if !lesson.learn(setback) {
                        return Verdict::Refused(Refusal::Locked);
                    }
                }
            }
        }
    }
}
