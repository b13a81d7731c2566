//! A channel's centroids, indexed for XICs.
//!
//! The m/z axis is cut into strips four peak widths wide, and each strip's points are stored in
//! scan order. An XIC is then one or two short contiguous reads, not a search of every
//! scan. A point takes eight bytes.

use std::ops::Range;

use crate::axis::MzAxis;
use crate::lanes::{max, set_bits};
use crate::scan::{Channel, Scan};
use crate::stats::{median, quantile, sample_stride};
use crate::strips::by_strip;
use crate::time_index::TimeIndex;

/// In peak widths: wide enough for most XICs to lie in one strip, and narrow enough to hold few
/// ions.
pub const STRIP_WIDTH: f64 = 4.0;
/// A plain XIC takes the points within half a peak width: the m/z peak above half its height.
pub(crate) const XIC_HALF_WIDTH: f64 = 0.5;
/// The detection limit is this quantile of the recorded intensities; the very lowest are erratic.
pub(crate) const FLOOR_QUANTILE: f64 = 0.03;
/// It is taken from 400 points of a scan, and for the run from 200 scans, to bound the
/// cost.
const FLOOR_SAMPLED_POINTS: usize = 400;
const FLOOR_SAMPLED_SCANS: usize = 200;
/// With fewer points, that quantile is just a scan's lowest or second lowest.
const MIN_FLOOR_POINTS: usize = 50;
/// Fragment scans stretch a cycle, but not to five times the usual one.
const PAUSE_CYCLES: f64 = 5.0;
/// The bits of a point's key that place it in its strip. The rest number its scan.
pub(crate) const OFFSET_BITS: u32 = 12;
const STEPS_PER_STRIP: u32 = 1 << OFFSET_BITS;
const STEPS_PER_WIDTH: f64 = STEPS_PER_STRIP as f64 / STRIP_WIDTH;
/// The mean that is aimed at: few to skip in a search, and an index far smaller than the points.
const POINTS_A_BLOCK: usize = 4;
/// In bytes.
const CACHE_LINE: usize = 64;
const MAX_SCANS: usize = (1 << (32 - OFFSET_BITS)) - 1;
/// An Orbitrap at a million resolution needs a twentieth of these.
const MAX_STRIPS: usize = 1 << 24;

#[derive(Clone, Copy, Debug, Default)]
pub struct Point {
    /// Identifies the point within its map.
    pub index: usize,
    pub scan: usize,
    /// From the position that was asked for, in peak widths.
    pub offset: f32,
    pub intensity: f32,
}

#[derive(Debug, thiserror::Error)]
#[error(
    "the run is too large to index (limits: {MAX_SCANS} scans, {} peak widths across the m/z range, 4 billion \
     centroids). Check instrument.resolution, or narrow the range with read.min_mz and read.max_mz.",
    MAX_STRIPS as f64 * STRIP_WIDTH
)]
pub struct TooLarge;

#[derive(Clone, Debug, PartialEq)]
pub struct IonMap {
    pub channel: Channel,
    pub axis: MzAxis,
    /// Each scan's time, strictly ascending.
    pub rt: Vec<f64>,
    /// Each scan's detection limit: fainter ions may have gone unrecorded.
    pub floor: Vec<f32>,
    /// The axis position where the first strip starts. This map's positions count from there.
    pub(crate) origin: f64,
    pub(crate) times: TimeIndex,
    /// A strip is indexed in blocks of `1 << block_bits` scans, which saves searching it.
    pub(crate) block_bits: u32,
    /// The first point of each block, strip by strip.
    pub(crate) block_starts: Vec<u32>,
    /// Each point's scan, and then its offset in its strip, to a thousandth of a peak width.
    pub(crate) keys: Vec<u32>,
    pub(crate) intensities: Vec<f32>,
}

impl IonMap {
    pub fn new(channel: Channel, axis: MzAxis, scans: Vec<Scan>) -> Result<Self, TooLarge> {
        let ends = scans
            .iter()
            .filter_map(|scan| Some((scan.centroids.first()?.mz, scan.centroids.last()?.mz)));
        let (low, high) = ends.reduce(|a, b| (a.0.min(b.0), a.1.max(b.1))).unwrap_or((1.0, 1.0));
        let origin = axis.position(low.into()) - STRIP_WIDTH;
        let strips = (axis.position(high.into()) - origin) / STRIP_WIDTH + 2.0;
        let count: usize = scans.iter().map(|scan| scan.centroids.len()).sum();
        if scans.len() > MAX_SCANS
            || !(0.0..MAX_STRIPS as f64).contains(&strips)
            || count > u32::MAX as usize
        {
            return Err(TooLarge);
        }
        let step = |mz: f32| ((axis.position(mz.into()) - origin) * STEPS_PER_WIDTH + 0.5) as i64;

        let wanted_blocks = (count / POINTS_A_BLOCK / strips as usize).max(1);
        let block_bits = (scans.len() / wanted_blocks + 1).next_power_of_two().ilog2();
        let (keys, intensities, counts) = by_strip(&scans, strips as usize, step);
        let rt: Vec<f64> = scans.iter().map(|scan| scan.rt).collect();
        let (times, floor, block_starts) = (TimeIndex::new(&rt), floors(&scans), Vec::new());
        drop(scans);
        let mut map = Self {
            channel,
            axis,
            rt,
            times,
            floor,
            origin,
            block_bits,
            block_starts,
            keys,
            intensities,
        };
        map.index_strips(counts.into_iter());
        Ok(map)
    }

