//! The top of a peak in a profile spectrum, and the centroid that a Gaussian through it gives.

use multiversion::multiversion;

use super::Centroid;
use crate::gaussian::{Gaussian, MAX_OVERSHOOT};
use crate::lanes::{max, min, select};
use crate::stats::{exp, ln};

/// Tops that are fitted at once: one AVX register.
const LANES: usize = 8;

/// Indices of a spectrum's points.
#[derive(Clone, Copy)]
pub(super) struct Top {
    first: usize,
    apex: usize,
    last: usize,
}

impl Top {
    /// The apex's two neighbours, and further points while they fall and stay above half height.
    #[inline]
    pub fn around(mz: &[f64], signal: &[f32], apex: usize, max_gap: f64) -> Self {
        let extends = |from: usize, to: usize| {
            ((mz[to] - mz[from]).abs() < max_gap)
                & ((from == apex)
                    | ((signal[to] <= signal[from]) & (signal[to] > 0.5 * signal[apex])))
        };
        let (mut first, mut last) = (apex, apex);
        while first > 0 && extends(first, first - 1) {
            first -= 1;
        }
        while last + 1 < mz.len() && extends(last, last + 1) {
            last += 1;
        }
        Self { first, apex, last }
    }

    /// By least squares, or as the mean m/z and the highest point if no Gaussian fits.
    fn fit(&self, mz: &[f64], intensity: &[f32]) -> Centroid {
        let points = || (self.first..self.last + 1).map(|at| (mz[at], intensity[at]));
        let highest = points().map(|point| point.1).fold(0.0, max);
        // Equal ion counts have no apex, and rounding would put one anywhere among them.
        let is_flat = points().all(|(_, intensity)| intensity == highest || intensity <= 0.0);
        let sound = |fit: &Gaussian| {
            !is_flat
                && (mz[self.first]..=mz[self.last]).contains(&fit.centre)
                && fit.height < MAX_OVERSHOOT * f64::from(highest)
        };
        if let Some(fit) = Gaussian::fit(mz[self.apex], points()).filter(sound) {
            return Centroid { mz: fit.centre as f32, intensity: fit.height as f32 };
        }
        let weights = || points().map(|(mz, intensity)| (mz, f64::from(intensity.max(0.0))));
        let mean = weights().map(|(mz, weight)| mz * weight).sum::<f64>()
            / weights().map(|point| point.1).sum::<f64>();
        Centroid { mz: mean as f32, intensity: highest }
    }
}

/// A centroid for each top. Most tops have three points, whose Gaussian is exact.
#[multiversion(targets("x86_64+avx2"))]
pub(super) fn centroids(mz: &[f64], intensity: &[f32], tops: &[Top]) -> Vec<Centroid> {
    let mut centroids = Vec::with_capacity(tops.len());
    for tops in tops.chunks(LANES) {
        let [mut before, mut after, mut left, mut middle, mut right] = [[0.0f32; LANES]; 5];
        for (lane, &Top { first, apex, last }) in tops.iter().enumerate() {
            (before[lane], after[lane]) =
                ((mz[first] - mz[apex]) as f32, (mz[last] - mz[apex]) as f32);
            (left[lane], right[lane]) = (intensity[first], intensity[last]);
            middle[lane] = select((first + 1 == apex) & (apex + 1 == last), intensity[apex], 0.0);
        }
        let (mut shifts, mut heights) = ([0.0; LANES], [0.0; LANES]);
        for lane in 0..LANES {
            (shifts[lane], heights[lane]) =
                exact_apex([before[lane], after[lane]], [left[lane], middle[lane], right[lane]]);
        }
        centroids.extend(tops.iter().zip(shifts).zip(heights).map(|((top, shift), height)| {
            Centroid { mz: (mz[top.apex] + f64::from(shift)) as f32, intensity: height }
        }));
    }
    for (centroid, top) in centroids.iter_mut().zip(tops).filter(|pair| pair.0.intensity == 0.0) {
        *centroid = top.fit(mz, intensity);
    }
    centroids
}

/// The apex of the Gaussian through three points, with positions counted from the middle one. Its
/// height is 0 if there is no sound one.
#[inline(always)]
fn exact_apex([before, after]: [f32; 2], [left, middle, right]: [f32; 3]) -> (f32, f32) {
    let (rise, fall) = (ln(left / middle) / before, ln(right / middle) / after);
    let curvature = (fall - rise) / (after - before);
    let slope = fall - curvature * after;
    let shift = -slope / (2.0 * curvature);
    let height = middle * exp(slope * shift / 2.0);
    let is_sound = (min(min(left, middle), right) > 0.0)
        & (curvature < 0.0)
        & (before <= shift)
        & (shift <= after)
        & (height < MAX_OVERSHOOT as f32 * max(max(left, middle), right));
    (shift, select(is_sound, height, 0.0))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::simulate::assert_near;

    #[test]
    fn tops_of_any_length_give_the_gaussian_that_they_lie_on() {
        let mz = [499.994, 499.997, 500.0, 500.004, 500.007];
        let intensity = mz.map(|mz| Gaussian { centre: 500.001, sigma: 0.004, height: 1e6 }.at(mz));
        let tops = [(1, 3), (0, 4), (2, 4)].map(|(first, last)| Top { first, apex: 2, last });
        for centroid in centroids(&mz, &intensity.map(|value| value as f32), &tops.repeat(4)) {
            assert_near(centroid.mz, 500.001, 4e-5);
            assert_near(centroid.intensity, 1e6, 100.0);
        }
    }

    #[test]
    fn a_flat_top_gives_its_middle() {
        for (count, last) in (1..500u16).flat_map(|count| [(count, 2), (count, 3)]) {
            let mz = [749.4213, 749.4331, 749.4452, 749.4569];
            let found = centroids(&mz, &[count.into(); 4], &[Top { first: 0, apex: 1, last }]);
            assert_near(found[0].mz, mz[..=last].iter().sum::<f64>() / (last + 1) as f64, 1e-4);
        }
    }

    #[test]
    fn a_top_that_is_no_gaussian_gives_its_mean_and_its_highest_point() {
        let top = Top { first: 0, apex: 1, last: 2 };
        for (intensity, mean) in [([0.0, 30.0, 10.0], 101.25), ([10.0, 10.0, 30.0], 101.4)] {
            let found = centroids(&[100.0, 101.0, 102.0], &intensity, &[top]);
            assert_eq!(found, [Centroid { mz: mean, intensity: 30.0 }]);
        }
    }
}
