//! Polls a worker's tasks between the other steps of its loop, and does what they ask.

use std::collections::HashMap;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, Wake, Waker};

use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::future::LocalBoxFuture;
use futures_util::stream::FuturesUnordered;
use kiloslot_host::poll;
use kiloslot_host::thread::ThreadId;
use kiloslot_proto::commands::Command;
use kiloslot_proto::link::Cancel;
use kiloslot_proto::resp::OwnedRequest;
use tokio::sync::oneshot;

use super::port::{Action, Port, Status};
use super::task::Task;
use crate::clock::{Clock, MILLISECOND, Micros, Timers};
use crate::ids::{ClientId, LinkId};
use crate::links::{Call, Confirmation, Links, Outcome, Receipts, Sender};
use crate::process::Process;
use crate::routes::{Routes, Target};
use crate::stats::Recorder;

/// A client has one task at most. `T` is what a task ends with.
pub struct Tasks<T> {
    futures: FuturesUnordered<LocalBoxFuture<'static, (ClientId, T)>>,
    running: HashMap<ClientId, Running>,
    port: Rc<Port>,
    sleepers: Timers<oneshot::Sender<()>>,
    wakeup: Arc<Wakeup>,
    /// The clients that have left while their tasks run.
    departed: Vec<ClientId>,
}

#[derive(Default)]
struct Running {
    status: Rc<Status>,
    /// Some may have been answered.
    calls: Vec<(LinkId, u64)>,
    is_blocked: bool,
    request_bytes: usize,
    /// Dropped when the task ends, which is what their receivers wait for.
    onlookers: Vec<oneshot::Sender<Outcome>>,
}

pub enum Report<T> {
    Ended(T),
    Blocked,
    Part(Option<Bytes>, oneshot::Sender<usize>),
}

struct Wakeup {
    is_woken: AtomicBool,
    thread: ThreadId,
    poll: Arc<poll::Waker>,
}

impl Wake for Wakeup {
    fn wake(self: Arc<Self>) {
        // The worker's own thread looks at the flag before it sleeps, and so needs no system call.
        if !self.is_woken.swap(true, Ordering::AcqRel) && ThreadId::current() != self.thread {
            let _ = self.poll.wake();
        }
    }
}

