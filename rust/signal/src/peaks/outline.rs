//! Where a peak starts and ends, and how clearly it rises above its baseline.
//!
//! 1. From a maximum of the grid, the smoothed XIC is climbed to its apex.
//! 2. A maximum with no real valley between it and a higher one is a ripple on that peak.
//! 3. The baseline is measured on both sides, on the scale of the peak's own width.
//! 4. The bounds lie where the XIC reaches the baseline, levels off or turns up again.
//! 5. The peak must rise above the higher side, so a step is no peak. Next to a higher peak, it
//!    must rise above the valley between them.
//! 6. A flat stretch between a step and a dip is no peak, nor is a steady ion that comes and goes.

use std::ops::Range;

use super::PeakSettings;
use crate::baseline::{Baseline, FLANK_BLOCKS, FLANK_START, Width};
use crate::grid::Maximum;
use crate::ion_map::IonMap;
use crate::lanes::{extremes, max, min};
use crate::noise::Noise;
use crate::smoother::{Smoothed, Smoother};
use crate::xic::{DROPOUT_LEVEL, Xic, count_points};

/// Noise often reaches this signal-to-noise ratio, so it only keeps the tables of a useful size.
const MIN_SIGNAL_TO_NOISE: f32 = 2.5;

// Lengths of time, in typical peak widths.
/// The window in which the points are counted first, which dismisses isolated ones.
const FIRST_WINDOW: f64 = 2.5;
/// How far a peak may extend on each side of its apex: enough for a long tail, within [`WINDOW`].
const MAX_EXTENT: f64 = 12.0;
/// The window that holds the baseline of most peaks, on each side.
const WINDOW: f64 = 12.0;
/// Anything wider at half height is a hump of the background.
pub(super) const MAX_WIDTH: f64 = 10.0;
/// A peak ends at a pause of this length between two scans, in which it could have come and gone.
const MAX_PAUSE: f64 = 3.0;
/// A peak ends when it has had no point for this long, and for more than [`MAX_EMPTY_SCANS`].
/// Shorter gaps are dropouts.
const MAX_GAP: f64 = 0.5;
const MAX_EMPTY_SCANS: usize = 2;
/// In a shorter run nothing can rise and fall, so every XIC is kept, without a baseline.
const SHORTEST_RUN: f64 = 3.0;

// Shares of a peak's height above its baseline.
/// A peak ends where it has fallen this far, which leaves out about 0.1% of a Gaussian.
const FOOT: f32 = 0.005;
/// Below this, a tail has levelled off if it takes over [`LEVELLING_TIME`] typical widths to fall
/// to the share [`STILL_FALLING`] of its value.
const TAIL: f32 = 0.4;
const LEVELLING_TIME: f64 = 1.5;
const STILL_FALLING: f32 = 0.85;

/// A valley is real if the XIC rises from it by this share of its level, plus
/// [`VALLEY_SIGMAS`] times the scatter of points at that level, plus [`VALLEY_FLOORS`] detection
/// limits, which a single unrecorded point takes away.
const VALLEY_SHARE: f32 = 0.1;
const VALLEY_SIGMAS: f32 = 2.0;
const VALLEY_FLOORS: f32 = 0.7;
/// The lowest point of a noisy stretch lies about so many standard deviations below its level.
const LOWEST_POINT_SIGMAS: f32 = 2.0;
/// A peak that the run's end cuts off must rise to so many times the baseline and noise on its
/// other side. Less could as well be a step.
const CUT_OFF_RISE: f32 = 4.0;
/// It must also have fallen to this share by then, or its apex may be a ripple on a slope.
const CUT_OFF_FALL: f32 = 0.9;

/// What extends over more typical widths, and is less than so many times its baseline, is a slow
/// hump of the background.
const HUMP_EXTENT: f64 = 5.0;
const HUMP_RISE: f32 = 2.5;
/// A plateau is at least so many typical widths wide at half height, and the lowest of its thirds
/// has this share of the highest. A Gaussian's has 0.74.
const PLATEAU_WIDTH: f64 = 2.5;
const PLATEAU_FLATNESS: f32 = 0.82;
/// A flat top so many times above the baseline and its noise is a peak that overloads the detector.
const CLIPPED_RISE: f32 = 20.0;
/// An XIC is intermittent if it switches on or off so often, at a height within this factor of
/// the peak's.
const INTERMITTENT_EDGES: u32 = 10;
const INTERMITTENT_FACTOR: f32 = 1.5;
/// Points scattered more thinly, in scans for each point, are noise that happens to share an m/z.
const MAX_SCANS_PER_POINT: usize = 2;

