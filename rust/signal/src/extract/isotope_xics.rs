//! The XICs of an ion's isotopes, and the [readings](super::readings) that they give.
//!
//! Interference can only add to a point, and moves its centroid as it does. So in each scan:
//!
//! 1. Each isotope's point, over that isotope's share of the envelope, gives an amount. A missing
//!    point, or one that is outside the m/z tolerance, gives only an upper limit.
//! 2. The isotopes that are within the tolerance and agree with the lowest amount are *clean*.
//! 3. The reading is their weighted mean. If none is clean, it is the lowest upper limit.

use std::array::from_fn;
use std::ops::Range;

use multiversion::multiversion;

use super::readings::{Batch, LANES, Readings, Scans};
use crate::ion_map::IonMap;
use crate::lanes::{self, fold, max, select, set_bits};
use crate::noise::Noise;
use crate::stats::{ln, weighted_median};

/// The most isotopes that are read. A reading has a bit for each.
pub(super) const MAX_ISOTOPES: usize = 6;
/// A centroid this far away, in peak widths, may have the ion merged into it.
const MERGED_DISTANCE: f64 = 1.25;
/// Points closer than this, in peak widths, cannot be two resolved ions. They are parts of one, as
/// in ion-mobility data.
const SPLIT_DISTANCE: f32 = 0.3;
/// A point is within the tolerance up to 2.8 standard deviations: 99.5% of normal errors.
const MAX_POSITION_SIGMAS: f32 = 2.8;
/// One standard deviation of a point's offset is put down to noise, not to interference. An
/// upper limit allows more, since it must not be too low.
const NOISE_OFFSET_SIGMAS: f32 = 1.0;
const LIMIT_NOISE_OFFSET_SIGMAS: f32 = 2.0;
/// The least share of a point within the tolerance that is counted as the ion's.
const MIN_ION_SHARE: f32 = 0.3;
/// Analyzers lose points somewhat above the detection limit too. So the upper limit from a missing
/// point is higher by this log, and that from a displaced one at least by this factor.
const MISSING_LOG_MARGIN: f32 = 0.2;
const DISPLACED_MIN_FLOORS: f32 = 1.2;
/// Added to the standard deviations of those two limits, in logs, as they are not measurements.
const MISSING_EXTRA_SD: f32 = 0.1;
const DISPLACED_EXTRA_SD: f32 = 0.05;
/// Two amounts agree if their intervals of 1.6 standard deviations overlap. Each then has a
/// chance of about 5% to lie beyond its end.
const AGREEMENT_SIGMAS: f32 = 1.6;
/// The same for the two main isotopes to confirm each other: stricter, as they overrule the rest.
const CONFIRMATION_SIGMAS: f32 = 1.2;
/// Only a point above this share of the run's highest can have saturated the detector. It has if
/// the lower isotopes all give a larger amount, by more than this log, as interference seldom does.
const SATURABLE_SHARE: f32 = 0.3;
const SATURATED_LOG_DEFICIT: f32 = 0.2;
/// A detector that clips gives points within this share of the run's highest, scan after scan.
const CLIPPED_SHARE: f32 = 0.9999;
/// The standard deviation of a saturated point's log amount, which leaves it next to no weight.
const SATURATED_SD: f32 = 3.0;
/// Up to 48 offsets, comparing all pairs of offsets is quicker than sorting them.
const FEW_OFFSETS: usize = 48;

#[derive(Clone, Copy, Debug)]
pub(super) struct Isotope {
    pub position: f64,
    pub log_share: f32,
    /// The factor on its tolerances; above 1 for heavy isotopes.
    pub tolerance_factor: f32,
}

/// The points nearest to an isotope; `intensity` is 0 in a scan that has none.
#[derive(Clone, Copy, Debug, Default)]
struct NearestPoints {
    intensity: Scans<f32>,
    offset: Scans<f32>,
}

