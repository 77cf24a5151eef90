//! The durable feed, paged or followed.

use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::extract::State;
use axum::http::{HeaderMap, StatusCode, Uri};
use axum::response::Response;
use futures_util::{StreamExt, stream};
use tokio::time::sleep;
use utoipa::ToSchema;

use super::access::Caller;
use super::error::{ApiError, Result};
use super::params::{Params, UnitsParam};
use super::sse::{Frames, HEARTBEAT_INTERVAL};
use super::{Api, App, Role};
use crate::store::StoreError;
use crate::streams::feed::{Cursor, Event, FeedError, Filter, Progress};
use crate::weather::{Invalid, UnitSystem};

pub const MAX_FOLLOWERS: i64 = 64;
const DEFAULT_PAGE_EVENTS: usize = 1000;
const MAX_PAGE_EVENTS: usize = 10_000;
/// A follower holds no more than this many events in memory.
const MAX_FOLLOWED_EVENTS: usize = 1000;
const POLL_INTERVAL: Duration = Duration::from_millis(100);
/// How often to take the start of the feed anew, if it is trimmed while it is read.
const MAX_FRESH_STARTS: usize = 5;

#[derive(ToSchema)]
#[schema(as = Events)]
#[expect(dead_code, reason = "only described")]
struct PageShape<'a> {
    events: Vec<Event<'a>>,
    /// The `after` of the next page. The last page has one too, for asking again later.
    next: String,
    /// False at the end of the journal. With a filter, a page before that may be empty.
    more: bool,
}

/// Read the journal
///
/// One event for each stored reading, deletion and station change, in order within a shard, with no gaps
/// and no repeats. With `follow=true` they come as server-sent events, each with its cursor as its id; a
/// follower that cannot go on gets an `error` event, and then the stream ends.
#[utoipa::path(
    get, path = "/v1/events", tag = "streams", operation_id = "readEvents",
    params(
        ("after" = Option<String>, Query, description = "A cursor from any node, or `now`. Without it, the oldest event."),
        ("limit" = Option<u32>, Query, minimum = 1, maximum = 10000, description = "Events in a page; 1000 without it."),
        ("station" = Option<String>, Query, example = "62", description = "Ids, with commas or repeated."),
        ("shards" = Option<String>, Query, example = "0-49", description = "Shards and inclusive ranges, with commas."),
        ("follow" = Option<bool>, Query),
        UnitsParam,
        ("Last-Event-ID" = Option<String>, Header, nullable = false, description = "Takes the place of `after`."),
    ),
    responses(
        (status = 200, description = "A page, or an endless stream.",
            content((PageShape = "application/json"), (String = "text/event-stream"))),
        (status = 410, description = "Events after the cursor are gone.", body = ApiError),
    ),
)]
pub async fn events(State(api): App, caller: Caller, headers: HeaderMap, uri: Uri) -> Result<Response> {
    caller.require(Role::Read)?;
    let params =
        Params::with_lists(&["after", "limit", "station", "shards", "follow", "units"], &["station", "shards"], &uri)?;
    let shard_count = api.cluster().store().identity().shards;
    let filter = Filter {
        stations: params.list("station", str::parse)?,
        shards: params.list("shards", |text| shard_range(text, shard_count))?,
    };
    let limit = params.count("limit", MAX_PAGE_EVENTS)?.unwrap_or(DEFAULT_PAGE_EVENTS);
    let units = params.units()?;
    let admission = params.flag("follow")?.then(|| api.followers.admit()).transpose()?;
    // A browser that reconnects sends the first URL again, so the header must win.
    let resumed = headers.get("last-event-id").map(|id| String::from_utf8_lossy(id.as_bytes()));
    let after = resumed.as_deref().filter(|id| !id.is_empty()).or(params.text("after")).filter(|text| !text.is_empty());

    let Some(admission) = admission else {
        return api.reply(begin(&api, after, |cursor| page(&api, cursor, &filter, limit, units)).await?);
    };
    let limit = limit.min(MAX_FOLLOWED_EVENTS);
    let (mut first, progress) = begin(&api, after, |cursor| frames(&api, cursor, &filter, limit, units)).await?;
    if first.is_empty() {
        first.bookmark(&api.streams.feed.cursor_text(&progress.next));
    }
    let follower = Follower { api: api.clone(), filter, limit, units, progress };
    let later = stream::unfold(Some(follower), |follower| async move {
        let mut follower = follower?;
        Some(match follower.next().await {
            Ok(frames) => (frames, Some(follower)),
            Err(error) => {
                let mut frames = Frames::default();
                frames.name("error").data(&error);
                (frames, None)
            }
        })
    });
    Ok(admission.respond(&api, stream::iter([first]).chain(later)))
}

