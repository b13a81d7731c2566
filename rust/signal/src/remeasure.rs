//! A peak cluster measured in one run's raw points, between bounds that the whole cohort has set.
//!
//! 1. Overlapping [`windows`] at one m/z are cut apart, so that no point is counted twice.
//! 2. The XIC is integrated between the bounds, above its baseline.
//! 3. Where the run had no peak of its own, the signal must rise above the noise, have the right
//!    m/z and be highest near the expected apex. The slope of a neighbour is not.
//!
//! The sizes of [`features`] follow from those of their peaks.

mod features;
mod windows;

use std::ops::Range;

use rayon::prelude::*;

pub use self::features::{Isotope, feature_size};
pub use self::windows::Window;
use self::windows::separate;
use crate::FWHM_PER_SIGMA;
use crate::baseline::{Baseline, FLANK_BLOCKS, FLANK_START, MIN_BLOCK_SCANS, Width};
use crate::ion_map::IonMap;
use crate::lanes::{max, min};
use crate::noise::Noise;
use crate::xic::{MENDING_REACH, Xic};

/// The time and the m/z are known beforehand, so noise reaches this about once in fifty gaps.
const MIN_FILLED_SIGNAL_TO_NOISE: f32 = 2.0;
/// A detected peak keeps its bound where it still has this share of its height at the common one,
/// which would cut off too much of its area.
const MAX_CUT_SHARE: f32 = 0.2;
/// A gap is filled only if the run was recording for 1.5 sigmas on both sides of the apex,
/// which hold 87% of a Gaussian.
const RECORDED_SIGMAS: f64 = 1.5;
/// One point could be a spike.
const MIN_FILLED_POINTS: usize = 2;
/// Its points lie within this share of the m/z tolerance, plus their own error, or they are another
/// ion's.
const MAX_FILLED_OFFSET: f32 = 0.25;
/// That error is two standard deviations of their mean position, which hold 95% of true ones.
const FILLED_OFFSET_SIGMAS: f32 = 2.0;
/// Its top reaches this share of the tallest point between the bounds, or that is another peak's.
const MIN_FILLED_APEX: f64 = 0.75;
/// A signal is plain to see from this many detection limits on.
const VISIBLE_FLOORS: f32 = 4.0;
/// The height is the mean over this share of the peak's width on each side, where it is nearly
/// flat.
const APEX_WIDTH_SHARE: f64 = 0.25;
/// About how many windows are held at a time: enough to share out among threads, in little memory.
const BATCH_WINDOWS: usize = 8192;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Quantity {
    Volume,
    Height,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Measurement {
    /// The index of the window.
    pub window: u32,
    pub intensity: f32,
    /// The smoothed height above the baseline, in detection limits.
    pub floors: f32,
    pub scans: Range<u32>,
}

/// The windows that have signal, in order. They must be in ascending m/z.
pub fn remeasure(
    map: &IonMap,
    noise: &Noise,
    fwhm_rt: f64,
    quantity: Quantity,
    windows: impl Iterator<Item = Window>,
) -> Vec<Measurement> {
    let tolerance = |mz: f64| map.axis.fwhm(mz) * f64::from(noise.tolerance(1.0));
    let scans_per_width = &map.scans_in(fwhm_rt);
    let pause = map.longest_step(fwhm_rt);
    let has_pause = map.rt.windows(2).any(|pair| pair[1] - pair[0] >= pause);
    let remeasurer = || Remeasurer {
        map,
        noise,
        fwhm_rt,
        scans_per_width,
        pause,
        has_pause,
        quantity,
        xic: Xic::default(),
    };
    let (mut windows, mut batch) = (windows.peekable(), Vec::<Window>::new());
    let (mut found, mut first) = (Vec::new(), 0);
    while let Some(window) = windows.next() {
        let reach = window.mz + tolerance(window.mz);
        batch.push(window);
        // A batch ends only where no window shares points with the next.
        if windows.peek().is_some_and(|next| batch.len() < BATCH_WINDOWS || next.mz <= reach) {
            continue;
        }
        let is_measured = separate(&mut batch, tolerance);
        let measure = |remeasurer: &mut Remeasurer, (at, window): (usize, &Window)| {
            let (size, floors, scans) = remeasurer.measure(window)?;
            let scans = scans.start as u32..scans.end as u32;
            Some(Measurement { window: (first + at) as u32, intensity: size as f32, floors, scans })
        };
        let wanted = batch.par_iter().enumerate().filter(|(at, _)| is_measured[*at]);
        found.par_extend(wanted.map_init(remeasurer, measure).flatten_iter());
        first += batch.len();
        batch.clear();
    }
    found
}

/// Measures one cluster after another in a map.
struct Remeasurer<'a> {
    map: &'a IonMap,
    noise: &'a Noise,
    fwhm_rt: f64,
    /// At each scan, how many scans that is.
    scans_per_width: &'a [f64],
    /// A longer time between two scans could hide an apex.
    pause: f64,
    has_pause: bool,
    quantity: Quantity,
    xic: Xic,
}

