//! Holds Kiloslot against real Redis.

mod cases;
mod differential;
mod lua;
mod table;
mod target;
mod types;
