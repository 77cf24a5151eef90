//! Keeps users' types in the store, and this node's copy of them up to date.
//!
//! The copy works like a lease. A request uses it only if it was read from the store within [`MAX_AGE`], and a
//! new type is acknowledged only when that long has passed. So from then on, every node knows the type.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep, sleep_until, timeout};
use tracing::error;

use crate::store::{Store, StoreError, blob};
use crate::weather::{Definition, Invalid, MAX_USER_TYPES};

const SETTING: &str = "types";
const MAX_AGE: Duration = Duration::from_millis(500);
/// Well within [`MAX_AGE`], so that requests seldom have to wait for a read.
const READ_INTERVAL: Duration = Duration::from_millis(200);
const READ_TIMEOUT: Duration = Duration::from_secs(2);
/// How often to try again when another node changed the types at the same moment.
const MAX_SWAPS: usize = 100;

pub struct TypeCatalog {
    store: Arc<dyn Store>,
    /// Locked for the length of each read or change, so that they are applied in order.
    cached: tokio::sync::Mutex<Cached>,
    /// None while the store does not answer. Requests then go ahead with the types that are known.
    expires: parking_lot::Mutex<Option<Instant>>,
}

struct Cached {
    blob: Option<Vec<u8>>,
    definitions: Result<Vec<Definition>, String>,
    /// When this node first saw this blob.
    since: Instant,
}

#[derive(Debug, thiserror::Error)]
pub enum Refusal {
    #[error(transparent)]
    Invalid(#[from] Invalid),
    /// It does not fit with the types that there are.
    #[error("{0}")]
    Conflict(String),
    #[error(transparent)]
    Store(#[from] StoreError),
}

impl TypeCatalog {
    pub async fn open(store: Arc<dyn Store>) -> Arc<Self> {
        let cached = Cached { blob: None, definitions: Ok(Vec::new()), since: Instant::now() };
        let catalog = Self { store, cached: cached.into(), expires: Some(Instant::now()).into() };
        catalog.catch_up().await;
        Arc::new(catalog)
    }

    /// Afterwards this process knows every type that has been acknowledged, unless the store is away.
    pub async fn catch_up(&self) {
        let has_expired = || self.expires.lock().is_some_and(|expires| expires <= Instant::now());
        if has_expired() {
            // Boxed, so that the many requests that need no read do not carry its state.
            Box::pin(async {
                let mut cached = self.cached.lock().await;
                if has_expired() {
                    let _ = self.read(&mut cached).await;
                }
            })
            .await;
        }
    }

    /// Also serves the streams, which make no requests.
    pub async fn keep_reading(self: Arc<Self>) {
        loop {
            sleep(READ_INTERVAL).await;
            // Whatever is wrong with the store, the lease or the journal will report it.
            let _ = self.read(&mut *self.cached.lock().await).await;
        }
    }

    async fn read(&self, cached: &mut Cached) -> Result<(), StoreError> {
        let began = Instant::now();
        let blob = in_time(self.store.setting(SETTING)).await;
        if let Ok(blob) = &blob
            && *blob != cached.blob
        {
            let definitions = blob.as_deref().map_or(Ok(Vec::new()), register).inspect_err(|cause| error!("{cause}"));
            *cached = Cached { blob: blob.clone(), definitions, since: Instant::now() };
        }
        *self.expires.lock() = blob.is_ok().then_some(began + MAX_AGE);
        blob.map(drop)
    }

    /// Adds a type, or changes its `min` and `max`. Returns when every node knows.
    pub async fn define(&self, definition: &Definition) -> Result<(), Refusal> {
        for _ in 0..MAX_SWAPS {
            let mut cached = self.cached.lock().await;
            self.read(&mut cached).await?;
            let stored = cached.definitions.as_deref().map_err(|cause| StoreError::Corrupt(cause.clone()))?;
            let wanted = with(stored, definition)?;
            if wanted == stored {
                let known_everywhere = cached.since + MAX_AGE;
                drop(cached);
                sleep_until(known_everywhere).await;
                return Ok(());
            }
            // The next read tells whether the swap went through.
            let blob = blob::SETTING.encode(&wanted);
            in_time(self.store.swap_setting(SETTING, cached.blob.clone(), blob)).await?;
        }
        Err(StoreError::Unavailable("other nodes keep changing the types".into()).into())
    }
}

async fn in_time<T>(call: impl Future<Output = Result<T, StoreError>>) -> Result<T, StoreError> {
    timeout(READ_TIMEOUT, call).await.unwrap_or_else(|_| Err(StoreError::Unavailable("it did not answer".into())))
}

fn register(blob: &[u8]) -> Result<Vec<Definition>, String> {
    let remedy = "restore a backup, or delete its row from the table `settings` and PUT the types again";
    let definitions: Vec<Definition> = blob::SETTING
        .decode(blob)
        .map_err(|error| error.about(format_args!("the setting {SETTING}"), remedy).to_string())?;
    definitions.iter().try_for_each(|it| it.register().map(drop)).map_err(|error| error.to_string())?;
    Ok(definitions)
}

/// The list as it is to be, with `new` in it.
fn with(stored: &[Definition], new: &Definition) -> Result<Vec<Definition>, Refusal> {
    let (data_type, mut list) = (new.data_type()?, stored.to_vec());
    if let Some(old) = list.iter_mut().find(|old| old.has_name_of(new)) {
        check_same_meaning(old, new)?;
        (old.min, old.max) = (new.min, new.max);
    } else if let Some(other) = stored.iter().find(|other| other.data_type() == Ok(data_type)) {
        let cause = format!("{} happens to have the same hash as {}", new.name, other.name);
        return Err(Refusal::Conflict(format!("{cause}: choose another name")));
    } else if list.len() >= MAX_USER_TYPES {
        let remedy = "for a further sensor of a type, use a channel, as in temperature.2";
        return Err(
            Invalid(format!("this store has {MAX_USER_TYPES} types of your own, which is the most: {remedy}")).into()
        );
    } else {
        list.push(new.clone());
    }
    Ok(list)
}

/// Stored readings and their summaries depend on the unit and the kind.
pub fn check_same_meaning(old: &Definition, new: &Definition) -> Result<(), Refusal> {
    if (&old.unit, old.kind) == (&new.unit, new.kind) {
        return Ok(());
    }
    let (name, kind, unit) = (&old.name, format!("{:?}", old.kind).to_lowercase(), &old.unit);
    Err(Refusal::Conflict(format!(
        "{name} has the kind {kind} and the unit {unit:?}, which never change: use another name"
    )))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::weather::Kind::Gauge;

    #[test]
    fn two_names_never_share_a_code() {
        let named = |name: String| Definition { name, unit: "V".into(), kind: Gauge, min: None, max: None };
        let mut seen = std::collections::HashMap::new();
        let mut all = (0u64..).map(|number| named(format!("t{}", number * 7919)));
        let (first, second) = all.find_map(|it| Some((seen.insert(it.data_type().unwrap(), it.clone())?, it))).unwrap();
        assert!(with(&[first], &second).unwrap_err().to_string().contains("choose another name"));
    }
}