/// The log of the whole envelope's height, according to one isotope.
#[derive(Clone, Copy, Debug, Default)]
struct Amounts {
    log: Scans<f32>,
    sd: Scans<f32>,
    /// 1 if the point is within the tolerance, or 0 if `log` is only an upper limit.
    in_tolerance: Scans<u32>,
}

/// How far an ion's points may deviate from its theoretical envelope, beyond the noise of single
/// points.
#[derive(Clone, Copy, Debug)]
pub(super) struct Tolerance {
    /// The ion's offset from its expected position and its standard deviation, in peak widths.
    pub offset: f32,
    pub position_sd: f32,
    pub log_ratio_sd: f32,
    /// The run's highest intensity.
    pub ceiling: f32,
}

/// Memory for [`IsotopeXics`].
#[derive(Default)]
pub(super) struct XicBuffer(Vec<[NearestPoints; MAX_ISOTOPES]>);

/// The XICs of an ion's isotopes over a range of scans, with each point's m/z offset.
pub(super) struct IsotopeXics<'a> {
    map: &'a IonMap,
    noise: &'a Noise,
    isotopes: &'a [Isotope],
    pub scans: Range<usize>,
    groups: &'a [[NearestPoints; MAX_ISOTOPES]],
}

impl<'a> IsotopeXics<'a> {
    pub fn new(
        map: &'a IonMap,
        noise: &'a Noise,
        isotopes: &'a [Isotope],
        scans: Range<usize>,
        XicBuffer(groups): &'a mut XicBuffer,
    ) -> Self {
        groups.clear();
        groups.resize(scans.len().div_ceil(LANES), Default::default());
        find_nearest(map, isotopes, &scans, groups);
        Self { map, noise, isotopes, scans, groups }
    }

    /// Only these rows, and up to a few more on each side.
    pub fn around(self, rows: Range<usize>) -> Self {
        let (first, end) = (rows.start / LANES, rows.end.div_ceil(LANES));
        let scan = |group: usize| (self.scans.start + group * LANES).min(self.scans.end);
        Self { scans: scan(first)..scan(end), groups: &self.groups[first..end], ..self }
    }

    /// A reading for each scan, with its time counted from `rt`.
    pub fn read(&self, rt: f64, tolerance: &Tolerance, readings: &mut Readings) {
        read(self, rt, tolerance, readings)
    }

    /// The intensity and the offset of an isotope's point, in a scan counted from the first.
    fn point(&self, row: usize, isotope: usize) -> (f32, f32) {
        let points = &self.groups[row / LANES][isotope];
        (points.intensity[row % LANES], points.offset[row % LANES])
    }

    /// A saturated isotope takes the amount of the lower ones. Returns whether there was any.
    #[cold]
    fn discount_saturated(&self, row: usize, amounts: &mut [Amounts], ceiling: f32) -> bool {
        let at = |row: usize, isotope: usize| self.point(row, isotope).0 / ceiling;
        let (mut saturated, lane) = (false, row % LANES);
        // From the lowest isotope up, so that each is compared with sound ones.
        for isotope in (0..amounts.len()).rev().filter(|&index| at(row, index) > SATURABLE_SHARE) {
            let beside = [row.saturating_sub(1), (row + 1).min(self.scans.len() - 1)];
            let is_clipped = at(row, isotope) > CLIPPED_SHARE
                && beside.iter().all(|&other| at(other, isotope) > CLIPPED_SHARE);
            let lower = amounts[isotope + 1..].iter().take(2);
            let lower = lower.filter(|amounts| amounts.in_tolerance[lane] != 0);
            let (count, least) = lower.fold((0, f32::INFINITY), |(count, least), amounts| {
                (count + 1, least.min(amounts.log[lane]))
            });
            let Amounts { log, sd, .. } = &mut amounts[isotope];
            if is_clipped || (count == 2 && least - log[lane] > SATURATED_LOG_DEFICIT) {
                log[lane] = if count > 0 { least.max(log[lane]) } else { log[lane] };
                (sd[lane], saturated) = (SATURATED_SD, true);
            }
        }
        saturated
    }

