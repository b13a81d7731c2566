//! The level and the noise of an XIC on the two sides of a peak.
//!
//! 1. Each side is cut into blocks as wide as the peak, going outwards.
//! 2. The nearest three blocks in a row that agree within their noise are the baseline there. So
//!    it passes over neighbouring peaks and dips from ion suppression, and follows drift and steps.
//! 3. Further blocks at that level add to the estimate. So do blocks with spikes, which are noise.
//!    A neighbour may be as sharp as a spike, but rises and falls over several scans.
//!
//! An empty scan counts as zero, so an XIC that flickers around the detection limit is a noisy one.

use std::array::from_fn;

use multiversion::multiversion;
use wide::{CmpEq, CmpGt, CmpLe, f32x4, i32x4};

use crate::lanes::{max, min, ranked, set_bits, sum};
use crate::stats::SIGMA_PER_MAD;
use crate::xic::Xic;

/// Blocks on each side. A long tail or two neighbours leave three of them free.
pub(crate) const FLANK_BLOCKS: usize = 9;
/// The blocks start so many peak widths from the apex, where a Gaussian has fallen to 1%.
pub(crate) const FLANK_START: f64 = 1.25;
/// With fewer scans, a block has no scatter of its own.
pub(crate) const MIN_BLOCK_SCANS: usize = 3;
/// Where a typical peak has this many scans, two spikes in a row are still too few for one.
const LONG_BLOCK_SCANS: usize = 7;
/// Level blocks differ by at most this share of their level, for drift, plus so many standard
/// deviations, for noise.
const LEVEL_SHARE: f32 = 0.2;
const LEVEL_SIGMAS: f32 = 3.0;
/// Neighbouring peaks may pass for a level over three blocks, but hardly over so many.
const LASTING_BLOCKS: usize = 5;
/// The least noise of a point, in detection limits: what lies under the limit goes unrecorded.
const UNRECORDED_NOISE: f32 = 0.4;
/// A block that rises by fewer detection limits is flicker, even if it is smooth by chance.
const FLICKER_FLOORS: f32 = 1.5;
/// A peak that is only a scan wide at half height has this share of its height in the next scans.
const LEAST_FLANK_SHARE: f32 = 0.05;
/// A baseline wanders by at most this share of its level. Larger changes are other peaks.
const MAX_WANDER: f32 = 0.5;
/// Ion suppression, the spray and the gradient move a background ion by about this share in the
/// time of a typical peak, and by more under a wider one. That recurs from run to run, so it is
/// taken off a peak's rise and not counted as noise.
const BACKGROUND_DRIFT: f32 = 0.15;
/// A flank more than so many standard deviations above the peak's end is not the level under it.
const MAX_FLANK_EXCESS_SIGMAS: f32 = 2.0;

/// [`FLANK_BLOCKS`], rounded up to whole vector registers.
const LANES: usize = 12;
/// The runs of three blocks that they have, rounded up likewise.
const STRETCHES: usize = 8;

/// The blocks of one side, going outwards. The values from `count` on mean nothing.
#[derive(Clone, Copy, Debug, Default)]
struct Blocks {
    count: usize,
    mean: [f32; LANES],
    /// The variance of single points, from their second differences.
    variance: [f32; LANES],
    highest: [f32; LANES],
}

/// The baseline on one side of a peak.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Flank {
    pub level: f32,
    /// False if no blocks agree, or too few fit into the run. `level` is then the lowest block's.
    pub is_level: bool,
    /// Whether the level holds for so long that it cannot be a group of other peaks.
    pub is_lasting: bool,
    /// How many scans from the apex the level stretch ends, or else the blocks.
    pub distance: usize,
    /// The variance of single points, summed over the blocks that are baseline, and their number.
    variance_sum: f32,
    blocks: usize,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Baseline {
    /// Before and after the peak. `None` where the run is too short for a block.
    pub flanks: [Option<Flank>; 2],
    /// The standard deviation of single points.
    pub point_sd: f32,
    sides: [Blocks; 2],
    /// The blocks that the estimate rests on.
    blocks: f32,
    block_scans: usize,
    drift: f32,
}

/// A peak's width at half height.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Width {
    pub scans: f64,
    /// Over that of a typical peak.
    pub relative: f64,
}

