//! A worker's routing table: from a key to its slot, from there to its group, and so to this worker's links.

use std::collections::BTreeMap;

use kiloslot_proto::link::LinkKind;
use kiloslot_proto::slot::{SLOT_COUNT, SlotSet, slot_of};
use kiloslot_proto::topology::{Group, GroupId, Level, Server, ServerId, Topology};

use crate::config::{Config, ReadFrom};
use crate::failure::{Failure, Result};
use crate::ids::LinkId;
use crate::links::{Assignment, Links, Unready};

const NO_LINK: u32 = u32::MAX;

/// It never changes: each topology makes a new one.
pub struct Routes {
    /// For each slot, an index into `groups`.
    owners: [u16; SLOT_COUNT],
    /// For each slot, the shared link to its primary: what `owners` and `groups` say, in one step.
    shared_links: [u32; SLOT_COUNT],
    /// In the order of their numbers.
    groups: Vec<Route>,
    /// The links to every server of the topology, replicas included.
    servers: BTreeMap<(ServerId, String), LinkPair>,
    generation: u32,
    has_second_level: bool,
}

#[derive(Clone, Default, PartialEq)]
pub struct Route {
    /// 0 stands for no group: slots have no owner until a dashboard assigns them.
    pub group: GroupId,
    pub slots: SlotSet,
    pub primary: Option<LinkPair>,
    /// The shared link to the replica that takes reads, if one does.
    pub reader: Option<LinkId>,
}

#[derive(Clone, Copy, PartialEq)]
pub struct LinkPair {
    pub shared: LinkId,
    pub call: LinkId,
}

/// Whose primary gets a call.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Target {
    Slot(u16),
    Group(GroupId),
    /// The first that owns slots and is not known to be down.
    Any,
}

impl Default for Routes {
    fn default() -> Self {
        let (owners, shared_links) = ([0; SLOT_COUNT], [NO_LINK; SLOT_COUNT]);
        Self {
            owners,
            shared_links,
            groups: Vec::new(),
            servers: BTreeMap::new(),
            generation: 0,
            has_second_level: false,
        }
    }
}

impl Routes {
    /// The routes for a newer topology, whose servers get links. Workers differ in `turn`, and so spread their reads.
    pub fn next(&self, topology: &Topology, config: &Config, turn: usize, links: &mut Links) -> Self {
        let (mut next, mut departed, mut slots) = (Self::default(), self.servers.clone(), topology.slots_by_group());
        if !topology.is_assigned() {
            next.groups.push(Route { slots: SlotSet::ALL, ..Route::default() });
        }
        for (&id, group) in &topology.groups {
            let mut route = Route { group: id, slots: slots.remove(&id).unwrap_or_default(), ..Route::default() };
            let reader = choose_reader(group, config, turn);
            let has_successor = group.replicas().any(|replica| replica.standing.is_in_sync() && replica.priority > 0);
            for server in &group.servers {
                let key = (server.id, server.addr.clone());
                let pair = departed.remove(&key).unwrap_or_else(|| LinkPair {
                    shared: links.add(LinkKind::Shared, &server.addr),
                    call: links.add(LinkKind::Call, &server.addr),
                });
                let (is_primary, is_reader) = (group.primary == Some(server.id), reader == Some(server.id));
                let assignment = Assignment { group: id, run: server.run, is_serving: is_primary, has_successor };
                links.assign(pair.call, assignment);
                links.assign(pair.shared, Assignment { is_serving: is_primary || is_reader, ..assignment });
                route.primary = route.primary.or(is_primary.then_some(pair));
                route.reader = route.reader.or(is_reader.then_some(pair.shared));
                next.servers.insert(key, pair);
            }
            next.groups.push(route);
        }
        departed.into_values().flat_map(|pair| [pair.shared, pair.call]).for_each(|id| links.retire(id));
        for (index, route) in next.groups.iter().enumerate() {
            for slot in route.slots.iter().map(usize::from) {
                next.owners[slot] = index as u16;
                next.shared_links[slot] = route.primary.map_or(NO_LINK, |pair| pair.shared as u32);
            }
        }
        next.has_second_level = topology.level() >= Level::SECOND;
        next.generation = self.generation.wrapping_add((next.groups != self.groups).into());
        next
    }

