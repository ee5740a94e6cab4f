//! Waiting for a socket in a task.

use std::io::{self, ErrorKind};
use std::os::fd::{AsRawFd, RawFd};
use std::task::{Context, Poll, ready};

use tokio::io::unix::AsyncFd;

use crate::machine;

/// A socket that does not block, or something around one. Each method repeats a call until it gives no `WouldBlock`.
pub struct Async<T: AsRawFd>(Side<T>);

enum Side<T: AsRawFd> {
    Real(AsyncFd<T>),
    Simulated(T),
}

impl<T: AsRawFd> Async<T> {
    /// # Safety
    /// `socket` owns its descriptor, and nothing puts another in its place.
    pub unsafe fn new(socket: T) -> io::Result<Self> {
        Ok(Self(match machine::installed() {
            // SAFETY: passed on to the caller.
            None => Side::Real(unsafe { AsyncFd::register(socket) }?),
            Some(_) => Side::Simulated(socket),
        }))
    }

    pub fn get_mut(&mut self) -> &mut T {
        match &mut self.0 {
            Side::Real(socket) => socket.get_mut(),
            Side::Simulated(socket) => socket,
        }
    }

    pub fn poll_reading<R>(
        &mut self,
        cx: &mut Context,
        mut read: impl FnMut(&mut T) -> io::Result<R>,
    ) -> Poll<io::Result<R>> {
        match &mut self.0 {
            Side::Real(socket) => loop {
                if let Ok(outcome) = ready!(socket.poll_read_ready_mut(cx))?.try_io(|it| read(it.get_mut())) {
                    return Poll::Ready(outcome);
                }
            },
            Side::Simulated(socket) => poll_simulated(socket.as_raw_fd(), cx, read(socket)),
        }
    }

    pub fn poll_writing<R>(
        &mut self,
        cx: &mut Context,
        mut write: impl FnMut(&mut T) -> io::Result<R>,
    ) -> Poll<io::Result<R>> {
        match &mut self.0 {
            Side::Real(socket) => loop {
                if let Ok(outcome) = ready!(socket.poll_write_ready_mut(cx))?.try_io(|it| write(it.get_mut())) {
                    return Poll::Ready(outcome);
                }
            },
            Side::Simulated(socket) => poll_simulated(socket.as_raw_fd(), cx, write(socket)),
        }
    }

    /// For a call that both reads and writes.
    pub async fn exchange<R>(&mut self, mut call: impl FnMut(&mut T) -> io::Result<R>) -> io::Result<R> {
        use tokio::io::Interest;
        match &mut self.0 {
            Side::Real(socket) => socket.async_io_mut(Interest::READABLE | Interest::WRITABLE, call).await,
            Side::Simulated(it) => std::future::poll_fn(|cx| poll_simulated(it.as_raw_fd(), cx, call(it))).await,
        }
    }
}

pub(super) fn poll_simulated<R>(socket: RawFd, cx: &mut Context, outcome: io::Result<R>) -> Poll<io::Result<R>> {
    if outcome.as_ref().is_err_and(|error| error.kind() == ErrorKind::WouldBlock) {
        machine::simulated().wake_on_event(socket, cx.waker());
        return Poll::Pending;
    }
    Poll::Ready(outcome)
}
