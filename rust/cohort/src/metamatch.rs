//! MetaMatch (Sanchez Brotons et al., Anal Chem 93:11215, 2021): clusters of peaks or features
//! with at most one member from each run.
//!
//! 1. The highest free item seeds a cluster, and each run offers its nearest free item in reach.
//! 2. The centre moves to the members' median and they are chosen again, so that a seed at the
//!    edge of its cluster does not split it.
//! 3. The cluster is kept if some group has it in enough of its runs.

use mzloom_signal::stats::median;
use rayon::prelude::*;

#[derive(Clone, Copy, Debug)]
pub struct Item {
    pub mz: f64,
    /// On the cohort's axis.
    pub rt: f64,
    /// How far other members may lie when this item is the seed.
    pub reach_mz: f32,
    pub reach_rt: f32,
    pub height: f32,
    pub run: u32,
    /// Only items of one kind are matched: the same channel and charge.
    pub kind: u32,
    /// Items with different identities are never matched; 0 is unidentified.
    pub identity: u32,
}

/// Which clusters to keep.
pub struct Presence<'a> {
    /// Each run's group, or `None` for a run that counts towards none.
    pub groups: &'a [Option<u32>],
    /// For each group, the runs that must have a cluster.
    pub required: &'a [u32],
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Clusters {
    /// Each item's cluster. Clusters are numbered in ascending m/z.
    pub membership: Vec<Option<u32>>,
    /// Each cluster's median m/z and time.
    pub centres: Vec<(f64, f64)>,
}

/// Cluster the m/z cells between `cuts` each by itself, so that the result does not depend on how
/// many cells are passed in at once.
pub fn cluster(items: &[Item], cuts: &[f64], presence: &Presence) -> Clusters {
    let mut cells = vec![Vec::new(); cuts.len() + 1];
    for (index, item) in items.iter().enumerate() {
        cells[cuts.partition_point(|&cut| cut <= item.mz)].push(index);
    }
    let cluster = |cell: &Vec<usize>| {
        cluster_cell(&cell.iter().map(|&index| items[index]).collect::<Vec<_>>(), presence)
    };
    let found: Vec<Clusters> = cells.par_iter().map(cluster).collect();
    let mut all = Clusters { membership: vec![None; items.len()], centres: Vec::new() };
    for (cell, own) in cells.iter().zip(found) {
        for (&index, cluster) in cell.iter().zip(own.membership) {
            all.membership[index] = cluster.map(|cluster| cluster + all.centres.len() as u32);
        }
        all.centres.extend(own.centres);
    }
    all
}

fn cluster_cell(items: &[Item], presence: &Presence) -> Clusters {
    let mut index = Index::new(items, presence.groups.len());
    let mut seeds: Vec<u32> = (0..items.len() as u32).collect();
    seeds.sort_unstable_by_key(|&item| (!index.items[item as usize].height.to_bits(), item));

    let (mut kept, mut membership) = (Vec::new(), vec![None; items.len()]);
    let (mut members, mut counts, mut scratch) =
        (Vec::new(), vec![0; presence.required.len()], Vec::new());
    for seed in seeds.into_iter().map(|seed| seed as usize) {
        if index.taken[seed] {
            continue;
        }
        let mut centre = (index.items[seed].mz, index.items[seed].rt);
        for _ in 0..2 {
            index.gather(seed, centre, &mut members);
            let mut middle = |value: fn(&Item) -> f64| {
                scratch.clear();
                scratch.extend(members.iter().map(|&member| value(&index.items[member])));
                median(&mut scratch).unwrap_or_default()
            };
            centre = (middle(|item| item.mz), middle(|item| item.rt));
            if members.len() == 1 {
                break;
            }
        }
        let groups = || {
            members.iter().filter_map(|&member| presence.groups[index.items[member].run as usize])
        };
        groups().for_each(|group| counts[group as usize] += 1);
        let present =
            groups().any(|group| counts[group as usize] >= presence.required[group as usize]);
        groups().for_each(|group| counts[group as usize] = 0);
        if present {
            members.iter().for_each(|&member| {
                membership[index.original[member] as usize] = Some(kept.len() as u32)
            });
            kept.push(centre);
        }
        members.iter().for_each(|&member| index.taken[member] = true);
    }

    let mut order: Vec<usize> = (0..kept.len()).collect();
    order.sort_by(|&a, &b| kept[a].0.total_cmp(&kept[b].0));
    let mut number = vec![0; kept.len()];
    (0..).zip(&order).for_each(|(rank, &cluster)| number[cluster] = rank);
    membership.iter_mut().flatten().for_each(|cluster| *cluster = number[*cluster as usize]);
    Clusters { membership, centres: order.into_iter().map(|cluster| kept[cluster]).collect() }
}

