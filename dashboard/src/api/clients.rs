//! `GET /clients` lists the clients of all proxies, and `DELETE /clients/{id}` disconnects one.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use axum::Json;
use axum::body::Bytes;
use axum::extract::{Path, Query};
use axum::http::{Method, Request, StatusCode, header};
use axum::routing::{delete, get};
use kiloslot_coordinator::{Event, Member};
use kiloslot_proto::census::{self, Census, Clients, MOST_ROWS};
use schemars::JsonSchema;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::primaries::all;
use super::{Answer, ApiError, Routes, State};
use crate::app::App;

/// A proxy that has not been asked lately first watches its clients for a second.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct ClientList {
    pub clients: Vec<Clients>,
    /// How many connections match, whether or not the rows reach that far.
    pub connections: u64,
    /// Their clients are missing.
    pub silent_proxies: Vec<SilentProxy>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct SilentProxy {
    pub addr: String,
    pub reason: String,
}

pub(super) fn routes() -> Routes {
    Routes::new().route("/clients", get(list)).route("/clients/{id}", delete(disconnect))
}

async fn list(app: State, Query(query): Query<census::Query>) -> Answer<ClientList> {
    // A row that is far down at each proxy may still be near the top in all.
    let theirs = census::Query { limit: Some(MOST_ROWS), ..query.clone() };
    let body = serde_json::to_vec(&theirs).map_err(ApiError::bad_request)?;
    let (answers, silent_proxies) = ask_proxies::<Census>(&app, Method::POST, census::PATH, body.into()).await;
    let connections = answers.iter().map(|(_, census)| census.connections).sum();
    let rows = answers.into_iter().flat_map(|(proxy, census)| {
        census.clients.into_iter().map(move |row| Clients { proxy: Some(proxy.clone()), ..row })
    });
    Ok(Json(ClientList { clients: query.summarize(rows), connections, silent_proxies }))
}

async fn disconnect(app: State, Path(id): Path<u64>) -> Result<StatusCode, ApiError> {
    let path = format!("{}/{id}", census::PATH);
    let (answers, silent) = ask_proxies::<Option<Clients>>(&app, Method::DELETE, &path, Bytes::new()).await;
    let Some(Clients { addr, user, name, .. }) = answers.into_iter().find_map(|(_, found)| found) else {
        return Err(match silent.first() {
            None => ApiError::new(StatusCode::NOT_FOUND, format!("no proxy has a client {id}: it may have left")),
            Some(SilentProxy { addr, reason }) => {
                ApiError::unavailable(format!("client {id} may be at the proxy {addr}, which cannot say: {reason}"))
            }
        });
    };
    let name = name.filter(|name| !name.is_empty()).map(|name| format!(" {name}")).unwrap_or_default();
    let (user, addr) = (user.unwrap_or_default(), addr.unwrap_or_default());
    let message = format!("an operator disconnected the client{name} of user {user} from {addr}");
    app.coordinator.announce(Event::info("client_disconnected", message));
    Ok(StatusCode::NO_CONTENT)
}

/// Gives each answer with its proxy's address, and the proxies that gave none.
async fn ask_proxies<T: DeserializeOwned>(
    app: &App,
    method: Method,
    path: &str,
    body: Bytes,
) -> (Vec<(String, T)>, Vec<SilentProxy>) {
    let proxies = app.observations().proxies.clone();
    let questions = proxies.iter().map(|proxy| ask::<T>(app, proxy, method.clone(), path, body.clone())).collect();
    let (mut answers, mut silent) = (Vec::new(), Vec::new());
    for (answer, proxy) in all(questions).await.into_iter().zip(&proxies) {
        match answer {
            Ok(answer) => answers.push((proxy.addr.clone(), answer)),
            Err(error) => silent.push(SilentProxy { addr: proxy.addr.clone(), reason: error.to_string() }),
        }
    }
    (answers, silent)
}

async fn ask<T: DeserializeOwned>(app: &App, proxy: &Member, method: Method, path: &str, body: Bytes) -> Result<T> {
    let site = app.site_of(proxy).context("it has no HTTP port")?;
    let pass = format!("Bearer {}", census::pass(&app.topology(), proxy.run));
    let request = Request::builder().method(method).uri(path).header(header::AUTHORIZATION, pass);
    let answer =
        site.send(request.header(header::CONTENT_TYPE, "application/json").body(body)?, ANSWER_TIMEOUT).await?;
    ensure!(answer.status() != StatusCode::NOT_FOUND, "it is of an earlier release");
    ensure!(answer.status().is_success(), "it answered {}", answer.status());
    Ok(serde_json::from_slice(answer.body())?)
}
