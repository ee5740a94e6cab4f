//! Every failure is a status code and `{"error": "the reason"}`.

use axum::Json;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use kiloslot_coordinator::Error;
use kiloslot_proto::topology::Refusal;
use kiloslot_proto::units;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::plans::Plan;

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct ErrorBody {
    pub error: String,
    /// Where the plan that was confirmed no longer holds: the one that does.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub plan: Option<Box<Plan>>,
}

impl std::fmt::Display for ErrorBody {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.error.fmt(f)
    }
}

impl std::error::Error for ErrorBody {}

#[derive(Debug)]
pub(crate) struct ApiError {
    status: StatusCode,
    body: ErrorBody,
}

impl ApiError {
    pub fn new(status: StatusCode, reason: impl ToString) -> Self {
        Self { status, body: ErrorBody { error: reason.to_string(), plan: None } }
    }

    pub fn with_plan(mut self, plan: Plan) -> Self {
        self.body.plan = Some(Box::new(plan));
        self
    }

    pub fn bad_request(reason: impl ToString) -> Self {
        Self::new(StatusCode::BAD_REQUEST, reason)
    }

    /// The request is well formed, but the cluster's present state rules it out.
    pub fn conflict(reason: impl ToString) -> Self {
        Self::new(StatusCode::CONFLICT, reason)
    }

    pub fn unavailable(reason: impl ToString) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, reason)
    }
}

impl From<Refusal> for ApiError {
    fn from(refusal: Refusal) -> Self {
        match refusal {
            Refusal::UnknownGroup(_)
            | Refusal::UnknownServer { .. }
            | Refusal::UnknownMove(_)
            | Refusal::UnknownUser(_)
            | Refusal::NotSet(_) => Self::new(StatusCode::NOT_FOUND, refusal),
            Refusal::GroupZero | Refusal::GroupCount(_) => Self::bad_request(refusal),
            _ => Self::conflict(refusal),
        }
    }
}

impl From<Error> for ApiError {
    fn from(error: Error) -> Self {
        match error {
            Error::Refused(refusal) => refusal.into(),
            Error::TooLarge(_) => Self::bad_request(error),
            _ => Self::unavailable(error),
        }
    }
}

impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        (self.status, Json(self.body)).into_response()
    }
}

/// Gives axum's own refusals, of a body that does not parse for instance, the same form as ours.
pub(super) async fn as_json(response: Response) -> Response {
    let (status, kind) = (response.status(), response.headers().get(header::CONTENT_TYPE));
    if !status.is_client_error() || kind.is_some_and(|kind| kind == "application/json") {
        return response;
    }
    let text = axum::body::to_bytes(response.into_body(), 4096).await.unwrap_or_default();
    let reason = match status {
        StatusCode::PAYLOAD_TOO_LARGE => {
            format!("a request may have {} at most", units::bytes(super::LONGEST_BODY_BYTES as u64))
        }
        _ if text.is_empty() => status.to_string(),
        _ => String::from_utf8_lossy(&text).into_owned(),
    };
    ApiError::new(status, reason).into_response()
}
