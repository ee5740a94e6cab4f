//! The controller, the HTTP API and the web page.
//!
//! ```text
//!  servers ──▶ observer ──▶ Observations ──▶ controller::decide ──▶ swap ──▶ coordinator
//!                                │                   ▲                           │
//!  operators ◀──▶ api ◀──────────┴───── Topology ────┴────────── watch ◀─────────┘
//! ```
//!
//! Every dashboard observes and serves the API. Only the one that the topology names as its controller decides.

mod access;
pub mod api;
mod app;
mod config;
mod controller;
mod endings;
pub mod health;
mod metrics;
mod notify;
mod observations;
mod observer;
mod obstacles;
mod page;
mod planner;
pub mod prefixes;
pub mod traffic;
pub mod unknown;
mod webhook;

use std::sync::Arc;

use anyhow::Context;
use kiloslot_coordinator::{Coordinator, DEFAULT_CLUSTER, DEFAULT_URL, Member, Role};
use kiloslot_host::net::AsyncListener;
use kiloslot_host::process::{Signal, SignalKind};
use kiloslot_host::task::Runtime;
use kiloslot_settings::Sources;
use tracing::info;

use self::access::Gate;
pub use self::access::{PASSWORD_VARIABLE, load_password};
use self::app::App;
use self::config::Config;
use self::webhook::Webhook;

#[derive(Clone, Debug, clap::Args)]
pub struct Options {
    /// etcd://host:port[,host:port] or file:DIR
    #[arg(long, value_name = "URL", env = "KILOSLOT_COORDINATOR", default_value = DEFAULT_URL)]
    pub coordinator: String,
    /// Tells apart clusters that share a coordinator
    #[arg(long, value_name = "NAME", env = "KILOSLOT_CLUSTER", default_value = DEFAULT_CLUSTER)]
    pub cluster: String,
    #[arg(long, value_name = "ADDR", env = "KILOSLOT_DASHBOARD_LISTEN", default_value = "127.0.0.1:18080")]
    pub listen: String,
    /// The host:port at which operators reach this dashboard [default: the one that it listens on]
    #[arg(long, value_name = "ADDR")]
    pub announce: Option<String>,
    #[command(flatten)]
    pub settings: Sources,
    /// In a new cluster, wait for groups 1 to N and split the slots over them [default: over the groups that have
    /// joined, once none has for 2 seconds]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=1024))]
    pub groups: Option<u32>,
    /// Whoever started this dashboard starts servers for each group that is added
    #[arg(long, hide = true)]
    pub supervised: bool,
}

/// What a supervised dashboard asks of `kiloslot up`, as a line of JSON on its standard output.
#[derive(Clone, Copy, Debug, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Errand {
    AddServer { group: kiloslot_proto::topology::GroupId },
}

/// Runs a dashboard until SIGTERM or SIGINT.
pub fn run(options: Options) -> anyhow::Result<()> {
    let config = Config::load(&options.settings)?;
    // It holds the state of every loop, and each call on the way to the runtime would keep a copy on the stack.
    Runtime::on_this_thread("blocking")?.block_on(Box::pin(serve(options, config)))
}

async fn serve(options: Options, config: Config) -> anyhow::Result<()> {
    let (mut terminate, mut interrupt) = (Signal::new(SignalKind::Terminate)?, Signal::new(SignalKind::Interrupt)?);
    let listener = AsyncListener::bind(&options.listen, Default::default())
        .await
        .with_context(|| format!("cannot listen on {}", options.listen))?;
    let addr = listener.addr;
    let (gate, webhook) = (Gate::new(&config, &options, addr.ip())?, Webhook::new(&config)?);
    let tls = Arc::new(config.tls.load()?);
    if config.tls != Default::default() {
        tls.keep_fresh()?;
    }
    if config.tls.links {
        kiloslot_coordinator::peer::secure_with(tls.clone());
    }
    let https = config.tls.clients.then(|| tls.clone());
    let coordinator = Coordinator::connect(&options.coordinator, &options.cluster).await?;
    coordinator.create().await?;
    let member = Member::new(Role::Dashboard, options.announce.clone().unwrap_or_else(|| addr.to_string()));
    let registration = coordinator.register(member.clone()).await?;
    let app = Arc::new(App::new(coordinator.watch().await, coordinator, member, options, config, tls));

    info!("listening on {addr}");
    tokio::select! {
        () = kiloslot_monitor::serve(listener, https, router(&app, gate)) => {}
        () = observer::watch_servers(&app) => {}
        () = observer::watch_members(&app) => {}
        () = traffic::collect(&app) => {}
        () = endings::follow(&app) => {}
        () = obstacles::check_writes(&app) => {}
        () = controller::run(&app) => {}
        () = api::upgrade::finish_if_supervised(&app) => {}
        () = notify::follow_events(&app, webhook) => {}
        () = obstacles::report_stuck_groups(&app) => {}
        _ = terminate.recv() => {}
        _ = interrupt.recv() => {}
    }
    info!("stopping");
    registration.leave().await;
    Ok(())
}

fn router(app: &Arc<App>, gate: Gate) -> axum::Router {
    let routes = page::routes().merge(kiloslot_monitor::routes(app.clone())).merge(api::router(app.clone()));
    routes.layer(axum::middleware::from_fn_with_state(Arc::new(gate), access::check))
}
