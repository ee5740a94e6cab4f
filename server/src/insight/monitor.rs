//! The server's metrics and health routes, on `http-port`.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use kiloslot_host::net::AsyncListener;
use kiloslot_host::time::timeout;
use kiloslot_monitor::{Metrics, Monitored};

use kiloslot_data::config::Config;
use kiloslot_host::task;

use super::Question;
use crate::mailbox::Sender;
/// How long a scrape or a probe waits for the keyspace thread.
const PATIENCE: Duration = Duration::from_secs(2);

/// Call it before the data is loaded, so that probes are answered meanwhile.
pub fn start(
    config: &Config,
    first: Option<SocketAddr>,
    runtime: &task::Handle,
    questions: Sender<Question>,
) -> Result<()> {
    let port = config.http_port;
    if port == 0 {
        ensure!(!config.http_tls, "http-tls needs http-port");
        return Ok(());
    }
    let [cert_file, key_file] =
        [&config.tls_cert_file, &config.tls_key_file].map(|name| name.as_ref().map(|name| config.path(name)));
    let tls = config.http_tls.then(|| kiloslot_monitor::certificate(cert_file, key_file)).transpose()?;
    let addr = SocketAddr::new(first.context("http-port needs an address in `bind`")?.ip(), port);
    let listener = runtime.block_on(AsyncListener::bind(&addr.to_string(), Default::default()));
    let listener = listener.with_context(|| format!("cannot listen on {addr}, the http-port"))?;
    let routes = kiloslot_monitor::routes(Arc::new(questions));
    runtime.spawn(kiloslot_monitor::serve(listener, tls, routes));
    Ok(())
}

impl Monitored for Sender<Question> {
    async fn write_metrics(&self, metrics: &mut Metrics) {
        let answer =
            timeout(PATIENCE, async { tokio::join!(self.ask(Question::Totals), self.ask(Question::Figures)) }).await;
        metrics.gauge("server_responsive", "Whether the keyspace thread answered in time").is(u8::from(answer.is_ok()));
        let Ok((totals, figures)) = answer else { return };
        let failing = totals.persistence.is_some_and(|persistence| persistence.failing);
        metrics.gauge("server_persistence_failing", "Whether it cannot write to disk").is(u8::from(failing));
        metrics.figures("server", &figures);
        metrics.commands("server", &totals.commands);
    }

    async fn readiness(&self) -> Result<(), String> {
        let obstacle = timeout(PATIENCE, self.ask(Question::WhyNotReady)).await;
        obstacle
            .unwrap_or(Some("it is loading its data, or running a long command"))
            .map_or(Ok(()), |why| Err(why.into()))
    }
}
