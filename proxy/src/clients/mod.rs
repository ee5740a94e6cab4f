//! Clients' connections: reading their requests, writing their replies and closing them.
//!
//! What a request means is up to a [`Consumer`].

mod client;
mod reader;
mod table;

pub use self::client::{Client, Intake, UNREAD_BYTES};
pub use self::reader::{Consumer, Flow, Reader};
pub use self::table::Clients;
