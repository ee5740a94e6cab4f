//! `GET /clients` lists the clients of all proxies, and `DELETE /clients/{id}` disconnects one.

use std::time::Duration;

use anyhow::{Context, Result};
use axum::Json;

use axum::extract::{Path, Query};
use axum::http::StatusCode;
use axum::routing::{delete, get};
use kiloslot_coordinator::{Event, Member};
use kiloslot_monitor::proxies::{Ask, Proxy};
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
    let (answers, silent_proxies) = ask_proxies::<Census>(&app, &Ask::Census(theirs)).await?;
    let connections = answers.iter().map(|(_, census)| census.connections).sum();
    let rows = answers.into_iter().flat_map(|(proxy, census)| {
        census.clients.into_iter().map(move |row| Clients { proxy: Some(proxy.clone()), ..row })
    });
    Ok(Json(ClientList { clients: query.summarize(rows), connections, silent_proxies }))
}

async fn disconnect(app: State, Path(id): Path<u64>) -> Result<StatusCode, ApiError> {
    let (answers, silent) = ask_proxies::<Option<Clients>>(&app, &Ask::Disconnect { id }).await?;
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
    ask: &Ask,
) -> Result<(Vec<(String, T)>, Vec<SilentProxy>), ApiError> {
    let (topology, proxies) = (app.topology(), app.observations().proxies.clone());
    topology.require_second_level("the list of clients")?;
    let ask_one = async |member: &Member| -> Result<T> {
        let proxy = Proxy { site: app.site_of(member).context("it has no HTTP port")?, run: member.run };
        proxy.ask(&mut Default::default(), &topology.secret, ask, ANSWER_TIMEOUT).await
    };
    let (mut answers, mut silent) = (Vec::new(), Vec::new());
    for (answer, proxy) in all(proxies.iter().map(ask_one).collect()).await.into_iter().zip(&proxies) {
        match answer {
            Ok(answer) => answers.push((proxy.addr.clone(), answer)),
            Err(error) => silent.push(SilentProxy { addr: proxy.addr.clone(), reason: error.to_string() }),
        }
    }
    Ok((answers, silent))
}
