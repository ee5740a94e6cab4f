//! Threads. A simulated one runs until it waits, so whatever it waits for must be one of this crate's.

use std::io;
use std::sync::{Mutex, MutexGuard, PoisonError, TryLockError};
use std::time::Duration;

use crate::machine;

pub fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> io::Result<()> {
    match machine::installed() {
        None => drop(std::thread::Builder::new().name(name.into()).spawn(work)?),
        Some(machine) => machine.spawn_thread(name, Box::new(work)),
    }
    Ok(())
}

pub fn sleep(span: Duration) {
    match machine::installed() {
        None => std::thread::sleep(span),
        Some(_) => machine::block_on(crate::time::sleep(span)),
    }
}

/// For a mutex whose holder may wait, as for a disk. Others are locked in the usual way.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    while machine::installed().is_some() && matches!(mutex.try_lock(), Err(TryLockError::WouldBlock)) {
        sleep(Duration::from_millis(1));
    }
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ThreadId {
    Real(std::thread::ThreadId),
    Simulated(u64),
}

impl ThreadId {
    pub fn current() -> Self {
        machine::installed()
            .map_or_else(|| Self::Real(std::thread::current().id()), |it| Self::Simulated(it.thread_id()))
    }
}
