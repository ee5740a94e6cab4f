//! `group add`, `weight`, `drain` and `remove`.

use anyhow::Result;
use hyper::Method;
use kiloslot_dashboard::api::groups::{NewGroup, Weight};
use kiloslot_dashboard::api::plans::Drain;
use kiloslot_dashboard::api::status::GroupStatus;
use kiloslot_proto::topology::GroupId;

use super::Admin;
use super::moves::{self, Pace};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Add a group with no slots. Under `kiloslot up` its servers are started too
    Add {
        /// [default: one more than the highest]
        id: Option<GroupId>,
        /// Its share in a rebalance, relative to the others [default: 100]
        #[arg(long)]
        weight: Option<u32>,
    },
    /// Set a group's share in the next rebalance
    Weight { id: GroupId, weight: u32 },
    /// Move all of a group's slots to the others, and give it the weight 0. If that stops, it gets its weight back
    Drain {
        id: GroupId,
        #[command(flatten)]
        pace: Pace,
    },
    /// Remove a group that owns no slots. Under `kiloslot up` its servers are stopped too
    Remove {
        id: GroupId,
        /// Even if other groups may wait for the outcome of its transactions, which then abort
        #[arg(long)]
        force: bool,
    },
}

pub async fn run(admin: &Admin, command: Command) -> Result<()> {
    let Admin { dashboard, output, .. } = admin;
    match command {
        Command::Add { id, weight } => {
            let group: GroupStatus = dashboard.send(Method::POST, "/groups", &NewGroup { id, weight }).await?;
            output.show(&group, |&GroupStatus { id, ready, slot_count, .. }| match (ready, slot_count) {
                (false, 0) => format!("Group {id} waits for a server: kiloslot server --coordinator URL --group {id}"),
                (true, 0) => format!("Group {id} is ready. `kiloslot admin rebalance --wait` gives it its share."),
                _ => format!("Group {id} exists already."),
            })
        }
        Command::Weight { id, weight } => {
            let group: GroupStatus =
                dashboard.send(Method::PATCH, &format!("/groups/{id}"), &Weight { weight }).await?;
            output.show(&group, |_| format!("Group {id} has the weight {weight}. The next rebalance goes by it."))
        }
        Command::Drain { id, pace } => {
            let request = Drain {
                dry_run: pace.dry_run,
                max_bytes_per_second: pace.rate,
                evict: pace.evict,
                plan: pace.plan.clone(),
            };
            moves::start(admin, &format!("/groups/{id}/drain"), &request, &pace).await
        }
        Command::Remove { id, force } => {
            dashboard.delete::<()>(&format!("/groups/{id}?force={force}")).await?;
            output.show(&serde_json::json!({ "removed": id }), |_| format!("Group {id} was removed."))
        }
    }
}
