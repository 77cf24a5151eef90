//! Where the coordinator wants the shards.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use crate::store::{Incarnation, Member, Placement};

/// A target for each shard: the fewest changes that leave the counts of `takers` within one of each other.
pub fn targets(shards: &[Placement], takers: &[Incarnation]) -> Vec<Option<Incarnation>> {
    let place = |member: Option<Incarnation>| takers.binary_search(&member?).ok();
    let mut held = vec![Vec::new(); takers.len()];
    let mut spare = Vec::new();
    for (shard, placement) in shards.iter().enumerate() {
        place(placement.target).or(place(placement.owner)).map_or(&mut spare, |taker| &mut held[taker]).push(shard);
    }
    // The odd shards stay with those that have most, which saves moving them.
    let mut by_load: Vec<usize> = (0..takers.len()).collect();
    by_load.sort_by_key(|&taker| Reverse(held[taker].len()));
    let quota = |rank: usize| shards.len() / takers.len() + usize::from(rank < shards.len() % takers.len());
    for (rank, &taker) in by_load.iter().enumerate() {
        // Shards that are only on their way are the cheapest to give up.
        held[taker].sort_by_key(|&shard| shards[shard].owner != Some(takers[taker]));
        let kept = quota(rank).min(held[taker].len());
        spare.extend(held[taker].drain(kept..));
    }
    let mut targets = vec![None; shards.len()];
    for (rank, &taker) in by_load.iter().enumerate() {
        let gained = spare.drain(..quota(rank) - held[taker].len());
        held[taker].iter().copied().chain(gained).for_each(|shard| targets[shard] = Some(takers[taker]));
    }
    targets
}

/// The members that must step aside so that the rest can all reach each other. The largest side stays;
/// of equal sides, the one with the oldest member. `members` are oldest first.
pub fn losing_side(members: &[&Member]) -> BTreeSet<Incarnation> {
    if members.iter().all(|member| member.report.cut_off_from.is_empty()) {
        return BTreeSet::new();
    }
    let reports = |a: &Member, b: &Member| a.report.cut_off_from.contains(&b.incarnation);
    let cut: Vec<Vec<bool>> =
        members.iter().map(|a| members.iter().map(|b| reports(a, b) || reports(b, a)).collect()).collect();
    // Finding the largest side exactly is too slow in general. Growing one from each member, the
    // best connected first, is exact for a clean split and for a single bad link or node.
    let mut by_health: Vec<usize> = (0..members.len()).collect();
    by_health.sort_by_cached_key(|&member| cut[member].iter().filter(|cut| **cut).count());
    let side_of = |founder: usize| {
        let mut side = BTreeSet::from([founder]);
        for &other in &by_health {
            if side.iter().all(|&member| !cut[member][other]) {
                side.insert(other);
            }
        }
        side
    };
    let winners = (0..members.len()).map(side_of).min_by_key(|side| (Reverse(side.len()), side.clone()));
    let losers = (0..members.len()).filter(|member| winners.as_ref().is_some_and(|side| !side.contains(member)));
    losers.map(|member| members[member].incarnation).collect()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::store::Report;
    use crate::testing::seeded;

    fn losers(cuts: &[&[i64]]) -> Vec<i64> {
        let member = |(number, cuts): (i64, &&[i64])| Member {
            incarnation: Incarnation(number),
            report: Report { cut_off_from: cuts.iter().copied().map(Incarnation).collect(), ..Report::default() },
            ..Member::default()
        };
        let members: Vec<_> = (1..).zip(cuts).map(member).collect();
        losing_side(&members.iter().collect::<Vec<_>>()).into_iter().map(|member| member.0).collect()
    }

    #[test]
    fn the_larger_side_stays_and_then_the_older() {
        assert_eq!(losers(&[&[], &[], &[]]), [0; 0]);
        assert_eq!(losers(&[&[2, 3], &[1], &[1]]), [1]);
        assert_eq!(losers(&[&[2, 3], &[1, 4], &[1, 4], &[2, 3]]), [2, 3]);
        assert_eq!(losers(&[&[], &[1], &[]]), [2], "one way is enough");
        assert_eq!(losers(&[&[2, 3], &[1, 3], &[1, 2]]), [2, 3]);
        assert_eq!(losers(&[&[9], &[9]]), [0; 0], "the dead do not count");
    }

    proptest! {
        #![proptest_config(seeded(300))]

        #[test]
        fn the_fewest_shards_move(owners in prop::collection::vec(0..8i64, 1..120), takers in 1..7usize) {
            let takers: Vec<_> = (1..=takers as i64).map(Incarnation).collect();
            let settled = |owner| Placement { owner, target: owner };
            let shards: Vec<_> = owners.iter().map(|&owner| settled(Some(Incarnation(owner)))).collect();
            let planned = targets(&shards, &takers);

            let count = |taker| planned.iter().filter(|target| **target == Some(taker)).count();
            let counts: Vec<_> = takers.iter().copied().map(count).collect();
            prop_assert_eq!(counts.iter().sum::<usize>(), shards.len());
            prop_assert!(counts.iter().max().unwrap() - counts.iter().min().unwrap() <= 1);

            let (share, odd) = (shards.len() / takers.len(), shards.len() % takers.len());
            let had = || takers.iter().map(|taker| owners.iter().filter(|owner| **owner == taker.0).count());
            let can_stay = had().map(|had| had.min(share)).sum::<usize>() + had().filter(|had| *had > share).count().min(odd);
            prop_assert_eq!(shards.iter().zip(&planned).filter(|(shard, target)| shard.owner == **target).count(), can_stay);

            let in_flight: Vec<_> = shards.iter().zip(&planned).map(|(shard, &target)| Placement { target, ..*shard }).collect();
            prop_assert_eq!(targets(&in_flight, &takers), planned);
        }
    }
}
