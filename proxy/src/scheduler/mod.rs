//! The hot path: when each request leaves for a server, and its reply put back in order.
//!
//! Every request that has been taken and not yet answered is an op in its client's queue. Most travel on shared links,
//! many at a time. Three rules keep a client's order on each key:
//!
//! 1. An op leaves only if it could not overtake those that are out, by the rules in `order`.
//! 2. Once one is refused, the client sends nothing until all that it has sent is answered or refused. Then the refused
//!    ones go again, in order. (The server sees to it that none was overtaken meanwhile.)
//! 3. An op that needs a call waits until it is first in its queue, and nothing leaves before that call ends. The ops
//!    that are queued behind it go in the same call, as a *run*.

mod batching;
mod op;
mod order;
mod pipelines;
mod queue;
mod recover;
mod replies;
mod retry;
mod router;
mod runs;
mod spread;
mod submission;
mod submit;

pub use self::pipelines::Scheduler;
pub use self::runs::Escalated;
pub use self::submission::{Reach, Submission};
pub use self::submit::Submitted;
