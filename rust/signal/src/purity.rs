//! How much of what was isolated for fragmenting belongs to the identified peptide.

use mzloom_formats::PROTON;

use crate::ion_map::IonMap;

const CARBON_13: f64 = 1.003_354_8;
const WATER: f64 = 18.010_565;
const AMMONIA: f64 = 17.026_549;
/// Of the m/z: what a calibrated isotope may be off by, unless its peak is wider.
const MIN_TOLERANCE: f64 = 15e-6;
/// In seconds. An MS1 spectrum further away says little of the moment of isolation.
const MAX_SURVEY_DISTANCE: f64 = 10.0;
/// In Th, below and above a fragment. An ion trap chooses the SPS ions, and may take an isotope.
const SPS_REACH: (f64, f64) = (0.4, 0.7);

/// The share of the signal in the `window` that is the ion's isotopes, between the MS1 spectra
/// before and after the time. `None` if they are too far away or show nothing there.
pub fn precursor_purity(
    map: &IonMap,
    (mz, charge): (f64, u8),
    window: (f64, f64),
    time: f64,
) -> Option<f64> {
    let (after, step) = (map.scans_before(time), CARBON_13 / f64::from(charge.max(1)));
    let tolerance = mz * MIN_TOLERANCE.max(0.5 / map.axis.resolution(mz));
    let is_own = |peak: f64| {
        let isotope = ((peak - mz) / step).round().max(0.0);
        (peak - mz - isotope * step).abs() <= tolerance
    };
    let (mut own, mut total) = (0.0, 0.0);
    for &rt in [after.wrapping_sub(1), after].iter().filter_map(|&scan| map.rt.get(scan)) {
        let distance = (rt - time).abs();
        if distance <= MAX_SURVEY_DISTANCE {
            // Weights by inverse distance are a linear interpolation.
            let weight = 1.0 / distance.max(1e-3);
            for (_, peak, intensity) in map.region(window, (rt, rt)) {
                total += weight * f64::from(intensity);
                own += weight * f64::from(intensity) * f64::from(u8::from(is_own(peak)));
            }
        }
    }
    (total > 0.0).then(|| own / total)
}

/// The share of an MS3 spectrum's `sps` ions that are b or y ions of these residues, whole or
/// after a loss of water or ammonia.
pub fn sps_share(residues: &[f64], charge: u8, sps: &[f64]) -> f64 {
    let whole = residues.iter().sum::<f64>() + WATER;
    let prefixes = residues[..residues.len().saturating_sub(1)].iter().scan(0.0, |sum, mass| {
        *sum += mass;
        Some(*sum)
    });
    let fragments: Vec<f64> = prefixes.flat_map(|b| [b, whole - b]).collect();
    let is_own = |&&mz: &&f64| {
        let fits = |mass: f64, charge: u8| {
            (-SPS_REACH.0..=SPS_REACH.1).contains(&(mz - mass / f64::from(charge) - PROTON))
        };
        let mut masses =
            fragments.iter().flat_map(|mass| [0.0, WATER, AMMONIA].map(|it| mass - it));
        masses.any(|mass| (1..charge.max(2)).any(|charge| fits(mass, charge)))
    };
    sps.iter().filter(is_own).count() as f64 / sps.len() as f64
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sps_ions_count_if_they_are_fragments() {
        // PEPTIDE has b3 at 324.155 and y3 at 376.171.
        let residues = [97.0528, 129.0426, 97.0528, 101.0477, 113.0841, 115.0269, 129.0426];
        assert_eq!(sps_share(&residues, 2, &[324.2, 376.1, 350.0, 610.0]), 0.5);
    }
}
