//! Errors, as `{"error": "cause and remedy"}`.

use axum::Json;
use axum::http::{HeaderValue, Method, StatusCode, header};
use axum::response::{IntoResponse, Response};
use serde::Serialize;

use crate::sharding::Failure;
use crate::store::StoreError;
use crate::weather::{Invalid, quoted};

const RETRY_AFTER_SECONDS: &str = "1";

pub type Result<T, E = ApiError> = std::result::Result<T, E>;

#[derive(Debug, Serialize, utoipa::ToSchema)]
#[schema(as = Error)]
pub struct ApiError {
    #[serde(skip)]
    pub status: StatusCode,
    /// The cause and the remedy.
    pub error: String,
}

impl ApiError {
    pub fn new(status: StatusCode, error: impl Into<String>) -> Self {
        Self { status, error: error.into() }
    }

    pub fn bad_request(error: impl Into<String>) -> Self {
        Self::new(StatusCode::BAD_REQUEST, error)
    }

    pub fn unavailable(error: impl Into<String>) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, error)
    }

    /// The path is not repeated, since it may hold a key.
    pub fn no_route() -> Self {
        Self::new(
            StatusCode::NOT_FOUND,
            "no such route: try /weather/{id} or /v1/stations, and see /openapi.json for all",
        )
    }

    /// The response, with another body than the usual one.
    pub fn with_body(&self, body: impl IntoResponse) -> Response {
        let mut response = (self.status, body).into_response();
        let (name, value) = match self.status {
            StatusCode::SERVICE_UNAVAILABLE => (header::RETRY_AFTER, RETRY_AFTER_SECONDS),
            StatusCode::UNAUTHORIZED => (header::WWW_AUTHENTICATE, "Bearer"),
            _ => return response,
        };
        response.headers_mut().insert(name, HeaderValue::from_static(value));
        response
    }
}

impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        self.with_body(Json(&self))
    }
}

impl From<Invalid> for ApiError {
    fn from(Invalid(error): Invalid) -> Self {
        Self::bad_request(error)
    }
}

impl From<Failure> for ApiError {
    fn from(failure: Failure) -> Self {
        let status = match failure {
            Failure::Invalid(_) => StatusCode::BAD_REQUEST,
            Failure::Conflict(_) => StatusCode::CONFLICT,
            Failure::ConditionFailed(_) => StatusCode::PRECONDITION_FAILED,
            Failure::Again(_) | Failure::Unavailable(_) => StatusCode::SERVICE_UNAVAILABLE,
            Failure::Damaged(_) => {
                tracing::error!("{failure}");
                StatusCode::INTERNAL_SERVER_ERROR
            }
        };
        Self::new(status, failure.to_string())
    }
}

impl From<StoreError> for ApiError {
    fn from(error: StoreError) -> Self {
        Failure::from(error).into()
    }
}

/// Puts the router's bare 405 into words, since curl shows no headers. Any other response stays as it is.
pub fn explain_wrong_method(method: &Method, response: Response) -> Response {
    let allow = response.headers().get(header::ALLOW).filter(|_| response.status() == StatusCode::METHOD_NOT_ALLOWED);
    let Some(allow) = allow.cloned() else { return response };
    let allowed = String::from_utf8_lossy(allow.as_bytes()).replace(',', ", ");
    let error = format!("this route does not take {}: use one of {allowed}", quoted(method.as_str()));
    ([(header::ALLOW, allow)], ApiError::new(StatusCode::METHOD_NOT_ALLOWED, error)).into_response()
}
