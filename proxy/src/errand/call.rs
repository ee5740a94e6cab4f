//! How errands reach servers: a call follows its slot or its group through refusals, moves and failovers.

use bytes::Bytes;
use futures_util::future::{LocalBoxFuture, join_all};
use kiloslot_proto::commands::Flags;
use kiloslot_proto::link;
use kiloslot_proto::resp::OwnedRequest;
use kiloslot_proto::slot::{SlotSet, slot_of};
use kiloslot_proto::topology::GroupId;
use tokio::sync::oneshot;

use super::{Errand, value};
use crate::client::Intake;
use crate::failure::{Failure, Result};
use crate::link::{LinkId, Outcome, Patience, Unready};
use crate::pipeline::backoff;
use crate::worker::{MILLISECOND, Micros, SECOND, Sleeper, Worker};

/// What a client sent before it left still runs, as in Redis, but is not tried for longer than this.
const DEPARTED_PATIENCE: Micros = SECOND;

/// What is queued on a link stays there until the server reads it, so beyond this a call waits where it can be dropped.
const MOST_UNSENT_BYTES: usize = 16 << 20;

/// Whose primary gets a call.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Target {
    Slot(u16),
    Group(GroupId),
    /// The first that owns slots and is not known to be down.
    Any,
}

#[derive(Clone, Copy)]
pub struct Terms {
    /// Whether it may be sent again when its reply was lost.
    pub repeatable: bool,
    /// `None` is `request-timeout-ms`.
    pub patience: Option<Patience>,
}

impl Terms {
    pub const ONCE: Self = Self { repeatable: false, patience: None };
    pub const REPEATABLE: Self = Self { repeatable: true, patience: None };
}

/// A run of attempts, with pauses between them and a deadline.
#[derive(Default)]
pub struct Retries {
    since: Option<Micros>,
    attempts: u32,
}

impl Retries {
    pub async fn pause(&mut self, errand: &Errand) -> Result<()> {
        let (wake, woken) = oneshot::channel();
        {
            let mut worker = errand.worker();
            let (now, timeout) = (worker.now, worker.request_timeout);
            if now - *self.since.get_or_insert(now) >= timeout {
                worker.stats.timeouts += 1;
                return Err(Failure::unavailable(format_args!("no server took it for {} ms", timeout / MILLISECOND)));
            } else if worker.clients[errand.client].intake != Intake::Open
                && now - errand.started_at(&worker) >= DEPARTED_PATIENCE
            {
                return Err(Failure::unavailable("no server took it before the client closed its connection"));
            }
            self.attempts += 1;
            worker.nap(now + backoff(self.attempts), Sleeper::Errand(wake));
        }
        let _ = woken.await;
        Ok(())
    }
}

/// Has the owner of the first key run the command, across groups if need be.
pub fn at_home(errand: Errand) -> LocalBoxFuture<'static, Result<Bytes>> {
    Box::pin(async move {
        let terms = if errand.command.is(Flags::READONLY) { Terms::REPEATABLE } else { Terms::ONCE };
        errand.call(errand.home()?, &errand.request, terms).await
    })
}

impl Errand {
    /// Where the request goes. Fails if one of its keys is in a group that is down, rather than leave the home
    /// waiting for that.
    pub fn home(&self) -> Result<Target> {
        let args = self.args();
        let mut slots = self.command.keys(&args).map(|key| slot_of(args.arg(key.position))).peekable();
        let home = slots.peek().map_or(Target::Any, |&slot| Target::Slot(slot));
        self.reach(slots.collect(), !self.command.is(Flags::READONLY))?;
        Ok(home)
    }

    /// Notes that the command is about to use these slots, and fails if one of their groups is down.
    pub fn reach(&self, slots: SlotSet, may_write: bool) -> Result<()> {
        if may_write {
            self.session().written |= slots;
        }
        let mut worker = self.worker();
        for slot in slots.iter() {
            worker.call_link(Target::Slot(slot))?;
        }
        Ok(())
    }

    /// The server's reply, which may be an error reply.
    pub async fn call(&self, target: Target, request: &OwnedRequest, terms: Terms) -> Result<Bytes> {
        let mut retries = Retries::default();
        loop {
            match self.attempt(target, request, terms).await? {
                Some(reply) => return Ok(reply),
                None => retries.pause(self).await?,
            }
        }
    }

    /// A call of the proxy's own that is safe to repeat. An error reply is a failure.
    pub async fn ask(&self, target: Target, words: &[&[u8]]) -> Result<Bytes> {
        value::checked(self.call(target, &OwnedRequest::from_args(words), Terms::REPEATABLE).await?)
    }

    /// `None` if it is to be tried again.
    pub async fn attempt(&self, target: Target, request: &OwnedRequest, terms: Terms) -> Result<Option<Bytes>> {
        let Some(link) = self.worker().call_link(target)? else { return Ok(None) };
        self.attempt_on(link, request, terms).await
    }

    /// The link must have just been prepared.
    pub async fn attempt_on(&self, link: LinkId, request: &OwnedRequest, terms: Terms) -> Result<Option<Bytes>> {
        let (call, outcome) = self.exchange(link, request, terms.patience).await;
        match outcome {
            Outcome::Reply(reply) => {
                // A pop that waited for a lock may have gone by a link that keeps receipts.
                if self.command.flags.contains(Flags::BLOCKING | Flags::WRITE) {
                    self.worker().confirm_receipt_on(link, call);
                }
                Ok(Some(reply))
            }
            Outcome::NotRun => Ok(None),
            Outcome::Lost(_) if terms.repeatable => Ok(None),
            Outcome::Lost(failure) | Outcome::TimedOut(failure) => Err(failure),
        }
    }

