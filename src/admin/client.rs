//! Requests to a dashboard's API.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use hyper::body::Bytes;
use hyper::{Method, Request, StatusCode, header};
use kiloslot_dashboard::PASSWORD_VARIABLE;
use kiloslot_dashboard::api::ErrorBody;
use kiloslot_monitor::Site;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::login::Certificates;

const NO_ROUTE: &str = "there is no such route";
const PROBE_TIMEOUT: Duration = Duration::from_secs(3);
const ANSWER_TIMEOUT: Duration = Duration::from_secs(60);

pub struct Dashboard {
    sites: Vec<Site>,
    last_asked: AtomicUsize,
    password: Option<String>,
}

impl Dashboard {
    pub fn new(urls: &[String], password: Option<String>, certificates: &Certificates) -> Result<Self> {
        let site = |url: &String| {
            let site = url.parse().map_err(Into::into).and_then(|url| Site::of(&url, || certificates.load()));
            // What stands before an `@` is likely a password.
            site.with_context(|| format!("cannot use the dashboard {:?}", url.rsplit('@').next().unwrap_or(url)))
        };
        Ok(Self { sites: urls.iter().map(site).collect::<Result<_>>()?, last_asked: 0.into(), password })
    }

    /// `path` is what follows `/api/v1`.
    pub async fn get<T: DeserializeOwned>(&self, path: &str) -> Result<T> {
        self.exchange(Method::GET, path, Bytes::new()).await
    }

    pub async fn delete<T: DeserializeOwned>(&self, path: &str) -> Result<T> {
        self.exchange(Method::DELETE, path, Bytes::new()).await
    }

    pub async fn send<T: DeserializeOwned>(&self, method: Method, path: &str, body: &impl Serialize) -> Result<T> {
        self.exchange(method, path, serde_json::to_vec(body)?.into()).await
    }

    /// The first that is up, starting with the one that was asked last. A request cannot be used to find that out: a
    /// frozen dashboard takes connections too, and may act on them when it wakes.
    async fn choose(&self) -> Result<&Site> {
        let (first, count) = (self.last_asked.load(Relaxed), self.sites.len());
        for tried in 0..count {
            let (at, probe) = ((first + tried) % count, Request::get("/healthz").body(Bytes::new())?);
            if tried + 1 == count || self.sites[at].send(probe, PROBE_TIMEOUT).await.is_ok() {
                self.last_asked.store(at, Relaxed);
                return Ok(&self.sites[at]);
            }
        }
        bail!("no dashboard was named")
    }

    async fn exchange<T: DeserializeOwned>(&self, method: Method, path: &str, body: Bytes) -> Result<T> {
        let mut request = Request::builder().method(method).uri(format!("/api/v1{path}"));
        if let Some(password) = &self.password {
            request = request.header(header::AUTHORIZATION, format!("Bearer {password}"));
        }
        let request = request.header(header::CONTENT_TYPE, "application/json").body(body)?;
        let site = self.choose().await?;
        let (answer, addr) = (site.send(request, ANSWER_TIMEOUT).await, &site.addr);
        let answer = answer.with_context(|| format!("cannot reach the dashboard at {addr}"))?;
        let (status, json) = (answer.status(), if answer.body().is_empty() { &b"null"[..] } else { answer.body() });
        let strange = || format!("{addr} answered {status}, but not as this version's dashboard would");
        if status == StatusCode::UNAUTHORIZED && self.password.is_none() {
            bail!("the dashboard at {addr} asks for a password: set {PASSWORD_VARIABLE}, or use --password-file");
        } else if !status.is_success() {
            return Err(match serde_json::from_slice::<ErrorBody>(json) {
                Ok(refusal) if refusal.error == NO_ROUTE => {
                    anyhow!("the dashboard is of an earlier release, which cannot do this")
                }
                Ok(refusal) => refusal.into(),
                Err(_) => anyhow!(strange()),
            });
        }
        serde_json::from_slice(json).with_context(strange)
    }
}

/// For a part of a path or of a query.
pub fn encoded(text: &str) -> impl std::fmt::Display {
    utf8_percent_encode(text, NON_ALPHANUMERIC)
}
