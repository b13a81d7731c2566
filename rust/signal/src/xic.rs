//! An extracted ion chromatogram (XIC) over a window of scans.

use std::ops::Range;

use multiversion::multiversion;

use crate::gaussian::{Gaussian, MAX_OVERSHOOT};
use crate::ion_map::{IonMap, Point};
use crate::lanes::{max, min, quantile, select, set_bits};
use crate::noise::Noise;
use crate::saturation::{Restored, near_limit, restore};
use crate::stats::sample_stride;

/// Ions that are closer than this, in peak widths, give one centroid.
const UNRESOLVED_REACH: f64 = 0.9;
/// An ion this many times above the detection limit does not fade out from one scan to the next.
/// If it is missing there, its centroid was merged with another or misplaced.
pub(crate) const DROPOUT_LEVEL: f32 = 3.0;
/// The most missing scans in a row that are taken for such a dropout. A longer gap may be a valley.
const MAX_DROPOUT_SCANS: usize = 2;
/// A spike is this many times higher than both its neighbours, which are not that much higher than
/// theirs. The flanks of a narrow peak would go on falling, and ever faster.
const SPIKE_FACTOR: f32 = 2.5;
/// How many scans on each side show whether a scan is a dropout or a spike.
pub(crate) const REPAIR_REACH: usize = 4;
/// This many points give a quartile well enough to find a peak's half height.
const QUARTILE_SAMPLE: usize = 24;
/// The Gaussian is fitted above this share of the height, where tails and neighbours matter least.
pub(crate) const TOP: f32 = 0.3;
/// A narrower top takes one more scan on each side, so that the fit has a point to spare.
const MIN_TOP_SCANS: usize = 4;

/// Its buffers are reused from one extraction to the next.
#[derive(Clone, Default)]
pub(crate) struct Xic {
    /// The intensity from which the detector may be overloaded.
    near_limit: f32,
    restored: Vec<Restored>,
    position: f64,
    start: usize,
    intensity: Vec<f32>,
    /// The intensities as recorded. After them, the sums of the other ions' points nearby.
    recorded: Vec<f32>,
    /// With all points that are too near to be told from the ion's, and with dropouts and spikes.
    unresolved: Vec<f32>,
    unresolved_start: usize,
    /// The detection limit at this m/z over that of a whole scan.
    relative_floor: f32,
    centroids: Vec<Point>,
}

impl Xic {
    pub fn new(map: &IonMap) -> Self {
        Self { near_limit: near_limit(map), ..Self::default() }
    }

    /// Read the points at `position`. Dropouts are bridged, spikes flattened, and peaks that
    /// overload the detector restored.
    pub fn extract(&mut self, map: &IonMap, noise: &Noise, position: f64, scans: Range<usize>) {
        (self.position, self.start, self.unresolved_start) = (position, scans.start, scans.start);
        self.relative_floor = noise.relative_floor(position);
        read_points(self, map, noise, scans);
        self.restored.clear();
        if self.unresolved.iter().fold(false, |any, &value| any | (value >= self.near_limit)) {
            self.restored =
                restore(map, position, (self.start, &mut self.unresolved), self.near_limit);
        }
        for Restored { scans, .. } in &self.restored {
            let peak = scans.start - self.start..scans.end - self.start;
            for values in [&mut self.intensity, &mut self.recorded] {
                values[peak.clone()].copy_from_slice(&self.unresolved[peak.clone()]);
            }
        }
    }

    /// The true position of the peak at `scan`, if it overloads the detector and was restored.
    pub fn restored_position(&self, scan: usize) -> Option<f64> {
        self.restored.iter().find(|peak| peak.scans.contains(&scan)).map(|peak| peak.position)
    }

    /// Read [`Self::background`] alone over more scans, which takes half as long as the whole XIC.
    pub fn widen_background(&mut self, map: &IonMap, scans: Range<usize>) {
        self.unresolved_start = scans.start;
        self.unresolved.clear();
        self.unresolved.resize(scans.len(), 0.0);
        read_background(&mut self.unresolved, map, self.position, scans);
    }

