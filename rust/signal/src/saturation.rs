//! Peaks that overload the detector, restored from a heavier isotope that does not.
//!
//! On its flanks, such a peak has its true ratio to the isotope. Towards the top the ratio rises,
//! since only the isotope goes on growing.

use std::ops::Range;

use crate::ion_map::IonMap;
use crate::isotopes::CARBON_13;
use crate::lanes::max;

/// A detector's limit varies with m/z, but a lower share of the run's highest point is not near it.
const NEAR_LIMIT_SHARE: f32 = 0.3;
/// The flanks lie between these shares of the recorded top: clear of any baseline, and of overload.
const FLANK_SHARES: (f32, f32) = (0.03, 0.5);
/// Analyzers under-report an isotope with fewer detection limits, which would look like overload.
const MIN_ISOTOPE_FLOORS: f32 = 8.0;
/// The ratio at the top must exceed that of each flank by this factor, which noise does not give.
const MIN_COMPRESSION: f32 = 1.15;
/// Where the ratios of the two flanks differ by more, another ion lies on the isotope.
const MAX_FLANK_DISAGREEMENT: f32 = 1.3;
/// The charges and the heavier isotopes that are tried.
const MAX_CHARGE: u8 = 4;
const MAX_ISOTOPE: u8 = 3;
/// In peak widths. Overload moves an ion's m/z, and so its isotopes' expected places.
const REACH: f64 = 0.9;

#[derive(Clone, Debug)]
pub(crate) struct Restored {
    pub scans: Range<usize>,
    pub intensities: Vec<f32>,
    /// The ion's position, as the flanks show it.
    pub position: f64,
}

/// The intensity from which the detector may be overloaded.
pub(crate) fn near_limit(map: &IonMap) -> f32 {
    max(NEAR_LIMIT_SHARE * map.highest_intensity(), f32::MIN_POSITIVE)
}

/// The overloaded peaks of an XIC whose `values` begin at the scan `start`.
pub(crate) fn restore(
    map: &IonMap,
    position: f64,
    (start, values): (usize, &[f32]),
    near_limit: f32,
) -> Vec<Restored> {
    let (mut found, mut next) = (Vec::new(), 0);
    while let Some(high) = (next..values.len()).find(|&at| values[at] >= near_limit) {
        let stretch = |least: f32| {
            let is_low = |at: &usize| values[*at] < least;
            (next..high).rfind(is_low).map_or(next, |at| at + 1)
                ..(high..values.len()).find(is_low).unwrap_or(values.len())
        };
        let top = values[stretch(near_limit)].iter().copied().fold(0.0, max);
        let peak = stretch(FLANK_SHARES.0 * top);
        next = peak.end;
        let scans = start + peak.start..start + peak.end;
        found.extend(restore_peak(map, position, scans, &values[peak], near_limit));
    }
    found
}

fn restore_peak(
    map: &IonMap,
    position: f64,
    scans: Range<usize>,
    values: &[f32],
    near_limit: f32,
) -> Option<Restored> {
    let half = FLANK_SHARES.1 * values.iter().copied().fold(0.0, max);
    let is_high = |value: &f32| *value > half;
    let top = values.iter().position(is_high)?..values.iter().rposition(is_high)? + 1;
    let (mut moment, mut total) = (0.0, 0.0);
    map.visit(position, REACH, scans.clone(), |point| {
        if !top.contains(&(point.scan - scans.start)) {
            (moment, total) = (moment + point.offset * point.intensity, total + point.intensity);
        }
    });
    let position = position + f64::from((total > 0.0).then(|| moment / total)?);

    let with_charge = |charge: u8| {
        let step = |isotope: u8| f64::from(isotope) * CARBON_13 / f64::from(charge);
        let trace =
            |isotope| map.xic(map.position(map.mz(position) + step(isotope)), REACH, scans.clone());
        let isotope = (1..=MAX_ISOTOPE).map(trace).find(|it| it.iter().all(|&y| y < near_limit))?;
        let ratio = |part: Range<usize>| {
            let is_clear =
                |at: &usize| isotope[*at] >= MIN_ISOTOPE_FLOORS * map.floor[scans.start + at];
            let sum = |of: &[f32]| part.clone().filter(is_clear).map(|at| of[at]).sum::<f32>();
            (sum(values) > 0.0).then(|| sum(&isotope) / sum(values))
        };
        let (before, after) = (ratio(0..top.start)?, ratio(top.end..values.len())?);
        let apex = top.clone().max_by(|&a, &b| isotope[a].total_cmp(&isotope[b]))?;
        let (low, high) = (before.min(after), before.max(after));
        let is_overloaded = high < MAX_FLANK_DISAGREEMENT * low
            && ratio(apex - 1..apex + 2)? > MIN_COMPRESSION * high;
        let height = |at: usize| {
            if top.contains(&at) {
                max(2.0 * isotope[at] / (low + high), values[at])
            } else {
                values[at]
            }
        };
        is_overloaded.then(|| (0..values.len()).map(height).collect())
    };
    let intensities = (1..=MAX_CHARGE).find_map(with_charge)?;
    Some(Restored { scans, intensities, position })
}
