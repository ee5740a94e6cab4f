//! The server's metrics and health routes, on `http-port`.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use kiloslot_host::net::AsyncListener;
use kiloslot_host::time::timeout;
use kiloslot_monitor::{Metrics, Monitored};

use super::answers;
use crate::allocator::used_bytes;
use crate::engine::{Engine, Handle};

/// How long a scrape or a probe waits for the keyspace thread.
const PATIENCE: Duration = Duration::from_secs(2);

/// Call it before the data is loaded, so that probes are answered meanwhile.
pub fn start(engine: &Engine) -> Result<()> {
    let (config, first) = (engine.config(), engine.clients.listeners.main_address());
    let port = config.http_port;
    if port == 0 {
        ensure!(!config.http_tls, "http-tls needs http-port");
        return Ok(());
    }
    let [cert_file, key_file] =
        [&config.tls_cert_file, &config.tls_key_file].map(|name| name.as_ref().map(|name| config.path(name)));
    let tls = config.http_tls.then(|| kiloslot_monitor::certificate(cert_file, key_file)).transpose()?;
    let addr = SocketAddr::new(first.context("http-port needs an address in `bind`")?.ip(), port);
    let listener = engine.runtime.block_on(AsyncListener::bind(&addr.to_string(), Default::default()));
    let listener = listener.with_context(|| format!("cannot listen on {addr}, the http-port"))?;
    let routes = kiloslot_monitor::routes(Arc::new(engine.handle.clone()));
    engine.runtime.spawn(kiloslot_monitor::serve(listener, tls, routes));
    Ok(())
}

impl Monitored for Handle {
    async fn write_metrics(&self, metrics: &mut Metrics) {
        let answer = timeout(PATIENCE, self.ask(|engine| (answers::totals(engine), figures(engine)))).await;
        metrics.gauge("server_responsive", "Whether the keyspace thread answered in time").is(u8::from(answer.is_ok()));
        let Ok((totals, figures)) = answer else { return };
        let failing = totals.persistence.is_some_and(|persistence| persistence.failing);
        metrics.gauge("server_persistence_failing", "Whether it cannot write to disk").is(u8::from(failing));
        metrics.figures("server", &figures);
        metrics.commands("server", &totals.commands);
    }

    async fn readiness(&self) -> Result<(), String> {
        let obstacle = timeout(PATIENCE, self.ask(|engine| why_not_ready(engine))).await;
        obstacle
            .unwrap_or(Some("it is loading its data, or running a long command"))
            .map_or(Ok(()), |why| Err(why.into()))
    }
}

fn figures(engine: &Engine) -> [kiloslot_monitor::Figure; 15] {
    let (stats, counters) = (&engine.stats, &engine.db.counters);
    [
        ("primary", "Whether it is a primary", (!engine.gates.replica).into()),
        ("slots", "Slots that its group owns", engine.ownership.owned().len() as u64),
        ("keys", "Keys in all databases", engine.db.keyspace.len() as u64),
        ("memory_bytes", "Memory in use", used_bytes() as u64),
        ("max_memory_bytes", "maxmemory, or 0", engine.config().maxmemory),
        ("clients", "Open connections, proxies' links among them", engine.clients.len() as u64),
        ("log_offset_bytes", "The end of the log of writes", engine.log.offset()),
        ("connections_total", "Connections accepted", stats.connections),
        ("rejected_connections_total", "Connections turned away", stats.rejected_connections),
        ("input_bytes_total", "Bytes read from clients", stats.input_bytes),
        ("output_bytes_total", "Bytes written to clients", stats.output_bytes),
        ("keyspace_hits_total", "Reads that found their key", counters.hits.get()),
        ("keyspace_misses_total", "Reads that did not", counters.misses.get()),
        ("expired_keys_total", "Keys that expired", counters.expired),
        ("evicted_keys_total", "Keys evicted for maxmemory", counters.evicted),
    ]
}

fn why_not_ready(engine: &Engine) -> Option<&'static str> {
    let topology = engine.topology.borrow();
    let mut servers = topology.iter().flat_map(|topology| topology.groups.values()).flat_map(|group| &group.servers);
    let is_in_sync = servers.any(|server| server.run == engine.run && server.standing.is_in_sync());
    let obstacles = [
        (engine.gates.loading, "it is loading its data"),
        (engine.is_grouped() && !is_in_sync, "it is not in sync with its group"),
        (engine.gates.suspended, "it is between roles"),
        (engine.gates.primary_lost, "it has lost its primary"),
    ];
    obstacles.into_iter().find_map(|(stands, why)| stands.then_some(why))
}
