//! Links, which keep copies of one site's stations at another.
//!
//! A station records at one site, its home, so nothing is ever merged. It guarantees that:
//! - a copy takes each change once and in its station's order, by whichever ways and however often it comes;
//! - a copy loses a reading only to a deletion or a correction that was made at its home, or to its own retention;
//! - a link runs on one node, the owner of [`SHARD`], and moves with that shard.
//!
//! A [`flow`] is one direction of a link, between two [`side`]s: this site's [`exchange`], and a [`remote`] one that
//! it reaches over the [`wire`]. What the log cannot tell, a [`repair`] finds by comparing.
//! [`crate::station::copies`] is the station's part.

mod exchange;
mod flow;
mod remote;
mod repair;
mod side;
mod status;
pub mod wire;

use std::sync::{Arc, Weak};
use std::time::Duration;

use futures_util::future::join_all;
use parking_lot::Mutex;
use serde::Serialize;
use tokio::time::{Instant, sleep};

use self::exchange::Exchange;
use self::flow::Flow;
pub use self::remote::Remote;
use self::side::{End, Side};
pub use self::status::Status;
use self::status::{LinkStatus, Meters, Progress, Report, State};
pub use self::wire::Glob;
use super::feed::Feed;
use crate::metrics::Metrics;
use crate::sharding::{Failure, read_setting};
use crate::station::{Region, ShardHost};
use crate::store::Shard;
use crate::type_catalog::TypeCatalog;
use crate::weather::site::SiteName;

const SHARD: Shard = Shard(0);
const TICK: Duration = Duration::from_millis(100);
/// How long `/v1/sites` waits for a link to vouch for all that came before the request.
const NEWS_TIMEOUT: Duration = Duration::from_secs(2);
const NEWS_POLL: Duration = Duration::from_millis(20);
/// Other nodes answer from the saved reports, so those are saved often. A node on its own saves them less often,
/// which spares the memory card of a small computer.
const SAVE_INTERVAL: Duration = Duration::from_millis(300);
const LONE_SAVE_INTERVAL: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, utoipa::ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum Direction {
    Push,
    Pull,
    Both,
}

impl std::str::FromStr for Direction {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text {
            "push" => Ok(Self::Push),
            "pull" => Ok(Self::Pull),
            "both" => Ok(Self::Both),
            _ => Err("use push, pull or both"),
        }
    }
}

impl Direction {
    fn flows(self) -> &'static [Self] {
        match self {
            Self::Push => &[Self::Push],
            Self::Pull => &[Self::Pull],
            Self::Both => &[Self::Push, Self::Pull],
        }
    }
}

#[derive(Clone)]
pub struct Settings {
    pub site: Option<SiteName>,
    pub remotes: Vec<Remote>,
    pub direction: Direction,
    pub stations: Vec<Glob>,
    pub prefix: String,
}

pub struct Sites {
    pub exchange: Exchange,
    region: Arc<Region>,
    settings: Settings,
    links: Vec<Link>,
}

struct Link {
    remote: Remote,
    meters: Meters,
    /// Of each direction, while this node runs it.
    running: Mutex<Weak<Vec<Progress>>>,
}

impl Sites {
    pub fn new(
        region: Arc<Region>,
        feed: Arc<Feed>,
        types: Arc<TypeCatalog>,
        settings: Settings,
        metrics: &Metrics,
    ) -> Self {
        let link = |remote: &Remote| Link {
            meters: Meters::new(metrics, &remote.to_string()),
            remote: remote.clone(),
            running: Mutex::default(),
        };
        let exchange = Exchange::new(region.clone(), feed, types, settings.site.clone());
        Self { exchange, region, links: settings.remotes.iter().map(link).collect(), settings }
    }

    pub fn name(&self) -> Option<SiteName> {
        self.settings.site.clone()
    }

    pub(super) async fn run(self: Arc<Self>) {
        join_all(self.links.iter().map(|link| self.keep_running(link))).await;
    }

    async fn keep_running(&self, link: &Link) {
        loop {
            sleep(TICK).await;
            // Whatever is wrong with the store, the lease or the journal will report it.
            if let Some(host) = self.region.host_serving(SHARD)
                && let Ok(saved) = self.saved_reports(link).await
            {
                self.run_link(link, &host, saved).await;
                [&link.meters.up, &link.meters.conflicts].into_iter().for_each(|gauge| gauge.set(0));
                link.meters.lag.set(0.0);
            }
        }
    }

