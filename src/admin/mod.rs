//! `kiloslot admin`: the dashboard's API on the command line.

mod archive;
mod client;
mod clients;
mod export;
mod groups;
mod health;
mod import;
mod keys;
mod login;
mod moves;
mod output;
mod primaries;
mod progress;
mod remote;
mod servers;
mod settings;
mod signals;
mod spool;
mod status;
mod stored;
mod tap;
mod topology;
mod transfer;
mod upgrade;

use std::ffi::OsString;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::Result;
use kiloslot_dashboard::api::moves::MoveChange;
use kiloslot_dashboard::api::plans::{Measure, Migrate, Rebalance};
use kiloslot_dashboard::{PASSWORD_VARIABLE, load_password};
use kiloslot_proto::slot::SlotSet;
use kiloslot_proto::topology::{GroupId, MoveId};

use self::client::Dashboard;
use self::moves::Pace;
use self::output::Output;

#[derive(clap::Args)]
pub struct Options {
    /// The dashboard; of several, with commas between them, the first that is up
    #[arg(long, global = true, value_name = "URL", value_delimiter = ',')]
    #[arg(env = "KILOSLOT_DASHBOARD", default_value = "http://127.0.0.1:18080")]
    dashboard: Vec<String>,
    /// Holds the dashboard's password [default: $KILOSLOT_DASHBOARD_PASSWORD]
    #[arg(long, global = true, value_name = "FILE")]
    password_file: Option<PathBuf>,
    #[command(flatten)]
    certificates: login::Certificates,
    /// Print the API's JSON
    #[arg(long, global = true)]
    json: bool,
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Show the groups, servers, moves, proxies and dashboards
    Status,
    /// Say what is wrong and what to do. Fails if there is a warning or worse
    Health,
    /// Show requests, latency, errors and memory, one line for every two seconds
    History {
        /// How far back, up to 60
        #[arg(long, value_name = "N", default_value_t = 1)]
        minutes: u64,
    },
    /// Show a key's slot, group, type, size and time to live
    Key {
        /// \xNN stands for any byte, and \\ for a backslash
        #[arg(required_unless_present = "id")]
        name: Option<OsString>,
        /// What a list gives for a key whose name it cuts
        #[arg(long, conflicts_with = "name")]
        id: Option<String>,
        #[arg(long, value_name = "N", default_value_t = 0)]
        db: usize,
    },
    /// Show the keys most in demand
    HotKeys(Limit),
    /// Search for the keys with most memory
    BigKeys(Limit),
    /// Show which prefixes have the keys, the memory and the requests
    Prefixes {
        /// How many levels of the tree
        #[arg(long, value_name = "N", default_value_t = 3)]
        depth: usize,
    },
    /// Show the clients of all proxies with their load, or disconnect one
    Clients(clients::Options),
    /// Slow the clients of an ACL user to a rate, or show the limits
    RateLimit {
        #[arg(requires = "rate")]
        user: Option<String>,
        /// Requests a second at each proxy; 0 lifts the limit
        rate: Option<u64>,
    },
    /// Show the servers' settings and where each comes from, or unset one of the cluster's
    Settings(settings::Options),
    /// Show the slow log of all groups
    SlowLog(Limit),
    /// Show the keys, memory and load of slots [default: of those in use]
    Slots { slots: Option<SlotSet> },
    /// Show the latest moves, failovers and operators' actions
    Events {
        #[arg(long, value_name = "N", default_value_t = 30)]
        limit: usize,
        /// Only those with this text in their topic, kind or message, such as failover
        #[arg(long, value_name = "TEXT", default_value = "", hide_default_value = true)]
        filter: String,
    },
    /// Move slots to a group
    Migrate {
        /// A slot, a range or a comma list, such as 0-511,700
        #[arg(allow_negative_numbers = true)]
        slots: String,
        #[arg(long, value_name = "GROUP")]
        to: GroupId,
        #[command(flatten)]
        pace: Pace,
    },
    /// Move as few slots as it takes to give each group its share
    Rebalance {
        /// What to even out
        #[arg(long, value_enum, default_value_t)]
        by: Measure,
        #[command(flatten)]
        pace: Pace,
    },
    /// Show the moves under way, and how the latest ended
    Moves {
        /// Show progress until they are over
        #[arg(long)]
        wait: bool,
    },
    /// Cancel a move, or all. Slots that were handed over already stay where they are
    Cancel { id: Option<MoveId> },
    /// Pause a move, or all
    Pause { id: Option<MoveId> },
    /// Resume a move, or all
    Resume { id: Option<MoveId> },
    /// Limit the rate of a move, or of all
    Limit {
        /// Bytes a second, such as 20mb; 0 lifts the limit
        #[arg(value_parser = moves::parse_rate)]
        rate: u64,
        id: Option<MoveId>,
    },
    /// Copy the keys of RDB files, AOFs or live Redis servers into the cluster
    Import(import::Options),
    /// Copy the cluster's keys to one Redis, and perhaps keep it equal
    Export(export::Options),
    /// Write one moment of the cluster to files, or keep an archive of all its moments
    Backup(archive::BackupOptions),
    /// Copy the keys of a backup, or of any moment of an archive, into a cluster of any shape or a Redis
    Restore(archive::RestoreOptions),
    /// Add, weigh, drain or remove a group
    #[command(subcommand)]
    Group(groups::Command),
    /// Export or restore the topology
    #[command(subcommand)]
    Topology(topology::Command),
    /// See how far an upgrade has come, or finish it
    #[command(subcommand)]
    Upgrade(upgrade::Command),
    /// Add or remove a replica
    #[command(subcommand)]
    Server(servers::Command),
    /// Make a replica its group's primary, with no error for any client
    Promote(servers::Promotion),
}

