//! Log that is kept for a while beyond `repl-backlog-size`, for backups that are about to ask for it.

use kiloslot_engine::backup::Start;

use super::feed::TICKS_PER_SECOND;

const MOST_BYTES: u64 = 64 << 20;

/// Why a backup is expected.
#[derive(Clone, Copy)]
pub enum Cause {
    LostLink,
    Promotion,
    /// The group gets its first slots.
    Debut,
}

#[derive(Default)]
pub struct Reserve {
    /// The offset from which the log is kept, and for how many more ticks.
    kept: Option<(u64, u64)>,
    /// The last place at which the group was seen to own no slot.
    debut: Option<Start>,
}

impl Reserve {
    pub fn keep(&mut self, offset: u64, cause: Cause) {
        let seconds = match cause {
            Cause::LostLink => 30,
            Cause::Promotion | Cause::Debut => 10,
        };
        let (earlier, left) = self.kept.unwrap_or((offset, 0));
        self.kept = Some((earlier.min(offset), left.max(seconds * TICKS_PER_SECOND)));
    }

    pub fn keep_debut(&mut self, start: Start) {
        self.keep(start.offset, Cause::Debut);
        self.debut = Some(start);
    }

    pub fn debut(&self) -> Option<&Start> {
        self.debut.as_ref()
    }

    pub fn is_empty(&self) -> bool {
        self.kept.is_none()
    }

    /// Where the backlog must start, if others need it from `needed` on.
    #[inline]
    pub fn extend(&mut self, needed: u64) -> u64 {
        self.kept.take_if(|(offset, _)| needed.saturating_sub(*offset) > MOST_BYTES);
        self.kept.map_or(needed, |(offset, _)| offset.min(needed))
    }

    pub fn tick(&mut self) {
        self.kept = self.kept.and_then(|(offset, ticks)| Some((offset, ticks.checked_sub(1)?)));
    }
}
