//! What a task works with. A call follows its slot or its group through refusals, moves and failovers.

use std::rc::Rc;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::join_all;
use kiloslot_proto::commands::{Across, Command, Flags};
use kiloslot_proto::link::{self, Cancel};
use kiloslot_proto::resp::{OwnedRequest, Protocol, Reply, Request};
use kiloslot_proto::slot::SlotSet;
use kiloslot_proto::topology::GroupId;
use tokio::sync::oneshot;

use super::port::{Action, Port, Status};
use crate::clock::{MILLISECOND, Micros, SECOND, backoff};
use crate::failure::{Failure, Result};
use crate::ids::ClientId;
use crate::links::{Call, Deadlines, Outcome, Receipt, Receipts, Sender, Unready};
use crate::process::Process;
use crate::routes::{Routes, Target};
use crate::stats::Counter;
use crate::value;

/// What a client sent before it left still runs, as in Redis, but is not tried for longer than this.
const DEPARTED_TIMEOUT: Micros = SECOND;

#[derive(Clone)]
pub struct Task {
    pub command: &'static Command,
    pub request: OwnedRequest,
    client: ClientId,
    sender: Sender,
    started_at: Micros,
    status: Rc<Status>,
    port: Rc<Port>,
}

#[derive(Clone, Copy)]
pub struct CallOptions {
    /// Whether it may be sent again when its reply was lost.
    pub repeatable: bool,
    /// `None` is `request-timeout-ms`.
    pub deadlines: Option<Deadlines>,
}

impl CallOptions {
    pub const ONCE: Self = Self { repeatable: false, deadlines: None };
    pub const REPEATABLE: Self = Self { repeatable: true, deadlines: None };
}

/// A run of attempts, with pauses between them and a deadline.
#[derive(Default)]
pub struct Backoff {
    since: Option<Micros>,
    attempts: u32,
}

impl Backoff {
    pub async fn wait(&mut self, task: &Task) -> Result<()> {
        let (now, timeout) = (task.now(), task.request_timeout());
        if now - *self.since.get_or_insert(now) >= timeout {
            task.port.stats.count(Counter::Timeouts, 1);
            return Err(Failure::unavailable(format_args!("no server took it for {} ms", timeout / MILLISECOND)));
        } else if task.status.has_left.get() && now - task.started_at >= DEPARTED_TIMEOUT {
            return Err(Failure::unavailable("no server took it before the client closed its connection"));
        }
        self.attempts += 1;
        task.sleep(backoff(self.attempts)).await;
        Ok(())
    }
}

/// What it can read.
impl Task {
    pub(super) fn new(
        port: Rc<Port>,
        client: ClientId,
        status: Rc<Status>,
        sender: Sender,
        command: &'static Command,
        request: OwnedRequest,
    ) -> Self {
        Self { command, request, client, sender, started_at: port.clock.now(), status, port }
    }

    pub fn args(&self) -> Request<'_> {
        self.request.request()
    }

    pub fn process(&self) -> &Arc<Process> {
        &self.port.process
    }

    /// They may be outdated after the next `await`.
    pub fn routes(&self) -> Rc<Routes> {
        self.port.routes.borrow().clone()
    }

    pub fn now(&self) -> Micros {
        self.port.clock.now()
    }

    pub fn request_timeout(&self) -> Micros {
        self.port.request_timeout
    }

    /// What CLIENT ID says.
    pub fn client_number(&self) -> u64 {
        self.sender.identity.as_ref().map_or(0, |identity| identity.number)
    }

    pub fn protocol(&self) -> Protocol {
        self.sender.protocol
    }

    /// How its wait was cut short.
    pub fn cancelled(&self) -> Option<Cancel> {
        self.status.cancelled.get()
    }

    pub fn is_abandoned(&self) -> bool {
        self.status.is_abandoned.get()
    }

    /// Builds a reply in the client's protocol version.
    pub fn reply(&self, write: impl FnOnce(&mut Reply)) -> Result<Bytes> {
        let mut out = Vec::new();
        write(&mut Reply::new(&mut out, self.protocol()));
        Ok(out.into())
    }

    /// The groups that have a server, those without slots too.
    pub fn groups(&self) -> Vec<GroupId> {
        self.routes().groups().iter().filter(|route| route.primary.is_some()).map(|route| route.group).collect()
    }
}

