//! The member's hold on the keyspace thread: which role the engine plays, and which replies may leave it.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use kiloslot_host::time;
use kiloslot_host::time::Instant;
use kiloslot_proto::failover::{Position, ReplicaFault};
use kiloslot_proto::topology::RunId;
use tracing::{info, warn};

use super::{Agent, Duty, Gate, Identity, Member};
use crate::config::Durability;
use crate::engine::{Engine, Job, Reader};
use crate::error::Error;
use crate::replication::Target;

/// How long a primary whose disk has failed waits before it tries again to hand over.
const HAND_OVER_PAUSE: Duration = Duration::from_secs(2);

pub struct Failover {
    pub agent: Arc<Agent>,
    /// What the engine has taken up. The member may know of a later duty already.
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
    waiting: VecDeque<(u64, Job)>,
}

/// The server has loaded its data, so it can say how far its copy has come and take a role.
pub fn start(engine: &mut Engine) {
    let Some(cluster) = engine.cluster.clone() else { return };
    let me = Identity { group: cluster.group, id: cluster.server, run: cluster.run };
    let mut member = Member::new(me, Duration::from_millis(engine.config().in_sync_timeout), engine.position());
    member.is_doubted = cluster.folder.doubt().is_some();
    let (coordinator, watch) = (cluster.coordinator.clone(), cluster.watch.clone());
    let agent = cluster.agent.get_or_init(|| Agent::new(me, member, coordinator, watch, engine.handle.clone()).into());
    engine.runtime.spawn(agent.clone().run());
    engine.failover = Some(Failover { agent: agent.clone(), duty: Duty::Wait, term: None });
    topology_changed(engine);
    review(engine);
    review_disk(engine);
}

/// The engine has taken up a topology's slots, and now takes up its role in it.
pub fn topology_changed(engine: &mut Engine) {
    let Some((topology, failover)) = engine.topology.borrow().clone().zip(engine.failover.as_mut()) else { return };
    failover.agent.member().see(&topology, Instant::now());
    let duty = failover.agent.member().duty();
    // Leading an epoch with the slots of an earlier version would serve slots that have moved.
    let is_early = matches!(duty, Duty::Lead { epoch } if epoch != failover.agent.epoch_in(&topology));
    if is_early || duty == failover.duty {
        return review(engine);
    }
    failover.duty = duty.clone();
    if let Some(term) = failover.term.take() {
        // After its own hand-over, every member has the whole log, whatever this server's disk has.
        let is_handed_over = term.is_leaving && term.in_sync_count > 1 && term.replicated >= engine.log.offset();
        if !(is_handed_over && engine.disk.holds_in_vain()) {
            engine.clients.drop_held_replies();
        }
        engine.stop_waiting_for_disk();
        engine.log.abandon_waiting();
        engine.log.hold(Reader::Replicas, None);
    }
    engine.change_gates(|gates| gates.suspended = true);
    match duty {
        Duty::Lead { epoch } => begin_term(engine, epoch),
        Duty::Follow { epoch, primary, addr } => {
            let (host, port) = addr.rsplit_once(':').unwrap_or_default();
            let (host, port) = (host.trim_matches(['[', ']']).into(), port.parse().unwrap_or_default());
            engine.follow(Target { host, port, leader: Some((epoch, primary)) });
        }
        Duty::Wait => {
            info!("keeping the data as it is: the group has no primary, or no longer lists this server");
            engine.stand_down();
        }
    }
    reached(engine, engine.log.offset());
    review(engine);
}

fn begin_term(engine: &mut Engine, epoch: u64) {
    info!("this server is the primary of epoch {epoch}, from {}", engine.position());
    let term = Term { epoch, in_sync_count: 1, ..Term::default() };
    if let Some(failover) = &mut engine.failover {
        failover.term = Some(term);
    }
    engine.lead(epoch);
    before_replies(engine, false);
}