    /// The median offset of the points that some of its readings have used. `offsets` is only memory.
    pub fn offset(
        &self,
        readings: &Readings,
        rows: Range<usize>,
        offsets: &mut Vec<(f32, f32)>,
    ) -> Option<f32> {
        let used = rows.flat_map(|row| {
            let floor = self.map.floor[self.scans.start + row];
            set_bits(readings.at(row).clean.into()).map(move |isotope| {
                let (intensity, offset) = self.point(row, isotope);
                (offset, 1.0 / self.noise.position(intensity / floor))
            })
        });
        offsets.clear();
        used.for_each(|pair| offsets.push(pair));
        median_offset(offsets)
    }
}

#[multiversion(targets("x86_64+avx2"))]
fn median_offset(offsets: &mut [(f32, f32)]) -> Option<f32> {
    if !(1..=FEW_OFFSETS).contains(&offsets.len()) {
        return weighted_median(offsets);
    }
    let (mut values, mut weights) = ([f32::INFINITY; FEW_OFFSETS], [0.0; FEW_OFFSETS]);
    for (at, &pair) in offsets.iter().enumerate() {
        (values[at], weights[at]) = pair;
    }
    Some(lanes::weighted_median(&values, &weights, offsets.len()))
}

#[multiversion(targets("x86_64+avx2+bmi1+bmi2"))]
fn find_nearest(
    map: &IonMap,
    isotopes: &[Isotope],
    scans: &Range<usize>,
    groups: &mut [[NearestPoints; MAX_ISOTOPES]],
) {
    for (index, isotope) in isotopes.iter().enumerate() {
        map.visit(
            isotope.position,
            MERGED_DISTANCE,
            scans.clone(),
            #[inline(always)]
            |point| {
                let row = point.scan - scans.start;
                let points = &mut groups[row / LANES][index];
                let intensity = &mut points.intensity[row % LANES];
                let offset = &mut points.offset[row % LANES];
                if *intensity > 0.0 && (point.offset - *offset).abs() < SPLIT_DISTANCE {
                    *intensity += point.intensity;
                } else if *intensity == 0.0 || point.offset.abs() < offset.abs() {
                    (*intensity, *offset) = (point.intensity, point.offset);
                }
            },
        );
    }
}

#[multiversion(targets("x86_64+avx2"))]
fn read(xics: &IsotopeXics<'_>, rt: f64, tolerance: &Tolerance, readings: &mut Readings) {
    let IsotopeXics { map, noise, isotopes, scans, .. } = xics;
    readings.clear(scans.len());
    let mut amounts = [Amounts::default(); MAX_ISOTOPES];
    let amounts = &mut amounts[..isotopes.len()];
    let in_scans = map.rt[scans.clone()].chunks(LANES).zip(map.floor[scans.clone()].chunks(LANES));
    for (points, (times, floors)) in xics.groups.iter().zip(in_scans) {
        let floor: Scans<f32> = from_fn(|lane| floors.get(lane).copied().unwrap_or(1.0));
        let (log_floor, mut raw) = (from_fn(|lane| ln(floor[lane])), [0.0; LANES]);
        for ((amounts, points), isotope) in amounts.iter_mut().zip(points).zip(*isotopes) {
            *amounts = Amounts::new(points, isotope, noise, (&floor, &log_floor), tolerance);
            raw = from_fn(|lane| raw[lane] + points.intensity[lane]);
        }
        let mut saturated = [false; LANES];
        if fold(raw, max) > SATURABLE_SHARE * tolerance.ceiling {
            for (row, saturated) in (readings.rows().end..scans.len()).zip(&mut saturated) {
                *saturated = xics.discount_saturated(row, amounts, tolerance.ceiling);
            }
        }
        let (log_amount, variance, clean) = combine(amounts);
        readings.push_batch(&Batch {
            count: times.len() as u32,
            time: from_fn(|lane| (times.get(lane).unwrap_or(&rt) - rt) as f32),
            log_amount,
            variance,
            clean,
            log_floor,
            saturated,
        });
    }
}