    /// Build the index of points that are in order already, given how many each strip has.
    pub(crate) fn index_strips(&mut self, counts: impl ExactSizeIterator<Item = usize>) {
        let (blocks, bits) = (self.blocks(), self.block_bits + OFFSET_BITS);
        self.block_starts = vec![0; counts.len() * blocks + 1];
        let mut end = 0;
        // Each block's last point is written last, and an empty block starts where the one before ends.
        for (ends, count) in self.block_starts[1..].chunks_exact_mut(blocks).zip(counts) {
            for &key in &self.keys[end..end + count] {
                end += 1;
                ends[(u64::from(key) >> bits) as usize] = end as u32;
            }
        }
        let mut highest = 0;
        for start in &mut self.block_starts {
            highest = highest.max(*start);
            *start = highest;
        }
    }

    /// Read the points of `scans` between two positions in order, which the processor fetches far
    /// quicker than it would when XICs come upon them one by one.
    pub fn preload(&self, low: f64, high: f64, scans: Range<usize>) {
        let strip_at = |position: f64| ((position / STRIP_WIDTH) as usize).min(self.strips());
        let block_at = |scan: usize| scan.div_ceil(1 << self.block_bits).min(self.blocks());
        let (first, end) = (block_at(scans.start), block_at(scans.end));
        for strip in strip_at(low)..strip_at(high) {
            let starts = &self.block_starts[strip * self.blocks()..][first..=end];
            let points = starts[0] as usize..starts[starts.len() - 1] as usize;
            let intensities = bytemuck::cast_slice(&self.intensities[points.clone()]);
            for values in [starts, &self.keys[points], intensities] {
                let firsts = values.iter().step_by(CACHE_LINE / size_of::<u32>());
                std::hint::black_box(firsts.fold(0, |a, b| a ^ b));
            }
        }
    }

    pub fn position(&self, mz: f64) -> f64 {
        self.axis.position(mz.max(f64::MIN_POSITIVE)) - self.origin
    }

    pub fn mz(&self, position: f64) -> f64 {
        self.axis.mz(position + self.origin)
    }

    pub fn strips(&self) -> usize {
        (self.block_starts.len() - 1) / self.blocks()
    }

    fn blocks(&self) -> usize {
        (self.rt.len() >> self.block_bits) + 1
    }

    pub(crate) fn points_in_strip(&self, strip: usize) -> usize {
        self.strip(strip).len()
    }

    /// The indices of a strip's points.
    fn strip(&self, strip: usize) -> Range<usize> {
        let start = |strip: usize| self.block_starts[strip * self.blocks()] as usize;
        start(strip)..start(strip + 1)
    }

    pub fn point_count(&self) -> usize {
        self.keys.len()
    }

    /// Each point's intensity over its scan's detection limit, in order of the points' indices.
    pub(crate) fn over_floors(&self) -> impl Iterator<Item = f32> {
        let points = self.keys.iter().zip(&self.intensities);
        points.map(|(key, intensity)| intensity / self.floor[(key >> OFFSET_BITS) as usize])
    }

    pub fn highest_intensity(&self) -> f32 {
        // The bits of positive floats rise with their values, and comparing those vectorises.
        f32::from_bits(self.intensities.iter().map(|value| value.to_bits()).max().unwrap_or(0))
    }

    pub fn all_scans(&self) -> Range<usize> {
        0..self.rt.len()
    }

    /// The scans from `start` to `end` seconds.
    #[inline]
    pub fn scans_between(&self, start: f64, end: f64) -> Range<usize> {
        let first = self.scans_before(start);
        first..self.times.partition(&self.rt, end, |rt| rt <= end).max(first)
    }

    /// The number of scans before a time, which is the first scan at or after it.
    #[inline]
    pub fn scans_before(&self, time: f64) -> usize {
        self.times.partition(&self.rt, time, |rt| rt < time)
    }

