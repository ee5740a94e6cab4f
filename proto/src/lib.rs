//! The vocabulary that Kiloslot's processes share.

pub mod buffer;
pub mod link;
pub mod resp;
pub mod slot;
