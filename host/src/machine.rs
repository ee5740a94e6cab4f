//! What a simulated machine provides. Each call is on behalf of the process that is running.

use std::cell::Cell;
use std::ffi::OsString;
use std::io::{self, IoSlice};
use std::net::{Shutdown, SocketAddr};
use std::os::fd::RawFd;
use std::path::Path;
use std::pin::{Pin, pin};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use mio::Token;

pub trait Machine: Clock + Scheduler + Network + Disk + Process {}

/// Names a call of [`Clock::wake_at`].
pub type WakeId = u64;

#[derive(Clone, Copy, Debug)]
pub struct Metadata {
    pub len: u64,
    pub is_dir: bool,
    pub inode: u64,
    /// The Unix time of its creation, where the file system keeps that.
    pub born: Option<Duration>,
}

/// Every file can be read.
#[derive(Clone, Copy, Debug, Default)]
pub struct OpenOptions {
    pub writes: bool,
    /// Makes the file if there is none, and empties it otherwise.
    pub creates: bool,
}

#[derive(Clone, Copy, Debug)]
pub struct Event {
    pub token: Token,
    pub is_readable: bool,
    pub is_writable: bool,
    /// The peer has closed its side, or the connection has failed.
    pub has_hung_up: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SignalKind {
    Terminate,
    Interrupt,
}

pub trait Clock {
    /// It never goes back.
    fn uptime(&self) -> Duration;
    fn unix_time(&self) -> Duration;
    fn wake_at(&self, uptime: Duration, waker: &Waker) -> WakeId;
    fn cancel_wake(&self, id: WakeId);
}

pub trait Scheduler {
    fn spawn_thread(&self, name: &str, work: Box<dyn FnOnce()>);
    fn spawn_task(&self, task: Pin<Box<dyn Future<Output = ()>>>);
    /// Suspends the calling thread until the future is done.
    fn block_on(&self, future: Pin<&mut dyn Future<Output = ()>>);
    /// Names the thread or task that is running.
    fn thread_id(&self) -> u64;
}

/// No call blocks: it fails with `WouldBlock`.
pub trait Network {
    fn listen(&self, addr: SocketAddr) -> io::Result<RawFd>;
    fn accept(&self, listener: RawFd) -> io::Result<RawFd>;
    fn start_connect(&self, addr: SocketAddr) -> RawFd;
    fn check_connected(&self, socket: RawFd) -> io::Result<()>;
    fn receive(&self, socket: RawFd, buffer: &mut [u8]) -> io::Result<usize>;
    fn send(&self, socket: RawFd, slices: &[IoSlice]) -> io::Result<usize>;
    fn shutdown(&self, socket: RawFd, how: Shutdown);
    fn local_addr(&self, socket: RawFd) -> SocketAddr;
    fn peer_addr(&self, socket: RawFd) -> SocketAddr;
    /// The connection fails once its peer has been out of reach for this long.
    fn set_keepalive(&self, socket: RawFd, limit: Duration);
    /// Wakes once, when something has happened to a socket, a listener or a poller.
    fn wake_on_event(&self, source: RawFd, waker: &Waker);
    fn new_poller(&self) -> RawFd;
    /// Events are edge-triggered. `None` ends them.
    fn register(&self, poller: RawFd, source: RawFd, token: Option<Token>);
    fn post_event(&self, poller: RawFd, token: Token);
    fn take_events(&self, poller: RawFd, events: &mut Vec<Event>);
    fn close_socket(&self, source: RawFd);
}

/// Any call may suspend the calling thread.
pub trait Disk {
    /// A folder can be opened too, to be synced or locked.
    fn open(&self, path: &Path, options: &OpenOptions) -> io::Result<RawFd>;
    fn read_at(&self, file: RawFd, buffer: &mut [u8], offset: u64) -> io::Result<usize>;
    fn write_at(&self, file: RawFd, bytes: &[u8], offset: u64) -> io::Result<usize>;
    fn set_len(&self, file: RawFd, len: u64) -> io::Result<()>;
    fn sync(&self, file: RawFd) -> io::Result<()>;
    fn metadata(&self, file: RawFd) -> Metadata;
    fn try_lock(&self, file: RawFd) -> bool;
    fn close_file(&self, file: RawFd);
    fn rename(&self, from: &Path, to: &Path) -> io::Result<()>;
    fn hard_link(&self, from: &Path, to: &Path) -> io::Result<()>;
    /// A folder goes with all that it holds.
    fn remove(&self, path: &Path) -> io::Result<()>;
    fn create_dir(&self, path: &Path) -> io::Result<()>;
    fn list(&self, path: &Path) -> io::Result<Vec<OsString>>;
}

pub trait Process {
    fn id(&self) -> u32;
    fn fill_random(&self, bytes: &mut [u8]);
    fn memory_in_use(&self) -> usize;
    fn poll_signal(&self, kind: SignalKind, cx: &mut Context) -> Poll<()>;
    fn reached(&self, branch: &'static str);
}

thread_local!(static MACHINE: Cell<Option<&'static dyn Machine>> = const { Cell::new(None) });

/// From now on this thread's calls go to `machine`. What they make is of no use on any other thread.
pub fn install(machine: &'static dyn Machine) {
    MACHINE.set(Some(machine));
}

#[inline]
pub(crate) fn installed() -> Option<&'static dyn Machine> {
    MACHINE.get()
}

/// For a value that a simulated machine has made.
pub(crate) fn simulated() -> &'static dyn Machine {
    installed().expect("a simulated value stays on the simulator's thread")
}

pub(crate) fn block_on<T>(future: impl Future<Output = T>) -> T {
    let (mut future, mut output) = (pin!(future), None);
    simulated().block_on(pin!(std::future::poll_fn(|cx| future.as_mut().poll(cx).map(|it| output = Some(it)))));
    output.expect("the machine returns only when the future is done")
}
