//! Groups, their servers and their in-sync sets.

use serde::{Deserialize, Serialize};

use super::{GroupId, GroupVersion, History, Incarnation, Level, Refusal, RunId, ServerId, Topology};
use crate::failover::Position;

/// A primary and its replicas.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Group {
    /// Raised whenever a process starts to lead the group, so it names one run of one primary.
    pub epoch: u64,
    /// The server that began the current epoch. It may have restarted since: see [`Group::serving`].
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub primary: Option<ServerId>,
    /// The group's share in a rebalance, relative to the others. A drained group has 0.
    pub weight: u32,
    pub servers: Vec<Server>,
    /// Given with its first primary.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub incarnation: Option<Incarnation>,
    #[serde(default, skip_serializing_if = "History::is_empty")]
    pub history: History,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub drain: Option<Drain>,
}

/// What a group had before the drain that is under way.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Drain {
    pub weight: u32,
    pub slots: usize,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Server {
    pub id: ServerId,
    /// The latest run to have joined.
    pub run: RunId,
    /// `host:port`, as others reach it.
    pub addr: String,
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub zone: String,
    /// As Redis's `replica-priority`: the lowest is promoted first, and 0 never.
    #[serde(default = "default_priority", skip_serializing_if = "is_default_priority")]
    pub priority: u32,
    #[serde(default, skip_serializing_if = "Standing::is_in_sync")]
    pub standing: Standing,
    /// The last run that signed the server's folder. A folder without that signature is an older copy.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub folder_run: Option<RunId>,
    /// It has neither an AOF nor `save` rules, so nothing is lost with its folder.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub keeps_no_files: bool,
}

/// What is known about a server's copy of the data.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Standing {
    /// This run holds every acknowledged write. The primary is such a server too.
    #[default]
    InSync,
    /// An earlier run was in sync, or this one was until the coordinator lost track. It holds whatever it has kept.
    /// The primary acknowledges nothing until it has taken such a replica out of the set.
    Restarted,
    /// It may lack acknowledged writes.
    Behind,
}

/// Why a server may be trusted to lead its group. A position is that of its copy.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Grounds {
    InSync,
    /// Every member of the in-sync set restarted, and the caller found this one to be the furthest ahead.
    BestOfRestarted(Position),
    /// No better copy is left, or the operator accepts the loss of whatever it lacks.
    Forced(Position),
}

impl Standing {
    pub fn is_in_sync(&self) -> bool {
        *self == Self::InSync
    }
}

fn default_priority() -> u32 {
    Server::DEFAULT_PRIORITY
}

fn is_default_priority(priority: &u32) -> bool {
    *priority == Server::DEFAULT_PRIORITY
}

impl Server {
    const DEFAULT_PRIORITY: u32 = 100;

    pub fn new(id: ServerId, run: RunId, addr: impl Into<String>) -> Self {
        let (zone, priority) = (String::new(), Self::DEFAULT_PRIORITY);
        Self {
            id,
            run,
            addr: addr.into(),
            zone,
            priority,
            standing: Standing::Behind,
            folder_run: None,
            keeps_no_files: false,
        }
    }
}

impl Group {
    const DEFAULT_WEIGHT: u32 = 100;

    fn new(weight: u32) -> Self {
        Self {
            epoch: 0,
            primary: None,
            weight,
            servers: Vec::new(),
            incarnation: None,
            history: History::default(),
            drain: None,
        }
    }

    pub fn server(&self, id: ServerId) -> Option<&Server> {
        self.servers.iter().find(|server| server.id == id)
    }

    /// What messages call a server.
    pub fn name_of(&self, id: ServerId) -> String {
        self.server(id).map_or_else(|| id.to_string(), |server| server.addr.clone())
    }

    pub fn primary(&self) -> Option<&Server> {
        self.server(self.primary?)
    }

    /// The primary, unless it has restarted and the group waits for a promotion.
    pub fn serving(&self) -> Option<&Server> {
        self.primary().filter(|server| server.standing.is_in_sync())
    }

    pub fn replicas(&self) -> impl Iterator<Item = &Server> {
        self.servers.iter().filter(|server| Some(server.id) != self.primary)
    }

    /// Whether this run has only to load its data and promote itself. Even a replica that is behind is a rival: it
    /// holds more than a primary that came back empty.
    pub fn awaits_only(&self, run: RunId) -> bool {
        self.serving().is_none() && self.servers.len() == 1 && self.primary().is_some_and(|primary| primary.run == run)
    }

    /// The server that has taken a member's address without its folder, as after the loss of a volume.
    pub fn substitute_for(&self, member: &Server) -> Option<&Server> {
        let is_it = |other: &&Server| other.id != member.id && other.addr == member.addr;
        self.servers.iter().filter(|other| other.standing == Standing::Behind).find(is_it)
    }

    /// Leaves the group without a primary until the copies of all its members have been compared.
    pub(super) fn void_in_sync_set(&mut self) {
        let members = self.servers.iter_mut().filter(|server| server.standing.is_in_sync());
        members.for_each(|server| server.standing = Standing::Restarted);
    }