pub(super) struct Outline {
    pub apex: usize,
    /// The smoothed XIC's value at the apex, with the baseline.
    pub height: f32,
    pub scans: Range<usize>,
    pub baseline: f32,
    pub signal_to_noise: f32,
}

#[derive(Clone, Copy)]
struct Apex {
    scan: usize,
    height: f32,
    /// The detection limit there.
    floor: f32,
}

/// What a walk away from the apex meets.
struct Descent {
    lowest: f32,
    meets_higher_peak: bool,
}

pub(super) struct Outliner<'a> {
    map: &'a IonMap,
    noise: &'a Noise,
    smoother: Smoother,
    /// The typical peak width, in seconds.
    pub fwhm_rt: f64,
    /// Each scan's time in that unit.
    rt_in_widths: Vec<f64>,
    /// At each scan, how many scans that is.
    scans_per_width: Vec<f64>,
    /// A longer time between two scans could hide an apex.
    pause: f64,
    is_short_run: bool,
    min_scans: usize,
    keep_truncated: bool,
}

const DIRECTIONS: [isize; 2] = [-1, 1];

impl<'a> Outliner<'a> {
    pub fn new(
        map: &'a IonMap,
        noise: &'a Noise,
        smoother: Smoother,
        fwhm_rt: f64,
        settings: &PeakSettings,
    ) -> Self {
        let cycle = map.cycle_time();
        Self {
            map,
            noise,
            smoother,
            fwhm_rt: fwhm_rt.max(cycle),
            rt_in_widths: map.rt.iter().map(|rt| rt / fwhm_rt.max(cycle)).collect(),
            scans_per_width: map.scans_in(fwhm_rt.max(cycle)),
            pause: map.longest_step(fwhm_rt),
            is_short_run: is_short_run(map, fwhm_rt),
            min_scans: settings.min_scans.max(1),
            keep_truncated: settings.keep_truncated,
        }
    }

    /// `None` if the maximum is no peak. Otherwise `xic` is left with the peak's XIC.
    pub fn outline(
        &self,
        maximum: Maximum,
        xic: &mut Xic,
        smoothed: &mut Smoothed,
    ) -> Option<Outline> {
        let map = self.map;
        let around = |rt: f64, widths: f64| {
            map.scans_between(rt - widths * self.fwhm_rt, rt + widths * self.fwhm_rt)
        };
        let near = around(maximum.rt, FIRST_WINDOW);
        let (count, with_points) = count_points(map, self.noise, maximum.position, near);
        if count < self.min_scans || (self.min_scans > 2 && !has_three_close(with_points)) {
            return None;
        }
        xic.extract(map, self.noise, maximum.position, around(maximum.rt, WINDOW));
        self.smoother.smooth(xic, smoothed);
        let apex = self.climb(xic, smoothed, maximum.rt)?;
        let measurable = self.keep_truncated || self.is_short_run || self.is_flanked(apex.scan);
        let is_ripple = |direction: isize| self.is_ripple(xic, smoothed, apex, direction);
        if !measurable || DIRECTIONS.into_iter().any(is_ripple) {
            return None;
        }

        let width = if self.is_short_run { SHORTEST_RUN } else { self.width(xic, smoothed, apex)? };
        let needed = width * (FLANK_START + FLANK_BLOCKS as f64);
        if needed > WINDOW {
            xic.extract(map, self.noise, maximum.position, around(map.rt[apex.scan], needed));
            self.smoother.smooth(xic, smoothed);
        }
        let width = Width { scans: width * self.scans_per_width[apex.scan], relative: width };
        let baseline = Baseline::around(xic, apex.scan, width, apex.floor);
        let signal_to_noise = self.signal_to_noise(xic, smoothed, apex, &baseline)?;
        if is_intermittent(xic, apex, width.scans) {
            return None;
        }

        let [first, last] = [0, 1].map(|side| self.bound(xic, smoothed, apex, &baseline, side));
        let is_hump = self.widths_between(first, last) > HUMP_EXTENT
            && apex.height < HUMP_RISE * baseline.highest();
        if is_hump || self.is_plateau(xic, smoothed, first..last + 1, &baseline) {
            return None;
        }
        let ends = [first, last].map(|scan| smoothed.at(scan).unwrap_or(xic.at(scan)));
        let first = (first..=last).find(|&scan| xic.at(scan) > 0.0)?;
        let scans = first..(first..=last).rfind(|&scan| xic.at(scan) > 0.0)? + 1;
        let points = xic.points(scans.clone());
        (points >= self.min_scans && MAX_SCANS_PER_POINT * points >= scans.len()).then(|| Outline {
            apex: apex.scan.clamp(scans.start, scans.end - 1),
            height: apex.height,
            scans,
            baseline: baseline.under_peak(ends),
            signal_to_noise,
        })
    }

