//! `GET /session`: what the caller may do.

use axum::routing::get;
use axum::{Extension, Json};

use super::Routes;
use crate::access::Session;

pub(super) fn routes() -> Routes {
    Routes::new().route("/session", get(async |Extension(session): Extension<Session>| Json(session)))
}
