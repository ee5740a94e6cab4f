//! Requests to a dashboard's API.

use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use http_body_util::{BodyExt, Full};
use hyper::body::Bytes;
use hyper::{Method, Request, StatusCode, Uri, header};
use hyper_util::client::legacy::Client;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::TokioExecutor;
use kiloslot_dashboard::PASSWORD_VARIABLE;
use kiloslot_dashboard::api::ErrorBody;
use serde::Serialize;
use serde::de::DeserializeOwned;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
const ANSWER_TIMEOUT: Duration = Duration::from_secs(60);

pub struct Dashboard {
    client: Client<HttpConnector, Full<Bytes>>,
    /// Each is `host:port`. The first that takes a connection is asked.
    hosts: Vec<String>,
    password: Option<String>,
}

impl Dashboard {
    pub fn new(urls: &[String], password: Option<String>) -> Result<Self> {
        let host = |url: &String| {
            let uri: Uri = url.parse().ok().with_context(|| format!("{url:?} is not a dashboard's URL"))?;
            match (uri.scheme_str(), uri.authority()) {
                (None | Some("http"), Some(authority)) => Ok(authority.to_string()),
                _ => bail!("{url:?} is not a dashboard's URL: expected http://host:port"),
            }
        };
        let mut connector = HttpConnector::new();
        connector.set_connect_timeout(Some(CONNECT_TIMEOUT));
        let client = Client::builder(TokioExecutor::new()).build(connector);
        Ok(Self { client, hosts: urls.iter().map(host).collect::<Result<_>>()?, password })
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
        for host in &self.hosts {
            let mut request = Request::builder()
                .method(&method)
                .uri(format!("http://{host}/api/v1{path}"))
                .header(header::CONTENT_TYPE, "application/json")
                .body(Full::new(body.clone()))?;
            if let Some(password) = &self.password {
                request.headers_mut().insert(header::AUTHORIZATION, format!("Bearer {password}").try_into()?);
            }
            let answer = tokio::time::timeout(ANSWER_TIMEOUT, self.client.request(request)).await;
            let response = match answer.with_context(|| format!("the dashboard at {host} does not answer"))? {
                Ok(response) => response,
                Err(error) => {
                    let was_sent = !error.is_connect();
                    failure = anyhow!("cannot reach the dashboard at {host}: {}", anyhow!(error).root_cause());
                    if was_sent { break } else { continue }
                }
            };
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
