//! The station's part in [`crate::retention`]. Expiry is no deletion: the feed, the SQL tables and other sites never
//! learn of it.

use super::{Change, Context, Station};
use crate::sharding::Failure;
use crate::weather::{Point, Series, Time, TimeRange};

impl Station {
    /// Drops its readings before `limit`, and returns how many there are.
    pub(super) async fn expire(
        &mut self,
        context: &mut Context<'_>,
        limit: Time,
        is_dry_run: bool,
    ) -> Result<u64, Failure> {
        let range = TimeRange { to: limit.millis(), ..TimeRange::ALL };
        if self.oldest >= range.to {
            return Ok(0);
        }
        context.wait_until_stored().await?;
        let (mut count, mut last, mut oldest) = (0, None, TimeRange::ALL.to);
        for data_type in self.types(None) {
            let survey = |series: &mut Series| {
                let (last, next) = (series.points_before(range.to, 1)?.pop(), series.piece_from(range.to)?);
                let next = next.map_or(TimeRange::ALL.to, |piece| piece.first.max(range.to));
                series.prepare_delete(range)?;
                Ok((series.clone().delete(range)?, last.as_ref().map(Point::millis), next))
            };
            let found = self.with_series(context.shards().store(), data_type, survey).await?;
            (count, last, oldest) = (count + found.0, last.max(found.1), oldest.min(found.2));
        }
        if !is_dry_run {
            self.remove_readings(context, None, range).await?;
            self.persist(context, [Change::Expired { before: last.map(|last| Time::clamped(last + 1)), oldest }])?;
        }
        Ok(count)
    }
}