    pub fn scans(&self) -> Range<usize> {
        self.start..self.start + self.intensity.len()
    }

    pub fn at(&self, scan: usize) -> f32 {
        self.intensity[scan - self.start]
    }

    /// The intensities of those of `scans` that lie in the window.
    pub fn values(&self, scans: Range<usize>) -> &[f32] {
        part(&self.intensity, self.start, scans)
    }

    /// Like [`Self::values`], with the nearby points that would merge with a peak here: otherwise
    /// the scattered points of a background ion beside this m/z would seem to rise from nothing.
    /// Dropouts and spikes stay, since they are part of an XIC's noise.
    pub fn background(&self, scans: Range<usize>) -> &[f32] {
        part(&self.unresolved, self.unresolved_start, scans)
    }

    /// The detection limit at this m/z in a scan.
    pub fn floor(&self, map: &IonMap, scan: usize) -> f32 {
        self.relative_floor * map.floor[scan]
    }

    /// The mean of `scan` and `each_side` scans on each side, as far as the window has them.
    pub fn mean(&self, scan: usize, each_side: usize) -> f32 {
        let values = self.values(scan.saturating_sub(each_side)..scan + each_side + 1);
        values.iter().sum::<f32>() / values.len() as f32
    }

    /// Of the intensities of `scans`, or of an even sample of them. `None` without scans.
    pub fn lower_quartile(&self, scans: Range<usize>) -> Option<f32> {
        lower_quartile(self.values(scans))
    }

    /// The highest recorded point of each of `scans` that has any.
    pub fn centroids(&mut self, map: &IonMap, noise: &Noise, scans: Range<usize>) -> &[Point] {
        self.centroids.clear();
        self.centroids.resize(scans.len(), Point::default());
        read_centroids(&mut self.centroids, map, noise, self.position, scans);
        self.centroids.retain(|point| point.intensity > 0.0);
        &self.centroids
    }

    /// How many of those there are.
    pub fn points(&self, scans: Range<usize>) -> usize {
        let recorded = part(&self.recorded[..self.intensity.len()], self.start, scans);
        recorded.iter().filter(|&&intensity| intensity > 0.0).count()
    }

    /// The area above `baseline` from the first to the last of `scans`, in intensity times seconds.
    ///
    /// Into an empty scan beyond an end, the signal falls off over at most `fade` seconds. At a
    /// valley, that part is the neighbour's.
    pub fn area(&self, rt: &[f64], scans: Range<usize>, baseline: f32, fade: f64) -> f64 {
        let net = |scan: usize| f64::from(self.at(scan) - baseline);
        let trapezoid = |scan: usize| (rt[scan] - rt[scan - 1]) * (net(scan) + net(scan - 1)) / 2.0;
        let beyond = |end: usize, next: usize| {
            if self.scans().contains(&next) && self.at(next) == 0.0 {
                (rt[next] - rt[end]).abs().min(fade) / 2.0 * net(end).max(0.0)
            } else {
                0.0
            }
        };
        (scans.start + 1..scans.end).map(trapezoid).sum::<f64>()
            + beyond(scans.start, scans.start.wrapping_sub(1))
            + beyond(scans.end - 1, scans.end)
    }

    /// From the first to the last of `scans` that reaches the share [`TOP`] of the way from
    /// `baseline` to `height`.
    pub fn top(&self, scans: Range<usize>, baseline: f32, height: f32) -> Option<Range<usize>> {
        let high = |scan: &usize| self.at(*scan) >= baseline + TOP * (height - baseline);
        let top = scans.clone().find(high)?..scans.clone().rfind(high)? + 1;
        Some(if top.len() < MIN_TOP_SCANS {
            top.start.saturating_sub(1).max(scans.start)..(top.end + 1).min(scans.end)
        } else {
            top
        })
    }

