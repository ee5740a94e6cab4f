//! One proxy's share of a command, done by its workers.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::future::join_all;
use kiloslot_host::time::{self, Instant};
use kiloslot_monitor::proxies::{self, Ask};
use kiloslot_proto::census::{Census, Query};
use kiloslot_proto::link::Cancel;
use kiloslot_proto::session::Pause;
use serde::Serialize;

use crate::census::SHORTEST_SPAN;
use crate::clock::{MILLISECOND, Micros};
use crate::figures::Figures;
use crate::mail::{Mailboxes, Message};
use crate::process::Process;

/// How long an answer waits for writes to end, or for a topology. It is less than its asker waits.
const LONGEST_WAIT: Duration = Duration::from_secs(2);

pub fn routes(process: Arc<Process>) -> kiloslot_monitor::Router {
    let (run, reader) = (process.run, process.clone());
    proxies::routes(run, move || reader.view().topology.secret, move |ask| answer(process.clone(), ask))
}

/// As JSON.
pub(super) async fn answer(process: Arc<Process>, ask: Ask) -> Vec<u8> {
    let workers = &process.workers;
    match ask {
        Ask::List(filter) => {
            json(workers.ask_all(|answer| Message::ListClients(filter.clone(), answer)).await.concat())
        }
        Ask::Kill { filter, asker } => {
            let killed = workers.ask_all(|answer| Message::KillClients { filter: filter.clone(), asker, answer });
            let (counts, confirmations): (Vec<usize>, Vec<_>) = killed.await.into_iter().unzip();
            join_all(confirmations.into_iter().flatten()).await;
            json(counts.iter().sum::<usize>())
        }
        Ask::Census(query) => json(take_census(workers, &query).await),
        Ask::Disconnect { id } => {
            json(workers.ask_all(|answer| Message::Disconnect(id, answer)).await.into_iter().flatten().next())
        }
        Ask::Unblock { id, with_error } => {
            let how = if with_error { Cancel::Error } else { Cancel::Timeout };
            let ends = workers.ask_all(|answer| Message::Unblock(id, how, answer)).await;
            json(join_all(ends.into_iter().flatten()).await.len())
        }
        Ask::Pause { asker, .. } => {
            adopt(&process, &ask);
            let is_quiet =
                || async { !workers.ask_all(|answer| Message::HasWritesOut { asker, answer }).await.contains(&true) };
            wait_until(is_quiet).await;
            json(())
        }
        Ask::Unpause => {
            process.set_pause(None);
            workers.sync().await;
            json(())
        }
        Ask::Monitor => {
            adopt(&process, &ask);
            workers.sync().await;
            json(())
        }
        Ask::Count => json(Figures::joined(workers.ask_all(Message::Count).await)),
        Ask::ResetStats => {
            workers.tell_all(|| Message::ResetStats).await;
            json(())
        }
        Ask::Follow { version } => {
            wait_until(|| async { process.view().topology.version >= version }).await;
            workers.sync().await;
            json(())
        }
        // The workers are not asked: they may be waiting for this proxy's own `Join` to be answered.
        Ask::Join => {
            process.directory.current().await;
            let pause = process.pause().and_then(|Pause { until, writes_only }| {
                Some(Ask::Pause {
                    milliseconds: until.checked_sub(now(&process))? / MILLISECOND,
                    writes_only,
                    asker: 0,
                })
            });
            json(Vec::from_iter(pause.into_iter().chain((process.monitors.load(Relaxed) > 0).then_some(Ask::Monitor))))
        }
    }
}

async fn take_census(workers: &Mailboxes, query: &Query) -> Census {
    loop {
        let answers = workers.ask_all(|answer| Message::TakeCensus(query.clone(), answer)).await;
        if let Some(parts) = answers.into_iter().collect::<Option<Vec<_>>>() {
            let connections = parts.iter().map(|part| part.connections).sum();
            return Census { clients: query.summarize(parts.into_iter().flat_map(|it| it.clients)), connections };
        }
        time::sleep(Duration::from_micros(SHORTEST_SPAN)).await;
    }
}

/// Enters a state that lasts, and waits for no worker.
pub(super) fn adopt(process: &Process, ask: &Ask) {
    if let Ask::Pause { milliseconds, writes_only, .. } = *ask {
        let until = now(process).saturating_add(milliseconds.saturating_mul(MILLISECOND));
        process.set_pause(Some(Pause { until, writes_only }));
    } else if let Ask::Monitor = ask {
        process.workers.post_all(|| Message::Monitor);
    }
}

fn now(process: &Process) -> Micros {
    process.started.elapsed().as_micros() as Micros
}

async fn wait_until<F: Future<Output = bool>>(condition: impl Fn() -> F) {
    let began = Instant::now();
    while !condition().await && began.elapsed() < LONGEST_WAIT {
        time::sleep(Duration::from_millis(1) + began.elapsed() / 16).await;
    }
}

fn json(answer: impl Serialize) -> Vec<u8> {
    serde_json::to_vec(&answer).expect("an answer has only plain fields")
}