impl Baseline {
    /// `floor` is the detection limit.
    pub fn around(xic: &Xic, apex: usize, width: Width, floor: f32) -> Self {
        let (drift, width) = (BACKGROUND_DRIFT * width.relative as f32, width.scans);
        let block_scans = (width.round() as usize).max(MIN_BLOCK_SCANS);
        let skipped = (FLANK_START * width).ceil() as usize;
        let reach = skipped + FLANK_BLOCKS * block_scans;
        let before = xic.background(apex.saturating_sub(reach)..apex.saturating_sub(skipped));
        let after = xic.background(apex + skipped + 1..apex + reach + 1);
        let sides = [summarise(before, block_scans, true), summarise(after, block_scans, false)];

        let least_variance = (UNRECORDED_NOISE * floor).powi(2);
        let height = xic.values(apex.saturating_sub(1)..apex + 2).iter().copied();
        let search = Search { block_scans, skipped, floor, height: height.fold(floor, f32::max) };
        let starts = |block: usize| {
            let distance = skipped + block * block_scans;
            [apex.saturating_sub(distance + block_scans), apex + distance + 1]
        };
        let flanks = [0, 1].map(|side| {
            let with_margins = |block: usize| {
                let start = starts(block)[side];
                xic.background(start.saturating_sub(2)..start + block_scans + 2)
            };
            flank(&search, &sides[side], &|block, noise| has_peak(with_margins(block), noise))
        });
        let present = || flanks.iter().flatten();
        let blocks = present().map(|flank| flank.blocks).sum::<usize>().max(1) as f32;
        // The scatter of a higher side, which may be a neighbour's, is scaled to the lower side.
        let lowest = present().map(|flank| flank.level).fold(f32::INFINITY, f32::min);
        let scaled = |flank: &Flank| flank.variance_sum * (lowest + floor) / (flank.level + floor);
        let variance = present().map(scaled).sum::<f32>() / blocks;
        let point_sd = (variance + least_variance).sqrt();
        Self { flanks, point_sd, sides, blocks, block_scans, drift }
    }

    /// The lower flank's level.
    pub fn lowest(&self) -> f32 {
        self.flanks.iter().flatten().map(|flank| flank.level).reduce(f32::min).unwrap_or(0.0)
    }

    /// The higher flank's level, of those that are level at all.
    pub fn highest(&self) -> f32 {
        let level = self.flanks.iter().flatten().filter(|flank| flank.is_level);
        level.map(|flank| flank.level).fold(self.lowest(), f32::max)
    }

    /// The level at which the peak ends on one side. Where the baseline drifts, the lower side's
    /// is only reached far from the peak.
    pub fn at_foot(&self, side: usize) -> f32 {
        match (self.flanks[side], self.flanks[1 - side]) {
            (Some(flank), Some(other)) if flank.is_lasting && other.is_lasting => {
                flank.level.max((flank.level + other.level) / 2.0)
            }
            (Some(flank), _) if flank.is_level => flank.level,
            _ => self.lowest(),
        }
    }

    /// The level under the peak. `ends` are the smoothed XIC's values at the peak's
    /// bounds; a flank that lies well above its end is a neighbour or has drifted since.
    pub fn under_peak(&self, ends: [f32; 2]) -> f32 {
        match self.flanks {
            [Some(before), Some(after)] if before.is_level && after.is_level => {
                let capped = |flank: Flank, end: f32| {
                    flank.level.min(end + MAX_FLANK_EXCESS_SIGMAS * self.point_sd)
                };
                ((capped(before, ends[0]) + capped(after, ends[1])) / 2.0).max(self.lowest())
            }
            [Some(flank), None] | [None, Some(flank)] if !flank.is_level => {
                flank.level.min(ends[0]).min(ends[1])
            }
            _ => self.lowest(),
        }
    }

    /// How far the block around `apex` rises above `level`, in standard deviations of such blocks.
    /// Its highest point counts as its second highest, so that one spike makes no peak. In a long
    /// block, both count as the third.
    /// `relative_sd` is the scatter that the run's other ions have at that level. `None` if it is
    /// under the `least` that matters.
    pub fn signal_to_noise(
        &self,
        xic: &Xic,
        apex: usize,
        level: f32,
        relative_sd: f32,
        least: f32,
    ) -> Option<f32> {
        let half = self.block_scans / 2;
        let scans = apex.saturating_sub(half)..apex + half + 1;
        let top = xic.values(scans.clone());
        let (mut total, [mut highest, mut second, mut third]) = (0.0, [0.0f32; 3]);
        // A bridged dropout is no evidence.
        for value in top.iter().zip(xic.background(scans)).map(|(a, b)| min(*a, *b)) {
            total += value;
            third = max(third, min(second, value));
            (highest, second) = (max(highest, value), max(second, min(highest, value)));
        }
        let cap = if top.len() >= LONG_BLOCK_SCANS { third } else { second };
        let count = top.len() as f32;
        let mean = (total - highest - second + 2.0 * cap) / count;
        let by_points = self.point_sd.max(relative_sd * level) / count.sqrt();
        // The level is itself uncertain, the more so the fewer blocks on a side it rests on.
        let ratio = |sd: f32| {
            let ratio =
                (mean - level * (1.0 + self.drift)) / (sd * (1.0 + 2.0 / self.blocks).sqrt());
            (ratio >= least).then_some(ratio)
        };
        // In a real run most maxima end here, and the wander is slow to measure.
        let highest = ratio(by_points)?;
        if MAX_WANDER * level <= by_points {
            return Some(highest);
        }
        ratio(by_points.max(self.wander().min(MAX_WANDER * level)))
    }

