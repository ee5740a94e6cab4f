//! A worker's connections to servers. docs/protocols.md describes what is said on them.
//!
//! A link knows nothing of clients or slots' owners. It reports what became of a shared link's requests to a
//! [`Requester`], of a call through that call's channel, and all else as an [`Event`].

mod admission;
mod calls;
mod context;
mod dialer;
mod events;
mod health;
mod in_flight;
mod link;
mod pool;
mod receive;

pub use self::calls::{Call, Confirmation, Deadlines, Outcome, Receipt, Receipts, WireId};
pub use self::context::{Identity, Sender};
pub use self::dialer::Dialer;
pub use self::events::{Answer, Event, Requester, Unready};
pub use self::health::Assignment;
pub use self::pool::Links;
