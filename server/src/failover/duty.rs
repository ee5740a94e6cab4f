//! The member's hold on the keyspace thread: which role the server plays, and which replies may leave it.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use kiloslot_data::config::Durability;
use kiloslot_data::error::Error;
use kiloslot_engine::shard::{self, Obstacle, Reader, Shard};
use kiloslot_host::time::{Instant, timeout};
use kiloslot_proto::failover::ReplicaFault;
use tokio::sync::oneshot;
use tracing::{info, warn};

use super::agent::{Agent, Event};
use crate::cluster::Membership;
use crate::disk::Disk;
use crate::mailbox::{Sender, reply};
use crate::member::{Duty, Gate, Identity, Member, SharedMember};
use crate::replication::{Replication, Target};

const TOO_FEW: Error = Error::fixed("NOREPLICAS Fewer servers are in sync than min-in-sync asks for.");
/// How long a primary whose disk has failed waits before it tries again to hand over.
const HAND_OVER_PAUSE: Duration = Duration::from_secs(2);

pub struct Failover {
    agent: Arc<Agent>,
    cluster: Arc<Membership>,
    /// What the server has taken up. The member may know of a later duty already.
    duty: Duty,
    term: Option<Term>,
}

/// A primary's state, for one epoch.
#[derive(Default)]
struct Term {
    epoch: u64,
    /// Every in-sync replica held the log up to here, at a moment when the lease was running.
    replicated: u64,
    in_sync_count: usize,
    has_served: bool,
    shut_since: Option<Instant>,
    is_leaving: bool,
    /// When it last failed to hand over because of its disk.
    hand_over_failed_at: Option<Instant>,
    waiting: VecDeque<(u64, oneshot::Sender<()>)>,
}

/// What a hand-over waits for, beyond the log.
pub struct Activity {
    /// Some transaction has not been answered yet.
    pub has_calls: bool,
    pub input_bytes: u64,
}

fn holds_replies(shard: &Shard) -> bool {
    shard.config().durability == Durability::Replicated
}

impl Failover {
    /// The server has loaded its data, so it can say how far its copy has come and take a role.
    pub fn start(
        cluster: Arc<Membership>,
        events: Sender<Event>,
        shard: &mut Shard,
        disk: &mut Disk,
        replication: &mut Replication,
    ) -> Self {
        let me = Identity { group: cluster.group, id: cluster.server, run: cluster.run };
        let mut member = Member::new(me, Duration::from_millis(shard.config().in_sync_timeout), shard.log().position());
        member.is_doubted = cluster.folder.doubt().is_some();
        let member = SharedMember::new(member);
        replication.report_to(member.clone());
        let agent = Arc::new(Agent::new(me, member, cluster.coordinator.clone(), cluster.watch.clone(), events));
        cluster.runtime.spawn(agent.clone().run());
        let mut failover = Failover { agent, cluster, duty: Duty::Wait, term: None };
        failover.take_role(shard, disk, replication);
        failover.review_disk(shard, disk, replication);
        failover
    }

    pub fn agent(&self) -> &Arc<Agent> {
        &self.agent
    }

    /// Takes up the server's role in the topology that it has adopted.
    pub fn take_role(&mut self, shard: &mut Shard, disk: &mut Disk, replication: &mut Replication) {
        let topology = self.cluster.adopted.borrow().clone();
        self.agent.member().see(&topology, Instant::now());
        let duty = self.agent.member().duty();
        // Leading an epoch with the slots of an earlier version would serve slots that have moved.
        let is_early = matches!(duty, Duty::Lead { epoch } if epoch != self.agent.epoch_in(&topology));
        if is_early || duty == self.duty {
            return self.review(shard);
        }
        self.duty = duty.clone();
        self.end_term(shard, disk);
        shard.change_gates(|gates| gates.suspended = true);
        match duty {
            Duty::Lead { epoch } => {
                info!("this server is the primary of epoch {epoch}, from {}", shard.log().position());
                self.term = Some(Term { epoch, in_sync_count: 1, ..Term::default() });
                replication.lead(shard, epoch);
                self.before_replies(shard, false);
            }
            Duty::Follow { epoch, primary, addr } => {
                let (host, port) = addr.rsplit_once(':').unwrap_or_default();
                let (host, port) = (host.trim_matches(['[', ']']).into(), port.parse().unwrap_or_default());
                replication.follow(shard, disk, Target { host, port, leader: Some((epoch, primary)) });
            }
            Duty::Wait => {
                info!("keeping the data as it is: the group has no primary, or no longer lists this server");
                replication.stand_down(shard, disk);
            }
        }
        self.agent.member().reached(shard.log().position());
        self.review(shard);
    }

