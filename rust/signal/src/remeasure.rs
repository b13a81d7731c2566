//! A cluster measured in one run's raw points, between bounds that the whole cohort has set.
//!
//! 1. Overlapping [`windows`] at one m/z are cut apart, so that no point is counted twice.
//! 2. Each of a cluster's isotopes is integrated between the bounds, above its own baseline.
//! 3. Each isotope's size over its usual share estimates the ion's. Those that are far from the
//!    median have another ion on them or under them, and are left out.
//! 4. Where the run had no peak of its own, the signal must rise above the noise, have the right
//!    m/z and be highest near the expected apex. The slope of a neighbour is not.

mod windows;

use std::ops::Range;

use rayon::prelude::*;

pub use self::windows::Window;
use self::windows::separate;
use crate::FWHM_PER_SIGMA;
use crate::baseline::{Baseline, FLANK_BLOCKS, FLANK_START, MIN_BLOCK_SCANS, Width};
use crate::ion_map::IonMap;
use crate::lanes::{max, min};
use crate::noise::Noise;
use crate::stats::weighted_middle;
use crate::xic::{MENDING_REACH, Xic};

/// The time and the m/z are known beforehand, so noise reaches this about once in fifty gaps.
const MIN_FILLED_SIGNAL_TO_NOISE: f32 = 2.0;
/// A detected peak keeps its bound where it still has this share of its height at the common one,
/// which would cut off too much of its area.
const MAX_CUT_SHARE: f32 = 0.2;
/// A gap is filled only if the run was recording for so many sigmas on both sides of the apex,
/// which hold 87% of a Gaussian.
const RECORDED_SIGMAS: f64 = 1.5;
/// One point could be a spike.
const MIN_FILLED_POINTS: usize = 2;
/// Its points lie within this share of the m/z tolerance, plus their own error, or they are another
/// ion's.
const MAX_FILLED_OFFSET: f32 = 0.25;
/// That error is so many standard deviations of their mean position, which hold 95% of true ones.
const FILLED_OFFSET_SIGMAS: f32 = 2.0;
/// Its top reaches this share of the tallest point between the bounds, or that is another peak's.
const MIN_FILLED_APEX: f64 = 0.75;
/// An isotope whose estimate is so many times above or below the median has interference, and is
/// left out.
const MAX_DISAGREEMENT: f64 = 1.3;
/// An isotope that should reach so many detection limits must show, or the ion is another one.
const VISIBLE_FLOORS: f64 = 4.0;
/// It shows if it has this share of its expected size. Faint isotopes come out too small.
const LEAST_SHARE_SEEN: f64 = 0.4;
/// One such isotope must also be a peak, within this factor of its expected size: half a natural
/// log.
const CONFIRMING_FACTOR: f64 = 1.65;
/// The height is the mean over this share of the peak's width on each side, where it is nearly
/// flat.
const APEX_WIDTH_SHARE: f64 = 0.25;
/// About so many windows are held at a time: enough to share out among threads, in little memory.
const BATCH_WINDOWS: usize = 8192;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Quantity {
    Volume,
    Height,
}