fn term(engine: &Engine) -> Option<&Term> {
    engine.failover.as_ref()?.term.as_ref()
}

fn holds_replies(engine: &Engine) -> bool {
    engine.config().durability == Durability::Replicated
}

/// The epoch that this server leads, whether or not it serves at the moment.
pub fn leading(engine: &Engine) -> Option<u64> {
    term(engine).map(|term| term.epoch)
}

/// Runs `job` once every in-sync replica has all that the log holds now, under either durability. It is dropped if
/// this server's epoch ends first.
pub fn when_replicated(engine: &mut Engine, job: impl FnOnce(&mut Engine) + Send + 'static) {
    if let Some(term) = engine.failover.as_mut().and_then(|failover| failover.term.as_mut()) {
        term.waiting.push_back((engine.log.offset(), Box::new(job)));
    }
}

/// Lets out the replies that are safe. It comes after the commands, so the lease is checked after they ran.
#[inline]
pub fn before_replies(engine: &mut Engine, saw_data: bool) {
    let (holds, written, min_in_sync) = (holds_replies(engine), engine.log.offset(), engine.config().min_in_sync);
    let Some(Failover { agent, term: Some(term), .. }) = &mut engine.failover else { return };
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
        engine.clients.drop_held_replies();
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
                engine.log.append_command(&[b"PING"]);
            }
        }
    }
    engine.log.hold(Reader::Replicas, holds.then_some(term.replicated));
    let due = term.waiting.partition_point(|(offset, _)| *offset <= term.replicated);
    for (_, job) in Vec::from_iter(term.waiting.drain(..due)) {
        engine.after(Duration::ZERO, job);
    }
    if count_before != in_sync_count {
        engine.review_write_quorum();
    }
    if is_news {
        engine.after(Duration::ZERO, review);
    }
}

/// Whether [`tick`] has nothing to measure or decide.
pub fn is_steady(engine: &Engine) -> bool {
    let Some(Failover { agent, term: Some(term), .. }) = &engine.failover else { return true };
    term.shut_since.is_none() && !term.is_leaving && agent.member().has_all_in_step()
}

pub fn tick(engine: &mut Engine) {
    if let Some(Failover { agent, term: Some(term), .. }) = &engine.failover {
        agent.member().review(term.epoch, Instant::now());
        review(engine);
    }
    review_disk(engine);
}

/// Tells the primary what is wrong with this replica, or has this primary make way for a replica that is sound.
pub fn review_disk(engine: &mut Engine) {
    let Some(Failover { agent, term, .. }) = &engine.failover else { return };
    let (fault, has_diverged) = (engine.disk.fault(engine.config()), engine.replication.has_diverged());
    let mut member = agent.member();
    member.fault = has_diverged.then_some(ReplicaFault::Diverged).or(fault);
    member.is_doubted = has_diverged || engine.cluster.as_ref().is_some_and(|it| it.folder.doubt().is_some());
    let is_due =
        term.as_ref().is_some_and(|term| term.hand_over_failed_at.is_none_or(|at| at.elapsed() > HAND_OVER_PAUSE));
    let has_failed = matches!(fault, Some(ReplicaFault::LogFails | ReplicaFault::SavesFail));
    if !is_due || !has_failed || engine.disk.is_handing_over || member.successor(None, Instant::now()).is_none() {
        return;
    }
    drop(member);
    let (agent, occasion) =
        (agent.clone(), format!("since at its predecessor {}", engine.disk_fault().unwrap_or_default()));
    engine.disk.is_handing_over = true;
    engine.disk.wake();
    engine.runtime.spawn(async move {
        let outcome = agent.hand_over(None, &occasion).await;
        if let Err(reason) = &outcome {
            warn!("the disk has failed, and no replica could take over: {reason}");
        }
        // What is held must be let out by the end of the term, not failed just before it.
        let mut seen = agent.engine.ask(|engine| engine.topology.subscribe()).await;
        let epoch = agent.member().report().epoch;
        let has_ended =
            seen.wait_for(|it| outcome.is_err() || it.as_ref().is_some_and(|it| agent.epoch_in(it) >= epoch));
        let _ = time::timeout(HAND_OVER_PAUSE, has_ended).await.map(drop);
        agent.engine.run(|engine| {
            let term = engine.failover.as_mut().and_then(|failover| failover.term.as_mut());
            term.into_iter().for_each(|term| term.hand_over_failed_at = Some(Instant::now()));
            engine.disk.is_handing_over = false;
            engine.disk.wake();
        });
    });
}