    /// The tallest point of `scans`, less the baseline.
    pub fn tallest(&self, scans: Range<usize>, baseline: f32) -> f64 {
        f64::from(self.values(scans).iter().copied().fold(0.0, max) - baseline)
    }

    /// The Gaussian through the top of a peak, less its baseline. `None` if the points do not
    /// curve like a peak with its apex among them.
    pub fn fit(&self, rt: &[f64], top: Range<usize>, baseline: f32, fwhm: f64) -> Option<Gaussian> {
        let (start, end) = (rt[top.start], rt[top.end - 1]);
        let points = top.clone().map(|scan| (rt[scan], self.at(scan) - baseline));
        Gaussian::fit((start + end) / 2.0, points).filter(|fit| {
            (start..=end).contains(&fit.centre)
                && fit.sigma < (end - start).max(fwhm)
                && fit.height < MAX_OVERSHOOT * self.tallest(top.clone(), baseline)
        })
    }
}

#[multiversion(targets("x86_64+avx2+popcnt"))]
fn lower_quartile(values: &[f32]) -> Option<f32> {
    let mut sample = [0.0; QUARTILE_SAMPLE];
    let picked = values.iter().step_by(sample_stride(values.len(), QUARTILE_SAMPLE));
    let count = sample.iter_mut().zip(picked).map(|(slot, value)| *slot = *value).count();
    let recorded = sample.iter().map(|&value| u32::from(value > 0.0)).sum::<u32>() as usize;
    // Most XICs are largely empty.
    if 2 * recorded < count { Some(0.0) } else { quantile(&sample, count, 0.25) }
}

/// Of `values`, which begin at the scan `start`, those of `scans`.
#[inline]
fn part(values: &[f32], start: usize, scans: Range<usize>) -> &[f32] {
    let end = scans.end.saturating_sub(start).min(values.len());
    &values[scans.start.saturating_sub(start).min(end)..end]
}

/// Call `visit` with each point that is too near to `position` to be resolved from an ion there,
/// and with whether it is within the tolerance.
#[inline(always)]
fn visit_nearby(
    map: &IonMap,
    noise: &Noise,
    position: f64,
    scans: Range<usize>,
    mut visit: impl FnMut(Point, bool),
) {
    let (least, most) = (noise.least_tolerance(), noise.widest_tolerance());
    let (middle, half_range) = ((least + most) / 2.0, (most - least) / 2.0 + f32::EPSILON);
    map.visit(
        position,
        UNRESOLVED_REACH,
        scans,
        #[inline(always)]
        |point| {
            let distance = point.offset.abs();
            // Few points lie where their height decides, so this branch is seldom mispredicted.
            if (distance - middle).abs() <= half_range {
                visit(point, distance < noise.tolerance(point.intensity / map.floor[point.scan]));
            } else {
                visit(point, distance < least);
            }
        },
    );
}

/// How many points the XIC at `position` would have, and a bit for each scan with any. Scans 64
/// apart share a bit.
#[multiversion(targets("x86_64+avx2+bmi1+bmi2"))]
pub(crate) fn count_points(
    map: &IonMap,
    noise: &Noise,
    position: f64,
    scans: Range<usize>,
) -> (usize, u64) {
    let (mut count, mut with_points) = (0, 0);
    visit_nearby(
        map,
        noise,
        position,
        scans,
        #[inline(always)]
        |point, belongs| {
            count += usize::from(belongs);
            with_points |= u64::from(belongs).rotate_left(point.scan as u32);
        },
    );
    (count, with_points)
}

#[multiversion(targets("x86_64+avx2+bmi1+bmi2"))]
fn read_centroids(
    highest: &mut [Point],
    map: &IonMap,
    noise: &Noise,
    position: f64,
    scans: Range<usize>,
) {
    visit_nearby(
        map,
        noise,
        position,
        scans.clone(),
        #[inline(always)]
        |point, belongs| {
            let highest = &mut highest[point.scan - scans.start];
            if belongs & (point.intensity > highest.intensity) {
                *highest = point;
            }
        },
    );
}

