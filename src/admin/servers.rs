//! `promote`, `server add` and `server remove`.

use anyhow::{Context, Result, bail};
use hyper::Method;
use kiloslot_dashboard::api::promote::{Promote, Promoted};
use kiloslot_dashboard::api::servers::NewServer;
use kiloslot_dashboard::api::status::{ServerStatus, Status};
use kiloslot_proto::topology::{GroupId, ServerId};

use super::Admin;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Add a replica to a group, and wait until it is in sync
    Add {
        #[arg(long, value_name = "GROUP")]
        group: GroupId,
        /// A server that was started with this group's number [default: `kiloslot up` starts one]
        addr: Option<String>,
    },
    /// Remove a replica from its group. Under `kiloslot up` it is stopped too
    Remove {
        /// Its address or id
        server: String,
        #[arg(long, value_name = "GROUP")]
        group: Option<GroupId>,
    },
}

#[derive(clap::Args)]
pub struct Promotion {
    /// The new primary's address or id, or a group's number for its best replica
    #[arg(required_unless_present = "group")]
    server: Option<String>,
    #[arg(long, value_name = "GROUP")]
    group: Option<GroupId>,
    /// Replace a primary that will not hand over, or one that is down by a server that lacks acknowledged writes
    #[arg(long)]
    force: bool,
    /// Only say what would be lost
    #[arg(long)]
    dry_run: bool,
}

pub async fn run(admin: &Admin, command: Command) -> Result<()> {
    let Admin { dashboard, output, .. } = admin;
    match command {
        Command::Add { group, addr } => {
            let path = format!("/groups/{group}/servers");
            let server: ServerStatus = dashboard.send(Method::POST, &path, &NewServer { addr }).await?;
            let state = if server.ready { "is in sync" } else { "is still copying its data" };
            output.show(&server, |server| format!("{} has joined group {group}, and {state}.", server.addr))
        }
        Command::Remove { server, group } => {
            let (group, id) = locate(admin, &server, group).await?;
            dashboard.delete::<()>(&format!("/groups/{group}/servers/{id}")).await?;
            output.show(&serde_json::json!({ "removed": id }), |_| format!("{server} was removed from group {group}."))
        }
    }
}

pub async fn promote(admin: &Admin, Promotion { server, group, force, dry_run }: Promotion) -> Result<()> {
    // An id has twelve digits, which may all be decimal.
    let number = server.as_ref().filter(|name| name.len() < 12).and_then(|name| name.parse().ok());
    let (group, server) = match (server, group, number) {
        (None, Some(group), _) | (_, None, Some(group)) => (group, None),
        (Some(name), ..) => locate(admin, &name, group).await.map(|(group, id)| (group, Some(id.to_hex())))?,
        (None, ..) => bail!("name a server or a group"),
    };
    let path = format!("/groups/{group}/promote");
    let promoted: Promoted =
        admin.dashboard.send(Method::POST, &path, &Promote { server, force, dry_run, accepted_loss: None }).await?;
    admin.output.show(&promoted, |Promoted { group, loss }| {
        if dry_run {
            return format!(
                "{}. A dry run: nothing was changed.",
                loss.as_deref().unwrap_or("No acknowledged write would be lost")
            );
        }
        let primary = group.servers.first().map_or("none", |server| &server.addr);
        let warning = loss.as_ref().map(|loss| format!("\nWarning: {loss}.")).unwrap_or_default();
        format!("The primary of group {} is {primary}.{warning}", group.id)
    })
}

async fn locate(admin: &Admin, name: &str, within: Option<GroupId>) -> Result<(GroupId, ServerId)> {
    let status: Status = admin.dashboard.get("/status").await?;
    let groups = status.groups.iter().filter(|group| within.is_none_or(|id| id == group.id));
    let servers = groups.flat_map(|group| group.servers.iter().map(|server| (group.id, server)));
    // A server whose address another has taken stays listed while its folder may come back.
    let named = servers.filter(|(_, server)| server.addr == name || server.id.to_hex() == name);
    let found = named.min_by_key(|(_, server)| !server.up);
    let place = within.map_or("the cluster".into(), |id| format!("group {id}"));
    found.map(|(group, server)| (group, server.id)).with_context(|| format!("{place} has no server {name:?}"))
}
