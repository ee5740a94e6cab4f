//! Holds Kiloslot against real Redis.

mod table;
