//! The coordinator's arithmetic: where each shard should be, and who loses in a partition.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use crate::store::{Incarnation, Member, Placement};

/// A target for each shard, such that the counts of `members` are within one of each other and the fewest
/// shards move. `members` are oldest first. If there are none, no shard has a target.
pub fn targets(shards: &[Placement], members: &[Incarnation]) -> Vec<Option<Incarnation>> {
    assert!(members.is_sorted(), "members must be listed oldest first");
    // Start from where each shard is heading, or else from where it is.
    let index_of = |member: Option<Incarnation>| members.binary_search(&member?).ok();
    let mut assigned = vec![Vec::new(); members.len()];
    let mut unassigned = Vec::new();
    for (shard, placement) in shards.iter().enumerate() {
        match index_of(placement.target).or(index_of(placement.owner)) {
            Some(member) => assigned[member].push(shard),
            None => unassigned.push(shard),
        }
    }
    // If the shards do not divide evenly, the members that have the most keep one extra, which saves moving it.
    let mut by_load: Vec<usize> = (0..members.len()).collect();
    by_load.sort_by_key(|&member| Reverse(assigned[member].len()));
    let quota = |rank: usize| shards.len() / members.len() + usize::from(rank < shards.len() % members.len());
    for (rank, &member) in by_load.iter().enumerate() {
        // A member over its quota first gives up the shards that have not reached it yet.
        assigned[member].sort_by_key(|&shard| shards[shard].owner != Some(members[member]));
        let kept = quota(rank).min(assigned[member].len());
        unassigned.extend(assigned[member].drain(kept..));
    }
    let mut targets = vec![None; shards.len()];
    for (rank, &member) in by_load.iter().enumerate() {
        let gained = unassigned.drain(..quota(rank) - assigned[member].len());
        assigned[member].iter().copied().chain(gained).for_each(|shard| targets[shard] = Some(members[member]));
    }
    assert!(unassigned.is_empty() || members.is_empty(), "every shard must get a target");
    targets
}

/// The members to exclude so that the rest can all reach each other. The largest side stays; of equal sides,
/// the one with the oldest member. `members` are oldest first.
pub fn losing_side(members: &[&Member]) -> BTreeSet<Incarnation> {
    if members.iter().all(|member| member.report.cut_off_from.is_empty()) {
        return BTreeSet::new();
    }
    let reports = |a: &Member, b: &Member| a.report.cut_off_from.contains(&b.incarnation);
    let cut: Vec<Vec<bool>> =
        members.iter().map(|a| members.iter().map(|b| reports(a, b) || reports(b, a)).collect()).collect();
    // The largest side is a maximum clique, which is too slow to find in general. Growing a side from each
    // member, adding the best connected first, is exact for a clean split and for a single bad link or node.
    let mut by_cuts: Vec<usize> = (0..members.len()).collect();
    by_cuts.sort_by_cached_key(|&member| cut[member].iter().filter(|cut| **cut).count());
    let side_of = |first: usize| {
        let mut side = BTreeSet::from([first]);
        for &other in &by_cuts {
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
        fn the_fewest_shards_move(owners in prop::collection::vec(0..8i64, 1..120), members in 1..7usize) {
            let members: Vec<_> = (1..=members as i64).map(Incarnation).collect();
            let settled = |owner| Placement { owner, target: owner };
            let shards: Vec<_> = owners.iter().map(|&owner| settled(Some(Incarnation(owner)))).collect();
            let planned = targets(&shards, &members);

            let count = |member| planned.iter().filter(|target| **target == Some(member)).count();
            let counts: Vec<_> = members.iter().copied().map(count).collect();
            prop_assert_eq!(counts.iter().sum::<usize>(), shards.len());
            prop_assert!(counts.iter().max().unwrap() - counts.iter().min().unwrap() <= 1);

            let (share, odd) = (shards.len() / members.len(), shards.len() % members.len());
            let had = || members.iter().map(|member| owners.iter().filter(|owner| **owner == member.0).count());
            let can_stay = had().map(|had| had.min(share)).sum::<usize>() + had().filter(|had| *had > share).count().min(odd);
            prop_assert_eq!(shards.iter().zip(&planned).filter(|(shard, target)| shard.owner == **target).count(), can_stay);

            let in_flight: Vec<_> = shards.iter().zip(&planned).map(|(shard, &target)| Placement { target, ..*shard }).collect();
            prop_assert_eq!(targets(&in_flight, &members), planned);
        }
    }
}
