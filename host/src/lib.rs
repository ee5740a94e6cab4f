//! All that a process asks of its machine: clocks, files, sockets, threads, tasks, signals and random bytes.
//!
//! Each call goes to the operating system, unless a [`machine::Machine`] is installed on the calling thread. That is how
//! the simulator runs the shipped code. The names are those of std, mio and tokio, and `clippy.toml` bars the originals.
//!
//! What does no I/O needs no seam: `tokio::sync`, `tokio::select!`, `fastrand` and `HashMap` are used as they are.

#![expect(clippy::disallowed_methods, clippy::disallowed_types, reason = "this is the real side of the seams")]

pub mod beat;
pub mod fs;
pub mod machine;
pub mod mpsc;
pub mod net;
pub mod poll;
pub mod process;
pub mod task;
pub mod thread;
pub mod time;