#[derive(Clone, Copy, Debug)]
pub struct Isotope {
    /// From the window's m/z.
    pub offset: f64,
    /// Its usual size over the ion's quantity.
    pub share: f64,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Measurement {
    /// The index of the window.
    pub window: u32,
    pub intensity: f32,
    pub scans: Range<u32>,
}

#[derive(Clone, Copy)]
struct Reading {
    share: f64,
    size: f64,
    /// The smoothed height above the baseline, in detection limits.
    floors: f64,
    is_peak: bool,
}

/// The windows that have signal, in order. They must be in ascending m/z.
pub fn remeasure(
    map: &IonMap,
    noise: &Noise,
    fwhm_rt: f64,
    quantity: Quantity,
    windows: impl Iterator<Item = Window>,
    isotopes: &[Isotope],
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
        readings: Vec::new(),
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
            let (size, scans) = remeasurer.measure(window, &isotopes[window.isotopes.clone()])?;
            let scans = scans.start as u32..scans.end as u32;
            Some(Measurement { window: (first + at) as u32, intensity: size as f32, scans })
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
    readings: Vec<Reading>,
}

impl Remeasurer<'_> {
    /// The quantity and its scans. `None` if there is no signal, or too little of a gap was
    /// recorded.
    fn measure(&mut self, window: &Window, isotopes: &[Isotope]) -> Option<(f64, Range<usize>)> {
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
        let main = isotopes.iter().max_by(|a, b| a.share.total_cmp(&b.share))?;
        self.extract(main, window, apex, &recorded);
        let scans = self.widened(apex, scans, recorded);
        let of_main = self.read(main, window, apex, scans.clone());
        self.readings.clear();
        for isotope in isotopes {
            let reading = if std::ptr::eq(isotope, main) {
                of_main
            } else {
                self.extract(isotope, window, apex, &scans);
                self.read(isotope, window, apex, scans.clone())
            };
            self.readings.push(reading);
        }
        let intensity = combine(&mut self.readings).filter(|&intensity| intensity > 0.0)?;
        (window.detected.is_some() || is_confirmed(&self.readings)).then_some((intensity, scans))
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
            level(scan) - lowest
                > max(MAX_CUT_SHARE * rise, VISIBLE_FLOORS as f32 * xic.floor(map, scan))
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

    /// Read an isotope's XIC, with room around `scans` for mending it.
    fn extract(&mut self, isotope: &Isotope, window: &Window, apex: usize, scans: &Range<usize>) {
        let (map, margin) =
            (self.map, self.width(window, apex).scans as usize / 2 + MIN_BLOCK_SCANS);
        let near = scans.start.min(apex.saturating_sub(margin)).saturating_sub(MENDING_REACH + 1)
            ..(scans.end.max(apex + margin) + MENDING_REACH + 1).min(map.rt.len());
        self.xic.extract(map, self.noise, map.position(window.mz + isotope.offset), near);
    }

    /// The isotope that was extracted last.
    fn read(
        &mut self,
        isotope: &Isotope,
        window: &Window,
        apex: usize,
        scans: Range<usize>,
    ) -> Reading {
        let width = self.width(window, apex);
        let Self { map, noise, xic, .. } = self;
        let reach = ((FLANK_START + FLANK_BLOCKS as f64) * width.scans.max(MIN_BLOCK_SCANS as f64))
            as usize
            + 1;
        let around = apex.saturating_sub(reach).min(scans.start)
            ..(apex + reach + 1).max(scans.end).min(map.rt.len());
        let points = xic.points(scans.clone());
        if points == 0 {
            return Reading { share: isotope.share, size: 0.0, floors: 0.0, is_peak: false };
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
        let floors = f64::from((height - level) / floor);
        if window.detected.is_some() {
            return Reading { share: isotope.share, size, floors, is_peak: true };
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
        Reading { share: isotope.share, size, floors, is_peak }
    }
}

impl Reading {
    fn estimate(&self) -> f64 {
        self.size / self.share
    }
}

/// The ion's quantity from the isotopes that agree. Sorts the readings by their estimates.
fn combine(readings: &mut [Reading]) -> Option<f64> {
    readings.sort_by(|a, b| a.estimate().total_cmp(&b.estimate()));
    let seen = &readings[readings.partition_point(|reading| reading.size <= 0.0)..];
    let usual = weighted_middle(seen, |reading| reading.share)?.estimate();
    let agreeing = seen.iter().filter(|reading| {
        (usual / MAX_DISAGREEMENT..=usual * MAX_DISAGREEMENT).contains(&reading.estimate())
    });
    let (size, share) =
        agreeing.fold((0.0, 0.0), |sums, reading| (sums.0 + reading.size, sums.1 + reading.share));
    Some(size / share)
}

/// Whether the main isotope is a peak, and those that should show beside it agree.
fn is_confirmed(readings: &[Reading]) -> bool {
    let Some(main) = readings.iter().max_by(|a, b| a.share.total_cmp(&b.share)) else {
        return false;
    };
    let visible = || {
        let others = readings.iter().filter(|&other| !std::ptr::eq(other, main));
        others.filter(|other| main.floors * other.share / main.share > VISIBLE_FLOORS)
    };
    let ratio = |other: &Reading| other.estimate() / main.estimate();
    let confirms =
        |other: &Reading| other.is_peak && ratio(other).ln().abs() < CONFIRMING_FACTOR.ln();
    main.is_peak
        && visible().all(|other| ratio(other) >= LEAST_SHARE_SEEN)
        && (visible().next().is_none() || visible().any(confirms))
}

#[cfg(test)]
mod tests;
