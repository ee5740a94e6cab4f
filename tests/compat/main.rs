//! Holds Kiloslot against real Redis.

mod access;
mod cases;
mod commands;
mod differential;
mod lua;
mod manual;
mod newer;
mod scripting;
mod settings;
mod table;
mod target;
mod tracking;
mod types;
