//! How the links are doing, for `/v1/sites` and the metrics.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;
use prometheus::{Gauge, IntCounter, IntGauge};
use serde::{Deserialize, Serialize};
use tokio::sync::Notify;
use tracing::warn;
use utoipa::ToSchema;

use super::Direction;
use super::exchange::LONGEST_WAIT;
use super::flow::Place;
use crate::metrics::Metrics;
use crate::station::Region;
use crate::streams::trouble::Trouble;
use crate::weather::{Time, excerpt};

/// The most refusals that a link lists for each direction.
const MAX_REFUSALS: usize = 100;
const MAX_TEXT_CHARS: usize = 500;

#[derive(Serialize, ToSchema)]
#[schema(as = Sites)]
pub struct Status {
    /// Null without `--site`.
    pub site: Option<String>,
    pub links: Vec<LinkStatus>,
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct LinkStatus {
    pub url: String,
    pub sync: Direction,
    pub state: State,
    /// Whether every change so far has been copied.
    pub caught_up: bool,
    /// For how long it has been behind.
    pub lag_seconds: f64,
    /// It stays after the link has recovered.
    pub last_error: Option<String>,
    #[schema(value_type = Option<String>, format = DateTime)]
    pub last_error_at: Option<Time>,
    /// Stations and types that are not copied, and why. All others are.
    pub conflicts: BTreeMap<String, String>,
}

/// From best to worst. A link has the worse of its two directions.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
#[schema(as = LinkState)]
pub enum State {
    Following,
    Copying,
    #[default]
    Connecting,
    Conflict,
    Failing,
}

/// Of one direction. It is saved as JSON, so that releases can add fields.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Report {
    pub place: Place,
    pub state: State,
    /// All that was acknowledged before this time has been copied, conflicts apart.
    pub copied_until: i64,
    pub behind_since: Option<i64>,
    pub last_error: Option<(Time, String)>,
    pub conflicts: BTreeMap<String, String>,
}

impl LinkStatus {
    /// It is caught up if it has copied all from before `asked_at`.
    pub fn of(url: String, sync: Direction, reports: &[Report], asked_at: i64, now: i64) -> Self {
        let conflicts: BTreeMap<_, _> = reports.iter().flat_map(|report| report.conflicts.clone()).collect();
        let state = reports.iter().map(|report| report.state).max().unwrap_or_default();
        let state = if conflicts.is_empty() { state } else { state.max(State::Conflict) };
        let lag = |report: &Report| match report.behind_since {
            _ if report.copied_until >= asked_at => 0,
            Some(since) => now - since,
            // A link that is waiting for a change has said so, unless its node has died.
            None if now - report.copied_until > 3 * LONGEST_WAIT.as_millis() as i64 => now - report.copied_until,
            None => 0,
        };
        let lag = reports.iter().filter(|it| it.copied_until > 0 || it.behind_since.is_some()).map(lag).max();
        let (last_error_at, last_error) = reports.iter().filter_map(|report| report.last_error.clone()).max().unzip();
        Self {
            caught_up: state <= State::Copying && reports.iter().all(|report| report.copied_until >= asked_at),
            lag_seconds: lag.unwrap_or(0).max(0) as f64 / 1000.0,
            url,
            sync,
            state,
            last_error,
            last_error_at,
            conflicts,
        }
    }
}

/// One link's metrics. They move on the node that runs it.
pub struct Meters {
    pub up: IntGauge,
    pub lag: Gauge,
    pub conflicts: IntGauge,
    pub failures: IntCounter,
    pub readings: IntCounter,
    pub sent_bytes: IntCounter,
    pub received_bytes: IntCounter,
}

impl Meters {
    pub fn new(metrics: &Metrics, url: &str) -> Self {
        let link = ("link", url);
        let counter = |name, help| metrics.labelled(IntCounter::with_opts, name, help, link);
        let gauge = |name, help| metrics.labelled(IntGauge::with_opts, name, help, link);
        Self {
            up: gauge("site_link_up", "1 on the node that runs the link, while it works."),
            lag: metrics.labelled(
                Gauge::with_opts,
                "site_link_lag_seconds",
                "For how long the link has been behind.",
                link,
            ),
            conflicts: gauge("site_link_conflicts", "Stations and types that the link cannot copy."),
            failures: counter("site_link_failures_total", "Attempts to use the link that failed."),
            readings: counter("site_link_readings_total", "Readings that the link has carried."),
            sent_bytes: counter("site_link_sent_bytes_total", "Bytes of the link's requests, without HTTP's headers."),
            received_bytes: counter("site_link_received_bytes_total", "Bytes of the answers to those."),
        }
    }
}

/// Where a running direction reports.
pub struct Progress {
    region: Arc<Region>,
    report: Mutex<Report>,
    trouble: Trouble,
    subject: String,
    news_wanted: Notify,
}

impl Progress {
    pub fn new(region: Arc<Region>, subject: String, saved: Report, meters: &Meters) -> Self {
        let behind_since = saved.behind_since.or(Some(region.cluster().now()));
        let report = Report { state: State::Connecting, conflicts: BTreeMap::new(), behind_since, ..saved };
        let trouble = Trouble::new(subject.clone(), meters.failures.clone());
        Self { region, report: report.into(), trouble, subject, news_wanted: Notify::new() }
    }

    pub fn now(&self) -> i64 {
        self.region.cluster().now()
    }

    pub fn report(&self) -> Report {
        self.report.lock().clone()
    }

    pub fn place(&self) -> Place {
        self.report.lock().place.clone()
    }

    /// Has the link look for changes now, even if it is waiting for one.
    pub fn ask_for_news(&self) {
        self.news_wanted.notify_one();
    }

    pub async fn asked_for_news(&self) {
        self.news_wanted.notified().await;
    }

    /// Whether this node is the whole cluster.
    pub fn is_alone(&self) -> bool {
        self.region.cluster().state().members.len() == 1
    }

    pub fn fell_behind(&self) {
        self.report.lock().behind_since.get_or_insert(self.now());
    }

    /// After a turn. `copied_until` is given if nothing is left to do.
    pub fn advanced(&self, place: &Place, copied_until: Option<i64>) {
        self.trouble.clear();
        self.fell_behind();
        let mut report = self.report.lock();
        (report.place, report.state) = (place.clone(), State::Copying);
        if let Some(until) = copied_until {
            (report.state, report.copied_until, report.behind_since) = (State::Following, until, None);
        }
    }

    pub fn failed(&self, error: &anyhow::Error) {
        self.trouble.report(error);
        self.fell_behind();
        let mut report = self.report.lock();
        (report.state, report.last_error) =
            (State::Failing, Some((Time::clamped(self.now()), one_line(&format!("{error:#}")))));
    }

    /// Notes why `what` is not copied, or with no cause that it is.
    pub fn refused(&self, what: &str, cause: Option<&str>) {
        let (mut report, what) = (self.report.lock(), one_line(what));
        let Some(cause) = cause.map(one_line) else { return drop(report.conflicts.remove(&what)) };
        if report.conflicts.get(&what) != Some(&cause) && report.conflicts.len() < MAX_REFUSALS {
            warn!("{} leaves out {what}: {cause}", self.subject);
            report.last_error = Some((Time::clamped(self.now()), format!("{what} is not copied: {cause}")));
            report.conflicts.insert(what, cause);
        }
    }
}

/// The other site's words go into logs and pages.
fn one_line(text: &str) -> String {
    excerpt(text, MAX_TEXT_CHARS).replace(char::is_control, " ")
}
