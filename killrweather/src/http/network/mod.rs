//! Questions about many stations at once.

pub mod current;
mod formats;
pub mod summary;

use axum::body::Body;
use axum::http::{HeaderName, Uri, header};
use futures_util::stream;
use tokio::sync::{Semaphore, SemaphorePermit};
use utoipa::IntoParams;

use super::error::{ApiError, Result};
use super::params::Params;
use crate::station::Quality;
use crate::station::shard_queries::{Rank, Window};
use crate::weather::{Invalid, Selection};

/// The parameters that choose stations.
pub(super) const SELECTION: [&str; 5] = ["station", "bbox", "near", "radius", "search"];
const DEFAULT_PAGE: usize = 1000;
const MAX_PAGE: usize = 100_000;
/// How many rows may be held for all answers together, while they are gathered or sent.
const MAX_ROWS_IN_FLIGHT: usize = 4 * MAX_PAGE;
/// A reply is written and sent this much at a time.
const PART_BYTES: usize = 64 << 10;

static ROWS_IN_FLIGHT: Semaphore = Semaphore::const_new(MAX_ROWS_IN_FLIGHT);

/// Describes what [`selection`] reads.
#[derive(IntoParams)]
#[into_params(parameter_in = Query)]
#[expect(dead_code, reason = "only described")]
pub(super) struct SelectionParams {
    /// Ids, with commas between them.
    station: Option<String>,
    /// West, south, east, north. With west above east, it crosses 180°.
    #[param(example = "3.6,51.0,3.8,51.1")]
    bbox: Option<String>,
    /// Latitude and longitude. Stations with no position are left out.
    #[param(example = "51.05,3.72")]
    near: Option<String>,
    /// In km from `near`.
    #[param(minimum = 0)]
    radius: Option<f64>,
    /// A part of the id or name, in any letter case.
    search: Option<String>,
}

pub(super) fn selection(params: &Params<'_>) -> Result<Selection, Invalid> {
    let km = |text: &str| {
        let km = text.parse().ok().filter(|km: &f64| km.is_finite() && *km >= 0.0);
        km.ok_or_else(|| Invalid::text("bad radius", text, "give a number of km, such as 25"))
    };
    let (near, radius) = (params.get("near")?, params.text("radius").map(km).transpose()?);
    if near.is_none() && radius.is_some() {
        return Err(Invalid("radius needs near: give the centre, as in near=51.05,3.72".into()));
    }
    let search = params.text("search").unwrap_or_default().to_lowercase();
    Ok(Selection { stations: params.list("station", str::parse)?, bbox: params.get("bbox")?, near, radius, search })
}

fn quality(params: &Params<'_>) -> Result<Quality, Invalid> {
    Ok(params.get("quality")?.unwrap_or(Quality::Checked))
}

/// Reads `after` and `limit`.
fn window(params: &Params<'_>, default: usize) -> Result<Window, Invalid> {
    let after = params.text("after").filter(|after| !after.is_empty()).map(str::parse).transpose()?;
    Ok(Window { after, count: params.count("limit", MAX_PAGE)?.unwrap_or(default) })
}

/// The header that names the next page, which is all that CSV has room for.
fn link_to_next(uri: &Uri, next: &Rank) -> [(HeaderName, String); 1] {
    let given = form_urlencoded::parse(uri.query().unwrap_or_default().as_bytes()).filter(|(name, _)| name != "after");
    let mut query = form_urlencoded::Serializer::new(String::new());
    query.extend_pairs(given).append_pair("after", &next.to_string());
    [(header::LINK, format!("<{}?{}>; rel=\"next\"", uri.path(), query.finish()))]
}

/// Ends a page's list, and the page.
fn json_foot(next: Option<&Rank>) -> Vec<u8> {
    format!(r#"],"next":{}}}"#, serde_json::json!(next.map(Rank::to_string))).into()
}

/// Waits for room to hold so many rows.
async fn admit(rows: usize) -> Result<SemaphorePermit<'static>> {
    let room = tokio::time::timeout(crate::sharding::ASK_TIMEOUT, ROWS_IN_FLIGHT.acquire_many(rows as u32)).await;
    let busy = || ApiError::unavailable("too many large answers are on their way: try again, or use a smaller limit");
    room.ok().and_then(Result::ok).ok_or_else(busy)
}

/// A body of `head`, the rows and `foot`. Rows are written only as fast as the client reads them.
fn streamed<T: Send + 'static>(
    (head, foot): (Vec<u8>, Vec<u8>),
    rows: impl ExactSizeIterator<Item = T> + Send + 'static,
    mut write: impl FnMut(&mut Vec<u8>, usize, T) + Send + 'static,
    mut room: SemaphorePermit<'static>,
) -> Body {
    let room = room.split(rows.len().min(room.num_permits()));
    let (mut rows, mut start, mut foot) = (rows.enumerate(), head, Some(foot));
    let mut parts = std::iter::from_fn(move || {
        let (mut part, _room) = (std::mem::take(&mut start), &room);
        while part.len() < PART_BYTES {
            let Some((number, row)) = rows.next() else {
                part.extend(foot.take()?);
                break;
            };
            write(&mut part, number, row);
        }
        Some(part)
    });
    match parts.next().unwrap_or_default() {
        first if first.len() < PART_BYTES => Body::from([first, parts.next().unwrap_or_default()].concat()),
        first => {
            Body::from_stream(stream::iter(std::iter::once(first).chain(parts).map(Ok::<_, std::convert::Infallible>)))
        }
    }
}
