//! `/query`: InfluxQL, answered from our own queries. [`crate::formats::influxql`] reads the statements and shapes
//! the answers, and this module fetches what they need.

mod fetch;
mod select;

use std::time::Duration;

use axum::extract::{Request, State};
use axum::response::Response;
use serde::Serialize;
use tokio::sync::Semaphore;
use tokio::time::timeout;

use super::body::MAX_SMALL_BYTES;
use super::error::{ApiError, Result};
use super::influx::{identify, respond};
use super::{Api, App, Role};
use crate::formats::influxql::{self, Epoch, Series, Show, Statement, Topic};
use crate::weather::Invalid;

/// For a request's statements together, with the wait for its turn.
const QUERY_TIMEOUT: Duration = Duration::from_secs(30);
/// With [`Series::MAX_VALUES`], this bounds the memory that a process spends on InfluxQL. Other requests wait.
static TURNS: Semaphore = Semaphore::const_new(4);

#[derive(Serialize)]
struct Results {
    results: Vec<Outcome>,
}

#[derive(Serialize)]
struct Outcome {
    statement_id: usize,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    series: Vec<Series>,
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<String>,
}

/// Answer the InfluxQL that Grafana sends
///
/// The measurement is `weather`, its one tag is `station`, and its fields are the types. Bad syntax gets 400. A
/// statement outside the subset gets an `error` in its own result. `CREATE DATABASE` is accepted, and does nothing.
#[utoipa::path(
    method(get, post), path = "/query", tag = "agents",
    params(
        ("q" = String, Query, example = "SELECT mean(temperature) FROM weather GROUP BY station", description = "May be in a form instead."),
        ("epoch" = Option<String>, Query, pattern = "^(ns|u|ms|s|m|h)$", description = "The unit of times. RFC 3339 if left out."),
    ),
    responses((status = 200, description = "`results`, with one for each statement.", body = Object)),
)]
pub async fn query(State(api): App, request: Request) -> Response {
    respond(answer(&api, request).await)
}

async fn answer(api: &Api, request: Request) -> Result<Response> {
    let caller = identify(api, &request);
    caller.require(Role::Read).or_else(|_| caller.may_upload())?;
    let uri = request.uri().clone();
    let body = api.read_body(request, MAX_SMALL_BYTES).await?;
    let parts = [uri.query().unwrap_or_default().as_bytes(), body.as_ref()];
    let field = |name| parts.into_iter().flat_map(form_urlencoded::parse).find(|it| it.0 == name).unwrap_or_default().1;
    let (statements, epoch) = (influxql::parse(&field("q"), api.now())?, field("epoch").parse()?);
    for statement in &statements {
        match statement {
            // Writers begin with these two, which show nothing. So an upload key may send them.
            Ok(Statement::CreateDatabase) => caller.may_upload()?,
            Ok(Statement::Show(Show { topic: Topic::Databases, .. })) => {}
            _ => caller.require(Role::Read)?,
        }
    }
    let too_slow = |_| {
        let seconds = QUERY_TIMEOUT.as_secs();
        ApiError::unavailable(format!("no answer within {seconds} s: try again, or ask for fewer stations or days"))
    };
    timeout(QUERY_TIMEOUT, run_all(api, statements, epoch)).await.map_err(too_slow)?
}

async fn run_all(api: &Api, statements: Vec<Result<Statement, Invalid>>, epoch: Epoch) -> Result<Response> {
    let _turn = TURNS.acquire().await;
    let (mut results, mut room) = (Vec::new(), Series::MAX_VALUES);
    for (statement_id, statement) in statements.into_iter().enumerate() {
        let outcome = match statement {
            Ok(Statement::CreateDatabase) => Ok(Vec::new()),
            Ok(Statement::Show(statement)) => show(api, &statement, room).await,
            Ok(Statement::Select(statement)) => select::run(api, *statement, epoch, room).await,
            Err(unsupported) => Err(unsupported.into()),
        };
        let (series, error) = match outcome {
            Ok(series) => (series, None),
            Err(fault) if fault.status.is_client_error() => (Vec::new(), Some(fault.error)),
            Err(failure) => return Err(failure),
        };
        room = room.saturating_sub(series.iter().map(Series::size).sum());
        results.push(Outcome { statement_id, series, error });
    }
    api.reply_with(&Results { results })
}

async fn show(api: &Api, show: &Show, room: usize) -> Result<Vec<Series>> {
    let names: Vec<_> = match show.topic {
        Topic::TagValues | Topic::Series => {
            let stations = fetch::stations(api, &show.stations, show.page.end().min(room + 1)).await?;
            stations.iter().map(ToString::to_string).collect()
        }
        Topic::FieldKeys => fetch::field_keys(api, &show.stations).await?.iter().map(ToString::to_string).collect(),
        _ => Vec::new(),
    };
    Series::check_size(2 * names.len(), room)?;
    Ok(show.answer(&names).into_iter().collect())
}
