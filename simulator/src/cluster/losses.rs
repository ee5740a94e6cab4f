//! The exceptions to the promises. It follows from the faults and the topology alone, never from what clients saw.
//!
//! A server is *damaged* when a fault has taken acknowledged writes from it for good, and until it is in sync again.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;

use kiloslot_proto::topology::{Group, RunId, ServerId, Standing, Topology};

use super::{Cluster, Seat};
use crate::say;
use crate::world::trace::count;
use crate::world::world;

#[derive(Default)]
pub struct Losses {
    /// Each with the run that the topology named at the time.
    damaged: RefCell<BTreeMap<ServerId, RunId>>,
    is_excused: Cell<bool>,
    may_forget: Cell<bool>,
}

impl Losses {
    /// Whether acknowledged writes may be lost, and transactions torn.
    pub fn is_excused(&self) -> bool {
        self.is_excused.get()
    }

    /// Whether a write that was read but never acknowledged may be lost: a server ended after its disk had failed.
    pub fn may_forget(&self) -> bool {
        self.may_forget.get()
    }

    pub fn has_damage(&self) -> bool {
        !self.damaged.borrow().is_empty()
    }

    pub fn excuse(&self, reason: &'static str) {
        if !self.is_excused.replace(true) {
            say!("checks", "from here on data may be lost: {reason}");
            count("excuse", reason);
        }
    }

    /// Whether some member, other than these, still has every acknowledged write.
    fn has_sound_member(&self, group: &Group, others_than: &[ServerId]) -> bool {
        let mut members = group.servers.iter().filter(|server| server.standing != Standing::Behind);
        members.any(|it| !others_than.contains(&it.id) && !self.damaged.borrow().contains_key(&it.id))
    }
}

impl Cluster {
    /// Whether each group would still have a sound member.
    pub fn may_damage(&self, seats: &[&Seat]) -> bool {
        let (topology, ids) = (self.topology(), Vec::from_iter(seats.iter().filter_map(|seat| seat.server_id())));
        let mut groups = seats.iter().filter_map(|seat| topology.groups.get(&seat.group()?));
        self.plan.is_reckless || groups.all(|group| self.losses.has_sound_member(group, &ids))
    }

    pub fn may_stop(&self, seats: &[&Seat]) -> bool {
        self.plan.has_aof() || self.may_damage(seats)
    }

    pub fn damage(&self, seat: &Seat) {
        let topology = self.topology();
        let entry = || topology.groups.get(&seat.group()?)?.server(seat.server_id()?);
        self.losses.damaged.borrow_mut().extend(entry().map(|entry| (entry.id, entry.run)));
        self.note_topology(&topology, &topology);
    }

    pub(super) fn note_end_of_process(&self, seat: &Seat) {
        if world().disks.with(|disks| disks.condition(seat.node).refusals) > 0 {
            self.losses.may_forget.set(true);
        }
        if !self.plan.has_aof() {
            self.damage(seat);
        }
    }

    pub(super) fn note_topology(&self, before: &Topology, topology: &Topology) {
        let is_mended = |id: ServerId, run: RunId| {
            let entry = topology.groups.values().find_map(|group| group.server(id));
            entry.is_some_and(|entry| entry.standing.is_in_sync() && entry.run != run)
        };
        self.losses.damaged.borrow_mut().retain(|&id, &mut run| !is_mended(id, run));
        for (id, group) in topology.groups.iter().filter(|(_, group)| group.primary.is_some()) {
            if !self.losses.has_sound_member(group, &[]) {
                self.losses.excuse("every member of a group has lost data");
            } else if self.plan.is_async
                && before.groups.get(id).is_some_and(|old| (1..group.epoch).contains(&old.epoch))
            {
                self.losses.excuse("a primary has changed under async durability");
            }
        }
    }
}
