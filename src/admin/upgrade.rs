//! `upgrade status` and `upgrade finish`.

use anyhow::{Result, ensure};
use hyper::Method;
use kiloslot_dashboard::api::upgrade::{Finish, Process, Upgrade};

use super::Admin;
use super::output::table;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Show the cluster's level, and the level that each process speaks
    Status,
    /// Raise the level, once every process is of this release. No process can go back afterwards
    Finish,
}

pub async fn run(admin: &Admin, command: Command) -> Result<()> {
    let status: serde_json::Value = admin.dashboard.get("/status").await?;
    ensure!(
        status.get("level").is_some(),
        "the cluster is at level 1, and the dashboard is of an earlier release: upgrade every process first"
    );
    match command {
        Command::Status => admin.output.show(&admin.dashboard.get("/upgrade").await?, describe),
        Command::Finish => {
            let upgrade: Upgrade = admin.dashboard.send(Method::POST, "/upgrade/finish", &Finish {}).await?;
            admin.output.show(&upgrade, |upgrade| format!("The cluster is at level {}.", upgrade.level))
        }
    }
}

fn describe(Upgrade { level, top_level, processes, blockers }: &Upgrade) -> String {
    let next = match &blockers[..] {
        _ if level >= top_level => "There is nothing to finish.".into(),
        [] => format!("`kiloslot admin upgrade finish` raises it to {top_level}."),
        _ => format!("It cannot rise to {top_level} yet:\n  {}", blockers.join("\n  ")),
    };
    let row = |Process { role, addr, level }: &Process| {
        [role.clone(), addr.clone(), level.map_or("unknown".into(), |level| level.to_string())]
    };
    format!(
        "The cluster is at level {level}. {next}\n\n{}",
        table(["process", "address", "level"], processes.iter().map(row))
    )
}
