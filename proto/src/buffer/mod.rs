//! A connection's buffers. They know `Read` and `Write`, and nothing of sockets.

mod output;
mod read;

pub use output::OutputQueue;
pub(crate) use output::Splices;
pub use read::ReadBuffer;

/// From this size on, a value is passed by reference. Below it a copy costs less than an allocation and an `iovec`.
pub const BY_REFERENCE_BYTES: usize = 16 * 1024;

/// A buffer that has grown beyond this is given back as soon as it is empty.
const KEEP_BYTES: usize = 256 * 1024;
