//! Deciding that a group needs another primary, and which.
//!
//! Nothing here is needed for safety when the choice is in sync: [`Topology::promote`] and the servers see to that.
//! A wrong suspicion costs a needless failover, and no write.

use std::cmp::Reverse;
use std::time::Duration;

use kiloslot_coordinator::Event;
use kiloslot_host::time::Instant;
use kiloslot_proto::control::Report;
use kiloslot_proto::failover::Position;
use kiloslot_proto::topology::{Grounds, Group, GroupId, Level, Refusal, Server, ServerId, Standing, Topology};

use super::{Action, Policy};
use crate::observations::Observations;

/// A primary whose disk has failed hands over within this, unless it cannot write to the coordinator.
const HAND_OVER_WAIT: Duration = Duration::from_secs(3);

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
    /// The group keeps no files, and none of its servers has any of its data left.
    pub is_empty: bool,
    /// The group's servers were stopped in good order and started again, so nothing has failed.
    pub is_routine: bool,
}

impl Promotion {
    pub fn apply(&self, topology: &mut Topology) -> Result<Event, Refusal> {
        let Self { group, epoch, successor, reason, .. } = self;
        topology.promote(*group, *epoch, successor.id, successor.run, self.grounds)?;
        for &id in &self.lost {
            topology.drop_in_sync(*group, epoch + 1, id)?;
        }
        let message = format!("{} is now the primary of group {group}: {reason}", successor.addr);
        Ok(match (self.is_empty, self.is_routine) {
            (true, _) => Event::warning("restarted_empty", message),
            (false, true) => Event::info("group_restarted", message),
            (false, false) => Event::warning("failover", message),
        })
    }
}

pub(super) fn decide(topology: &Topology, seen: &Observations, policy: &Policy, now: Instant) -> Vec<Action> {
    let promotion = |&id| match judge(topology, id, seen, policy, now) {
        Verdict::Promote(promotion) => Some(Action::Promote(promotion)),
        Verdict::Leave | Verdict::Stuck(_) => None,
    };
    topology.groups.keys().filter_map(promotion).collect()
}

pub fn judge(topology: &Topology, id: GroupId, seen: &Observations, policy: &Policy, now: Instant) -> Verdict {
    let Some((group, primary)) = topology.groups.get(&id).and_then(|it| Some((it, it.primary()?))) else {
        return Verdict::Leave;
    };
    let case = Case { topology, id, group, seen, policy, now };
    match primary.standing.is_in_sync() {
        true => case.after_disk_fault(primary).unwrap_or_else(|| case.after_silence(primary)),
        false => case.after_restart(primary),
    }
}

struct Case<'a> {
    topology: &'a Topology,
    id: GroupId,
    group: &'a Group,
    seen: &'a Observations,
    policy: &'a Policy,
    now: Instant,
}

