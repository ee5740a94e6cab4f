//! Putting a question to the groups' primaries.

use std::io;

use futures_util::{StreamExt, stream};
use kiloslot_proto::control::{Request, SlotUsage};
use kiloslot_proto::slot::{SLOT_COUNT, SlotSet};
use kiloslot_proto::topology::{GroupId, Refusal, Server, Topology};
use serde::de::DeserializeOwned;

use super::ApiError;
use crate::observer;

const ASKED_AT_ONCE: usize = 64;

/// The sizes of slots, as their owners give them.
pub(super) struct Measured {
    /// An entry for every slot, in order.
    pub slots: Vec<SlotUsage>,
    /// Those that an owner has answered for. The others' entries are zeros.
    pub known: SlotSet,
    pub failures: Vec<(GroupId, ApiError)>,
}

/// Asks the owners of `wanted`. They look at every key of the `exact` slots, and at a sample of the others.
pub(super) async fn measure(topology: &Topology, wanted: SlotSet, exact: SlotSet) -> Measured {
    let owners = topology.slots_by_group().into_iter().filter(|(_, owned)| owned.intersects(&wanted));
    let ask = async |(group, owned): (GroupId, SlotSet)| {
        (group, on_primary(topology, group, |primary| observer::measure(topology, primary, exact & owned)).await)
    };
    let blank = |slot| SlotUsage { slot, ..SlotUsage::default() };
    let (slots, known) = ((0..SLOT_COUNT as u16).map(blank).collect(), SlotSet::EMPTY);
    let mut measured = Measured { slots, known, failures: Vec::new() };
    for (group, answer) in all(owners.map(ask).collect()).await {
        let usage = answer.unwrap_or_else(|error| {
            measured.failures.push((group, error));
            Vec::new()
        });
        for usage in usage.into_iter().filter(|usage| topology.owner(usage.slot) == Some(group)) {
            measured.known.insert(usage.slot);
            measured.slots[usize::from(usage.slot)] = usage;
        }
    }
    measured
}

/// Asks every group that owns slots. Returns the answers, and the groups that gave none.
pub(super) async fn ask_owners<T: DeserializeOwned>(
    topology: &Topology,
    request: &Request,
) -> (Vec<(GroupId, T)>, Vec<GroupId>) {
    let ask = async |group| (group, ask_primary(topology, group, request).await);
    let (mut answers, mut silent) = (Vec::new(), Vec::new());
    for (group, answer) in all(topology.slots_by_group().into_keys().map(ask).collect()).await {
        match answer {
            Ok(answer) => answers.push((group, answer)),
            Err(_) => silent.push(group),
        }
    }
    (answers, silent)
}

/// The answers, in order, with a bound on the connections that are open at once.
pub(super) async fn all<F: Future>(questions: Vec<F>) -> Vec<F::Output> {
    stream::iter(questions).buffered(ASKED_AT_ONCE).collect().await
}

pub(super) async fn ask_primary<T: DeserializeOwned>(
    topology: &Topology,
    group: GroupId,
    request: &Request,
) -> Result<T, ApiError> {
    on_primary(topology, group, |primary| observer::ask(topology, primary, request)).await
}

async fn on_primary<'a, T, F: Future<Output = io::Result<T>>>(
    topology: &'a Topology,
    group: GroupId,
    ask: impl FnOnce(&'a Server) -> F,
) -> Result<T, ApiError> {
    let primary = topology.group(group)?.serving().ok_or(Refusal::NoPrimary(group))?;
    let addr = &primary.addr;
    let silent =
        |error| ApiError::unavailable(format!("the primary of group {group} at {addr} does not answer: {error}"));
    ask(primary).await.map_err(silent)
}
