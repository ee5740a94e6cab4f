//! What dispatching keeps from one turn to the next.

use std::collections::HashMap;
use std::sync::Arc;

use bytes::Bytes;
use kiloslot_proto::session::Block;

use super::gates::Gates;
use super::traffic::Traffic;
use crate::clock::Clock;
use crate::commands::{Env, Plans};
use crate::ids::ClientId;
use crate::process::Process;
use crate::pushes::Tracking;
use crate::rate_limit::RateLimiter;
use crate::scripts::KnownScripts;
use crate::stats::Recorder;
use crate::view::View;

pub struct Dispatcher {
    pub(super) view: Arc<View>,
    pub(super) plans: Plans,
    pub(super) gates: Gates,
    pub rate_limiter: RateLimiter,
    pub(super) traffic: Traffic,
    pub(super) scripts: KnownScripts,
    pub(super) block_tails: HashMap<ClientId, BlockTail>,
    /// Where a handler writes its reply, and a block its frame.
    pub(super) reply: Vec<u8>,
    pub(super) process: Arc<Process>,
    pub(super) clock: Clock,
    pub(super) stats: Recorder,
}

/// A MULTI block that has committed at its home, while the proxy runs its own commands among the others.
pub(super) struct BlockTail {
    pub block: Box<Block>,
    pub done: usize,
    /// The home's replies that are still to come.
    pub remote: Bytes,
    pub reply: Vec<u8>,
}

impl Dispatcher {
    pub fn new(view: Arc<View>, process: Arc<Process>, clock: Clock, stats: Recorder) -> Self {
        let (gates, rate_limiter, scripts, block_tails, reply) = Default::default();
        let traffic = Traffic::new(process.monitors.clone());
        Self {
            plans: Plans::new(&view),
            view,
            gates,
            rate_limiter,
            traffic,
            scripts,
            block_tails,
            reply,
            process,
            clock,
            stats,
        }
    }

    pub fn set_view(&mut self, view: &Arc<View>) {
        let old = std::mem::replace(&mut self.view, view.clone());
        self.rate_limiter.set_schedules(&view.rate_limits);
        let limit = view.topology.settings.get("maxmemory");
        if limit != old.topology.settings.get("maxmemory") {
            self.gates.set_may_be_full(limit.is_some_and(|limit| limit != "0"));
        }
        if (&old.renames, old.topology.level()) != (&view.renames, view.topology.level()) {
            self.plans = Plans::new(view);
        }
    }

    pub fn gates(&mut self) -> &mut Gates {
        &mut self.gates
    }

    #[inline]
    pub fn traffic(&mut self) -> &mut Traffic {
        &mut self.traffic
    }

    pub fn release(&mut self) {
        self.reply.shrink_to(64 * 1024);
    }

    pub(super) fn env(&self, id: ClientId, tracking: &Tracking) -> Env<'_> {
        Env { view: &self.view, process: &self.process, now: self.clock.now(), tracking: tracking.describe(id) }
    }
}
