//! One run of one server, as a member of its group.
//!
//! Two threads share it. The keyspace thread brings what it knows of the log, and names the epoch that it is acting
//! in, since it may be behind. The other brings the topology and the leases, so that a long command stops neither.

mod in_sync;
mod stopwatch;

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use kiloslot_host::time::Instant;
use kiloslot_proto::failover::{CopyReport, LeaseRequest, Position, ReplicaFault};
use kiloslot_proto::topology::{Grounds, GroupId, Level, RunId, Server, ServerId, Standing, Topology};

use self::in_sync::InSync;
pub use self::in_sync::{Change, Gate};
use self::stopwatch::Stopwatch;

#[derive(Clone)]
pub struct SharedMember(Arc<Mutex<Member>>);

impl SharedMember {
    pub fn new(member: Member) -> Self {
        Self(Arc::new(Mutex::new(member)))
    }

    pub fn lock(&self) -> MutexGuard<'_, Member> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Identity {
    pub group: GroupId,
    pub id: ServerId,
    pub run: RunId,
}

/// What the topology asks of this server.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Duty {
    Lead {
        epoch: u64,
    },
    Follow {
        epoch: u64,
        primary: RunId,
        addr: String,
    },
    /// Keep the data as it is: the group has no primary, or no longer lists this server.
    Wait,
}

/// A swap from `previous` to `next`, and no other: it must not be retried on a later version.
pub struct Proposal {
    pub previous: Arc<Topology>,
    pub next: Topology,
    pub changes: Vec<Change>,
}

enum Role {
    Primary(InSync),
    Replica { primary: Server, silent_for: Duration },
    Waiting,
}

pub struct Member {
    me: Identity,
    timeout: Duration,
    topology: Option<Arc<Topology>>,
    epoch: u64,
    is_in_sync: bool,
    role: Role,
    position: Position,
    /// Its copy may lack what the topology vouches for, so only an operator may make it the primary.
    pub is_doubted: bool,
    pub fault: Option<ReplicaFault>,
    /// Until when each former primary may still answer reads on the strength of a lease from this server.
    promises: BTreeMap<ServerId, Instant>,
    peer_watch: Stopwatch,
    log_watch: Stopwatch,
}

impl Member {
    /// `timeout` is the setting `in-sync-timeout`, and `position` that of the data that was loaded.
    pub fn new(me: Identity, timeout: Duration, position: Position) -> Self {
        Self {
            me,
            timeout,
            topology: None,
            epoch: 0,
            is_in_sync: false,
            role: Role::Waiting,
            position,
            is_doubted: false,
            fault: None,
            promises: BTreeMap::new(),
            peer_watch: Stopwatch::default(),
            log_watch: Stopwatch::default(),
        }
    }

    /// Takes in a version of the topology, unless a newer one has been seen.
    pub fn see(&mut self, topology: &Arc<Topology>, now: Instant) {
        if self.topology.as_ref().is_some_and(|seen| seen.version >= topology.version) {
            return;
        }
        self.topology = Some(topology.clone());
        let before = std::mem::replace(&mut self.role, Role::Waiting);
        let Some(group) = topology.groups.get(&self.me.group) else { return };
        let Some(me) = group.server(self.me.id).filter(|me| me.run == self.me.run) else { return };
        let is_same_epoch = std::mem::replace(&mut self.epoch, group.epoch) == group.epoch;
        let was_in_sync = std::mem::replace(&mut self.is_in_sync, me.standing.is_in_sync());
        let Some(primary) = group.serving() else { return };
        self.role = match before {
            Role::Replica { silent_for, .. } if is_same_epoch => Role::Replica { primary: primary.clone(), silent_for },
            _ if primary.run != me.run => Role::Replica { primary: primary.clone(), silent_for: Duration::ZERO },
            Role::Primary(replicas) if is_same_epoch => Role::Primary(replicas),
            _ => Role::Primary(InSync::new(self.timeout)),
        };
        if let Role::Primary(replicas) = &mut self.role {
            replicas.see(group, topology.version);
            if !was_in_sync {
                // The leases that may be running were given by an earlier run of this server, or by others.
                let end = now + outlast(self.timeout / 2);
                self.promises.extend(group.replicas().map(|server| (server.id, end)));
            }
        }
    }

