//! A worker's routing table: from a slot to its group, and from there to this worker's links.

use std::collections::HashMap;

use kiloslot_proto::link::LinkKind;
use kiloslot_proto::slot::{SLOT_COUNT, SlotSet};
use kiloslot_proto::topology::{Group, GroupId, Server, ServerId};

use crate::client::ClientMemory;
use crate::config::ReadFrom;
use crate::link::{Link, LinkId};
use crate::worker::{Micros, Worker};

const NO_LINK: u32 = u32::MAX;

pub struct Routes {
    /// For each slot, an index into `groups`.
    owners: Box<[u16; SLOT_COUNT]>,
    /// For each slot, the shared link to its primary: what `owners` and `groups` say, in one step.
    shared_links: Box<[u32; SLOT_COUNT]>,
    /// In the order of their numbers.
    pub groups: Vec<Route>,
    /// The links to every server of the topology, replicas included. They open when first used.
    pub servers: HashMap<(ServerId, String), Links>,
    /// Raised whenever some slot's requests start to take another link.
    pub generation: u32,
}

#[derive(Clone, Default, PartialEq)]
pub struct Route {
    /// 0 stands for no group: slots have no owner until a dashboard assigns them.
    pub group: GroupId,
    pub slots: SlotSet,
    pub primary: Option<Links>,
    /// The shared link to the replica that takes reads, if one does.
    pub reader: Option<LinkId>,
}

#[derive(Clone, Copy, PartialEq)]
pub struct Links {
    pub shared: LinkId,
    pub call: LinkId,
}

impl Default for Routes {
    fn default() -> Self {
        let (owners, shared_links) = (Box::new([0; SLOT_COUNT]), Box::new([NO_LINK; SLOT_COUNT]));
        Self { owners, shared_links, groups: Vec::new(), servers: HashMap::new(), generation: 0 }
    }
}

impl Routes {
    /// The index in `groups` of the slot's owner.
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
}

impl Worker {
    /// Takes up the newest topology.
    pub fn follow_view(&mut self) {
        let view = self.shared.view.load_full();
        let old = std::mem::replace(&mut self.view, view.clone());
        let limit = view.topology.settings.get("maxmemory");
        if limit != old.topology.settings.get("maxmemory") {
            self.trouble.may_be_full = limit.is_some_and(|limit| limit != "0");
        }
        self.follow_owners(&old.topology, &view.topology);
        if (&old.renames, old.topology.level()) != (&view.renames, view.topology.level()) {
            self.plans = crate::commands::plans(&view);
        }
        if old.limits.client_memory_bytes != view.limits.client_memory_bytes {
            ClientMemory::review(&self.shared);
        }
        if old.users != view.users {
            self.follow_users();
        }
        let mut departed = std::mem::take(&mut self.routes.servers);
        let mut slots = view.topology.slots_by_group();
        let mut groups = Vec::new();
        if !view.topology.is_assigned() {
            groups.push(Route { slots: SlotSet::ALL, ..Route::default() });
        }
        for (&id, group) in &view.topology.groups {
            let mut route = Route { group: id, slots: slots.remove(&id).unwrap_or_default(), ..Route::default() };
            let reader = self.choose_reader(group);
            let has_successor = group.replicas().any(|replica| replica.standing.is_in_sync() && replica.priority > 0);
            for server in &group.servers {
                let key = (server.id, server.addr.clone());
                let links = departed.remove(&key).unwrap_or_else(|| self.add_links(server));
                let (is_primary, is_reader) = (group.primary == Some(server.id), reader == Some(server.id));
                self.links[links.shared].assign(id, server.run, is_primary || is_reader, has_successor, self.now);
                self.links[links.call].assign(id, server.run, is_primary, has_successor, self.now);
                route.primary = route.primary.or(is_primary.then_some(links));
                route.reader = route.reader.or(is_reader.then_some(links.shared));
                self.routes.servers.insert(key, links);
            }
            groups.push(route);
        }
        for id in departed.into_values().flat_map(|links| [links.shared, links.call]) {
            self.links[id].depart(self.now);
        }
        if groups != self.routes.groups {
            for (index, route) in groups.iter().enumerate() {
                for slot in route.slots.iter().map(usize::from) {
                    self.routes.owners[slot] = index as u16;
                    self.routes.shared_links[slot] = route.primary.map_or(NO_LINK, |links| links.shared as u32);
                }
            }
            self.routes.groups = groups;
            self.routes.generation = self.routes.generation.wrapping_add(1);
        }
        self.check_subscriptions();
        self.end_naps(Micros::MAX);
    }

    fn add_links(&mut self, server: &Server) -> Links {
        let [shared, call] = [LinkKind::Shared, LinkKind::Call].map(|kind| self.links.insert(Link::new(kind, server)));
        Links { shared, call }
    }

    /// Only an in-sync replica is read from. Workers spread over those that are equally good.
    fn choose_reader(&self, group: &Group) -> Option<ServerId> {
        let config = &self.shared.config;
        let is_near = |server: &Server| server.zone == config.zone;
        let mut replicas: Vec<_> = group.replicas().filter(|server| server.standing.is_in_sync()).collect();
        match config.read_from {
            ReadFrom::Primary => return None,
            ReadFrom::Replica => {}
            ReadFrom::Nearest if group.primary().is_some_and(is_near) => return None,
            ReadFrom::Nearest => replicas.retain(|server| is_near(server)),
        }
        let turn = usize::from(self.shared.run.0[0]) + self.index;
        turn.checked_rem(replicas.len()).map(|index| replicas[index].id)
    }
}
