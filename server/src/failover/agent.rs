//! The member's dealings with other processes: the topology, leases and swaps. It runs beside the keyspace thread.

use std::collections::HashMap;
use std::io::{self, ErrorKind};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, MutexGuard};
use std::time::Duration;

use kiloslot_coordinator::peer::Peer;
use kiloslot_coordinator::{Coordinator, Event as Notice, Watch};
use kiloslot_host::beat::Beat;
use kiloslot_host::task;
use kiloslot_host::task::AbortHandle;
use kiloslot_host::time::Instant;
use kiloslot_host::time::{sleep, timeout};
use kiloslot_proto::control::Purpose;
use kiloslot_proto::failover::{LeaseRequest, ReplicaFault};
use kiloslot_proto::topology::{Level, RunId, Server};
use serde::{Deserialize, Serialize};
use tokio::sync::Notify;
use tracing::debug;

use crate::mailbox::{ReplyTo, Sender};
use crate::member::{Change, Identity, Member, SharedMember};

const RETRY_PAUSE: Duration = Duration::from_millis(100);
/// How finely a silence is measured once it is suspect.
const ALERT_PERIOD: Duration = Duration::from_millis(50);
/// A lease connection that is silent for this long is made afresh, or given up.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(5);
/// The one reason to drop a replica that is no fault.
const STOPPING: &str = "it is stopping";

/// A replica's answer to a request for a lease.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Answer {
    Granted,
    /// Granted, but the replica is about to stop and should be dropped while it still acknowledges.
    Leaving,
    /// Granted, by a replica that is no full member for now.
    Faulty(ReplicaFault),
    Refused,
}

/// What the agent tells and asks the keyspace thread.
pub enum Event {
    /// A lease has come or the in-sync set has changed, so replies may be free to leave.
    Wake,
    /// The server may have become able to serve.
    Review,
    /// A hand-over in this epoch has begun, or has failed.
    Leaving {
        epoch: u64,
        is_leaving: bool,
    },
    IsDrained(ReplyTo<bool>),
    InputBytes(ReplyTo<u64>),
    /// The attempt to hand over because of the disk has ended, well or badly.
    HandOverEnded,
}

pub struct Agent {
    pub(super) me: Identity,
    pub(super) coordinator: Coordinator,
    pub(super) watch: Watch,
    pub(super) events: Sender<Event>,
    /// The keyspace thread holds replies for want of a lease, and should be woken when one comes.
    pub(super) is_shut: AtomicBool,
    pub(super) is_leaving: AtomicBool,
    pub(super) handing_over: tokio::sync::Mutex<()>,
    member: SharedMember,
    may_propose: Notify,
}

impl Agent {
    pub(super) fn new(
        me: Identity,
        member: SharedMember,
        coordinator: Coordinator,
        watch: Watch,
        events: Sender<Event>,
    ) -> Self {
        let (is_shut, is_leaving, handing_over, may_propose) = Default::default();
        Self { me, coordinator, watch, events, is_shut, is_leaving, handing_over, member, may_propose }
    }

