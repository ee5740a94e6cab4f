//! The lines that a worker makes for MONITOR. They go through one server, which passes them to the proxies that have
//! monitors. So they keep their order, and travel as protected as the commands themselves.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use kiloslot_proto::link;
use kiloslot_proto::resp::OwnedRequest;
use tokio::sync::oneshot::{self, error::TryRecvError};

use crate::clock::{MILLISECOND, Micros};
use crate::ids::ClientId;
use crate::links::{Call, Confirmation, Links, Outcome, Receipts};
use crate::routes::{Routes, Target};

/// While no server takes them, lines beyond so many bytes are dropped.
const MOST_WAITING_BYTES: usize = 16 << 20;
/// A client waits no longer for lines to arrive, so that a frozen server does not stop the others' scripts.
const PATIENCE: Micros = 200 * MILLISECOND;

pub struct Traffic {
    is_shown: bool,
    lines: Vec<Vec<u8>>,
    bytes: usize,
    /// For each batch of lines that is on its way, oldest first: how many links listen.
    unconfirmed: VecDeque<Confirmation>,
    /// How many batches have arrived, and how many of them left before the newest monitor came.
    arrived: u64,
    before_monitor: u64,
    /// The clients that wait for so many batches to have arrived, or for this time.
    waiting: BTreeMap<ClientId, (u64, Micros)>,
    /// Those whose wait is over.
    released: BTreeSet<ClientId>,
    monitors: Arc<AtomicUsize>,
}

impl Traffic {
    pub(super) fn new(monitors: Arc<AtomicUsize>) -> Self {
        let (lines, unconfirmed, waiting, released) = Default::default();
        Self {
            is_shown: false,
            lines,
            bytes: 0,
            unconfirmed,
            arrived: 0,
            before_monitor: 0,
            waiting,
            released,
            monitors,
        }
    }

    #[inline]
    pub fn is_shown(&self) -> bool {
        self.is_shown
    }

    /// A monitor has subscribed.
    pub fn show(&mut self) {
        self.monitors.fetch_add(usize::from(!self.is_shown), Relaxed);
        (self.is_shown, self.before_monitor) = (true, self.batches_sent());
    }

    fn batches_sent(&self) -> u64 {
        self.arrived + self.unconfirmed.len() as u64
    }

    pub(super) fn add(&mut self, line: Vec<u8>) {
        if self.bytes < MOST_WAITING_BYTES {
            self.bytes += line.len();
            self.lines.push(line);
        }
    }

    /// Whether the lines from before the client's first asking have arrived. If not, it is woken when they have.
    pub(super) fn has_caught_up(&mut self, id: ClientId, now: Micros) -> bool {
        let batches = self.batches_sent() + u64::from(!self.lines.is_empty());
        let has_caught_up = self.released.remove(&id) || batches == self.arrived;
        if !has_caught_up {
            self.waiting.entry(id).or_insert((batches, now + PATIENCE));
        }
        has_caught_up
    }

    /// Sends the lines of this pass, or stops if nobody listens any more. Gives the clients to wake.
    #[cold]
    pub fn send(&mut self, routes: &Routes, links: &mut Links, now: Micros) -> Vec<ClientId> {
        while let Some(outcome) = self
            .unconfirmed
            .front_mut()
            .map(Confirmation::try_recv)
            .filter(|it| !matches!(it, Err(TryRecvError::Empty)))
        {
            self.unconfirmed.pop_front();
            self.arrived += 1;
            if self.arrived > self.before_monitor
                && matches!(outcome, Ok(Outcome::Reply(count, _)) if count == ":0\r\n")
            {
                self.monitors.fetch_sub(1, Relaxed);
                return std::mem::replace(self, Self::new(self.monitors.clone())).waiting.into_keys().collect();
            }
        }
        if !self.lines.is_empty()
            && let Ok(Some(link)) = routes.call_link(Target::Any, links)
        {
            let ((done, confirmation), lines) = (oneshot::channel(), std::mem::take(&mut self.lines));
            let request = OwnedRequest::from_args(Vec::from_iter(
                [link::SHOW].into_iter().chain(lines.iter().map(Vec::as_slice)),
            ));
            links.call(
                link,
                None,
                Call { request, deadlines: links.usual_deadlines(), receipts: Receipts::Never, done },
            );
            self.unconfirmed.push_back(confirmation);
            self.bytes = 0;
        }
        let over = self.waiting.extract_if(.., |_, (batches, until)| *batches <= self.arrived || *until <= now);
        let woken = Vec::from_iter(over.map(|(id, _)| id));
        self.released.extend(&woken);
        woken
    }
}
