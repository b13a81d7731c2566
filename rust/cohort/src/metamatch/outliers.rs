//! Retention-time outliers: compounds that move against their neighbours, as ionisable ones do with
//! the solvent's pH.
//!
//! No warp can bring such a compound's peaks together, and a wide tolerance would mix up isomers.
//! So the whole pattern of clear peaks at the seed's m/z is compared. Another run's peak joins from
//! far away only if that shift explains clearly more of the run's pattern than the alignment does.
//!
//! Two steady peaks that each belong to groups of their own are isomers, and stay apart.
//!
//! An outlier is sought as far as the cohort's other compounds move, or as the members so far suggest.

use std::collections::BTreeSet;

use mzloom_signal::stats::median;

use super::Item;
use super::index::Index;
use crate::landmarks::height_weight;

/// Fainter peaks are too many, and too often noise, to be matched across a long distance.
/// The seed needs the first, and the other runs' peaks the second.
const MIN_SEED_SIGNAL_TO_NOISE: f32 = 8.0;
const MIN_SIGNAL_TO_NOISE: f32 = 5.0;
/// An outlier has at least this share of the seed's height, and so have the peaks of a pattern.
/// Smaller ones may be ripples on its tail.
const LEAST_SHARE: f32 = 0.05;
/// A shift must explain so many times more than the alignment does, which wins a near tie.
const MIN_GAIN: f32 = 1.3;
/// A shift of the whole reach counts this share less, so that the nearer of two equals wins.
const DISTANCE_COST: f32 = 0.2;
/// An outlier is rejected if the chance of so high a peak within its distance is above this.
const MAX_CHANCE: f64 = 0.05;
/// A compound is sought within this many standard deviations of its members' times. That estimate
/// starts from one tolerance, so the more runs agree on a time, the less it is sought elsewhere.
const OWN_REACH_SDS: f64 = 4.0;
/// Beyond the cohort's reach, an outlier needs this share of the members' median height, and this
/// chance.
const OWN_LEAST_SHARE: f32 = 0.2;
const OWN_MAX_CHANCE: f64 = 0.01;
/// With fewer runs at either of two times, it may be chance that they divide as the groups do.
const MIN_ISOMER_RUNS: usize = 3;

#[derive(Clone, Copy, Debug, Default)]
pub struct OutlierSearch {
    /// How far the cohort's outliers move, in seconds.
    pub reach: f64,
    /// The space that the items of a cell lie in: its width in Th, times seconds, times the runs.
    pub cell_area: f64,
}

impl OutlierSearch {
    /// Add or exchange `members`, which start with the seed, for peaks far from the centre.
    pub(super) fn extend(
        &self,
        index: &Index,
        centre: (f64, f64),
        groups: &[Option<u32>],
        members: &mut Vec<usize>,
    ) {
        let seed = &index.items[members[0]];
        if seed.signal_to_noise < MIN_SEED_SIGNAL_TO_NOISE {
            return;
        }
        let (tolerance, mut searched) = (f64::from(seed.reach_rt), f64::from(seed.reach_rt));
        let mut aligned = None;
        loop {
            let squares = members.iter().map(|&at| (index.items[at].rt - centre.1).powi(2));
            let count = members.len() as f64;
            let variance = (tolerance / count).powi(2) + squares.sum::<f64>() / count;
            let own_reach =
                if members.len() < groups.len() { OWN_REACH_SDS * variance.sqrt() } else { 0.0 };
            let reach = own_reach.max(self.reach);
            if reach <= searched {
                break;
            }
            aligned.get_or_insert_with(|| members.clone());
            self.add_members(index, centre, reach, members);
            searched = reach;
        }
        if let Some(aligned) = aligned.filter(|it| are_isomers(index, groups, it, members)) {
            *members = aligned;
        }
    }

