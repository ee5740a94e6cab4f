//! The HTTP API under `/api/v1`. Each file has one topic's routes and the JSON that they take and give.

pub mod clients;
mod error;
pub mod events;
pub mod groups;
pub mod history;
pub mod keys;
pub mod moves;
pub mod openapi;
pub mod plans;
pub mod prefixes;
mod primaries;
pub mod promote;
pub mod rate_limits;
pub mod servers;
pub mod session;
pub mod settings;
pub mod slots;
pub mod slow_log;
pub mod status;
mod topology;
pub mod upgrade;

use std::sync::Arc;

use axum::Router;
use axum::extract::DefaultBodyLimit;
use axum::http::StatusCode;
use kiloslot_proto::slot::SlotSet;

pub(crate) use self::error::ApiError;
pub use self::error::ErrorBody;
use crate::app::App;

const LONGEST_BODY_BYTES: usize = 2 << 20;

type Routes = Router<Arc<App>>;
type State = axum::extract::State<Arc<App>>;
type Answer<T> = Result<axum::Json<T>, ApiError>;

#[derive(serde::Deserialize, schemars::JsonSchema)]
struct Force {
    /// Accept the loss that the refusal names.
    #[serde(default)]
    force: bool,
}

/// Slots as `[first, last]` pairs in ascending order, adjacent ones merged.
pub type SlotRanges = Vec<[u16; 2]>;

fn ranges(slots: SlotSet) -> SlotRanges {
    slots.ranges().map(|range| [*range.start(), *range.end()]).collect()
}

fn routes() -> Routes {
    Router::new()
        .merge(status::routes())
        .merge(events::routes())
        .merge(slots::routes())
        .merge(moves::routes())
        .merge(plans::routes())
        .merge(groups::routes())
        .merge(topology::routes())
        .merge(upgrade::routes())
        .merge(servers::routes())
        .merge(promote::routes())
        .merge(history::routes())
        .merge(keys::routes())
        .merge(prefixes::routes())
        .merge(clients::routes())
        .merge(rate_limits::routes())
        .merge(settings::routes())
        .merge(slow_log::routes())
        .merge(session::routes())
        .merge(openapi::routes())
}

pub(crate) fn router(app: Arc<App>) -> Router {
    let api = routes()
        .fallback(async || ApiError::new(StatusCode::NOT_FOUND, "there is no such route"))
        .layer(axum::middleware::map_response(error::as_json))
        .layer(DefaultBodyLimit::max(LONGEST_BODY_BYTES));
    Router::new().nest("/api/v1", api).with_state(app)
}
