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
/// The charges that are tried.
const MAX_CHARGE: u8 = 4;
/// An isotope may be overloaded too, and is then restored from the next, up to this many times.
const MAX_DEPTH: u8 = 3;
/// In peak widths. Overload moves an ion's m/z, and so its isotopes' expected places.
const REACH: f64 = 0.9;

#[derive(Clone, Debug)]
pub(crate) struct Restored {
    pub scans: Range<usize>,
    /// The ion's position, as the flanks show it.
    pub position: f64,
}

/// The intensity from which the detector may be overloaded.
pub(crate) fn near_limit(map: &IonMap) -> f32 {
    max(NEAR_LIMIT_SHARE * map.highest_intensity(), f32::MIN_POSITIVE)
}

/// Restore the overloaded peaks of an XIC whose `values` begin at the scan `start`.
pub(crate) fn restore(
    map: &IonMap,
    position: f64,
    (start, values): (usize, &mut [f32]),
    near_limit: f32,
) -> Vec<Restored> {
    restore_by_isotopes(map, position, (start, values), near_limit, MAX_DEPTH)
}

fn restore_by_isotopes(
    map: &IonMap,
    position: f64,
    (start, values): (usize, &mut [f32]),
    near_limit: f32,
    depth: u8,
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
        found.extend(restore_peak(map, position, scans, &mut values[peak], near_limit, depth));
    }
    found
}

fn restore_peak(
    map: &IonMap,
    position: f64,
    scans: Range<usize>,
    values: &mut [f32],
    near_limit: f32,
    depth: u8,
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
        let place = map.position(map.mz(position) + CARBON_13 / f64::from(charge));
        let mut isotope = map.xic(place, REACH, scans.clone());
        if depth > 1 {
            restore_by_isotopes(map, place, (scans.start, &mut isotope), near_limit, depth - 1);
        }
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
        is_overloaded.then_some((isotope, (low + high) / 2.0))
    };
    let (isotope, ratio) = (1..=MAX_CHARGE).find_map(with_charge)?;
    top.for_each(|at| values[at] = max(isotope[at] / ratio, values[at]));
    Some(Restored { scans, position })
}
