//! `POST /groups/{id}/promote`: an operator changes a group's primary.

use std::time::Duration;

use axum::Json;
use axum::extract::Path;
use axum::routing::post;
use kiloslot_coordinator::Event;
use kiloslot_coordinator::peer::Peer;
use kiloslot_host::time::Instant;
use kiloslot_proto::control::{Purpose, Request};
use kiloslot_proto::failover::Position;
use kiloslot_proto::topology::{Grounds, Group, GroupId, Server, ServerId};
use kiloslot_proto::units;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::servers::{find, settle};
use super::status::GroupStatus;
use super::{Answer, ApiError, Routes, State, groups};
use crate::app::App;

const HAND_OVER_TIMEOUT: Duration = Duration::from_secs(20);
const SETTLE_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Promote {
    /// An address or an id. By default, the best replica.
    pub server: Option<String>,
    /// Replace a primary that will not hand over, or one that is down by a server that lacks acknowledged writes.
    #[serde(default)]
    pub force: bool,
    /// Only say what would be lost.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub dry_run: bool,
    /// The `loss` of a dry run. `force` then accepts that, and no other.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub accepted_loss: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Promoted {
    pub group: GroupStatus,
    /// What a forced promotion gave up, or in a dry run would give up.
    pub loss: Option<String>,
}

pub(super) fn routes() -> Routes {
    Routes::new().route("/groups/{id}/promote", post(promote))
}

async fn promote(app: State, Path(id): Path<GroupId>, Json(request): Json<Promote>) -> Answer<Promoted> {
    let group = app.topology().group(id)?.clone();
    let wanted = request.server.as_deref().map(|name| find(id, &group, name)).transpose()?;
    let is_up =
        |server: &&Server| app.observations().of(server).and_then(|it| it.live_report(Instant::now())).is_some();
    let (successor, loss) = match (group.serving().filter(is_up), &wanted) {
        (Some(primary), Some(wanted)) if primary.id == wanted.id => (primary.id, None),
        (Some(_), Some(wanted)) if request.dry_run && !is_sound(&app, wanted) => {
            let why = "and the primary is up: it can take over once it has caught up";
            return Err(ApiError::conflict(format!("{} is not in sync, {why}", wanted.addr)));
        }
        (Some(primary), _) if request.dry_run => (primary.id, None),
        (Some(primary), _) => match (ask_to_hand_over(&app, id, primary, wanted.as_ref()).await, &wanted) {
            // The way out from a primary that answers its peers but is stuck, as on a disk that hangs.
            (Err(_), Some(wanted)) if request.force && is_sound(&app, wanted) && is_up(&wanted) => {
                (wanted.id, replace_primary(&app, id, &group, wanted, &Promote::default()).await?)
            }
            (outcome, _) => (outcome?, None),
        },
        (None, _) => {
            let candidates = wanted.as_ref().map_or(&group.servers[..], std::slice::from_ref);
            let rank = |server: &&Server| (is_sound(&app, server), last_position(&app, server));
            let best = candidates
                .iter()
                .filter(is_up)
                .filter(|it| it.priority > 0 || request.force || request.dry_run)
                .max_by_key(rank);
            let best = best.ok_or_else(|| ApiError::conflict("no such server is up and has a priority above 0"))?;
            (best.id, replace_primary(&app, id, &group, best, &request).await?)
        }
    };
    if request.dry_run {
        return Ok(Json(Promoted { group: groups::describe(&app, id)?.0, loss }));
    }
    // So that a script can go on to stop the old primary, or switch back.
    let is_settled = |now: &GroupStatus| {
        let was_in_sync = |id| group.server(id).is_some_and(|server| server.standing.is_in_sync());
        let leads = now.ready && now.servers[0].id == successor;
        leads && now.servers.iter().all(|server| server.ready || !server.up || !was_in_sync(server.id))
    };
    Ok(Json(Promoted { group: settle(&app, id, SETTLE_TIMEOUT, is_settled).await?, loss }))
}

