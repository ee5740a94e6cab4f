//! Makes one block of what several groups did in one transaction.

use anyhow::{Context, Result};
use kiloslot_proto::commands::{Command, Control, Flags, Touches, id, identify};
use kiloslot_proto::resp::OwnedRequest;
use kiloslot_proto::slot::{SlotSet, slot_of};

use crate::replay::unwrap_part;

pub struct Write {
    pub db: usize,
    pub command: &'static Command,
    pub request: OwnedRequest,
    /// For FLUSHALL and its like, the slots that it covers. Those are all, unless it was sent to one group's server.
    pub scope: Option<SlotSet>,
}

/// What clients can see of a group's effects: those on `slots`, and with `speaks_for_all`, those on what every group has.
pub fn visible(effects: Vec<(usize, OwnedRequest)>, slots: SlotSet, speaks_for_all: bool) -> Result<Vec<Write>> {
    let mut writes = Vec::with_capacity(effects.len());
    for (db, owned) in effects {
        let (request, part) = unwrap_part(owned.request());
        let command = identify(&request).filter(|command| command.accepts(request.len()));
        let command =
            command.with_context(|| format!("this version lacks the command {}", request.arg(0).escape_ascii()))?;
        if command.touches == Touches::WholeKeyspace {
            let scope = Some(part & slots).filter(|scope| !scope.is_empty());
            writes.extend(scope.map(|_| Write { db, command, request: request.into(), scope }));
            continue;
        }
        let is_code = command.is(Flags::CHANGES_FUNCTIONS) || command.top_level().id == const { id("script") };
        let is_visible = match command.keys(&request).next() {
            Some(_) if matches!(command.control, Control::Publish(_)) => false,
            Some(key) => slots.contains(slot_of(request.arg(key.position))),
            None => is_code && speaks_for_all,
        };
        writes.extend(is_visible.then_some(Write { db, command, request: owned, scope: None }));
    }
    Ok(writes)
}

/// Groups write to different keys, so their order is free, but for commands on the whole keyspace. One that all groups ran
/// appears once, after all that any of them did before it.
pub fn join(mut parts: Vec<Vec<Write>>) -> Vec<Write> {
    let wide = |part: &[Write]| {
        Vec::from_iter(part.iter().filter(|it| it.scope.is_some()).map(|it| (it.db, it.request.clone())))
    };
    let is_alike = parts.len() > 1 && {
        parts.retain(|part| !part.is_empty());
        parts.windows(2).all(|pair| wide(&pair[0]) == wide(&pair[1]))
    };
    if !is_alike {
        return parts.into_iter().flatten().collect();
    }
    let (mut parts, mut joined) = (Vec::from_iter(parts.into_iter().map(Vec::into_iter)), Vec::new());
    loop {
        let (mut shared, mut covered) = (None, SlotSet::EMPTY);
        for part in &mut parts {
            for write in part {
                let Some(scope) = write.scope else {
                    joined.push(write);
                    continue;
                };
                (shared, covered) = (Some(write), covered | scope);
                break;
            }
        }
        match shared {
            Some(write) => joined.push(Write { scope: Some(covered), ..write }),
            None => return joined,
        }
    }
}