/// Items in narrow m/z bins, each in time order, so that a search costs no more than it finds.
struct Index {
    items: Vec<Item>,
    original: Vec<u32>,
    taken: Vec<bool>,
    bin_starts: Vec<u32>,
    lowest_mz: f64,
    bin_width: f64,
    /// For each run, its best offer to the current cluster: the cost and the item.
    offers: Vec<Option<(f32, usize)>>,
    offered: Vec<usize>,
}

impl Index {
    fn new(items: &[Item], runs: usize) -> Self {
        let (lowest_mz, highest_mz) = items
            .iter()
            .fold((f64::MAX, 0.0f64), |ends, item| (ends.0.min(item.mz), ends.1.max(item.mz)));
        let reach =
            median(&mut items.iter().step_by(16).map(|item| item.reach_mz).collect::<Vec<_>>())
                .unwrap_or(1.0);
        let bin_width =
            (2.0 * reach).max((highest_mz - lowest_mz) / (items.len() + 1) as f64).max(1e-9);
        let bin = |item: &Item| ((item.mz - lowest_mz) / bin_width) as usize;

        let mut bin_starts = vec![0; items.iter().map(bin).max().unwrap_or(0) + 2];
        items.iter().for_each(|item| bin_starts[bin(item) + 1] += 1);
        (1..bin_starts.len()).for_each(|bin| bin_starts[bin] += bin_starts[bin - 1]);
        let (mut next, mut original) = (bin_starts.clone(), vec![0; items.len()]);
        for (index, item) in (0..).zip(items) {
            original[next[bin(item)] as usize] = index;
            next[bin(item)] += 1;
        }
        for ends in bin_starts.windows(2) {
            original[ends[0] as usize..ends[1] as usize]
                .sort_by(|&a, &b| items[a as usize].rt.total_cmp(&items[b as usize].rt));
        }
        let items: Vec<Item> = original.iter().map(|&index| items[index as usize]).collect();
        let taken = vec![false; items.len()];
        Self {
            items,
            original,
            taken,
            bin_starts,
            lowest_mz,
            bin_width,
            offers: vec![None; runs],
            offered: Vec::new(),
        }
    }

    /// The seed and the best free item of each other run around `centre`.
    fn gather(&mut self, seed_index: usize, (mz, rt): (f64, f64), members: &mut Vec<usize>) {
        let seed = self.items[seed_index];
        let (reach_mz, reach_rt) = (f64::from(seed.reach_mz), f64::from(seed.reach_rt));
        let bin = |mz: f64| {
            (((mz - self.lowest_mz) / self.bin_width) as usize).min(self.bin_starts.len() - 2)
        };
        for bin in bin(mz - reach_mz)..=bin(mz + reach_mz) {
            let (start, end) = (self.bin_starts[bin] as usize, self.bin_starts[bin + 1] as usize);
            let first =
                start + self.items[start..end].partition_point(|item| item.rt < rt - reach_rt);
            for (index, item) in (first..end)
                .zip(&self.items[first..end])
                .take_while(|(_, item)| item.rt <= rt + reach_rt)
            {
                let conflict =
                    seed.identity != 0 && item.identity != 0 && seed.identity != item.identity;
                if self.taken[index]
                    || conflict
                    || item.run == seed.run
                    || item.kind != seed.kind
                    || (item.mz - mz).abs() > reach_mz
                {
                    continue;
                }
                // Height breaks the tie between a real peak and a ripple beside it.
                let distance = (((item.mz - mz) / reach_mz).powi(2)
                    + ((item.rt - rt) / reach_rt).powi(2)) as f32;
                let cost = distance + 0.2 * (seed.height / item.height).ln().abs();
                let offer = &mut self.offers[item.run as usize];
                if offer.is_none() {
                    self.offered.push(item.run as usize);
                }
                if offer.is_none_or(|best| cost < best.0) {
                    *offer = Some((cost, index));
                }
            }
        }
        let offers = self.offered.drain(..).filter_map(|run| self.offers[run].take());
        members.clear();
        members.push(seed_index);
        members.extend(offers.map(|offer| offer.1));
        // Under an unidentified seed, the highest identified member decides the identity.
        let named =
            members.iter().map(|&member| &self.items[member]).filter(|item| item.identity != 0);
        if let Some(leader) = named.max_by(|a, b| a.height.total_cmp(&b.height)) {
            members.retain(|&member| [0, leader.identity].contains(&self.items[member].identity));
        }
    }
}
