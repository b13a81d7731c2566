//! Profile spectra to centroids: a Gaussian fit to the raw points around each local maximum.
//!
//! This is the m/z half of the separable 2D peak fit. Doing it while the file streams past keeps a
//! profile run as small in memory as a centroided one.

mod tops;

use multiversion::multiversion;

use self::tops::Top;
use crate::FWHM_PER_SIGMA;
use crate::gaussian::{Gaussian, KERNEL_SIGMAS, unit_gaussian};

// Telling profile from centroids.
/// No analyzer samples more coarsely than this, in Th.
const MAX_STEP: f64 = 0.3;
/// Two steps are even if they differ by less than this share. A profile's step changes slowly.
const STEP_TOLERANCE: f64 = 0.2;
/// The widest step in Th that counts as a profile's, and the share of the signal that must lie on
/// such steps, by what the file declares. Without a label, the step stays under the spacing of
/// isotopes up to charge 7; against the label, only plain evidence counts.
const DECLARED_PROFILE: (f64, f32) = (MAX_STEP, 0.1);
const UNDECLARED: (f64, f32) = (0.14, 0.15);
const DECLARED_CENTROID: (f64, f32) = (0.015, 0.7);
/// A profile point has a neighbour with this share of its height. A centroid's side lobes are
/// evenly spaced too, but far lower.
const MIN_NEIGHBOUR_SHARE: f32 = 0.15;
/// A longer spectrum is sampled, at a prime stride that does not lock onto the points a peak.
const MAX_UNSAMPLED_POINTS: usize = 4000;
const SAMPLING_STRIDE: usize = 7;

// Picking peaks.
/// Points more steps apart are not neighbours: the writer has left out zeros between them.
const MAX_GAP_STEPS: f64 = 2.5;
/// Points nearer than so many steps stay neighbours when the step changes a little.
const SURE_NEIGHBOUR_STEPS: f64 = 1.5;
/// Points that are tested at once.
const BATCH_POINTS: usize = u32::BITS as usize;
/// The step may grow by these factors at one point, in picking and in smoothing. A larger jump is
/// more likely a gap.
const MAX_STEP_GROWTH: f64 = 2.0;
const MAX_SMOOTHING_STEP_GROWTH: f64 = 1.5;
/// Peaks sampled more densely than this a width have jagged tops, and are smoothed to find maxima.
const DENSE_SAMPLES: f64 = 7.0;
/// A peak's width over the kernel's sigma. It widens the peak by under a tenth.
const WIDTH_PER_KERNEL_SIGMA: f64 = 6.0;
/// In samples. It bounds the cost of smoothing.
const MAX_KERNEL_SIGMA: f64 = 30.0;
/// Only a guess at the number of centroids, to size their buffer.
const POINTS_PER_CENTROID: usize = 6;
/// In Th. No ion is lighter than a proton.
const MIN_MZ: f32 = 1.0;
/// Half the peak width of a time-of-flight analyzer, as a share of the m/z.
const MOBILITY_MERGE_TOLERANCE: f32 = 20e-6;

// Measuring widths.
/// Widths kept a spectrum for the instrument model: its highest peak in each of so many parts.
const WIDTH_SAMPLES: usize = 16;
/// A part has at least so many points, so that it can hold a whole peak.
const MIN_PART_POINTS: usize = 32;
/// A peak that spans more than this factor over its points' steps has a gap, and is not measured.
const MAX_SPAN_EXCESS: f64 = 1.2;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Centroid {
    /// Single precision is within 0.06 ppm, far inside any analyzer's scatter.
    pub mz: f32,
    pub intensity: f32,
}

/// A peak's full width at half height.
#[derive(Clone, Copy, Debug)]
pub struct Width {
    pub mz: f64,
    pub fwhm: f64,
}

