//! Runs one thread or task at a time, drawn from those that are ready, and moves time on when none is.
//!
//! A thread is a coroutine with a stack of its own. What a dead process leaves is never dropped, as on a real machine.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::pin::Pin;
use std::ptr::{self, NonNull};
use std::task::{Context, RawWaker, RawWakerVTable, Waker};
use std::time::Duration;

use corosensei::stack::DefaultStack;
use corosensei::{Coroutine, CoroutineResult, Yielder};
use slab::Slab;

use super::processes::{Lane, Pid};
use super::{memory, now, world};
use crate::draw;

/// So that no two things happen at the same time.
const STEP_TIME: Duration = Duration::from_micros(1);
/// As much as a real thread has.
const STACK_BYTES: usize = 2 << 20;

pub type TaskId = usize;

pub struct Scheduler {
    /// The time, a serial number, and the place in `appointments`.
    agenda: BinaryHeap<Reverse<(Duration, u32, u32)>>,
    appointments: Slab<(u32, Appointment)>,
    last_serial: u32,
    /// Due at once. They are woken from the loop, since a waker may call any part of the world.
    wakers: Vec<Waker>,
    tasks: Slab<Task>,
    ready: Vec<TaskId>,
    running: Option<TaskId>,
    spare_stacks: Vec<DefaultStack>,
    delays_per_thousand: u32,
}

pub enum Appointment {
    Wake(Waker),
    Call(fn(usize), usize),
}

struct Task {
    process: Pid,
    lane: Lane,
    /// Taken out while it runs.
    body: Option<Body>,
    is_ready: bool,
    /// A thread's way back to the scheduler.
    yielder: Option<NonNull<Yielder<(), ()>>>,
}

enum Body {
    Future(Pin<Box<dyn Future<Output = ()>>>),
    Thread(Coroutine<(), (), (), DefaultStack>),
}

impl Scheduler {
    pub fn new(delays_per_thousand: u32) -> Self {
        let (agenda, appointments, wakers, tasks, ready, spare_stacks) = Default::default();
        Self {
            agenda,
            appointments,
            last_serial: 0,
            wakers,
            tasks,
            ready,
            running: None,
            spare_stacks,
            delays_per_thousand,
        }
    }

    /// Gives an id for [`Scheduler::cancel`].
    pub fn at(&mut self, time: Duration, appointment: Appointment) -> u64 {
        // Most timers are cancelled long before their time.
        if self.agenda.len() > 2 * self.appointments.len() + 64 {
            self.agenda.retain(|&Reverse((_, serial, place))| {
                self.appointments.get(place as usize).is_some_and(|it| it.0 == serial)
            });
        }
        self.last_serial += 1;
        let place = self.appointments.insert((self.last_serial, appointment)) as u32;
        self.agenda.push(Reverse((time, self.last_serial, place)));
        u64::from(self.last_serial) << 32 | u64::from(place)
    }

    pub fn wake_soon(&mut self, waker: Waker) {
        self.wakers.push(waker);
    }

    pub fn cancel(&mut self, id: u64) -> Option<Appointment> {
        let (serial, place) = ((id >> 32) as u32, id as u32 as usize);
        self.appointments.get(place).filter(|(known, _)| *known == serial)?;
        Some(self.appointments.remove(place).1)
    }

    pub fn spawn_task(&mut self, process: Pid, future: Pin<Box<dyn Future<Output = ()>>>) {
        self.spawn(process, Lane::Tasks, Body::Future(future));
    }

    pub fn spawn_thread(&mut self, process: Pid, lane: Lane, work: Box<dyn FnOnce()>) {
        let stack = self.spare_stacks.pop().unwrap_or_else(|| DefaultStack::new(STACK_BYTES).expect("a stack"));
        let id = self.tasks.vacant_key();
        let thread = Coroutine::with_stack(stack, move |yielder, ()| {
            world().scheduler.with(|scheduler| scheduler.tasks[id].yielder = Some(yielder.into()));
            work();
        });
        self.spawn(process, lane, Body::Thread(thread));
    }

    fn spawn(&mut self, process: Pid, lane: Lane, body: Body) {
        let id = self.tasks.insert(Task { process, lane, body: Some(body), is_ready: false, yielder: None });
        self.wake(id);
    }

    /// The id may be that of a later task by now, to which a needless wake-up does no harm.
    pub fn wake(&mut self, id: TaskId) {
        if self.tasks.get_mut(id).is_some_and(|task| !std::mem::replace(&mut task.is_ready, true)) {
            self.ready.push(id);
        }
    }

    pub fn running(&self) -> TaskId {
        self.running.expect("a thread or a task is running")
    }