/// Whether the group counts on nothing that this server holds.
pub fn is_dispensable(engine: &Engine) -> bool {
    engine.failover.as_ref().is_some_and(|failover| failover.agent.member().is_dispensable())
}

/// Decides whether requests are taken at all. Through a short lapse of the lease they run and their replies wait.
/// One that outlasts the dropping of a silent replica may never end, and a refused request can go elsewhere.
fn review(engine: &mut Engine) {
    let patience = Duration::from_millis(engine.config().in_sync_timeout);
    let is_cut_off = |term: &Term| term.shut_since.is_some_and(|since| since.elapsed() > patience);
    let is_unsafe = |term: &Term| holds_replies(engine) && (!term.has_served || is_cut_off(term));
    let is_about_to_lead = |Failover { agent, .. }: &Failover| {
        let member = agent.member();
        member.may_promote_itself() || matches!(member.duty(), Duty::Lead { .. })
    };
    let suspended = match term(engine) {
        Some(term) => term.is_leaving || is_unsafe(term),
        None => engine.failover.as_ref().is_some_and(is_about_to_lead),
    };
    if suspended != engine.gates.suspended {
        if suspended && term(engine).is_some_and(is_cut_off) {
            warn!(
                "refusing requests: an in-sync replica gives no lease, and the coordinator has not let it be dropped"
            );
        }
        engine.change_gates(|gates| gates.suspended = suspended);
        crate::cluster::publish(engine);
    }
    engine.review_write_quorum();
}

pub fn write_error(engine: &Engine) -> Option<Error> {
    const TOO_FEW: Error = Error::fixed("NOREPLICAS Fewer servers are in sync than min-in-sync asks for.");
    term(engine).is_some_and(|term| term.in_sync_count < engine.config().min_in_sync).then_some(TOO_FEW)
}

pub fn acknowledged(engine: &Engine, epoch: u64, run: RunId, offset: u64) {
    engine.failover.iter().for_each(|failover| failover.agent.member().acknowledged(epoch, run, offset));
}

pub fn unlinked(engine: &Engine, epoch: u64, run: RunId) {
    engine.failover.iter().for_each(|failover| failover.agent.member().unlinked(epoch, run));
}

/// Lets the dashboard know how far this copy has come.
pub fn reached(engine: &Engine, offset: u64) {
    engine
        .failover
        .iter()
        .for_each(|failover| failover.agent.member().reached(Position { offset, ..engine.position() }));
}

pub(super) fn set_leaving(engine: &mut Engine, epoch: u64, is_leaving: bool) {
    let term = engine.failover.as_mut().and_then(|failover| failover.term.as_mut());
    term.into_iter().filter(|term| term.epoch == epoch).for_each(|term| term.is_leaving = is_leaving);
    review(engine);
}

/// Whether every reply has been let out, and the in-sync replicas have the whole log. Replies that wait for a failed
/// disk, and the transactions that wait for those, can be let out only afterwards.
pub(super) fn is_drained(engine: &Engine) -> bool {
    let is_answered = engine.transactions.is_idle() && engine.log.released() >= engine.log.offset();
    (is_answered || engine.disk.holds_in_vain())
        && term(engine).is_some_and(|term| term.replicated >= engine.log.offset())
}
