//! A channel without a bound, whose receiver may block its thread.

use std::sync::Arc;
use std::sync::mpsc as real;
pub use std::sync::mpsc::{RecvError, RecvTimeoutError, SendError, TryRecvError};
use std::task::Poll;
use std::time::Duration;

use futures_util::task::AtomicWaker;

use crate::machine;

pub fn channel<T>() -> (Sender<T>, Receiver<T>) {
    let ((sender, receiver), waker) = (real::channel(), machine::installed().map(|_| Arc::default()));
    (Sender { sender, waker: WakeOnDrop(waker.clone()) }, Receiver { receiver, waker })
}

pub struct Sender<T> {
    sender: real::Sender<T>,
    waker: WakeOnDrop,
}

/// Wakes a simulated receiver, which must also learn that the last sender has gone.
#[derive(Clone)]
struct WakeOnDrop(Option<Arc<AtomicWaker>>);

impl Drop for WakeOnDrop {
    fn drop(&mut self) {
        self.0.iter().for_each(|waker| waker.wake());
    }
}

impl<T> Clone for Sender<T> {
    fn clone(&self) -> Self {
        Self { sender: self.sender.clone(), waker: self.waker.clone() }
    }
}

impl<T> Sender<T> {
    #[inline]
    pub fn send(&self, value: T) -> Result<(), SendError<T>> {
        self.sender.send(value).inspect(|()| self.waker.0.iter().for_each(|waker| waker.wake()))
    }
}

pub struct Receiver<T> {
    receiver: real::Receiver<T>,
    waker: Option<Arc<AtomicWaker>>,
}

impl<T> Receiver<T> {
    #[inline]
    pub fn try_recv(&self) -> Result<T, TryRecvError> {
        self.receiver.try_recv()
    }

    #[inline]
    pub fn try_iter(&self) -> impl Iterator<Item = T> {
        self.receiver.try_iter()
    }

    pub fn recv(&self) -> Result<T, RecvError> {
        self.waker.as_ref().map_or_else(|| self.receiver.recv(), |waker| machine::block_on(self.next(waker)))
    }

    pub fn recv_timeout(&self, timeout: Duration) -> Result<T, RecvTimeoutError> {
        let Some(waker) = &self.waker else { return self.receiver.recv_timeout(timeout) };
        Ok(machine::block_on(crate::time::timeout(timeout, self.next(waker)))
            .map_err(|_| RecvTimeoutError::Timeout)??)
    }

    fn next(&self, waker: &AtomicWaker) -> impl Future<Output = Result<T, RecvError>> {
        std::future::poll_fn(|cx| match self.receiver.try_recv() {
            Err(TryRecvError::Empty) => {
                waker.register(cx.waker());
                Poll::Pending
            }
            outcome => Poll::Ready(outcome.map_err(|_| RecvError)),
        })
    }
}