impl<T: 'static> Tasks<T> {
    pub fn new(process: Arc<Process>, poll: Arc<poll::Waker>, clock: Clock, stats: Recorder) -> Self {
        let (request_timeout, (routes, homes, actions)) =
            (process.config.request_timeout_ms * MILLISECOND, Default::default());
        Self {
            futures: FuturesUnordered::new(),
            running: HashMap::new(),
            port: Rc::new(Port { process, clock, stats, request_timeout, routes, homes, actions }),
            sleepers: Timers::default(),
            wakeup: Arc::new(Wakeup { is_woken: false.into(), thread: ThreadId::current(), poll }),
            departed: Vec::new(),
        }
    }

    pub fn set_routes(&mut self, routes: Rc<Routes>) {
        self.port.routes.replace(routes);
        self.wake_sleepers(Micros::MAX);
    }

    /// The handle for a task that is about to [start](Tasks::start).
    pub fn handle(&mut self, id: ClientId, sender: Sender, command: &'static Command, request: OwnedRequest) -> Task {
        let running = self.running.entry(id).or_default();
        running.request_bytes = request.frame().len();
        let status = running.status.clone();
        Task::new(self.port.clone(), id, status, sender, command, request)
    }

    pub fn start(&mut self, id: ClientId, task: impl Future<Output = T> + 'static) {
        self.futures.push(Box::pin(async move { (id, task.await) }));
        self.wakeup.is_woken.store(true, Ordering::Release);
    }

    pub fn is_blocked(&self, id: ClientId) -> bool {
        self.running.get(&id).is_some_and(|running| running.is_blocked)
    }

    pub fn waits_with_timeout(&self, id: ClientId) -> bool {
        self.running.get(&id).is_some_and(|running| running.status.has_timeout.get())
    }

    /// The size of the request that the client's task runs.
    pub fn request_bytes(&self, id: ClientId) -> usize {
        self.running.get(&id).map_or(0, |running| running.request_bytes)
    }

    /// Cuts a blocked client's wait short, and says whether this did.
    pub fn unblock(&mut self, id: ClientId, how: Cancel, links: &mut Links) -> bool {
        let blocked = self.running.get_mut(&id).filter(|it| it.is_blocked && it.status.cancelled.get().is_none());
        let Some(running) = blocked else { return false };
        running.status.cancelled.set(Some(how));
        running.calls.drain(..).for_each(|(link, call)| links.cancel_call(link, call, how));
        true
    }

    /// Resolves once no server can serve the client's wait any more. `None` if it is not blocked.
    pub fn end_of_wait(&mut self, id: ClientId) -> Option<Confirmation> {
        let (onlooker, end) = oneshot::channel();
        self.running.get_mut(&id).filter(|running| running.is_blocked)?.onlookers.push(onlooker);
        Some(end)
    }

    /// The client sends no more. A wait of its ends, and servers soon hear that nobody waits for its other calls.
    pub fn note_departure(&mut self, id: ClientId, links: &mut Links) {
        let Some(running) = self.running.get(&id) else { return };
        if !running.status.has_left.replace(true) {
            self.departed.push(id);
        }
        running.status.is_abandoned.set(running.is_blocked);
        self.unblock(id, Cancel::Timeout, links);
    }

    pub fn abandon_calls(&mut self, links: &mut Links) {
        self.departed.retain(|id| {
            let running = self.running.get_mut(id).filter(|it| it.status.has_left.get() && !it.is_blocked);
            running.map(|it| it.calls.drain(..).for_each(|(link, call)| links.abandon_call(link, call))).is_some()
        });
    }

    #[inline]
    pub fn is_woken(&self) -> bool {
        self.wakeup.is_woken.load(Ordering::Acquire)
    }

    pub fn next_timer(&self) -> Option<Micros> {
        self.sleepers.next()
    }

    pub fn wake_sleepers(&mut self, by: Micros) {
        while let Some(sleeper) = self.sleepers.pop_due(by) {
            let _ = sleeper.send(());
        }
    }

    /// Polls the tasks that are new or woken.
    pub fn run(&mut self, links: &mut Links) -> Vec<(ClientId, Report<T>)> {
        self.wakeup.is_woken.swap(false, Ordering::AcqRel);
        let (waker, mut ended, mut reports) = (Waker::from(self.wakeup.clone()), Vec::new(), Vec::new());
        while let Poll::Ready(Some(result)) = self.futures.poll_next_unpin(&mut Context::from_waker(&waker)) {
            ended.push(result);
        }
        for (id, action) in self.port.actions.take() {
            reports.extend(self.carry_out(id, action, links).map(|report| (id, report)));
        }
        for (id, result) in ended {
            self.running.remove(&id);
            reports.push((id, Report::Ended(result)));
        }
        reports
    }

    fn carry_out(&mut self, id: ClientId, action: Action, links: &mut Links) -> Option<Report<T>> {
        let routes = self.port.routes.borrow();
        match action {
            Action::Call(target, sender, call) => match routes.call_link(target, links) {
                Ok(Some(link)) => {
                    let call = links.call(link, Some(&sender), call);
                    self.running.entry(id).or_default().note_call(link, call, links);
                }
                Ok(None) => drop(call.done.send(Outcome::NotRun)),
                Err(failure) => drop(call.done.send(Outcome::Failed(failure))),
            },
            Action::TellReplicas(sender, request) => {
                for link in routes.call_links() {
                    if !routes.is_to_primary(link, links) && links.prepare(link).is_ok() {
                        let (deadlines, done) = (links.usual_deadlines(), oneshot::channel().0);
                        let call = Call { request: request.clone(), deadlines, receipts: Receipts::Never, done };
                        links.call(link, Some(&sender), call);
                    }
                }
            }
            Action::CheckReachable(slots, answer) => {
                let _ = answer
                    .send(slots.iter().try_for_each(|slot| routes.call_link(Target::Slot(slot), links).map(drop)));
            }
            Action::ConfirmReceipt(receipt) => {
                if let Ok(Some(link)) = routes.call_link(Target::Group(receipt.group), links) {
                    links.confirm_receipt(link, receipt);
                }
            }
            Action::Sleep(until, wake) => self.sleepers.set(until, wake),
            Action::Block => {
                self.running.entry(id).or_default().is_blocked = true;
                return Some(Report::Blocked);
            }
            Action::SendPart(part, answer) => return Some(Report::Part(part, answer)),
        }
        None
    }
}

impl Running {
    fn note_call(&mut self, link: LinkId, call: u64, links: &mut Links) {
        if let Some(how) = self.status.cancelled.get() {
            return links.cancel_call(link, call, how);
        } else if self.calls.len() == self.calls.capacity() {
            self.calls.retain(|&(link, call)| links.is_call_open(link, call));
        }
        self.calls.push((link, call));
    }
}
