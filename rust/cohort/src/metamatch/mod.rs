//! MetaMatch (Sanchez Brotons et al., Anal Chem 93:11215, 2021): clusters of peaks or features
//! with at most one member from each run.
//!
//! 1. The highest free item seeds a cluster, and each run offers its nearest free item in reach.
//! 2. The centre moves to the members' median and they are chosen again, so that a seed at the
//!    edge of its cluster does not split it.
//! 3. A clear peak that has moved against its neighbours is sought further away ([`outliers`]).
//! 4. The cluster is kept if some group has it in enough of its runs.

mod index;
mod outliers;

use mzloom_signal::stats::median;
use rayon::prelude::*;

use self::index::Index;
pub use self::outliers::OutlierSearch;

/// The cost of an e-fold difference in height, where a distance of the whole tolerance costs 1.
/// It breaks the tie between a real peak and a ripple beside it.
const HEIGHT_COST: f32 = 0.2;
/// Members with this share of the seed's height set the bounds. Fainter ones lose their flanks.
const SHAPE_SHARE: f32 = 0.25;
/// A member's support grows over this range of signal-to-noise ratios: from the faintest candidate
/// to a peak that noise never makes.
const SUPPORT_RANGE: (f32, f32) = (2.0, 30.0);
/// A member's support for each natural log of that ratio. Just being there counts 1, which a
/// distance of the whole tolerance takes away.
const SUPPORT_PER_LOG: f32 = 2.0;

#[derive(Clone, Copy, Debug)]
pub struct Item {
    pub mz: f64,
    /// On the cohort's axis.
    pub rt: f64,
    /// How far other members may lie when this item is the seed.
    pub reach_mz: f32,
    pub reach_rt: f32,
    /// The time from its start to its apex, and from there to its end.
    pub lead: f32,
    pub trail: f32,
    pub sigma_rt: f32,
    pub height: f32,
    pub signal_to_noise: f32,
    pub run: u32,
    /// Only items of one kind are matched: the same channel and charge.
    pub kind: u32,
    /// Items with different identities are never matched; 0 is unidentified.
    pub identity: u32,
}

impl Item {
    fn start(&self) -> f64 {
        self.rt - f64::from(self.lead)
    }

    fn end(&self) -> f64 {
        self.rt + f64::from(self.trail)
    }

    /// Whether the other's apex lies within this item's bounds.
    fn holds(&self, other: &Self) -> bool {
        (self.start()..=self.end()).contains(&other.rt)
    }

