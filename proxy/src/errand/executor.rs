//! Polls a worker's errands between the other steps of its loop.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, Wake, Waker};

use futures_util::StreamExt;
use futures_util::future::LocalBoxFuture;
use futures_util::stream::FuturesUnordered;
use kiloslot_host::poll;
use kiloslot_host::thread::ThreadId;

use super::{Errand, Start};
use crate::worker::Worker;

pub struct Executor {
    errands: FuturesUnordered<LocalBoxFuture<'static, ()>>,
    bell: Arc<Bell>,
}

struct Bell {
    has_rung: AtomicBool,
    thread: ThreadId,
    poll: Arc<poll::Waker>,
}

impl Wake for Bell {
    fn wake(self: Arc<Self>) {
        // The worker's own thread looks at the flag before it sleeps, and so needs no system call.
        if !self.has_rung.swap(true, Ordering::AcqRel) && ThreadId::current() != self.thread {
            let _ = self.poll.wake();
        }
    }
}

impl Executor {
    pub fn new(poll: Arc<poll::Waker>) -> Self {
        let bell = Arc::new(Bell { has_rung: false.into(), thread: ThreadId::current(), poll });
        Self { errands: FuturesUnordered::new(), bell }
    }

    pub fn is_woken(&self) -> bool {
        self.bell.has_rung.load(Ordering::Acquire)
    }

    /// Polls the errands that are new or woken, and says whether there were any.
    pub fn run(&mut self, worker: &Rc<RefCell<Worker>>) -> bool {
        if !self.is_woken() && worker.borrow().errands_to_start.is_empty() {
            return false;
        }
        self.bell.has_rung.swap(false, Ordering::AcqRel);
        for Start { client, command, request, handler } in worker.borrow_mut().errands_to_start.drain(..) {
            let worker = worker.clone();
            self.errands.push(Box::pin(async move {
                let outcome = handler(Errand { worker: worker.clone(), client, command, request }).await;
                worker.borrow_mut().end_errand(client, outcome);
            }));
        }
        let waker = Waker::from(self.bell.clone());
        while let Poll::Ready(Some(())) = self.errands.poll_next_unpin(&mut Context::from_waker(&waker)) {}
        true
    }
}
