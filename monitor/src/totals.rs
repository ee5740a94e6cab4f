//! `/totals`: a proxy's figures as JSON, for dashboards. It holds nothing that `/metrics` does not.

use std::time::Duration;

use anyhow::Result;
use axum::routing::get;
use axum::{Json, Router};
use hyper::Request;
use hyper::body::Bytes;
use kiloslot_proto::stats::Totals;

use crate::Site;

const PATH: &str = "/totals";

pub fn routes<F: Future<Output = Totals> + Send>(totals: impl Fn() -> F + Clone + Send + Sync + 'static) -> Router {
    Router::new().route(PATH, get(async move || Json(totals().await)))
}

/// Asks the process that serves [`routes`].
pub async fn fetch(site: &Site, patience: Duration) -> Result<Totals> {
    let answer = site.send(Request::get(PATH).body(Bytes::new())?, patience).await?;
    Ok(serde_json::from_slice(answer.body())?)
}
