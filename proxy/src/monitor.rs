//! The proxy's HTTP port: metrics, health routes, its totals for dashboards, and the questions of other proxies.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;

use anyhow::{Context, Result};
use kiloslot_host::net::{AsyncListener, ListenOptions};
use kiloslot_monitor::{Metrics, Monitored};
use kiloslot_proto::stats::{CommandStats, Totals};
use kiloslot_tls::Tls;

use crate::config::Config;
use crate::process::Process;
use crate::stats::{Counter, Stats};

pub struct Port {
    listener: AsyncListener,
    tls: Option<Arc<Tls>>,
    /// As others reach it.
    pub addr: String,
}

impl Port {
    /// `bound` is where clients are taken.
    pub async fn bind(config: &Config, bound: SocketAddr) -> Result<Self> {
        let certificate = || kiloslot_monitor::certificate(config.tls.cert_file.clone(), config.tls.key_file.clone());
        let tls = config.http_tls.then(certificate).transpose()?;
        let wanted = config.http_listen.clone().unwrap_or_else(|| SocketAddr::new(bound.ip(), 0).to_string());
        let reuse_port = config.reuse_port && !wanted.ends_with(":0");
        let listen = AsyncListener::bind(&wanted, ListenOptions { backlog: 128, reuse_port, ..Default::default() });
        let listener = listen.await.with_context(|| format!("cannot listen on {wanted}, the http-listen address"))?;
        let local = listener.addr;
        let announced = config.announce.as_ref().and_then(|addr| addr.rsplit_once(':'));
        let addr = match announced {
            _ if !local.ip().is_unspecified() => local.to_string(),
            Some((host, _)) => format!("{host}:{}", local.port()),
            None if local.is_ipv4() => SocketAddr::from((Ipv4Addr::LOCALHOST, local.port())).to_string(),
            None => SocketAddr::from((Ipv6Addr::LOCALHOST, local.port())).to_string(),
        };
        Ok(Self { listener, tls, addr })
    }

    pub async fn serve(self, process: Arc<Process>) {
        let routes = kiloslot_monitor::routes(process.clone()).merge(crate::peers::routes(process.clone()));
        let totals = kiloslot_monitor::totals::routes(move || {
            let process = process.clone();
            async move { totals(&process, &process.workers.stats().await) }
        });
        kiloslot_monitor::serve(self.listener, self.tls, routes.merge(totals)).await
    }
}

fn totals(process: &Process, stats: &Stats) -> Totals {
    let unknown = Some(stats.unknown_commands()).filter(|&calls| calls > 0);
    let unknown = unknown.map(|calls| ("unknown".into(), CommandStats { calls, errors: calls, ..Default::default() }));
    Totals {
        commands: stats
            .commands()
            .map(|(command, stats)| (command.name.into(), stats.clone()))
            .chain(unknown)
            .collect(),
        errors: stats.errors().map(|(kind, count)| (kind.into(), count)).collect(),
        clients: process.client_count() as u64,
        topology_version: process.view().topology.version,
        ..Totals::default()
    }
}

impl Monitored for Process {
    async fn write_metrics(&self, metrics: &mut Metrics) {
        let stats = self.workers.stats().await;
        let totals = totals(self, &stats);
        let figures = [
            ("clients", "Clients connected", totals.clients),
            ("topology_version", "The topology that it routes by", totals.topology_version),
            ("connections_total", "Connections accepted", stats.get(Counter::Connections)),
            ("rejected_connections_total", "Connections turned away", stats.get(Counter::RejectedConnections)),
            ("input_bytes_total", "Bytes read from clients", stats.get(Counter::InputBytes)),
            ("output_bytes_total", "Bytes written to clients", stats.get(Counter::OutputBytes)),
            (
                "refusals_total",
                "Requests that a server refused, and that were held to be sent again",
                stats.get(Counter::Refusals),
            ),
            ("timeouts_total", "Requests that passed their deadline", stats.get(Counter::Timeouts)),
            ("links_lost_total", "Links to servers that broke", stats.get(Counter::LinksLost)),
        ];
        metrics.figures("proxy", &figures);
        metrics.commands("proxy", &totals.commands);
    }

    /// A group that is down does not count: every proxy would leave the load balancer, and the other groups with them.
    async fn readiness(&self) -> Result<(), String> {
        if self.is_draining() {
            return Err("it is stopping".into());
        }
        self.view().topology.is_assigned().then_some(()).ok_or_else(|| "no slot has an owner yet".into())
    }
}
