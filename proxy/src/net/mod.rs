//! Sockets of every kind behind one type, and the listeners that yield them.

mod listener;
mod socket;

pub use listener::{Accepted, Listener};
pub use socket::Socket;
