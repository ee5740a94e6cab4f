//! Requests to the dashboards' HTTP API.

use std::time::Duration;

use anyhow::{Context, Result};
use hyper::body::Bytes;
use hyper::{Request, header};
use kiloslot_dashboard::api::status::Status;
use kiloslot_monitor::Site;
use serde_json::Value;

use super::{Cluster, Role, Seat};
use crate::world::trace::count;
use crate::{draw, say};

const PATIENCE: Duration = Duration::from_secs(10);

impl Cluster {
    /// An operator's request, such as `POST /moves`, to any dashboard. The outer error leaves its outcome unknown, and
    /// the inner one is a refusal.
    pub async fn order(&self, route: &str, body: Value) -> Result<Result<Value, String>> {
        let dashboard = draw::any(self.with_role(Role::Dashboard)).context("there is no dashboard")?;
        say!(
            "operator",
            "asks {}: {route} {:.150}",
            dashboard.name,
            if body.is_null() { String::new() } else { body.to_string() }
        );
        let outcome = send(dashboard, route, &body).await.and_then(|(status, body)| {
            let text = || String::from_utf8_lossy(&body).into_owned();
            match status {
                ..300 => Ok(Ok(serde_json::from_slice(&body).unwrap_or_default())),
                300..500 => Ok(Err(text())),
                _ => anyhow::bail!(text()),
            }
        });
        match &outcome {
            Ok(Ok(_)) => say!("operator", "{route} is done"),
            Ok(Err(refusal)) => say!("operator", "{route} is refused: {refusal}"),
            Err(error) => say!("operator", "{route} has failed: {error}"),
        }
        count("order", outcome.as_ref().map_or("failed", |it| if it.is_ok() { "done" } else { "refused" }));
        outcome
    }

    pub async fn status(&self) -> Result<Status> {
        let dashboard = draw::any(self.with_role(Role::Dashboard)).context("there is no dashboard")?;
        let (_, body) = send(dashboard, "GET /status", &Value::Null).await.context(dashboard.name.clone())?;
        Ok(serde_json::from_slice(&body)?)
    }
}

async fn send(dashboard: &Seat, route: &str, body: &Value) -> Result<(u16, Bytes)> {
    let (method, path) = route.split_once(' ').context("a route has a method and a path")?;
    let request = Request::builder().method(method).uri(format!("/api/v1{path}"));
    let body = if body.is_null() { Bytes::new() } else { body.to_string().into() };
    let request = request.header(header::CONTENT_TYPE, "application/json").body(body)?;
    let response = Site::new(&dashboard.addr.get().to_string(), None).send(request, PATIENCE).await?;
    Ok((response.status().as_u16(), response.into_body()))
}