    /// Until the shard is gone.
    async fn run_link(&self, link: &Link, host: &Arc<ShardHost>, saved: Vec<Report>) {
        let Link { remote, meters, running } = link;
        let directions = self.settings.direction.flows();
        let progress = directions.iter().zip(saved).map(|(direction, saved)| {
            let work = if *direction == Direction::Push { "Pushing to" } else { "Pulling from" };
            Progress::new(self.region.clone(), format!("{work} {remote}"), saved, meters)
        });
        let progress: Arc<Vec<_>> = Arc::new(progress.collect());
        *running.lock() = Arc::downgrade(&progress);
        let flows = directions.iter().zip(progress.iter()).map(|(direction, progress)| {
            let mut sides = [End::Here(&self.exchange), End::There(remote, meters)].map(Side::new);
            if *direction == Direction::Pull {
                sides.reverse();
            }
            Flow::new(sides, &self.settings, progress, meters).run()
        });
        tokio::select! {
            _ = join_all(flows) => {}
            () = self.keep_reporting(link, host, &progress) => {}
        }
    }

    /// Until the shard is gone.
    async fn keep_reporting(&self, link: &Link, host: &Arc<ShardHost>, progress: &[Progress]) {
        let mut saved_at = Instant::now();
        while self.region.host_serving(SHARD).is_some_and(|present| Arc::ptr_eq(&present, host)) {
            let reports: Vec<_> = progress.iter().map(Progress::report).collect();
            let status = self.link_status(link, &reports, self.region.cluster().now());
            link.meters.up.set((!matches!(status.state, State::Connecting | State::Failing)).into());
            link.meters.lag.set(status.lag_seconds);
            link.meters.conflicts.set(status.conflicts.len() as i64);
            let is_alone = progress.iter().all(Progress::is_alone);
            if saved_at.elapsed() >= if is_alone { LONE_SAVE_INTERVAL } else { SAVE_INTERVAL } {
                let json = serde_json::to_string(&reports).expect("its keys are text");
                // A cursor that is not saved only has some changes sent again.
                let _ = host.shards.put_setting(Some(SHARD), &self.setting(link), &json).await;
                saved_at = Instant::now();
            }
            sleep(TICK).await;
        }
    }

    fn setting(&self, link: &Link) -> String {
        format!("sites/{:?}/{}", self.settings.direction, link.remote).to_lowercase()
    }

    /// One for each direction. They hold no readings, so any that cannot be read start afresh.
    async fn saved_reports(&self, link: &Link) -> Result<Vec<Report>, Failure> {
        let saved: Option<String> = read_setting(self.region.cluster().store().as_ref(), &self.setting(link)).await?;
        let mut reports: Vec<Report> = saved.and_then(|json| serde_json::from_str(&json).ok()).unwrap_or_default();
        reports.resize_with(self.settings.direction.flows().len(), Report::default);
        Ok(reports)
    }

    fn link_status(&self, link: &Link, reports: &[Report], asked_at: i64) -> LinkStatus {
        LinkStatus::of(link.remote.to_string(), self.settings.direction, reports, asked_at, self.region.cluster().now())
    }

    /// For the whole cluster.
    pub async fn status(&self) -> Result<Status, Failure> {
        let links = join_all(self.links.iter().map(|link| self.fresh_status(link))).await;
        Ok(Status {
            site: self.settings.site.as_ref().map(ToString::to_string),
            links: links.into_iter().collect::<Result<_, _>>()?,
        })
    }

    async fn fresh_status(&self, link: &Link) -> Result<LinkStatus, Failure> {
        // The next millisecond, since a write may have been acknowledged in this one after the link last looked.
        let (asked_at, deadline) = (self.region.cluster().now() + 1, Instant::now() + NEWS_TIMEOUT);
        loop {
            let running = link.running.lock().upgrade();
            let reports = match &running {
                Some(running) => running.iter().map(Progress::report).collect(),
                None => self.saved_reports(link).await?,
            };
            let is_settled = |report: &Report| report.copied_until >= asked_at || report.state == State::Failing;
            if reports.iter().all(is_settled) || Instant::now() >= deadline {
                return Ok(self.link_status(link, &reports, asked_at));
            }
            running.iter().flat_map(|running| running.iter()).for_each(Progress::ask_for_news);
            sleep(NEWS_POLL).await;
        }
    }
}