    /// Whether scans lie on both sides: not at an end of the run, nor of a pause in it.
    fn is_flanked(&self, scan: usize) -> bool {
        let around = self.map.rt.get(scan.wrapping_sub(1)..scan.saturating_add(2));
        around.is_some_and(|rt| (rt[1] - rt[0]).max(rt[2] - rt[1]) < self.pause)
    }

    /// The time between two scans, in typical peak widths.
    fn widths_between(&self, one: usize, other: usize) -> f64 {
        (self.rt_in_widths[one] - self.rt_in_widths[other]).abs()
    }

    fn climb(&self, xic: &Xic, smoothed: &Smoothed, rt: f64) -> Option<Apex> {
        let mut scan = self.map.scans_before(rt).min(self.map.rt.len() - 1);
        let mut height = smoothed.at(scan)?;
        for direction in DIRECTIONS {
            for (next, value) in smoothed.walk(scan, direction) {
                if value <= height {
                    break;
                }
                (scan, height) = (next, value);
            }
        }
        (height > 0.0).then_some(Apex { scan, height, floor: xic.floor(self.map, scan) })
    }

    /// The standard deviation of points at some level over that level, in the run as a whole.
    fn relative_sd(&self, apex: Apex, level: f32) -> f32 {
        self.noise.intensity(level / self.map.floor[apex.scan])
    }

    fn is_valley(&self, apex: Apex, low: f32, high: f32) -> bool {
        let rises_by = |share: f32| high - low > share * low + VALLEY_FLOORS * apex.floor;
        // The first test is quicker, and nearly always decides.
        rises_by(VALLEY_SHARE)
            && rises_by(VALLEY_SHARE + VALLEY_SIGMAS * self.relative_sd(apex, low))
    }

    fn is_ripple(&self, xic: &Xic, smoothed: &Smoothed, apex: Apex, direction: isize) -> bool {
        let mut seen = apex.scan;
        for (scan, value) in smoothed.walk(apex.scan, direction) {
            if self.has_ended(seen, scan, direction) || self.is_valley(apex, value, apex.height) {
                return false;
            }
            if value > apex.height {
                return true;
            }
            seen = if xic.at(scan) > 0.0 { scan } else { seen };
        }
        false
    }

    /// Whether the signal, last `seen` some scans ago, has stopped before `scan`.
    fn has_ended(&self, seen: usize, scan: usize, direction: isize) -> bool {
        self.widths_between(scan, scan.wrapping_add_signed(-direction)) > MAX_PAUSE
            || (seen.abs_diff(scan) > MAX_EMPTY_SCANS && self.widths_between(seen, scan) > MAX_GAP)
    }

    /// The width at half height in typical widths, and at least 1. It is taken from the steeper
    /// side, which tails and neighbours widen least. `None` if it is above [`MAX_WIDTH`].
    fn width(&self, xic: &Xic, smoothed: &Smoothed, apex: Apex) -> Option<f64> {
        let half_width = |direction: isize| {
            let window = xic.scans();
            let side =
                if direction < 0 { window.start..apex.scan } else { apex.scan + 1..window.end };
            let half = (apex.height + xic.lower_quartile(side)?) / 2.0;
            let (scan, _) = smoothed.walk(apex.scan, direction).find(|step| step.1 < half)?;
            Some(
                self.widths_between(scan, apex.scan)
                    - self.widths_between(scan, scan.wrapping_add_signed(-direction)) / 2.0,
            )
        };
        let width = 2.0 * DIRECTIONS.into_iter().filter_map(half_width).reduce(f64::min)?;
        (width <= MAX_WIDTH).then_some(width.max(1.0))
    }

