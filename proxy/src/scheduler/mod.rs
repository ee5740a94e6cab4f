//! The hot path: when each request leaves for a server, and its reply put back in order.
//!
//! Every request that has been taken and not yet answered is an op in its client's queue. Most travel on shared links,
//! many at a time. Three rules keep a client's order on each key:
//!
//! 1. An op leaves only if it could not overtake those that are out, by the rules in `order`.
//! 2. Once one is refused, the client sends nothing until all that it has sent is answered or refused. Then the refused
//!    ones go again, in order. (The server sees to it that none was overtaken meanwhile.)
//! 3. An op that a task runs is first in its queue, and nothing leaves before it ends.

mod batching;
mod op;
mod order;
mod pipelines;
mod queue;
mod recover;
mod replies;
mod retry;
mod router;
mod spread;

pub use self::pipelines::{Scheduler, Submitted};
pub use self::recover::Escalated;