    /// From a centre to another item, in this item's tolerances.
    fn squared_distance(&self, (mz, rt): (f64, f64), other: &Self) -> f32 {
        ((other.mz - mz) as f32 / self.reach_mz).powi(2)
            + ((other.rt - rt) as f32 / self.reach_rt).powi(2)
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Cluster {
    /// The members' medians.
    pub mz: f64,
    pub rt: f64,
    /// The medians of its higher members.
    pub lead: f32,
    pub trail: f32,
    pub sigma_rt: f32,
    /// The clearest member's.
    pub signal_to_noise: f32,
    /// How strongly the other members confirm the best one. Each adds `1 + 2 ln(S/N / 2)`, less its
    /// squared distance from the centre, up to 1. An outlier adds nothing, since it was sought widely.
    pub support: f32,
    pub kind: u32,
    pub members: u32,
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
    pub clusters: Vec<Cluster>,
    /// How many more were in too few runs.
    pub too_rare: usize,
}

/// Cluster the m/z cells between `cuts` each by itself, so that the result does not depend on how
/// many cells are passed in at once.
pub fn cluster(
    items: &[Item],
    cuts: &[f64],
    presence: &Presence,
    outliers: &OutlierSearch,
) -> Clusters {
    let mut cells = vec![Vec::new(); cuts.len() + 1];
    for (index, item) in items.iter().enumerate() {
        cells[cuts.partition_point(|&cut| cut <= item.mz)].push(index);
    }
    let cluster = |cell: &Vec<usize>| {
        cluster_cell(
            &cell.iter().map(|&index| items[index]).collect::<Vec<_>>(),
            presence,
            outliers,
        )
    };
    let found: Vec<Clusters> = cells.par_iter().map(cluster).collect();
    let mut all = Clusters { membership: vec![None; items.len()], ..Clusters::default() };
    for (cell, in_cell) in cells.iter().zip(found) {
        for (&index, cluster) in cell.iter().zip(in_cell.membership) {
            all.membership[index] = cluster.map(|cluster| cluster + all.clusters.len() as u32);
        }
        all.clusters.extend(in_cell.clusters);
        all.too_rare += in_cell.too_rare;
    }
    all
}

fn cluster_cell(items: &[Item], presence: &Presence, outliers: &OutlierSearch) -> Clusters {
    let mut index = Index::new(items);
    let (mut kept, mut membership, mut too_rare) = (Vec::new(), vec![None; items.len()], 0);
    let (mut members, mut counts) =
        (Members::new(presence.groups.len()), vec![0; presence.required.len()]);
    for rank in 0..items.len() {
        let seed = index.by_height[rank] as usize;
        if index.taken[seed] {
            continue;
        }
        members.gather(&index, seed, (index.items[seed].mz, index.items[seed].rt));
        if members.chosen.len() > 1 {
            let centre = members.centre(&index);
            members.gather(&index, seed, centre);
        }
        let centre = members.centre(&index);
        outliers.extend(&index, centre, presence.groups, &mut members.chosen);
        members.keep_one_identity(&index);

        let chosen = || members.chosen.iter().map(|&member| &index.items[member]);
        let groups = || chosen().filter_map(|item| presence.groups[item.run as usize]);
        groups().for_each(|group| counts[group as usize] += 1);
        let present =
            groups().any(|group| counts[group as usize] >= presence.required[group as usize]);
        groups().for_each(|group| counts[group as usize] = 0);
        if present {
            for &member in &members.chosen {
                membership[index.original[member] as usize] = Some(kept.len() as u32);
            }
            kept.push(members.describe(&index));
        }
        too_rare += usize::from(!present);
        members.chosen.iter().for_each(|&member| index.taken[member] = true);
    }

    let mut order: Vec<usize> = (0..kept.len()).collect();
    order.sort_by(|&a, &b| kept[a].mz.total_cmp(&kept[b].mz));
    let mut number = vec![0; kept.len()];
    (0..).zip(&order).for_each(|(rank, &cluster)| number[cluster] = rank);
    membership.iter_mut().flatten().for_each(|cluster| *cluster = number[*cluster as usize]);
    Clusters {
        membership,
        clusters: order.into_iter().map(|cluster| kept[cluster]).collect(),
        too_rare,
    }
}

/// The members of the cluster that is being built, with buffers that serve one after another.
struct Members {
    /// Indices of items, the seed first.
    chosen: Vec<usize>,
    /// For each run, its best offer: the cost and the item.
    offers: Vec<Option<(f32, usize)>>,
    offering_runs: Vec<usize>,
    values: Vec<f64>,
}

impl Members {
    fn new(runs: usize) -> Self {
        let offers = vec![None; runs];
        Self { chosen: Vec::new(), offers, offering_runs: Vec::new(), values: Vec::new() }
    }

    /// Choose the seed and the best free item of each other run around `centre`.
    fn gather(&mut self, index: &Index, seed_index: usize, (mz, rt): (f64, f64)) {
        let seed = &index.items[seed_index];
        let reach = f64::from(seed.reach_rt);
        let times = ((rt - reach).min(seed.start()), (rt + reach).max(seed.end()));
        for (at, item) in index.near(seed, mz, times) {
            // The apex of a broad peak may lie anywhere on its top.
            let is_near = (item.rt - rt).abs() <= reach || (seed.holds(item) && item.holds(seed));
            if !is_near || !index.is_open_to(seed, at) {
                continue;
            }
            let cost = seed.squared_distance((mz, rt), item)
                + HEIGHT_COST * (seed.height / item.height).ln().abs();
            let offer = &mut self.offers[item.run as usize];
            if offer.is_none() {
                self.offering_runs.push(item.run as usize);
            }
            if offer.is_none_or(|best| cost < best.0) {
                *offer = Some((cost, at));
            }
        }
        let offers = self.offering_runs.drain(..).filter_map(|run| self.offers[run].take());
        self.chosen.clear();
        self.chosen.push(seed_index);
        self.chosen.extend(offers.map(|offer| offer.1));
    }

    /// Under an unidentified seed, the highest identified member decides the identity.
    fn keep_one_identity(&mut self, index: &Index) {
        let items = self.chosen.iter().map(|&member| &index.items[member]);
        let named = items.filter(|item| item.identity != 0);
        if let Some(leader) = named.max_by(|a, b| a.height.total_cmp(&b.height)) {
            self.chosen
                .retain(|&member| [0, leader.identity].contains(&index.items[member].identity));
        }
    }

    /// The median of the members that have a value.
    fn median(&mut self, index: &Index, value: impl Fn(&Item) -> Option<f64>) -> f64 {
        self.values.clear();
        self.values.extend(self.chosen.iter().filter_map(|&member| value(&index.items[member])));
        median(&mut self.values).unwrap_or_default()
    }

    fn centre(&mut self, index: &Index) -> (f64, f64) {
        (self.median(index, |item| Some(item.mz)), self.median(index, |item| Some(item.rt)))
    }

    fn describe(&mut self, index: &Index) -> Cluster {
        let (seed, (mz, rt)) = (&index.items[self.chosen[0]], self.centre(index));
        let mut of_high = |value: fn(&Item) -> f32| {
            let is_high = |item: &Item| item.height >= SHAPE_SHARE * seed.height;
            self.median(index, |item| is_high(item).then(|| value(item).into())) as f32
        };
        let (lead, trail) = (of_high(|item| item.lead), of_high(|item| item.trail));
        let sigma_rt = of_high(|item| item.sigma_rt);

        let items = || self.chosen.iter().map(|&member| &index.items[member]);
        let evidence = |item: &Item| {
            let rise =
                item.signal_to_noise.clamp(SUPPORT_RANGE.0, SUPPORT_RANGE.1) / SUPPORT_RANGE.0;
            1.0 + SUPPORT_PER_LOG * rise.ln() - seed.squared_distance((mz, rt), item).min(1.0)
        };
        let is_near =
            |item: &&Item| (item.rt - rt).abs() <= f64::from(seed.reach_rt) || seed.holds(item);
        let (total, most) = items()
            .filter(is_near)
            .map(evidence)
            .fold((0.0, 0.0f32), |sums, evidence| (sums.0 + evidence, sums.1.max(evidence)));
        let signal_to_noise = items().map(|item| item.signal_to_noise).fold(0.0, f32::max);
        let (support, kind, members) = (total - most, seed.kind, self.chosen.len() as u32);
        Cluster { mz, rt, lead, trail, sigma_rt, signal_to_noise, support, kind, members }
    }
}

#[cfg(test)]
mod tests;
