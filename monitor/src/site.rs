//! Requests to an HTTP port.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use http_body_util::{BodyExt, Full, Limited};
use hyper::body::Bytes;
use hyper::client::conn::http1;
use hyper::{Request, Response, Uri, header};
use hyper_util::rt::TokioIo;
use kiloslot_host::task;
use kiloslot_host::time::{Instant, timeout};
use kiloslot_tls::{AsyncChannel, Tls};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
/// Our ports close a connection after twice as long, and a request must not cross that.
const KEPT_FOR: Duration = Duration::from_secs(5);
const LONGEST_ANSWER_BYTES: usize = 128 << 20;

type Sender = http1::SendRequest<Full<Bytes>>;

/// To one [`Site`]. It opens when it is used.
#[derive(Default)]
pub struct Connection(Option<(Sender, Instant)>);

pub struct Site {
    /// `host:port`.
    pub addr: String,
    /// For the `Host` header, which has a port only if the URL does.
    host: String,
    tls: Option<Arc<Tls>>,
}

impl Site {
    pub fn new(addr: &str, tls: Option<Arc<Tls>>) -> Self {
        Self { addr: addr.into(), host: addr.into(), tls }
    }

    /// The site of a URL. `tls` is called only for `https`.
    pub fn of(url: &Uri, tls: impl FnOnce() -> Result<Arc<Tls>>) -> Result<Self> {
        let authority = url.authority().filter(|it| !it.host().is_empty()).context("it names no host")?;
        ensure!(!authority.as_str().contains('@'), "a user or a password has no place in it");
        let (tls, usual_port) = match url.scheme_str() {
            None | Some("http") => (None, 80),
            Some("https") => (Some(tls()?), 443),
            Some(_) => bail!("it must start with http:// or https://"),
        };
        let has_port = authority.as_str().len() > authority.host().len();
        let port = if has_port { authority.port_u16().context("its port is not from 0 to 65535")? } else { usual_port };
        Ok(Self { addr: format!("{}:{port}", authority.host()), host: authority.to_string(), tls })
    }

    /// On a connection of its own. The error is the innermost cause, such as "Connection refused".
    pub async fn send(&self, request: Request<Bytes>, patience: Duration) -> Result<Response<Bytes>> {
        self.send_on(&mut Connection::default(), request, patience).await
    }

    /// Uses the connection if that is open, and leaves it open after a whole exchange.
    pub async fn send_on(
        &self,
        Connection(kept): &mut Connection,
        mut request: Request<Bytes>,
        patience: Duration,
    ) -> Result<Response<Bytes>> {
        request.headers_mut().insert(header::HOST, self.host.parse()?);
        let exchange = async {
            let mut sender = match kept.take().filter(|(sender, used)| sender.is_ready() && used.elapsed() < KEPT_FOR) {
                Some((sender, _)) => sender,
                None => self.connect().await?,
            };
            let (head, body) = sender.send_request(request.map(Full::new)).await?.into_parts();
            let body = Limited::new(body, LONGEST_ANSWER_BYTES).collect().await.map_err(anyhow::Error::from_boxed)?;
            *kept = Some((sender, Instant::now()));
            anyhow::Ok(Response::from_parts(head, body.to_bytes()))
        };
        let outcome = timeout(patience, exchange).await.map_err(|_| anyhow!("no answer within {patience:?}"))?;
        outcome.map_err(|error| anyhow!("{}", error.root_cause()))
    }

    async fn connect(&self) -> Result<Sender> {
        let channel = timeout(CONNECT_TIMEOUT, AsyncChannel::connect(&self.addr, self.tls.as_deref())).await;
        let channel = channel.map_err(|_| anyhow!("no connection within {CONNECT_TIMEOUT:?}"))??;
        let (sender, connection) = http1::handshake(TokioIo::new(channel)).await?;
        task::spawn(connection);
        Ok(sender)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_gives_the_address_or_the_reason_why_not() {
        let tls = || Tls::load(Default::default()).map(Arc::new);
        let read = |url: &str| Site::of(&url.parse().unwrap(), tls).map_or_else(|why| why.to_string(), |it| it.addr);
        for (url, outcome) in [
            ("http://a/b?c", "a:80"),
            ("https://[::1]", "[::1]:443"),
            ("a:1", "a:1"),
            ("http://a:99999", "its port"),
            ("http://me:secret@a", "a user or"),
            ("ftp://a", "it must start"),
            ("/path", "it names no host"),
        ] {
            assert!(read(url).starts_with(outcome), "{url}: {}", read(url));
        }
    }
}
