//! The proxy's HTTP port: metrics, health routes, and its totals for dashboards.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::{Context, Result};
use kiloslot_host::net::{AsyncListener, ListenOptions};
use kiloslot_monitor::{Metrics, Monitored};
use kiloslot_proto::stats::Totals;
use kiloslot_tls::Tls;

use crate::config::Config;
use crate::shared::Shared;
use crate::stats::Stats;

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

    pub async fn serve(self, shared: Arc<Shared>) {
        let routes = kiloslot_monitor::routes(shared.clone());
        let totals = kiloslot_monitor::totals::routes(move || {
            let shared = shared.clone();
            async move { totals(&shared, &shared.stats().await) }
        });
        kiloslot_monitor::serve(self.listener, self.tls, routes.merge(totals)).await
    }
}

fn totals(shared: &Shared, stats: &Stats) -> Totals {
    Totals {
        commands: stats.commands().map(|(command, stats)| (command.name.into(), stats.clone())).collect(),
        clients: shared.clients.load(Relaxed) as u64,
        topology_version: shared.view.load().topology.version,
        ..Totals::default()
    }
}

impl Monitored for Shared {
    async fn write_metrics(&self, metrics: &mut Metrics) {
        let stats = self.stats().await;
        let totals = totals(self, &stats);
        let figures = [
            ("clients", "Clients connected", totals.clients),
            ("topology_version", "The topology that it routes by", totals.topology_version),
            ("connections_total", "Connections accepted", stats.connections),
            ("rejected_connections_total", "Connections turned away", stats.rejected_connections),
            ("input_bytes_total", "Bytes read from clients", stats.input_bytes),
            ("output_bytes_total", "Bytes written to clients", stats.output_bytes),
            ("refusals_total", "Requests that a server refused, and that were held to be sent again", stats.refusals),
            ("timeouts_total", "Requests that passed their deadline", stats.timeouts),
            ("links_lost_total", "Links to servers that broke", stats.links_lost),
        ];
        metrics.figures("proxy", &figures);
        metrics.commands("proxy", &totals.commands);
    }

    /// A group that is down does not count: every proxy would leave the load balancer, and the other groups with them.
    async fn readiness(&self) -> Result<(), String> {
        if self.draining.load(Relaxed) {
            return Err("it is stopping".into());
        }
        self.view.load().topology.is_assigned().then_some(()).ok_or_else(|| "no slot has an owner yet".into())
    }
}
