//! The process itself: its id, its signals, its memory, and random bytes.

use std::io;

use tokio::signal::unix;

use crate::machine;

pub fn id() -> u32 {
    machine::installed().map_or_else(std::process::id, |machine| machine.id())
}

/// Bytes that nobody can guess, for ids and keys.
pub fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    match machine::installed() {
        None => getrandom::fill(&mut bytes).expect("the operating system provides random bytes"),
        Some(machine) => machine.fill_random(&mut bytes),
    }
    bytes
}

/// What the allocator has `counted`. Simulated processes share an allocator, so their machine counts for each.
#[inline]
pub fn memory_in_use(counted: impl FnOnce() -> usize) -> usize {
    machine::installed().map_or_else(counted, |machine| machine.memory_in_use())
}

/// Gives back the pages that have been free for a while, or with `all` every free page.
pub fn release_memory(all: bool) {
    if machine::installed().is_none() {
        // SAFETY: it has no preconditions.
        unsafe { libmimalloc_sys::mi_collect(all) }
    }
}

/// Marks a rare branch, so that the simulator can tell how often its runs get there.
#[inline]
pub fn reached(branch: &'static str) {
    machine::installed().inspect(|machine| machine.reached(branch));
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SignalKind {
    Terminate,
    Interrupt,
}

/// From its creation on, the signal no longer ends the process.
pub struct Signal(SignalKind, Option<unix::Signal>);

impl Signal {
    /// It needs a runtime.
    pub fn new(kind: SignalKind) -> io::Result<Self> {
        let real = match kind {
            SignalKind::Terminate => unix::SignalKind::terminate(),
            SignalKind::Interrupt => unix::SignalKind::interrupt(),
        };
        Ok(Self(kind, machine::installed().is_none().then(|| unix::signal(real)).transpose()?))
    }

    /// `None` once the runtime has ended.
    pub async fn recv(&mut self) -> Option<()> {
        match &mut self.1 {
            Some(signal) => signal.recv().await,
            None => std::future::poll_fn(|cx| machine::simulated().poll_signal(self.0, cx).map(Some)).await,
        }
    }
}

/// How many descriptors the process may have open now.
pub fn descriptor_limit() -> usize {
    let mut limit = libc::rlimit { rlim_cur: libc::RLIM_INFINITY, rlim_max: libc::RLIM_INFINITY };
    // SAFETY: it gets a pointer to a live `rlimit`, and leaves that alone if it fails.
    unsafe { libc::getrlimit(libc::RLIMIT_NOFILE, &mut limit) };
    usize::try_from(limit.rlim_cur).unwrap_or(usize::MAX)
}
