//! Two states of a server that one Redis would show in replies which a proxy gives by itself: BUSY and OOM.
//!
//! Servers announce neither, so the proxy asks, and only when it has cause to.

use std::pin::pin;

use bytes::Bytes;
use futures_util::future::{Either, LocalBoxFuture, select};
use kiloslot_proto::resp::OwnedRequest;
use tokio::sync::oneshot;

use crate::errand::{Errand, Target, Terms};
use crate::failure::Result;
use crate::worker::{MILLISECOND, Micros, Sleeper};

const ASKING_PERIOD: Micros = 20 * MILLISECOND;
/// It does nothing, and declares that it might use memory.
const NEEDS_MEMORY: [&str; 3] = ["EVAL", "#!lua\n", "0"];

#[derive(Default)]
pub struct Trouble {
    /// The clients whose scripts have made the proxy busy, each with the error for all others.
    pub busy: Vec<(u64, Vec<u8>)>,
    /// `maxmemory` has changed or an EXEC was refused for it, and no server has had room since.
    pub may_be_full: bool,
}

/// Waits for a script that names no key. Such a script is about the keyspace as a whole, so while it keeps its server
/// busy, this proxy is busy too. Any other holds up only its own group.
pub async fn busy_with(errand: &Errand, home: Target, script: impl Future<Output = Result<Bytes>>) -> Result<Bytes> {
    let (script, asking) = (pin!(script), pin!(wait_until_busy(errand, home)));
    let (error, script) = match select(script, asking).await {
        Either::Left((reply, _)) => return reply,
        Either::Right(busy) => busy,
    };
    let (shared, client) = (errand.shared(), errand.session().id);
    shared.tell_all(move |worker| worker.trouble.busy.push((client, error)));
    let reply = script.await;
    shared.ask_all(move |worker| worker.trouble.busy.retain(|(owner, _)| *owner != client)).await;
    reply
}

async fn wait_until_busy(errand: &Errand, home: Target) -> Vec<u8> {
    loop {
        let (wake, woken) = oneshot::channel();
        let until = errand.worker().now + ASKING_PERIOD;
        errand.worker().nap(until, Sleeper::Errand(wake));
        let _ = woken.await;
        let terms = Terms { repeatable: true, patience: Some(Default::default()) };
        let reply = errand.attempt(home, &OwnedRequest::from_args(["PING"]), terms).await;
        if let Some(reply) = reply.ok().flatten().filter(|reply| reply.starts_with(b"-BUSY ")) {
            return reply[1..].trim_ascii_end().into();
        }
    }
}

/// Queues a command in a MULTI block, unless its server is out of memory.
pub fn enqueue_if_there_is_room(errand: Errand) -> LocalBoxFuture<'static, Result<Bytes>> {
    Box::pin(async move {
        let home = errand.home().unwrap_or(Target::Any);
        let answer = errand.try_briefly(home, &OwnedRequest::from_args(NEEDS_MEMORY)).await;
        let refusal = answer.filter(|answer| answer.starts_with(b"-OOM "));
        let mut worker = errand.worker();
        worker.trouble.may_be_full = refusal.is_some();
        let outcome = match refusal {
            Some(refusal) => Err(refusal[1..].trim_ascii_end().to_vec().into()),
            None => worker.enqueue(errand.client, errand.command, errand.request.clone()),
        };
        if let Some(block) = &mut worker.clients[errand.client].session.transaction {
            block.is_doomed |= outcome.is_err();
        }
        outcome.map(|()| Bytes::from_static(b"+QUEUED\r\n"))
    })
}
