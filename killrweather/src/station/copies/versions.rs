//! A home gives each change a version, and a copy takes a change only from exactly the version before it. So a change
//! takes effect once and in order by whichever ways it comes, and a missing one is noticed.

use serde::{Deserialize, Serialize};

use super::{Edit, Step};
use crate::sharding::Failure;
use crate::station::{Change, Context, Station};
use crate::weather::quality::{self, widen};
use crate::weather::site::{Deletion, Extent, History, Home, MAX_HOPS, Run, SiteName, Version};
use crate::weather::{Invalid, Protocol, StationId, TimeRange};

/// A change to a station's [`History`] or its home. A stored format: add only at the end.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum SiteChange {
    /// At a home. With `has_change`, it numbers the next entry of the log. Without, copies must compare.
    Numbered { from: Version, to: Version, starts_run: bool, has_change: bool, deletes: Option<Extent> },
    /// At a copy, after the step has been applied. It holds the step as it came, to be passed on.
    Copied(Step),
    /// A repair has brought a copy this far, or has given a home back all up to here.
    Repaired(Version),
    /// A repair has made a deletion.
    Deleted(Deletion),
    /// A repair that was cut short has made deletions after this version. They must be made again in their turn.
    Rewound(Version),
    /// It is now a copy; if `is_new`, of another station than before.
    Follows { home: Home, is_new: bool },
    /// It now records here, after these homes.
    Records(Vec<SiteName>),
}

impl Change {
    /// What it deletes.
    pub(super) fn extent(&self) -> Option<Extent> {
        match *self {
            Self::DeleteReadings { data_type, range } => Some(Extent::Readings(data_type, range)),
            Self::DeleteStation => Some(Extent::Station),
            _ => None,
        }
    }

    /// Whether other sites must learn of it.
    pub(in crate::station) fn travels(&self) -> bool {
        match self {
            Self::Quality(change) => matches!(**change, quality::Change::Verdict(_) | quality::Change::Verdicts(_)),
            other => matches!(other, Self::Readings { .. } | Self::PutInfo { .. }) || other.extent().is_some(),
        }
    }
}

impl Station {
    pub(super) fn version(&self) -> Version {
        let unnumbered = if self.exists { Version::UNNUMBERED } else { Version::NONE };
        self.history.as_ref().map_or(unnumbered, |history| history.version)
    }

    /// The event that gives `change` its version, if it needs one. A site with no name and no copies spares itself these.
    pub(in crate::station) fn number(&self, context: &Context<'_>, change: &Change) -> Option<Change> {
        let is_numbered = self.history.is_some() || context.shards().shared.site.is_some();
        // What a copy gives back gets one version for all of it, and copies then compare.
        let is_restored = matches!(change, Change::Readings { protocol: Protocol::Sync, .. });
        (is_numbered && self.profile.home.is_none() && change.travels() && !is_restored)
            .then(|| self.numbered(context, Version::NONE, self.is_from_earlier_run(context), Some(change)))
    }

    fn numbered(&self, context: &Context<'_>, after: Version, starts_run: bool, change: Option<&Change>) -> Change {
        let (from, has_change, deletes) = (self.version(), change.is_some(), change.and_then(Change::extent));
        let to = Version(context.shards().now().max(from.max(after).0 + 1));
        Change::Site(Box::new(SiteChange::Numbered { from, to, starts_run, has_change, deletes }))
    }

    /// Whether its last change was before this node started.
    pub(super) fn is_from_earlier_run(&self, context: &Context<'_>) -> bool {
        self.version().0 < *context.shards().shared.started.get_or_init(|| context.shards().now())
    }

    /// Moves on to a version later than `after`, which copies can reach only by comparing.
    pub(super) fn next_version(&mut self, context: &mut Context<'_>, after: Version) -> Result<(), Failure> {
        self.change(context, self.numbered(context, after, self.is_from_earlier_run(context), None))
    }

    pub(super) fn change_site(&mut self, context: &mut Context<'_>, change: SiteChange) -> Result<(), Failure> {
        self.change(context, Change::Site(Box::new(change)))
    }

    /// Keeps its history up to date with any event.
    pub(in crate::station) fn apply_to_history(&mut self, change: &Change) {
        if let Change::Site(change) = change {
            self.apply_site_change(change);
        }
        let Some(history) = &mut self.history else { return };
        history.edits += u64::from(change.travels() || matches!(change, Change::Site(_)));
        match change {
            Change::Readings { protocol, readings } if *protocol != Protocol::Sync => {
                for from in readings.iter().map(|reading| reading.stamp.time().millis()) {
                    widen(&mut history.run.written, TimeRange { from, to: from + 1 });
                }
            }
            Change::PutInfo { .. } | Change::Quality(_) => history.run.has_changed_entry |= change.travels(),
            _ => {}
        }
    }

