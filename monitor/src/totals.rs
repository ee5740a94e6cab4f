//! `/totals`: a proxy's figures as JSON, for dashboards. It holds nothing that `/metrics` does not.

use std::io;

use axum::routing::get;
use axum::{Json, Router};
use http_body_util::{BodyExt, Empty, Limited};
use hyper::body::Bytes;
use hyper::{Request, header};
use hyper_util::rt::TokioIo;
use kiloslot_proto::stats::Totals;
use tokio::net::TcpStream;

const PATH: &str = "/totals";
const LONGEST_ANSWER_BYTES: usize = 4 << 20;

pub fn routes<F: Future<Output = Totals> + Send>(totals: impl Fn() -> F + Clone + Send + Sync + 'static) -> Router {
    Router::new().route(PATH, get(async move || Json(totals().await)))
}

/// Asks the process that serves [`routes`] at `addr`.
pub async fn fetch(addr: &str) -> io::Result<Totals> {
    let stream = TokioIo::new(TcpStream::connect(addr).await?);
    let exchange = async {
        let (mut sender, connection) = hyper::client::conn::http1::handshake(stream).await?;
        tokio::spawn(connection);
        let request = Request::get(PATH).header(header::HOST, addr).body(Empty::<Bytes>::new())?;
        let body = sender.send_request(request).await?.into_body();
        Limited::new(body, LONGEST_ANSWER_BYTES).collect().await
    };
    Ok(serde_json::from_slice(&exchange.await.map_err(io::Error::other)?.to_bytes())?)
}
