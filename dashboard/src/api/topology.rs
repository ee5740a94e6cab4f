//! `GET /topology` exports the topology, from memory. `PUT /topology?force=false` restores such an export.
//! `GET /import-pass` gives what an import shows a proxy, so that `rename-command` does not apply to it.

use std::collections::HashMap;

use axum::body::Bytes;
use axum::extract::Query;
use axum::http::StatusCode;
use axum::routing::get;
use axum::{Extension, Json};
use kiloslot_coordinator::{Error, Event};
use kiloslot_proto::control::Request;
use kiloslot_proto::topology::{Topology, Witness};

use super::{Answer, ApiError, Force, Routes, State};
use crate::access::Session;
use crate::observer;

const TRIES: usize = 20;

pub(super) fn routes() -> Routes {
    Routes::new().route("/topology", get(export).put(restore)).route("/import-pass", get(import_pass))
}

async fn export(app: State, Extension(session): Extension<Session>) -> Answer<Topology> {
    if session.read_only {
        return Err(ApiError::new(
            StatusCode::FORBIDDEN,
            "an export holds users' password hashes, and this password is read-only",
        ));
    }
    Ok(Json(app.topology().export()))
}

async fn import_pass(app: State, Extension(session): Extension<Session>) -> Answer<String> {
    if session.read_only {
        return Err(ApiError::new(
            StatusCode::FORBIDDEN,
            "the pass lifts a protection, and this password is read-only",
        ));
    }
    Ok(Json(kiloslot_proto::protections::import_pass(&app.topology())))
}

async fn restore(app: State, Query(how): Query<Force>, body: Bytes) -> Answer<Topology> {
    let export = Topology::decode(&body).map_err(ApiError::bad_request)?;
    let message = format!("the topology was restored from an export of version {}", export.version);
    let (witnesses, remembered) = ask_servers(&app.topology(), &export).await;
    for _ in 0..TRIES {
        let stored = app.coordinator.read().await?;
        let known = app.topology();
        // One that has gone back is as good as lost, whatever version it has reached since.
        let trusted = stored.as_deref().filter(|it| it.id != known.id || app.coordinator.check_history().is_ok());
        let known = Vec::from_iter([&*known].into_iter().chain(&remembered));
        let next = export.clone().restore(trusted, &known, &witnesses, how.force)?;
        if let Some(restored) = app.coordinator.swap(stored.as_deref(), next).await? {
            app.catch_up(restored.version).await;
            app.coordinator.announce(Event::warning("topology_restored", message));
            return Ok(Json(restored.export()));
        }
    }
    Err(Error::Contended.into())
}

/// What the servers that run have seen, and the newest topology among them. Only a dashboard that remembers the
/// cluster's secret can ask.
async fn ask_servers(known: &Topology, export: &Topology) -> (Vec<Witness>, Option<Topology>) {
    let groups = [known, export].into_iter().filter(|_| known.id == export.id).flat_map(|it| &it.groups);
    let servers = groups.flat_map(|(&id, group)| group.servers.iter().map(move |server| (server.run, (id, server))));
    let servers = HashMap::<_, _>::from_iter(servers);
    let answers = observer::survey(known, servers.values().map(|&(_, server)| server)).await;
    let reports = Vec::from_iter(answers.into_iter().filter_map(|(server, report)| Some((server, report.ok()?))));
    let remembered = match reports.iter().max_by_key(|(_, report)| report.topology_version) {
        Some((server, _)) => observer::ask::<Topology>(known, server, &Request::Topology).await.ok(),
        None => None,
    };
    let witnesses = reports.into_iter().map(|(server, report)| Witness {
        addr: server.addr.clone(),
        run: server.run,
        topology_version: report.topology_version,
        group: servers[&server.run].0,
        epoch: report.copy.epoch,
        group_version: report.group_version,
    });
    (witnesses.collect(), remembered.filter(|topology| topology.validate().is_ok()))
}
