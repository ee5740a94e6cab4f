//! `topology export` and `restore`.

use std::path::PathBuf;

use anyhow::{Context, Result};
use hyper::Method;
use kiloslot_proto::topology::Topology;
use kiloslot_settings::read_text;

use super::Admin;
use super::output::Output;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Print the topology as JSON, without the cluster's secret
    Export,
    /// Put an export back into a coordinator that has lost the topology
    Restore {
        file: PathBuf,
        /// Have servers follow it even if their slots or their primary have changed since, which loses keys
        #[arg(long)]
        force: bool,
    },
}

pub async fn run(admin: &Admin, command: Command) -> Result<()> {
    match command {
        Command::Export => {
            Output { json: true }.show(&admin.dashboard.get::<Topology>("/topology").await?, |_| "".into())
        }
        Command::Restore { file, force } => {
            let export = Topology::decode(read_text(&file)?.as_bytes());
            let export = export.with_context(|| format!("cannot use {}", file.display()))?;
            let path = format!("/topology?force={force}");
            let restored: Topology = admin.dashboard.send(Method::PUT, &path, &export).await?;
            admin
                .output
                .show(&restored, |restored| format!("Restored. The topology is at version {}.", restored.version))
        }
    }
}
