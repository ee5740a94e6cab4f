//! A snapshot being written to a file, on a thread of its own.

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use kiloslot_host::mpsc::{Receiver, TryRecvError, channel};
use kiloslot_host::thread;
use kiloslot_host::time::Instant;

use super::files::Draft;
use kiloslot_data::rdb::Progress;
use kiloslot_engine::engine::Capture;

/// Makes the keyspace thread run a pass, in which it finds what a background thread has left for it.
pub type Wake = Arc<dyn Fn() + Send + Sync>;

/// Dropping it tells the thread to give up.
pub struct Job<T> {
    pub started: Instant,
    pub keys: usize,
    progress: Arc<Progress>,
    outcome: Receiver<io::Result<T>>,
}

impl<T: Send + 'static> Job<T> {
    /// Writes and syncs a draft in `folder`, which `finish` then gets on the same thread.
    pub fn start(
        capture: Capture,
        folder: &Path,
        wake: &Wake,
        finish: impl FnOnce(Draft) -> io::Result<T> + Send + 'static,
    ) -> Job<T> {
        let (sender, outcome) = channel();
        let job = Job {
            started: Instant::now(),
            keys: capture.snapshot.keyspace.len(),
            progress: capture.options.progress.clone(),
            outcome,
        };
        let (folder, wake, report) = (folder.to_owned(), wake.clone(), sender.clone());
        let write = move || {
            let mut draft = Draft::create(&folder)?;
            capture.write_to(&mut draft)?;
            draft.file().sync_all()?;
            finish(draft)
        };
        let spawned = thread::spawn("snapshot", move || {
            let _ = report.send(write());
            wake();
        });
        if let Err(error) = spawned {
            let _ = sender.send(Err(error));
        }
        job
    }

    pub fn keys_written(&self) -> usize {
        self.progress.keys.load(Ordering::Relaxed)
    }

    /// The outcome, once there is one.
    pub fn poll(&self) -> Option<io::Result<T>> {
        match self.outcome.try_recv() {
            Err(TryRecvError::Empty) => None,
            outcome => Some(outcome.unwrap_or_else(|_| Err(thread_lost()))),
        }
    }

    pub fn wait(&self) -> io::Result<T> {
        self.outcome.recv().unwrap_or_else(|_| Err(thread_lost()))
    }

    /// Stops the thread and waits for it, so that its file cannot land on top of a later one.
    pub fn abort(self) {
        self.progress.cancelled.store(true, Ordering::Relaxed);
        let _ = self.wait();
    }
}

impl<T> Drop for Job<T> {
    fn drop(&mut self) {
        self.progress.cancelled.store(true, Ordering::Relaxed);
    }
}

pub fn thread_lost() -> io::Error {
    io::Error::other("a thread that writes to the disk has ended")
}

/// Closing the last handle of a big deleted file, or deleting one, can take the kernel a second.
pub fn drop_elsewhere(files: impl Send + 'static) {
    // If there is no thread to be had, they are dropped here with the closure.
    let _ = thread::spawn("close", move || drop(files));
}
