//! A pass reads all that is ready, gives each client that has news a turn, then writes each link and each client once.

use std::io;
use std::rc::Rc;
use std::sync::Arc;

use std::time::Duration;

use kiloslot_host::poll::{Events, Poll, Registry};
use kiloslot_host::{mpsc, thread};
use kiloslot_tls::Tls;
use tracing::warn;

use crate::acceptor::Acceptor;
use crate::census::Census;
use crate::clients::{Clients, Reader};
use crate::clock::{Alarm, Clock, MILLISECOND, Micros, SECOND};
use crate::commands::{Completion, access};
use crate::dispatch::{Dispatcher, Turn};
use crate::eviction::Eviction;
use crate::failure::Result;
use crate::ids::{ClientId, Source};
use crate::links::{Dialer, Links};
use crate::mail::Message;
use crate::net::{Accepted, Listener};
use crate::process::Process;
use crate::pushes::Pushes;
use crate::routes::Routes;
use crate::scheduler::Scheduler;
use crate::stats::Recorder;
use crate::tasks::{Report, Tasks};
use crate::view::View;

const TICK: Micros = 100 * MILLISECOND;

/// What a worker is started with.
pub struct Setup {
    pub index: usize,
    pub process: Arc<Process>,
    pub tls: Arc<Tls>,
    pub eviction: Arc<Eviction>,

    pub inbox: mpsc::Receiver<Message>,
    pub listeners: Vec<Listener>,
}

pub(super) struct Worker {
    acceptor: Acceptor,
    pub clients: Clients,
    reader: Reader,
    pub dispatcher: Dispatcher,
    pub scheduler: Scheduler,
    pub tasks: Tasks<Result<Completion>>,
    pub pushes: Pushes,
    pub links: Links,
    pub census: Census,

    pub index: usize,
    process: Arc<Process>,
    eviction: Arc<Eviction>,
    inbox: mpsc::Receiver<Message>,
    view: Arc<View>,
    routes: Rc<Routes>,
    pub clock: Clock,
    pub stats: Recorder,
    /// Sockets that had more to read than one pass takes from each.
    unfinished: Vec<Source>,
    is_draining: bool,
    next_tick: Micros,
    swept_at: Micros,
}

/// Runs until the proxy drains and its last client has left.
pub fn run(setup: Setup, mut poll: Poll) -> io::Result<()> {
    let mut worker = Worker::new(setup, poll.registry())?;
    worker.follow_view();
    let mut alarm = Alarm::new(poll.registry(), Source::Mailbox.token())?;
    let mut events = Events::with_capacity(1024);
    // Any worker may be asked a question on behalf of another's client, so all leave together.
    while !worker.is_draining || worker.process.client_count() > 0 {
        match poll.poll(&mut events, worker.prepare_to_wait(&mut alarm)?) {
            Err(error) if error.kind() != io::ErrorKind::Interrupted => return Err(error),
            _ => worker.take_events(&events),
        }
        worker.give_turns();
        worker.flush();
    }
    Ok(())
}

impl Worker {
    fn new(Setup { index, process, tls, eviction, inbox, listeners }: Setup, registry: &Registry) -> io::Result<Self> {
        let (config, view, monitors) = (&process.config, process.view(), process.monitors.clone());
        let (clock, stats) = (Clock::new(process.started), Recorder::default());
        let dialer = Dialer::new(registry.clone(), config, &tls, process.run, view.clone());
        Ok(Self {
            acceptor: Acceptor::new(listeners, registry, process.clone(), stats.clone())?,
            clients: Clients::new(registry.clone(), config, &tls, clock.clone(), stats.clone()),
            reader: Reader::new(clock.clone(), stats.clone()),
            dispatcher: Dispatcher::new(view.clone(), process.clone(), clock.clone(), stats.clone()),
            scheduler: Scheduler::new(config, monitors.clone(), clock.clone(), stats.clone()),
            tasks: Tasks::new(process.clone(), process.workers.waker(index), clock.clone(), stats.clone()),
            pushes: Pushes::new(index, process.workers.clone(), monitors),
            links: Links::new(dialer, config.request_timeout_ms * MILLISECOND, clock.clone(), stats.clone()),
            census: Census::default(),
            index,
            process,
            eviction,
            inbox,
            view,
            routes: Rc::default(),
            clock,
            stats,
            unfinished: Vec::new(),
            is_draining: false,
            next_tick: 0,
            swept_at: 0,
        })
    }

