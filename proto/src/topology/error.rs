use super::{GroupId, MoveId, ServerId};

/// Why a change was not made. The topology is as it was.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("there is no group {0}")]
    UnknownGroup(GroupId),
    #[error("groups are numbered from 1")]
    GroupZero,
    #[error("the slots can be split over 1 to 1024 groups, not {0}")]
    GroupCount(usize),
    #[error("group {group} still owns {slots} slots: drain it first")]
    GroupOwnsSlots { group: GroupId, slots: usize },
    #[error("group {0} takes part in a move: wait for it or cancel it first")]
    GroupIsMoving(GroupId),
    #[error("group {0} has no primary: start a server with --group {0}")]
    NoPrimary(GroupId),
    #[error("group {group} has no server {server}")]
    UnknownServer { group: GroupId, server: ServerId },
    #[error("server {0} is its group's primary: promote another first")]
    IsPrimary(String),
    #[error("server {0} is the last one that holds all of its group's writes")]
    LastInSync(String),
    #[error("server {0} is not in sync, so it may lack acknowledged writes")]
    NotInSync(String),
    #[error("server {0} has restarted since")]
    OtherRun(String),
    #[error("group {group} is at epoch {current}, not {expected}")]
    OtherEpoch { group: GroupId, expected: u64, current: u64 },
    #[error("the slots already have owners")]
    AlreadyAssigned,
    #[error("the slots have no owners yet")]
    NotAssigned,
    #[error("slot {slot} is already moving to group {to}")]
    AlreadyMoving { slot: u16, to: GroupId },
    #[error("there is no move {0}")]
    UnknownMove(MoveId),
    #[error("move {0} is paused or has an attempt under way")]
    MoveIsBusy(MoveId),
    #[error("an attempt takes some of the slots that move {0} has left")]
    NotInMove(MoveId),
    #[error("that attempt is over")]
    AttemptIsOver,
    #[error("the coordinator holds another cluster under this name")]
    OtherCluster,
    #[error("the coordinator has a newer topology in which slots have other owners: move them back instead")]
    SlotsHaveMoved,
    #[error("{0} has seen a newer topology than that export: restore a newer one, or accept the loss with --force")]
    OlderThanServer(String),
    #[error("{0} has not confirmed the new level")]
    NotConfirmed(String),
    #[error("{addr} has `databases {own}`, and the cluster's other servers have {others}: all must have the same")]
    OtherDatabases { addr: String, own: usize, others: usize },
    #[error("group {0} was removed and made anew meanwhile")]
    OtherIncarnation(GroupId),
    #[error("{0} needs a higher level than this cluster's: run `kiloslot admin upgrade finish`")]
    AboveLevel(&'static str),
    #[error("there is no user {0:?}")]
    UnknownUser(String),
    #[error("the cluster has no setting {0:?} of its own")]
    NotSet(String),
}