/// Whether most of the signal lies on evenly spaced points. Files do mislabel their spectra, so
/// the declaration only moves the burden of proof: resolved isotopes are evenly spaced too.
pub fn is_profile(mz: &[f64], intensity: &[f32], declared: Option<bool>) -> bool {
    let (max_step, min_share) = match declared {
        Some(true) => DECLARED_PROFILE,
        None => UNDECLARED,
        Some(false) => DECLARED_CENTROID,
    };
    let (mut even, mut total) = (0.0, 0.0);
    let stride = if mz.len() > MAX_UNSAMPLED_POINTS { SAMPLING_STRIDE } else { 1 };
    for i in (1..mz.len().saturating_sub(1)).step_by(stride) {
        total += intensity[i];
        let flanked =
            || intensity[i - 1].max(intensity[i + 1]) > MIN_NEIGHBOUR_SHARE * intensity[i];
        if step_at(mz, i).is_some_and(|step| step <= max_step && flanked()) {
            even += intensity[i];
        }
    }
    even > min_share * total
}

/// The sampling step at a point whose two neighbours are equally far away.
fn step_at(mz: &[f64], i: usize) -> Option<f64> {
    let (before, after) = (mz[i] - mz[i.checked_sub(1)?], mz.get(i + 1)? - mz[i]);
    ((before - after).abs() < STEP_TOLERANCE * after && after <= MAX_STEP).then_some(after)
}

/// Points that are centroids already.
pub fn keep(mz: &[f64], intensity: &[f32]) -> Vec<Centroid> {
    let mut centroids = Vec::with_capacity(mz.len());
    let all =
        mz.iter().zip(intensity).map(|(&mz, &intensity)| Centroid { mz: mz as f32, intensity });
    centroids.extend(all.filter(|centroid| centroid.intensity > 0.0 && centroid.mz >= MIN_MZ));
    centroids
}

/// One centroid for each ion that ion mobility has spread over many. From the strongest down, a
/// centroid takes in those within half the peak width of a time-of-flight analyzer.
pub fn collapse(centroids: &[Centroid]) -> Vec<Centroid> {
    let mut order: Vec<usize> = (0..centroids.len()).collect();
    order.sort_by(|&a, &b| centroids[b].intensity.total_cmp(&centroids[a].intensity));
    let (mut taken, mut collapsed) = (vec![false; centroids.len()], Vec::new());
    for seed in order {
        if taken[seed] {
            continue;
        }
        let mz = centroids[seed].mz;
        let start =
            centroids.partition_point(|other| other.mz < mz * (1.0 - MOBILITY_MERGE_TOLERANCE));
        let end =
            centroids.partition_point(|other| other.mz <= mz * (1.0 + MOBILITY_MERGE_TOLERANCE));
        let (mut total, mut moment) = (0.0, 0.0);
        for at in (start..end).filter(|&at| !std::mem::replace(&mut taken[at], true)) {
            total += f64::from(centroids[at].intensity);
            moment += f64::from(centroids[at].intensity) * f64::from(centroids[at].mz);
        }
        collapsed.push(Centroid { mz: (moment / total) as f32, intensity: total as f32 });
    }
    collapsed.sort_by(|a, b| a.mz.total_cmp(&b.mz));
    collapsed
}

/// The centroids of a profile spectrum, and the widths of some of its strongest peaks.
pub fn pick(mz: &[f64], intensity: &[f32]) -> (Vec<Centroid>, Vec<Width>) {
    let (widths, samples) = measure_widths(mz, intensity);
    let smoothed =
        (samples > DENSE_SAMPLES).then(|| smooth(mz, intensity, samples / WIDTH_PER_KERNEL_SIGMA));
    let signal = smoothed.as_deref().unwrap_or(intensity);

    // Writers leave out runs of zeros, so a neighbour in the array may be far away in m/z.
    let mut step = (0..mz.len()).find_map(|i| step_at(mz, i)).unwrap_or(0.0);
    let mut tops = Vec::with_capacity(mz.len() / POINTS_PER_CENTROID);
    let mut candidates = Candidates { mz, signal, first: 0, end: 0, step, bits: 0 };
    while let Some(i) = candidates.next(step) {
        let left = i > 0 && signal[i - 1] >= signal[i];
        let right = i + 1 < mz.len() && signal[i + 1] > signal[i];
        if signal[i] <= 0.0
            || (left && mz[i] - mz[i - 1] < MAX_GAP_STEPS * step)
            || (right && mz[i + 1] - mz[i] < MAX_GAP_STEPS * step)
        {
            continue;
        }
        if let Some(local_step) = step_at(mz, i) {
            if left || right {
                // Evenly spaced but beyond the old step: the step has grown across an empty stretch.
                step = step.max(local_step.min(step * MAX_STEP_GROWTH));
                if local_step < MAX_GAP_STEPS * step {
                    continue;
                }
            } else {
                step = local_step;
            }
        }
        tops.push(Top::around(mz, signal, i, MAX_GAP_STEPS * step));
    }
    let mut centroids = tops::centroids(mz, intensity, &tops);
    centroids.retain(|centroid| centroid.intensity > 0.0 && centroid.mz >= MIN_MZ);
    if !centroids.is_sorted_by_key(|centroid| centroid.mz) {
        centroids.sort_by(|a, b| a.mz.total_cmp(&b.mz));
    }
    (centroids, widths)
}

