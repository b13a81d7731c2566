//! Order statistics and robust losses. An order statistic reorders its input, and gives `None` for
//! an empty one.

use std::iter::Sum;
use std::ops::{Div, SubAssign};

use crate::lanes::{max, min};

/// The standard deviation of a normal variable over the median of its absolute value.
pub(crate) const SIGMA_PER_MAD: f64 = 1.4826;
/// Degrees of freedom of the Student's t that models errors. Few give it heavy tails.
pub(crate) const STUDENT_T_DF: f32 = 4.0;
/// The series of ln((1 + z) / (1 - z)) in z, z^3 and z^5, adjusted for the terms that are left out.
const LN_SERIES: [f32; 3] = [2.0, 0.666_556, 0.412_02];
/// Beyond this, the exponential is not a normal `f32`. Within, these terms of its series suffice.
const EXP_RANGE: (f32, f32) = (-87.0, 88.0);
const EXP_SERIES: [f32; 7] = [1.0, 1.0, 1.0 / 2.0, 1.0 / 6.0, 1.0 / 24.0, 1.0 / 120.0, 1.0 / 720.0];
/// The first part has so few bits that its multiples are exact.
const LN_2_PARTS: [f32; 2] = [355.0 / 512.0, (std::f64::consts::LN_2 - 355.0 / 512.0) as f32];

pub fn quantile<T: Copy + Into<f64>>(values: &mut [T], share: f64) -> Option<T> {
    let rank = (values.len().checked_sub(1)? as f64 * share).round() as usize;
    Some(*values.select_nth_unstable_by(rank, |&a, &b| a.into().total_cmp(&b.into())).1)
}

pub fn median<T: Copy + Into<f64>>(values: &mut [T]) -> Option<f64> {
    let (middle, even) = (values.len() / 2, values.len().is_multiple_of(2));
    values.first()?;
    let (below, &mut upper, _) =
        values.select_nth_unstable_by(middle, |&a, &b| a.into().total_cmp(&b.into()));
    let lower = below.iter().map(|&value| value.into()).reduce(f64::max).filter(|_| even);
    Some(lower.map_or(upper.into(), |lower| (lower + upper.into()) / 2.0))
}

/// The value that has half of the weight on either side, from (value, weight) pairs.
pub fn weighted_median(pairs: &mut [(f32, f32)]) -> Option<f32> {
    pairs.sort_unstable_by(|a, b| a.0.total_cmp(&b.0).then(a.1.total_cmp(&b.1)));
    weighted_middle(pairs, |pair| pair.1).map(|pair| pair.0)
}

/// The first of the `sorted` items at which half of their weight is reached.
pub(crate) fn weighted_middle<T, W>(sorted: &[T], weight: impl Fn(&T) -> W) -> Option<&T>
where
    W: From<f32> + Sum + Div<Output = W> + SubAssign + PartialOrd,
{
    let mut left = sorted.iter().map(&weight).sum::<W>() / W::from(2.0);
    let middle = sorted.iter().find(|item| {
        left -= weight(item);
        left <= W::from(0.0)
    });
    middle.or(sorted.last())
}

pub(crate) fn median_of_three(a: f32, b: f32, c: f32) -> f32 {
    min(max(a, b), max(min(a, b), c))
}

/// The standard deviation of normal errors, from the median of their absolute values.
pub fn robust_sd<T: Copy + Into<f64>>(absolute_errors: &mut [T]) -> Option<f64> {
    median(absolute_errors).map(|mad| SIGMA_PER_MAD * mad)
}

/// The step that takes an even sample of at most `most` from `count` items.
#[inline]
pub fn sample_stride(count: usize, most: usize) -> usize {
    count.div_ceil(most).max(1)
}

/// The negative log-likelihood of a standardised error under Student's t, less its value at zero:
/// quadratic near zero, forgiving of outliers.
#[inline]
pub fn student_t_loss(z: f32) -> f32 {
    (STUDENT_T_DF + 1.0) / 2.0 * ln(1.0 + z / STUDENT_T_DF * z)
}

/// The density of a standardised error under that distribution.
#[inline]
pub fn student_t_density(z: f32) -> f32 {
    const AT_ZERO: f32 = 3.0 / 8.0;
    AT_ZERO * exp(-student_t_loss(z))
}

/// The natural log of a positive number, within 2e-6. It inlines, which the library's does not.
#[inline(always)]
pub fn ln(value: f32) -> f32 {
    // Split off the power of two that leaves a factor between the roots of a half and of two.
    let exponent =
        (value.to_bits() as i32 - std::f32::consts::FRAC_1_SQRT_2.to_bits() as i32) >> 23;
    let factor = f32::from_bits((value.to_bits() as i32).wrapping_sub(exponent << 23) as u32);
    let z = (factor - 1.0) / (factor + 1.0);
    let squared = z * z;
    exponent as f32 * std::f32::consts::LN_2
        + z * (LN_SERIES[0] + squared * (LN_SERIES[1] + squared * LN_SERIES[2]))
}

/// The exponential, within 3e-7 of its value. It inlines and vectorises, unlike the library's.
#[inline(always)]
pub(crate) fn exp(value: f32) -> f32 {
    // Adding this leaves the nearest whole number in the lowest bits.
    const ROUNDER: f32 = (3 << 22) as f32;
    let value = max(EXP_RANGE.0, min(EXP_RANGE.1, value));
    let rounded = value * std::f32::consts::LOG2_E + ROUNDER;
    let twos = rounded - ROUNDER;
    let rest = value - twos * LN_2_PARTS[0] - twos * LN_2_PARTS[1];
    // In pairs of terms, which do not wait for each other.
    let (pair, squared) =
        (|power: usize| EXP_SERIES[power] + rest * EXP_SERIES[power + 1], rest * rest);
    let series = pair(0) + squared * (pair(2) + squared * (pair(4) + squared * EXP_SERIES[6]));
    series * f32::from_bits(rounded.to_bits().wrapping_add(127) << 23)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_quick_log_agrees_with_the_library() {
        for value in (-300..300).map(|step| 1.07f32.powi(step)) {
            assert!((ln(value) - value.ln()).abs() < 2e-6 * value.ln().abs().max(1.0), "{value}");
        }
    }

    #[test]
    fn the_quick_exponential_agrees_with_the_library() {
        for value in (-8700..8800).map(|step| step as f32 / 100.0) {
            assert!((f64::from(exp(value)) / f64::from(value).exp() - 1.0).abs() < 3e-7, "{value}");
        }
        assert!(exp(f32::NEG_INFINITY) < 1e-37 && exp(f32::NAN).is_nan());
    }

    #[test]
    fn medians_of_small_samples() {
        assert_eq!(median(&mut [3.0f32, 1.0, 2.0]), Some(2.0));
        assert_eq!(median(&mut [4.0, 1.0, 2.0, 9.0]), Some(3.0));
        assert_eq!(median::<f64>(&mut []), None);
        assert_eq!(weighted_median(&mut [(1.0, 1.0), (7.0, 5.0), (2.0, 1.0)]), Some(7.0));
        assert_eq!(quantile(&mut [5.0, 1.0, 3.0, 2.0, 4.0], 0.25), Some(2.0));
    }
}
