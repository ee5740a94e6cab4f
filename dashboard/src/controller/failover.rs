//! Deciding that a group needs another primary, and which.
//!
//! Nothing here is needed for safety when the choice is in sync: [`Topology::promote`] and the servers see to that.
//! A wrong suspicion costs a needless failover, and no write.

use std::cmp::Reverse;
use std::time::Instant;

use kiloslot_coordinator::Event;
use kiloslot_proto::control::Report;
use kiloslot_proto::topology::{Grounds, Group, GroupId, Refusal, Server, ServerId, Standing, Topology};

use super::{Action, Policy};
use crate::observations::Observations;

#[derive(Clone, Debug, PartialEq)]
pub enum Verdict {
    /// The primary serves, or it is too early to tell.
    Leave,
    Promote(Promotion),
    /// The group has no working primary, and promoting any server might lose writes. The text says what would help.
    Stuck(String),
}

#[derive(Clone, Debug, PartialEq)]
pub struct Promotion {
    pub group: GroupId,
    pub epoch: u64,
    pub successor: Server,
    pub grounds: Grounds,
    /// In-sync replicas that went down with the primary. They leave in the same swap, which spares the successor
    /// the wait for each to time out.
    pub lost: Vec<ServerId>,
    pub reason: String,
}

impl Promotion {
    pub fn apply(&self, topology: &mut Topology) -> Result<Event, Refusal> {
        let Self { group, epoch, successor, reason, .. } = self;
        topology.promote(*group, *epoch, successor.id, successor.run, self.grounds)?;
        for &id in &self.lost {
            topology.drop_in_sync(*group, epoch + 1, id)?;
        }
        Ok(Event::warning("failover", format!("{} is now the primary of group {group}: {reason}", successor.addr)))
    }
}

pub(super) fn decide(topology: &Topology, seen: &Observations, policy: &Policy, now: Instant) -> Vec<Action> {
    let promotion = |(&id, group)| match judge(id, group, seen, policy, now) {
        Verdict::Promote(promotion) => Some(Action::Promote(promotion)),
        Verdict::Leave | Verdict::Stuck(_) => None,
    };
    topology.groups.iter().filter_map(promotion).collect()
}

pub fn judge(id: GroupId, group: &Group, seen: &Observations, policy: &Policy, now: Instant) -> Verdict {
    let Some(primary) = group.primary() else { return Verdict::Leave };
    let case = Case { id, group, seen, policy, now };
    if primary.standing.is_in_sync() { case.after_silence(primary) } else { case.after_restart(primary) }
}

struct Case<'a> {
    id: GroupId,
    group: &'a Group,
    seen: &'a Observations,
    policy: &'a Policy,
    now: Instant,
}

impl<'a> Case<'a> {
    fn after_silence(&self, primary: &Server) -> Verdict {
        let limit_ms = self.policy.down_after.as_millis() as u64;
        let has_lost_it =
            |report: &Report| report.copy.follows == Some(primary.run) && report.copy.silence_ms >= limit_ms;
        if !self.is_silent(primary) || !self.heard().all(|(_, report)| has_lost_it(report)) {
            return Verdict::Leave;
        }
        let reason = format!("{} stopped answering", primary.addr);
        match self.best_in_sync() {
            Some(successor) => self.promote(successor, Grounds::InSync, reason),
            None if self.is_unsettled() => Verdict::Leave,
            None => stuck(&format!("{reason}, and no replica that is up and in sync may be promoted")),
        }
    }

    fn after_restart(&self, primary: &Server) -> Verdict {
        if let Some(successor) = self.best_in_sync() {
            return self.promote(successor, Grounds::InSync, format!("{} restarted", primary.addr));
        }
        // Positions can be compared only once nobody is still reading the old primary's log.
        if self.is_unsettled() || self.heard().any(|(_, report)| report.copy.follows.is_some()) {
            return Verdict::Leave;
        }
        let rank = |&(server, report): &(&Server, &Report)| {
            let position = Some(report.copy.position).filter(|position| !position.is_blank());
            (position, report.keys > 0, server.id == primary.id, Reverse(server.priority), Reverse(server.id))
        };
        let electable = self.heard().filter(|(server, _)| server.priority > 0 || server.id == primary.id);
        let Some((best, Report { copy, .. })) = electable.max_by_key(rank) else {
            return stuck("its primary restarted and does not answer");
        };
        // Only then can a server outside the in-sync set hold acknowledged writes that the members lack.
        let members_lost_theirs = best.standing == Standing::Behind || copy.position.is_blank();
        for server in &self.group.servers {
            let position = self.report(server).map(|report| report.copy.position);
            let may_hold_more = position.is_none_or(|position| !position.is_blank() && position > copy.position);
            if may_hold_more && (server.standing != Standing::Behind || members_lost_theirs) {
                let state = if position.is_some() { "has the priority 0" } else { "does not answer" };
                return stuck(&format!("its primary restarted, and {}, which may hold more, {state}", server.addr));
            }
        }
        let has_survivor = self.group.servers.iter().any(|server| server.standing.is_in_sync());
        let is_usual = best.standing == Standing::Restarted && !has_survivor;
        let grounds = if is_usual { Grounds::BestOfRestarted } else { Grounds::Forced };
        self.promote(best, grounds, format!("after a restart it has the newest copy, at {}", copy.position))
    }

    fn best_in_sync(&self) -> Option<&'a Server> {
        let electable = self.heard().filter(|(server, _)| server.standing.is_in_sync() && server.priority > 0);
        let best = electable.min_by_key(|(server, report)| (server.priority, Reverse(report.copy.position), server.id));
        best.map(|(server, _)| server)
    }

    fn promote(&self, successor: &Server, grounds: Grounds, reason: String) -> Verdict {
        let is_lost =
            |server: &&Server| server.id != successor.id && server.standing.is_in_sync() && self.is_silent(server);
        let lost = self.group.replicas().filter(is_lost).map(|server| server.id).collect();
        let (group, epoch) = (self.id, self.group.epoch);
        Verdict::Promote(Promotion { group, epoch, successor: successor.clone(), grounds, lost, reason })
    }

    /// The servers that answer, with what they last said.
    fn heard(&self) -> impl Iterator<Item = (&'a Server, &'a Report)> {
        self.group.servers.iter().filter_map(|server| Some((server, self.report(server)?)))
    }

    /// What a server said about an earlier epoch does not count, and neither does a server that is still loading.
    fn report(&self, server: &Server) -> Option<&'a Report> {
        let report = self.seen.of(server)?.live_report(self.now)?;
        (report.copy.epoch == self.group.epoch && !self.is_silent(server)).then_some(report)
    }

    fn is_silent(&self, server: &Server) -> bool {
        self.seen.of(server).is_some_and(|sighting| {
            let last = sighting.report.as_ref().map_or(sighting.known_since, |(_, at)| *at);
            self.now.saturating_duration_since(last) >= self.policy.down_after
        })
    }

    /// Whether some server has neither spoken nor been given up on.
    fn is_unsettled(&self) -> bool {
        self.group.servers.iter().any(|server| self.report(server).is_none() && !self.is_silent(server))
    }
}

fn stuck(cause: &str) -> Verdict {
    Verdict::Stuck(format!("{cause}. Bring the missing server back, or accept a loss with `admin promote --force`"))
}