    pub fn member(&self) -> MutexGuard<'_, Member> {
        self.member.lock()
    }

    pub(super) async fn run(self: Arc<Self>) {
        tokio::join!(self.follow_topology(), self.change_in_sync_set());
    }

    /// Also keeps one task for each replica that is to be asked for leases.
    async fn follow_topology(self: &Arc<Self>) {
        let mut watch = self.watch.clone();
        let mut askers = HashMap::<(u64, RunId, String), AbortHandle>::new();
        let (mut beat, lease_period) = (Beat::default(), self.member().lease_period());
        loop {
            let (topology, now) = (watch.borrow_and_update().clone(), Instant::now());
            self.member().see(&topology, now);
            self.member().count_silence(now);
            let mut gone = std::mem::take(&mut askers);
            for (request, replica) in self.member().lease_requests() {
                let key = (request.epoch, request.to, replica.addr.clone());
                let start = || task::spawn(self.clone().ask_for_leases(request, replica)).abort_handle();
                let asker = gone.remove(&key).unwrap_or_else(start);
                askers.insert(key, asker);
            }
            gone.into_values().for_each(|asker| asker.abort());
            self.may_propose.notify_one();
            let period = if self.member().misses_peer() { ALERT_PERIOD } else { lease_period };
            tokio::select! {
                () = beat.next(period) => {}
                changed = watch.changed() => if changed.is_err() { return },
            }
        }
    }

    async fn ask_for_leases(self: Arc<Self>, request: LeaseRequest, replica: Server) {
        loop {
            let (topology, started) = (self.watch.borrow().clone(), Instant::now());
            let error = match Peer::connect(&replica, &topology, Purpose::Lease).await {
                Ok(peer) => self.renew(peer, &request).await,
                Err(error) => {
                    use ErrorKind::{ConnectionRefused, ConnectionReset, UnexpectedEof};
                    if matches!(error.kind(), ConnectionRefused | ConnectionReset | UnexpectedEof) {
                        self.member().gone(&request, "it does not answer");
                        self.may_propose.notify_one();
                    }
                    error
                }
            };
            debug!("no lease from {}: {error}", replica.addr);
            sleep(RETRY_PAUSE.saturating_sub(started.elapsed())).await;
        }
    }

    async fn renew(&self, mut peer: Peer, request: &LeaseRequest) -> io::Error {
        let (mut beat, lease_period) = (Beat::default(), self.member().lease_period());
        loop {
            let asked_at = Instant::now();
            let exchange = async { peer.send(request).await.and(peer.receive::<Answer>().await) };
            let answer = timeout(ANSWER_TIMEOUT, exchange).await.unwrap_or_else(|elapsed| Err(elapsed.into()));
            self.member().count_silence(Instant::now());
            let is_prompt = matches!(answer, Ok(Answer::Granted)) && asked_at.elapsed() < lease_period;
            match answer {
                Ok(Answer::Granted) => self.member().granted(request, asked_at, None),
                Ok(Answer::Faulty(fault)) => {
                    self.member().granted(request, asked_at, Some(fault));
                    self.may_propose.notify_one();
                }
                Ok(Answer::Leaving) => {
                    let mut member = self.member();
                    member.granted(request, asked_at, None);
                    member.gone(request, STOPPING);
                    self.may_propose.notify_one();
                }
                Ok(Answer::Refused) => {}
                Err(error) => return error,
            }
            if self.is_shut.load(Ordering::Acquire) {
                self.events.send(Event::Wake);
            }
            tokio::select! {
                () = beat.next(lease_period), if is_prompt => {}
                () = sleep(ALERT_PERIOD.saturating_sub(asked_at.elapsed())), if !is_prompt => {}
                // Nothing comes unasked, so this ends only if the replica dies.
                Err(error) = peer.receive::<Answer>() => return error,
            }
        }
    }

    /// A replica's end of a peer connection with the purpose `lease`.
    pub async fn grant_leases(&self, mut peer: Peer) -> io::Result<()> {
        loop {
            let request: LeaseRequest = timeout(ANSWER_TIMEOUT, peer.receive()).await??;
            self.member().count_silence(Instant::now());
            let mut is_granted = self.member().grant(&request, Instant::now());
            if !is_granted {
                // A new primary may hear of its epoch a moment before its replicas do.
                let mut watch = self.watch.clone();
                let epoch_in = |topology: &Arc<_>| self.epoch_in(topology);
                let _ = timeout(RETRY_PAUSE, watch.wait_for(|topology| epoch_in(topology) >= request.epoch)).await;
                let topology = watch.borrow().clone();
                self.member().see(&topology, Instant::now());
                is_granted = self.member().grant(&request, Instant::now());
            }
            let fault = self.member().fault;
            let answer = match fault {
                _ if self.is_leaving.load(Ordering::Relaxed) => Answer::Leaving,
                Some(fault) if request.level > Level::FIRST => Answer::Faulty(fault),
                Some(fault) if fault.bars_from_sync().is_some() => Answer::Leaving,
                _ => Answer::Granted,
            };
            peer.send(&if is_granted { answer } else { Answer::Refused }).await?;
        }
    }

    pub(super) fn epoch_in(&self, topology: &kiloslot_proto::topology::Topology) -> u64 {
        topology.groups.get(&self.me.group).map_or(0, |group| group.epoch)
    }

    async fn change_in_sync_set(&self) {
        loop {
            self.may_propose.notified().await;
            let Some(proposal) = self.member().propose() else { continue };
            match self.coordinator.swap(Some(&proposal.previous), proposal.next).await {
                Ok(Some(stored)) => {
                    self.member().see(&stored, Instant::now());
                    self.events.send(Event::Wake);
                    let events = proposal.changes.iter().filter_map(|change| self.event_of(change));
                    events.for_each(|event| self.coordinator.announce(event));
                }
                Ok(None) => {}
                Err(error) => debug!("the in-sync set stays as it is for now: {error}"),
            }
        }
    }

    fn event_of(&self, change: &Change) -> Option<Notice> {
        let group = self.me.group;
        Some(match change {
            Change::Lead { is_blank: true } if !self.watch.borrow().holds_nothing(group) => Notice::warning(
                "restarted_empty",
                format!("group {group} has restarted empty: its server had saved nothing"),
            ),
            Change::Lead { .. } => return None,
            Change::Add(server) => {
                Notice::info("replica_in_sync", format!("{} is in sync in group {group}", server.addr))
            }
            Change::Drop(server, fault) => {
                let message = format!("{} is no longer in sync in group {group}: {fault}", server.addr);
                let notice = if *fault == STOPPING { Notice::info } else { Notice::warning };
                notice("replica_dropped", message)
            }
        })
    }
}
