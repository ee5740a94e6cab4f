//! The home's side of transactions, on a thread of its own.
//!
//! ```text
//! request ─▶ queue ─▶ batch ─▶ attempt ─▶ verdict ─▶ answer
//!    │         ▲        ▲─ abort ─┘          │ nothing to take
//!    │         └─ hint ── blocked ◀──────────┘
//!    └─ others wait for the same ─▲
//! ```

mod attempt;
mod batch;
mod blocked;
mod home;
mod links;
mod pending;
mod plan;
mod prepare;
mod queue;
mod recovery;
mod script;
mod slow_log;
mod work;

use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;

use futures_util::future::LocalBoxFuture;
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use kiloslot_engine::engine::script::tell_of_no_read;
use kiloslot_engine::ids::Ticket;
use kiloslot_engine::shard::{Ending, token_group, write_unblocked};
use kiloslot_host::time::{Instant, sleep_until};
use kiloslot_host::{task, thread};
use kiloslot_proto::commands::Flags;
use kiloslot_proto::link::{self, Cancel, Refusal};
use kiloslot_proto::topology::GroupId;
use kiloslot_tls::Tls;
use tokio::sync::mpsc;

use self::batch::{Batch, Progress};
use self::blocked::Blocked;
pub use self::home::Event;
use self::home::Home;
use self::queue::{Pass, Queue};
use self::recovery::Recovery;
use self::script::Interpreters;
pub(super) use self::work::{Body, Requester};
use self::work::{Form, Verdict, Work};
use super::attempts::Attempts;
use super::wire::TxId;
use crate::cluster::Membership;
use crate::mailbox::Sender;

pub(super) enum Task {
    Serve(Box<(Requester, Body)>),
    Cancel(Ticket, Ending),
    /// The request's client has left.
    Abandon(Ticket),
    /// The server has ceased to lead. What has not been decided is given back, for its proxy to take elsewhere.
    CancelAll,
    /// Ask a branch's home what became of it, and finish it accordingly.
    Inquire(TxId),
    /// Tell these groups again that it committed.
    Remind(TxId, Vec<GroupId>),
}

struct Driver {
    home: Rc<Home>,
    interpreters: Rc<Interpreters>,
    recovery: Recovery,
    requesters: BTreeMap<Ticket, Rc<Requester>>,
    queue: Queue,
    attempts: FuturesUnordered<LocalBoxFuture<'static, (Progress, Option<Pass>)>>,
    blocked: Blocked,
    answers: Vec<(Ticket, Result<Vec<u8>, Refusal>)>,
}

/// Starts the driver's thread, and gives the way to it.
pub(super) fn start(
    cluster: Arc<Membership>,
    tls: Option<Arc<Tls>>,
    attempts: Arc<Attempts>,
    events: Sender<Event>,
) -> std::io::Result<mpsc::UnboundedSender<Vec<Task>>> {
    let ((sender, tasks), runtime) = (mpsc::unbounded_channel(), task::Runtime::on_this_thread("script")?);
    thread::spawn("transactions", move || {
        let home = Rc::new(Home::new(cluster, tls, attempts, events));
        let (recovery, blocked) = (Recovery::new(home.clone()), Blocked::new(home.clone()));
        let (interpreters, requesters, queue, attempts, answers) = Default::default();
        runtime.block_on(
            Driver { home, interpreters, recovery, requesters, queue, attempts, blocked, answers }.run(tasks),
        );
    })?;
    Ok(sender)
}

impl Driver {
    async fn run(mut self, mut tasks: mpsc::UnboundedReceiver<Vec<Task>>) {
        let mut topology = self.home.cluster.adopted.subscribe();
        loop {
            let due = self.queue.due().into_iter().chain(self.blocked.due()).min();
            tokio::select! {
                biased;
                Ok(()) = topology.changed() => {
                    self.blocked.hand_back().iter().for_each(|it| self.answer(it, Verdict::Refused(Refusal::Locked)));
                }
                Some((progress, pass)) = self.attempts.next() => self.advance(progress, pass),
                hinted = self.blocked.next_hint() => {
                    self.blocked.wake(hinted, Instant::now()).into_iter().for_each(|work| self.enqueue(work));
                }
                received = tasks.recv() => match received {
                    Some(tasks) => tasks.into_iter().for_each(|task| self.take(task)),
                    None => return,
                },
                () = async { sleep_until(due.unwrap_or_else(Instant::now)).await }, if due.is_some() => {}
            }
            while let Ok(tasks) = tasks.try_recv() {
                tasks.into_iter().for_each(|task| self.take(task));
            }
            self.end_pass(Instant::now());
        }
    }