/// What it can ask of its worker.
impl Task {
    fn ask_worker(&self, action: Action) {
        self.port.actions.borrow_mut().push((self.client, action));
    }

    pub async fn sleep(&self, span: Micros) {
        let (wake, woken) = oneshot::channel();
        self.ask_worker(Action::Sleep(self.now() + span, wake));
        let _ = woken.await;
    }

    /// Sends the start of a reply that is too long to hold, or with `None` closes the connection. Gives the bytes that the
    /// client has yet to read, unless it has left.
    pub async fn send_part(&self, part: Option<Bytes>) -> Option<usize> {
        let (answer, unread) = oneshot::channel();
        self.ask_worker(Action::SendPart(part, answer));
        unread.await.ok()
    }

    pub fn set_blocked(&self, has_timeout: bool) {
        self.status.has_timeout.set(has_timeout);
        self.ask_worker(Action::Block);
    }

    /// Sends a request to the replicas too. They may miss it.
    pub fn tell_replicas(&self, request: &OwnedRequest) {
        self.ask_worker(Action::TellReplicas(self.sender.clone(), request.clone()));
    }

    pub fn confirm_receipt(&self, receipt: Receipt) {
        self.ask_worker(Action::ConfirmReceipt(receipt));
    }

    /// Where a request for these slots goes. Fails if one of their groups is down, rather than leave the home waiting
    /// for that.
    pub async fn home_of(&self, slots: impl Iterator<Item = u16>) -> Result<Target> {
        let (routes, slots) = (self.routes(), Vec::from_iter(slots));
        let Some(&first) = slots.first() else { return Ok(Target::Any) };
        let mut elsewhere = slots.iter().filter(|&&slot| routes.owner(slot) != routes.owner(first)).peekable();
        if elsewhere.peek().is_none() {
            return Ok(Target::Slot(first));
        }
        let (answer, answered) = oneshot::channel();
        self.ask_worker(Action::CheckReachable(Box::new(elsewhere.copied().collect()), answer));
        answered.await.unwrap_or(Ok(()))?;
        Ok(Target::Slot(match routes.has_second_level() {
            false => first,
            // All who wait for the same keys do so in one line, whichever proxy they use and in whatever order.
            true if matches!(self.command.across, Across::PopFirst | Across::ReadStreams)
                && self.command.wait.is_some() =>
            {
                slots.into_iter().min().unwrap_or(first)
            }
            true if self.command.is(Flags::BLOCKING) => first,
            true => {
                let (slot, visit) = self.port.homes.borrow_mut().choose(first, &slots, &routes);
                self.status.visit.set(Some(visit));
                slot
            }
        }))
    }

    /// One attempt at a call.
    pub async fn exchange(
        &self,
        target: Target,
        request: &OwnedRequest,
        deadlines: Option<Deadlines>,
        receipts: Receipts,
    ) -> Outcome {
        let usual = Deadlines { give_up_at: Some(self.now() + self.request_timeout()), cancel_at: None };
        let (done, outcome) = oneshot::channel();
        let call = Call { request: request.clone(), deadlines: deadlines.unwrap_or(usual), receipts, done };
        self.ask_worker(Action::Call(target, self.sender.clone(), call));
        outcome.await.unwrap_or(Outcome::NotRun)
    }
}

/// Ways of calling, built on [`Task::exchange`].
impl Task {
    /// Where its own request goes.
    pub async fn home(&self) -> Result<Target> {
        let (args, routes) = (self.args(), self.routes());
        self.home_of(self.command.keys(&args).map(|key| routes.slot_of(args.arg(key.position)))).await
    }

    /// The server's reply, which may be an error reply.
    pub async fn call(&self, target: Target, request: &OwnedRequest, options: CallOptions) -> Result<Bytes> {
        let mut backoff = Backoff::default();
        loop {
            match self.attempt(target, request, options).await? {
                Some(reply) => return Ok(reply),
                None => backoff.wait(self).await?,
            }
        }
    }

