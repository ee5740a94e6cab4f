//! The target's steps on the keyspace thread.

use std::sync::atomic::Ordering;

use kiloslot_data::config::Config;
use kiloslot_engine::engine::{Applier, Engine, NO_LIMITS};
use kiloslot_engine::shard::{Shard, Source};
use kiloslot_proto::control::Received;
use kiloslot_proto::resp::{OwnedRequest, Request, RequestScanner, Scan};
use kiloslot_proto::slot::SlotSet;
use kiloslot_proto::topology::Attempt;
use kiloslot_proto::units;
use tracing::{debug, error, warn};

use super::state::MoveState;
use super::steps::{TargetStep, WhenSafe};
use crate::disk::Disk;
use crate::mailbox::reply;

/// What is left free under `maxmemory`, so that clients' own writes find room while slots arrive.
const MEMORY_MARGIN_BYTES: u64 = 1 << 20;
/// Eviction gets so many of its slices for each batch that arrives, which is ample to keep up with the copy.
const EVICTION_SLICES: usize = 16;

#[derive(Default)]
pub struct Incoming {
    /// There may be keys in slots that are not kept, and dropping them is up to this server.
    has_strays: bool,
    /// The memory that the slots of the attempt took as they arrived, until they are owned or freed.
    staged_bytes: usize,
    /// The count of changes when the attempt's snapshot had all arrived.
    copied_at: Option<u64>,
    /// The operator lets this server evict its own keys for those that arrive.
    may_evict: bool,
}

/// Whether snapshots are all that the server keeps. Without a new one, a crash would lose even the slots' old keys.
pub fn keeps_only_snapshots(config: &Config) -> bool {
    !config.appendonly && !config.save.is_empty()
}

impl Incoming {
    /// What `maxmemory` leaves out, so that no key is evicted for it.
    pub fn exempt_bytes(&self) -> usize {
        if self.may_evict { 0 } else { self.staged_bytes }
    }

    pub fn set_may_evict(&mut self, may_evict: bool) {
        self.may_evict = may_evict;
    }

    /// The state has followed a topology, which may have given the group the slots that were staged.
    pub fn adopt(&mut self, state: &MoveState, engine: &mut Engine, owns_staged: bool, drops_strays: bool) {
        if owns_staged {
            self.staged_bytes = 0;
        }
        self.has_strays = drops_strays;
        self.drop_strays(state, engine);
    }

    pub fn tick(&mut self, state: &mut MoveState, engine: &mut Engine) {
        self.watch_memory(state, engine);
        self.drop_strays(state, engine);
    }

    pub fn take_step(
        &mut self,
        state: &mut MoveState,
        engine: &mut Engine,
        disk: &mut Disk,
        attempt: &Attempt,
        step: TargetStep,
    ) {
        // Whether what arrives now could be made safe.
        let (gates, is_receiving) = (engine.shard.gates(), state.is_receiving(attempt.id));
        let may_receive = gates.leads() && !gates.writes_wait && disk.failure(engine.config()).is_none();
        match step {
            TargetStep::Accept(reply_to) => {
                // Whatever an earlier attempt left must be gone before these slots count as kept.
                self.drop_strays(state, engine);
                let is_welcome = may_receive && state.accept(attempt);
                if is_welcome {
                    (self.staged_bytes, self.copied_at) = (0, None);
                }
                reply(reply_to, is_welcome);
            }
            TargetStep::Apply(commands, reply_to) => {
                reply(reply_to, (is_receiving && may_receive).then(|| self.apply(state, engine, attempt, &commands)))
            }
            TargetStep::HasSaved(reply_to) => {
                let has_saved = || {
                    let changes = *self.copied_at.get_or_insert(engine.shard.changes());
                    !keeps_only_snapshots(engine.config()) || disk.save_up_to(changes)
                };
                reply(reply_to, is_receiving.then(has_saved));
            }
            TargetStep::End => {
                state.note_end(attempt.id);
                engine.shard.set_share(state.share());
            }
            TargetStep::Confirm(bytes) => {
                self.watch_memory(state, engine);
                state.conclude(attempt.id, Received::Whole { bytes });
            }
            TargetStep::IsReceiving(reply_to) => reply(reply_to, is_receiving),
        }
    }

