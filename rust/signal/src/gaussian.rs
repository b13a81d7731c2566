//! Gaussian fits as parabolas through log intensities.
//!
//! Weighting each point by its squared intensity undoes the logarithm's magnification of the noise
//! in the flanks (Guo, IEEE Signal Process Mag 28:134, 2011). Points may be unevenly spaced.

use crate::stats::{exp, ln};

/// A fit that overshoots the tallest point by more than this factor has followed noise.
pub(crate) const MAX_OVERSHOOT: f64 = 1.5;
/// A spectrum's or an XIC's smoothing kernel ends at so many standard deviations, with 99% of its
/// area.
pub(crate) const KERNEL_SIGMAS: f64 = 2.5;

/// A Gaussian of height 1, `z` standard deviations from its centre.
#[inline]
pub fn unit_gaussian(z: f64) -> f64 {
    (-0.5 * z * z).exp()
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Gaussian {
    pub centre: f64,
    pub sigma: f64,
    pub height: f64,
}

impl Gaussian {
    pub fn at(&self, x: f64) -> f64 {
        self.height * unit_gaussian((x - self.centre) / self.sigma)
    }

    /// Fit (x, intensity) points, with `near` close to the apex to keep the sums well conditioned.
    /// `None` with fewer than three positive points, or if they do not curve downwards.
    pub fn fit(near: f64, points: impl IntoIterator<Item = (f64, f32)>) -> Option<Self> {
        let (mut moments, mut products, mut count) = ([0.0; 5], [0.0; 3], 0);
        for (x, intensity) in points.into_iter().filter(|point| point.1 > 0.0) {
            let (x, log) = (x - near, f64::from(ln(intensity)));
            let mut term = f64::from(intensity).powi(2);
            for (power, moment) in moments.iter_mut().enumerate() {
                *moment += term;
                if let Some(product) = products.get_mut(power) {
                    *product += term * log;
                }
                term *= x;
            }
            count += 1;
        }
        let [m1, m2, m3, m4] = [1, 2, 3, 4].map(|power| moments[power] / moments[0]);
        let [y0, y1, y2] = products.map(|product| product / moments[0]);
        let (xx, xq, qq) = (m2 - m1 * m1, m3 - m1 * m2, m4 - m2 * m2);
        let (xy, qy) = (y1 - m1 * y0, y2 - m2 * y0);
        let determinant = xx * qq - xq * xq;
        let slope = (xy * qq - qy * xq) / determinant;
        let curvature = (qy * xx - xy * xq) / determinant;
        let intercept = y0 - slope * m1 - curvature * m2;
        (count >= 3).then(|| Self::from_parabola(near, intercept, slope, curvature))?
    }

    fn from_parabola(origin: f64, intercept: f64, slope: f64, curvature: f64) -> Option<Self> {
        let shift = -slope / (2.0 * curvature);
        let height = f64::from(exp((intercept + slope * shift / 2.0) as f32));
        let sigma = (-0.5 / curvature).sqrt();
        (sigma > 0.0 && sigma.is_finite() && height.is_finite()).then_some(Self {
            centre: origin + shift,
            sigma,
            height,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn uneven_points_give_back_their_gaussian() {
        let truth = Gaussian { centre: 1000.3, sigma: 2.5, height: 4e6 };
        let x = [996.0, 999.5, 1000.0, 1002.7, 1003.0];
        let y = x.map(|x| truth.at(x) as f32);
        for count in [3, 5] {
            let fit = Gaussian::fit(1000.0, x.into_iter().zip(y).rev().take(count)).unwrap();
            assert!((fit.centre - 1000.3).abs() < 1e-3 && (fit.sigma - 2.5).abs() < 1e-3);
            assert!((fit.height / 4e6 - 1.0).abs() < 1e-4);
        }
    }

    #[test]
    fn a_valley_or_two_points_fit_nothing() {
        assert_eq!(Gaussian::fit(0.0, [(-1.0, 5.0), (0.0, 1.0), (1.0, 5.0)]), None);
        assert_eq!(Gaussian::fit(0.0, [(-1.0, 5.0), (0.0, 9.0), (1.0, 0.0)]), None);
    }
}