    /// Whether the signal between the bounds is wide and flat: background between steps or dips.
    fn is_plateau(
        &self,
        xic: &Xic,
        smoothed: &Smoothed,
        scans: Range<usize>,
        baseline: &Baseline,
    ) -> bool {
        if self.is_short_run || self.widths_between(scans.start, scans.end - 1) < PLATEAU_WIDTH {
            return false;
        }
        let above = |scan: usize| smoothed.at(scan).unwrap_or(0.0) - baseline.lowest();
        let height = scans.clone().map(above).fold(0.0, max);
        let is_high = |&scan: &usize| above(scan) > height / 2.0;
        let (Some(first), Some(last)) = (scans.clone().find(is_high), scans.clone().rfind(is_high))
        else {
            return false;
        };
        if self.widths_between(first, last) < PLATEAU_WIDTH
            || height > CLIPPED_RISE * (baseline.lowest() + baseline.point_sd)
        {
            return false;
        }
        let top = xic.values(first..last + 1);
        let third = (top.len() / 3).max(1);
        let net =
            |values: &[f32]| values.iter().sum::<f32>() / values.len() as f32 - baseline.lowest();
        let thirds = [
            net(&top[..third]),
            net(&top[top.len() / 2 - third / 2..][..third]),
            net(&top[top.len() - third..]),
        ];
        thirds.iter().all(|&mean| mean > PLATEAU_FLATNESS * thirds[0].max(thirds[1]).max(thirds[2]))
    }

    /// Walk down one side for at most so many scans.
    fn descend(&self, smoothed: &Smoothed, apex: Apex, direction: isize, scans: usize) -> Descent {
        let values = smoothed.beside(apex.scan, direction, scans);
        let (lowest, highest) = extremes(values, apex.height);
        if highest <= apex.height {
            return Descent { lowest, meets_higher_peak: false };
        }
        let walk = smoothed.walk(apex.scan, direction).map(|(_, value)| value);
        let lowest = walk.take_while(|&value| value <= apex.height).fold(apex.height, min);
        Descent { lowest, meets_higher_peak: true }
    }

    /// `None` if it is under [`MIN_SIGNAL_TO_NOISE`].
    fn signal_to_noise(
        &self,
        xic: &Xic,
        smoothed: &Smoothed,
        apex: Apex,
        baseline: &Baseline,
    ) -> Option<f32> {
        let gain = self.smoother.noise_gain(apex.scan);
        let relative_sd = |level: f32| self.relative_sd(apex, level);
        let (mut level, mut over_valleys) = (baseline.lowest(), f32::INFINITY);
        // Without room for a flank, the lowest point is all that is known of the background.
        let background = match baseline.flanks {
            [None, None] => DIRECTIONS
                .map(|direction| self.descend(smoothed, apex, direction, usize::MAX).lowest)
                .into_iter()
                .fold(f32::INFINITY, f32::min),
            _ => level,
        };
        let is_steep = apex.height > CUT_OFF_RISE * (background + baseline.point_sd);
        for (flank, direction) in baseline.flanks.iter().zip(DIRECTIONS) {
            let scans = flank.map_or(usize::MAX, |flank| flank.distance);
            let Descent { lowest, meets_higher_peak } =
                self.descend(smoothed, apex, direction, scans);
            let noise_level = lowest + LOWEST_POINT_SIGMAS * gain * baseline.point_sd;
            let has_fallen = self.keep_truncated || lowest < CUT_OFF_FALL * apex.height;
            level = level.max(match flank {
                // A valley before a lasting level is a dip in it.
                Some(flank) if flank.is_lasting => flank.level,
                Some(flank) => flank.level.min(noise_level),
                None if self.is_short_run || (is_steep && has_fallen) => 0.0,
                None => noise_level,
            });
            if meets_higher_peak && lowest > level {
                let sd = |level: f32| gain * baseline.point_sd.hypot(relative_sd(level) * level);
                over_valleys =
                    over_valleys.min((apex.height - lowest) / sd(lowest).hypot(sd(lowest)));
            }
        }
        let least = MIN_SIGNAL_TO_NOISE;
        let over_level =
            baseline.signal_to_noise(xic, apex.scan, level, relative_sd(level), least)?;
        Some(over_level.min(over_valleys)).filter(|&ratio| ratio >= least)
    }

