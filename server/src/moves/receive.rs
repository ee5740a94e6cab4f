//! The target's task: it hands the source's commands to the keyspace thread, a batch at a time.

use std::collections::VecDeque;
use std::io;

use kiloslot_coordinator::peer::Peer;
use kiloslot_host::time::timeout;

use tokio::io::AsyncReadExt;

use super::incoming::{self, Promise};
use super::wire::{Message, PATIENCE, Synced};
use crate::cluster::Membership;
use crate::engine::{Engine, Handle};

/// Clients' replies wait for the replicas to get through the log, so a move may run only this far ahead of them.
const BATCHES_AHEAD: usize = 4;

fn over() -> io::Error {
    io::Error::other("the attempt is over")
}

async fn kept(promise: Promise) -> io::Result<()> {
    timeout(PATIENCE, promise).await?.map_err(|_| over())
}

pub(super) async fn make_safe(engine: &Handle) -> io::Result<()> {
    for promise in engine.ask(incoming::when_safe).await {
        kept(promise).await?;
    }
    Ok(())
}

pub async fn receive(cluster: &Membership, mut peer: Peer) -> io::Result<()> {
    let Message::Begin { attempt, version } = timeout(PATIENCE, peer.receive()).await?? else { return Err(over()) };
    let (engine, id) = (&cluster.engine, attempt.id);
    let mut adopted = engine.ask(|engine| engine.topology.subscribe()).await;
    let is_new_enough = adopted.wait_for(|topology| topology.as_ref().is_some_and(|it| it.version >= version));
    timeout(PATIENCE, is_new_enough).await?.map(drop).map_err(|_| over())?;
    engine.ask(move |engine| incoming::accept(engine, &attempt)).await.then_some(()).ok_or_else(over)?;

    let (mut total, mut copied_at, mut unreleased) = (0, None, VecDeque::new());
    loop {
        match timeout(PATIENCE, peer.receive()).await?? {
            Message::Begin { .. } => return Err(io::Error::other("the source began twice")),
            Message::Commands { bytes } => {
                let mut commands = Vec::with_capacity(bytes.min(1 << 20) as usize);
                if timeout(PATIENCE, peer.stream().take(bytes).read_to_end(&mut commands)).await?? as u64 != bytes {
                    return Err(io::ErrorKind::UnexpectedEof.into());
                }
                total += bytes;
                let Some(promise) = engine.ask(move |engine| incoming::apply(engine, &attempt, &commands)).await else {
                    break;
                };
                unreleased.push_back(promise);
                if let Some(oldest) = (unreleased.len() > BATCHES_AHEAD).then(|| unreleased.pop_front()).flatten() {
                    kept(oldest).await?;
                }
            }
            Message::Sync => {
                make_safe(engine).await?;
                let check = move |engine: &mut Engine| {
                    let changes = copied_at.unwrap_or(engine.stats.changes);
                    let is_receiving = engine.moves.ledger.is_receiving(id);
                    is_receiving.then(|| (changes, total == 0 || incoming::has_saved(engine, changes)))
                };
                let Some((changes, may_seal)) = engine.ask(check).await else { break };
                copied_at = Some(changes);
                peer.send(&Synced { may_seal }).await?;
            }
            Message::End => {
                make_safe(engine).await?;
                engine.run(move |engine| incoming::confirm(engine, id, total));
                return Ok(());
            }
        }
    }
    if engine.ask(move |engine| engine.moves.ledger.is_receiving(id)).await {
        return Err(io::Error::other("this server cannot take slots now"));
    }
    // Hanging up after a refusal would have the source abort and try again, before the dashboard has read the reason.
    let is_over = adopted.wait_for(|topology| topology.iter().all(|it| it.attempts().all(|(_, it)| it.id != id)));
    let _ = timeout(PATIENCE, is_over).await;
    Err(over())
}
