//! What the driver's thread and the keyspace thread share.

use std::collections::HashSet;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::time::Duration;

use kiloslot_host::time::Instant;

use super::wire::TxId;

#[derive(Default)]
pub struct Attempts {
    /// Those that the driver has not given up. No other can be decided.
    live: Mutex<HashSet<TxId>>,
    /// Those that every voter has applied.
    applied: Mutex<Vec<TxId>>,
    scripts: Mutex<Vec<Weak<RunningScript>>>,
}

/// What SCRIPT KILL knows of a script.
pub struct RunningScript {
    is_function: bool,
    started: Instant,
    is_killed: AtomicBool,
}

impl RunningScript {
    pub fn is_killed(&self) -> bool {
        self.is_killed.load(Ordering::Relaxed)
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Attempts {
    pub fn begin(&self, tx: TxId) {
        lock(&self.live).insert(tx);
    }

    pub fn end(&self, tx: TxId) {
        lock(&self.live).remove(&tx);
    }

    pub fn is_live(&self, tx: TxId) -> bool {
        lock(&self.live).contains(&tx)
    }

    pub fn note_applied(&self, tx: TxId) {
        lock(&self.applied).push(tx);
    }

    pub fn take_applied(&self) -> Vec<TxId> {
        std::mem::take(&mut lock(&self.applied))
    }

    /// It is known for as long as the result is kept.
    pub fn begin_script(&self, is_function: bool) -> Arc<RunningScript> {
        let running =
            Arc::new(RunningScript { is_function, started: Instant::now(), is_killed: AtomicBool::new(false) });
        let mut scripts = lock(&self.scripts);
        scripts.retain(|script| script.strong_count() > 0);
        scripts.push(Arc::downgrade(&running));
        running
    }

    /// Kills the scripts, or the functions, that have run across groups for longer than `threshold`. Their writes are
    /// private, so even those that have written can be killed. Returns whether there were any.
    pub fn kill_scripts(&self, is_function: bool, threshold: Duration) -> bool {
        let scripts = lock(&self.scripts);
        let doomed = scripts.iter().filter_map(Weak::upgrade);
        let doomed = doomed.filter(|script| script.is_function == is_function && script.started.elapsed() > threshold);
        doomed.inspect(|script| script.is_killed.store(true, Ordering::Relaxed)).count() > 0
    }
}