    /// It differs whenever some slot's requests take another link.
    #[inline]
    pub fn generation(&self) -> u32 {
        self.generation
    }

    /// The one place where the proxy finds a key's slot.
    #[inline]
    pub fn slot_of(&self, key: &[u8]) -> u16 {
        slot_of(key)
    }

    /// Whether servers take runs, blocks and scripts on shared links, and a call by any of its keys.
    #[inline]
    pub fn has_second_level(&self) -> bool {
        self.has_second_level
    }

    pub fn groups(&self) -> &[Route] {
        &self.groups
    }

    /// The groups that own slots.
    pub fn owners(&self) -> impl Iterator<Item = &Route> + Clone {
        self.groups.iter().filter(|route| !route.slots.is_empty())
    }

    /// The index in [`Routes::groups`] of the slot's owner.
    #[inline]
    pub fn owner(&self, slot: u16) -> usize {
        self.owners[usize::from(slot) % SLOT_COUNT].into()
    }

    #[inline]
    pub fn shared_link(&self, slot: u16) -> Option<LinkId> {
        let link = self.shared_links[usize::from(slot) % SLOT_COUNT];
        (link != NO_LINK).then_some(link as LinkId)
    }

    #[inline]
    pub fn of_slot(&self, slot: u16) -> &Route {
        &self.groups[self.owner(slot)]
    }

    pub fn of_group(&self, group: GroupId) -> Option<&Route> {
        self.groups.binary_search_by_key(&group, |route| route.group).ok().map(|index| &self.groups[index])
    }

    pub fn owns_slots(&self, group: GroupId) -> bool {
        self.of_group(group).is_some_and(|route| !route.slots.is_empty())
    }

    /// The call links to all servers.
    pub fn call_links(&self) -> impl Iterator<Item = LinkId> {
        self.servers.values().map(|pair| pair.call)
    }

    pub fn is_to_primary(&self, call_link: LinkId, links: &Links) -> bool {
        self.of_group(links.group(call_link)).and_then(|route| route.primary).is_some_and(|pair| pair.call == call_link)
    }

    /// The prepared call link to a target, or `None` if it is worth waiting for.
    pub fn call_link(&self, target: Target, links: &mut Links) -> Result<Option<LinkId>> {
        let route = match target {
            Target::Slot(slot) => Some(self.of_slot(slot)),
            Target::Group(group) => self.of_group(group),
            Target::Any => self.owners().min_by_key(|route| route.primary.is_none_or(|it| links.is_failing(it.call))),
        };
        let route = route.ok_or_else(|| Failure::unavailable("its group was removed"))?;
        let primary = route.primary.ok_or_else(|| Unready::no_primary(route.group));
        match primary.and_then(|pair| links.prepare(pair.call).map(|()| pair.call)) {
            Ok(link) => Ok((!links.is_congested(link)).then_some(link)),
            Err(Unready::Down(failure)) => Err(failure),
            Err(Unready::Later | Unready::Resuming(_)) => Ok(None),
        }
    }
}

/// Only an in-sync replica is read from.
fn choose_reader(group: &Group, config: &Config, turn: usize) -> Option<ServerId> {
    let is_near = |server: &Server| server.zone == config.zone;
    let mut replicas: Vec<_> = group.replicas().filter(|server| server.standing.is_in_sync()).collect();
    match config.read_from {
        ReadFrom::Primary => return None,
        ReadFrom::Replica => {}
        ReadFrom::Nearest if group.primary().is_some_and(is_near) => return None,
        ReadFrom::Nearest => replicas.retain(|server| is_near(server)),
    }
    turn.checked_rem(replicas.len()).map(|index| replicas[index].id)
}