/// The points that may be maxima. It passes over those with a higher neighbour close by, many at a
/// time, since a branch for each point would often be mispredicted.
struct Candidates<'a> {
    mz: &'a [f64],
    signal: &'a [f32],
    /// The points that `bits` stand for, less those given out already, and the step that they assume.
    first: usize,
    end: usize,
    step: f64,
    bits: u32,
}

impl Candidates<'_> {
    /// `step` is the sampling step as known by now.
    #[inline(always)]
    fn next(&mut self, step: f64) -> Option<usize> {
        if MAX_GAP_STEPS * step < SURE_NEIGHBOUR_STEPS * self.step {
            (self.end, self.bits) = (self.first, 0);
        }
        while self.bits == 0 {
            (self.first, self.step) = (self.end, step);
            if self.first >= self.mz.len() {
                return None;
            }
            let around = self.first.wrapping_sub(1)..self.first + BATCH_POINTS + 1;
            (self.end, self.bits) = match (self.mz.get(around.clone()), self.signal.get(around)) {
                (Some(mz), Some(signal)) => {
                    (self.first + BATCH_POINTS, unshaded(mz, signal, SURE_NEIGHBOUR_STEPS * step))
                }
                _ => (self.first + 1, 1),
            };
        }
        let skipped = self.bits.trailing_zeros();
        (self.first, self.bits) = (self.first + skipped as usize + 1, self.bits >> skipped >> 1);
        Some(self.first - 1)
    }
}

/// A bit for each inner point that has signal, and no higher neighbour within `reach`.
#[multiversion(targets("x86_64+avx2"))]
fn unshaded(mz: &[f64], signal: &[f32], reach: f64) -> u32 {
    let (mz, signal, mut bits) = (&mz[..BATCH_POINTS + 2], &signal[..BATCH_POINTS + 2], 0);
    for at in 0..BATCH_POINTS {
        let left = (signal[at] >= signal[at + 1]) & (mz[at + 1] - mz[at] < reach);
        let right = (signal[at + 2] > signal[at + 1]) & (mz[at + 2] - mz[at + 1] < reach);
        bits |= u32::from((signal[at + 1] > 0.0) & !left & !right) << at;
    }
    bits
}

/// Widths of strong peaks across the spectrum, and the samples a width at the strongest of them.
fn measure_widths(mz: &[f64], intensity: &[f32]) -> (Vec<Width>, f64) {
    let part = mz.len().div_ceil(WIDTH_SAMPLES).max(MIN_PART_POINTS);
    let (mut widths, mut samples) = (Vec::new(), Vec::new());
    for (index, values) in intensity.chunks(part).enumerate() {
        // The bits of positive floats rise with their values, and comparing those vectorises.
        let bits = values.iter().map(|value| value.to_bits() as i32).fold(0, i32::max);
        let highest = f32::from_bits(bits as u32);
        let apex = index * part + values.iter().position(|&value| value == highest).unwrap_or(0);
        if let Some((fwhm, step)) = width_at(mz, intensity, apex) {
            widths.push(Width { mz: mz[apex], fwhm });
            samples.push(((fwhm / step) as f32, highest));
        }
    }
    (widths, crate::stats::weighted_median(&mut samples).map_or(0.0, f64::from))
}

