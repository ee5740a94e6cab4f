//! The slow path: commands that take several steps, or may wait, written as `async fn`s that the worker polls.
//!
//! A task cannot touch its client, a link or another task. Through its [`Task`] it reads the routes and the time, and
//! leaves requests for the worker, which `port` lists. What it has found is its result.
//!
//! It always runs to its end, even if the client leaves, so it never has to clean up after being dropped.

mod homes;
mod port;
mod runner;
mod task;

pub use self::runner::{Report, Tasks};
pub use self::task::{Backoff, CallOptions, Task};
