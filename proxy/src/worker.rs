//! One core's loop. A pass reads all that is ready, then writes each link and each client once.

use std::cell::RefCell;
use std::collections::{BTreeMap, VecDeque};
use std::io;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use kiloslot_host::poll::{Events, Poll, Registry, Token};
use kiloslot_host::{mpsc, thread};
use kiloslot_proto::resp::Span;
use slab::Slab;
use tokio::sync::oneshot;

use crate::alarm::Alarm;
use crate::client::{Client, ClientId, Pause};
use crate::commands::{self, Plan};
use crate::errand::{Executor, Start};
use crate::link::{Link, LinkId};
use crate::net::Listener;
use crate::pace::Pace;
use crate::pipeline::Spreads;
use crate::routes::Routes;
use crate::shared::{Job, Shared};
use crate::stats::Stats;
use crate::subscriptions::Subscriptions;
use crate::view::View;

/// A time, counted from the proxy's start, or a span of time.
pub type Micros = u64;
pub const MILLISECOND: Micros = 1000;
pub const SECOND: Micros = 1000 * MILLISECOND;

const TICK: Micros = 100 * MILLISECOND;
const READ_BYTES: usize = 64 * 1024;

pub struct Worker {
    pub shared: Arc<Shared>,
    pub index: usize,
    pub registry: Registry,
    pub view: Arc<View>,
    /// The clock is read once a pass.
    pub now: Micros,
    pub request_timeout: Micros,
    pub plans: Box<[Plan]>,

    pub listeners: Vec<Listener>,
    pub clients: Slab<Client>,
    pub links: Slab<Link>,
    pub routes: Routes,
    pub spreads: Spreads,
    pub pace: Pace,
    pub subscriptions: Subscriptions,
    pub trouble: commands::trouble::Trouble,
    pub tracking: commands::Tracking,
    pub stats: Stats,
    pub pause: Option<Pause>,
    pub draining: bool,

    /// Clients to look at before this pass ends.
    pub touched: Vec<ClientId>,
    /// Clients with output to write, and perhaps a connection to close.
    pub unflushed_clients: Vec<ClientId>,
    pub unflushed_links: Vec<LinkId>,
    /// Sockets that had more to read than one pass takes from each.
    pub unfinished: Vec<Source>,
    /// Clients whose first replies wait for the rest of their batch, and until when.
    pub lingering: VecDeque<(Micros, ClientId)>,
    pub errands_to_start: Vec<Start>,
    /// Who waits to try again. A new topology ends every nap.
    naps: BTreeMap<(Micros, u64), Sleeper>,
    last_serial: u64,
    next_tick: Micros,
    swept_at: Micros,

    /// All clients are read into this, so that an idle one needs no buffer.
    pub read_buffer: Box<[u8]>,
    pub spans: Vec<Span>,
    pub local_reply: Vec<u8>,
}

pub enum Sleeper {
    Client(ClientId),
    Errand(oneshot::Sender<()>),
}

/// What an event is about.
#[derive(Clone, Copy)]
pub enum Source {
    Client(ClientId),
    Link(LinkId),
    Listener(usize),
    Mailbox,
}

impl Source {
    pub fn token(self) -> Token {
        Token(match self {
            Self::Client(id) => id << 2,
            Self::Link(id) => id << 2 | 1,
            Self::Listener(index) => index << 2 | 2,
            Self::Mailbox => 3,
        })
    }

    fn of(Token(token): Token) -> Self {
        match token & 3 {
            0 => Self::Client(token >> 2),
            1 => Self::Link(token >> 2),
            2 => Self::Listener(token >> 2),
            _ => Self::Mailbox,
        }
    }
}

/// Runs until the proxy drains and this worker's last client has left.
pub fn run(
    shared: Arc<Shared>,
    index: usize,
    mut poll: Poll,
    jobs: mpsc::Receiver<Job>,
    mut listeners: Vec<Listener>,
) -> io::Result<()> {
    for (index, listener) in listeners.iter_mut().enumerate() {
        listener.register(poll.registry(), Source::Listener(index).token())?;
    }
    let mut errands = Executor::new(shared.workers[index].waker.clone());
    let worker = Rc::new(RefCell::new(Worker::new(shared, index, poll.registry().clone(), listeners)));
    worker.borrow_mut().follow_view();
    let mut alarm = Alarm::new(poll.registry(), Source::Mailbox.token())?;
    let mut events = Events::with_capacity(1024);
    while !worker.borrow().has_drained() {
        let timeout = if errands.is_woken() { Some(Duration::ZERO) } else { worker.borrow_mut().rest(&mut alarm)? };
        match poll.poll(&mut events, timeout) {
            Err(error) if error.kind() != io::ErrorKind::Interrupted => return Err(error),
            _ => worker.borrow_mut().take_events(&events, &jobs),
        }
        // Errands borrow the worker themselves.
        worker.borrow_mut().advance_clients();
        while errands.run(&worker) {
            worker.borrow_mut().advance_clients();
        }
        worker.borrow_mut().release_invalidations();
        worker.borrow_mut().flush_links();
        worker.borrow_mut().flush_clients();
    }
    Ok(())
}

