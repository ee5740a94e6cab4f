//! The states of a worker in which a command may not run, whoever sends it.

use kiloslot_proto::commands::Flags;
use kiloslot_proto::session::Pause;

use crate::clock::Micros;

#[derive(Default)]
pub struct Gates {
    pause: Option<Pause<Micros>>,
    /// The clients whose scripts have made the proxy busy, each with the error for all others.
    busy: Vec<(u64, Vec<u8>)>,
    /// `maxmemory` has changed or an EXEC was refused for it, and no server has had room since.
    may_be_full: bool,
}

impl Gates {
    #[inline]
    pub fn are_open(&self) -> bool {
        self.pause.is_none() && self.busy.is_empty()
    }

    /// `None` ends all pauses.
    pub fn pause(&mut self, pause: Option<Pause<Micros>>) {
        self.pause = pause.map(|pause| pause.after(self.pause));
    }

    pub fn is_paused(&self) -> bool {
        self.pause.is_some()
    }

    /// Says whether a pause has just ended.
    pub fn expire_pause(&mut self, now: Micros) -> bool {
        self.pause.take_if(|pause| pause.until <= now).is_some()
    }

    pub fn set_busy(&mut self, client_number: u64, error: Option<Vec<u8>>) {
        self.busy.retain(|(owner, _)| *owner != client_number);
        self.busy.extend(error.map(|error| (client_number, error)));
    }

    pub(super) fn holds(&self, flags: Flags) -> bool {
        self.pause.is_some_and(|pause| pause.holds(flags))
    }

    pub(super) fn busy_error(&self, flags: Flags) -> Option<&[u8]> {
        self.busy.first().filter(|_| !flags.contains(Flags::ALLOW_BUSY)).map(|(_, error)| &error[..])
    }

    pub(super) fn may_be_full(&self) -> bool {
        self.may_be_full
    }

    pub(super) fn set_may_be_full(&mut self, may_be_full: bool) {
        self.may_be_full = may_be_full;
    }
}
