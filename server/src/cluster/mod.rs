//! Being a member of a group: the data folder's identity, joining, and following the topology.
//!
//! ```text
//! coordinator ──watch──▶ side thread ──mail──▶ keyspace thread ──▶ ownership, role, moves
//!   dashboard ◀─report── side thread ◀──────────────┘
//! ```

mod claim;
mod folder;
mod join;
pub mod settings;

use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use kiloslot_coordinator::{Coordinator, Watch};
use kiloslot_host::task;
use kiloslot_host::time::Instant;
use kiloslot_proto::control::Report;
use kiloslot_proto::topology::{GroupId, Level, RunId, ServerId, Topology};
use tokio::sync::watch;

pub use self::claim::Loaded;
pub use self::folder::Folder;
pub use self::join::join;

/// The controller asks again as soon as it has an answer, and gets one four times a second during moves.
const ATTENDANCE_LIMIT: Duration = Duration::from_millis(750);

/// What all threads know about this server's place in its cluster.
pub struct Membership {
    pub coordinator: Coordinator,
    /// The newest topology that is fit to follow. The keyspace thread may not have acted on it yet.
    pub watch: Watch,
    /// The newest that it has acted on.
    pub adopted: watch::Sender<Arc<Topology>>,
    pub group: GroupId,
    pub server: ServerId,
    pub run: RunId,
    pub folder: Arc<Folder>,
    /// Runs the tasks that talk to other processes, on the side thread.
    pub runtime: task::Handle,
    /// Kept fresh by the keyspace thread, which wakes its readers only for news.
    pub report: watch::Sender<Report>,
    /// Whether the controller is listening.
    pub controller: Attendance,
    /// When the keyspace thread last came round its loop.
    pub pulse: Attendance,
}

impl Membership {
    pub fn topology(&self) -> Arc<Topology> {
        self.watch.borrow().clone()
    }

    /// The group's epoch, if `topology` has this very run as its primary.
    pub fn epoch_led_in(&self, topology: &Topology) -> Option<u64> {
        epoch_led_by(self.run, self.group, topology)
    }
}

pub fn epoch_led_by(run: RunId, group: GroupId, topology: &Topology) -> Option<u64> {
    let group = topology.groups.get(&group)?;
    group.serving().filter(|primary| primary.run == run).and(Some(group.epoch))
}

/// When somebody was last heard from.
#[derive(Default)]
pub struct Attendance(Mutex<Option<Instant>>);

impl Attendance {
    pub fn is_listening(&self) -> bool {
        self.silence().is_some_and(|silence| silence < ATTENDANCE_LIMIT)
    }

    pub fn silence(&self) -> Option<Duration> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).map(|heard| heard.elapsed())
    }

    pub fn set(&self, asked: Option<Instant>) {
        *self.0.lock().unwrap_or_else(PoisonError::into_inner) = asked;
    }
}

/// Why a link or a peer is refused.
pub fn too_old(spoken: Level, level: Level) -> String {
    format!("the cluster is at level {level}, and this process speaks level {spoken}: upgrade it")
}
