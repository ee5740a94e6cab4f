//! One storage server as its clients and links see it. What its commands answer is held against Redis in tests/compat.

mod clients;
mod limits;
mod links;
mod memory;
mod messages;
mod process;
mod transactions;
