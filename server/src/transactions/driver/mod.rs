//! The home's side of a transaction: attempts until one commits, and the questions and reminders that follow a fault.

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

use futures_util::future::join_all;
use kiloslot_data::config::Config;
use kiloslot_engine::engine::Engine;
use kiloslot_engine::ids::Ticket;
use kiloslot_engine::session::Session;
use kiloslot_engine::shard::{Ending, PopId, token_group, write_unblocked};
use kiloslot_host::process::reached;
use kiloslot_host::time::{sleep, timeout, unix_time};
use kiloslot_host::{task, thread};
use kiloslot_proto::commands::{Command, Control, Flags, Touches};
use kiloslot_proto::link::{self, Refusal};
use kiloslot_proto::resp::{OwnedRequest, Protocol, Reply, Request};
use kiloslot_proto::session::{Block, exec_aborted};
use kiloslot_proto::topology::{GroupId, Topology};
use kiloslot_tls::Tls;
use tokio::sync::{Semaphore, mpsc, oneshot};

use self::attempt::{Abort, Attempt, Retry};
use self::links::Links;
use super::attempts::Attempts;
use super::wire::{Answer, Ask, Client, TxId, Waiting};
use crate::cluster::Membership;
use crate::mailbox::{ReplyTo, Sender, reply};
/// How long a group is given to finish its branch before the client is answered all the same. Its keys stay locked.
const FINISH_TIMEOUT: Duration = Duration::from_secs(1);
/// A call that meets a move or a failover is tried this often, over a quarter of a second, and then refused. Its proxy
/// holds it from there.
const TRIES_IN_A_FAULT: u32 = 8;
/// Each script runs on a thread of its own.
const SCRIPTS_AT_ONCE: usize = 64;

pub(super) enum Task {
    Serve(Box<Work>, oneshot::Receiver<Ending>),
    /// Ask a branch's home what became of it, and finish it accordingly.
    Inquire(TxId),
    /// Tell these groups again that it committed.
    Remind(TxId, Vec<GroupId>),
}

/// What the driver tells and asks the keyspace thread.
pub enum Event {
    Answered(Ticket, Result<Vec<u8>, Refusal>),
    /// A branch's home has said what became of it.
    Learnt {
        tx: TxId,
        commits: bool,
        reply_to: ReplyTo<bool>,
    },
    /// The link of a branch's driver has closed.
    Orphaned(TxId),
    /// A question about scripts or users, for a transaction that runs a script or a SORT.
    Consult(Box<dyn FnOnce(&mut Engine) + Send>),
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
    pub receipt: Option<PopId>,
}

pub(super) enum Body {
    One(&'static Command, OwnedRequest),
    Block { tokens: Vec<Vec<u8>>, commands: Block },
}

enum Verdict {
    Reply(Vec<u8>),
    Refused(Refusal),
    Cancelled(Ending),
    /// A blocking command has found nothing.
    Waits(Waiting),
}

struct Driver {
    cluster: Arc<Membership>,
    events: Sender<Event>,
    attempts: Arc<Attempts>,
    links: Links,
    serial: Cell<u64>,
    /// The transactions about which a question or a reminder is under way.
    in_hand: RefCell<HashSet<(TxId, bool)>>,
    script_threads: Semaphore,
}

impl Body {
    /// A direct client's keyspace is this server's, so only its plain commands become transactions.
    pub fn of(session: &Session, command: &'static Command, request: Request) -> Option<Body> {
        if command.control == Control::Exec && command.is(Flags::INTERNAL) {
            let mut commands = Block::default();
            let tokens = commands.read_exec(request).ok()?.into_iter().map(Vec::from).collect();
            return Some(Body::Block { tokens, commands });
        }
        let is_plain = command.touches == Touches::NamedKeys;
        let is_possible = if is_plain { command.has_keys() } else { session.is_link() };
        (is_possible && !command.is(Flags::INTERNAL)).then(|| Body::One(command, request.into()))
    }

    fn commands(&self) -> impl Iterator<Item = &'static Command> {
        let (one, many) = match self {
            Body::One(command, _) => (Some(*command), None),
            Body::Block { commands, .. } => (None, Some(commands)),
        };
        one.into_iter().chain(many.into_iter().flat_map(Block::iter).map(|(command, _)| command))
    }
}

impl Work {
    fn reply(&self, write: impl FnOnce(&mut Reply)) -> Verdict {
        let mut bytes = Vec::new();
        write(&mut Reply::new(&mut bytes, self.protocol));
        Verdict::Reply(bytes)
    }
}

/// Starts the driver's thread, and gives the way to it.
pub(super) fn start(
    cluster: Arc<Membership>,
    tls: Option<Arc<Tls>>,
    attempts: Arc<Attempts>,
    events: Sender<Event>,
) -> std::io::Result<mpsc::UnboundedSender<Task>> {
    let ((sender, mut tasks), runtime) = (mpsc::unbounded_channel(), task::Runtime::on_this_thread("script")?);
    thread::spawn("transactions", move || {
        let driver = Rc::new(Driver {
            links: Links::new(cluster.group, cluster.adopted.subscribe(), tls),
            // Not from 0: at the first level, a group that takes the number of a removed one repeats its epochs.
            serial: Cell::new(u64::from_be_bytes(cluster.run.0) >> 48 << 40),
            in_hand: RefCell::default(),
            script_threads: Semaphore::new(SCRIPTS_AT_ONCE),
            cluster,
            events,
            attempts,
        });
        runtime.block_on(async move {
            while let Some(task) = tasks.recv().await {
                task::spawn_local(Rc::clone(&driver).run(task));
            }
        });
    })?;
    Ok(sender)
}

