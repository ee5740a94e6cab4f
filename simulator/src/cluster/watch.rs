//! Every version of the topology, as the coordinator stored it.

use std::cell::RefCell;
use std::sync::Arc;
use std::time::Duration;

use kiloslot_proto::topology::{Server, Standing, Topology};
use tokio::sync::{Notify, mpsc};

use super::Cluster;
use crate::say;
use crate::world::now;
use crate::world::trace::{self, Detail, count};

#[derive(Default)]
pub struct Timeline {
    versions: RefCell<Vec<(Duration, Arc<Topology>)>>,
    pub changed: Notify,
}

impl Timeline {
    pub fn newest(&self) -> Option<Arc<Topology>> {
        self.versions.borrow().last().map(|(_, topology)| topology.clone())
    }

    pub fn all(&self) -> Vec<Arc<Topology>> {
        self.versions.borrow().iter().map(|(_, topology)| topology.clone()).collect()
    }

    /// Whether `differs` holds of any two versions in a row, of which the second came after `time`.
    pub fn has_changed_since(&self, time: Duration, differs: impl Fn(&Topology, &Topology) -> bool) -> bool {
        self.versions.borrow().windows(2).any(|pair| pair[1].0 > time && differs(&pair[0].1, &pair[1].1))
    }
}

impl Cluster {
    pub(super) async fn follow_topology(&self, mut stored: mpsc::UnboundedReceiver<Arc<Topology>>) {
        while let Some(topology) = stored.recv().await {
            if trace::shows(Detail::Events) {
                say!("topology", "{}", describe(&topology));
            }
            let before = self.topology();
            count_changes(&before, &topology);
            self.timeline.versions.borrow_mut().push((now(), topology.clone()));
            self.note_topology(&before, &topology);
            self.timeline.changed.notify_waiters();
        }
    }
}

fn count_changes(before: &Topology, after: &Topology) {
    let ended = before.attempts().filter(|(_, attempt)| after.attempts().all(|(_, it)| it != *attempt));
    for (m, attempt) in ended {
        let is_committed = attempt.slots.is_subset(&after.slots_of(m.to));
        count("topology", if is_committed { "batch of a move committed" } else { "batch of a move aborted" });
    }
    if before.is_assigned() && before.level() < after.level() {
        count("topology", "level raised");
    }
    for (id, group) in &after.groups {
        let Some(old) = before.groups.get(id).filter(|old| 0 < old.epoch && old.epoch < group.epoch) else { continue };
        let name = match group.primary.and_then(|id| old.server(id)).map(|server| server.standing) {
            Some(Standing::InSync) => "in-sync replica promoted",
            Some(Standing::Restarted) => "restarted member promoted",
            _ => "outsider promoted",
        };
        count("topology", name);
    }
}

/// `*` marks a primary, `?` a member that has restarted, and `-` a server that is behind.
fn describe(topology: &Topology) -> String {
    let mut text = format!("version {}", topology.version);
    for (&id, group) in &topology.groups {
        let name = |server: &Server| {
            let host = server.addr.split(['.', ':']).nth(3).unwrap_or_default();
            let standing = match server.standing {
                Standing::InSync => "",
                Standing::Restarted => "?",
                Standing::Behind => "-",
            };
            format!("{}{host}{standing}", if group.primary == Some(server.id) { "*" } else { "" })
        };
        let servers = Vec::from_iter(group.servers.iter().map(name)).join(" ");
        text += &format!(" | g{id} epoch {} [{servers}] {:.40}", group.epoch, topology.slots_of(id).to_string());
    }
    for m in &topology.moves {
        let attempt = m.attempt.map(|it| format!(", attempt {} at {:.40}", it.id, it.slots.to_string()));
        text += &format!(" | move {} g{} to g{}{}", m.id, m.from, m.to, attempt.unwrap_or_default());
    }
    text
}