    /// Sends a call on a link that has just been prepared, and gives its id with its outcome.
    pub async fn exchange(&self, link: LinkId, request: &OwnedRequest, patience: Option<Patience>) -> (u64, Outcome) {
        let (call, outcome) = {
            let mut worker = self.worker();
            let patience = patience.unwrap_or_else(|| worker.usual_patience());
            worker.speak_for(self.client, link);
            worker.send_call(link, request, patience)
        };
        let ended_by = self.blocking().map(|mut blocking| {
            blocking.calls.push((link, call));
            blocking.ended_by
        });
        match ended_by {
            None => self.worker().links[link].tie_call(call, self.client),
            Some(None) => {}
            Some(Some(how)) => self.worker().cancel_call(link, call, how),
        }
        let outcome = outcome.await.unwrap_or(Outcome::NotRun);
        if let Some(mut blocking) = self.blocking() {
            blocking.calls.retain(|&(_, open)| open != call);
        }
        (call, outcome)
    }

    /// The groups that have a server, those without slots too.
    pub fn groups(&self) -> Vec<GroupId> {
        let worker = self.worker();
        worker.routes.groups.iter().filter(|route| route.primary.is_some()).map(|route| route.group).collect()
    }

    /// The reply of every primary. One that owns no slots is left out if it cannot be reached, since a drained group
    /// may be stopped at any time.
    pub async fn call_primaries(&self, request: &OwnedRequest, terms: Terms) -> Result<Vec<Bytes>> {
        let calls = self.groups().into_iter().map(|group| async move {
            let target = Target::Group(group);
            if self.worker().routes.of_group(group).is_some_and(|route| !route.slots.is_empty()) {
                self.call(target, request, terms).await.map(Some)
            } else {
                Ok(self.try_briefly(target, request).await)
            }
        });
        let replies: Vec<_> = join_all(calls).await.into_iter().filter_map(Result::transpose).collect::<Result<_>>()?;
        if replies.is_empty() { Err(Unready::no_owner()) } else { Ok(replies) }
    }

    /// One attempt, for a reply that can be done without.
    pub async fn try_briefly(&self, target: Target, request: &OwnedRequest) -> Option<Bytes> {
        let terms = Terms { repeatable: true, patience: Some(self.worker().brief_patience()) };
        self.attempt(target, request, terms).await.ok().flatten()
    }

    /// Sends a request to the replicas too. They may miss it.
    pub fn tell_replicas(&self, request: &OwnedRequest) {
        let mut worker = self.worker();
        let primaries: Vec<_> = worker.routes.groups.iter().filter_map(|route| route.primary).collect();
        let others = worker.routes.servers.values().filter(|links| !primaries.contains(links));
        for link in others.map(|links| links.call).collect::<Vec<_>>() {
            if worker.prepare_link(link).is_ok() {
                let patience = worker.usual_patience();
                worker.speak_for(self.client, link);
                worker.send_call(link, request, patience);
            }
        }
    }

    /// Runs a keyspace-wide read in parts that cover each slot exactly once, however slots move meanwhile.
    pub async fn call_parts(&self, request: &OwnedRequest) -> Result<Vec<Bytes>> {
        let (mut left, mut replies, mut retries) = (SlotSet::ALL, Vec::new(), Retries::default());
        loop {
            let shares: Vec<_> = self.worker().routes.groups.iter().map(|route| route.slots & left).collect();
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
            retries.pause(self).await?;
        }
    }

    /// One attempt at a read over slots that share an owner. An error reply is a failure.
    pub async fn attempt_part(&self, slots: &SlotSet, request: &OwnedRequest) -> Result<Option<Bytes>> {
        let bitmap = slots.to_bytes();
        let words = Vec::from_iter([link::PART, &bitmap].into_iter().chain(request.request().args()));
        let target = slots.first().map_or(Target::Any, Target::Slot);
        self.attempt(target, &OwnedRequest::from_args(words), Terms::REPEATABLE).await?.map(value::checked).transpose()
    }
}

impl Worker {
    /// The prepared call link to a target, or `None` if it is worth waiting for.
    pub fn call_link(&mut self, target: Target) -> Result<Option<LinkId>> {
        let routes = &self.routes;
        let route = match target {
            Target::Slot(slot) => Some(routes.of_slot(slot)),
            Target::Group(group) => routes.of_group(group),
            Target::Any => {
                let owners = routes.groups.iter().filter(|route| !route.slots.is_empty());
                owners.min_by_key(|route| route.primary.is_none_or(|links| self.links[links.call].is_failing()))
            }
        };
        let route = route.ok_or_else(|| Failure::unavailable("its group was removed"))?;
        let (group, primary) = (route.group, route.primary);
        let prepared = primary.ok_or_else(|| Unready::no_primary(group));
        match prepared.and_then(|links| self.prepare_link(links.call).map(|()| links.call)) {
            Ok(link) => Ok((self.links[link].output.len() < MOST_UNSENT_BYTES).then_some(link)),
            Err(Unready::Down(failure)) => Err(failure),
            Err(Unready::Reconnecting | Unready::Resuming(_)) => Ok(None),
        }
    }

    pub fn usual_patience(&self) -> Patience {
        Patience { give_up_at: Some(self.now + self.request_timeout), cancel_at: None }
    }

    fn brief_patience(&self) -> Patience {
        Patience { give_up_at: Some(self.now + self.request_timeout.min(2 * SECOND)), cancel_at: None }
    }
}
