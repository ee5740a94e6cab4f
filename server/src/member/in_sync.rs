//! A primary's view of its replicas, for one epoch.
//!
//! One rule keeps acknowledged writes safe: the replicas that the primary waits for always include every replica that
//! the topology calls in sync, or may come to through a swap whose outcome is still unknown.
//!
//! ```text
//!           keeps up             holds all, swap seen
//!  Outside ──────────▶ Joining ──────────────────────▶ Inside
//!     ▲                   │ unfit, no swap in doubt       │ unfit, swap seen
//!     └───────────────────┴───────────────────────────────┘
//! ```

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::time::Duration;

use kiloslot_host::time::Instant;
use kiloslot_proto::failover::ReplicaFault;
use kiloslot_proto::topology::{Group, RunId, Server, Standing};

/// A replica that reaches the log's end this quickly will not slow the primary much.
const JOINING_LAG: Duration = Duration::from_millis(300);

/// Which replies may leave a primary.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Gate {
    /// None: another server may be the primary by now.
    Shut,
    /// Those that reflect the log up to this offset at most.
    UpTo(u64),
}

#[derive(Clone, Debug, PartialEq)]
pub enum Change {
    Add(Server),
    Drop(Server, &'static str),
    /// A server that is alone in its group makes itself the primary, with a copy that is blank or not.
    Lead {
        is_blank: bool,
    },
}

#[derive(Clone, Copy, PartialEq)]
enum Place {
    Outside,
    /// Waited for since the log ended at `from`. A swap that adds it may land on the version `proposed_on`.
    Joining {
        from: u64,
        proposed_on: Option<u64>,
    },
    Inside,
}

struct Replica {
    server: Server,
    place: Place,
    acknowledged: u64,
    lease_end: Option<Instant>,
    silent_for: Duration,
    gone: Option<&'static str>,
    /// What it said of itself with its last lease.
    reported: Option<ReplicaFault>,
    /// `None` while the log flows to it.
    unlinked_for: Option<Duration>,
    /// Where the log ended `lag` ago.
    goal: u64,
    lag: Duration,
}

impl Replica {
    fn new(server: Server) -> Self {
        let (place, zero) = (Place::Outside, Duration::ZERO);
        Self {
            server,
            place,
            acknowledged: 0,
            lease_end: None,
            silent_for: zero,
            gone: None,
            reported: None,
            unlinked_for: Some(zero),
            goal: 0,
            lag: zero,
        }
    }

    fn has_lease(&self, now: Instant) -> bool {
        self.lease_end.is_some_and(|end| now < end)
    }

    /// Why the primary should not wait for it.
    fn fault(&self, timeout: Duration) -> Option<&'static str> {
        let said = self.gone.or(self.reported.and_then(ReplicaFault::bars_from_sync));
        if self.server.standing == Standing::Restarted {
            Some("it has restarted")
        } else if said.is_some() {
            said
        } else if self.silent_for >= timeout {
            Some("it does not answer")
        } else if self.unlinked_for.is_some_and(|time| time >= timeout / 2) {
            Some("it is not reading the log")
        } else if self.lag >= timeout * 3 {
            Some("it does not keep up")
        } else {
            None
        }
    }
}

pub struct InSync {
    timeout: Duration,
    replicas: BTreeMap<RunId, Replica>,
    /// The log's end. No reply has reflected more.
    written: u64,
}

impl InSync {
    pub fn new(timeout: Duration) -> Self {
        Self { timeout, replicas: BTreeMap::new(), written: 0 }
    }

    pub fn see(&mut self, group: &Group, version: u64) {
        self.replicas.retain(|run, _| group.replicas().any(|server| server.run == *run));
        for server in group.replicas() {
            let replica = self.replicas.entry(server.run).or_insert_with(|| Replica::new(server.clone()));
            replica.server = server.clone();
            replica.place = match replica.place {
                // One that has restarted would be trusted if all others did too, so it counts until it is dropped.
                _ if server.standing != Standing::Behind => Place::Inside,
                Place::Joining { from, proposed_on } => {
                    Place::Joining { from, proposed_on: proposed_on.filter(|&on| on >= version) }
                }
                Place::Inside | Place::Outside => Place::Outside,
            };
        }
    }

    pub fn servers(&self) -> impl Iterator<Item = &Server> {
        self.replicas.values().map(|replica| &replica.server)
    }