/// The width and sampling step of a peak that falls below half height on both sides.
fn width_at(mz: &[f64], intensity: &[f32], apex: usize) -> Option<(f64, f64)> {
    let step = step_at(mz, apex)?;
    let high = |i: &usize| intensity[*i] > 0.5 * intensity[apex];
    let first = (0..apex).rev().find(|i| !high(i))?;
    let last = (apex + 1..mz.len()).find(|i| !high(i))?;
    let unbroken = mz[last] - mz[first] < (last - first + 1) as f64 * step * MAX_SPAN_EXCESS;
    if !unbroken || intensity[first..=last].iter().any(|&value| value > intensity[apex]) {
        return None;
    }
    let fit = Gaussian::fit(mz[apex], (first..=last).map(|i| (mz[i], intensity[i])))?;
    Some((fit.sigma * FWHM_PER_SIGMA, step))
}

/// A Gaussian filter of `sigma` samples, which takes left-out samples as zeros.
fn smooth(mz: &[f64], intensity: &[f32], sigma: f64) -> Vec<f32> {
    let sigma = sigma.min(MAX_KERNEL_SIGMA);
    let reach = (KERNEL_SIGMAS * sigma).ceil() as usize;
    let kernel: Vec<f32> = (0..=reach).map(|k| unit_gaussian(k as f64 / sigma) as f32).collect();
    let mut step = (0..mz.len()).find_map(|i| step_at(mz, i)).unwrap_or(MAX_STEP);
    let value = |i: usize| {
        step = step_at(mz, i)
            .map_or(step, |local_step| local_step.min(MAX_SMOOTHING_STEP_GROWTH * step));
        let near = i.saturating_sub(reach)..(i + reach + 1).min(mz.len());
        let weight = |j: usize| kernel.get(((mz[j] - mz[i]).abs() / step + 0.5) as usize);
        near.filter_map(|j| Some(weight(j)? * intensity[j])).sum()
    };
    (0..mz.len()).map(value).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn profile(peaks: &[(f64, f64)], fwhm: f64, step: f64) -> (Vec<f64>, Vec<f32>) {
        let value = |mz: f64| -> f64 {
            peaks
                .iter()
                .map(|&(centre, height)| {
                    Gaussian { centre, sigma: fwhm / FWHM_PER_SIGMA, height }.at(mz)
                })
                .sum()
        };
        let points = (0..(2.0 / step) as usize)
            .map(|i| 499.5 + i as f64 * step)
            .map(|mz| (mz, value(mz) as f32));
        points.filter(|point| point.1 > 1.0).unzip()
    }

    #[test]
    fn centroids_are_exact_at_any_sampling_with_zeros_left_out() {
        let truth = [(500.0013, 1e6), (500.5031, 3e3), (501.0044, 5e4)];
        for samples in [2.5, 4.0, 12.0] {
            let (mz, intensity) = profile(&truth, 0.01, 0.01 / samples);
            assert!(is_profile(&mz, &intensity, None) && is_profile(&mz, &intensity, Some(false)));
            let (centroids, widths) = pick(&mz, &intensity);
            assert_eq!(centroids.len(), 3);
            for (found, (mz, height)) in centroids.iter().zip(truth) {
                assert!((f64::from(found.mz) - mz).abs() < 1e-4);
                assert!((f64::from(found.intensity) / height - 1.0).abs() < 1e-3);
            }
            assert!(
                !widths.is_empty() && widths.iter().all(|width| (width.fwhm - 0.01).abs() < 1e-4)
            );
        }
    }

    #[test]
    fn no_maximum_is_passed_over_when_the_step_shrinks() {
        // Every point has a higher neighbour, which from the middle on is too far to count.
        let mz: Vec<f64> = (0..300).map(|at| 500.0 + 0.01 * f64::from(at)).collect();
        let signal: Vec<f32> =
            (1..=300).map(|at| if at == 140 { 1e3 } else { at as f32 }).collect();
        let mut points =
            Candidates { mz: &mz, signal: &signal, first: 0, end: 0, step: 0.01, bits: 0 };
        assert_eq!([points.next(0.01), points.next(0.01)], [Some(0), Some(139)]);
        assert!(std::iter::from_fn(|| points.next(0.001)).eq(140..300));
    }

    #[test]
    fn an_isotope_envelope_is_not_a_profile() {
        let mz: Vec<f64> = (0..6).map(|k| 700.0 + f64::from(k) * 0.2).collect();
        let intensity = [5.0, 9.0, 8.0, 5.0, 2.0, 1.0];
        assert!(!is_profile(&mz, &intensity, None) && !is_profile(&mz, &intensity, Some(false)));
    }
}