    fn next_due(&mut self) -> Option<Appointment> {
        if let Some(waker) = self.wakers.pop() {
            return Some(Appointment::Wake(waker));
        }
        while let Some(&Reverse((time, serial, place))) = self.agenda.peek() {
            if time > now() && !self.ready.is_empty() {
                break;
            }
            self.agenda.pop();
            if let Some(appointment) = self.cancel(u64::from(serial) << 32 | u64::from(place)) {
                world().now.set(now().max(time));
                return Some(appointment);
            }
        }
        None
    }

    fn next_ready(&mut self) -> Option<(TaskId, Pid, Lane)> {
        let id = self.ready.swap_remove(fastrand::usize(..self.ready.len()));
        let task = self.tasks.get_mut(id)?;
        if fastrand::u32(..1000) < self.delays_per_thousand {
            let resume = |id| world().scheduler.with(|scheduler| scheduler.ready.push(id));
            self.at(now() + draw::micros(10, 5000), Appointment::Call(resume, id));
            return None;
        }
        task.is_ready = false;
        Some((id, task.process, task.lane))
    }
}

/// Does the next thing. Returns false if nothing will ever happen again.
pub fn step() -> bool {
    let world = world();
    match world.scheduler.with(Scheduler::next_due) {
        Some(Appointment::Wake(waker)) => waker.wake(),
        Some(Appointment::Call(call, argument)) => call(argument),
        None if world.scheduler.with(|scheduler| scheduler.ready.is_empty()) => return false,
        None => world.scheduler.with(Scheduler::next_ready).into_iter().for_each(run),
    }
    true
}

fn run((id, process, lane): (TaskId, Pid, Lane)) {
    let world = world();
    let Some((node, bytes)) = world.processes.with(|processes| processes.admit(process, lane, id)) else { return };
    world.now.set(now() + STEP_TIME);
    world.running.set((process, node));
    world.trace.with(|trace| trace.digest(now().as_nanos() as u64 ^ (id as u64) << 48));
    let body = world.scheduler.with(|scheduler| {
        scheduler.running = Some(id);
        scheduler.tasks[id].body.take()
    });
    let (body, bytes) = memory::on_account(bytes, || body.and_then(|body| resume(id, body)));
    world.processes.with(|processes| processes.set_memory(process, bytes));
    world.scheduler.with(|scheduler| match body {
        Some(body) => scheduler.tasks[id].body = Some(body),
        // One that has woken itself is in `ready`, and its place must not be taken meanwhile.
        None if scheduler.tasks[id].is_ready => {}
        None => drop(scheduler.tasks.remove(id)),
    });
}

/// Gives the body back unless it has ended.
fn resume(id: TaskId, body: Body) -> Option<Body> {
    match body {
        Body::Future(mut future) => {
            future.as_mut().poll(&mut Context::from_waker(&waker_of(id))).is_pending().then_some(Body::Future(future))
        }
        Body::Thread(mut thread) => match thread.resume(()) {
            CoroutineResult::Yield(()) => Some(Body::Thread(thread)),
            CoroutineResult::Return(()) => {
                world().scheduler.with(|scheduler| scheduler.spare_stacks.push(thread.into_stack()));
                None
            }
        },
    }
}

/// Whether the caller is a thread, and so can be suspended.
pub fn may_block() -> bool {
    world().scheduler.with(|scheduler| scheduler.tasks[scheduler.running()].yielder.is_some())
}

pub fn block_on(mut future: Pin<&mut dyn Future<Output = ()>>) {
    let (id, yielder) = world().scheduler.with(|it| (it.running(), it.tasks[it.running()].yielder));
    let (yielder, waker) = (yielder.expect("only a thread may block: a task would hold up its runtime"), waker_of(id));
    while future.as_mut().poll(&mut Context::from_waker(&waker)).is_pending() {
        // SAFETY: it is the running coroutine's own, which lives on that coroutine's stack.
        unsafe { yielder.as_ref() }.suspend(());
    }
}

/// Lets a thread go no further for `span`. A task goes on at once.
pub fn pause(span: Duration) {
    if !span.is_zero() && may_block() {
        kiloslot_host::thread::sleep(span);
    }
}

fn waker_of(id: TaskId) -> Waker {
    fn wake(data: *const ()) {
        world().scheduler.with(|scheduler| scheduler.wake(data.addr()));
    }
    static TABLE: RawWakerVTable = RawWakerVTable::new(|data| RawWaker::new(data, &TABLE), wake, wake, drop);
    // SAFETY: the data is a plain number, which none of the table's functions takes for a pointer.
    unsafe { Waker::new(ptr::without_provenance(id), &TABLE) }
}
