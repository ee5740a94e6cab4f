//! Requests to a dashboard's API.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use http_body_util::{BodyExt, Full};
use hyper::body::Bytes;
use hyper::{Method, Request, StatusCode, Uri, header};
use hyper_util::rt::TokioIo;
use kiloslot_dashboard::PASSWORD_VARIABLE;
use kiloslot_dashboard::api::ErrorBody;
use kiloslot_tls::{AsyncChannel, Tls};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::time::timeout;

use super::remote::Certificates;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
const ANSWER_TIMEOUT: Duration = Duration::from_secs(60);

pub struct Dashboard {
    /// Each is `host:port`, with TLS for `https`. The first that takes a connection is asked.
    hosts: Vec<(String, Option<Arc<Tls>>)>,
    password: Option<String>,
}

impl Dashboard {
    pub fn new(urls: &[String], password: Option<String>, certificates: &Certificates) -> Result<Self> {
        let host = |url: &String| {
            let uri: Uri = url.parse().ok().with_context(|| format!("{url:?} is not a dashboard's URL"))?;
            match (uri.scheme_str(), uri.authority()) {
                (None | Some("http"), Some(at)) => Ok((format!("{}:{}", at.host(), at.port_u16().unwrap_or(80)), None)),
                (Some("https"), Some(at)) => {
                    Ok((format!("{}:{}", at.host(), at.port_u16().unwrap_or(443)), Some(certificates.load()?)))
                }
                _ => bail!("{url:?} is not a dashboard's URL: expected http://host:port or https://host:port"),
            }
        };
        Ok(Self { hosts: urls.iter().map(host).collect::<Result<_>>()?, password })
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

    async fn exchange<T: DeserializeOwned>(&self, method: Method, path: &str, body: Bytes) -> Result<T> {
        let mut failure = anyhow!("no dashboard was named");
        for (host, tls) in &self.hosts {
            let mut request = Request::builder()
                .method(&method)
                .uri(format!("/api/v1{path}"))
                .header(header::HOST, host)
                .header(header::CONTENT_TYPE, "application/json")
                .body(Full::new(body.clone()))?;
            if let Some(password) = &self.password {
                request.headers_mut().insert(header::AUTHORIZATION, format!("Bearer {password}").try_into()?);
            }
            let connected = timeout(CONNECT_TIMEOUT, AsyncChannel::connect(host, tls.as_deref())).await;
            let channel = match connected.unwrap_or_else(|late| Err(late.into())) {
                Ok(channel) => channel,
                Err(error) => {
                    failure = anyhow!("cannot reach the dashboard at {host}: {error}");
                    continue;
                }
            };
            let (mut sender, connection) = hyper::client::conn::http1::handshake(TokioIo::new(channel)).await?;
            tokio::spawn(connection);
            let answer = timeout(ANSWER_TIMEOUT, sender.send_request(request)).await;
            let response = answer
                .with_context(|| format!("the dashboard at {host} does not answer"))?
                .map_err(|error| anyhow!("cannot reach the dashboard at {host}: {}", anyhow!(error).root_cause()))?;
            let status = response.status();
            let body = response.into_body().collect().await?.to_bytes();
            let json: &[u8] = if body.is_empty() { b"null" } else { &body };
            let strange = || format!("{host} answered {status}, but not as this version's dashboard would");
            if status == StatusCode::UNAUTHORIZED && self.password.is_none() {
                bail!("the dashboard at {host} asks for a password: set {PASSWORD_VARIABLE}, or use --password-file");
            }
            if !status.is_success() {
                bail!(serde_json::from_slice(json).map_or_else(|_| strange(), |ErrorBody { error }| error));
            }
            return serde_json::from_slice(json).with_context(strange);
        }
        Err(failure)
    }
}
