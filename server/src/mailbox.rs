//! How other threads reach the keyspace thread: they mail it events, which it takes between commands.
//!
//! Each part has an enum of its events, and its threads have a [`Sender`] for those alone.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use kiloslot_host::mpsc;
use kiloslot_host::poll::Waker;
use tokio::sync::oneshot;

/// Where an event's answer goes.
pub type ReplyTo<T> = oneshot::Sender<T>;

/// It has no limit: a sender of much should wait for [`Sender::ask`] between pieces.
pub struct Mailbox<E> {
    receiver: mpsc::Receiver<E>,
    /// Spares all but the first sender in a pass a system call.
    is_rung: Arc<AtomicBool>,
}

pub struct Sender<E>(Arc<dyn Fn(E) + Send + Sync>);

pub fn mailbox<E: Send + 'static>(waker: Waker) -> (Sender<E>, Mailbox<E>) {
    let ((sender, receiver), is_rung) = (mpsc::channel(), Arc::<AtomicBool>::default());
    let mailbox = Mailbox { receiver, is_rung: is_rung.clone() };
    let send = move |event| {
        if sender.send(event).is_ok() && !is_rung.swap(true, Ordering::AcqRel) {
            let _ = waker.wake();
        }
    };
    (Sender(Arc::new(send)), mailbox)
}

impl<E> Mailbox<E> {
    #[inline]
    pub fn has_mail(&self) -> bool {
        self.is_rung.load(Ordering::Acquire)
    }

    /// Whether there is mail. If so, take all of it, or call [`Mailbox::leave_rest`].
    #[inline]
    pub fn open(&self) -> bool {
        self.has_mail() && self.is_rung.swap(false, Ordering::AcqRel)
    }

    pub fn take(&self) -> Option<E> {
        self.receiver.try_recv().ok()
    }

    pub fn leave_rest(&self) {
        self.is_rung.store(true, Ordering::Release);
    }
}

impl<E> Clone for Sender<E> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<E: 'static> Sender<E> {
    /// Events arrive in the order in which they were sent. After the server has stopped, they are dropped.
    pub fn send(&self, event: E) {
        self.0(event);
    }

    /// Sends the event at once, and gives its answer. If the server stops first, the answer never comes.
    pub fn ask<T, F: FnOnce(ReplyTo<T>) -> E>(&self, event: F) -> impl Future<Output = T> + use<E, T, F> {
        let (reply_to, answer) = oneshot::channel();
        self.send(event(reply_to));
        async {
            match answer.await {
                Ok(answer) => answer,
                Err(_) => std::future::pending().await,
            }
        }
    }

    /// A sender for one part's events.
    pub fn of<T>(&self, wrap: impl Fn(T) -> E + Send + Sync + 'static) -> Sender<T> {
        let sender = self.clone();
        Sender(Arc::new(move |event| sender.send(wrap(event))))
    }
}

/// The asker may have given up, which is no error.
pub fn reply<T>(reply_to: ReplyTo<T>, answer: T) {
    let _ = reply_to.send(answer);
}