    /// The standard deviation of the blocks' means, from the steps between neighbours. It includes
    /// slow changes.
    fn wander(&self) -> f32 {
        let (mut steps, mut count) = ([0.0; 2 * (FLANK_BLOCKS - 1)], 0);
        for pair in self.sides.iter().flat_map(|side| side.mean[..side.count].windows(2)) {
            steps[count] = (pair[1] - pair[0]).abs();
            count += 1;
        }
        if count == 0 || !self.flanks.iter().flatten().any(|flank| flank.level > 0.0) {
            return 0.0;
        }
        let middle = |rank: usize| f64::from(ranked(&steps, count, rank));
        let median = (middle((count - 1) / 2) + middle(count / 2)) / 2.0;
        (SIGMA_PER_MAD * median / std::f64::consts::SQRT_2) as f32
    }
}

/// The whole blocks of `values`, counted from their end if `backwards`. Four advance side by side.
fn summarise(values: &[f32], block_scans: usize, backwards: bool) -> Blocks {
    let count = (values.len() as u32 / block_scans as u32).min(FLANK_BLOCKS as u32) as usize;
    if count == 0 {
        return Blocks::default();
    }
    let mut blocks = Blocks { count, ..Blocks::default() };
    for first in (0..count).step_by(4) {
        let [a, b, c, d]: [&[f32]; 4] = from_fn(|lane| {
            let skipped = (first + lane).min(count - 1) * block_scans;
            let start = if backwards { values.len() - skipped - block_scans } else { skipped };
            &values[start..][..block_scans]
        });
        let at = |scan: usize| f32x4::new([a[scan], b[scan], c[scan], d[scan]]);
        let (mut earlier, mut last) = (at(0), at(1));
        let (mut total, mut highest, mut squares) =
            (earlier + last, earlier.fast_max(last), f32x4::ZERO);
        for scan in 2..block_scans {
            let next = at(scan);
            let bend = earlier - 2.0 * last + next;
            (total, highest, squares) =
                (total + next, highest.fast_max(next), squares + bend * bend);
            (earlier, last) = (last, next);
        }
        // The second difference of independent points has six times their variance.
        let (mean, variance) =
            (total / block_scans as f32, squares / (6 * (block_scans - 2)) as f32);
        blocks.mean[first..][..4].copy_from_slice(mean.as_array_ref());
        blocks.variance[first..][..4].copy_from_slice(variance.as_array_ref());
        blocks.highest[first..][..4].copy_from_slice(highest.as_array_ref());
    }
    blocks
}

struct Search {
    block_scans: usize,
    skipped: usize,
    floor: f32,
    /// The peak's height. A spike counts as no higher, or one would outweigh any peak near it.
    height: f32,
}

impl Search {
    /// How far the mean of a block with this variance may lie from a level and belong to it.
    #[inline(always)]
    fn tolerance(&self, level: f32x4, variance: f32x4) -> f32x4 {
        let sd =
            ((variance + (UNRECORDED_NOISE * self.floor).powi(2)) / self.block_scans as f32).sqrt();
        LEVEL_SHARE * level + LEVEL_SIGMAS * sd
    }
}

/// Four blocks from the `first` on.
#[inline(always)]
fn four(values: &[f32; LANES], first: usize) -> f32x4 {
    f32x4::new(from_fn(|lane| values[first + lane]))
}

/// The blocks that pass a test of their means and variances, as bits.
#[inline(always)]
fn blocks_where(blocks: &Blocks, test: impl Fn(f32x4, f32x4) -> f32x4) -> u32 {
    let mut bits = 0;
    for first in (0..LANES).step_by(4) {
        let passed = test(four(&blocks.mean, first), four(&blocks.variance, first));
        bits |= (passed.move_mask() as u32) << first;
    }
    bits & ((1 << blocks.count) - 1)
}