    /// The peak's last scan on one side.
    fn bound(
        &self,
        xic: &Xic,
        smoothed: &Smoothed,
        apex: Apex,
        baseline: &Baseline,
        side: usize,
    ) -> usize {
        let direction = DIRECTIONS[side];
        let level = Some(baseline.at_foot(side)).filter(|&level| level < apex.height);
        let level = level.unwrap_or(baseline.lowest());
        let height = apex.height - level;
        let (mut valley, mut lowest) = (apex.scan, apex.height);
        // The last scan with signal, and the last where the peak was still clearly falling.
        let (mut seen, mut falling, mut falling_height) = (apex.scan, apex.scan, height);
        for (scan, value) in smoothed.walk(apex.scan, direction) {
            if self.has_ended(seen, scan, direction)
                || self.widths_between(scan, apex.scan) > MAX_EXTENT
            {
                break;
            }
            if xic.at(scan) > 0.0 {
                seen = scan;
            }
            if value < lowest {
                (valley, lowest) = (scan, value);
            }
            if value - level < STILL_FALLING * falling_height {
                (falling, falling_height) = (scan, value - level);
            }
            if value - level < FOOT * height {
                return scan;
            }
            if value > apex.height || self.is_valley(apex, lowest, value) {
                return valley;
            }
            if lowest - level < TAIL * height && self.widths_between(scan, falling) > LEVELLING_TIME
            {
                return falling;
            }
        }
        seen
    }
}

/// Whether three scans with points lie as close as some must in any peak that is dense enough for
/// [`MAX_SCANS_PER_POINT`]. The bits of the scans form a ring.
fn has_three_close(with_points: u64) -> bool {
    let (mut one_follows, mut two_follow) = (0, 0);
    for step in 1..=3 * MAX_SCANS_PER_POINT as u32 {
        two_follow |= one_follows & with_points.rotate_right(step);
        one_follows |= with_points.rotate_right(step);
    }
    with_points & two_follow != 0
}

/// Whether the apex is only a stretch of a steady ion that the peak picker keeps losing, as it does
/// with one on the slope of a stronger ion. `width` is in scans.
fn is_intermittent(xic: &Xic, apex: Apex, width: f64) -> bool {
    let height = xic.tallest(apex.scan.saturating_sub(1)..apex.scan + 2, 0.0) as f32;
    let least = (height / INTERMITTENT_FACTOR).max(DROPOUT_LEVEL * apex.floor);
    let is_edge = |pair: &[f32]| {
        let (low, high) = (min(pair[0], pair[1]), max(pair[0], pair[1]));
        u32::from((low == 0.0) & (high >= least) & (high < height * INTERMITTENT_FACTOR))
    };
    let (scans, skipped) = (xic.scans(), width as usize);
    if least >= height * INTERMITTENT_FACTOR {
        return false;
    }
    let flanks = [scans.start..apex.scan.saturating_sub(skipped), apex.scan + skipped..scans.end];
    let edges = flanks.map(|flank| xic.background(flank).windows(2).map(is_edge).sum::<u32>());
    edges[0] + edges[1] >= INTERMITTENT_EDGES
}

pub(crate) fn is_short_run(map: &IonMap, fwhm_rt: f64) -> bool {
    map.rt[map.rt.len() - 1] - map.rt[0] < SHORTEST_RUN * fwhm_rt.max(map.cycle_time())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_pattern_that_is_dense_enough_has_three_close_points() {
        for scans in (1u64..1 << 18).step_by(2) {
            let (points, span) = (scans.count_ones() as usize, scans.ilog2() as usize + 1);
            if points >= 3 && MAX_SCANS_PER_POINT * points >= span {
                assert!(has_three_close(scans) && has_three_close(scans.rotate_left(60)));
            }
        }
        assert!(!has_three_close(0b11) && !has_three_close(0b1000_1000_1000_1000));
    }
}
