//! How long readings are kept. The policy is a setting in the store, and each node sweeps its own shards.

use std::sync::Arc;
use std::time::{Duration, Instant};

use prometheus::IntCounter;
use tokio::time::{sleep, timeout};
use tracing::{debug, info, warn};

use crate::metrics::Metrics;
use crate::network;
use crate::sharding::{ASK_TIMEOUT, Failure, read_setting};
use crate::station::{Answer, Command, KeepFor, Region, Request, Sought};
use crate::store::{Shard, Store};
use crate::weather::{DAY_MILLIS, Invalid, Time};

const SETTING: &str = "retention";
const READ_INTERVAL: Duration = Duration::from_millis(250);
/// A sweep rewrites a chunk of every series, so it waits until this share of the readings is due, or for a day.
const SWEEPS_IN_A_LIFETIME: i64 = 100;
const SHORTEST_SWEEP_MILLIS: i64 = 1000;
const LISTED_AT_ONCE: usize = 10_000;
/// A shard's lock is held for this many stations in a row.
const EXPIRED_AT_ONCE: usize = 16;

/// An age, as the admin wrote it.
#[derive(Clone, Debug, PartialEq)]
pub struct Keep {
    pub text: String,
    pub millis: i64,
}

impl std::str::FromStr for Keep {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let remedy = "write a whole number of s, h, d or w, such as \"400d\", or null to keep readings for ever. \
                      Write months and years as days";
        // Whoever wrote 6m for six months would lose nearly everything.
        let millis = Time::parse_length(text).filter(|millis| *millis > 0 && !text.ends_with('m'));
        Ok(Self { text: text.into(), millis: millis.ok_or_else(|| Invalid::text("bad keep", text, remedy))? })
    }
}

/// What lies before a limit.
#[derive(Default)]
pub struct Tally {
    pub readings: u64,
    pub stations: u64,
}

pub struct Retention {
    region: Arc<Region>,
    keep_for: Arc<KeepFor>,
    expired: IntCounter,
}

/// Reads the policy from the store, and has this node's stations follow it.
pub async fn read_policy(store: &dyn Store, keep_for: &KeepFor) -> Result<Option<Keep>, Failure> {
    let read = timeout(ASK_TIMEOUT, read_setting::<Option<String>>(store, SETTING));
    let text = read.await.map_err(|_| Failure::Unavailable("the store did not answer: try again".into()))??;
    let keep = text.flatten().map(|text| text.parse::<Keep>()).transpose()?;
    keep_for.set(keep.as_ref().map(|keep| keep.millis));
    Ok(keep)
}

impl Retention {
    pub fn new(region: Arc<Region>, keep_for: Arc<KeepFor>, metrics: &Metrics) -> Arc<Self> {
        let expired = metrics.counter("readings_expired_total", "Readings that this node has dropped for their age.");
        Arc::new(Self { region, keep_for, expired })
    }

    pub async fn policy(&self) -> Result<Option<Keep>, Failure> {
        read_policy(self.region.cluster().store().as_ref(), &self.keep_for).await
    }

    /// Returns when the other nodes have had time to read it.
    pub async fn set_policy(&self, keep: Option<&Keep>) -> Result<(), Failure> {
        self.region.put_setting(SETTING, &keep.map(|keep| &keep.text)).await?;
        info!("Readings are now kept for {}", keep.map_or("ever", |keep| &keep.text));
        sleep(2 * READ_INTERVAL).await;
        Ok(())
    }

    /// The time of the oldest reading that may be written.
    pub fn limit(&self) -> Option<Time> {
        self.keep_for.limit(|| self.region.cluster().now())
    }

    /// What would expire in the whole cluster.
    pub async fn count(&self, limit: Time) -> Result<Tally, Failure> {
        self.sweep(&self.region.shards(), limit, true).await
    }

    pub async fn run(self: Arc<Self>) {
        let keep_reading = async {
            loop {
                sleep(READ_INTERVAL).await;
                // Whatever is wrong with the store, the lease or the journal will report it.
                let _ = self.policy().await;
            }
        };
        tokio::join!(keep_reading, self.keep_sweeping());
    }

    async fn keep_sweeping(&self) {
        let (mut swept, mut due) = (None, Instant::now());
        loop {
            sleep(READ_INTERVAL).await;
            let (Some(keep), Some(limit), Some(host)) =
                (self.keep_for.get(), self.limit(), self.region.cluster().host())
            else {
                swept = None;
                continue;
            };
            let work = (keep, host.served_shards());
            if swept.as_ref() == Some(&work) && Instant::now() < due {
                continue;
            }
            match self.sweep(&work.1, limit, false).await {
                Ok(Tally { readings, stations }) => {
                    if readings > 0 {
                        info!("{readings} readings from before {limit} have expired, at {stations} stations");
                    }
                    let pause = (keep / SWEEPS_IN_A_LIFETIME).clamp(SHORTEST_SWEEP_MILLIS, DAY_MILLIS);
                    (swept, due) = (Some(work), Instant::now() + Duration::from_millis(pause.unsigned_abs()));
                }
                Err(failure) => debug!("Expiry is put off: {failure}"),
            }
        }
    }

    async fn sweep(&self, shards: &[Shard], limit: Time, is_dry_run: bool) -> Result<Tally, Failure> {
        let mut tally = Tally::default();
        for &shard in shards {
            let mut after = None;
            loop {
                let ids =
                    network::find(&self.region, &[shard], Sought::OlderThan(limit), after, LISTED_AT_ONCE).await?;
                for ids in ids.chunks(EXPIRED_AT_ONCE) {
                    if !is_dry_run && self.limit().is_none_or(|now| now < limit) {
                        return Err(Failure::Unavailable("the policy has changed".into()));
                    }
                    let (began, command) = (Instant::now(), Command::Expire { limit, is_dry_run });
                    let requests: Vec<_> =
                        ids.iter().map(|id| Request { entity: id.clone(), command: command.clone() }).collect();
                    for outcome in self.region.ask_all(&requests).await {
                        let readings = match u64::from_outcome(outcome) {
                            Err(Failure::Damaged(damage)) if !is_dry_run => {
                                warn!("Some readings cannot expire, since {damage}");
                                0
                            }
                            outcome => outcome?,
                        };
                        tally.readings += readings;
                        tally.stations += u64::from(readings > 0);
                        self.expired.inc_by(if is_dry_run { 0 } else { readings });
                    }
                    if !is_dry_run {
                        // Writes get at least half of the time.
                        sleep(began.elapsed()).await;
                    }
                }
                after = ids.get(LISTED_AT_ONCE - 1).cloned();
                if after.is_none() {
                    break;
                }
            }
        }
        Ok(tally)
    }
}
