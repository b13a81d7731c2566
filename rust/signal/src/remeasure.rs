//! A peak cluster measured in one run's raw points, between bounds that the whole cohort has set.
//!
//! 1. Overlapping [`windows`] at one m/z are cut apart, so that no point is counted twice.
//! 2. The XIC is integrated between the bounds, above its baseline.
//! 3. Where the run had no peak of its own, the signal must rise above the noise, have the right
//!    m/z and be highest near the expected apex. The slope of a neighbour is not.
//! 4. [`isomers`] that run into each other share their signal by a joint fit instead.
//!
//! The sizes of [`features`] follow from those of their peaks.

mod features;
mod isomers;
mod windows;

use std::ops::Range;

use rayon::prelude::*;

pub use self::features::{Isotope, feature_size};
use self::isomers::{Isomer, Trace, share_out};
pub use self::windows::Window;
use self::windows::{isomer_groups, separate};
use crate::FWHM_PER_SIGMA;
use crate::baseline::{Baseline, FLANK_BLOCKS, FLANK_START, MIN_BLOCK_SCANS, Width};
use crate::ion_map::IonMap;
use crate::lanes::{max, min};
use crate::noise::Noise;
use crate::xic::{REPAIR_REACH, Xic};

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
/// Isomers are fitted together unless the XIC between them falls to this share of the lower one.
/// A cut at so low a valley misplaces under 2% of its area.
const MAX_CUT_VALLEY: f32 = 0.15;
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
    /// Whether the peak overloads the detector, and was restored from its isotopes.
    pub saturated: bool,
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
    let xic = Xic::new(map);
    let remeasurer = || Remeasurer {
        map,
        noise,
        fwhm_rt,
        scans_per_width,
        pause,
        has_pause,
        quantity,
        xic: xic.clone(),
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
        let groups = isomer_groups(&batch, tolerance).into_par_iter();
        let together = groups.map_init(remeasurer, |it, group| it.measure_isomers(&batch, &group));
        let together: Vec<Measurement> = together.flatten_iter().flatten_iter().collect();
        let mut is_measured = separate(&mut batch, tolerance);
        together.iter().for_each(|it| is_measured[it.window as usize] = false);
        let wanted = batch.par_iter().enumerate().filter(|(at, _)| is_measured[*at]);
        let alone = wanted.map_init(remeasurer, |it, (at, window)| it.measure(at, window));
        let done = found.len();
        found.par_extend(alone.flatten_iter());
        found.extend(together);
        found[done..].sort_by_key(|it| it.window);
        found[done..].iter_mut().for_each(|it| it.window += first as u32);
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
    /// `None` if there is no signal, or too little of a gap was recorded.
    fn measure(&mut self, at: usize, window: &Window) -> Option<Measurement> {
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
        (size > 0.0).then(|| self.measurement(at, apex, (size as f32, floors), scans))
    }

    fn measurement(
        &self,
        at: usize,
        apex: usize,
        size: (f32, f32),
        scans: Range<usize>,
    ) -> Measurement {
        Measurement {
            window: at as u32,
            intensity: size.0,
            floors: size.1,
            scans: scans.start as u32..scans.end as u32,
            saturated: self.xic.restored_position(apex).is_some(),
        }
    }

    /// Of the windows `group`, which are in order of time. `None` if a cut at the valleys will do.
    fn measure_isomers(&mut self, windows: &[Window], group: &[usize]) -> Option<Vec<Measurement>> {
        let (map, members) = (self.map, || group.iter().map(|&at| &windows[at]));
        let detected = members().find(|window| window.detected.is_some())?;
        let (start, end) =
            members().map(Window::widest).reduce(|a, b| (a.0.min(b.0), a.1.max(b.1)))?;
        let apexes: Vec<usize> = members().map(|window| self.nearest_scan(window.apex)).collect();
        let scans = self.nearest_scan(start)..self.nearest_scan(end) + 1;
        let is_recorded = self.recorded_around(apexes[0], (scans.start, scans.end - 1)) == scans;
        if !is_recorded || apexes[0] == 0 || apexes[apexes.len() - 1] + 1 == map.rt.len() {
            return None;
        }
        self.extract(detected, apexes[0], &scans);
        let apex = self.nearest_scan(detected.apex);
        let (level, floor) =
            (self.baseline(detected, apex, &scans).lowest(), self.xic.floor(map, apex));
        let net = |scan: usize| self.xic.at(scan) - level;
        let are_joined = |pair: &[usize]| {
            let valley = (pair[0]..=pair[1]).map(net).fold(f32::INFINITY, min);
            valley > max(MAX_CUT_VALLEY * min(net(pair[0]), net(pair[1])), VISIBLE_FLOORS * floor)
        };
        if !apexes.windows(2).any(are_joined) {
            return None;
        }

        let times: Vec<f32> = map.rt[scans.clone()].iter().map(|rt| (rt - start) as f32).collect();
        let values: Vec<f32> = scans.clone().map(net).collect();
        // A run that merges the peaks makes their clusters look wider than they are.
        let sigma = members().map(|window| window.sigma).fold(self.fwhm_rt, f64::min) as f32;
        let isomer = |window: &Window| Isomer {
            apex: (window.apex - start) as f32,
            is_detected: window.detected.is_some(),
        };
        let trace = Trace { times: &times, values: &values, floor, sigma };
        let shares = share_out(&trace, &members().map(isomer).collect::<Vec<_>>());
        let measured = group.iter().zip(apexes).zip(shares).filter_map(|((&at, apex), share)| {
            let (share, by_area) = (share?, self.quantity == Quantity::Volume);
            let size = (if by_area { share.area } else { share.height }, share.height / floor);
            let points = scans.start + share.points.start..scans.start + share.points.end;
            Some(self.measurement(at, apex, size, points))
        });
        Some(measured.collect::<Vec<_>>()).filter(|found| found.len() > 1)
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

    /// Read the XIC, with room around `scans` for repairing it.
    fn extract(&mut self, window: &Window, apex: usize, scans: &Range<usize>) {
        let (map, margin) =
            (self.map, self.width(window, apex).scans as usize / 2 + MIN_BLOCK_SCANS);
        let near = scans.start.min(apex.saturating_sub(margin)).saturating_sub(REPAIR_REACH + 1)
            ..(scans.end.max(apex + margin) + REPAIR_REACH + 1).min(map.rt.len());
        self.xic.extract(map, self.noise, map.position(window.mz), near);
    }

    /// Of what was extracted last.
    fn baseline(&mut self, window: &Window, apex: usize, scans: &Range<usize>) -> Baseline {
        let width = self.width(window, apex);
        let reach = ((FLANK_START + FLANK_BLOCKS as f64) * width.scans.max(MIN_BLOCK_SCANS as f64))
            as usize
            + 1;
        let around = apex.saturating_sub(reach).min(scans.start)
            ..(apex + reach + 1).max(scans.end).min(self.map.rt.len());
        self.xic.widen_background(self.map, around);
        Baseline::around(&self.xic, apex, width, self.xic.floor(self.map, apex))
    }

    /// The size and the floors of what was extracted last, if it is a peak.
    fn read(&mut self, window: &Window, apex: usize, scans: Range<usize>) -> Option<(f64, f32)> {
        let points = self.xic.points(scans.clone());
        if points == 0 {
            return None;
        }
        let (width, baseline) = (self.width(window, apex), self.baseline(window, apex, &scans));
        let Self { map, noise, xic, .. } = self;
        let floor = xic.floor(map, apex);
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