impl Driver {
    /// The newest that the keyspace thread has acted on.
    fn topology(&self) -> Arc<Topology> {
        self.cluster.adopted.borrow().clone()
    }

    async fn consult<T: Send + 'static>(&self, question: impl FnOnce(&mut Engine) -> T + Send + 'static) -> T {
        self.events.ask(|reply_to| Event::Consult(Box::new(|engine| reply(reply_to, question(engine))))).await
    }

    async fn run(self: Rc<Self>, task: Task) {
        let subject = match task {
            Task::Serve(work, cancelled) => return self.serve(*work, cancelled).await,
            Task::Inquire(tx) => (tx, false),
            Task::Remind(tx, _) => (tx, true),
        };
        if self.in_hand.borrow_mut().insert(subject) {
            match task {
                Task::Remind(tx, voters) => self.announce_commit(tx, &voters).await,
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
            reached(if commits { "inquiry learns of a commit" } else { "inquiry learns of an abort" });
            self.events.ask(|reply_to| Event::Learnt { tx, commits, reply_to }).await;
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
            self.attempts.note_applied(tx);
        }
    }

    /// This server's topology may be from before the group was added, so only the coordinator's present one can tell.
    async fn is_removed(&self, group: GroupId) -> bool {
        reached("home is not in the topology");
        let (coordinator, runtime) = (self.cluster.coordinator.clone(), &self.cluster.runtime);
        let read =
            runtime.spawn(async move { coordinator.read().await.ok().filter(|_| coordinator.check_history().is_ok()) });
        let newest = read.await.ok().flatten().flatten();
        newest.is_some_and(|newest| newest.descends_from(&self.topology()) && !newest.groups.contains_key(&group))
    }

    fn has_group(&self, group: GroupId) -> bool {
        self.topology().groups.contains_key(&group)
    }

    async fn serve(&self, mut work: Work, cancelled: oneshot::Receiver<Ending>) {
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
        let outcome = match verdict {
            Verdict::Reply(reply) => Ok(reply),
            Verdict::Refused(refusal) => Err(refusal),
            Verdict::Cancelled(_) | Verdict::Waits(_) => Err(Refusal::Locked),
        };
        self.events.send(Event::Answered(work.ticket, outcome));
    }
    /// Makes attempts until one commits. It can be cancelled up to the decision.
    async fn transact(&self, work: &Work, mut cancelled: impl Future<Output = Ending> + Unpin) -> Verdict {
        let age = unix_time().as_nanos() as u64;
        let (mut retry, mut faults) = (Retry::new(work), 0);
        let _thread = match work.body.commands().any(Command::is_script) {
            true => tokio::select! {
                ending = &mut cancelled => return Verdict::Cancelled(ending),
                thread = self.script_threads.acquire() => thread.ok(),
            },
            false => None,
        };
        loop {
            let Some(mut attempt) = Attempt::begin(self, work, age, &retry) else {
                return Verdict::Refused(Refusal::NotPrimary);
            };
            let prepared = tokio::select! {
                biased;
                ending = &mut cancelled => return Verdict::Cancelled(ending),
                prepared = attempt.prepare() => prepared,
            };
            let abort = match prepared {
                Ok(Verdict::Reply(reply)) => match attempt.commit(&reply).await {
                    Ok(()) => return Verdict::Reply(reply),
                    Err(abort) => abort,
                },
                Ok(verdict) => return verdict,
                Err(abort) => {
                    drop(attempt);
                    abort
                }
            };
            match abort {
                Abort::Voided => return work.reply(|out| out.null_array()),
                Abort::Failed(error) if matches!(work.body, Body::Block { .. }) => {
                    return work.reply(|out| out.error(exec_aborted(error.text())));
                }
                Abort::Failed(error) => return work.reply(|out| out.error(error.text())),
                Abort::InDoubt(cause) => {
                    return work.reply(|out| {
                        out.error(format!("ERR outcome unknown: the commit was not confirmed ({cause})"))
                    });
                }
                Abort::TimedOut if work.is_abandoned.load(Ordering::Relaxed) => {
                    return Verdict::Refused(Refusal::Locked);
                }
                Abort::Unavailable if faults < TRIES_IN_A_FAULT => {
                    sleep(Duration::from_millis(1 << faults)).await;
                    (faults, retry.contested) = (faults + 1, None);
                }
                Abort::Unavailable => return Verdict::Refused(Refusal::Locked),
                abort => {
                    if !retry.learn(abort) {
                        return Verdict::Refused(Refusal::Locked);
                    }
                }
            }
        }
    }
}