    fn end_term(&mut self, shard: &mut Shard, disk: &mut Disk) {
        let Some(term) = self.term.take() else { return };
        // After its own hand-over, every member has the whole log, whatever this server's disk has.
        let is_handed_over = term.is_leaving && term.in_sync_count > 1 && term.replicated >= shard.log().offset();
        if !(is_handed_over && disk.holds_in_vain()) {
            shard.outbox_mut().push(shard::Event::HeldRepliesLost);
        }
        shard.log_mut().abandon_waiting();
        disk.stop_holding_in_vain(shard);
        shard.log_mut().hold(Reader::Replicas, None);
    }

    pub fn handle(&mut self, event: Event, shard: &mut Shard, disk: &mut Disk, activity: Activity) {
        match event {
            Event::Wake => {}
            Event::Review => self.review(shard),
            Event::Leaving { epoch, is_leaving } => {
                self.term.iter_mut().filter(|term| term.epoch == epoch).for_each(|term| term.is_leaving = is_leaving);
                self.review(shard);
            }
            Event::IsDrained(reply_to) => reply(reply_to, self.is_drained(shard, disk, activity.has_calls)),
            Event::InputBytes(reply_to) => reply(reply_to, activity.input_bytes),
            Event::HandOverEnded => {
                self.term.iter_mut().for_each(|term| term.hand_over_failed_at = Some(Instant::now()));
                disk.set_handing_over(false);
            }
        }
    }

    /// Tells when every in-sync replica has all that the log holds now, under either durability. The sender is dropped if
    /// this server's epoch ends first.
    pub fn when_replicated(&mut self, shard: &Shard) -> oneshot::Receiver<()> {
        let (sender, receiver) = oneshot::channel();
        if let Some(term) = &mut self.term {
            term.waiting.push_back((shard.log().offset(), sender));
        }
        receiver
    }

    /// Lets out the replies that are safe. It comes after the commands, so the lease is checked after they ran. `saw_data`
    /// says whether any reply reflects the data. It also runs inside a long script, so it must not look at keys.
    #[inline]
    pub fn before_replies(&mut self, shard: &mut Shard, saw_data: bool) {
        let (holds, written, min_in_sync) = (holds_replies(shard), shard.log().offset(), shard.config().min_in_sync);
        let Self { agent, term: Some(term), .. } = self else { return };
        let (now, mut member) = (Instant::now(), agent.member());
        let gate = member.gate(term.epoch, written, now);
        // The member may have heard already that the term is over, and then counts nobody.
        let in_sync_count = Some(member.in_sync_count()).filter(|&count| count > 0).unwrap_or(term.in_sync_count);
        agent.is_shut.store(gate == Gate::Shut, Ordering::Release);
        drop(member);

        let count_before = std::mem::replace(&mut term.in_sync_count, in_sync_count);
        let mut is_news = false;
        if holds
            && in_sync_count < count_before.min(min_in_sync)
            && count_before >= min_in_sync
            && term.replicated < written
        {
            // Those writes were accepted on the promise of more copies than they will have.
            shard.outbox_mut().push(shard::Event::HeldRepliesLost);
        }
        match gate {
            Gate::UpTo(offset) => {
                is_news = term.shut_since.take().is_some() | !std::mem::replace(&mut term.has_served, true);
                term.replicated = offset;
            }
            Gate::Shut => {
                term.shut_since.get_or_insert(now);
                if holds && saw_data && term.replicated >= written {
                    // A read waits only behind a write, so give it one.
                    shard.log_mut().append_command(&[b"PING"]);
                }
            }
        }
        shard.log_mut().hold(Reader::Replicas, holds.then_some(term.replicated));
        while let Some((_, sender)) = term.waiting.pop_front_if(|(offset, _)| *offset <= term.replicated) {
            let _ = sender.send(());
        }
        if is_news {
            agent.events.send(Event::Review);
        }
        if count_before != in_sync_count {
            self.review_quorum(shard);
        }
    }

    /// How far every in-sync replica holds the log, under either durability.
    pub fn replicated(&self) -> u64 {
        self.term.as_ref().map_or(0, |term| term.replicated)
    }

