//! What the tasks of a move have the keyspace thread do. A task may outlive its attempt by a moment, so each step names
//! the attempt.

use std::collections::VecDeque;
use std::io;

use kiloslot_engine::shard::Piece;
use kiloslot_host::time::timeout;
use kiloslot_proto::topology::{Attempt, AttemptId};
use tokio::sync::oneshot;

use super::state::Stage;
use super::wire::PATIENCE;
use crate::mailbox::{ReplyTo, Sender};

/// Tells when a part of the log has become safe. Its sender is dropped if that can no longer happen.
pub type WhenSafe = oneshot::Receiver<()>;

pub enum Event {
    Source(AttemptId, SourceStep),
    Target(Attempt, TargetStep),
    /// For all that the log holds now to be on the in-sync replicas, and on disk if there is an AOF.
    WhenSafe(ReplyTo<[WhenSafe; 2]>),
}

pub enum SourceStep {
    /// `memory` is how much of the source's those bytes stand for.
    Sent {
        bytes: u64,
        memory: u64,
    },
    TailBytes(ReplyTo<u64>),
    TakeTail(ReplyTo<(u64, VecDeque<Piece>)>),
    Brake(bool),
    /// Lets no new transaction into the slots, and seals them once none is left and the tail is short. Gives the tail.
    TryToSeal(ReplyTo<Option<VecDeque<Piece>>>),
    Advance(Stage, ReplyTo<bool>),
    GiveUp(String),
}

pub enum TargetStep {
    Accept(ReplyTo<bool>),
    /// Gives `None` if the attempt cannot go on.
    Apply(Vec<u8>, ReplyTo<Option<WhenSafe>>),
    /// Whether what has arrived is on disk as far as it is meant to be. `None` if the attempt is over.
    HasSaved(ReplyTo<Option<bool>>),
    /// All of the attempt is here.
    End,
    /// All of the attempt, of so many bytes, is here and safe.
    Confirm(u64),
    IsReceiving(ReplyTo<bool>),
}

pub fn attempt_over() -> io::Error {
    io::Error::other("the attempt is over")
}

pub async fn wait_until(safe: WhenSafe) -> io::Result<()> {
    timeout(PATIENCE, safe).await?.map_err(|_| attempt_over())
}

pub async fn make_safe(events: &Sender<Event>) -> io::Result<()> {
    for safe in events.ask(Event::WhenSafe).await {
        wait_until(safe).await?;
    }
    Ok(())
}
