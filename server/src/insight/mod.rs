//! What operators are told about keys: the hottest, the biggest, and any one by name.

pub mod heat;
pub mod known;
pub mod sizes;
