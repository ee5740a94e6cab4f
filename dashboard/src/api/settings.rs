//! `GET /settings` says what each server has and where that comes from. `DELETE /settings/{name}` unsets a setting of the
//! cluster, so that each server goes back to its own.

use std::collections::BTreeMap;

use axum::Json;
use axum::extract::Path;
use axum::http::StatusCode;
use axum::routing::{delete, get};
use kiloslot_coordinator::Event;
use kiloslot_proto::control::Request;
use kiloslot_proto::directive::usual_name;
use kiloslot_proto::insight::ServerSetting;
use kiloslot_proto::printable::tame;
use kiloslot_proto::topology::{Server, Topology};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::primaries::all;
use super::{Answer, ApiError, Routes, State};
use crate::observer;

const SERVERS_NAMED: usize = 8;

#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct Settings {
    /// By name. Secrets are left out, and so is what belongs to one server, such as its port or its folder.
    pub settings: Vec<Setting>,
    /// The addresses of those whose values are unknown: they do not answer.
    pub silent_servers: Vec<String>,
}

#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct Setting {
    pub name: String,
    pub summary: String,
    /// `null` if no server answers.
    pub default: Option<String>,
    /// What CONFIG SET through a proxy has stored for all servers.
    pub cluster: Option<String>,
    /// Those in effect, the most common first.
    pub values: Vec<SettingValue>,
    /// What the servers would have without `cluster`. Empty if there is no such.
    pub own_values: Vec<SettingValue>,
    /// The servers do not all have the same.
    pub differs: bool,
    /// `cluster` keeps a value from effect that a server was given.
    pub overrides: bool,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct SettingValue {
    pub value: String,
    pub source: Source,
    pub server_count: usize,
    /// The addresses of the first few.
    pub servers: Vec<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Source {
    Default,
    /// Its file, its command line, or a CONFIG SET that was sent straight to it.
    Server,
    Cluster,
}

pub(super) fn routes() -> Routes {
    Routes::new().route("/settings", get(list)).route("/settings/{name}", delete(unset))
}

async fn list(app: State) -> Answer<Settings> {
    let topology = app.topology();
    topology.require_second_level("the list of settings")?;
    let servers = Vec::from_iter(topology.groups.values().flat_map(|group| &group.servers));
    let ask = async |server: &Server, all| {
        observer::ask::<Vec<ServerSetting>>(&topology, server, &Request::Settings { all }).await
    };
    let (mut answers, mut silent_servers) = (Vec::new(), Vec::new());
    for (answer, server) in
        all(servers.iter().map(|server| ask(server, false)).collect()).await.into_iter().zip(&servers)
    {
        match answer {
            Ok(answer) => answers.push((*server, answer)),
            Err(_) => silent_servers.push(server.addr.clone()),
        }
    }
    // The names and defaults are the same everywhere, so only one server lists them all.
    let every = match answers.first() {
        Some((server, _)) => ask(server, true).await.unwrap_or_default(),
        None => Vec::new(),
    };
    Ok(Json(Settings { settings: compare(&topology, &every, &answers), silent_servers }))
}

fn compare(topology: &Topology, every: &[ServerSetting], answers: &[(&Server, Vec<ServerSetting>)]) -> Vec<Setting> {
    let mut settings = BTreeMap::<&String, Setting>::new();
    for it in every.iter().chain(answers.iter().flat_map(|(_, answer)| answer)) {
        let described =
            || Setting { summary: it.summary.clone(), default: Some(it.default.clone()), ..Setting::default() };
        settings.entry(&it.name).or_insert_with(described);
    }
    for (name, value) in topology.shared_settings() {
        settings.entry(name).or_default().cluster = Some(value.clone());
    }
    for (&name, setting) in &mut settings {
        setting.name = name.clone();
        let Some(default) = &setting.default else { continue };
        for (server, answer) in answers {
            let listed = answer.iter().find(|it| it.name == *name);
            let (value, own) = listed.map_or((default, default), |it| (&it.value, &it.own));
            let source_of = |value| if value == default { Source::Default } else { Source::Server };
            let source = if setting.cluster.as_ref() == Some(value) { Source::Cluster } else { source_of(value) };
            tally(&mut setting.values, value, source, server);
            if setting.cluster.is_some() {
                tally(&mut setting.own_values, own, source_of(own), server);
                setting.overrides |= own != default && own != value;
            }
        }
        setting.differs = setting.values.len() > 1;
        setting.values.sort_by_key(|it| std::cmp::Reverse(it.server_count));
    }
    settings.into_values().collect()
}

fn tally(values: &mut Vec<SettingValue>, value: &str, source: Source, server: &Server) {
    let at = values.iter().position(|it| it.value == value).unwrap_or_else(|| {
        values.push(SettingValue { value: value.into(), source, server_count: 0, servers: Vec::new() });
        values.len() - 1
    });
    values[at].server_count += 1;
    if values[at].servers.len() < SERVERS_NAMED {
        values[at].servers.push(server.addr.clone());
    }
}

async fn unset(app: State, Path(name): Path<String>) -> Result<StatusCode, ApiError> {
    let name = usual_name(name.as_bytes());
    let was = app.change(|topology| topology.unset_setting(&name)).await?;
    let message = format!("an operator unset the cluster's {name} {}: each server has its own again", tame(&was));
    app.coordinator.announce(Event::info("settings_changed", message));
    Ok(StatusCode::NO_CONTENT)
}
