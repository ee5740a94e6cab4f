//! Failover: the decision code in a simulation, and real processes under faults.

mod simulation;