    fn take(&mut self, task: Task) {
        match task {
            Task::Serve(request) => {
                let (requester, body) = *request;
                let mut work = Work::new(Rc::new(requester), body);
                work.manner = work.manner.max(self.interpreters.manner_of(work.body.script_runs()));
                if work.is_slow_run() {
                    return self.answer(&work.requester, Verdict::Refused(Refusal::Call));
                }
                self.requesters.insert(work.requester.ticket, work.requester.clone());
                self.blocked.try_join(work).into_iter().for_each(|work| self.enqueue(work));
            }
            Task::Cancel(ticket, ending) => self.cancel(ticket, ending),
            Task::Abandon(ticket) => self.requesters.get(&ticket).into_iter().for_each(|it| it.has_left.set(true)),
            Task::CancelAll => {
                let tickets = Vec::from_iter(self.requesters.keys().copied());
                tickets.into_iter().for_each(|ticket| self.cancel(ticket, Ending::Disconnected));
            }
            Task::Inquire(tx) => self.recovery.inquire(tx),
            Task::Remind(tx, voters) => self.recovery.remind(tx, voters),
        }
    }

    fn cancel(&mut self, ticket: Ticket, ending: Ending) {
        let Some(requester) = self.requesters.get(&ticket).cloned() else { return };
        requester.end(ending);
        if self.blocked.cancel(ticket) {
            self.answer(&requester, unblocked(&requester, ending));
        }
    }

    fn enqueue(&mut self, work: Work) {
        self.queue
            .push(work, &self.home.topology(), Instant::now())
            .into_iter()
            .for_each(|batch| self.start(batch, None));
    }

    fn start(&mut self, batch: Batch, pass: Option<Pass>) {
        let (home, interpreters) = (self.home.clone(), self.interpreters.clone());
        self.attempts.push(async move { (batch.attempt(&home, &interpreters).await, pass) }.boxed_local());
    }

    fn advance(&mut self, Progress { settled, next, slow_groups }: Progress, mut pass: Option<Pass>) {
        let now = Instant::now();
        self.queue.note_slow(&slow_groups, now);
        next.into_iter().for_each(|batch| self.start(batch, pass.take()));
        pass.into_iter().for_each(|pass| self.queue.release(pass, now));
        for (work, verdict) in settled {
            let is_blocking = work.body.only_command().is_some_and(|(command, _)| command.is(Flags::BLOCKING));
            let verdict = match self.blocked.settle(&work, verdict) {
                Some(Verdict::Cancelled(ending)) if is_blocking => unblocked(&work.requester, ending),
                Some(verdict) => verdict,
                None => continue,
            };
            if matches!(verdict, Verdict::Reply(_)) {
                slow_log::note(&self.home, &work);
                if let Some(client) = work.requester.unread_for.get() {
                    self.home.events.send(Event::Consult(Box::new(move |engine| {
                        tell_of_no_read(engine, client);
                        engine.shard.commit();
                    })));
                }
            }
            if let (Verdict::Reply(_), Form::Block(tokens)) = (&verdict, &work.body.form) {
                for (group, token) in tokens.iter().filter_map(|token| Some((token_group(token)?, token))) {
                    self.home.links.send(group, &[link::UNWATCH, token]);
                }
            }
            self.answer(&work.requester, verdict);
        }
    }

    fn end_pass(&mut self, now: Instant) {
        while let Some(requester) = self.blocked.next_timeout(now) {
            self.answer(&requester, unblocked(&requester, Ending::Cancelled(Cancel::Timeout)));
        }
        self.blocked.take_unchecked(now).into_iter().for_each(|work| self.enqueue(work));
        self.blocked.renew_hints(now);
        let settled =
            Vec::from_iter(self.queue.shed(now).into_iter().map(|work| (work, Verdict::Refused(Refusal::Locked))));
        if !settled.is_empty() {
            self.advance(Progress { settled, ..Progress::default() }, None);
        }
        while let Some((batch, pass)) = self.queue.pop(now) {
            self.start(batch, Some(pass));
        }
        if !self.answers.is_empty() {
            self.home.events.send(Event::Answered(std::mem::take(&mut self.answers)));
        }
    }

    fn answer(&mut self, requester: &Requester, verdict: Verdict) {
        self.requesters.remove(&requester.ticket);
        let outcome = match verdict {
            Verdict::Reply(reply) => Ok(reply),
            _ if !requester.is_link => Ok(b"-TRYAGAIN a key is locked, or its slot is moving\r\n".to_vec()),
            Verdict::Refused(refusal) => Err(refusal),
            Verdict::Cancelled(_) | Verdict::Waits(_) => Err(Refusal::Locked),
        };
        self.answers.push((requester.ticket, outcome));
    }
}

/// The verdict for a blocking command that has been ended from outside.
fn unblocked(requester: &Requester, ending: Ending) -> Verdict {
    match ending {
        Ending::Cancelled(how) => requester.reply(|out| write_unblocked(how, out)),
        Ending::Disconnected => Verdict::Cancelled(ending),
    }
}
