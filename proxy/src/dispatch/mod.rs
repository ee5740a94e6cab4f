//! Decides which way each request takes: to the scheduler, to a handler, into a MULTI block, or back with an error.

mod dispatcher;
mod gates;
mod handlers;
mod monitor;
mod multi;
mod submit;
mod traffic;
mod turn;

pub use self::dispatcher::Dispatcher;
pub use self::turn::Turn;