    fn apply(&mut self, state: &mut MoveState, engine: &mut Engine, attempt: &Attempt, commands: &[u8]) -> WhenSafe {
        // Few commands' data takes four times their own length, and the tick sees to those.
        let room = self.find_room(&mut engine.shard, 4 * commands.len());
        let before = engine.shard.counted_memory();
        let outcome = room.and_then(|()| run_all(engine, attempt, commands));
        self.staged_bytes = (self.staged_bytes + engine.shard.counted_memory()).saturating_sub(before);
        if let Err(reason) = outcome {
            self.refuse(state, engine, attempt, reason);
        }
        engine.shard.log_mut().when_released()
    }

    /// Unless keys may be evicted for slots that are arriving, it is those that give way when clients fill the server.
    fn watch_memory(&mut self, state: &mut MoveState, engine: &mut Engine) {
        let is_freeing = engine.shard.data().freer().backlog().objects.load(Ordering::Relaxed) > 0;
        if state.kept() == state.owned() && !self.has_strays && !is_freeing {
            self.staged_bytes = 0;
        }
        let arriving = state.receiving().filter(|it| it.state == Received::Partly && self.staged_bytes > 0);
        if let Some((receiving, Err(reason))) =
            arriving.map(|receiving| (receiving, self.find_room(&mut engine.shard, 0)))
        {
            self.refuse(state, engine, &receiving.attempt, reason);
        }
    }

    fn refuse(&mut self, state: &mut MoveState, engine: &mut Engine, attempt: &Attempt, reason: String) {
        warn!("refusing slots {}: {reason}", attempt.slots);
        state.conclude(attempt.id, Received::Refused { reason });
        engine.shard.set_share(state.share());
        self.has_strays = true;
        self.drop_strays(state, engine);
    }

    fn find_room(&self, shard: &mut Shard, more_bytes: usize) -> Result<(), String> {
        let (limit, mut needed) = (shard.config().maxmemory, self.staged_bytes + more_bytes);
        // What has arrived cannot be evicted yet, so that much must fit in any case.
        let has_made_room = self.may_evict && shard.can_evict() && (0..EVICTION_SLICES).all(|_| shard.make_room());
        if !has_made_room {
            needed += shard.counted_memory().saturating_sub(self.staged_bytes - self.exempt_bytes());
        }
        if limit > 0 && needed as u64 + MEMORY_MARGIN_BYTES > limit {
            return Err(format!("the target has no room left under its maxmemory of {}", units::bytes(limit)));
        }
        Ok(())
    }

    /// Drops the keys of slots that have left, or that never finished arriving. Replicas and the AOF learn of it by the log.
    fn drop_strays(&mut self, state: &MoveState, engine: &mut Engine) {
        if !engine.shard.gates().leads() || !std::mem::take(&mut self.has_strays) {
            return;
        }
        let in_use =
            engine.shard.keyspace().databases().iter().flat_map(|database| database.slots()).map(|(slot, _)| slot);
        let strays = in_use.collect::<SlotSet>() - state.kept();
        if !strays.is_empty() {
            debug!("dropping the keys of slots {strays}, which belong to other groups");
            let request = OwnedRequest::from_args([kiloslot_proto::link::PART, &strays.to_bytes(), b"FLUSHALL"]);
            if let Err(cause) = Applier::new(Source::Move, SlotSet::ALL, 0).apply(engine, request.request()) {
                error!("cannot drop the keys of slots {strays}: {}", cause.text().escape_ascii());
            }
        }
    }
}

fn run_all(engine: &mut Engine, attempt: &Attempt, mut commands: &[u8]) -> Result<(), String> {
    let (mut applier, mut spans) = (Applier::new(Source::Move, attempt.slots, 0), Vec::new());
    while !commands.is_empty() {
        spans.clear();
        let Ok(Scan::Request { len }) = RequestScanner::default().scan(commands, &NO_LIMITS, &mut spans) else {
            return Err("the target cannot read what the source sends".into());
        };
        let request = Request::new(&commands[..len], &spans);
        applier.apply(engine, request).map_err(|error| {
            format!("the target cannot run {}: {}", request.arg(0).escape_ascii(), error.text().escape_ascii())
        })?;
        commands = &commands[len..];
    }
    Ok(())
}
