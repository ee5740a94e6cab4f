//! `GET /slow-log`: the slow logs of all primaries as one.

use std::cmp::Reverse;

use axum::extract::Query;
use axum::routing::get;
use axum::{Extension, Json};
use kiloslot_proto::commands;
use kiloslot_proto::control::Request;
use kiloslot_proto::insight::SlowCommand;
use kiloslot_proto::resp::OwnedRequest;
use kiloslot_proto::topology::GroupId;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::keys::Limit;
use super::primaries::ask_owners;
use super::{Routes, State};
use crate::access::Session;

/// Stands for an argument that a read-only session may not see.
const HIDDEN: &str = "?";

#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct SlowLog {
    /// Newest first.
    pub entries: Vec<SlowEntry>,
    pub silent_groups: Vec<GroupId>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct SlowEntry {
    pub group: GroupId,
    #[serde(flatten)]
    pub command: SlowCommand,
}

pub(super) fn routes() -> Routes {
    Routes::new().route("/slow-log", get(slow_log))
}

async fn slow_log(app: State, Extension(session): Extension<Session>, Query(limit): Query<Limit>) -> Json<SlowLog> {
    let (count, mut entries) = (limit.get(), Vec::new());
    let (answers, silent_groups) = ask_owners::<Vec<SlowCommand>>(&app.topology(), &Request::SlowLog { count }).await;
    for (group, commands) in answers {
        entries.extend(commands.into_iter().map(|command| SlowEntry { group, command }));
    }
    entries.sort_by_key(|entry| Reverse(entry.command.unix_ms));
    entries.truncate(count);
    if session.read_only {
        entries.iter_mut().for_each(|entry| hide_values(&mut entry.command.arguments));
    }
    Json(SlowLog { entries, silent_groups })
}

/// Leaves the command's name and its keys.
fn hide_values(arguments: &mut [String]) {
    let request = OwnedRequest::from_args(&*arguments);
    let (request, is_cut) =
        (request.request(), arguments.last().is_some_and(|last| last.ends_with(" more arguments)")));
    let command = commands::identify(&request);
    let mut shown = Vec::from_iter(0..=usize::from(command.is_some_and(|command| command.is_subcommand())));
    // In a list that is cut, what looks like a key may be none. The first still is.
    let keys = command.into_iter().flat_map(|command| command.keys(&request)).map(|key| key.position);
    shown.extend(keys.take(if is_cut { 1 } else { usize::MAX }));
    for (_, argument) in arguments.iter_mut().enumerate().filter(|(at, _)| !shown.contains(at)) {
        *argument = HIDDEN.into();
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn only_names_and_keys_are_left() {
        for (line, left) in [
            ("SET,k,secret,EX,5", "SET k ? ? ?"),
            ("MSET,a,1,b,2", "MSET a ? b ?"),
            ("EVAL,return 'secret',1,k,secret", "EVAL ? ? k ?"),
            ("CONFIG,SET,maxmemory,1", "CONFIG SET ? ?"),
            ("PUBLISH,channel,secret", "PUBLISH ? ?"),
            ("MSET,a,1,b,... (7 more arguments)", "MSET a ? ? ?"),
            ("NEWER,secret", "NEWER ?"),
        ] {
            let mut arguments = Vec::from_iter(line.split(',').map(String::from));
            super::hide_values(&mut arguments);
            assert_eq!(arguments.join(" "), left);
        }
    }
}
