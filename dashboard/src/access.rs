//! Who may act. Every request passes [`check`] before it reaches a route.
//!
//! A password travels in the `Authorization` header and never in a cookie, so a browser lends it to no other site.
//! Without a password, two things keep other sites out of a dashboard on loopback: their requests carry their own
//! `Origin`, and one that points its own name at 127.0.0.1 carries that name as the `Host`.

use std::net::IpAddr;
use std::path::Path;
use std::sync::Arc;

use anyhow::ensure;
use axum::extract::{Request, State};
use axum::http::uri::Authority;
use axum::http::{HeaderMap, HeaderValue, StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use kiloslot_proto::secret::is_same;
use kiloslot_settings::read_text;
use schemars::JsonSchema;
use serde::Serialize;

use crate::Options;
use crate::api::ApiError;
use crate::config::Config;

pub const PASSWORD_VARIABLE: &str = "KILOSLOT_DASHBOARD_PASSWORD";
const READ_ONLY_PASSWORD_VARIABLE: &str = "KILOSLOT_DASHBOARD_READ_ONLY_PASSWORD";

const HEADERS: [(header::HeaderName, &str); 4] = [
    (
        header::CONTENT_SECURITY_POLICY,
        "default-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
    ),
    (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    (header::REFERRER_POLICY, "same-origin"),
    (header::CACHE_CONTROL, "no-store"),
];

/// What the caller may do.
#[derive(Clone, Copy, Debug, Serialize, JsonSchema)]
pub struct Session {
    pub read_only: bool,
    /// The dashboard asks for a password.
    pub signed_in: bool,
}

pub struct Gate {
    password: Option<String>,
    read_only_password: Option<String>,
    /// In lower case.
    host_names: Vec<String>,
    on_loopback: bool,
}

impl Gate {
    /// `ip` is what `--listen` came to.
    pub fn new(config: &Config, options: &Options, ip: IpAddr) -> anyhow::Result<Self> {
        let listen = &options.listen;
        let names = config.allowed_hosts.iter().chain([listen]).chain(&options.announce).map(String::as_str);
        let gate = Self {
            password: load_password(config.password_file.as_deref(), PASSWORD_VARIABLE)?,
            read_only_password: load_password(config.read_only_password_file.as_deref(), READ_ONLY_PASSWORD_VARIABLE)?,
            host_names: names.chain(["localhost"]).filter_map(host_of).collect(),
            on_loopback: ip.to_canonical().is_loopback(),
        };
        ensure!(
            gate.on_loopback || gate.asks_for_password(),
            "{listen} is not a loopback address, so the dashboard needs a password: set {PASSWORD_VARIABLE}, or \
             password-file in the --config file"
        );
        ensure!(
            gate.password.is_none() || gate.password != gate.read_only_password,
            "the password and the read-only password are the same"
        );
        Ok(gate)
    }

    fn asks_for_password(&self) -> bool {
        self.password.is_some() || self.read_only_password.is_some()
    }

    fn admit(&self, request: &mut Request) -> Result<(), ApiError> {
        let (path, headers) = (request.uri().path(), request.headers());
        if matches!(path, "/healthz" | "/readyz") {
            return Ok(());
        }
        self.check_host(headers)?;
        if !path.starts_with("/api/") && path != "/metrics" {
            return Ok(());
        }
        self.check_origin(headers)?;
        let session = self.session(headers)?;
        // A look-up is posted only because a key's name may be too long for a URL.
        if session.read_only && !request.method().is_safe() && path != "/api/v1/key" {
            return Err(forbidden("this password is read-only"));
        }
        request.extensions_mut().insert(session);
        Ok(())
    }

    fn check_host(&self, headers: &HeaderMap) -> Result<(), ApiError> {
        let host = text(headers, header::HOST).and_then(host_of).unwrap_or_default();
        let is_ours = match host.trim_matches(['[', ']']).parse::<IpAddr>() {
            // Behind NAT the dashboard cannot know its address, and there it has a password.
            Ok(ip) if ip.is_loopback() || !self.on_loopback => true,
            _ => self.host_names.contains(&host),
        };
        let refusal = || forbidden(format!("the Host {host:?} is not among the dashboard's allowed-hosts"));
        is_ours.then_some(()).ok_or_else(refusal)
    }

    fn check_origin(&self, headers: &HeaderMap) -> Result<(), ApiError> {
        let is_host = |origin: &HeaderValue| {
            let authority = origin.to_str().ok().and_then(|origin| Some(origin.split_once("://")?.1));
            authority.zip(text(headers, header::HOST)).is_some_and(|(origin, host)| origin.eq_ignore_ascii_case(host))
        };
        let site = text(headers, header::HeaderName::from_static("sec-fetch-site"));
        let is_ours =
            headers.get(header::ORIGIN).is_none_or(is_host) && matches!(site, None | Some("same-origin" | "none"));
        is_ours.then_some(()).ok_or_else(|| forbidden("requests from another site's page are refused"))
    }

    fn session(&self, headers: &HeaderMap) -> Result<Session, ApiError> {
        if !self.asks_for_password() {
            return Ok(Session { read_only: false, signed_in: false });
        }
        let unauthorized = |reason| ApiError::new(StatusCode::UNAUTHORIZED, reason);
        let shown = text(headers, header::AUTHORIZATION).and_then(|value| value.split_once(' '));
        let (_, shown) = shown
            .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"))
            .ok_or_else(|| unauthorized("this dashboard asks for a password"))?;
        let is =
            |password: &Option<String>| password.as_ref().is_some_and(|it| is_same(it.as_bytes(), shown.as_bytes()));
        match (is(&self.password), is(&self.read_only_password)) {
            (false, false) => Err(unauthorized("the password is wrong")),
            (may_act, _) => Ok(Session { read_only: !may_act, signed_in: true }),
        }
    }
}

pub async fn check(State(gate): State<Arc<Gate>>, mut request: Request, next: Next) -> Response {
    let mut response = match gate.admit(&mut request) {
        Ok(()) => next.run(request).await,
        Err(refusal) => refusal.into_response(),
    };
    if response.status() == StatusCode::UNAUTHORIZED {
        response.headers_mut().insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
    }
    response.headers_mut().extend(HEADERS.map(|(name, value)| (name, HeaderValue::from_static(value))));
    response
}

/// From the file if there is one, and otherwise from the environment.
pub fn load_password(file: Option<&Path>, variable: &str) -> anyhow::Result<Option<String>> {
    let (text, source) = match (file, std::env::var_os(variable)) {
        (Some(file), _) => (read_text(file)?, file.display().to_string()),
        (None, Some(value)) => (value.to_string_lossy().into_owned(), variable.into()),
        (None, None) => return Ok(None),
    };
    let password = text.trim();
    ensure!(!password.is_empty(), "the password in {source} is empty");
    let fits_a_header = password.bytes().all(|byte| byte.is_ascii_graphic() || byte == b' ');
    ensure!(fits_a_header, "the password in {source} must be one line of ASCII");
    Ok(Some(password.into()))
}

fn text(headers: &HeaderMap, name: header::HeaderName) -> Option<&str> {
    headers.get(name)?.to_str().ok()
}

/// `Example.org:80` gives `example.org`.
fn host_of(authority: &str) -> Option<String> {
    let authority: Authority = authority.parse().ok().filter(|_| !authority.contains('@'))?;
    Some(authority.host().to_ascii_lowercase())
}

fn forbidden(reason: impl ToString) -> ApiError {
    ApiError::new(StatusCode::FORBIDDEN, reason)
}