impl<'a> Case<'a> {
    fn after_disk_fault(&self, primary: &Server) -> Option<Verdict> {
        let fault = self.report(primary)?.disk_fault.as_ref()?;
        let is_due = self.seen.of(primary)?.faulty_since.is_some_and(|since| self.now >= since + HAND_OVER_WAIT);
        let is_sound = |server: &&Server| self.report(server).is_some_and(|report| report.disk_fault.is_none());
        let successor = self.best_in_sync().filter(|server| is_due && is_sound(server))?;
        Some(self.promote(successor, Grounds::InSync, format!("{} cannot write to disk: {fault}", primary.addr)))
    }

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
        let members = || self.group.servers.iter().filter(|server| server.standing != Standing::Behind);
        if let Some(absent) = members().find(|it| self.report(it).is_none() && self.substitute_for(it).is_none()) {
            return stuck(&format!("its primary restarted, and {}, which may hold more, does not answer", absent.addr));
        }
        // A member whose folder is gone or in doubt has nothing to compare. Another member's files can stand in for it.
        let is_lost = |member: &&Server| self.report(member).is_none_or(|report| report.doubt.is_some());
        // But no snapshot stands in for an AOF, which the settings of the server in its place must tell of.
        let mut in_place =
            members().filter(is_lost).filter_map(|it| self.report(it).or_else(|| Some(self.substitute_for(it)?.1)));
        let needs_aof = in_place.any(|report| !report.keeps_only_snapshots && !report.keeps_no_files);
        let is_enough =
            |report: &Report| !(report.copy.position.is_blank() || needs_aof && report.keeps_only_snapshots);
        let is_kept = |member: &Server| !is_lost(&member) && self.report(member).is_some_and(is_enough);
        let missed = members().filter(is_lost).find(|member| !self.kept_no_files(member));
        if let Some(member) = missed.filter(|_| !members().any(is_kept) && !self.has_nothing_to_lose()) {
            return stuck(&self.describe_loss(member));
        }
        self.elect(primary, members().any(|member| is_lost(&member)) && !members().any(is_kept))
    }

    /// Every member that could has said how far its copy goes. With `takes_any`, a copy that is in doubt will do.
    fn elect(&self, primary: &Server, takes_any: bool) -> Verdict {
        let rank = |&(server, report): &(&Server, &Report)| {
            let position = Some(report.copy.position).filter(|position| !position.is_blank());
            let is_member = server.standing != Standing::Behind;
            (position, is_member, server.id == primary.id, Reverse(server.priority), Reverse(server.id))
        };
        let is_trusted = |report: &Report| report.doubt.is_none() || takes_any;
        let is_electable = |server: &Server| server.priority > 0 || server.addr == primary.addr;
        let electable = self.heard().filter(|(server, report)| is_trusted(report) && is_electable(server));
        let Some((best, report @ Report { copy, .. })) = electable.max_by_key(rank) else {
            return stuck("its primary restarted, and no server that answers may be promoted");
        };
        if self.group.awaits_only(best.run) && report.doubt.is_none() && report.level > Level::FIRST {
            // It promotes itself.
            return Verdict::Leave;
        }
        // Only then can a server outside the in-sync set hold acknowledged writes that the members lack.
        let members_lost_theirs = best.standing == Standing::Behind || copy.position.is_blank();
        for server in self.group.servers.iter().filter(|server| self.substitute_for(server).is_none()) {
            let position =
                self.report(server).map(|it| if it.doubt.is_none() { it.copy.position } else { Position::default() });
            let may_hold_more = position.is_none_or(|position| !position.is_blank() && position > copy.position);
            if may_hold_more && (server.standing != Standing::Behind || members_lost_theirs) {
                let state = if position.is_some() { "has the priority 0" } else { "does not answer" };
                return stuck(&format!("its primary restarted, and {}, which may hold more, {state}", server.addr));
            }
        }
        let has_survivor = self.group.servers.iter().any(|server| server.standing.is_in_sync());
        let is_usual = best.standing == Standing::Restarted && !has_survivor;
        let grounds = if is_usual { Grounds::BestOfRestarted(copy.position) } else { Grounds::Forced(copy.position) };
        let reason = match copy.position.is_blank() {
            true => "it has restarted empty, and so has every other server of the group".into(),
            false => "after a restart it has the newest copy".into(),
        };
        self.promote(best, grounds, reason)
    }

    /// The server that answers at the address of this one, which does not, without having its folder.
    fn substitute_for(&self, server: &Server) -> Option<(&'a Server, &'a Report)> {
        let substitute = self.group.substitute_for(server).filter(|_| self.report(server).is_none())?;
        Some((substitute, self.report(substitute)?))
    }

    /// Whether nothing can have been lost with a member's folder.
    fn kept_no_files(&self, member: &Server) -> bool {
        // The first level has no record of it, so the settings of the server in its place must do.
        let is_on_record = member.keeps_no_files || self.topology.level() == Level::FIRST;
        is_on_record && self.substitute_for(member).is_some_and(|(_, report)| report.keeps_no_files)
    }

    fn has_nothing_to_lose(&self) -> bool {
        self.topology.holds_nothing(self.id) && self.seen.is_settled(self.topology, self.id, self.now)
    }

    fn describe_loss(&self, member: &Server) -> String {
        let found = match self.report(member).or_else(|| Some(self.substitute_for(member)?.1)) {
            Some(Report { doubt: Some(doubt), .. }) => doubt.clone(),
            Some(Report { copy, .. }) if !copy.position.is_blank() => {
                format!("it runs on another folder, whose files end at {}", copy.position)
            }
            _ => "it runs on another folder, which holds nothing of the group's".into(),
        };
        format!("the server at {} had every acknowledged write, but {found}", member.addr)
    }

    fn best_in_sync(&self) -> Option<&'a Server> {
        let electable =
            self.heard().filter(|(it, report)| it.standing.is_in_sync() && it.priority > 0 && report.doubt.is_none());
        // One whose disk has failed has acknowledged only what is on it, and can at least serve reads.
        let best = electable.min_by_key(|(server, report)| {
            (report.disk_fault.is_some(), server.priority, Reverse(report.copy.position), server.id)
        });
        best.map(|(server, _)| server)
    }

    fn promote(&self, successor: &Server, grounds: Grounds, reason: String) -> Verdict {
        let is_lost =
            |server: &&Server| server.id != successor.id && server.standing.is_in_sync() && self.is_silent(server);
        let lost = self.group.replicas().filter(is_lost).map(|server| server.id).collect();
        let (group, epoch) = (self.id, self.group.epoch);
        let mut members = self.group.servers.iter().filter(|server| server.standing != Standing::Behind);
        let is_routine = matches!(grounds, Grounds::BestOfRestarted(_))
            && members.all(|member| self.report(member).is_some_and(|report| report.had_clean_stop));
        let is_empty = matches!(grounds, Grounds::BestOfRestarted(at) | Grounds::Forced(at) if at.is_blank());
        Verdict::Promote(Promotion {
            group,
            epoch,
            successor: successor.clone(),
            grounds,
            lost,
            reason,
            is_empty,
            is_routine,
        })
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
        let is_awaited =
            |it: &Server| self.report(it).is_none() && !self.is_silent(it) && self.substitute_for(it).is_none();
        self.group.servers.iter().any(is_awaited)
    }
}

fn stuck(cause: &str) -> Verdict {
    Verdict::Stuck(format!(
        "{cause}. Bring the missing server or folder back, or accept a loss with `admin promote --force`"
    ))
}