    pub fn leased(&mut self, run: RunId, end: Instant, fault: Option<ReplicaFault>) -> Option<&Server> {
        let replica = self.replicas.get_mut(&run)?;
        replica.lease_end = replica.lease_end.max(Some(end));
        (replica.silent_for, replica.gone, replica.reported) = (Duration::ZERO, None, fault);
        Some(&replica.server)
    }

    pub fn gone(&mut self, run: RunId, reason: &'static str) {
        if let Some(replica) = self.replicas.get_mut(&run) {
            replica.gone = Some(reason);
        }
    }

    pub fn acknowledged(&mut self, run: RunId, offset: u64) {
        let Some(replica) = self.replicas.get_mut(&run) else { return };
        replica.acknowledged = replica.acknowledged.max(offset);
        if replica.unlinked_for.take().is_some() {
            replica.goal = self.written;
        }
    }

    pub fn unlinked(&mut self, run: RunId) {
        if let Some(replica) = self.replicas.get_mut(&run) {
            replica.unlinked_for.get_or_insert_default();
        }
    }

    pub fn longest_silence(&self) -> Duration {
        let awaited = self.replicas.values().filter(|replica| replica.place != Place::Outside);
        awaited.map(|replica| replica.silent_for).max().unwrap_or_default()
    }

    /// Whether every replica is in sync and holds the whole log.
    pub fn has_all_in_step(&self) -> bool {
        self.replicas.values().all(|replica| {
            replica.place == Place::Inside && replica.unlinked_for.is_none() && replica.acknowledged >= self.written
        })
    }

    pub fn count_silence(&mut self, lap: Duration) {
        self.replicas.values_mut().for_each(|replica| replica.silent_for += lap);
    }

    /// Measures each replica's lag, and starts or stops waiting for those outside the set.
    pub fn review(&mut self, lap: Duration, may_admit: bool, now: Instant) {
        for replica in self.replicas.values_mut() {
            let mut keeps_up = false;
            if let Some(time) = &mut replica.unlinked_for {
                *time += lap;
            } else if replica.acknowledged >= replica.goal {
                keeps_up = replica.lag < JOINING_LAG;
                (replica.goal, replica.lag) = (self.written, Duration::ZERO);
            } else {
                replica.lag += lap;
            }
            let is_fit = replica.fault(self.timeout).is_none() && replica.has_lease(now);
            match replica.place {
                Place::Outside if may_admit && keeps_up && is_fit => {
                    replica.place = Place::Joining { from: self.written, proposed_on: None };
                }
                Place::Joining { proposed_on: None, .. } if !is_fit => replica.place = Place::Outside,
                _ => {}
            }
        }
    }

    pub fn gate(&mut self, written: u64, now: Instant) -> Gate {
        self.written = written;
        let mut offset = written;
        for replica in self.replicas.values().filter(|replica| replica.place != Place::Outside) {
            if !replica.has_lease(now) {
                return Gate::Shut;
            }
            offset = offset.min(replica.acknowledged);
        }
        Gate::UpTo(offset)
    }

    /// The changes for a swap on `version`. The list may be empty: a swap that changes nothing still settles an
    /// earlier one whose outcome is unknown.
    pub fn propose(&mut self, version: u64) -> Option<Vec<Change>> {
        let (mut changes, mut is_in_doubt) = (Vec::new(), false);
        for replica in self.replicas.values_mut() {
            let server = &replica.server;
            match (replica.fault(self.timeout), &mut replica.place) {
                (Some(fault), _) if server.standing != Standing::Behind => {
                    changes.push(Change::Drop(server.clone(), fault))
                }
                (Some(_), Place::Joining { proposed_on: Some(_), .. }) => is_in_doubt = true,
                (None, Place::Joining { from, proposed_on }) if replica.acknowledged >= *from => {
                    *proposed_on = Some(version);
                    changes.push(Change::Add(server.clone()));
                }
                _ => {}
            }
        }
        (is_in_doubt || !changes.is_empty()).then_some(changes)
    }

    /// The replicas that could take over at once, the best first.
    pub fn successors(&self, now: Instant) -> Vec<Server> {
        let is_ready = |replica: &&Replica| {
            let is_fit = replica.fault(self.timeout).is_none() && replica.has_lease(now);
            replica.place == Place::Inside && replica.unlinked_for.is_none() && replica.reported.is_none() && is_fit
        };
        let mut ready: Vec<_> = self.replicas.values().filter(is_ready).collect();
        ready.sort_by_key(|replica| (replica.server.priority, Reverse(replica.acknowledged), replica.server.id));
        ready.into_iter().map(|replica| replica.server.clone()).collect()
    }
}
