//! `settings` and `settings unset`.

use anyhow::Result;
use kiloslot_dashboard::api::settings::{Setting, SettingValue, Settings, Source};

use super::Admin;
use super::client::encoded;
use super::output::table;

#[derive(clap::Args)]
#[command(args_conflicts_with_subcommands = true)]
pub struct Options {
    #[command(subcommand)]
    command: Option<Command>,
    /// Also those that every server has at their default
    #[arg(long)]
    all: bool,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Undo a CONFIG SET through a proxy, so that each server goes back to its own value
    Unset { name: String },
}

pub async fn run(admin: &Admin, Options { command, all }: Options) -> Result<()> {
    if let Some(Command::Unset { name }) = command {
        admin.dashboard.delete::<()>(&format!("/settings/{}", encoded(&name))).await?;
        return admin
            .output
            .show(&serde_json::json!({ "unset": name }), |_| format!("Each server has its own {name} again."));
    }
    let mut answer: Settings = admin.dashboard.get("/settings").await?;
    answer.settings.retain(|it| all || it.cluster.is_some() || it.values.iter().any(|it| it.source != Source::Default));
    admin.output.show(&answer, |Settings { settings, silent_servers }| {
        let text = table(["setting", "value", "from", "servers"], settings.iter().flat_map(rows));
        if silent_servers.is_empty() { text } else { format!("{text}Unknown at {}.", silent_servers.join(", ")) }
    })
}

fn rows(setting: &Setting) -> Vec<[String; 4]> {
    let row = |it: &SettingValue, source: &str, names_servers: bool| {
        let more = it.server_count - it.servers.len();
        let servers = match names_servers {
            true if more > 0 => format!("{} and {more} more", it.servers.join(", ")),
            true => it.servers.join(", "),
            false => "all".into(),
        };
        [setting.name.clone(), format!("{:?}", it.value), source.into(), servers]
    };
    let source = |it: &SettingValue| match it.source {
        Source::Default => "default",
        Source::Server => "server",
        Source::Cluster => "cluster",
    };
    let mut rows = Vec::from_iter(setting.values.iter().map(|it| row(it, source(it), setting.differs)));
    if let Some(value) =
        setting.cluster.as_ref().filter(|_| setting.values.iter().all(|it| it.source != Source::Cluster))
    {
        rows.push([setting.name.clone(), format!("{value:?}"), "cluster".into(), "?".into()]);
    }
    let is_hidden = |own: &&SettingValue| own.source == Source::Server && setting.cluster.as_ref() != Some(&own.value);
    let hidden = setting.own_values.iter().filter(is_hidden).filter(|_| setting.overrides);
    rows.extend(hidden.map(|it| row(it, "server, overridden", true)));
    rows
}
