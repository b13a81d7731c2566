//! The elution model: an exponential-Gaussian hybrid (Lan and Jorgenson, J Chromatogr A 915:1, 2001).
//! With no tail it is a Gaussian.

use crate::lanes::max;

/// The log height below the apex at which the model levels off, so that residuals stay finite.
const MIN_LOG_HEIGHT: f32 = -12.0;
/// The model is zero where its denominator is not positive; this keeps the division defined there.
const MIN_DENOMINATOR: f32 = 1e-3;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Shape {
    pub sigma: f32,
    /// The exponential's time constant over sigma; negative for a fronting peak.
    pub tail: f32,
}

impl Shape {
    /// The log of the height `delay` seconds after the apex, relative to the apex.
    #[inline(always)]
    pub fn log_at(&self, delay: f32) -> f32 {
        let (z, ratio) = self.in_sigmas(delay);
        max(-z * ratio, MIN_LOG_HEIGHT)
    }

    /// A delay in sigmas, and that over the model's denominator.
    #[inline(always)]
    fn in_sigmas(&self, delay: f32) -> (f32, f32) {
        let z = delay * (1.0 / self.sigma);
        (z, z / max(2.0 + self.tail * z, MIN_DENOMINATOR))
    }

    /// The derivatives of [`Self::log_at`] by the apex time in sigmas, by log sigma and by the
    /// tail.
    #[inline(always)]
    pub(super) fn gradient(&self, delay: f32) -> [f32; 3] {
        let (z, ratio) = self.in_sigmas(delay);
        let slope = 2.0 * ratio - self.tail * ratio * ratio;
        [slope, slope * z, ratio * ratio * z]
    }

    /// The delays before and after the apex at which the log height is `depth` below the apex's.
    pub fn bounds(&self, depth: f32) -> (f32, f32) {
        let skew = depth * self.tail / 2.0;
        let half_width = (skew * skew + 2.0 * depth).sqrt();
        (self.sigma * (skew - half_width), self.sigma * (skew + half_width))
    }

    /// The area under a peak of height 1, by the paper's polynomial.
    pub fn area(&self) -> f32 {
        const TERMS: [f32; 7] =
            [4.0, -6.293_724, 9.232_834, -11.342_91, 9.123_978, -4.173_753, 0.827_797];
        let angle = self.tail.abs().atan();
        let factor = TERMS.iter().rev().fold(0.0, |sum, term| sum * angle + term);
        self.sigma * ((std::f32::consts::PI / 8.0).sqrt() + self.tail.abs()) * factor
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn area_bounds_and_gradient_agree_with_the_curve() {
        for tail in [-0.4, 0.0, 0.5, 2.5] {
            let shape = Shape { sigma: 3.0, tail };
            let integral: f32 =
                (-2000..4000).map(|step| shape.log_at(step as f32 * 0.05).exp() * 0.05).sum();
            assert!((shape.area() / integral - 1.0).abs() < 0.003);
            let (before, after) = shape.bounds(2.0);
            assert!(
                (shape.log_at(before) + 2.0).abs() < 1e-4
                    && (shape.log_at(after) + 2.0).abs() < 1e-4
            );
            let moved = [
                shape.log_at(2.0 - 0.003),
                Shape { sigma: 3.003, tail }.log_at(2.0),
                Shape { tail: tail + 0.001, ..shape }.log_at(2.0),
            ];
            for (derivative, moved) in shape.gradient(2.0).into_iter().zip(moved) {
                assert!((derivative - (moved - shape.log_at(2.0)) / 0.001).abs() < 0.01);
            }
        }
    }
}
