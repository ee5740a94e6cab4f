//! How other threads reach the engine: they mail it closures, which it runs between commands.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use kiloslot_host::time::Instant;
use kiloslot_host::{mpsc, poll};

use super::Engine;

pub type Job = Box<dyn FnOnce(&mut Engine) + Send>;

/// Mail that takes longer than this lets the clients have a turn.
const TURN: Duration = Duration::from_millis(1);

/// The mailbox has no limit: a sender of much should wait for [`Handle::ask`] between pieces.
#[derive(Clone)]
pub struct Handle {
    sender: mpsc::Sender<Job>,
    bell: Arc<Bell>,
}

struct Bell {
    waker: poll::Waker,
    /// Spares all but the first sender in a pass a system call.
    rung: AtomicBool,
}

pub(super) struct Mailbox {
    receiver: mpsc::Receiver<Job>,
    bell: Arc<Bell>,
}

impl Handle {
    pub(super) fn new(waker: poll::Waker) -> (Handle, Mailbox) {
        let (sender, receiver) = mpsc::channel();
        let bell = Arc::new(Bell { waker, rung: AtomicBool::new(false) });
        (Handle { sender, bell: Arc::clone(&bell) }, Mailbox { receiver, bell })
    }

    /// Jobs run in the order in which they were sent. After the server has stopped, they are dropped.
    pub fn run(&self, job: impl FnOnce(&mut Engine) + Send + 'static) {
        if self.sender.send(Box::new(job)).is_ok() && !self.bell.rung.swap(true, Ordering::AcqRel) {
            let _ = self.bell.waker.wake();
        }
    }

    /// Sends the job at once, and gives its result. If the server stops first, the answer never comes.
    pub fn ask<T: Send + 'static, F>(&self, job: F) -> impl Future<Output = T> + use<T, F>
    where
        F: FnOnce(&mut Engine) -> T + Send + 'static,
    {
        let (sender, receiver) = tokio::sync::oneshot::channel();
        self.run(move |engine| drop(sender.send(job(engine))));
        async {
            match receiver.await {
                Ok(answer) => answer,
                Err(_) => std::future::pending().await,
            }
        }
    }
}

impl Mailbox {
    pub fn has_more(&self) -> bool {
        self.bell.rung.load(Ordering::Acquire)
    }
}

impl Engine {
    pub(crate) fn run_mail(&mut self) {
        if !self.mailbox.has_more() || !self.mailbox.bell.rung.swap(false, Ordering::AcqRel) {
            return;
        }
        let started = Instant::now();
        while let Ok(job) = self.mailbox.receiver.try_recv() {
            job(self);
            if started.elapsed() > TURN {
                return self.mailbox.bell.rung.store(true, Ordering::Release);
            }
        }
    }
}
