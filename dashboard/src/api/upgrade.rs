//! `GET /upgrade` says which processes speak which level, and `POST /upgrade/finish` raises the cluster's.

use std::time::Duration;

use axum::Json;
use axum::routing::{get, post};
use kiloslot_coordinator::{Event, Role};
use kiloslot_host::time;
use kiloslot_proto::topology::{Confirmation, Level};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Answer, ApiError, Routes, State};
use crate::app::App;
use crate::observer;

const RETRY_PAUSE: Duration = Duration::from_millis(200);
const BLOCKERS_NAMED: usize = 5;

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Upgrade {
    /// The cluster's.
    pub level: Level,
    /// The highest that this dashboard speaks.
    pub top_level: Level,
    pub processes: Vec<Process>,
    /// What keeps the level from rising. With none, and `level` below `top_level`, the upgrade can be finished.
    pub blockers: Vec<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Process {
    /// `server`, `proxy` or `dashboard`.
    pub role: String,
    pub addr: String,
    /// The highest that it speaks. Unknown for a server that does not answer.
    pub level: Option<Level>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Finish {}

pub(super) fn routes() -> Routes {
    let status = async |app: State| Ok::<_, ApiError>(Json(survey(&app).await?.0));
    Routes::new().route("/upgrade", get(status)).route("/upgrade/finish", post(answer_finish))
}

async fn answer_finish(app: State, Json(Finish {}): Json<Finish>) -> Answer<Upgrade> {
    finish(&app).await.map(Json)
}

async fn finish(app: &App) -> Result<Upgrade, ApiError> {
    let (upgrade, confirmations) = survey(app).await?;
    if upgrade.level == Level::TOP {
        return Ok(upgrade);
    } else if let blockers @ [_, ..] = &upgrade.blockers[..] {
        let (named, more) = blockers.split_at(blockers.len().min(BLOCKERS_NAMED));
        let more = if more.is_empty() { String::new() } else { format!("; and {} more", more.len()) };
        return Err(ApiError::conflict(format!("the upgrade cannot be finished: {}{more}", named.join("; "))));
    }
    app.change(|topology| topology.raise_level(&confirmations)).await?;
    let message = format!("the cluster is now at level {}, and older releases cannot join it", Level::TOP);
    app.coordinator.announce(Event::info("upgrade_finished", message));
    Ok(Upgrade { level: Level::TOP, ..upgrade })
}

/// Under `kiloslot up` all processes are of one release, so there is nothing to decide.
pub(crate) async fn finish_if_supervised(app: &App) {
    while app.options.supervised && app.topology().level() < Level::TOP && finish(app).await.is_err() {
        time::sleep(RETRY_PAUSE).await;
    }
    std::future::pending().await
}

async fn survey(app: &App) -> Result<(Upgrade, Vec<Confirmation>), ApiError> {
    let topology = app.topology();
    let (mut processes, mut blockers, mut confirmations) = (Vec::new(), Vec::new(), Vec::new());
    let mut note = |role: &str, addr: &str, level: Option<Level>| {
        processes.push(Process { role: role.into(), addr: addr.into(), level });
        blockers.extend(match level {
            None => Some(format!("the {role} at {addr} does not answer: start it, or remove it")),
            Some(level) => (level < Level::TOP).then(|| format!("the {role} at {addr} speaks only level {level}")),
        });
    };
    for (server, report) in observer::survey(&topology, topology.groups.values().flat_map(|it| &it.servers)).await {
        note("server", &server.addr, report.as_ref().ok().map(|report| report.level));
        confirmations.extend(report.ok().filter(|report| report.level >= Level::TOP).map(|report| Confirmation {
            run: report.run,
            folder_run: report.folder_run,
            keeps_no_files: report.keeps_no_files,
            databases: report.databases,
        }));
    }
    for (role, name) in [(Role::Proxy, "proxy"), (Role::Dashboard, "dashboard")] {
        app.coordinator.members(role).await?.iter().for_each(|member| note(name, &member.addr, Some(member.level)));
    }
    if topology.level() == Level::TOP {
        blockers.clear();
    } else if blockers.is_empty() {
        blockers.extend(topology.export().raise_level(&confirmations).err().map(|refusal| refusal.to_string()));
    }
    Ok((Upgrade { level: topology.level(), top_level: Level::TOP, processes, blockers }, confirmations))
}
