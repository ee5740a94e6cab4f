//! The states of the server in which a command may not run.

use kiloslot_data::config::Config;
use kiloslot_data::db::Expiry;
use kiloslot_data::error::Error;
use kiloslot_host::time::Instant;
use kiloslot_proto::commands::Flags;
use kiloslot_proto::link::Refusal;
use kiloslot_proto::session::Pause;

use crate::session::Session;

/// The flags of commands whose replies may reflect the data.
pub const SEES_DATA: Flags = Flags::WRITE.union(Flags::READONLY).union(Flags::MAY_REPLICATE);

/// Why a request did not run. It has changed nothing.
#[derive(Debug)]
pub enum Stop {
    Error(Error),
    /// It may be able to run later, or on another server.
    Refused(Refusal),
    /// It needs keys of another group.
    Beyond,
}

impl From<Error> for Stop {
    fn from(error: Error) -> Self {
        Stop::Error(error)
    }
}

impl From<Refusal> for Stop {
    fn from(refusal: Refusal) -> Self {
        Stop::Refused(refusal)
    }
}

/// They change only through [`Shard::change_gates`](super::Shard::change_gates).
#[derive(Default)]
pub struct Gates {
    /// The data is not all there yet.
    pub loading: bool,
    /// The server follows a primary: it neither expires nor evicts keys, and as a rule takes no writes.
    pub replica: bool,
    /// A replica has no link to its primary.
    pub primary_lost: bool,
    /// The server is between roles. Links are refused and clients wait, as far as they need the data.
    pub suspended: bool,
    /// What clients are told while a script runs for too long.
    pub busy: Option<Error>,
    pub pause: Option<Pause<Instant>>,
    /// Writes wait a moment: for the AOF's base, or for a replica to take over from a server whose disk has failed.
    pub writes_wait: bool,
    /// What writes are told, for each [`Obstacle`] that stands.
    pub obstacles: [Option<Error>; 3],
    /// The process ends after this pass, which a running script must heed.
    pub stopping: bool,
    /// Whether any of the above is set.
    any: bool,
}

#[derive(Clone, Copy)]
pub enum Obstacle {
    Disk,
    /// For `min-replicas-to-write`.
    TooFewReplicas,
    /// For `min-in-sync`.
    TooFewInSync,
}

impl Gates {
    /// Whether the server acts as a primary.
    pub fn leads(&self) -> bool {
        !(self.loading || self.replica || self.suspended)
    }

    /// Whether keys may go by themselves now.
    pub fn may_delete(&self) -> bool {
        self.leads() && self.pause.is_none() && self.busy.is_none()
    }

    #[inline]
    pub(super) fn expiry(&self) -> Expiry {
        if !self.any || self.may_delete() { Expiry::Delete } else { Expiry::Hide }
    }

    pub(super) fn change(&mut self, change: impl FnOnce(&mut Gates)) {
        change(self);
        let has_obstacle = self.obstacles.iter().any(Option::is_some);
        self.any = !self.leads() || self.busy.is_some() || self.pause.is_some() || self.writes_wait || has_obstacle;
    }

    /// Why no write may run now.
    pub(super) fn write_error(&self, config: &Config) -> Option<Error> {
        if self.replica {
            let is_read_only = config.replica_read_only || config.coordinator.is_some();
            return is_read_only.then_some(Error::fixed("READONLY You can't write against a read only replica."));
        }
        self.obstacles.iter().flatten().next().cloned()
    }

    pub fn hides_stale_data(&self, config: &Config) -> bool {
        self.replica && self.primary_lost && !config.replica_serve_stale_data
    }

    #[inline]
    pub(super) fn check(&self, session: &Session, flags: Flags, config: &Config) -> Result<(), Stop> {
        if self.any { self.check_each(session, flags, config) } else { Ok(()) }
    }

    fn check_each(&self, session: &Session, flags: Flags, config: &Config) -> Result<(), Stop> {
        let sees_data = flags.intersects(SEES_DATA);
        let may_write = flags.intersects(Flags::MAY_WRITE);
        if session.is_link() && sees_data {
            let is_stale = self.replica && (may_write || self.primary_lost || !session.reads_replica);
            if is_stale || self.suspended {
                return Err(Refusal::NotPrimary.into());
            } else if self.loading {
                return Err(Refusal::Loading.into());
            }
        }
        if self.suspended && sees_data && !self.loading {
            return Err(Refusal::NotPrimary.into());
        } else if self.writes_wait && may_write && self.leads() {
            return Err(Refusal::Sealed.into());
        } else if let Some(error) = self.write_error(config).filter(|_| flags.contains(Flags::WRITE)) {
            return Err(error.into());
        }
        if !session.is_link() {
            if self.hides_stale_data(config) && !flags.contains(Flags::STALE) {
                return Err(Error::PRIMARY_DOWN.into());
            } else if self.loading && !flags.contains(Flags::LOADING) {
                return Err(Refusal::Loading.into());
            }
        }
        if let Some(busy) = self.busy.as_ref().filter(|_| !flags.contains(Flags::ALLOW_BUSY)) {
            return Err(busy.clone().into());
        }
        let is_paused = |pause: Pause<Instant>| pause.holds(flags) && (sees_data || !session.is_link());
        if self.pause.is_some_and(is_paused) { Err(Refusal::Sealed.into()) } else { Ok(()) }
    }
}
