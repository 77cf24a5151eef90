//! The station's part in copying between sites: what [`crate::streams::sites`] asks of it, at either end of a link.
//!
//! - [`versions`] numbers a home's changes, and applies them to a copy in that order.
//! - [`compare`] finds the readings that differ between two sites, without sending the others.
//! - [`mend`] stores those, at a copy that is behind or at a home that has lost them.

mod compare;
mod mend;
mod protocol;
mod versions;

pub use protocol::*;
pub use versions::SiteChange;

use super::{Context, Reply, Station};
use crate::sharding::{Failure, Handled};
use crate::weather::site::{Home, Version};

impl Station {
    pub(super) async fn answer_link(
        &mut self,
        context: &mut Context<'_>,
        ask: &Ask,
    ) -> Result<Handled<Reply>, Failure> {
        let told = match ask {
            Ask::Heading => Told::Heading(self.heading(context)),
            Ask::State => {
                // From here on someone may have a copy, so every change must get a version.
                if self.exists && self.history.is_none() {
                    self.next_version(context, Version::NONE)?;
                }
                self.state(context)
            }
            Ask::Steps(home, steps) => Told::Stepped { is_behind: !self.take_steps(context, home, steps).await? },
            Ask::Outline(starts) => return Ok(self.outline(context, starts)),
            Ask::Differences(outlines, limit) => return Ok(self.differences(context, outlines, *limit)),
            Ask::Mend(mend) => {
                self.mend(context, mend).await?;
                self.state(context)
            }
            Ask::Restore(restore) => {
                self.restore(context, restore).await?;
                self.state(context)
            }
        };
        Ok(Handled::Reply(Reply::Link(Box::new(told))))
    }

    /// None for a station that records at a site with no name.
    fn home(&self, context: &Context<'_>) -> Option<Home> {
        self.profile.home.as_deref().cloned().or_else(|| {
            let former = self.history.as_ref().map(|history| history.former_homes.clone()).unwrap_or_default();
            Some(Home { site: context.shards().shared.site.clone()?, id: self.id.clone(), former, via: Vec::new() })
        })
    }

    fn heading(&self, context: &Context<'_>) -> Heading {
        let is_copy = self.profile.home.is_some();
        Heading { exists: self.exists, is_copy, home: self.home(context), version: self.version() }
    }

    fn state(&self, context: &Context<'_>) -> Told {
        let floor = context.shards().shared.keep_for.limit(|| context.shards().now()).max(self.profile.expired_before);
        Told::State(Box::new(State {
            heading: self.heading(context),
            history: self.history.as_deref().cloned().unwrap_or_default(),
            entry: Entry { info: self.profile.info.clone(), verdicts: self.quality.verdicts().to_vec() },
            types: self.types(None),
            floor,
        }))
    }

    /// The refusal of any change that does not come from its home.
    pub(super) fn require_home(&self) -> Result<(), Failure> {
        let Some(home) = &self.profile.home else { return Ok(()) };
        Err(Failure::Conflict(format!(
            "station {} is a copy, and its home is {}: send this to station {} there, or move its home",
            self.id, home.site, home.id
        )))
    }
}
