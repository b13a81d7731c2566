//! Gaussian smoothing of an XIC, normalised so that unevenly spaced scans do not show.

use std::ops::Range;

use multiversion::multiversion;

use crate::gaussian::{KERNEL_SIGMAS, unit_gaussian};
use crate::xic::Xic;

/// Scans that are smoothed at once: two AVX registers.
const LANES: usize = 16;

pub(crate) struct Smoother {
    /// For each scan, the scans that its kernel covers.
    kernels: Vec<Range<usize>>,
    groups: Vec<Group>,
    /// The most scans that any kernel has on one side.
    reach: usize,
    noise_gains: Vec<f32>,
}

/// The kernels of [`LANES`] scans. They start so many scans `before` their own, and each row of
/// `weights` goes one scan further.
struct Group {
    before: usize,
    weights: Vec<[f32; LANES]>,
}

/// The smoothed values of the scans whose kernel lies within an XIC's window.
#[derive(Default)]
pub(crate) struct Smoothed {
    scans: Range<usize>,
    /// Whole groups, from that of the first scan on.
    groups: Vec<[f32; LANES]>,
    /// The XIC between zeros, so that every lane can read its whole kernel.
    padded: Vec<f32>,
}

impl Smoother {
    pub fn new(rt: &[f64], sigma: f64) -> Self {
        let reach = KERNEL_SIGMAS * sigma;
        let kernel = |&centre: &f64| {
            rt.partition_point(|&time| time < centre - reach)
                ..rt.partition_point(|&time| time <= centre + reach)
        };
        let kernels: Vec<_> = rt.iter().map(kernel).collect();
        let (mut groups, mut noise_gains, mut widest) = (Vec::new(), Vec::new(), 0);
        for first in (0..rt.len()).step_by(LANES) {
            let scans = || first..(first + LANES).min(rt.len());
            let before = scans().map(|scan| scan - kernels[scan].start).max().unwrap_or(0);
            let after = scans().map(|scan| kernels[scan].end - scan).max().unwrap_or(0);
            let mut weights = vec![[0.0; LANES]; before + after];
            for (lane, scan) in scans().enumerate() {
                let weight = |other: usize| unit_gaussian((rt[other] - rt[scan]) / sigma) as f32;
                let total: f32 = kernels[scan].clone().map(weight).sum();
                for other in kernels[scan].clone() {
                    weights[other + before - scan][lane] = weight(other) / total;
                }
                noise_gains.push(weights.iter().map(|row| row[lane].powi(2)).sum::<f32>().sqrt());
            }
            widest = widest.max(before).max(after);
            groups.push(Group { before, weights });
        }
        Self { kernels, groups, reach: widest, noise_gains }
    }

    pub fn smooth(&self, xic: &Xic, smoothed: &mut Smoothed) {
        let window = xic.scans();
        let kernels = &self.kernels[window.clone()];
        let before = kernels.iter().take_while(|kernel| kernel.start < window.start).count();
        let after = kernels[before..].iter().rev().take_while(|kernel| kernel.end > window.end);
        let scans = window.start + before..window.end - after.count();
        let groups = &self.groups[scans.start / LANES..scans.end.div_ceil(LANES)];
        smoothed.groups.resize(groups.len(), [0.0; LANES]);
        let margin = self.reach + LANES;
        let first = margin + scans.start / LANES * LANES - window.start;
        smoothed.padded.clear();
        smoothed.padded.resize(window.len() + 2 * margin, 0.0);
        smoothed.padded[margin..][..window.len()].copy_from_slice(xic.values(window));
        weighted_sums(groups, &smoothed.padded, first, &mut smoothed.groups);
        smoothed.scans = scans;
    }

    /// The share of the standard deviation of single points that is left after smoothing.
    pub fn noise_gain(&self, scan: usize) -> f32 {
        self.noise_gains[scan]
    }
}

/// The first group's first scan is `values[first]`.
#[multiversion(targets("x86_64+avx2"))]
fn weighted_sums(groups: &[Group], values: &[f32], first: usize, sums: &mut [[f32; LANES]]) {
    for (number, (group, sums)) in groups.iter().zip(sums).enumerate() {
        let values = &values[first + number * LANES - group.before..];
        let mut total = [0.0; LANES];
        for (weights, values) in group.weights.iter().zip(values.windows(LANES)) {
            for lane in 0..LANES {
                total[lane] += values[lane] * weights[lane];
            }
        }
        *sums = total;
    }
}

impl Smoothed {
    /// `None` if the run has no such scan, or if its kernel reaches outside the window.
    #[inline]
    pub fn at(&self, scan: usize) -> Option<f32> {
        let first = self.scans.start / LANES * LANES;
        self.scans.contains(&scan).then(|| self.groups.as_flattened()[scan - first])
    }

    /// The values of at most so many scans on one side of `from`, which is one of its scans.
    /// They are in order of time.
    #[inline]
    pub fn beside(&self, from: usize, direction: isize, most: usize) -> &[f32] {
        let (start, end) = (self.scans.start, self.scans.end);
        let scans = if direction < 0 {
            from.saturating_sub(most).max(start)..from
        } else {
            from + 1..most.saturating_add(from + 1).min(end)
        };
        let first = start / LANES * LANES;
        &self.groups.as_flattened()[scans.start - first..scans.end - first]
    }

    /// The scans on one side of `from` with their values, as far as there are any.
    #[inline]
    pub fn walk(&self, from: usize, direction: isize) -> impl Iterator<Item = (usize, f32)> {
        let (start, mut scan) = (self.scans.start, from);
        let values = self.groups.as_flattened().get(start % LANES..).unwrap_or_default();
        let values = &values[..self.scans.len()];
        std::iter::from_fn(move || {
            scan = scan.wrapping_add_signed(direction);
            Some((scan, *values.get(scan.wrapping_sub(start))?))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::simulate::{Sample, assert_near};

    #[test]
    fn every_window_gives_the_gaussian_weighted_mean() {
        let run = Sample::default().xic(500.0, |rt| 2e4 + 1e4 * (rt / 3.0).sin()).record();
        let (rt, sigma) = (&run.map.rt, 1.7);
        let (smoother, mut xic) = (Smoother::new(rt, sigma), Xic::default());
        let mut smoothed = Smoothed::default();
        for window in [0..rt.len(), 13..61, 40..43, 16..16] {
            xic.extract(&run.map, &run.noise, run.map.position(500.0), window.clone());
            smoother.smooth(&xic, &mut smoothed);
            for scan in 0..rt.len() {
                let z = |other: usize| (rt[other] - rt[scan]) / sigma;
                let near = || (0..rt.len()).filter(|&other| z(other).abs() <= KERNEL_SIGMAS);
                assert_eq!(smoothed.at(scan).is_some(), near().all(|at| window.contains(&at)));
                let Some(value) = smoothed.at(scan) else { continue };
                let sum: f64 = near().map(|at| unit_gaussian(z(at)) * f64::from(xic.at(at))).sum();
                assert_near(value, sum / near().map(|at| unit_gaussian(z(at))).sum::<f64>(), 0.05);
            }
        }
    }
}
