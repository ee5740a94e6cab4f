//! Slots move while they are written to, and while processes die.

mod simulation;