    fn apply_site_change(&mut self, change: &SiteChange) {
        let version = self.version();
        let history = self.history.get_or_insert_with(|| Box::new(History { version, ..History::default() }));
        match *change {
            SiteChange::Numbered { from, to, starts_run, deletes, .. } => {
                if starts_run {
                    // Nothing tells when its unnumbered changes were made, so all count as new.
                    let is_all_new = from == Version::UNNUMBERED;
                    let written = is_all_new.then_some(TimeRange::ALL);
                    let has_changed_entry = is_all_new && self.profile.info.is_some();
                    history.run = Run { base: from, first: to, written, has_changed_entry };
                }
                history.version = to;
                deletes.into_iter().for_each(|extent| history.remember(Deletion { version: to, extent }));
            }
            SiteChange::Copied(Step { to, ref edit, .. }) => {
                history.version = to;
                if let Edit::Delete(extent) = *edit {
                    history.remember(Deletion { version: to, extent });
                }
            }
            SiteChange::Repaired(version) if self.profile.home.is_some() => history.version = version,
            // From now on a copy that is older than that one has nothing newer to give.
            SiteChange::Repaired(version) => history.run.base = history.run.base.max(version),
            SiteChange::Deleted(deletion) => history.remember(deletion),
            SiteChange::Rewound(version) => history.deletions.retain(|deletion| deletion.version <= version),
            SiteChange::Follows { ref home, is_new } => {
                if is_new {
                    **history = History { edits: history.edits, ..History::default() };
                }
                self.profile.home = Some(Box::new(home.clone()));
            }
            SiteChange::Records(ref former) => {
                (history.former_homes, self.profile.home) = (former.clone(), None);
            }
        }
    }

    /// False if it lacks changes before one of them.
    pub(super) async fn take_steps(
        &mut self,
        context: &mut Context<'_>,
        home: &Home,
        steps: &[Step],
    ) -> Result<bool, Failure> {
        for step in steps {
            let version = self.heading(context).version_as_copy_of(home).map_err(Failure::Conflict)?;
            if step.to <= version {
                continue;
            } else if step.from != version || (self.exists && version == Version::NONE) {
                return Ok(false);
            }
            self.follow(context, home, step.from)?;
            // If the node dies in the middle, the step comes again, and what was stored of it is a repeat.
            match &step.edit {
                Edit::Readings(protocol, readings) => self.record_copied(context, *protocol, readings).await?,
                Edit::Delete(extent) => self.erase(context, *extent).await?,
                Edit::Info(info) => self.put_copied_info(context, info)?,
                Edit::Verdict(verdict) => self.change_quality(context, &quality::Change::Verdict(verdict.clone()))?,
                Edit::Verdicts(all) => self.change_quality(context, &quality::Change::Verdicts(all.clone()))?,
            }
            self.change_site(context, SiteChange::Copied(step.clone()))?;
        }
        Ok(true)
    }

    /// Makes it a copy of the station at `home`, ready for that one's changes after `version`.
    pub(super) fn follow(&mut self, context: &mut Context<'_>, home: &Home, version: Version) -> Result<(), Failure> {
        let is_new = self.heading(context).version_as_copy_of(home).map_err(Failure::Conflict)? == Version::NONE;
        if self.profile.home.as_ref().is_none_or(|own| !own.is_same_as(home) || home.is_better_than(own)) {
            self.change_site(context, SiteChange::Follows { home: home.clone(), is_new })?;
        }
        if self.history.as_ref().and_then(|history| history.deletions.last()).is_some_and(|it| it.version > version) {
            self.change_site(context, SiteChange::Rewound(version))?;
        }
        Ok(())
    }

    /// An admin's order, for when a site is gone for good. `id` is its id there. Other copies follow by themselves.
    pub(in crate::station) fn move_home(
        &mut self,
        context: &mut Context<'_>,
        site: &SiteName,
        id: &StationId,
    ) -> Result<(), Failure> {
        let (Some(own), Some(old)) = (context.shards().shared.site.as_ref(), self.home(context)) else {
            return Err(Failure::Conflict("this site has no name: start its nodes with --site".into()));
        };
        if old.site == *site {
            let is_renamed = site != own && old.id != *id;
            let home = Home { id: id.clone(), ..old };
            return if is_renamed {
                self.change_site(context, SiteChange::Follows { home, is_new: false })
            } else {
                Ok(())
            };
        } else if old.former.len() == MAX_HOPS {
            return Err(Invalid(format!("its home has moved {MAX_HOPS} times, which is the most: use a new id")).into());
        }
        let former = [old.former, vec![old.site]].concat();
        if site == own {
            self.change_site(context, SiteChange::Records(former))?;
            // A new run, so that a copy that is ahead of this one gives it what it lacks.
            self.change(context, self.numbered(context, Version::NONE, true, None))
        } else {
            let home = Home { site: site.clone(), id: id.clone(), former, via: Vec::new() };
            self.change_site(context, SiteChange::Follows { home, is_new: false })
        }
    }
}