    pub(super) fn fault(&self, id: GroupId) -> Option<&'static str> {
        let repeats = |(at, server): (usize, &Server)| self.servers[..at].iter().any(|other| other.id == server.id);
        if id == 0 {
            Some("is not numbered from 1")
        } else if self.primary.is_some() && self.primary().is_none() {
            Some("has a primary that is not among its servers")
        } else if self.servers.iter().enumerate().any(repeats) {
            Some("lists a server twice")
        } else {
            None
        }
    }
}

impl Topology {
    /// Creates the group unless it exists, and says whether it did.
    pub fn add_group(&mut self, id: GroupId) -> Result<bool, Refusal> {
        if id == 0 {
            return Err(Refusal::GroupZero);
        }
        let is_new = !self.groups.contains_key(&id);
        self.groups.entry(id).or_insert_with(|| Group::new(Group::DEFAULT_WEIGHT));
        Ok(is_new)
    }

    pub fn set_weight(&mut self, id: GroupId, weight: u32) -> Result<(), Refusal> {
        let group = self.group_mut(id)?;
        (group.weight, group.drain) = (weight, None);
        Ok(())
    }

    /// Gives the group the weight 0. From level 2 it gets its own back if one of its moves is stopped.
    pub fn begin_drain(&mut self, id: GroupId) -> Result<(), Refusal> {
        let (slots, level) = (self.slots_of(id).len(), self.level);
        let group = self.group_mut(id)?;
        let drain = Drain { weight: std::mem::take(&mut group.weight), slots };
        group.drain = (level > Level::FIRST && slots > 0).then_some(drain);
        Ok(())
    }

    pub fn remove_group(&mut self, id: GroupId) -> Result<(), Refusal> {
        self.group(id)?;
        let slots = self.slots_of(id).len();
        if slots > 0 {
            return Err(Refusal::GroupOwnsSlots { group: id, slots });
        }
        if self.moves.iter().any(|m| m.to == id) {
            return Err(Refusal::GroupIsMoving(id));
        }
        let epoch = self.groups.remove(&id).map_or(0, |group| group.epoch);
        if self.level > Level::FIRST {
            self.retired_epoch = self.retired_epoch.max(epoch);
        }
        Ok(())
    }

    /// Records a run of a server, creating its group if need be. `server.standing` is ignored.
    ///
    /// A new run takes the place of the entry with its id, and never of another: a member whose address it has taken
    /// stays a member, since its folder may come back. Only a group's first server leads at once. Joining again in the
    /// same run only updates the entry.
    pub fn join(&mut self, group_id: GroupId, mut server: Server) -> Result<(), Refusal> {
        self.add_group(group_id)?;
        // A dashboard of the first level would wait for a cache's old entry for ever, so that is taken over.
        let takes_address = self.level == Level::FIRST && server.keeps_no_files;
        if self.level == Level::FIRST {
            (server.folder_run, server.keeps_no_files) = (None, false);
        }
        let group = self.group_mut(group_id)?;
        let (id, run) = (server.id, server.run);
        if takes_address
            && group.server(id).is_none()
            && let Some(old) = group.servers.iter_mut().find(|old| old.addr == server.addr)
        {
            group.primary = group.primary.map(|primary| if primary == old.id { id } else { primary });
            old.id = id;
        }
        let is_replaced = |old: &Server| old.id != id && old.addr == server.addr;
        group.servers.retain(|old| !is_replaced(old) || old.standing != Standing::Behind);
        for old in group.servers.iter_mut().filter(|old| is_replaced(old)) {
            old.standing = Standing::Restarted;
        }
        match group.servers.iter_mut().find(|old| old.id == id) {
            Some(old) => {
                server.standing = match old.standing {
                    Standing::InSync if old.run != run => Standing::Restarted,
                    standing => standing,
                };
                *old = server;
            }
            None => group.servers.push(Server { standing: Standing::Behind, ..server }),
        }
        if group.primary.is_none() {
            let epoch = group.epoch;
            self.promote(group_id, epoch, id, run, Grounds::Forced(Position::default()))?;
        } else if group.serving().is_none() {
            self.abort_attempts_of(group_id);
        }
        Ok(())
    }

    /// Takes in what a joining server last saw of its group. If that shows the in-sync set to be out of date, as in a
    /// coordinator that was restored from an old copy, no member is taken for in sync any more.
    pub fn heed(&mut self, group_id: GroupId, seen: GroupVersion) {
        if let Some(group) = self.groups.get_mut(&group_id)
            && group.history.catch_up(seen)
        {
            group.void_in_sync_set();
            self.abort_attempts_of(group_id);
        }
    }

    /// Records whether a run keeps files, which `CONFIG SET` can change.
    pub fn set_keeps_no_files(&mut self, group_id: GroupId, run: RunId, keeps_none: bool) -> Result<(), Refusal> {
        let keeps_none = keeps_none && self.level > Level::FIRST;
        let servers = self.group_mut(group_id)?.servers.iter_mut();
        servers.filter(|server| server.run == run).for_each(|server| server.keeps_no_files = keeps_none);
        Ok(())
    }

