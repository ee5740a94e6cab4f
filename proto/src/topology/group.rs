//! Groups, their servers and their in-sync sets.

use serde::{Deserialize, Serialize};

use super::{GroupId, Refusal, RunId, ServerId, Topology};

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
}

/// What is known about a server's copy of the data.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Standing {
    /// This run holds every acknowledged write. The primary is such a server too.
    #[default]
    InSync,
    /// An earlier run was in sync. This one holds whatever reached its disk.
    Restarted,
    /// It may lack acknowledged writes.
    Behind,
}

/// Why a server may be trusted to lead its group.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Grounds {
    InSync,
    /// Every member of the in-sync set restarted, and the caller found this one to be the furthest ahead.
    BestOfRestarted,
    /// No better copy is left, or the operator accepts the loss of whatever it lacks.
    Forced,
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
        Self { id, run, addr: addr.into(), zone, priority, standing: Standing::Behind }
    }
}

impl Group {
    const DEFAULT_WEIGHT: u32 = 100;

    fn new(weight: u32) -> Self {
        Self { epoch: 0, primary: None, weight, servers: Vec::new() }
    }

    pub fn server(&self, id: ServerId) -> Option<&Server> {
        self.servers.iter().find(|server| server.id == id)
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

    /// Whether `id` may promote itself. Even a replica that is behind is a rival: it holds more than a primary that
    /// came back empty.
    fn has_no_rival(&self, id: ServerId) -> bool {
        self.primary == Some(id) && self.replicas().next().is_none()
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
        self.group_mut(id)?.weight = weight;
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
        self.groups.remove(&id);
        Ok(())
    }

    /// Records a run of a server, creating its group if need be. `server.standing` is ignored.
    ///
    /// A new run takes the place of the entry with its id or, failing that, its address: that is the same server
    /// after losing its folder. It leads at once if it has no rival. Joining again in the same run only updates the
    /// address, zone and priority.
    pub fn join(&mut self, group_id: GroupId, mut server: Server) -> Result<(), Refusal> {
        self.add_group(group_id)?;
        let group = self.group_mut(group_id)?;
        let (id, run) = (server.id, server.run);
        let by_id = group.servers.iter().position(|old| old.id == id);
        match by_id.or_else(|| group.servers.iter().position(|old| old.addr == server.addr)) {
            Some(at) => {
                let old = &group.servers[at];
                server.standing = match old.standing {
                    Standing::InSync if old.run != run => Standing::Restarted,
                    standing => standing,
                };
                if group.primary == Some(old.id) {
                    group.primary = Some(id);
                }
                group.servers[at] = server;
            }
            None => {
                group.primary.get_or_insert(id);
                group.servers.push(Server { standing: Standing::Behind, ..server });
            }
        }
        if group.primary == Some(id) && group.serving().is_none() {
            let (epoch, has_no_rival) = (group.epoch, group.has_no_rival(id));
            self.abort_attempts_of(group_id);
            if has_no_rival {
                self.promote(group_id, epoch, id, run, Grounds::Forced)?;
            }
        }
        Ok(())
    }

    /// Forgets a replica, or the last server of a group that holds nothing.
    pub fn remove_server(&mut self, group_id: GroupId, id: ServerId) -> Result<(), Refusal> {
        let holds_nothing = self.slots_of(group_id).is_empty() && self.moves.iter().all(|m| m.to != group_id);
        let group = self.group_mut(group_id)?;
        let server = group.server(id).ok_or(Refusal::UnknownServer { group: group_id, server: id })?;
        let others_in_sync = group.servers.iter().any(|other| other.id != id && other.standing.is_in_sync());
        if group.primary == Some(id) {
            if !holds_nothing || group.servers.len() > 1 {
                return Err(Refusal::IsPrimary(id));
            }
            group.primary = None;
        } else if server.standing.is_in_sync() && !others_in_sync {
            return Err(Refusal::LastInSync(id));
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
        let group = self.group_at(group_id, epoch, id, run)?;
        let standing = group.server(id).map(|server| server.standing);
        let trusted = match grounds {
            Grounds::InSync => standing == Some(Standing::InSync),
            Grounds::BestOfRestarted => {
                standing == Some(Standing::Restarted) && group.servers.iter().all(|s| !s.standing.is_in_sync())
            }
            Grounds::Forced => true,
        };
        if !trusted {
            return Err(Refusal::NotInSync(id));
        }
        let keeps_set = standing == Some(Standing::InSync);
        for server in &mut group.servers {
            let stays = keeps_set && server.standing.is_in_sync() && Some(server.id) != group.primary;
            server.standing = if server.id == id || stays { Standing::InSync } else { Standing::Behind };
        }
        group.primary = Some(id);
        group.epoch += 1;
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
            return Err(Refusal::IsPrimary(id));
        }
        // A late swap from a primary that has since restarted must not change who may succeed it.
        group.serving().ok_or(Refusal::NoPrimary(group_id))?;
        group.servers.iter_mut().filter(|server| server.id == id).for_each(|server| server.standing = standing);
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
            Some(server) if server.run != run => Err(Refusal::OtherRun(id)),
            Some(_) => Ok(group),
        }
    }
}
