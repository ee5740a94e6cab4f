//! `clients` and `rate-limit`: who causes the load, and holding them back.

use anyhow::Result;
use clap::builder::{PossibleValuesParser, TypedValueParser};
use hyper::Method;
use kiloslot_dashboard::api::clients::{ClientList, SilentProxy};
use kiloslot_dashboard::api::rate_limits::{RateLimit, RateLimits};
use kiloslot_proto::census::Clients;

use super::Admin;
use super::client::encoded;
use super::output::{bytes, count, rate, table};

#[derive(clap::Args)]
#[command(args_conflicts_with_subcommands = true)]
pub struct Options {
    #[command(subcommand)]
    command: Option<Command>,
    /// What the connections of one line have in common
    #[arg(long, default_value = "connection", value_parser = one_of(&["connection", "name", "user", "library", "address"]))]
    by: String,
    /// The figure whose highest comes first
    #[arg(long, default_value = "requests", value_parser = one_of(&["requests", "bytes", "errors", "buffered"]))]
    sort: String,
    /// Only those with this text in their name, user, library or address
    #[arg(long, value_name = "TEXT", default_value = "", hide_default_value = true)]
    filter: String,
    /// How many lines, up to 1000
    #[arg(long, value_name = "N", default_value_t = 30)]
    limit: usize,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Close a client's connection
    Disconnect { id: u64 },
}

fn one_of(words: &[&'static str]) -> impl TypedValueParser<Value = String> {
    PossibleValuesParser::new(words)
}

pub async fn run(admin: &Admin, Options { command, by, sort, filter, limit }: Options) -> Result<()> {
    if let Some(Command::Disconnect { id }) = command {
        admin.dashboard.delete::<()>(&format!("/clients/{id}")).await?;
        return admin
            .output
            .show(&serde_json::json!({ "disconnected": id }), |_| format!("Client {id} was disconnected."));
    }
    let path = format!("/clients?by={by}&sort={sort}&limit={limit}&filter={}", encoded(&filter));
    admin.output.show(&admin.dashboard.get(&path).await?, describe)
}

fn describe(list: &ClientList) -> String {
    let row = |it: &Clients| {
        let text = |field: Option<&String>| match field.map(String::as_str) {
            None => "(several)".into(),
            Some("") => "-".into(),
            Some(text) => text.to_owned(),
        };
        let slowed = if it.slowed > 0 { " (limited)" } else { "" };
        [
            it.id.map_or("-".into(), |id| id.to_string()),
            text(it.name.as_ref()),
            text(it.user.as_ref()),
            text(it.library.as_ref()),
            text(it.addr.as_ref().or(it.host.as_ref())),
            it.connections.to_string(),
            rate(it.per_second.requests) + slowed,
            rate(it.per_second.errors),
            bytes(it.per_second.input_bytes as u64),
            bytes(it.per_second.output_bytes as u64),
            bytes(it.buffered_bytes),
        ]
    };
    let headings =
        ["id", "name", "user", "library", "address", "open", "requests/s", "errors/s", "in/s", "out/s", "buffered"];
    let silent = |SilentProxy { addr, reason }: &SilentProxy| {
        format!("The clients of the proxy {addr} are unknown: {reason}.\n")
    };
    table(headings, list.clients.iter().map(row))
        + &format!("{} in all.\n", count(list.connections as usize, "open connection"))
        + &String::from_iter(list.silent_proxies.iter().map(silent))
}

/// Sets a user's limit, or with none lists them all.
pub async fn rate_limit(admin: &Admin, change: Option<(String, u64)>) -> Result<()> {
    let Some((user, limit)) = change else {
        return admin.output.show(&admin.dashboard.get("/rate-limits").await?, |all: &RateLimits| {
            let row =
                |it: &RateLimit| [it.user.clone(), it.requests_per_second.map_or("none".into(), |it| it.to_string())];
            table(["user", "requests/s at each proxy"], all.users.iter().map(row))
        });
    };
    let request = RateLimit { user, requests_per_second: Some(limit) };
    let set: RateLimit = admin.dashboard.send(Method::PATCH, "/rate-limits", &request).await?;
    admin.output.show(&set, |RateLimit { user, requests_per_second }| match requests_per_second {
        Some(limit) => {
            format!("Each proxy takes {limit} requests a second from user {user}, and slows its clients to that.")
        }
        None => format!("User {user} has no rate limit."),
    })
}