fn shard_range(text: &str, shard_count: u16) -> Result<RangeInclusive<u16>, Invalid> {
    let (first, last) = text.split_once('-').unwrap_or((text, text));
    let range = first.parse().ok().zip(last.parse().ok()).filter(|(first, last)| first <= last && *last < shard_count);
    let remedy = || format!("use a shard, or a range within 0-{}", shard_count - 1);
    range.map(|(first, last)| first..=last).ok_or_else(|| Invalid::text("bad shards", text, &remedy()))
}

/// Does a request's first read, from where `after` says.
async fn begin<T, F>(api: &Api, after: Option<&str>, read: impl Fn(Cursor) -> F) -> Result<T>
where
    F: Future<Output = Result<T, FeedError>>,
{
    let feed = &api.streams.feed;
    match after {
        Some("now") => Ok(read(feed.end().await?).await?),
        Some(text) => Ok(read(feed.parse_cursor(text)?).await?),
        None => {
            for _ in 0..MAX_FRESH_STARTS {
                match read(feed.start(api.now()).await?).await {
                    Err(FeedError::Expired) => {}
                    outcome => return Ok(outcome?),
                }
            }
            Err(ApiError::unavailable("the oldest events are being trimmed: try again shortly, or use after=now"))
        }
    }
}

async fn page(
    api: &Api,
    cursor: Cursor,
    filter: &Filter,
    limit: usize,
    units: UnitSystem,
) -> Result<Vec<u8>, FeedError> {
    let (feed, mut json) = (&api.streams.feed, br#"{"events":["#.to_vec());
    let take = |event: Event<'_>, _: &Cursor| {
        serde_json::to_writer(&mut json, &event.in_units(units)).expect("our events are JSON");
        json.push(b',');
    };
    let Progress { next, more } = feed.read(&cursor, filter, limit, take).await?;
    json.pop_if(|last| *last == b',');
    json.extend_from_slice(format!(r#"],"next":"{}","more":{more}}}"#, feed.cursor_text(&next)).as_bytes());
    Ok(json)
}

async fn frames(
    api: &Api,
    cursor: Cursor,
    filter: &Filter,
    limit: usize,
    units: UnitSystem,
) -> Result<(Frames, Progress), FeedError> {
    let (feed, mut frames) = (&api.streams.feed, Frames::default());
    let take = |event: Event<'_>, after: &Cursor| frames.id(&feed.cursor_text(after)).data(&event.in_units(units));
    let progress = feed.read(&cursor, filter, limit, take).await?;
    Ok((frames, progress))
}

struct Follower {
    api: Arc<Api>,
    filter: Filter,
    limit: usize,
    units: UnitSystem,
    progress: Progress,
}

impl Follower {
    /// Events, or after a quiet while the cursor alone, so that a follower of a quiet station can resume too.
    async fn next(&mut self) -> Result<Frames> {
        let began = Instant::now();
        while began.elapsed() < HEARTBEAT_INTERVAL {
            if !self.progress.more {
                sleep(POLL_INTERVAL).await;
            }
            match frames(&self.api, self.progress.next.clone(), &self.filter, self.limit, self.units).await {
                Ok((frames, progress)) => {
                    self.progress = progress;
                    if !frames.is_empty() {
                        return Ok(frames);
                    }
                }
                Err(FeedError::Store(StoreError::Unavailable(_))) => self.progress.more = false,
                Err(error) => return Err(error.into()),
            }
        }
        let mut frames = Frames::default();
        frames.bookmark(&self.api.streams.feed.cursor_text(&self.progress.next));
        Ok(frames)
    }
}

impl From<FeedError> for ApiError {
    fn from(error: FeedError) -> Self {
        match error {
            FeedError::Store(error) => error.into(),
            FeedError::Expired | FeedError::Ahead => Self::new(StatusCode::GONE, error.to_string()),
        }
    }
}