    /// The median time between scans; 1 for a single scan.
    pub fn cycle_time(&self) -> f64 {
        median(&mut self.rt.windows(2).map(|pair| pair[1] - pair[0]).collect::<Vec<_>>())
            .unwrap_or(1.0)
    }

    /// A time between two scans from which on it is a pause that could hide a peak's apex.
    pub fn longest_step(&self, fwhm_rt: f64) -> f64 {
        fwhm_rt.max(PAUSE_CYCLES * self.cycle_time())
    }

    /// At each scan, how many scans take this many `seconds`.
    pub fn scans_in(&self, seconds: f64) -> Vec<f64> {
        let around = |&rt: &f64| {
            let near = self.scans_between(rt - seconds, rt + seconds);
            let span = self.rt[near.end - 1] - self.rt[near.start];
            if span > 0.0 { seconds * (near.len() - 1) as f64 / span } else { 1.0 }
        };
        self.rt.iter().map(around).collect()
    }

    /// Call `visit` with each point of `scans` that is within `reach` peak widths of `position`.
    #[inline(always)]
    pub fn visit(
        &self,
        position: f64,
        reach: f64,
        scans: Range<usize>,
        mut visit: impl FnMut(Point),
    ) {
        let strip_at = |position: f64| (position / STRIP_WIDTH) as u32 as usize;
        let blocks = self.blocks();
        let first_block = scans.start >> self.block_bits;
        let end_block = ((scans.end.saturating_sub(1) >> self.block_bits) + 1).min(blocks);
        let (start_key, keys) =
            ((scans.start as u32) << OFFSET_BITS, (scans.len() as u32) << OFFSET_BITS);
        let reach_in_widths = reach as f32;
        let strips = strip_at(position - reach)..strip_at(position + reach + STRIP_WIDTH);
        for strip in [strips.start, strips.end.saturating_sub(1)] {
            self.prefetch(strip * blocks + first_block);
        }
        for strip in strips {
            let Some(starts) = self.block_starts.get(strip * blocks..=(strip + 1) * blocks) else {
                return;
            };
            let (from, to) = (starts[first_block.min(end_block)], starts[end_block]);
            let strip_offset = (strip as f64 * STRIP_WIDTH - position) as f32;
            let offset = |key: u32| {
                strip_offset + (key % STEPS_PER_STRIP) as i32 as f32 / STEPS_PER_WIDTH as f32
            };
            // Ions take turns in a strip, so a branch for each point would often be mispredicted.
            let is_inside = |key: u32| {
                (key.wrapping_sub(start_key) < keys) & (offset(key).abs() <= reach_in_widths)
            };
            for base in (from as usize..to as usize).step_by(u64::BITS as usize) {
                let count = (to as usize - base).min(u64::BITS as usize);
                let keys = &self.keys[base..];
                let intensities = &self.intensities[base..][..keys.len()];
                for at in set_bits(bits_where(keys, count, is_inside)) {
                    let (key, intensity) = (keys[at], intensities[at]);
                    let scan = (key >> OFFSET_BITS) as usize;
                    visit(Point { index: base + at, scan, offset: offset(key), intensity });
                }
            }
        }
    }

    /// Start to load a block's points, so that the waits for keys and for intensities overlap.
    #[inline(always)]
    fn prefetch(&self, block: usize) {
        let first = self.block_starts.get(block).map_or(0, |&first| first as usize);
        for at in [first, first + CACHE_LINE / size_of::<u32>()] {
            if let Some((key, intensity)) = self.keys.get(at).zip(self.intensities.get(at)) {
                std::hint::black_box(key ^ intensity.to_bits());
            }
        }
    }

    /// The summed intensity within `reach` peak widths of `position` in each of `scans`.
    pub fn xic(&self, position: f64, reach: f64, scans: Range<usize>) -> Vec<f32> {
        let mut values = vec![0.0; scans.len()];
        self.visit(position, reach, scans.clone(), |point| {
            values[point.scan - scans.start] += point.intensity
        });
        values
    }

    /// Each scan's summed and highest centroid intensity.
    pub fn totals(&self) -> Vec<(f32, f32)> {
        let mut totals = vec![(0.0f32, 0.0f32); self.rt.len()];
        for (key, &intensity) in self.keys.iter().zip(&self.intensities) {
            let total = &mut totals[(key >> OFFSET_BITS) as usize];
            *total = (total.0 + intensity, max(total.1, intensity));
        }
        totals
    }