    pub fn duty(&self) -> Duty {
        match &self.role {
            Role::Primary(_) => Duty::Lead { epoch: self.epoch },
            Role::Replica { primary, .. } => {
                Duty::Follow { epoch: self.epoch, primary: primary.run, addr: primary.addr.clone() }
            }
            Role::Waiting => Duty::Wait,
        }
    }

    pub fn report(&self) -> CopyReport {
        let (follows, silent_for) = match &self.role {
            Role::Replica { primary, silent_for } => (Some(primary.run), *silent_for),
            _ => (None, Duration::ZERO),
        };
        CopyReport { epoch: self.epoch, position: self.position, follows, silence_ms: silent_for.as_millis() as u64 }
    }

    /// How often leases are renewed: three times in the life of one, and at least four times a second.
    pub fn lease_period(&self) -> Duration {
        (self.timeout / 6).min(Duration::from_millis(250))
    }

    /// Whether a peer has missed its turn to ask for a lease or to give one.
    pub fn misses_peer(&self) -> bool {
        let silence = match &self.role {
            Role::Primary(replicas) => replicas.longest_silence(),
            Role::Replica { silent_for, .. } => *silent_for,
            Role::Waiting => Duration::ZERO,
        };
        silence > self.lease_period() * 3 / 2
    }

    pub fn has_all_in_step(&self) -> bool {
        matches!(&self.role, Role::Primary(replicas) if replicas.has_all_in_step())
    }

    /// Call it at least once in a lease period, and before each sign of life, from the thread that handles leases.
    pub fn count_silence(&mut self, now: Instant) {
        let lap = self.peer_watch.lap(now);
        match &mut self.role {
            Role::Primary(replicas) => replicas.count_silence(lap),
            Role::Replica { silent_for, .. } => *silent_for += lap,
            Role::Waiting => {}
        }
    }

    /// What a primary asks of each replica, with its entry. Those outside the in-sync set are asked too, since the
    /// request is also the sign that the primary lives.
    pub fn lease_requests(&self) -> Vec<(LeaseRequest, Server)> {
        let Role::Primary(replicas) = &self.role else { return Vec::new() };
        let (epoch, from, duration_ms) = (self.epoch, self.me.run, (self.timeout / 2).as_millis() as u32);
        let request = |server: &Server| {
            (LeaseRequest { epoch, from, to: server.run, duration_ms, level: Level::TOP }, server.clone())
        };
        replicas.servers().map(request).collect()
    }

    /// A replica's answer to such a request.
    pub fn grant(&mut self, request: &LeaseRequest, now: Instant) -> bool {
        let Role::Replica { primary, silent_for } = &mut self.role else { return false };
        if (request.epoch, request.from, request.to) != (self.epoch, primary.run, self.me.run) {
            return false;
        }
        *silent_for = Duration::ZERO;
        self.promises.insert(primary.id, now + outlast(Duration::from_millis(request.duration_ms.into())));
        true
    }

    /// The lease counts from when it was asked for: the replica's promise began no earlier.
    pub fn granted(&mut self, request: &LeaseRequest, asked_at: Instant, fault: Option<ReplicaFault>) {
        let end = asked_at + Duration::from_millis(request.duration_ms.into());
        let grantor = self.leading(request.epoch).and_then(|replicas| replicas.leased(request.to, end, fault));
        if let Some(id) = grantor.map(|server| server.id) {
            // It follows this server now, so it has no more use for a lease that it got as a primary.
            self.promises.remove(&id);
        }
    }

    /// The replica has stopped or is about to, so there is no point in waiting for a timeout.
    pub fn gone(&mut self, request: &LeaseRequest, reason: &'static str) {
        if let Some(replicas) = self.leading(request.epoch) {
            replicas.gone(request.to, reason);
        }
    }

