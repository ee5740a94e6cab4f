//! Whether a folder is what the topology takes it for. There is no I/O here.
//!
//! | the folder is | what becomes of the server |
//! |---|---|
//! | of another cluster or group, or ahead of the topology | It does not start. |
//! | blank, or an old copy of a member's | It joins as a new server, and the member keeps its place. |
//! | the member's own, but its files lack data | It keeps its place, and reports a *doubt*. |
//!
//! Only an operator's `--force` makes a primary of the last two. As replicas they are mended by a full sync.

use kiloslot_coordinator::identity::Identity;
use kiloslot_proto::failover::Position;
use kiloslot_proto::topology::{Ancestry, GroupId, Incarnation, Level, Server, ServerId, Standing, Topology};

const USE_ANOTHER: &str = "Start the server on its own folder, or on an empty one to make a new replica";

#[derive(Debug, PartialEq)]
pub struct Claim {
    pub identity: Identity,
    /// The folder had an identity.
    pub is_known: bool,
    /// Why the server is not taken for the member whose folder this seems to be.
    pub doubt: Option<String>,
}

/// `fresh` is an id for a new server. An error completes the sentence "the folder …".
pub fn judge(found: Option<Identity>, topology: &Topology, group: GroupId, fresh: ServerId) -> Result<Claim, String> {
    let Some(mut identity) = found else {
        return Ok(Claim { identity: Identity::new(topology, group, fresh), is_known: false, doubt: None });
    };
    if identity.cluster != topology.id {
        return Err(format!(
            "belongs to another cluster: it names {}, and the coordinator has {}. Check --coordinator and --cluster, \
             restore that cluster's topology, or use an empty folder",
            identity.cluster, topology.id
        ));
    } else if identity.group != group {
        return Err(format!("belongs to group {}, not to group {group}. {USE_ANOTHER}", identity.group));
    } else if let Some(lack) = lack_in(topology, &identity) {
        return Err(format!(
            "is newer than the topology: {lack}. Restore a newer export with `kiloslot admin topology restore`, or \
             accept the loss by restoring this one with --force"
        ));
    }
    let entry = topology.groups.get(&group).and_then(|group| group.server(identity.server));
    let incarnation = topology.groups.get(&group).and_then(|group| group.incarnation);
    let is_of_earlier_group = match identity.incarnation {
        _ if topology.level() == Level::FIRST || topology.overrides(identity.last_change) => false,
        Some(own) => incarnation != Some(own),
        None => identity.level == Level::FIRST && entry.is_none(),
    };
    if is_of_earlier_group {
        let name = |it: Option<Incarnation>| it.map_or("none".into(), |it| it.to_string());
        return Err(format!(
            "belongs to a group {group} or a server that was removed: its incarnation is {}, and the topology's is \
             {}. {USE_ANOTHER}",
            name(identity.incarnation),
            name(incarnation)
        ));
    }
    let member = entry.filter(|entry| entry.standing != Standing::Behind);
    let doubt = member.and_then(|member| as_old_copy(&identity, member, topology));
    if doubt.is_some() {
        identity.server = fresh;
    }
    Ok(Claim { identity, is_known: true, doubt })
}

/// What the folder has seen and the topology lacks. To follow such a topology would drop keys that no other group has.
pub fn lack_in(topology: &Topology, identity: &Identity) -> Option<String> {
    let Identity { last_change, slots, .. } = identity;
    let group = topology.groups.get(&identity.group).filter(|group| group.incarnation == identity.incarnation);
    let is_lost = match group.zip(identity.group_version) {
        _ if topology.overrides(*last_change) => false,
        _ if topology.version < *last_change || topology.level() < identity.level => true,
        Some((group, seen)) => group.history.ancestry_of(seen) == Ancestry::Lost,
        None => {
            let listed = group.filter(|group| group.server(identity.server).is_some());
            topology.has_lost(*last_change) || listed.is_some_and(|group| group.epoch < identity.epoch)
        }
    };
    is_lost.then(|| {
        let (epoch, now) = (group.map_or(0, |group| group.epoch), topology.slots_of(identity.group));
        format!(
            "at version {last_change} it saw epoch {} with the slots [{slots}], and version {} has epoch {epoch} with \
             the slots [{now}], which does not follow from that",
            identity.epoch, topology.version
        )
    })
}

fn as_old_copy(identity: &Identity, member: &Server, topology: &Topology) -> Option<String> {
    let name = format!("that of server {} at {}", member.id, member.addr);
    let missed_run = member.folder_run.filter(|run| !identity.runs.contains(run));
    match missed_run.filter(|_| !topology.overrides(identity.last_change) && !has_been_restored(identity, topology)) {
        Some(run) => Some(format!("its folder is an old copy of {name}, which has been used since, by run {run}")),
        None => (identity.is_copy && !identity.is_closed).then(|| {
            format!("its folder is a copy of {name}, taken while that was in use or after a crash, so it may be behind")
        }),
    }
}

/// A restored topology may name an earlier run than the folder's last two.
fn has_been_restored(identity: &Identity, topology: &Topology) -> bool {
    topology.restored.is_some_and(|restored| (restored.from..restored.at).contains(&identity.joined_at))
}

/// What the files held, once they have been read.
pub struct Loaded {
    pub position: Position,
    pub incarnation: Option<Incarnation>,
    pub keys: usize,
    pub has_aof: bool,
}

#[derive(Debug, Default, PartialEq)]
pub struct Finding {
    /// The keys are not from this group's log, so their position means nothing here.
    pub is_foreign: bool,
    /// Nor are their transactions this group's.
    pub has_foreign_ledger: bool,
    pub doubt: Option<String>,
}

/// Compares the files with what the folder's identity said at the start. `epoch` is the group's.
pub fn judge_files(claim: &Claim, loaded: &Loaded, incarnation: Option<Incarnation>, epoch: u64) -> Finding {
    let (identity, position) = (&claim.identity, loaded.position);
    let is_of_other_group = match loaded.incarnation {
        Some(stamp) => Some(stamp) != incarnation && Some(stamp) != identity.incarnation,
        None => !claim.is_known || position.epoch > epoch,
    };
    let is_unstamped = loaded.incarnation.is_none() && identity.is_always_stamped;
    let is_foreign = is_of_other_group || is_unstamped || position.is_blank();
    let holds = if position.is_blank() { "nothing of the group's".into() } else { format!("the log up to {position}") };
    let doubt = if !claim.is_known {
        None
    } else if is_foreign && loaded.keys > 0 {
        Some(format!("its files hold {} keys that are not from the log of group {}", loaded.keys, identity.group))
    } else if (if is_foreign { Position::default() } else { position }) < identity.floor {
        Some(format!("its files hold {holds}, where they once reached {}", identity.floor))
    } else if identity.runs.is_empty() && loaded.has_aof && position.is_blank() && identity.last_change > 0 {
        Some("its folder has no AOF, though it has been part of the group".into())
    } else {
        None
    };
    Finding { is_foreign, has_foreign_ledger: is_of_other_group, doubt }
}
