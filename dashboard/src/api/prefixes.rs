//! `GET /prefixes`: the tree of key prefixes, from a sample of each primary's keys and requests.

use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use axum::routing::get;
use kiloslot_coordinator::unix_ms;
use kiloslot_host::task;
use kiloslot_host::time::Instant;
use kiloslot_proto::control::Request;
use kiloslot_proto::insight::Sample;
use kiloslot_proto::topology::{GroupId, Topology};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tokio::sync::Mutex;

use super::primaries::ask_owners;
use super::{Answer, ApiError, Routes, State};
use crate::prefixes::{Prefix, tree};

/// An answer serves everybody for so long, which bounds the cost however many look.
const FRESH_FOR: Duration = Duration::from_secs(10);
/// The sample of the whole cluster. A prefix with a tenth of the keys is then known to about 5% of its figure.
const SAMPLE: usize = 16_000;
const SMALLEST_SAMPLE_OF_A_GROUP: usize = 64;

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Prefixes {
    /// When the sample was taken.
    pub unix_ms: u64,
    pub sampled_keys: usize,
    pub sampled_requests: usize,
    /// The first is the whole keyspace, in all databases. Each is followed by those within it, the biggest first.
    pub prefixes: Vec<Prefix>,
    /// Their keys are missing: their primaries do not answer.
    pub silent_groups: Vec<GroupId>,
}

pub(super) fn routes() -> Routes {
    let last = Arc::<Mutex<Option<(Instant, Prefixes)>>>::default();
    let answer = async move |app: State| -> Answer<Prefixes> {
        let mut last = last.lock().await;
        if let Some((_, prefixes)) = last.as_ref().filter(|(taken, _)| taken.elapsed() < FRESH_FOR) {
            return Ok(Json(prefixes.clone()));
        }
        let prefixes = take_sample(&app.topology()).await?;
        *last = Some((Instant::now(), prefixes.clone()));
        Ok(Json(prefixes))
    };
    Routes::new().route("/prefixes", get(answer))
}

async fn take_sample(topology: &Topology) -> Result<Prefixes, ApiError> {
    topology.require_second_level("the tree of prefixes")?;
    let count = (SAMPLE / topology.slots_by_group().len().max(1)).max(SMALLEST_SAMPLE_OF_A_GROUP);
    let (answers, silent_groups) = ask_owners::<Sample>(topology, &Request::Sample { count }).await;
    let samples = Vec::from_iter(answers.into_iter().map(|(_, sample)| sample));
    let sampled_keys = samples.iter().map(|sample| sample.keys.len()).sum();
    let sampled_requests = samples.iter().map(|sample| sample.requests.len()).sum();
    // The controller shares this thread, and a failover must not wait for a tree.
    let prefixes = task::spawn_blocking(move || tree(&samples)).await.map_err(ApiError::unavailable)?;
    Ok(Prefixes { unix_ms: unix_ms(), sampled_keys, sampled_requests, prefixes, silent_groups })
}