    /// The change to the group that is due, if any.
    pub fn propose(&mut self) -> Option<Proposal> {
        let (may_lead, previous) = (self.may_promote_itself(), self.topology.as_ref()?);
        let changes = match &mut self.role {
            Role::Primary(replicas) => replicas.propose(previous.version)?,
            _ if may_lead => vec![Change::Lead { is_blank: self.position.is_blank() }],
            _ => return None,
        };
        let (group, mut next) = (self.me.group, Topology::clone(previous));
        let apply = |change: &Change| match change {
            Change::Add(server) => next.add_in_sync(group, self.epoch, server.id, server.run),
            Change::Drop(server, _) => next.drop_in_sync(group, self.epoch, server.id),
            Change::Lead { .. } => {
                next.promote(group, self.epoch, self.me.id, self.me.run, Grounds::BestOfRestarted(self.position))
            }
        };
        changes.iter().try_for_each(apply).ok()?;
        Some(Proposal { previous: previous.clone(), next, changes })
    }

    /// Whether it is alone in its group, with nothing in the way of leading it again.
    pub fn may_promote_itself(&self) -> bool {
        let group = self.topology.as_ref().and_then(|topology| topology.groups.get(&self.me.group));
        !self.is_doubted && group.is_some_and(|group| group.awaits_only(self.me.run))
    }

    /// Whether the topology counts on nothing that this server holds.
    pub fn is_dispensable(&self) -> bool {
        let me = self.topology.as_ref().and_then(|topology| topology.groups.get(&self.me.group)?.server(self.me.id));
        me.is_some_and(|me| me.standing == Standing::Behind)
    }

    /// Whom a primary would hand over to: the replica `wanted`, or else the best.
    pub fn successor(&self, wanted: Option<ServerId>, now: Instant) -> Option<Server> {
        let Role::Primary(replicas) = &self.role else { return None };
        let is_wanted = |server: &Server| server.priority > 0 && wanted.is_none_or(|id| id == server.id);
        replicas.successors(now).into_iter().find(is_wanted)
    }

    /// Whether a primary waits for this server.
    pub fn is_awaited(&self) -> bool {
        self.is_in_sync && matches!(self.role, Role::Replica { .. })
    }

    /// The size of the in-sync set, the primary included.
    pub fn in_sync_count(&self) -> usize {
        let Role::Primary(replicas) = &self.role else { return 0 };
        1 + replicas.servers().filter(|server| server.standing.is_in_sync()).count()
    }

    /// A replica calls this before it acknowledges `position`.
    pub fn reached(&mut self, position: Position) {
        self.position = position;
    }

    /// A primary calls this after commands have run and before their replies leave. `written` is the log's end.
    pub fn gate(&mut self, epoch: u64, written: u64, now: Instant) -> Gate {
        self.position = Position { epoch, offset: written };
        let is_free = self.is_free_of_promises(now);
        let gate = self.leading(epoch).map_or(Gate::Shut, |replicas| replicas.gate(written, now));
        if is_free { gate } else { Gate::Shut }
    }

    /// A replica that attached in `epoch` holds the log up to `offset`.
    pub fn acknowledged(&mut self, epoch: u64, run: RunId, offset: u64) {
        if let Some(replicas) = self.leading(epoch) {
            replicas.acknowledged(run, offset);
        }
    }

    pub fn unlinked(&mut self, epoch: u64, run: RunId) {
        if let Some(replicas) = self.leading(epoch) {
            replicas.unlinked(run);
        }
    }

    /// Call it every 100 ms or so from the thread that reads acknowledgements, so that lag is measured only while
    /// they are being read.
    pub fn review(&mut self, epoch: u64, now: Instant) {
        // A replica that joined earlier would know nothing of the promises that bind this server.
        let (lap, may_admit) = (self.log_watch.lap(now), self.is_free_of_promises(now));
        if let Some(replicas) = self.leading(epoch) {
            replicas.review(lap, may_admit, now);
        }
    }

    fn is_free_of_promises(&mut self, now: Instant) -> bool {
        if !self.promises.is_empty() {
            self.promises.retain(|_, end| now < *end);
        }
        self.promises.is_empty()
    }

    fn leading(&mut self, epoch: u64) -> Option<&mut InSync> {
        match &mut self.role {
            Role::Primary(replicas) if self.epoch == epoch => Some(replicas),
            _ => None,
        }
    }
}

/// Long enough to outlast a lease even if one machine's clock runs a tenth faster than the other's.
fn outlast(lease: Duration) -> Duration {
    lease + lease / 10
}