    /// Gives the timeout for the wait for events.
    fn prepare_to_wait(&mut self, alarm: &mut Alarm) -> io::Result<Option<Duration>> {
        let timers = [
            self.scheduler.next_timer(),
            self.tasks.next_timer(),
            self.dispatcher.rate_limiter.next_timer(),
            self.clients.next_linger_end(),
        ];
        let wake_at = timers.into_iter().flatten().fold(self.next_tick, Micros::min);
        let has_work = !self.unfinished.is_empty() || self.clients.has_awake() || self.tasks.is_woken();
        if has_work || self.links.has_unflushed() || self.links.has_events() || wake_at <= self.clock.now() {
            return Ok(Some(Duration::ZERO));
        }
        alarm.ring_by(wake_at, self.clock.now())?;
        if let pause @ 1.. = self.scheduler.pause(self.process.config.batch_window_us) {
            thread::sleep(Duration::from_micros(pause));
        }
        Ok(None)
    }

    fn take_events(&mut self, events: &Events) {
        self.clock.begin_pass();
        std::mem::take(&mut self.unfinished).into_iter().for_each(|source| self.attend(source));
        for event in events.iter() {
            let source = Source::of(event.token);
            match source {
                Source::Client(id) => {
                    self.clients.note_event(id, event.is_readable, event.is_writable, event.has_hung_up)
                }
                Source::Link(id) => self.links.note_event(id, event.is_writable, event.has_hung_up),
                Source::Listener(_) | Source::Mailbox => {}
            }
            self.attend(source);
        }
        let now = self.clock.now();
        self.scheduler.end_backoffs(now);
        self.tasks.wake_sleepers(now);
        while let Some(id) = self.dispatcher.rate_limiter.pop_due(now) {
            self.clients.wake(id);
        }
        if now >= self.next_tick {
            self.tick(now);
        }
    }

    fn attend(&mut self, source: Source) {
        let has_more = match source {
            Source::Client(id) => return self.clients.wake(id),
            Source::Link(id) => self.links.receive(id, &mut self.scheduler),
            Source::Listener(index) => {
                let mut own = Vec::new();
                let has_more = self.acceptor.accept(index, |accepted, number| own.push((accepted, number)));
                own.into_iter().for_each(|(accepted, number)| self.adopt(accepted, number));
                has_more
            }
            Source::Mailbox => {
                while let Ok(message) = self.inbox.try_recv() {
                    self.handle(message);
                }
                false
            }
        };
        self.unfinished.extend(has_more.then_some(source));
    }

    /// Hands on what the links have found.
    #[inline]
    fn spread_news(&mut self) {
        self.scheduler.take_due().for_each(|id| self.clients.wake(id));
        if self.links.has_events() {
            self.pushes.take_events(&mut self.clients, &mut self.links);
        }
    }

    fn give_turns(&mut self) {
        loop {
            self.spread_news();
            if self.clients.has_awake() {
                while let Some(id) = self.clients.next_turn() {
                    let Self { dispatcher, clients, scheduler, tasks, pushes, links, .. } = self;
                    let mut turn = Turn::new(dispatcher, &mut clients[id], scheduler, tasks, pushes, links);
                    if turn.advance(&mut self.reader, self.is_draining) {
                        self.unfinished.push(Source::Client(id));
                    }
                }
            } else if self.tasks.is_woken() {
                self.run_tasks();
            } else {
                return;
            }
        }
    }

    fn run_tasks(&mut self) {
        for (id, report) in self.tasks.run(&mut self.links) {
            let Self { dispatcher, clients, scheduler, tasks, pushes, links, .. } = self;
            match report {
                Report::Ended(completion) => {
                    Turn::new(dispatcher, &mut clients[id], scheduler, tasks, pushes, links).complete(completion)
                }
                Report::Part(Some(part), unread) if clients[id].is_connected() => {
                    clients[id].output().push(part);
                    clients[id].hurry();
                    let _ = unread.send(clients[id].unread_bytes());
                }
                Report::Part(..) => clients.disconnect(id),
                Report::Blocked => {}
            }
            clients.wake(id);
        }
    }