/// The primary makes the swap itself, at a moment when no request is in flight.
async fn ask_to_hand_over(
    app: &App,
    id: GroupId,
    primary: &Server,
    wanted: Option<&Server>,
) -> Result<ServerId, ApiError> {
    if let Some(server) = wanted.filter(|server| server.priority == 0) {
        return Err(ApiError::conflict(format!("{} has the priority 0, which means never", server.addr)));
    }
    let peer = Peer::connect(primary, &app.topology(), Purpose::Control).await;
    let mut peer = peer.map_err(|error| ApiError::unavailable(format!("cannot reach {}: {error}", primary.addr)))?;
    let answer = peer.ask(&Request::HandOver { to: wanted.map(|server| server.id) }, HAND_OVER_TIMEOUT).await;
    answer.map_err(|error| ApiError::conflict(format!("the primary of group {id} did not hand over: {error}")))
}

async fn replace_primary(
    app: &App,
    id: GroupId,
    group: &Group,
    successor: &Server,
    request: &Promote,
) -> Result<Option<String>, ApiError> {
    let loss = (!is_sound(app, successor)).then(|| describe_loss(app, group, successor));
    let grounds = match &loss {
        _ if request.dry_run => return Ok(loss),
        None => Grounds::InSync,
        Some(loss) if request.accepted_loss.as_ref().is_some_and(|accepted| accepted != loss) => {
            return Err(ApiError::conflict(format!("the loss is no longer the one that was accepted: {loss}")));
        }
        Some(_) if request.force => Grounds::Forced(last_position(app, successor)),
        Some(loss) => return Err(ApiError::conflict(format!("{loss}. Use --force to accept that"))),
    };
    app.change(|topology| topology.promote(id, group.epoch, successor.id, successor.run, grounds)).await?;
    let message = format!("an operator made {} the primary of group {id}", successor.addr);
    app.coordinator.announce(match &loss {
        None => Event::info("promotion", message),
        Some(loss) => Event::warning("forced_promotion", format!("{message}: {loss}")),
    });
    Ok(loss)
}

fn describe_loss(app: &App, group: &Group, successor: &Server) -> String {
    let keys = |server| Some(units::count(app.observations().of(server)?.last_report()?.keys, "key"));
    let (addr, own) = (&successor.addr, last_position(app, successor));
    let newest = group.servers.iter().max_by_key(|it| last_position(app, it)).filter(|it| last_position(app, it) > own);
    let best =
        newest.and_then(|it| Some(format!(", where {} last reported {}", it.addr, keys(it)?))).unwrap_or_default();
    let doubt = doubt(app, successor).map(|doubt| format!(" ({doubt})")).unwrap_or_default();
    let (holds, lost) = match newest.map(|it| last_position(app, it)) {
        _ if own.is_blank() => ("nothing of the group's".into(), "all of the group's data".into()),
        Some(newest) if newest.epoch == own.epoch => {
            let behind = units::bytes(newest.offset - own.offset);
            (keys(successor).unwrap_or_default(), format!("every write since it fell behind, at least {behind},"))
        }
        _ => (keys(successor).unwrap_or_default(), "every write since it fell behind".into()),
    };
    format!(
        "{addr} is not in sync: it holds {holds}{doubt}{best}. With it as the primary, {lost} is lost: the other \
         servers replace their own copies with its when they return"
    )
}

/// Whether it holds every acknowledged write.
fn is_sound(app: &App, server: &Server) -> bool {
    server.standing.is_in_sync() && doubt(app, server).is_none()
}

fn doubt(app: &App, server: &Server) -> Option<String> {
    app.observations().of(server)?.last_report()?.doubt.clone()
}

fn last_position(app: &App, server: &Server) -> Position {
    let seen = app.observations();
    seen.of(server).and_then(|it| it.last_report()).map(|report| report.copy.position).unwrap_or_default()
}