impl Remeasurer<'_> {
    /// The quantity, its floors and its scans. `None` if there is no signal, or too little of a gap was
    /// recorded.
    fn measure(&mut self, window: &Window) -> Option<(f64, f32, Range<usize>)> {
        let (rt, apex) = (&self.map.rt, self.nearest_scan(window.apex));
        let (first, last) = (self.nearest_scan(window.start), self.nearest_scan(window.end));
        let widest = window.detected.map_or((first, last), |(start, end)| {
            (self.nearest_scan(start).min(first), self.nearest_scan(end).max(last))
        });
        let recorded = self.recorded_around(apex, widest);
        let core = RECORDED_SIGMAS * window.sigma;
        let is_cut_off = || {
            (recorded.start > first || recorded.start == 0)
                && rt[recorded.start] > window.apex - core
                || (recorded.end <= last || recorded.end == rt.len())
                    && rt[recorded.end - 1] < window.apex + core
        };
        if window.detected.is_none()
            && (is_cut_off() || (rt[apex] - window.apex).abs() > self.pause / 2.0)
        {
            return None;
        }
        let scans = first.clamp(recorded.start, apex)..last.clamp(apex, recorded.end - 1) + 1;
        self.extract(window, apex, &recorded);
        let scans = self.widened(apex, scans, recorded);
        let (size, floors) = self.read(window, apex, scans.clone())?;
        (size > 0.0).then_some((size, floors, scans))
    }

    /// The scans from `first` to `last` that no pause in the recording parts from `apex`.
    fn recorded_around(&self, apex: usize, (first, last): (usize, usize)) -> Range<usize> {
        let (first, last) = (first.min(apex), last.max(apex));
        if !self.has_pause {
            return first..last + 1;
        }
        let follows_pause = |scan: &usize| self.map.rt[*scan] - self.map.rt[scan - 1] >= self.pause;
        (first + 1..=apex).rfind(follows_pause).unwrap_or(first)
            ..(apex + 1..=last).find(follows_pause).unwrap_or(last + 1)
    }

    /// The common `scans`, unless they would cut off the extracted peak, which is then much wider
    /// in this run.
    fn widened(&self, apex: usize, scans: Range<usize>, widest: Range<usize>) -> Range<usize> {
        let Self { map, xic, .. } = self;
        let level = |scan: usize| {
            let values =
                xic.values(scan.saturating_sub(1).max(widest.start)..(scan + 2).min(widest.end));
            values.iter().sum::<f32>() / values.len() as f32
        };
        let lowest = min(level(widest.start), level(widest.end - 1));
        let rise = level(apex) - lowest;
        let is_cut = |scan: usize| {
            level(scan) - lowest > max(MAX_CUT_SHARE * rise, VISIBLE_FLOORS * xic.floor(map, scan))
        };
        let start = if is_cut(scans.start) { widest.start } else { scans.start };
        start..if is_cut(scans.end - 1) { widest.end } else { scans.end }
    }

    #[inline]
    fn nearest_scan(&self, time: f64) -> usize {
        let rt = &self.map.rt;
        let after = self.map.scans_before(time).min(rt.len() - 1);
        after - usize::from((after > 0) & (time - rt[after.saturating_sub(1)] < rt[after] - time))
    }

    fn width(&self, window: &Window, apex: usize) -> Width {
        let relative = (FWHM_PER_SIGMA * window.sigma).max(self.fwhm_rt) / self.fwhm_rt;
        Width { scans: relative * self.scans_per_width[apex], relative }
    }

    /// Read the XIC, with room around `scans` for mending it.
    fn extract(&mut self, window: &Window, apex: usize, scans: &Range<usize>) {
        let (map, margin) =
            (self.map, self.width(window, apex).scans as usize / 2 + MIN_BLOCK_SCANS);
        let near = scans.start.min(apex.saturating_sub(margin)).saturating_sub(MENDING_REACH + 1)
            ..(scans.end.max(apex + margin) + MENDING_REACH + 1).min(map.rt.len());
        self.xic.extract(map, self.noise, map.position(window.mz), near);
    }

    /// The size and the floors of what was extracted last, if it is a peak.
    fn read(&mut self, window: &Window, apex: usize, scans: Range<usize>) -> Option<(f64, f32)> {
        let width = self.width(window, apex);
        let Self { map, noise, xic, .. } = self;
        let reach = ((FLANK_START + FLANK_BLOCKS as f64) * width.scans.max(MIN_BLOCK_SCANS as f64))
            as usize
            + 1;
        let around = apex.saturating_sub(reach).min(scans.start)
            ..(apex + reach + 1).max(scans.end).min(map.rt.len());
        let points = xic.points(scans.clone());
        if points == 0 {
            return None;
        }

        xic.widen_background(map, around);
        let floor = xic.floor(map, apex);
        let baseline = Baseline::around(xic, apex, width, floor);
        let ends = [xic.mean(scans.start, 1), xic.mean(scans.end - 1, 1)];
        let (level, height) =
            (baseline.under_peak(ends), xic.mean(apex, (width.scans * APEX_WIDTH_SHARE) as usize));
        let around_apex = |seconds: f64| {
            let near = map.scans_between(window.apex - seconds, window.apex + seconds);
            near.start.clamp(scans.start, apex)..near.end.clamp(apex + 1, scans.end)
        };
        let size = match self.quantity {
            Quantity::Volume => xic.area(&map.rt, scans.clone(), level, self.fwhm_rt),
            Quantity::Height => xic
                .top(around_apex(width.relative * self.fwhm_rt), level, height)
                .map_or(0.0, |top| {
                    let fit = xic.fit(&map.rt, top.clone(), level, self.fwhm_rt);
                    fit.map_or_else(|| xic.tallest(top, level), |fit| fit.height)
                }),
        };
        let floors = (height - level) / floor;
        if window.detected.is_some() {
            return Some((size, floors));
        }
        let core = around_apex(window.sigma);
        let (moment, total, count) = xic.centroids(map, noise, core.clone()).iter().fold(
            (0.0, 0.0, 0.0f32),
            |sums, point| {
                (sums.0 + point.offset * point.intensity, sums.1 + point.intensity, sums.2 + 1.0)
            },
        );
        let offset_sd = noise.position(height / map.floor[apex]) / count.sqrt();
        let relative_sd = noise.intensity(level / map.floor[apex]);
        let is_peak = points >= MIN_FILLED_POINTS
            && (moment / total).abs()
                < MAX_FILLED_OFFSET * noise.least_tolerance() + FILLED_OFFSET_SIGMAS * offset_sd
            && height > (ends[0] + ends[1]) / 2.0
            && xic.tallest(core, level) > MIN_FILLED_APEX * xic.tallest(scans, level)
            && baseline
                .signal_to_noise(xic, apex, level, relative_sd, MIN_FILLED_SIGNAL_TO_NOISE)
                .is_some();
        is_peak.then_some((size, floors))
    }
}

#[cfg(test)]
mod tests;
