//! The peak or feature that a fragment spectrum was taken from.

use std::ops::RangeInclusive;

/// The weight of the squared m/z distance against that in time, both in the peak's sigmas. Centres
/// are known far better in m/z than a spectrum's time says where the apex is.
const MZ_WEIGHT: f64 = 16.0;
/// A spectrum outside a peak's bounds costs as much as one two sigmas from its apex.
const OUTSIDE_BOUNDS_COST: f64 = 4.0;

/// A chromatographic peak or a feature.
#[derive(Clone, Debug)]
pub struct Ms1Peak {
    pub rt: f64,
    pub sigma_mz: f32,
    pub sigma_rt: f32,
    pub bounds: RangeInclusive<f64>,
    pub channel: u32,
    /// 0 if unknown.
    pub charge: i8,
}

/// A fragment spectrum's precursor.
#[derive(Clone, Copy, Debug)]
pub struct Precursor {
    pub mz: f64,
    pub rt: f64,
    pub channel: u32,
    pub charge: i8,
}

/// The nearest peak within the tolerances, given in the peak's sigmas. A peak's bounds count as in
/// reach too, since spectra are often taken on a tail. One of the precursor's charge is preferred.
/// `mz` are the peaks', ascending, and `peak` gives the rest of one.
pub fn nearest(
    mz: &[f64],
    peak: impl Fn(usize) -> Ms1Peak,
    precursor: &Precursor,
    n_sigma_mz: f64,
    n_sigma_rt: f64,
) -> Option<usize> {
    let at = mz.partition_point(|&mz| mz < precursor.mz);
    let mz_distance =
        |index: &usize| (mz[*index] - precursor.mz).abs() / f64::from(peak(*index).sigma_mz);
    let near = |index: &usize| mz_distance(index) <= n_sigma_mz;
    let cost = |index: usize| {
        let peak = peak(index);
        let (delay, inside) = (
            (peak.rt - precursor.rt).abs() / f64::from(peak.sigma_rt),
            peak.bounds.contains(&precursor.rt),
        );
        let other_charge =
            peak.charge != 0 && precursor.charge != 0 && peak.charge != precursor.charge;
        let cost = MZ_WEIGHT * mz_distance(&index).powi(2)
            + delay.min(n_sigma_rt).powi(2)
            + if inside { 0.0 } else { OUTSIDE_BOUNDS_COST };
        (peak.channel == precursor.channel && (inside || delay <= n_sigma_rt)).then_some((
            other_charge,
            cost,
            index,
        ))
    };
    let candidates = (0..at).rev().take_while(near).chain((at..mz.len()).take_while(near));
    candidates
        .filter_map(cost)
        .min_by(|a, b| a.0.cmp(&b.0).then(a.1.total_cmp(&b.1)))
        .map(|best| best.2)
}
