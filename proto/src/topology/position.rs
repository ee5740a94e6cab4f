//! A place in a group's log.

use serde::{Deserialize, Serialize};

/// How far a copy has come. Of two copies of a group, the one with the higher position is the newer.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Position {
    /// The epoch whose primary wrote the end of its log. It is 0 for a copy that holds nothing from the group.
    pub epoch: u64,
    /// The length of its log in bytes.
    pub offset: u64,
}

impl Position {
    pub fn is_blank(self) -> bool {
        self.epoch == 0
    }
}

impl std::fmt::Display for Position {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "offset {} of epoch {}", self.offset, self.epoch)
    }
}
