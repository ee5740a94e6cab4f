//! The target's task: it hands the source's commands to the keyspace thread, a batch at a time.

use std::collections::VecDeque;
use std::io;

use kiloslot_coordinator::peer::Peer;
use kiloslot_host::time::timeout;

use tokio::io::AsyncReadExt;

use super::steps::{Event, TargetStep, attempt_over, make_safe, wait_until};
use super::wire::{Message, PATIENCE, Synced};
use crate::cluster::Membership;
use crate::mailbox::Sender;
/// Clients' replies wait for the replicas to get through the log, so a move may run only this far ahead of them.
const BATCHES_AHEAD: usize = 4;

pub async fn receive(cluster: &Membership, events: &Sender<Event>, mut peer: Peer) -> io::Result<()> {
    let Message::Begin { attempt, version } = timeout(PATIENCE, peer.receive()).await?? else {
        return Err(attempt_over());
    };
    let (step, mut adopted) = (events.of(move |step| Event::Target(attempt, step)), cluster.adopted.subscribe());
    let is_new_enough = adopted.wait_for(|topology| topology.version >= version);
    timeout(PATIENCE, is_new_enough).await?.map(drop).map_err(|_| attempt_over())?;
    step.ask(TargetStep::Accept).await.then_some(()).ok_or_else(attempt_over)?;

    let (mut total, mut unreleased) = (0, VecDeque::new());
    loop {
        match timeout(PATIENCE, peer.receive()).await?? {
            Message::Begin { .. } => return Err(io::Error::other("the source began twice")),
            Message::Commands { bytes } => {
                let mut commands = Vec::with_capacity(bytes.min(1 << 20) as usize);
                if timeout(PATIENCE, peer.stream().take(bytes).read_to_end(&mut commands)).await?? as u64 != bytes {
                    return Err(io::ErrorKind::UnexpectedEof.into());
                }
                total += bytes;
                let Some(released) = step.ask(|reply_to| TargetStep::Apply(commands, reply_to)).await else {
                    break;
                };
                unreleased.push_back(released);
                if let Some(oldest) = (unreleased.len() > BATCHES_AHEAD).then(|| unreleased.pop_front()).flatten() {
                    wait_until(oldest).await?;
                }
            }
            Message::Sync => {
                make_safe(events).await?;
                let has_saved = match total {
                    0 => step.ask(TargetStep::IsReceiving).await.then_some(true),
                    _ => step.ask(TargetStep::HasSaved).await,
                };
                let Some(may_seal) = has_saved else { break };
                peer.send(&Synced { may_seal }).await?;
            }
            Message::End => {
                step.send(TargetStep::End);
                make_safe(events).await?;
                step.send(TargetStep::Confirm(total));
                return Ok(());
            }
        }
    }
    if step.ask(TargetStep::IsReceiving).await {
        return Err(io::Error::other("this server cannot take slots now"));
    }
    // Hanging up after a refusal would have the source abort and try again, before the dashboard has read the reason.
    let is_over = adopted.wait_for(|topology| topology.attempts().all(|(_, it)| it.id != attempt.id));
    let _ = timeout(PATIENCE, is_over).await;
    Err(attempt_over())
}