impl Worker {
    fn new(shared: Arc<Shared>, index: usize, registry: Registry, listeners: Vec<Listener>) -> Self {
        let view = shared.view.load_full();
        Self {
            plans: commands::plans(&view),
            view,
            request_timeout: shared.config.request_timeout_ms * MILLISECOND,
            shared,
            index,
            registry,
            now: 0,
            listeners,
            clients: Slab::new(),
            links: Slab::new(),
            routes: Routes::default(),
            spreads: Spreads::default(),
            pace: Pace::default(),
            subscriptions: Subscriptions::default(),
            trouble: Default::default(),
            tracking: Default::default(),
            stats: Stats::default(),
            pause: None,
            draining: false,
            touched: Vec::new(),
            unflushed_clients: Vec::new(),
            unflushed_links: Vec::new(),
            unfinished: Vec::new(),
            lingering: VecDeque::new(),
            errands_to_start: Vec::new(),
            naps: BTreeMap::new(),
            last_serial: 0,
            next_tick: 0,
            swept_at: 0,
            read_buffer: vec![0; READ_BYTES].into(),
            spans: Vec::new(),
            local_reply: Vec::new(),
        }
    }

    pub fn read_clock(&self) -> Micros {
        self.shared.started.elapsed().as_micros() as Micros
    }

    /// A number that this worker has not used before.
    pub fn serial(&mut self) -> u64 {
        self.last_serial += 1;
        self.last_serial
    }

    /// Something with a deadline has begun.
    #[inline]
    pub fn tick_soon(&mut self) {
        self.next_tick = self.next_tick.min(self.now + TICK);
    }

    pub fn nap(&mut self, until: Micros, sleeper: Sleeper) {
        let serial = self.serial();
        self.naps.insert((until, serial), sleeper);
    }

    pub fn end_naps(&mut self, up_to: Micros) {
        while let Some(nap) = self.naps.first_entry().filter(|nap| nap.key().0 <= up_to) {
            match nap.remove() {
                Sleeper::Client(id) => self.retry_now(id),
                Sleeper::Errand(wake) => drop(wake.send(())),
            }
        }
    }

    /// Stops accepting. Each client is closed as soon as nothing of its own is under way.
    pub fn start_draining(&mut self) {
        for index in 0..self.listeners.len() {
            self.accept(index);
        }
        self.listeners.clear();
        self.draining = true;
        self.tick_soon();
        for id in self.client_ids() {
            self.clients[id].readable = true;
            self.touch(id);
        }
    }

    fn has_drained(&self) -> bool {
        // Any worker may be asked a question on behalf of another's client, so all leave together.
        self.draining && self.shared.clients.load(Relaxed) == 0
    }

    /// Gets ready to wait for events, and gives the timeout for that.
    fn rest(&mut self, alarm: &mut Alarm) -> io::Result<Option<Duration>> {
        let nap = self.naps.first_key_value().map(|((until, _), _)| *until);
        let wake_at = [nap, self.next_linger_end()].into_iter().flatten().fold(self.next_tick, Micros::min);
        let has_work = !self.unfinished.is_empty() || !self.touched.is_empty() || !self.unflushed_links.is_empty();
        if has_work || wake_at <= self.now {
            return Ok(Some(Duration::ZERO));
        }
        alarm.ring_by(wake_at, self.now)?;
        let pause = self.pace.pause(self.now, self.shared.config.batch_window_us, || self.read_clock());
        if pause > 0 {
            thread::sleep(Duration::from_micros(pause));
        }
        Ok(None)
    }

    fn take_events(&mut self, events: &Events, jobs: &mpsc::Receiver<Job>) {
        self.now = self.read_clock();
        for source in std::mem::take(&mut self.unfinished) {
            self.attend(source, jobs);
        }
        for event in events.iter() {
            let source = Source::of(event.token);
            let hung_up = event.has_hung_up;
            match source {
                Source::Client(id) => self.note_client_event(id, event.is_readable, event.is_writable, hung_up),
                Source::Link(id) => self.note_link_event(id, event.is_writable, hung_up),
                Source::Listener(_) | Source::Mailbox => {}
            }
            self.attend(source, jobs);
        }
        self.end_naps(self.now);
        if self.now >= self.next_tick {
            self.tick();
        }
    }

    fn attend(&mut self, source: Source, jobs: &mpsc::Receiver<Job>) {
        match source {
            Source::Client(id) => self.touch(id),
            Source::Link(id) => self.receive(id),
            Source::Listener(index) => self.accept(index),
            Source::Mailbox => jobs.try_iter().for_each(|job| job(self)),
        }
    }

    fn tick(&mut self) {
        if self.draining {
            self.client_ids().into_iter().for_each(|id| self.touch(id));
        }
        self.check_links();
        self.check_subscriptions();
        if self.pause.is_some_and(|pause| pause.until <= self.now) {
            self.set_pause(None);
        }
        let has_deadlines = self.draining
            || self.pause.is_some()
            || !self.subscriptions.is_empty()
            || self.links.iter().any(|(_, link)| link.has_deadlines());
        // An idle worker wakes only for the sweep. See `tick_soon`.
        self.next_tick = self.now + if has_deadlines { TICK } else { SECOND };
        if self.now - self.swept_at >= SECOND {
            self.swept_at = self.now;
            self.sweep_clients();
            self.spans.shrink_to(1024);
            self.local_reply.shrink_to(READ_BYTES);
            // The allocator gives freed pages back only while it is being used, and an idle worker does not use it.
            kiloslot_host::process::release_memory(false);
        }
    }
}
