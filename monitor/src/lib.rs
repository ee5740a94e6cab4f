//! HTTP, Prometheus metrics and health routes, the same for every kind of process.
//!
//! | route | answer |
//! |---|---|
//! | `/metrics` | Prometheus's text format |
//! | `/healthz` | 200 while the process runs: restarting it would not help |
//! | `/readyz` | 200 if it should be sent work, or 503 and the reason |

mod metrics;
mod process;
pub mod proxies;
mod serve;
mod site;
pub mod totals;

use std::sync::Arc;

pub use axum::Router;
use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use axum::routing::get;

pub use self::metrics::{Figure, Metrics};
pub use self::serve::{certificate, serve};
pub use self::site::{Connection, Site};

/// A process, as monitoring sees it.
pub trait Monitored: Send + Sync + 'static {
    fn write_metrics(&self, metrics: &mut Metrics) -> impl Future<Output = ()> + Send;

    /// The error says why the process should be sent no work.
    fn readiness(&self) -> impl Future<Output = Result<(), String>> + Send;
}

pub fn routes<M: Monitored>(process: Arc<M>) -> Router {
    Router::new()
        .route("/metrics", get(metrics))
        .route("/healthz", get(async || "ok\n"))
        .route("/readyz", get(readiness))
        .with_state(process)
}

async fn metrics<M: Monitored>(State(process): State<Arc<M>>) -> impl IntoResponse {
    let mut metrics = Metrics::default();
    process::write_metrics(&mut metrics);
    process.write_metrics(&mut metrics).await;
    ([(header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], metrics.into_text())
}

async fn readiness<M: Monitored>(State(process): State<Arc<M>>) -> (StatusCode, String) {
    match process.readiness().await {
        Ok(()) => (StatusCode::OK, "ready\n".into()),
        Err(reason) => (StatusCode::SERVICE_UNAVAILABLE, reason + "\n"),
    }
}
