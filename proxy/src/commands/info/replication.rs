//! The section on replication: one primary whose log is all groups' logs together, with all their replicas.

use kiloslot_proto::across::info::{Fields, fields_of, parts_of};
use kiloslot_proto::topology::Topology;

use super::fields;

fn number(text: &str, field: &str) -> u64 {
    fields_of(text, "Replication").find(|it| it.0 == field).and_then(|it| it.1.parse().ok()).unwrap_or(0)
}

/// `texts` are the primaries' INFO.
pub fn section(topology: &Topology, texts: &[String]) -> Fields {
    let sum = |field| texts.iter().map(|text| number(text, field)).sum::<u64>();
    let (offset, kept) = (sum("master_repl_offset"), sum("repl_backlog_histlen"));
    let mut replicas = Fields::new();
    for text in texts {
        // So that a replica is as far behind the sum as it is behind its own primary.
        let others = offset - number(text, "master_repl_offset");
        for (_, line) in fields_of(text, "Replication").filter(|it| it.1.starts_with("ip=")) {
            let parts = parts_of(line).map(|(part, value)| match value.parse::<u64>() {
                Ok(own) if part == "offset" => format!("offset={}", own + others),
                _ => format!("{part}={value}"),
            });
            replicas.push((format!("slave{}", replicas.len()), Vec::from_iter(parts).join(",")));
        }
    }
    let log = fields! {
        "master_failover_state" => "no-failover",
        "master_replid" => format!("{:0>40}", topology.id),
        "master_replid2" => "0".repeat(40),
        "master_repl_offset" => offset,
        "second_repl_offset" => -1,
        "repl_backlog_active" => sum("repl_backlog_active").min(1),
        "repl_backlog_size" => sum("repl_backlog_size"),
        "repl_backlog_first_byte_offset" => if kept == 0 { 0 } else { offset.saturating_sub(kept) + 1 },
        "repl_backlog_histlen" => kept,
    };
    [fields! { "role" => "master", "connected_slaves" => replicas.len() }, replicas, log].concat()
}