    /// A call of the proxy's own that is safe to repeat. An error reply is a failure.
    pub async fn ask(&self, target: Target, words: &[&[u8]]) -> Result<Bytes> {
        value::checked(self.call(target, &OwnedRequest::from_args(words), CallOptions::REPEATABLE).await?)
    }

    /// `None` if it is to be tried again.
    pub async fn attempt(&self, target: Target, request: &OwnedRequest, options: CallOptions) -> Result<Option<Bytes>> {
        let is_pop = self.command.flags.contains(Flags::BLOCKING | Flags::WRITE);
        let receipts = if is_pop { Receipts::Perhaps } else { Receipts::Never };
        match self.exchange(target, request, options.deadlines, receipts).await {
            Outcome::Reply(reply, _) => Ok(Some(reply)),
            Outcome::NotRun => Ok(None),
            Outcome::Lost(..) if options.repeatable => Ok(None),
            Outcome::Lost(failure, _) | Outcome::Failed(failure) => Err(failure),
        }
    }

    /// One attempt, for a reply that can be done without.
    pub async fn try_briefly(&self, target: Target, request: &OwnedRequest) -> Option<Bytes> {
        let give_up_at = Some(self.now() + self.request_timeout().min(2 * SECOND));
        let options = CallOptions { repeatable: true, deadlines: Some(Deadlines { give_up_at, cancel_at: None }) };
        self.attempt(target, request, options).await.ok().flatten()
    }

    /// The replies of the primaries that answer in a moment.
    pub async fn try_primaries(&self, request: &OwnedRequest) -> Vec<Bytes> {
        let replies = join_all(self.groups().into_iter().map(|group| self.try_briefly(Target::Group(group), request)));
        replies.await.into_iter().flatten().collect()
    }

    /// The reply of every primary. One that owns no slots is left out if it cannot be reached, since a drained group
    /// may be stopped at any time.
    pub async fn call_primaries(&self, request: &OwnedRequest, options: CallOptions) -> Result<Vec<Bytes>> {
        let calls = self.groups().into_iter().map(|group| async move {
            match self.routes().owns_slots(group) {
                true => self.call(Target::Group(group), request, options).await.map(Some),
                false => Ok(self.try_briefly(Target::Group(group), request).await),
            }
        });
        let replies: Vec<_> = join_all(calls).await.into_iter().filter_map(Result::transpose).collect::<Result<_>>()?;
        if replies.is_empty() { Err(Unready::no_owner()) } else { Ok(replies) }
    }

    /// Runs a keyspace-wide read in parts that cover each slot exactly once, however slots move meanwhile.
    pub async fn call_parts(&self, request: &OwnedRequest) -> Result<Vec<Bytes>> {
        let (mut left, mut replies, mut backoff) = (SlotSet::ALL, Vec::new(), Backoff::default());
        loop {
            let shares: Vec<_> = self.routes().groups().iter().map(|route| route.slots & left).collect();
            let parts = shares.into_iter().filter(|slots| !slots.is_empty());
            let attempts = parts.map(|slots| async move { (slots, self.attempt_part(&slots, request).await) });
            for (slots, outcome) in join_all(attempts).await {
                if let Some(reply) = outcome? {
                    left = left - slots;
                    replies.push(reply);
                }
            }
            if left.is_empty() {
                return Ok(replies);
            }
            backoff.wait(self).await?;
        }
    }

    /// One attempt at a read over slots that share an owner. An error reply is a failure.
    pub async fn attempt_part(&self, slots: &SlotSet, request: &OwnedRequest) -> Result<Option<Bytes>> {
        let bitmap = slots.to_bytes();
        let part =
            OwnedRequest::from_args(Vec::from_iter([link::PART, &bitmap].into_iter().chain(request.request().args())));
        let target = slots.first().map_or(Target::Any, Target::Slot);
        self.attempt(target, &part, CallOptions::REPEATABLE).await?.map(value::checked).transpose()
    }
}
