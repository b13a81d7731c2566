//! The order in which seeds are taken, and how threads share them.

use rayon::prelude::*;

use super::envelopes::MAX_ISOTOPES;
use crate::ion_map::IonMap;
use crate::peaks::Peak;

/// In Th. Seeds are taken block by block, so that the points in use stay in the processor's cache.
const BLOCK_WIDTH: f64 = 25.0;
/// Waiting candidates compete within wider ranges, since few envelopes should cross their borders.
const BLOCKS_PER_RANGE: u32 = 4;
// No two envelopes meet across a range; see `in_turns`.
const _: () = assert!(BLOCKS_PER_RANGE as f64 * BLOCK_WIDTH > 4.0 * MAX_ISOTOPES as f64);
/// A long run's blocks are cut in time too.
const BLOCK_SCANS: usize = 600;

/// Its numbers along the two axes.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Block {
    mz: u32,
    pub time: u32,
}

impl Block {
    /// The number of its range of m/z.
    pub fn range(&self) -> u32 {
        self.mz / BLOCKS_PER_RANGE
    }

    pub fn preload(&self, map: &IonMap) {
        let start = |block: u32| map.position(f64::from(block) * BLOCK_WIDTH);
        let first_scan = self.time as usize * BLOCK_SCANS;
        map.preload(start(self.mz), start(self.mz + 1), first_scan..first_scan + BLOCK_SCANS);
    }
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct QueuedSeed {
    pub block: Block,
    /// It falls as the peak's height rises.
    rank: u32,
    pub peak: u32,
}

/// Block by block, and in each from the highest down.
pub(super) fn seed_order(map: &IonMap, peaks: &[Peak]) -> Vec<QueuedSeed> {
    let seed = |(index, peak): (u32, &Peak)| {
        let time = (map.scans_before(peak.rt) / BLOCK_SCANS) as u32;
        let block = Block { mz: (peak.mz / BLOCK_WIDTH) as u32, time };
        QueuedSeed { block, rank: !peak.height.to_bits(), peak: index }
    };
    let mut seeds: Vec<_> = (0..).zip(peaks).map(seed).collect();
    seeds.par_chunk_by_mut(|a, b| a.block.mz == b.block.mz).for_each(<[_]>::sort_unstable);
    seeds
}

/// `work` for numbered ranges of m/z: all even ones at once, and then all odd ones. Ranges that are
/// worked on together share no points, so the result is the same on any number of threads.
pub(super) fn in_turns<T: Send, R: Send>(
    ranges: impl Iterator<Item = (u32, T)>,
    work: impl Fn(T) -> R + Sync,
) -> Vec<R> {
    let (even, odd): (Vec<_>, _) = ranges.partition(|(number, _)| number % 2 == 0);
    let mut done = Vec::new();
    for turn in [even, odd] {
        let ranges = turn.into_par_iter().with_max_len(1);
        done.par_extend(ranges.map(|(number, range)| (number, work(range))));
    }
    done.sort_by_key(|(number, _)| *number);
    done.into_iter().map(|(_, result)| result).collect()
}