/// Of four values, those whose bits are among the lowest of `bits`, and else `others`.
#[inline(always)]
fn chosen(bits: u32, values: f32x4, others: f32x4) -> f32x4 {
    let lanes = i32x4::new([1, 2, 4, 8]);
    let mask: f32x4 = bytemuck::cast((i32x4::splat(bits as i32) & lanes).cmp_eq(lanes));
    mask.blend(values, others)
}

/// Whether the highest of `values` has a lower point on each side that is still well above `noise`.
fn has_peak(values: &[f32], noise: f32) -> bool {
    let top = values.windows(3).max_by(|a, b| a[1].total_cmp(&b[1]));
    top.is_some_and(|top| min(top[0], top[2]) - noise > max(LEAST_FLANK_SHARE * top[1], noise))
}

/// `has_peak` is asked of a block, given the highest level that noise has.
#[multiversion(targets("x86_64+avx2+popcnt"))]
fn flank(search: &Search, blocks: &Blocks, has_peak: &dyn Fn(usize, f32) -> bool) -> Option<Flank> {
    let Blocks { count, mean, variance, highest } = blocks;
    let (mut levels, mut tolerances, mut level_stretches) = ([0.0; STRETCHES], [0.0; STRETCHES], 0);
    for first in (0..STRETCHES).step_by(4) {
        let ordered = |values: &[f32; LANES]| {
            let (a, b, c) = (four(values, first), four(values, first + 1), four(values, first + 2));
            let (low, high) = (a.fast_min(b), a.fast_max(b));
            (low.fast_min(c), high.fast_min(low.fast_max(c)), high.fast_max(c))
        };
        let (low, level, high) = ordered(mean);
        let tolerance = search.tolerance(level, ordered(variance).1);
        levels[first..][..4].copy_from_slice(level.as_array_ref());
        tolerances[first..][..4].copy_from_slice(tolerance.as_array_ref());
        level_stretches |= ((high - low).cmp_le(tolerance).move_mask() as u32) << first;
    }
    let first = level_stretches.trailing_zeros() as usize;
    let stretch = (first + 2 < *count).then(|| (first, levels[first], tolerances[first]));
    let (first, level, tolerance) = stretch.or_else(|| {
        let lowest = mean[..*count].iter().copied().reduce(min)?;
        Some((*count, lowest, search.tolerance(lowest.into(), f32x4::ZERO).to_array()[0]))
    })?;

    let highest_noise = level + max(tolerance, FLICKER_FLOORS * search.floor);
    let agreeing = blocks_where(blocks, |mean, _| (mean - level).abs().cmp_le(tolerance));
    let low = blocks_where(blocks, |mean, _| mean.cmp_le(highest_noise));
    let rises =
        |mean: f32x4, variance| (mean - level).cmp_gt(search.tolerance(f32x4::ZERO, variance));
    let (high, smooth) = (!low & ((1 << count) - 1), blocks_where(blocks, rises));
    let sharp = set_bits((high & !smooth).into()).filter(|&block| has_peak(block, highest_noise));
    let peaks = sharp.fold(high & smooth, |peaks, block| peaks | 1 << block);
    let spiked =
        blocks_where(blocks, |mean, _| mean.cmp_gt(level)) & !(peaks | peaks << 1 | peaks >> 1);
    let used = agreeing | spiked;
    let (mut levels, mut variances) = (f32x4::ZERO, f32x4::ZERO);
    for first in (0..LANES).step_by(4) {
        let (mean, variance) = (four(mean, first), four(variance, first));
        let share = (search.height / four(highest, first)).fast_min(f32x4::ONE);
        let with_spike = (variance + (mean - level) * (mean - level)) * (share * share);
        let counted = chosen(agreeing >> first, variance, with_spike);
        variances += chosen(used >> first, counted, f32x4::ZERO);
        levels += chosen((used & low) >> first, mean, f32x4::ZERO);
    }
    let total = sum(levels.to_array());

    let (is_level, level_blocks) = (stretch.is_some(), (agreeing >> first).count_ones() as usize);
    let holds_to_the_end = *count < FLANK_BLOCKS && level_blocks == count - first;
    Some(Flank {
        level: if is_level { total / (used & low).count_ones() as f32 } else { level },
        is_level,
        is_lasting: is_level & ((level_blocks >= LASTING_BLOCKS) | holds_to_the_end),
        distance: search.skipped + (first + 3).min(*count) * search.block_scans,
        variance_sum: sum(variances.to_array()),
        blocks: used.count_ones() as usize,
    })
}