    /// The time, m/z and intensity of each point in a rectangle.
    pub fn region(&self, mz: (f64, f64), rt: (f64, f64)) -> Vec<(f64, f64, f32)> {
        let end = self.strips() as f64 * STRIP_WIDTH;
        let (low, high) =
            (self.position(mz.0).clamp(0.0, end), self.position(mz.1).clamp(0.0, end));
        let (centre, mut points) = ((low + high) / 2.0, Vec::new());
        self.visit(centre, (high - low) / 2.0, self.scans_between(rt.0, rt.1), |point| {
            points.push((
                self.rt[point.scan],
                self.mz(centre + f64::from(point.offset)),
                point.intensity,
            ));
        });
        points
    }

    /// A copy with the strips that `keep` chooses, in which scan `i` has moved to `places[i]`. No
    /// point is higher than its ceiling, and one whose ceiling is zero is left out. `ceilings` are
    /// in order of the points' indices; of several for one point, the last counts.
    pub(crate) fn rearranged(
        &self,
        places: &[u32],
        ceilings: &[(usize, f32)],
        keep: impl Fn(usize) -> bool,
    ) -> Self {
        let mut ceilings = ceilings.iter().peekable();
        let (mut counts, mut points) = (Vec::new(), Vec::new());
        for strip in 0..self.strips() {
            let first = points.len();
            if keep(strip) {
                points.extend(self.strip(strip).filter_map(|index| {
                    let (key, recorded) = (self.keys[index], self.intensities[index]);
                    let scan = places[(key >> OFFSET_BITS) as usize];
                    let mut intensity = recorded;
                    while let Some(&(at, ceiling)) = ceilings.next_if(|next| next.0 <= index) {
                        intensity = if at == index { recorded.min(ceiling) } else { intensity };
                    }
                    let key = scan << OFFSET_BITS | (key % STEPS_PER_STRIP);
                    (intensity > 0.0).then_some((key, intensity))
                }));
                points[first..].sort_by_key(|point| point.0);
            }
            counts.push(points.len() - first);
        }
        let mut floor = self.floor.clone();
        places.iter().zip(&self.floor).for_each(|(&place, &limit)| floor[place as usize] = limit);
        let (rt, times) = (self.rt.clone(), self.times.clone());
        let (keys, intensities) = points.into_iter().unzip();
        let mut map =
            Self { rt, times, floor, block_starts: Vec::new(), keys, intensities, ..*self };
        map.index_strips(counts.into_iter());
        map
    }

    /// The position and the point of a strip's highest centroid.
    pub fn strip_maximum(&self, strip: usize) -> Option<(f64, Point)> {
        let points = self.strip(strip).zip(&self.intensities[self.strip(strip)]);
        let (index, &intensity) = points.reduce(|a, b| if b.1 > a.1 { b } else { a })?;
        let key = self.keys[index];
        let position =
            strip as f64 * STRIP_WIDTH + f64::from(key % STEPS_PER_STRIP) / STEPS_PER_WIDTH;
        Some((
            position,
            Point { index, scan: (key >> OFFSET_BITS) as usize, offset: 0.0, intensity },
        ))
    }
}

/// A bit for each of the first `count` points, up to 64, whose key passes. It tests whole vector
/// registers of points, and so reads on beyond them where it can.
#[inline(always)]
fn bits_where(keys: &[u32], count: usize, test: impl Fn(u32) -> bool) -> u64 {
    const LANES: usize = 32;
    let Some(padded) = keys.get(..count.next_multiple_of(LANES)) else {
        return keys[..count].iter().rfold(0, |bits, &key| 2 * bits + u64::from(test(key)));
    };
    let mut bits = 0;
    for (number, keys) in padded.as_chunks::<LANES>().0.iter().enumerate() {
        let mut lanes = 0u32;
        for (lane, &key) in keys.iter().enumerate() {
            lanes |= u32::from(test(key)) << lane;
        }
        bits |= u64::from(lanes) << (number * LANES);
    }
    bits & (u64::MAX >> (u64::BITS as usize - count))
}

/// A low quantile of each scan's intensities. A scan with few points says little about its limit,
/// so it takes the run's.
fn floors(scans: &[Scan]) -> Vec<f32> {
    let sample = |scan: &Scan| -> Vec<f32> {
        let stride = sample_stride(scan.centroids.len(), FLOOR_SAMPLED_POINTS);
        scan.centroids.iter().step_by(stride).map(|centroid| centroid.intensity).collect()
    };
    let pooled = scans.iter().step_by(sample_stride(scans.len(), FLOOR_SAMPLED_SCANS));
    let overall =
        quantile(&mut pooled.flat_map(sample).collect::<Vec<_>>(), FLOOR_QUANTILE).unwrap_or(1.0);
    let scan_floor = |scan: &Scan| {
        quantile(&mut sample(scan), FLOOR_QUANTILE)
            .filter(|_| scan.centroids.len() >= MIN_FLOOR_POINTS)
    };
    scans.iter().map(|scan| scan_floor(scan).unwrap_or(overall)).collect()
}