impl Amounts {
    #[inline(always)]
    fn new(
        points: &NearestPoints,
        isotope: &Isotope,
        noise: &Noise,
        (floor, log_floor): (&Scans<f32>, &Scans<f32>),
        tolerance: &Tolerance,
    ) -> Self {
        let over_floor = from_fn(|lane| points.intensity[lane] / floor[lane]);
        let (intensity_sd, position_sd) = noise.deviations::<LANES>(over_floor);
        let ratio_variance = (tolerance.log_ratio_sd * isotope.tolerance_factor).powi(2);
        let position_variance = (tolerance.position_sd * isotope.tolerance_factor).powi(2);
        let mut amounts = Self::default();
        for lane in 0..LANES {
            let intensity = points.intensity[lane];
            let deviation = (intensity_sd[lane].powi(2) + ratio_variance).sqrt();
            let scatter = (position_sd[lane].powi(2) + position_variance).sqrt();
            let distance = (points.offset[lane] - tolerance.offset).abs();
            let (is_missing, is_near) =
                (intensity == 0.0, distance <= MAX_POSITION_SIGMAS * scatter);
            let sigmas = select(is_near, NOISE_OFFSET_SIGMAS, LIMIT_NOISE_OFFSET_SIGMAS);
            let excess = max(distance - sigmas * scatter, 0.0);
            // By the lever rule, the further a centroid has moved, the less of it is this ion's.
            let of_ion = intensity * (1.0 - excess / MERGED_DISTANCE as f32);
            let least =
                select(is_near, MIN_ION_SHARE * intensity, DISPLACED_MIN_FLOORS * floor[lane]);
            let measured_sd = (deviation * deviation + excess * excess).sqrt();
            let sd = select(is_near, measured_sd, deviation + DISPLACED_EXTRA_SD);
            let log =
                select(is_missing, log_floor[lane] + MISSING_LOG_MARGIN, ln(max(of_ion, least)));
            amounts.log[lane] = log - isotope.log_share;
            amounts.sd[lane] = select(is_missing, deviation + MISSING_EXTRA_SD, sd);
            amounts.in_tolerance[lane] = u32::from(is_near & !is_missing);
        }
        amounts
    }
}

