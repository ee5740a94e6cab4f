//! Processes: starting, holding and ending them, their signals, and catching one in the middle of its work.

use std::task::{Context, Poll, Waker};
use std::time::Duration;

use kiloslot_host::time::timeout;
use tokio::sync::oneshot;

use super::scheduler::{self, TaskId};
use super::{Node, running_process, world};

pub type Pid = usize;

/// That of clients, operators and faults.
pub const OUTSIDE: Pid = 0;

/// The parts of a process that can be held up one by one.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Lane {
    MainThread,
    OtherThreads,
    Tasks,
}

pub const ALL_LANES: &[Lane] = &[Lane::MainThread, Lane::OtherThreads, Lane::Tasks];

pub struct Processes {
    all: Vec<Process>,
    traps: Vec<Trap>,
}

#[derive(Default)]
struct Process {
    name: String,
    node: Node,
    is_dead: bool,
    /// How many faults hold each lane.
    holds: [u32; 3],
    held: Vec<TaskId>,
    memory: isize,
    /// Memory that it is made to believe it uses besides.
    ballast: usize,
    /// `None` until it listens for SIGTERM.
    signal_waker: Option<Waker>,
    is_signalled: bool,
}

struct Trap {
    victims: Vec<Pid>,
    /// Picks some of the marked branches. The victim that first reaches one is the only victim from then on.
    cue: Option<u64>,
    outputs_left: u64,
    sprung: oneshot::Sender<Hold>,
}

impl Processes {
    pub fn new() -> Self {
        Self { all: vec![Process { name: "outside".into(), ..Process::default() }], traps: Vec::new() }
    }

    pub fn name(&self, id: Pid) -> &str {
        &self.all[id].name
    }

    pub fn is_alive(&self, id: Pid) -> bool {
        !self.all[id].is_dead
    }

    /// The node and the memory of the process, if the task may run now.
    pub(super) fn admit(&mut self, id: Pid, lane: Lane, task: TaskId) -> Option<(Node, isize)> {
        let process = &mut self.all[id];
        if process.holds[lane as usize] > 0 {
            process.held.push(task);
            return None;
        }
        (!process.is_dead).then_some((process.node, process.memory))
    }

    pub(super) fn set_memory(&mut self, id: Pid, bytes: isize) {
        self.all[id].memory = bytes;
    }

    pub fn memory(&self, id: Pid) -> usize {
        self.all[id].memory.max(0) as usize
    }

    pub fn ballast(&mut self, id: Pid) -> &mut usize {
        &mut self.all[id].ballast
    }

    pub(super) fn poll_terminate(&mut self, id: Pid, cx: &mut Context) -> Poll<()> {
        self.all[id].signal_waker = Some(cx.waker().clone());
        if std::mem::take(&mut self.all[id].is_signalled) { Poll::Ready(()) } else { Poll::Pending }
    }

    pub(super) fn reach(&mut self, id: Pid, branch: &'static str) {
        let is_picked = |cue| {
            fastrand::Rng::with_seed(branch.bytes().fold(cue, |sum: u64, it| sum.rotate_left(7) ^ u64::from(it)))
                .u8(..5)
                == 0
        };
        for trap in self.traps.iter_mut().filter(|trap| trap.cue.is_some_and(is_picked) && trap.victims.contains(&id)) {
            (trap.victims, trap.cue) = (vec![id], None);
        }
    }

    fn spring(&mut self, id: Pid) -> Option<oneshot::Sender<Hold>> {
        self.traps.retain(|trap| !trap.sprung.is_closed());
        let counts_down = |trap: &mut Trap| {
            let is_watched = trap.cue.is_none() && trap.victims.contains(&id);
            is_watched && trap.outputs_left.checked_sub(1).map(|left| trap.outputs_left = left).is_none()
        };
        self.traps.extract_if(.., counts_down).next().map(|trap| trap.sprung)
    }
}

/// The process ends when `main` returns.
pub fn start(name: &str, node: Node, main: impl FnOnce() + 'static) -> Pid {
    let id = world().processes.with(|processes| {
        processes.all.push(Process { name: name.into(), node, ..Process::default() });
        processes.all.len() - 1
    });
    let main = move || {
        main();
        kill(id);
    };
    world().scheduler.with(|scheduler| scheduler.spawn_thread(id, Lane::MainThread, Box::new(main)));
    id
}

pub fn kill(id: Pid) {
    world().processes.with(|processes| processes.all[id].is_dead = true);
    world().network.with(|network| network.close_all(id));
    world().disks.with(|disks| disks.close_all(id));
}

/// SIGTERM. Returns false if the process has no handler yet, and so has to be killed.
pub fn terminate(id: Pid) -> bool {
    let waker = world().processes.with(|processes| {
        processes.all[id].is_signalled = true;
        processes.all[id].signal_waker.clone()
    });
    waker.map(Waker::wake).is_some()
}

/// Keeps lanes of a process from running, until it is dropped.
pub struct Hold {
    pub process: Pid,
    lanes: &'static [Lane],
}

impl Hold {
    pub fn new(process: Pid, lanes: &'static [Lane]) -> Self {
        world().processes.with(|it| lanes.iter().for_each(|&lane| it.all[process].holds[lane as usize] += 1));
        Self { process, lanes }
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        let held = world().processes.with(|processes| {
            let process = &mut processes.all[self.process];
            self.lanes.iter().for_each(|&lane| process.holds[lane as usize] -= 1);
            std::mem::take(&mut process.held)
        });
        world().scheduler.with(|scheduler| held.into_iter().for_each(|task| scheduler.wake(task)));
    }
}

/// Freezes the first of `victims` that has written `outputs` times to a socket or a disk, just before its next write.
/// With a `cue`, the count begins when one of them reaches a marked branch that the cue picks.
pub async fn ambush(victims: Vec<Pid>, cue: Option<u64>, outputs: u64, patience: Duration) -> Option<Hold> {
    let (sprung, caught) = oneshot::channel();
    world().processes.with(|processes| processes.traps.push(Trap { victims, cue, outputs_left: outputs, sprung }));
    timeout(patience, caught).await.ok()?.ok()
}

/// The running process is about to write to a socket or a disk.
pub(super) fn before_output() {
    let id = running_process();
    if let Some(sprung) = world().processes.with(|processes| processes.spring(id)) {
        drop(sprung.send(Hold::new(id, ALL_LANES)));
        scheduler::pause(Duration::from_nanos(1));
    }
}