#[derive(clap::Args)]
struct Limit {
    /// How many, up to 128
    #[arg(long, value_name = "N", default_value_t = 20)]
    limit: usize,
}

/// What every command works with.
struct Admin {
    dashboard: Arc<Dashboard>,
    certificates: login::Certificates,
    output: Output,
}

pub fn run(options: Options) -> Result<()> {
    let password = load_password(options.password_file.as_deref(), PASSWORD_VARIABLE)?;
    let dashboard = Dashboard::new(&options.dashboard, password, &options.certificates)?.into();
    let admin = Admin { dashboard, certificates: options.certificates, output: Output { json: options.json } };
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let outcome = runtime.block_on(dispatch(&admin, options.command));
    // Threads that follow the cluster may be asking the dashboard through it, and end with the process.
    std::mem::forget(runtime);
    outcome
}

async fn dispatch(admin: &Admin, command: Command) -> Result<()> {
    let pause = |paused| Some(MoveChange { paused: Some(paused), ..MoveChange::default() });
    match command {
        Command::Status => status::status(admin).await,
        Command::Health => health::health(admin).await,
        Command::History { minutes } => health::history(admin, minutes).await,
        Command::Key { name, id, db } => keys::look_up(admin, name.as_deref(), id, db).await,
        Command::Prefixes { depth } => keys::prefixes(admin, depth).await,
        Command::Clients(options) => clients::run(admin, options).await,
        Command::RateLimit { user, rate } => clients::rate_limit(admin, user.zip(rate)).await,
        Command::Settings(options) => settings::run(admin, options).await,
        Command::HotKeys(Limit { limit }) => keys::hottest(admin, limit).await,
        Command::BigKeys(Limit { limit }) => keys::biggest(admin, limit).await,
        Command::SlowLog(Limit { limit }) => keys::slow_log(admin, limit).await,
        Command::Slots { slots } => status::usage(admin, slots).await,
        Command::Events { limit, filter } => status::events(admin, limit, &filter).await,
        Command::Migrate { slots, to, pace } => {
            let request = Migrate {
                slots,
                to,
                dry_run: pace.dry_run,
                max_bytes_per_second: pace.rate,
                evict: pace.evict,
                plan: pace.plan.clone(),
            };
            moves::start(admin, "/moves", &request, &pace).await
        }
        Command::Rebalance { by, pace } => {
            let request = Rebalance {
                by,
                dry_run: pace.dry_run,
                max_bytes_per_second: pace.rate,
                evict: pace.evict,
                plan: pace.plan.clone(),
            };
            moves::start(admin, "/rebalance", &request, &pace).await
        }
        Command::Moves { wait } => moves::list(admin, wait).await,
        Command::Cancel { id } => moves::steer(admin, id, None, "Cancelled").await,
        Command::Pause { id } => moves::steer(admin, id, pause(true), "Paused").await,
        Command::Resume { id } => moves::steer(admin, id, pause(false), "Resumed").await,
        Command::Limit { rate, id } => {
            let change = MoveChange { max_bytes_per_second: Some(rate), ..MoveChange::default() };
            moves::steer(admin, id, Some(change), "Set the rate of").await
        }
        Command::Import(options) => import::run(admin, options).await,
        Command::Export(options) => export::run(admin, options).await,
        Command::Backup(options) => archive::backup(admin, options).await,
        Command::Restore(options) => archive::restore(admin, options).await,
        Command::Group(command) => groups::run(admin, command).await,
        Command::Topology(command) => topology::run(admin, command).await,
        Command::Upgrade(command) => upgrade::run(admin, command).await,
        Command::Server(command) => servers::run(admin, command).await,
        Command::Promote(promotion) => servers::promote(admin, promotion).await,
    }
}