    /// Whether [`Failover::tick`] has nothing to measure or decide.
    pub fn is_steady(&self) -> bool {
        self.term
            .as_ref()
            .is_none_or(|term| term.shut_since.is_none() && !term.is_leaving && self.agent.member().has_all_in_step())
    }

    pub fn tick(&self, shard: &mut Shard) {
        if let Some(term) = &self.term {
            self.agent.member().review(term.epoch, Instant::now());
            self.review(shard);
        }
    }

    /// Tells the primary what is wrong with this replica, or has this primary make way for a replica that is sound.
    pub fn review_disk(&self, shard: &Shard, disk: &mut Disk, replication: &Replication) {
        let (fault, has_diverged, mut member) =
            (disk.fault(shard.config()), replication.has_diverged(), self.agent.member());
        member.fault = has_diverged.then_some(ReplicaFault::Diverged).or(fault);
        member.is_doubted = has_diverged || self.cluster.folder.doubt().is_some();
        let is_due = self
            .term
            .as_ref()
            .is_some_and(|term| term.hand_over_failed_at.is_none_or(|at| at.elapsed() > HAND_OVER_PAUSE));
        let has_failed = matches!(fault, Some(ReplicaFault::LogFails | ReplicaFault::SavesFail));
        if !is_due || !has_failed || disk.is_handing_over() || member.successor(None, Instant::now()).is_none() {
            return;
        }
        drop(member);
        let occasion = format!("since at its predecessor {}", disk.failure(shard.config()).unwrap_or_default());
        let (agent, mut adopted) = (self.agent.clone(), self.cluster.adopted.subscribe());
        disk.set_handing_over(true);
        self.cluster.runtime.spawn(async move {
            let outcome = agent.hand_over(None, &occasion).await;
            if let Err(reason) = &outcome {
                warn!("the disk has failed, and no replica could take over: {reason}");
            }
            // What is held must be let out by the end of the term, not failed just before it.
            let epoch = agent.member().report().epoch;
            let has_ended = adopted.wait_for(|topology| outcome.is_err() || agent.epoch_in(topology) >= epoch);
            let _ = timeout(HAND_OVER_PAUSE, has_ended).await.map(drop);
            agent.events.send(Event::HandOverEnded);
        });
    }

    /// Whether the group counts on nothing that this server holds.
    pub fn is_dispensable(&self) -> bool {
        self.agent.member().is_dispensable()
    }

    /// Decides whether requests are taken at all. Through a short lapse of the lease they run and their replies wait.
    /// One that outlasts the dropping of a silent replica may never end, and a refused request can go elsewhere.
    fn review(&self, shard: &mut Shard) {
        let patience = Duration::from_millis(shard.config().in_sync_timeout);
        let is_cut_off = |term: &Term| term.shut_since.is_some_and(|since| since.elapsed() > patience);
        let is_about_to_lead =
            |member: &Member| member.may_promote_itself() || matches!(member.duty(), Duty::Lead { .. });
        let suspended = match &self.term {
            Some(term) => term.is_leaving || (holds_replies(shard) && (!term.has_served || is_cut_off(term))),
            None => is_about_to_lead(&self.agent.member()),
        };
        if suspended != shard.gates().suspended {
            if suspended && self.term.as_ref().is_some_and(is_cut_off) {
                warn!(
                    "refusing requests: an in-sync replica gives no lease, and the coordinator has not let it be dropped"
                );
            }
            shard.change_gates(|gates| gates.suspended = suspended);
        }
        self.review_quorum(shard);
    }

    pub fn review_quorum(&self, shard: &mut Shard) {
        let has_too_few = self.term.as_ref().is_some_and(|term| term.in_sync_count < shard.config().min_in_sync);
        shard.set_obstacle(Obstacle::TooFewInSync, has_too_few.then_some(TOO_FEW));
    }

    /// Whether every reply has been let out, and the in-sync replicas have the whole log. Replies that wait for a failed
    /// disk, and the transactions that wait for those, can be let out only afterwards.
    fn is_drained(&self, shard: &Shard, disk: &Disk, has_calls: bool) -> bool {
        let (log, term) = (shard.log(), self.term.as_ref());
        let is_answered = !has_calls && log.released() >= log.offset();
        (is_answered || disk.holds_in_vain()) && term.is_some_and(|term| term.replicated >= log.offset())
    }
}
