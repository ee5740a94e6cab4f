//! The machines that a run's processes see: one thread plays them all, and time passes only when the scheduler says so.
//!
//! A *node* is a machine with a clock, a disk and a place in the network. Clients, operators and faults are tasks of a
//! process of their own, on a node that never fails.

pub mod clocks;
pub mod coordinator;
pub mod disks;
mod machine;
pub mod memory;
pub mod network;
pub mod processes;
pub mod scheduler;
pub mod trace;

use std::cell::{Cell, OnceCell, RefCell};
use std::time::Duration;

use self::clocks::Clocks;
use self::coordinator::Store;
use self::disks::Disks;
use self::network::Network;
use self::processes::{Pid, Processes};
use self::scheduler::Scheduler;
use self::trace::Trace;

pub type Node = usize;

pub const OUTSIDE: Node = 0;
pub const COORDINATOR: Node = 1;
/// A set of nodes is one word.
pub const MOST_NODES: usize = 64;

pub struct World {
    now: Cell<Duration>,
    /// The process that is running, and its node.
    running: Cell<(Pid, Node)>,
    pub scheduler: Part<Scheduler>,
    pub processes: Part<Processes>,
    pub clocks: Part<Clocks>,
    pub network: Part<Network>,
    pub disks: Part<Disks>,
    pub coordinator: Part<Store>,
    pub trace: Part<Trace>,
}

/// What it allocates is the machine's, and counts for no process. No thread is suspended while it holds one.
pub struct Part<T>(RefCell<T>);

impl<T> Part<T> {
    #[inline]
    pub fn with<R>(&self, work: impl FnOnce(&mut T) -> R) -> R {
        memory::uncounted(|| work(&mut self.0.borrow_mut()))
    }
}

/// How the machines behave while no fault is on.
#[derive(Clone, Debug)]
pub struct Physics {
    pub latency: Duration,
    /// What a connection holds in each direction before writes block.
    pub window_bytes: usize,
    pub sync_time: Duration,
    /// Of a thousand threads and tasks that are ready, so many are kept waiting for a moment.
    pub delays_per_thousand: u32,
    pub clocks_drift: bool,
}

thread_local!(static WORLD: OnceCell<&'static World> = const { OnceCell::new() });

/// Puts this thread on simulated machines, for good.
pub fn create(physics: &Physics, trace: Trace) {
    let world = Box::leak(Box::new(World {
        now: Cell::default(),
        running: Cell::new((processes::OUTSIDE, OUTSIDE)),
        scheduler: Part(Scheduler::new(physics.delays_per_thousand).into()),
        processes: Part(Processes::new().into()),
        clocks: Part(Clocks::new(physics.clocks_drift).into()),
        network: Part(Network::new(physics.latency, physics.window_bytes).into()),
        disks: Part(Disks::new(physics.sync_time).into()),
        coordinator: Part(RefCell::default()),
        trace: Part(trace.into()),
    }));
    assert!(WORLD.with(|cell| cell.set(world)).is_ok(), "a thread has one world");
    kiloslot_host::machine::install(&machine::SimulatedMachine);
    kiloslot_coordinator::install_backend(&coordinator::SimulatedBackend);
}

pub fn world() -> &'static World {
    WORLD.with(|world| *world.get().expect("this thread has a world"))
}

/// The true time since the run began.
pub fn now() -> Duration {
    world().now.get()
}

fn running_process() -> Pid {
    world().running.get().0
}

fn running_node() -> Node {
    world().running.get().1
}
