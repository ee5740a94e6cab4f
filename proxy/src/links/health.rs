//! What is known of a link's server: its place in the topology, and whether it can be reached.

use std::fmt;

use kiloslot_proto::topology::{GroupId, RunId};
use tracing::{info, warn};

use super::events::Unready;
use crate::clock::{MILLISECOND, Micros, SECOND};
use crate::failure::Failure;

pub const OPEN_TIMEOUT: Micros = 3 * SECOND;
pub const RECONNECT_PAUSE: Micros = 50 * MILLISECOND;
/// How long requests wait for a server that no replica can replace: enough for a quick restart.
const RESTART_GRACE: Micros = SECOND;

/// What a topology says of a link's server.
#[derive(Clone, Copy, Default)]
pub struct Assignment {
    pub group: GroupId,
    pub run: RunId,
    /// Requests are routed to this link.
    pub is_serving: bool,
    /// A replica could take over from the server, so an outage is worth sitting out.
    pub has_successor: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Duty {
    Serving,
    /// Requests were routed here until this time, and some may be unanswered.
    Relieved(Micros),
    Standby,
    /// The server left the topology at this time.
    Departed(Micros),
}

pub struct Health {
    addr: String,
    assignment: Assignment,
    duty: Duty,
    outage: Option<Outage>,
    failed_attempts: usize,
}

struct Outage {
    since: Micros,
    last_failure: Micros,
    cause: String,
    /// The last attempt got no answer at all, so the server may be alive and out of reach.
    is_silent: bool,
}

impl fmt::Display for Health {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "group {} at {}", self.assignment.group, self.addr)
    }
}

impl Health {
    pub fn new(addr: String) -> Self {
        Self { addr, assignment: Assignment::default(), duty: Duty::Standby, outage: None, failed_attempts: 0 }
    }

    pub fn addr(&self) -> &str {
        &self.addr
    }

    pub fn group(&self) -> GroupId {
        self.assignment.group
    }

    pub fn duty(&self) -> Duty {
        self.duty
    }

    pub fn set_duty(&mut self, duty: Duty) {
        self.duty = duty;
    }

    pub fn failed_attempts(&self) -> usize {
        self.failed_attempts
    }

    pub fn has_outage(&self) -> bool {
        self.outage.is_some()
    }

    /// Says whether the server is the same run as before.
    pub fn assign(&mut self, assignment: Assignment, now: Micros) -> bool {
        let is_same_run = std::mem::replace(&mut self.assignment, assignment).run == assignment.run;
        if !is_same_run || (assignment.is_serving && self.duty != Duty::Serving) {
            self.outage = None;
        }
        self.duty = match self.duty {
            _ if assignment.is_serving => Duty::Serving,
            Duty::Serving => Duty::Relieved(now),
            duty => duty,
        };
        is_same_run
    }

    pub fn may_connect(&self, now: Micros) -> bool {
        self.outage.as_ref().is_none_or(|outage| now - outage.last_failure >= RECONNECT_PAUSE)
    }

    pub fn note_connected(&mut self) {
        if self.outage.take().is_some() && self.duty == Duty::Serving {
            info!("{self} answers again");
        }
    }

    pub fn note_failed_attempt(&mut self, cause: String, now: Micros) {
        // An outage that nobody has looked at for a while may have ended, and this be another.
        let ongoing = self.outage.take().filter(|outage| now - outage.last_failure < 2 * OPEN_TIMEOUT);
        if ongoing.is_none() && self.duty == Duty::Serving {
            warn!("cannot reach {self}: {cause}");
        }
        let since = ongoing.map_or(now, |outage| outage.since);
        self.outage = Some(Outage { since, last_failure: now, cause, is_silent: false });
        self.failed_attempts += 1;
    }

    pub fn note_silence(&mut self) {
        self.outage.iter_mut().for_each(|outage| outage.is_silent = true);
    }

    pub fn is_cut_off(&self, now: Micros, for_at_least: Micros) -> bool {
        self.outage.as_ref().is_some_and(|outage| outage.is_silent && now - outage.since >= for_at_least)
    }

    /// What a request is told while there is no connection.
    pub fn unready(&self, now: Micros, request_timeout: Micros) -> Unready {
        let longest_wait = if self.assignment.has_successor { request_timeout } else { RESTART_GRACE };
        let hopeless = self.outage.as_ref().filter(|outage| now - outage.since >= longest_wait);
        hopeless.map_or(Unready::Later, |outage| self.down(&outage.cause))
    }

    pub fn down(&self, cause: &str) -> Unready {
        Unready::Down(Failure::unavailable(format_args!("{self} is down ({cause})")))
    }
}
