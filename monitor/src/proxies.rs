//! `/ask/1`: what other proxies and dashboards ask of a proxy, from level 2. docs/protocols.md has the rules.
//!
//! The port may be open to anybody and have no TLS, so a question is signed with the cluster's secret.

use std::time::Duration;

use anyhow::{Result, bail};
use axum::Router;
use axum::http::{HeaderMap, StatusCode};
use axum::routing::post;
use hmac::{Hmac, Mac};
use hyper::Request;
use hyper::body::Bytes;
use kiloslot_host::time::unix_time;
use kiloslot_proto::census;
use kiloslot_proto::client::Filter;
use kiloslot_proto::secret::is_same;
use kiloslot_proto::topology::{RunId, Secret};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use sha2::Sha256;

use crate::{Connection, Site};

const PATH: &str = "/ask/1";
const SIGNATURE: &str = "kiloslot-signature";
/// An older question may be a copy. It is also how far two machines' clocks may differ.
const VALID_SECONDS: u64 = 300;
/// Proxies with `reuse-port` may share one address, and the kernel picks among them for each connection.
const TRIES_FOR_THE_RUN: usize = 32;

/// Each is about the clients of the one proxy that is asked.
#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Ask {
    /// Answered with a list of each client's id and its line of CLIENT LIST.
    List(Filter),
    /// Answered with their number. The client with the id `asker`, if it is among them, still gets its reply.
    Kill {
        filter: Filter,
        asker: u64,
    },
    /// Answered with a [`census::Census`], after a second if nobody has asked lately.
    Census(census::Query),
    /// Answered with the [`census::Clients`] that it has closed, or `null`.
    Disconnect {
        id: u64,
    },
    /// Answered with 1 if the client was blocked, and otherwise with 0.
    Unblock {
        id: u64,
        with_error: bool,
    },
    /// Answered once the writes that had begun have ended, but for those of the client `asker`.
    Pause {
        milliseconds: u64,
        writes_only: bool,
        asker: u64,
    },
    Unpause,
    /// A client has begun to MONITOR, so the proxy is to show what its own send, until no monitor is left.
    Monitor,
    /// Answered with its share of INFO.
    Count,
    ResetStats,
    /// Answered once it acts on this version of the topology.
    Follow {
        version: u64,
    },
    /// The asker has just started. Answered with a list of what it must do too, such as to pause.
    Join,
}

#[derive(Serialize, Deserialize)]
struct Question {
    to: RunId,
    unix_seconds: u64,
    ask: Ask,
}

fn signature(secret: &Secret, body: &[u8]) -> String {
    let mac = Hmac::<Sha256>::new_from_slice(&secret.0).expect("HMAC takes a key of any length");
    format!("{:x}", mac.chain_update(body).finalize().into_bytes())
}

/// `secret` gives the cluster's, and `answer` gives JSON.
pub fn routes<F: Future<Output = Vec<u8>> + Send>(
    run: RunId,
    secret: impl Fn() -> Secret + Clone + Send + Sync + 'static,
    answer: impl Fn(Ask) -> F + Clone + Send + Sync + 'static,
) -> Router {
    let handler = async move |headers: HeaderMap, body: Bytes| {
        let shown = headers.get(SIGNATURE).map_or(&b""[..], |value| value.as_bytes());
        Ok::<_, (StatusCode, &str)>(answer(admit(run, &secret(), shown, &body)?).await)
    };
    Router::new().route(PATH, post(handler))
}

fn admit(run: RunId, secret: &Secret, shown: &[u8], body: &[u8]) -> Result<Ask, (StatusCode, &'static str)> {
    if !is_same(signature(secret, body).as_bytes(), shown) {
        return Err((StatusCode::FORBIDDEN, "the question is not signed with this cluster's secret"));
    }
    match serde_json::from_slice::<Question>(body) {
        Err(_) => Err((StatusCode::BAD_REQUEST, "it knows no such question")),
        Ok(question) if question.to != run => Err((StatusCode::MISDIRECTED_REQUEST, "another process has its address")),
        Ok(question) if question.unix_seconds.abs_diff(unix_time().as_secs()) > VALID_SECONDS => {
            Err((StatusCode::FORBIDDEN, "its clock differs from the asker's by more than five minutes"))
        }
        Ok(question) => Ok(question.ask),
    }
}

/// One run of a proxy, as its record at the coordinator describes it.
pub struct Proxy {
    pub site: Site,
    pub run: RunId,
}

impl Proxy {
    /// An [`Ask`] whose answer is not described has `()`.
    pub async fn ask<T: DeserializeOwned>(
        &self,
        connection: &mut Connection,
        secret: &Secret,
        ask: &Ask,
        patience: Duration,
    ) -> Result<T> {
        let question = Question { to: self.run, unix_seconds: unix_time().as_secs(), ask: ask.clone() };
        let (body, mut tries) = (Bytes::from(serde_json::to_vec(&question)?), 1);
        loop {
            let request = Request::post(PATH).header(SIGNATURE, signature(secret, &body)).body(body.clone())?;
            let answer = self.site.send_on(connection, request, patience).await?;
            match answer.status() {
                StatusCode::OK => return Ok(serde_json::from_slice(answer.body())?),
                StatusCode::MISDIRECTED_REQUEST if tries < TRIES_FOR_THE_RUN => {
                    (*connection, tries) = (Connection::default(), tries + 1)
                }
                status => {
                    bail!("{status}: {}", String::from_utf8_lossy(&answer.body()[..answer.body().len().min(100)]))
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_fresh_signed_question_for_this_run_is_taken() {
        let (secret, run, now) = (Secret([1; _]), RunId([2; _]), unix_time().as_secs());
        let sample = r#"{"kill":{"filter":{"tests":[[{"id":[7]},true]],"except":null},"asker":9}}"#;
        let status = |signer: Secret, to: RunId, at: u64| {
            let body = format!(r#"{{"to":"{to}","unix_seconds":{at},"ask":{sample}}}"#);
            let outcome = admit(run, &secret, signature(&signer, body.as_bytes()).as_bytes(), body.as_bytes());
            outcome.map(|ask| serde_json::to_string(&ask).unwrap()).map_err(|(status, _)| status.as_u16())
        };
        assert_eq!(status(secret, run, now), Ok(sample.into()));
        assert_eq!(status(Secret([3; _]), run, now), Err(403));
        assert_eq!(status(secret, RunId([3; _]), now), Err(421));
        assert_eq!(status(secret, run, now - 2 * VALID_SECONDS), Err(403));
    }
}
