//! A command that is blocked on keys of any groups. It holds no lock while it waits: each key's owner gives a hint when
//! there is something to take, and then the command is tried again as a transaction.

use std::time::Duration;

use futures_util::future::select_all;
use kiloslot_host::time::{Instant, sleep, sleep_until};
use kiloslot_proto::commands::{Across, Command};
use kiloslot_proto::link::{Cancel, Refusal};
use kiloslot_proto::resp::{OwnedRequest, Request};
use kiloslot_proto::slot::slot_of;
use kiloslot_proto::topology::Topology;

use super::elements::narrowed;
use super::{Body, Driver, Verdict, Work};
use crate::transactions::wire::{Ask, Outcome, Waiting};
use kiloslot_engine::codec::parse_frame;
use kiloslot_engine::shard::Ending;

/// The rest before hints are asked for again, after a group refused or its link broke.
const REST: Duration = Duration::from_millis(20);

/// The wait of an XREAD whose streams were read one by one, each of which has said what its `$` stands for.
pub(super) fn pin_ids(request: Request, outcomes: &[Outcome]) -> Option<Waiting> {
    let id_of = |outcome: &Outcome| {
        let retry = parse_frame(outcome.wait.as_ref()?.retry.as_ref()?)?;
        retry.request().args().next_back().map(<[u8]>::to_vec)
    };
    let retry = outcomes.iter().map(id_of).collect::<Option<Vec<_>>>().map(|ids| {
        let args = request.args().take(request.len() - ids.len()).chain(ids.iter().map(Vec::as_slice));
        OwnedRequest::from_args(Vec::from_iter(args)).frame().to_vec().into()
    });
    outcomes.first()?.wait.as_ref().map(|wait| Waiting { timeout_ms: wait.timeout_ms, retry })
}

/// For each key that the command waits for: its slot, and a command that waits for it alone.
fn hints(command: &Command, request: Request) -> Vec<(u16, OwnedRequest)> {
    if matches!(command.across, Across::MoveElement { .. }) {
        return vec![(slot_of(request.arg(1)), OwnedRequest::from_args([b"BLPOP", request.arg(1), b"0"]))];
    }
    let keys = command.keys(&request).enumerate();
    keys.map(|(index, key)| (slot_of(request.arg(key.position)), narrowed(command, request, index))).collect()
}

impl Driver {
    pub(super) async fn stay_blocked(
        &self,
        work: &mut Work,
        wait: Waiting,
        mut cancelled: impl Future<Output = Ending> + Unpin,
    ) -> Verdict {
        let Body::One(command, request) = &mut work.body else { return Verdict::Waits(wait) };
        if let Some(retry) = wait.retry.and_then(|frame| parse_frame(&frame)) {
            *request = retry;
        }
        let hints = hints(command, request.request());
        let deadline = wait.timeout_ms.and_then(|ms| Instant::now().checked_add(Duration::from_millis(ms)));
        // A server that has no part in it any more may be stopped, so the proxy takes the call elsewhere.
        let is_home = |topology: &Topology| {
            self.cluster.epoch_led_in(topology).is_some() && topology.owner(hints[0].0) == Some(self.cluster.group)
        };
        let mut topology = self.cluster.adopted.subscribe();
        loop {
            let is_hinted = tokio::select! {
                biased;
                ending = &mut cancelled => return Verdict::Cancelled(ending),
                () = sleep_until(deadline.unwrap_or_else(Instant::now)), if deadline.is_some() => {
                    return Verdict::Cancelled(Ending::Cancelled(Cancel::Timeout));
                }
                _ = topology.wait_for(|topology| !is_home(topology)) => return Verdict::Refused(Refusal::Locked),
                is_hinted = self.await_hint(work.db, &hints) => is_hinted,
            };
            if is_hinted {
                match self.transact(work, &mut cancelled).await {
                    Verdict::Waits(_) | Verdict::Refused(_) => {}
                    verdict => return verdict,
                }
            }
        }
    }

    async fn await_hint(&self, db: usize, hints: &[(u16, OwnedRequest)]) -> bool {
        let topology = self.topology();
        let calls = hints.iter().map(|(slot, request)| {
            let group = topology.owner(*slot).unwrap_or(self.cluster.group);
            Box::pin(self.links.call(group, &Ask::Hint { db, frame: request.frame().to_vec().into() }))
        });
        let is_hinted = select_all(calls).await.0.is_ok();
        if !is_hinted {
            sleep(REST).await;
        }
        is_hinted
    }
}
