//! Which of a client's ops may be out together.

/// Ops that differ in this might overtake each other.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Lane {
    pub routes_generation: u32,
    pub to_replicas: bool,
    /// Under strict ordering, the one slot. Even on one link, a request may run while an earlier one is refused.
    pub slot: u16,
}

/// What the ops that are out demand of the next.
#[derive(Default)]
pub struct Order {
    lane: Lane,
    /// A read that is split over groups may have to be repeated as a whole, so only reads may follow it until it is
    /// answered, and they are repeated with it.
    split_reads: usize,
}

impl Order {
    #[inline]
    pub fn lane(&self) -> Lane {
        self.lane
    }

    /// Whether an op may join those that are out.
    #[inline]
    pub fn admits(&self, lane: Lane, is_read: bool) -> bool {
        lane == self.lane && (is_read || self.split_reads == 0)
    }

    #[inline]
    pub fn enter(&mut self, lane: Lane) {
        self.lane = lane;
    }

    pub fn note_split_read_sent(&mut self) {
        self.split_reads += 1;
    }

    pub fn note_split_read_settled(&mut self) {
        self.split_reads -= 1;
    }
}
