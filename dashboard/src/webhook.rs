//! Posting an event to the operator's URL.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use axum::http::{Request, Uri, header};
use kiloslot_coordinator::Event;
use kiloslot_monitor::Site;
use kiloslot_tls::{Settings, Tls};

use crate::config::Config;

const VARIABLE: &str = "KILOSLOT_WEBHOOK";
const POST_TIMEOUT: Duration = Duration::from_secs(5);

/// No error names the URL, since it often holds a token.
pub struct Webhook {
    site: Site,
    path: String,
}

impl Webhook {
    pub fn new(config: &Config) -> Result<Option<Self>> {
        let Some(url) = config.webhook.clone().or_else(|| std::env::var(VARIABLE).ok()) else { return Ok(None) };
        let url = url.trim().parse::<Uri>().ok().filter(|url| url.scheme().is_some());
        let url = url.context("the webhook must be a URL that starts with http:// or https://")?;
        let tls = || Tls::follow(Settings::for_client(config.webhook_ca_cert_file.clone(), None, None));
        let site = Site::of(&url, tls).context("cannot use the webhook's URL")?;
        let path = url.query().map_or_else(|| url.path().into(), |query| format!("{}?{query}", url.path()));
        Ok(Some(Self { site, path }))
    }

    pub async fn post(&self, cluster: &str, event: &Event) -> Result<()> {
        let mut body = serde_json::to_value(event)?;
        body["cluster"] = cluster.into();
        let request = Request::post(&self.path).header(header::CONTENT_TYPE, "application/json");
        let status = self.site.send(request.body(body.to_string().into())?, POST_TIMEOUT).await?.status();
        ensure!(status.is_success(), "it answered {status}");
        Ok(())
    }
}
