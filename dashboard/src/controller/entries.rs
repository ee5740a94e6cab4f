//! Keeping the servers' entries in the topology true.

use kiloslot_host::time::Instant;
use kiloslot_proto::topology::{Level, Server, Standing, Topology};

use super::Action;
use crate::observations::Observations;

pub fn decide(topology: &Topology, seen: &Observations, now: Instant) -> Vec<Action> {
    let report = |server: &Server| seen.of(server)?.live_report(now);
    let mut actions = Vec::new();
    for (&id, group) in &topology.groups {
        for server in &group.servers {
            let has_its_address = |other: &Server| other.addr == server.addr && report(other).is_some();
            let is_replaced = (server.standing == Standing::Behind && report(server).is_none())
                && (group.serving().is_some() && group.servers.iter().any(has_its_address));
            match report(server).filter(|report| report.copy.epoch > 0) {
                Some(report) if report.keeps_no_files != server.keeps_no_files && topology.level() > Level::FIRST => {
                    actions.push(Action::NoteFiles { group: id, run: server.run, keeps_none: report.keeps_no_files });
                }
                // Its volume was lost, and the group has gone on without it. Its folder could still join anew.
                None if is_replaced => actions.push(Action::ForgetServer { group: id, server: server.clone() }),
                _ => {}
            }
        }
    }
    actions
}
