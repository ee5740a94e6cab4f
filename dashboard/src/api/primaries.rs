//! Putting a question to the groups' primaries.

use futures_util::{StreamExt, stream};
use kiloslot_proto::control::{Request, SlotUsage};
use kiloslot_proto::slot::{SLOT_COUNT, SlotSet};
use kiloslot_proto::topology::{GroupId, Refusal, Topology};
use serde::de::DeserializeOwned;

use super::ApiError;
use crate::observer;

const GROUPS_AT_ONCE: usize = 64;

/// Asks the owners of `wanted`. The result has an entry for every slot, and names the groups that did not answer.
pub(super) async fn measure(
    topology: &Topology,
    wanted: SlotSet,
    sample: usize,
) -> (Vec<SlotUsage>, Vec<(GroupId, ApiError)>) {
    let owners = topology.slots_by_group().into_iter().filter(|(_, owned)| owned.intersects(&wanted));
    let owners = owners.map(|(group, _)| group).collect();
    let answers = ask_primaries::<Vec<SlotUsage>>(topology, owners, &Request::Slots { sample }).await;

    let mut slots: Vec<_> = (0..SLOT_COUNT as u16).map(|slot| SlotUsage { slot, ..SlotUsage::default() }).collect();
    let mut failures = Vec::new();
    for (group, answer) in answers {
        match answer {
            Ok(usage) => {
                let owned = usage.into_iter().filter(|usage| topology.owner(usage.slot) == Some(group));
                owned.for_each(|usage| slots[usize::from(usage.slot)] = usage);
            }
            Err(error) => failures.push((group, error)),
        }
    }
    (slots, failures)
}

/// Asks every group that owns slots. Returns the answers, and the groups that gave none.
pub(super) async fn ask_owners<T: DeserializeOwned>(
    topology: &Topology,
    request: &Request,
) -> (Vec<(GroupId, T)>, Vec<GroupId>) {
    let (mut answers, mut silent) = (Vec::new(), Vec::new());
    for (group, answer) in ask_primaries(topology, topology.slots_by_group().into_keys().collect(), request).await {
        match answer {
            Ok(answer) => answers.push((group, answer)),
            Err(_) => silent.push(group),
        }
    }
    (answers, silent)
}

async fn ask_primaries<T: DeserializeOwned>(
    topology: &Topology,
    groups: Vec<GroupId>,
    request: &Request,
) -> Vec<(GroupId, Result<T, ApiError>)> {
    let ask = async |group| (group, ask_primary(topology, group, request).await);
    let questions: Vec<_> = groups.into_iter().map(ask).collect();
    stream::iter(questions).buffered(GROUPS_AT_ONCE).collect().await
}

pub(super) async fn ask_primary<T: DeserializeOwned>(
    topology: &Topology,
    group: GroupId,
    request: &Request,
) -> Result<T, ApiError> {
    let primary = topology.group(group)?.serving().ok_or(Refusal::NoPrimary(group))?;
    let addr = &primary.addr;
    let silent =
        |error| ApiError::unavailable(format!("the primary of group {group} at {addr} does not answer: {error}"));
    observer::ask(topology, primary, request).await.map_err(silent)
}
