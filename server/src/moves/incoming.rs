//! The target's steps on the keyspace thread.

use std::sync::atomic::Ordering;

use kiloslot_proto::control::Received;
use kiloslot_proto::resp::{Request, RequestScanner, Scan};
use kiloslot_proto::topology::{Attempt, AttemptId};
use tokio::sync::oneshot;
use tracing::warn;

use super::commands::NO_LIMITS;
use super::drop_strays;
use crate::cluster;
use crate::engine::{Applier, Engine, Source};

/// What is left free under `maxmemory`, so that clients' own writes find room while slots arrive.
const MEMORY_MARGIN_BYTES: u64 = 1 << 20;

/// Tells when a part of the log has become safe. It is dropped if that can no longer happen.
pub type Promise = oneshot::Receiver<()>;

pub fn accept(engine: &mut Engine, attempt: &Attempt) -> bool {
    // Whatever an earlier attempt left must be gone before these slots count as kept.
    drop_strays(engine);
    let is_welcome = may_receive(engine) && engine.moves.ledger.accept(attempt);
    if is_welcome {
        engine.moves.staged_bytes = 0;
    }
    is_welcome
}

/// Whether what arrives now could be made safe.
pub fn may_receive(engine: &Engine) -> bool {
    engine.gates.leads() && !engine.gates.writes_wait && engine.disk_fault().is_none()
}

/// `None` if the attempt cannot go on.
pub fn apply(engine: &mut Engine, attempt: &Attempt, commands: &[u8]) -> Option<Promise> {
    if !engine.moves.ledger.is_receiving(attempt.id) || !may_receive(engine) {
        return None;
    }
    // Few commands' data takes four times their own length, and the tick sees to those.
    let before = engine.counted_memory();
    let outcome = check_room(engine, 4 * commands.len()).and_then(|()| run_all(engine, attempt, commands));
    engine.moves.staged_bytes = (engine.moves.staged_bytes + engine.counted_memory()).saturating_sub(before);
    if let Err(reason) = outcome {
        refuse(engine, attempt, reason);
    }
    Some(when_released(engine))
}

/// No key is evicted for slots that are arriving, so it is they that give way when clients fill the server meanwhile.
pub fn watch_over(engine: &mut Engine) {
    let is_staged = engine.moves.ledger.kept() != engine.moves.ledger.owned();
    if !is_staged && !engine.moves.has_strays && engine.db.freer.backlog().objects.load(Ordering::Relaxed) == 0 {
        engine.moves.staged_bytes = 0;
    }
    let arriving =
        engine.moves.ledger.receiving().filter(|it| it.state == Received::Partly && engine.moves.staged_bytes > 0);
    if let Some((receiving, Err(reason))) = arriving.map(|receiving| (receiving, check_room(engine, 0))) {
        refuse(engine, &receiving.attempt, reason);
    }
}

fn refuse(engine: &mut Engine, attempt: &Attempt, reason: String) {
    warn!("refusing slots {}: {reason}", attempt.slots);
    conclude(engine, attempt.id, Received::Refused { reason });
    engine.moves.has_strays = true;
    drop_strays(engine);
}

fn check_room(engine: &Engine, more_bytes: usize) -> Result<(), String> {
    let (limit, needed) = (engine.config().maxmemory, engine.counted_memory() + engine.moves.staged_bytes + more_bytes);
    if limit > 0 && needed as u64 + MEMORY_MARGIN_BYTES > limit {
        return Err(format!("the target has no room left under its maxmemory of {limit} bytes"));
    }
    Ok(())
}

fn run_all(engine: &mut Engine, attempt: &Attempt, mut commands: &[u8]) -> Result<(), String> {
    let (mut applier, mut spans) = (Applier::new(Source::Move), Vec::new());
    applier.scope = attempt.slots;
    while !commands.is_empty() {
        spans.clear();
        let Ok(Scan::Request { len }) = RequestScanner::default().scan(commands, &NO_LIMITS, &mut spans) else {
            return Err("the target cannot read what the source sends".into());
        };
        let request = Request::new(&commands[..len], &spans);
        engine.apply(&mut applier, request).map_err(|error| {
            format!("the target cannot run {}: {}", request.arg(0).escape_ascii(), error.text().escape_ascii())
        })?;
        commands = &commands[len..];
    }
    Ok(())
}

fn when_released(engine: &mut Engine) -> Promise {
    let (keep, promise) = oneshot::channel();
    engine.log.when_released(move |_| keep.send(()).unwrap_or(()));
    promise
}

/// For all that the log holds now to be on the in-sync replicas, and on disk if there is an AOF.
pub fn when_safe(engine: &mut Engine) -> [Promise; 2] {
    let ((sync, synced), (replicate, replicated)) = (oneshot::channel(), oneshot::channel());
    engine.when_synced(move |_| sync.send(()).unwrap_or(()));
    crate::failover::when_replicated(engine, move |_| replicate.send(()).unwrap_or(()));
    [synced, replicated]
}

/// Whether snapshots are all that the server keeps. Without a new one, a crash would lose even the slots' old keys.
pub fn keeps_only_snapshots(engine: &Engine) -> bool {
    !engine.config().appendonly && !engine.config().save.is_empty()
}

/// Whether the slots, which had all arrived at this count of changes, are on disk as far as they are meant to be.
pub fn has_saved(engine: &mut Engine, changes: u64) -> bool {
    !keeps_only_snapshots(engine) || engine.save_up_to(changes)
}

/// All of the attempt is here and safe.
pub fn confirm(engine: &mut Engine, id: AttemptId, bytes: u64) {
    watch_over(engine);
    conclude(engine, id, Received::Whole { bytes });
}

fn conclude(engine: &mut Engine, id: AttemptId, outcome: Received) {
    engine.moves.ledger.conclude(id, outcome);
    cluster::publish(engine);
}
