//! Two states of a server that one Redis would show in replies which a proxy gives by itself: BUSY and OOM.
//!
//! Servers announce neither, so the proxy asks, and only when it has cause to.

use std::pin::pin;

use bytes::Bytes;
use futures_util::future::{Either, select};
use kiloslot_proto::resp::OwnedRequest;

use super::handler::Completion;
use crate::clock::{MILLISECOND, Micros};
use crate::failure::Result;
use crate::mail::Message;
use crate::routes::Target;
use crate::tasks::{CallOptions, Task};

const ASKING_PERIOD: Micros = 20 * MILLISECOND;
/// It does nothing, and declares that it might use memory.
const NEEDS_MEMORY: [&str; 3] = ["EVAL", "#!lua\n", "0"];

/// Waits for a script that names no key. Such a script is about the keyspace as a whole, so while it keeps its server
/// busy, this proxy is busy too. Any other holds up only its own group.
pub async fn watch_for_busy(task: &Task, home: Target, script: impl Future<Output = Result<Bytes>>) -> Result<Bytes> {
    let (script, asking) = (pin!(script), pin!(wait_until_busy(task, home)));
    let (error, script) = match select(script, asking).await {
        Either::Left((reply, _)) => return reply,
        Either::Right(busy) => busy,
    };
    let (workers, client) = (&task.process().workers, task.client_number());
    workers.post_all(|| Message::Busy(client, Some(error.clone())));
    let reply = script.await;
    workers.tell_all(|| Message::Busy(client, None)).await;
    reply
}

async fn wait_until_busy(task: &Task, home: Target) -> Vec<u8> {
    loop {
        task.sleep(ASKING_PERIOD).await;
        let options = CallOptions { repeatable: true, deadlines: Some(Default::default()) };
        let reply = task.attempt(home, &OwnedRequest::from_args(["PING"]), options).await;
        if let Some(reply) = reply.ok().flatten().filter(|reply| reply.starts_with(b"-BUSY ")) {
            return reply[1..].trim_ascii_end().into();
        }
    }
}

/// Finds out whether the server of a command that is about to be queued is out of memory.
pub async fn check_memory(task: Task) -> Result<Completion> {
    let home = task.home().await.unwrap_or(Target::Any);
    let answer = task.try_briefly(home, &OwnedRequest::from_args(NEEDS_MEMORY)).await;
    let refusal =
        answer.filter(|answer| answer.starts_with(b"-OOM ")).map(|answer| answer[1..].trim_ascii_end().into());
    Ok(Completion::MemoryChecked(task.command, task.request, refusal))
}