#[multiversion(targets("x86_64+avx2+bmi1+bmi2"))]
fn read_background(values: &mut [f32], map: &IonMap, position: f64, scans: Range<usize>) {
    map.visit(
        position,
        UNRESOLVED_REACH,
        scans.clone(),
        #[inline(always)]
        |point| values[point.scan - scans.start] += point.intensity,
    );
}

#[multiversion(targets("x86_64+avx2+bmi1+bmi2"))]
fn read_points(xic: &mut Xic, map: &IonMap, noise: &Noise, scans: Range<usize>) {
    let (start, length) = (scans.start, scans.len());
    xic.recorded.clear();
    xic.recorded.resize(2 * length, 0.0);
    let sums = &mut xic.recorded[..];
    visit_nearby(
        map,
        noise,
        xic.position,
        scans.clone(),
        #[inline(always)]
        |point, belongs| sums[point.scan - start + select(belongs, 0, length)] += point.intensity,
    );
    let (recorded, others) = sums.split_at(length);
    xic.unresolved.clear();
    xic.unresolved.extend(recorded.iter().zip(others).map(|(recorded, other)| recorded + other));
    xic.intensity.clear();
    xic.intensity.extend_from_slice(recorded);
    if recorded.iter().map(|&value| u32::from(value > 0.0)).sum::<u32>() > 2 {
        repair(&mut xic.intensity, &map.floor[scans], xic.relative_floor);
    }
}

/// Bridge dropouts and flatten spikes. Most XICs have neither, which one vectorised pass shows.
#[inline(always)]
pub(crate) fn repair(values: &mut [f32], floor: &[f32], relative_floor: f32) {
    let limit = |floor: f32| DROPOUT_LEVEL * relative_floor * floor;
    // The scan after a dropout, with those before it.
    let ends_dropout = |scans: &[f32], floor: f32| {
        let [earlier @ .., empty, after] = scans else { return false };
        (*empty == 0.0) & (min(*after, earlier.iter().copied().fold(0.0, max)) > limit(floor))
    };
    if values.len() > 2 && ends_dropout(&values[..3], floor[2]) {
        bridge_dropout(values, 2, limit(floor[2]));
    }
    for first in (MAX_DROPOUT_SCANS + 1..values.len()).step_by(u32::BITS as usize) {
        let later = values[first - MAX_DROPOUT_SCANS - 1..].windows(MAX_DROPOUT_SCANS + 2);
        let later = later.zip(&floor[first..]).zip(0..u32::BITS);
        let ends = later.map(|((scans, &floor), bit)| u32::from(ends_dropout(scans, floor)) << bit);
        for at in set_bits(ends.fold(0, |all, bit| all | bit).into()) {
            bridge_dropout(values, first + at, limit(floor[first + at]));
        }
    }
    let is_spike = |five: &[f32]| {
        let (nearer, further) = (min(five[1], five[3]), min(five[0], five[4]));
        (five[2] > SPIKE_FACTOR * max(five[1], five[3]))
            & (nearer > 0.0)
            & (SPIKE_FACTOR * further > nearer)
    };
    if values.windows(5).fold(false, |any, five| any | is_spike(five)) {
        for first in 0..values.len() - 4 {
            if is_spike(&values[first..first + 5]) {
                values[first + 2] = (values[first + 1] + values[first + 3]) / 2.0;
            }
        }
    }
}

/// Fill the empty scans before `at`, if they are few and lie between points above `limit`.
#[inline]
fn bridge_dropout(values: &mut [f32], at: usize, limit: f32) {
    let after = values[at];
    if (values[at - 1] != 0.0) | (after <= limit) {
        return;
    }
    let mut gaps = 2..=(MAX_DROPOUT_SCANS + 1).min(at);
    if let Some(steps) = gaps.find(|steps| values[at - steps] != 0.0)
        && let before = values[at - steps]
        && before > limit
    {
        for step in 1..steps {
            values[at - steps + step] = before + (after - before) * step as f32 / steps as f32;
        }
    }
}
