//! Tasks, and the runtimes that poll them. A simulated machine polls all of a process's tasks itself.

use std::io;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll};

use futures_util::future::{self, FutureExt};
use tokio::runtime::Builder;
use tokio::sync::oneshot;

use crate::machine::{self, Machine};

pub struct Runtime(Option<tokio::runtime::Runtime>);

impl Runtime {
    /// Its tasks run during [`Runtime::block_on`]. `name` is for the threads of [`spawn_blocking`].
    pub fn on_this_thread(name: &str) -> io::Result<Self> {
        Self::build(Builder::new_current_thread().thread_name(name))
    }

    pub fn on_own_thread(name: &str) -> io::Result<Self> {
        Self::build(Builder::new_multi_thread().worker_threads(1).thread_name(name))
    }

    fn build(builder: &mut Builder) -> io::Result<Self> {
        machine::installed().is_none().then(|| builder.enable_all().build()).transpose().map(Self)
    }

    pub fn handle(&self) -> Handle {
        Handle(self.0.as_ref().map(|runtime| runtime.handle().clone()))
    }

    /// The future may call [`spawn_local`].
    pub fn block_on<F: Future>(&self, future: F) -> F::Output {
        match &self.0 {
            Some(runtime) => tokio::task::LocalSet::new().block_on(runtime, future),
            None => machine::block_on(future),
        }
    }

    /// Ends it without waiting for the threads of [`spawn_blocking`].
    pub fn shutdown_background(self) {
        self.0.into_iter().for_each(tokio::runtime::Runtime::shutdown_background);
    }
}

#[derive(Clone)]
pub struct Handle(Option<tokio::runtime::Handle>);

impl Handle {
    pub fn current() -> Self {
        Self(machine::installed().is_none().then(tokio::runtime::Handle::current))
    }

    pub fn spawn<T: Send + 'static>(&self, task: impl Future<Output = T> + Send + 'static) -> JoinHandle<T> {
        match &self.0 {
            Some(runtime) => JoinHandle(Join::Real(runtime.spawn(task))),
            None => spawn_on(machine::simulated(), task),
        }
    }

    pub fn block_on<F: Future>(&self, future: F) -> F::Output {
        match &self.0 {
            Some(runtime) => runtime.block_on(future),
            None => machine::block_on(future),
        }
    }

    /// Lets this thread start tasks and timers for as long as the guard lives.
    pub fn enter(&self) -> impl Sized {
        self.0.as_ref().map(tokio::runtime::Handle::enter)
    }
}

pub fn spawn<T: Send + 'static>(task: impl Future<Output = T> + Send + 'static) -> JoinHandle<T> {
    match machine::installed() {
        None => JoinHandle(Join::Real(tokio::spawn(task))),
        Some(machine) => spawn_on(machine, task),
    }
}

pub fn spawn_local<T: 'static>(task: impl Future<Output = T> + 'static) -> JoinHandle<T> {
    match machine::installed() {
        None => JoinHandle(Join::Real(tokio::task::spawn_local(task))),
        Some(machine) => spawn_on(machine, task),
    }
}

pub fn spawn_blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> JoinHandle<T> {
    let Some(machine) = machine::installed() else { return JoinHandle(Join::Real(tokio::task::spawn_blocking(work))) };
    let (sender, output) = oneshot::channel();
    machine.spawn_thread("blocking", Box::new(move || drop(sender.send(work()))));
    JoinHandle(Join::Simulated(output, future::AbortHandle::new_pair().0))
}

fn spawn_on<T: 'static>(machine: &dyn Machine, task: impl Future<Output = T> + 'static) -> JoinHandle<T> {
    let ((sender, output), (task, abort)) = (oneshot::channel(), future::abortable(task));
    machine.spawn_task(Box::pin(task.map(|output| drop(output.map(|output| sender.send(output))))));
    JoinHandle(Join::Simulated(output, abort))
}

/// Blocks a thread that is not a runtime's until a future that needs no runtime is done, such as a channel's.
pub fn wait_for<F: Future>(future: F) -> F::Output {
    struct Unpark(std::thread::Thread);
    impl std::task::Wake for Unpark {
        fn wake(self: Arc<Self>) {
            self.0.unpark();
        }
    }
    if machine::installed().is_some() {
        return machine::block_on(future);
    }
    let (mut future, waker) = (pin!(future), Arc::new(Unpark(std::thread::current())).into());
    loop {
        match future.as_mut().poll(&mut Context::from_waker(&waker)) {
            Poll::Ready(output) => return output,
            Poll::Pending => std::thread::park(),
        }
    }
}

/// Dropping it lets the task go on.
pub struct JoinHandle<T>(Join<T>);

enum Join<T> {
    Real(tokio::task::JoinHandle<T>),
    Simulated(oneshot::Receiver<T>, future::AbortHandle),
}

impl<T> JoinHandle<T> {
    pub fn abort_handle(&self) -> AbortHandle {
        AbortHandle(match &self.0 {
            Join::Real(task) => Abort::Real(task.abort_handle()),
            Join::Simulated(_, abort) => Abort::Simulated(abort.clone()),
        })
    }
}

impl<T> Future for JoinHandle<T> {
    /// The error is that of a task that did not get to its end.
    type Output = io::Result<T>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<Self::Output> {
        match &mut self.0 {
            Join::Real(task) => task.poll_unpin(cx).map_err(io::Error::from),
            Join::Simulated(output, _) => output.poll_unpin(cx).map_err(|_| io::Error::other("task was cancelled")),
        }
    }
}

pub struct AbortHandle(Abort);

enum Abort {
    Real(tokio::task::AbortHandle),
    Simulated(future::AbortHandle),
}

impl AbortHandle {
    pub fn abort(&self) {
        match &self.0 {
            Abort::Real(task) => task.abort(),
            Abort::Simulated(task) => task.abort(),
        }
    }
}