    fn add_members(
        &self,
        index: &Index,
        (mz, rt): (f64, f64),
        reach: f64,
        members: &mut Vec<usize>,
    ) {
        let seed = &index.items[members[0]];
        let mut heights: Vec<f32> = members.iter().map(|&at| index.items[at].height).collect();
        let least_height = OWN_LEAST_SHARE * median(&mut heights).unwrap_or_default() as f32;
        let is_in_reach = |item: &Item| {
            let distance = (item.rt - rt).abs();
            let searched = 4.0 * f64::from(seed.reach_mz) * distance;
            let chance = || index.count_above(item.height) as f64 * searched / self.cell_area;
            if distance <= self.reach {
                return chance() <= MAX_CHANCE;
            }
            distance <= reach && item.height >= least_height && chance() <= OWN_MAX_CHANCE
        };
        let is_clear = |item: &Item| {
            item.signal_to_noise >= MIN_SIGNAL_TO_NOISE && item.height >= LEAST_SHARE * seed.height
        };
        let around = index.near(seed, mz, (rt - 2.0 * reach, rt + 2.0 * reach));
        let mut clear: Vec<(usize, &Item)> = around.filter(|(_, item)| is_clear(item)).collect();
        clear.sort_by_key(|(_, item)| item.run);
        let pattern: Vec<&Item> =
            clear.iter().map(|entry| entry.1).filter(|item| item.run == seed.run).collect();
        members[1..].sort_by_key(|&member| index.items[member].run);
        let known = members.len();

        for peaks in clear.chunk_by(|a, b| a.1.run == b.1.run) {
            let run = peaks[0].1.run;
            let place =
                members[1..known].binary_search_by_key(&run, |&member| index.items[member].run);
            let member = place.ok().map(|place| members[place + 1]);
            // How much of this run's pattern the seed's explains, if the seed is this run's `time`.
            let explained = |time: f64| -> f32 {
                let of_peak = |peak: &Item| {
                    let is_there = |other: &&&Item| {
                        ((peak.rt - time) - (other.rt - seed.rt)).abs() <= f64::from(seed.reach_rt)
                    };
                    let similarity =
                        |other: &&Item| height_weight(1.0, (peak.height / other.height).ln());
                    peak.height.sqrt()
                        * pattern.iter().filter(is_there).map(similarity).fold(0.0, f32::max)
                };
                let discount = 1.0 - DISTANCE_COST * ((time - rt).abs() / reach) as f32;
                discount * peaks.iter().map(|entry| of_peak(entry.1)).sum::<f32>()
            };
            let best = peaks
                .iter()
                .filter(|&&(at, item)| {
                    Some(at) != member && index.is_open_to(seed, at) && is_in_reach(item)
                })
                .map(|&(at, item)| (explained(item.rt), at))
                .max_by(|a, b| a.0.total_cmp(&b.0));
            let as_aligned = || explained(member.map_or(rt, |member| index.items[member].rt));
            match (best.filter(|best| best.0 > MIN_GAIN * as_aligned()), place) {
                (Some((_, outlier)), Ok(place)) => members[place + 1] = outlier,
                (Some((_, outlier)), Err(_)) => members.push(outlier),
                (None, _) => {}
            }
        }
    }
}

/// Whether the `members` beyond the `aligned` ones agree on another time, and come from other groups.
fn are_isomers(
    index: &Index,
    groups: &[Option<u32>],
    aligned: &[usize],
    members: &[usize],
) -> bool {
    if members.len() < aligned.len() + MIN_ISOMER_RUNS || aligned.len() < MIN_ISOMER_RUNS {
        return false;
    }
    let added = || members.iter().filter(|at| !aligned.contains(at)).map(|&at| &index.items[at]);
    let own: BTreeSet<_> =
        aligned.iter().filter_map(|&at| groups[index.items[at].run as usize]).collect();
    let times = || added().map(|item| item.rt);
    let spread = times().fold(f64::MIN, f64::max) - times().fold(f64::MAX, f64::min);
    spread < f64::from(index.items[aligned[0]].reach_rt)
        && added().all(|item| groups[item.run as usize].is_some_and(|group| !own.contains(&group)))
}
