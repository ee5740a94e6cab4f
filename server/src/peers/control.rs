//! Answering dashboards.

use std::io;
use std::time::Duration;

use kiloslot_coordinator::peer::Peer;
use kiloslot_host::beat::Beat;
use kiloslot_host::time::Instant;
use kiloslot_proto::control::{Report, Request};
use kiloslot_proto::topology::Level;
use serde::Serialize;
use tokio::sync::watch;

use super::Peers;
use crate::cluster::too_old;
use crate::insight::{self, Question};
const LONGEST_WAIT_MS: u64 = 10_000;
const SUSPICIOUS_SILENCE_MS: std::ops::Range<u64> = 400..5000;
/// `level` is that of the peer's greeting.
pub async fn serve(peers: &Peers, mut peer: Peer, level: Level) -> io::Result<()> {
    let (cluster, questions) = (&peers.cluster, &peers.questions);
    let mut news = (cluster.report.subscribe(), Beat::default());
    loop {
        let request = match peer.receive().await {
            Err(error) if error.kind() == io::ErrorKind::InvalidData => {
                peer.send(&Err::<(), _>(format!("this server does not understand the request: {error}"))).await?;
                continue;
            }
            request => request?,
        };
        if level < cluster.topology().level() {
            return peer.send(&Err::<(), _>(too_old(level, cluster.topology().level()))).await;
        }
        match request {
            Request::Topology => answer(&mut peer, cluster.topology().export()).await?,
            Request::Report { wait_ms } => answer(&mut peer, report(peers, &mut news, wait_ms).await).await?,
            Request::Steer { wait_ms } => {
                cluster.controller.set(Some(Instant::now()));
                tokio::select! {
                    report = report(peers, &mut news, wait_ms) => answer(&mut peer, report).await?,
                    () = peer.closed() => cluster.controller.set(None),
                }
            }
            Request::HandOver { to } => match peers.agent.get() {
                Some(agent) => peer.send(&agent.hand_over(to, "by a planned switch").await).await?,
                None => peer.send(&Err::<(), _>("it is still loading its data")).await?,
            },
            Request::Slots { sample, exact } => {
                answer(&mut peer, insight::survey(questions).await.measure(sample, exact).await?).await?
            }
            Request::Sample { count } => answer(&mut peer, insight::sample(questions, count).await?).await?,
            Request::Settings { all } => {
                answer(&mut peer, questions.ask(|reply_to| Question::Settings(all, reply_to)).await).await?
            }
            Request::KeyById { db, id } => {
                answer(&mut peer, questions.ask(|reply_to| Question::KeyById { db, id, reply_to }).await).await?
            }
            Request::Totals => answer(&mut peer, questions.ask(Question::Totals).await).await?,
            Request::Key { db, name } => {
                answer(&mut peer, questions.ask(|reply_to| Question::Key { db, name, reply_to }).await).await?
            }
            Request::HottestKeys { count } => {
                answer(&mut peer, questions.ask(|reply_to| Question::Hottest(count, reply_to)).await).await?
            }
            Request::BiggestKeys { count } => answer(&mut peer, insight::biggest(questions, count).await).await?,
            Request::SlowLog { count } => {
                answer(&mut peer, questions.ask(|reply_to| Question::SlowLog(count, reply_to)).await).await?
            }
        }
    }
}

async fn answer(peer: &mut Peer, value: impl Serialize) -> io::Result<()> {
    peer.send(&Ok::<_, ()>(value)).await
}

/// Waits for news that this connection has not been told.
async fn report(peers: &Peers, (reports, beat): &mut (watch::Receiver<Report>, Beat), wait_ms: u64) -> Report {
    let copy = || peers.agent.get().map(|agent| agent.member().report()).unwrap_or_default();
    // A failover waits for this replica's word that its primary is silent.
    let longest_ms = if SUSPICIOUS_SILENCE_MS.contains(&copy().silence_ms) { 50 } else { LONGEST_WAIT_MS };
    if wait_ms > 0 {
        tokio::select! {
            () = beat.next(Duration::from_millis(wait_ms.min(longest_ms))) => {}
            _ = reports.changed() => {}
        }
    }
    let report = reports.borrow_and_update().clone();
    let stalled_ms = peers.cluster.pulse.silence().unwrap_or_default().as_millis() as u64;
    Report {
        copy: copy(),
        stalled_ms,
        ignores_coordinator: peers.cluster.coordinator.check_history().is_err(),
        ..report
    }
}
