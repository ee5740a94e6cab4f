//! The states of the server and of a session in which a command may not run.

use std::time::Duration;

use kiloslot_host::time::Instant;
use kiloslot_proto::acl::Place;
use kiloslot_proto::commands::{Command, Flags, id};
use kiloslot_proto::link::Refusal;
use kiloslot_proto::resp::Protocol;

use super::Stop;
use super::prelude::*;
use super::routes::SEES_DATA;
use crate::db::Expiry;

/// Change these with [`Engine::change_gates`].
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
    pub pause: Option<Pause>,
    /// Writes wait a moment: for the AOF's base, or for a replica to take over from a server whose disk has failed.
    pub writes_wait: bool,
    /// What writes are told, for each [`Obstacle`] that stands.
    pub obstacles: [Option<Error>; 2],
    /// Whether any of the above is set.
    any: bool,
    /// No room could be made for the command that passed last.
    pub out_of_memory: bool,
}

#[derive(Clone, Copy)]
pub enum Obstacle {
    Disk,
    TooFewReplicas,
}

/// CLIENT PAUSE.
#[derive(Clone, Copy)]
pub struct Pause {
    pub until: Instant,
    pub writes_only: bool,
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

    pub(super) fn expiry(&self) -> Expiry {
        if self.may_delete() { Expiry::Delete } else { Expiry::Hide }
    }
}

impl Engine {
    /// Changes the gates, and lets waiting requests and blocked clients hear of it.
    pub fn change_gates(&mut self, change: impl FnOnce(&mut Gates)) {
        let was_leading = self.gates.leads();
        change(&mut self.gates);
        let gates = &mut self.gates;
        let leads = gates.leads();
        gates.any = !leads
            || gates.busy.is_some()
            || gates.pause.is_some()
            || gates.writes_wait
            || gates.obstacles.iter().any(Option::is_some);
        // A script that has become busy goes on as it began.
        if gates.busy.is_none() && self.applying.is_none() {
            self.db.expiry = gates.expiry();
        }
        self.refresh_listeners();
        self.retry_stalled_waiters();
        self.clients.wake_parked();
        if leads != was_leading {
            self.role_changed(leads);
        }
    }

    pub fn set_obstacle(&mut self, obstacle: Obstacle, error: Option<Error>) {
        if self.gates.obstacles[obstacle as usize] != error {
            self.change_gates(|gates| gates.obstacles[obstacle as usize] = error);
        }
    }

    /// As in Redis, a second pause can only make the first longer and stricter.
    pub fn pause(&mut self, duration: Duration, writes_only: bool) {
        let until = Instant::now() + duration.min(Duration::from_secs(u32::MAX.into()));
        let pause = self.gates.pause.map_or(Pause { until, writes_only }, |earlier| Pause {
            until: earlier.until.max(until),
            writes_only: earlier.writes_only && writes_only,
        });
        self.change_gates(|gates| gates.pause = Some(pause));
        self.after(duration, |engine| {
            engine.change_gates(|gates| gates.pause = gates.pause.filter(|pause| pause.until > Instant::now()));
        });
    }

    /// Whether this session may send this command at all.
    #[inline]
    pub(super) fn check_session(&mut self, session: &mut Session, command: &Command, request: Request) -> Result<()> {
        if !session.authenticated {
            self.check_stranger(session, command)?;
        }
        if self.access.has_limits() && session.kind == Kind::Client {
            let place = if session.multi.is_some() { Place::Multi } else { Place::TopLevel };
            let permission = self.check_permission(session, command, request, place);
            permission.map_err(|denial| Error::with_code(denial.error(command)))?;
        }
        if !session.subscriptions.is_empty() { check_subscriber(session, command) } else { Ok(()) }
    }

    /// Whether a command with these flags, or a MULTI block with their union, may run now. Makes room for it.
    #[inline]
    pub fn check_gates(&mut self, session: &Session, flags: Flags) -> Result<(), Stop> {
        self.gates.out_of_memory = self.db.config.maxmemory > 0 && !self.make_room();
        if self.gates.out_of_memory && flags.contains(Flags::DENY_OOM) {
            return Err(Error::OUT_OF_MEMORY.into());
        }
        if self.gates.any { self.check_closed_gates(session, flags) } else { Ok(()) }
    }

    /// Why no write may run now. Scripts ask this at their first write.
    pub fn write_error(&self) -> Option<Error> {
        if self.gates.replica {
            let is_read_only = self.db.config.replica_read_only || self.is_grouped();
            return is_read_only.then_some(Error::fixed("READONLY You can't write against a read only replica."));
        }
        self.gates.obstacles.iter().flatten().next().cloned()
    }

    fn check_closed_gates(&self, session: &Session, flags: Flags) -> Result<(), Stop> {
        let (gates, sees_data) = (&self.gates, flags.intersects(SEES_DATA));
        let may_write = flags.intersects(Flags::WRITE | Flags::MAY_REPLICATE);
        if session.is_link() && sees_data {
            let is_stale = gates.replica && (may_write || gates.primary_lost || !session.reads_replica);
            if is_stale || gates.suspended {
                return Err(Refusal::NotPrimary.into());
            } else if gates.loading {
                return Err(Refusal::Loading.into());
            }
        }
        if gates.suspended && sees_data && !gates.loading {
            return Err(Refusal::NotPrimary.into());
        } else if gates.writes_wait && may_write && gates.leads() {
            return Err(Refusal::Sealed.into());
        } else if let Some(error) = self.write_error().filter(|_| flags.contains(Flags::WRITE)) {
            return Err(error.into());
        }
        if !session.is_link() {
            if gates.replica
                && gates.primary_lost
                && !self.db.config.replica_serve_stale_data
                && !flags.contains(Flags::STALE)
            {
                return Err(Error::PRIMARY_DOWN.into());
            } else if gates.loading && !flags.contains(Flags::LOADING) {
                return Err(Refusal::Loading.into());
            }
        }
        if let Some(busy) = gates.busy.as_ref().filter(|_| !flags.contains(Flags::ALLOW_BUSY)) {
            return Err(busy.clone().into());
        }
        let is_paused = |pause: Pause| may_write || (!pause.writes_only && (sees_data || !session.is_link()));
        if gates.pause.is_some_and(is_paused) { Err(Refusal::Sealed.into()) } else { Ok(()) }
    }
}

/// In RESP2 a subscriber could not tell a reply from a message.
fn check_subscriber(session: &Session, command: &Command) -> Result<()> {
    const ALLOWED: [usize; 3] = [id("ping"), id("quit"), id("reset")];
    let is_restricted =
        session.kind == Kind::Client && session.protocol == Protocol::Resp2 && session.subscriptions.is_subscriber();
    if is_restricted && !ALLOWED.contains(&command.id) && !command.name.ends_with("subscribe") {
        return Err(Error::new(format_args!(
            "Can't execute '{}': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET are allowed in this context",
            command.name
        )));
    }
    if session.kind == Kind::Client && session.subscriptions.is_monitor() && command.is(SEES_DATA) {
        return Err(Error::fixed("ERR Replica can't interact with the keyspace"));
    }
    Ok(())
}