    /// Forgets a replica, or the last server of a group that holds nothing.
    pub fn remove_server(&mut self, group_id: GroupId, id: ServerId) -> Result<(), Refusal> {
        let holds_nothing = self.holds_nothing(group_id);
        let group = self.group_mut(group_id)?;
        let server = group.server(id).ok_or(Refusal::UnknownServer { group: group_id, server: id })?;
        let others_in_sync = group.servers.iter().any(|other| other.id != id && other.standing.is_in_sync());
        if group.primary == Some(id) {
            if !holds_nothing || group.servers.len() > 1 {
                return Err(Refusal::IsPrimary(server.addr.clone()));
            }
            group.primary = None;
        } else if server.standing.is_in_sync() && !others_in_sync {
            return Err(Refusal::LastInSync(server.addr.clone()));
        } else if server.standing != Standing::Behind && group.serving().is_some() {
            group.history.count_drop();
        }
        group.servers.retain(|server| server.id != id);
        Ok(())
    }

    /// Makes a run of a server the primary, if the group is still at `epoch`. That raises the epoch and aborts the
    /// attempts of the group's moves.
    ///
    /// The old primary leaves the in-sync set, since it may hold writes that the new one never saw.
    pub fn promote(
        &mut self,
        group_id: GroupId,
        epoch: u64,
        id: ServerId,
        run: RunId,
        grounds: Grounds,
    ) -> Result<(), Refusal> {
        let (level, retired_epoch) = (self.level, self.retired_epoch);
        let group = self.group_at(group_id, epoch, id, run)?;
        let standing = group.server(id).map(|server| server.standing);
        let (trusted, began_at) = match grounds {
            Grounds::InSync => (standing == Some(Standing::InSync), None),
            Grounds::BestOfRestarted(position) => {
                let has_survivor = group.servers.iter().any(|server| server.standing.is_in_sync());
                (standing == Some(Standing::Restarted) && !has_survivor, Some(position))
            }
            Grounds::Forced(position) => (true, Some(position)),
        };
        if !trusted {
            return Err(Refusal::NotInSync(group.name_of(id)));
        }
        let keeps_set = grounds == Grounds::InSync;
        for server in &mut group.servers {
            let stays = keeps_set && server.standing.is_in_sync() && Some(server.id) != group.primary;
            server.standing = if server.id == id || stays { Standing::InSync } else { Standing::Behind };
        }
        group.primary = Some(id);
        group.epoch = 1 + if epoch == 0 { retired_epoch } else { epoch };
        if level > Level::FIRST {
            group.incarnation.get_or_insert(Incarnation(run.0));
            group.history.begin(group.epoch, run, began_at);
        }
        self.abort_attempts_of(group_id);
        Ok(())
    }

    /// Adds a run of a replica to the in-sync set. Only the primary of `epoch` calls this.
    pub fn add_in_sync(&mut self, group_id: GroupId, epoch: u64, id: ServerId, run: RunId) -> Result<(), Refusal> {
        self.group_at(group_id, epoch, id, run)?;
        self.set_standing(group_id, id, Standing::InSync)
    }

    /// Takes a replica, in whatever run, out of the in-sync set. Only the primary of `epoch` calls this.
    pub fn drop_in_sync(&mut self, group_id: GroupId, epoch: u64, id: ServerId) -> Result<(), Refusal> {
        let run = self.group(group_id)?.server(id).map(|server| server.run).unwrap_or_default();
        self.group_at(group_id, epoch, id, run)?;
        self.set_standing(group_id, id, Standing::Behind)
    }

    fn set_standing(&mut self, group_id: GroupId, id: ServerId, standing: Standing) -> Result<(), Refusal> {
        let group = self.group_mut(group_id)?;
        if group.primary == Some(id) {
            return Err(Refusal::IsPrimary(group.name_of(id)));
        }
        // A late swap from a primary that has since restarted must not change who may succeed it.
        group.serving().ok_or(Refusal::NoPrimary(group_id))?;
        for server in group.servers.iter_mut().filter(|server| server.id == id) {
            if std::mem::replace(&mut server.standing, standing) != standing && standing == Standing::Behind {
                group.history.count_drop();
            }
        }
        Ok(())
    }

    /// The group, if it is at `epoch` and lists this run of the server.
    fn group_at(&mut self, group_id: GroupId, epoch: u64, id: ServerId, run: RunId) -> Result<&mut Group, Refusal> {
        let group = self.group_mut(group_id)?;
        if group.epoch != epoch {
            return Err(Refusal::OtherEpoch { group: group_id, expected: epoch, current: group.epoch });
        }
        match group.server(id) {
            None => Err(Refusal::UnknownServer { group: group_id, server: id }),
            Some(server) if server.run != run => Err(Refusal::OtherRun(server.addr.clone())),
            Some(_) => Ok(group),
        }
    }
}