/// Each scan's log amount, its variance, and its clean isotopes as bits.
#[inline(always)]
fn combine(amounts: &[Amounts]) -> (Scans<f32>, Scans<f32>, Scans<u32>) {
    let Amounts { log: mut lowest, sd: mut lowest_sd, .. } = amounts[0];
    // Analyzers under-report minor isotopes, so those cannot overrule the two main ones.
    let mut confirmed = [0; LANES];
    for (index, Amounts { log, sd, in_tolerance }) in amounts.iter().enumerate().skip(1) {
        for lane in 0..LANES {
            let upper = log[lane] + AGREEMENT_SIGMAS * sd[lane];
            let is_lower = (upper < lowest[lane] + AGREEMENT_SIGMAS * lowest_sd[lane])
                & (confirmed[lane] == 0);
            lowest[lane] = select(is_lower, log[lane], lowest[lane]);
            lowest_sd[lane] = select(is_lower, sd[lane], lowest_sd[lane]);
        }
        if index == 1 {
            let main = &amounts[0];
            for lane in 0..LANES {
                let limit = CONFIRMATION_SIGMAS * (main.sd[lane] + sd[lane]);
                let agrees = u32::from((main.log[lane] - log[lane]).abs() < limit);
                confirmed[lane] = agrees & main.in_tolerance[lane] & in_tolerance[lane];
            }
        }
    }
    let (mut sum, mut precision, mut clean) = ([0.0; LANES], [0.0; LANES], [0; LANES]);
    for (index, Amounts { log, sd, in_tolerance }) in amounts.iter().enumerate() {
        for lane in 0..LANES {
            let limit = AGREEMENT_SIGMAS * (sd[lane] + lowest_sd[lane]);
            let is_clean =
                in_tolerance[lane] & u32::from((log[lane] - lowest[lane]).abs() <= limit);
            let weight = select(is_clean != 0, 1.0 / (sd[lane] * sd[lane]), 0.0);
            sum[lane] += weight * log[lane];
            precision[lane] += weight;
            clean[lane] |= is_clean << index;
        }
    }
    (
        from_fn(|lane| select(clean[lane] == 0, lowest[lane], sum[lane] / precision[lane])),
        from_fn(|lane| select(clean[lane] == 0, lowest_sd[lane].powi(2), 1.0 / precision[lane])),
        clean,
    )
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::extract::readings::Reading;
    use crate::simulate::{DETECTION_LIMIT, Sample, assert_near, axis};

    const MZ: [f64; 3] = [600.0, 600.5, 601.0];
    const SHARES: [f32; 3] = [0.5, 0.3, 0.2];

    /// The reading and the m/z offset of steady isotopes, each with an offset in peak widths.
    fn read(heights: [f64; 3], offsets: [f64; 3]) -> (Reading, Option<f32>) {
        let plant = |sample: Sample, k: usize| {
            sample.xic(MZ[k] + offsets[k] * axis().fwhm(MZ[k]), |_| heights[k])
        };
        let run = (0..3).fold(Sample::default().xic(500.0, |_| 1e4), plant).record();
        let isotopes = [0, 1, 2].map(|k| Isotope {
            position: run.map.position(MZ[k]),
            log_share: SHARES[k].ln(),
            tolerance_factor: 1.0,
        });
        let (mut buffer, mut readings) = Default::default();
        let xics = IsotopeXics::new(&run.map, &run.noise, &isotopes, 100..120, &mut buffer);
        let tolerance = Tolerance {
            offset: 0.0,
            position_sd: 0.05,
            log_ratio_sd: 0.05,
            ceiling: f32::INFINITY,
        };
        xics.read(100.0, &tolerance, &mut readings);
        (readings.at(0), xics.offset(&readings, readings.rows(), &mut Vec::new()))
    }

    #[test]
    fn isotopes_that_agree_give_the_amount_and_the_offset() {
        let (reading, offset) = read([5e4, 3e4, 2e4], [0.04; 3]);
        assert!(reading.clean == 0b111 && reading.is_confirmed());
        assert_near(reading.log_amount, 1e5f64.ln(), 0.03);
        assert_near(offset.unwrap(), 0.04, 0.01);
    }

    #[test]
    fn an_inflated_or_displaced_isotope_is_left_out() {
        for (heights, offsets) in [([2e5, 3e4, 2e4], [0.0; 3]), ([2e5, 3e4, 2e4], [0.5, 0.0, 0.0])]
        {
            let (reading, _) = read(heights, offsets);
            assert!(reading.clean == 0b110 && !reading.is_confirmed());
            assert_near(reading.log_amount, 1e5f64.ln(), 0.03);
        }
    }

    #[test]
    fn a_missing_minor_isotope_does_not_overrule_the_main_two() {
        let (reading, _) = read([5e4, 3e4, 0.0], [0.0; 3]);
        assert_eq!(reading.clean, 0b011);
        assert_near(reading.log_amount, 1e5f64.ln(), 0.03);
    }

    #[test]
    fn a_missing_main_isotope_limits_the_amount_to_what_could_go_unrecorded() {
        for heights in [[0.0; 3], [0.0, 3e4, 2e4]] {
            let (reading, offset) = read(heights, [0.0; 3]);
            assert_eq!((reading.clean, offset), (0, None));
            let floors = reading.log_amount.exp() * SHARES[0] / DETECTION_LIMIT;
            assert!((1.0..1.5).contains(&floors));
        }
    }
}