    fn flush(&mut self) {
        let is_ready = |id| self.scheduler.is_settled(id) || self.tasks.is_blocked(id);
        self.pushes.tracking_mut().release(&mut self.clients, is_ready);
        if self.dispatcher.traffic().is_shown() {
            let woken = self.dispatcher.traffic().send(&self.routes, &mut self.links, self.clock.now());
            woken.into_iter().for_each(|id| self.clients.wake(id));
            self.tick_soon();
        }
        if self.links.has_unflushed() {
            self.tick_soon();
            self.links.flush(&mut self.scheduler);
            self.spread_news();
        }
        self.clients.flush_lingering();
        while let Some((id, is_done)) = self.clients.flush_next(|id| self.scheduler.is_settled(id)) {
            if is_done {
                self.remove(id);
            } else if self.view.limits.client_memory_bytes > 0 {
                self.eviction.note_growth(self.clients[id].measure(self.scheduler.bytes(id)).1);
            }
        }
    }

    pub(super) fn adopt(&mut self, accepted: Accepted, number: u64) {
        match self.clients.add(accepted, number) {
            Ok(client) => {
                access::log_out(&mut client.session, &self.view, &self.process);
                self.scheduler.add_client(client.id());
            }
            Err(error) => {
                self.process.remove_client();
                warn!("cannot take a client: {error}");
            }
        }
    }

    fn remove(&mut self, id: ClientId) {
        let mut client = self.clients.remove(id);
        self.census.note_departure(&client);
        self.dispatcher.rate_limiter.forget(id);
        client.session.drop_watches(&mut self.links);
        self.pushes.forget(&mut client, &mut self.links);
        self.scheduler.release(id);
        self.process.remove_client();
    }

    /// Takes up the newest topology.
    pub(super) fn follow_view(&mut self) {
        let old = std::mem::replace(&mut self.view, self.process.view());
        let (view, turn) = (&self.view, usize::from(self.process.run.0[0]) + self.index);
        self.links.set_view(view);
        self.reader.set_view(view);
        self.clients.set_push_limit(view.limits.push_bytes);
        self.pushes.tracking_mut().trim(view.limits.tracked_keys);
        self.dispatcher.set_view(view);
        self.eviction.set_limit(view.limits.client_memory_bytes);
        self.routes = Rc::new(self.routes.next(&view.topology, &self.process.config, turn, &mut self.links));
        self.scheduler.set_routes(self.routes.clone());
        self.tasks.set_routes(self.routes.clone());
        self.pushes.follow(self.routes.clone(), &old.topology, &view.topology);
        self.pushes.check(self.clock.now(), &mut self.clients, &mut self.links);
        if old.users != view.users {
            for client in self.clients.iter_mut() {
                if !access::follow_users(&mut client.session, view, &self.process) {
                    client.close_intake();
                }
            }
            self.clients.wake_all();
        }
    }

    /// Stops accepting. Each client is closed as soon as nothing of its own is under way.
    pub(super) fn start_draining(&mut self) {
        self.accept_all();
        self.acceptor.close();
        self.is_draining = true;
        self.tick_soon();
        self.clients.read_all();
    }

    fn accept_all(&mut self) {
        (0..self.acceptor.listener_count()).for_each(|index| self.attend(Source::Listener(index)));
    }

    /// Something with a deadline has begun.
    #[inline]
    pub(super) fn tick_soon(&mut self) {
        self.next_tick = self.next_tick.min(self.clock.now() + TICK);
    }

    fn tick(&mut self, now: Micros) {
        self.tasks.abandon_calls(&mut self.links);
        self.links.check(&mut self.scheduler);
        self.pushes.check(now, &mut self.clients, &mut self.links);
        let gates = self.dispatcher.gates();
        if gates.expire_pause(now) || self.is_draining {
            self.clients.wake_all();
        }
        let has_deadlines =
            self.is_draining || gates.is_paused() || self.pushes.has_subscriptions() || self.links.has_deadlines();
        // An idle worker wakes only for the sweep. See `tick_soon`.
        self.next_tick = now + if has_deadlines { TICK } else { SECOND };
        if now - self.swept_at >= SECOND {
            self.stats.measure_rates(now - std::mem::replace(&mut self.swept_at, now));
            let is_idle = |id| self.scheduler.release(id) && !self.dispatcher.rate_limiter.holds_back(id);
            self.clients.sweep(self.view.limits.idle_seconds, is_idle);
            self.census.sweep(now);
            // An accept that failed for want of memory or descriptors brings no new event.
            self.accept_all();
            self.reader.release();
            self.dispatcher.release();
            // The allocator gives freed pages back only while it is being used, and an idle worker does not use it.
            kiloslot_host::process::release_memory(false);
        }
    }
}
