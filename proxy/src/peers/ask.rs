//! Asking all proxies.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use kiloslot_coordinator::Member;
use kiloslot_host::time::Instant;
use kiloslot_monitor::proxies::Ask;
use kiloslot_proto::client::is_id_of;
use kiloslot_proto::topology::Level;
use serde::de::DeserializeOwned;
use tracing::warn;

use super::answer::{adopt, answer};
use crate::failure::Result;
use crate::figures::Figures;
use crate::process::Process;

const PATIENCE: Duration = Duration::from_secs(5);
/// For an answer that can be done without.
const SHORT_PATIENCE: Duration = Duration::from_secs(2);

/// The answer of each proxy. If one is missing that is the error, and the others have acted all the same.
pub async fn ask_all<T: DeserializeOwned + Send + 'static>(process: &Arc<Process>, ask: Ask) -> Result<Vec<T>> {
    let this = process.clone();
    let outcomes = process.spawn(async move {
        let others = async {
            let members = if is_alone(&this, &ask) { Vec::new() } else { this.directory.current().await };
            ask_others(&this, members, &ask, PATIENCE).await
        };
        let (own, mut all) = tokio::join!(answer(this.clone(), ask.clone()), others);
        all.push(serde_json::from_slice(&own).map_err(anyhow::Error::from));
        all
    });
    let answers = outcomes.await?.into_iter().collect::<anyhow::Result<_>>();
    answers.map_err(|error| format!("ERR not done on all proxies: {error:#}").into())
}

/// The figures of all proxies that answer, with the counts `proxies` and `proxies_unreachable`. Clients send INFO as
/// they connect, so those that ask at the same time share one count.
pub async fn count(process: &Arc<Process>) -> Result<Figures> {
    let (this, asked_at) = (process.clone(), Instant::now());
    let counting = async move {
        let mut last = this.last_count.lock().await;
        if let Some((_, figures)) = last.as_ref().filter(|(began, _)| *began > asked_at) {
            return figures.clone();
        }
        let began = Instant::now();
        let members = if is_alone(&this, &Ask::Count) { Vec::new() } else { this.directory.recent().await };
        let (own, others) =
            tokio::join!(answer(this.clone(), Ask::Count), ask_others(&this, members, &Ask::Count, SHORT_PATIENCE));
        let (listed, silent) = (others.len() + 1, others.iter().filter(|it| it.is_err()).count());
        let mut figures = Figures::joined(others.into_iter().flatten().chain(serde_json::from_slice(&own)));
        figures.count("proxies", listed as u64);
        figures.count("proxies_unreachable", silent as u64);
        last.insert((began, figures)).1.clone()
    };
    process.spawn(counting).await
}

/// Gives the other proxies time to act on this one's topology. One that is slower learns of it all the same. Says
/// whether they could be asked, which at the first level they cannot.
pub async fn spread_topology(process: &Arc<Process>) -> bool {
    let (this, ask) = (process.clone(), Ask::Follow { version: process.view().topology.version });
    let spreading =
        async move { drop(ask_others::<()>(&this, this.directory.recent().await, &ask, SHORT_PATIENCE).await) };
    process.view().topology.level() > Level::FIRST && process.spawn(spreading).await.is_ok()
}

/// Tells the others of this proxy, which is listed, and takes up the states that they are in.
pub async fn join(process: &Process) {
    if is_alone(process, &Ask::Join) {
        return;
    }
    for outcome in ask_others::<Vec<Ask>>(process, process.directory.recent().await, &Ask::Join, SHORT_PATIENCE).await {
        match outcome {
            Ok(states) => states.iter().for_each(|state| adopt(process, state)),
            Err(error) => warn!("{error:#}"),
        }
    }
}

/// The only clients that it can be about, if it names some.
fn ids(ask: &Ask) -> Option<Vec<u64>> {
    match ask {
        Ask::List(filter) | Ask::Kill { filter, .. } => Some(filter.ids()?.iter().map(|&id| id as u64).collect()),
        Ask::Unblock { id, .. } => Some(vec![*id]),
        _ => None,
    }
}

fn is_alone(process: &Process, ask: &Ask) -> bool {
    let is_own = |ids: Vec<u64>| ids.iter().all(|&id| is_id_of(process.run, id));
    process.view().topology.level() == Level::FIRST || ids(ask).is_some_and(is_own)
}

async fn ask_others<T: DeserializeOwned>(
    process: &Process,
    members: Vec<Member>,
    ask: &Ask,
    patience: Duration,
) -> Vec<anyhow::Result<T>> {
    let (secret, ids) = (process.view().topology.secret, ids(ask));
    let is_concerned = |it: &&Member| ids.as_ref().is_none_or(|ids| ids.iter().any(|&id| is_id_of(it.run, id)));
    let asked = Vec::from_iter(members.iter().filter(|member| member.run != process.run).filter(is_concerned));
    let outcomes = join_all(asked.iter().map(|member| process.directory.ask(member, &secret, ask, patience))).await;
    if outcomes.iter().all(Result::is_ok) {
        return outcomes;
    }
    let listed = process.directory.recent().await;
    let is_missed =
        |member: &Member| listed.iter().any(|it| it.run == member.run) && !has_restarted(process, member, &listed);
    asked
        .into_iter()
        .zip(outcomes)
        .filter(|(member, outcome)| outcome.is_ok() || is_missed(member))
        .map(|it| it.1)
        .collect()
}

/// A proxy that was killed stays listed until its lease ends, beside the one that has its address now. Only with
/// `reuse-port` can both be alive.
fn has_restarted(process: &Process, member: &Member, listed: &[Member]) -> bool {
    let names_no_machine = member.addr.parse().is_ok_and(|addr: SocketAddr| addr.ip().is_unspecified());
    let is_successor = |it: &Member| it.addr == member.addr && it.started_unix_ms > member.started_unix_ms;
    !process.config.reuse_port && !names_no_machine && listed.iter().any(is_successor)
}
