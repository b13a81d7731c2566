//! Statistics of a few values in an array of fixed length, written so that they vectorise.
//!
//! They are always inlined, so that they take the instruction set of the function that calls them.

use std::array::from_fn;

/// The larger and the smaller of two numbers. With no care for NaN, each is one instruction.
#[inline(always)]
pub(crate) fn max(a: f32, b: f32) -> f32 {
    if a > b { a } else { b }
}

#[inline(always)]
pub(crate) fn min(a: f32, b: f32) -> f32 {
    if a < b { a } else { b }
}

/// Both values are computed beforehand, so that the choice needs no branch.
#[inline(always)]
pub(crate) fn select<T>(condition: bool, chosen: T, otherwise: T) -> T {
    std::hint::select_unpredictable(condition, chosen, otherwise)
}

/// `value`, or else 0. For a single float, the compiler would make a branch of [`select`].
#[inline(always)]
pub(crate) fn only_if(condition: bool, value: f32) -> f32 {
    f32::from_bits(value.to_bits() & u32::from(condition).wrapping_neg())
}

/// Combine a multiple of four values, in an order that is the same on every processor.
#[inline(always)]
pub(crate) fn fold<const N: usize>(values: [f32; N], combine: impl Fn(f32, f32) -> f32) -> f32 {
    let (fours, _) = values.as_chunks::<4>();
    let mut four = fours[0];
    for other in &fours[1..] {
        for lane in 0..4 {
            four[lane] = combine(four[lane], other[lane]);
        }
    }
    combine(combine(four[0], four[2]), combine(four[1], four[3]))
}

#[inline(always)]
pub(crate) fn sum<const N: usize>(values: [f32; N]) -> f32 {
    fold(values, |a, b| a + b)
}

/// The lowest and the highest of `values` and one more.
#[inline(always)]
pub(crate) fn extremes(values: &[f32], other: f32) -> (f32, f32) {
    const LANES: usize = 8;
    let Some(last) = values.last_chunk::<LANES>() else {
        return values.iter().fold((other, other), |ends, &at| (min(ends.0, at), max(ends.1, at)));
    };
    let (mut lowest, mut highest) = (*last, *last);
    for values in values.as_chunks::<LANES>().0 {
        for lane in 0..LANES {
            lowest[lane] = min(lowest[lane], values[lane]);
            highest[lane] = max(highest[lane], values[lane]);
        }
    }
    (min(fold(lowest, min), other), max(fold(highest, max), other))
}

/// The value of a rank, from 0, among the first `count`. For so few, comparing all pairs is far
/// quicker than sorting.
#[inline(always)]
pub(crate) fn ranked<const N: usize>(values: &[f32; N], count: usize, rank: usize) -> f32 {
    let mut below = [0i32; N];
    for &other in &values[..count] {
        for lane in 0..N {
            below[lane] += i32::from(other < values[lane]);
        }
    }
    let mut candidates = [0.0; N];
    for lane in 0..N {
        let is_candidate = (below[lane] <= rank as i32) & ((lane as i32) < count as i32);
        candidates[lane] = select(is_candidate, values[lane], f32::NEG_INFINITY);
    }
    fold(candidates, max)
}

/// Of the first `count` values.
#[inline(always)]
pub(crate) fn quantile<const N: usize>(values: &[f32; N], count: usize, share: f64) -> Option<f32> {
    Some(ranked(values, count, (count.checked_sub(1)? as f64 * share + 0.5) as usize))
}

/// The lowest value that has half of the weight at or below it. The weights from `count` on are 0.
#[inline(always)]
pub(crate) fn weighted_median<const N: usize>(
    values: &[f32; N],
    weights: &[f32; N],
    count: usize,
) -> f32 {
    let (mut reached, mut total) = ([0.0; N], 0.0);
    for (&other, &weight) in values[..count].iter().zip(weights) {
        total += weight;
        for lane in 0..N {
            reached[lane] += select(other <= values[lane], weight, 0.0);
        }
    }
    fold::<N>(from_fn(|at| select(reached[at] >= total / 2.0, values[at], f32::INFINITY)), min)
}

/// The places of the ones, from the lowest.
#[inline(always)]
pub(crate) fn set_bits(mut bits: u64) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let bit = (bits != 0).then(|| bits.trailing_zeros() as usize);
        bits &= bits.wrapping_sub(1);
        bit
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::stats;

    /// Whole numbers with ties, which every order sums exactly.
    fn scrambled(seed: usize, limit: usize) -> [f32; 12] {
        from_fn(|at| ((seed + 3) * (at + 1) * (at + seed) % 101 % limit) as f32)
    }

    #[test]
    fn extremes_are_those_of_any_number_of_values() {
        for (seed, count) in (0..40).flat_map(|seed| (0..=12).map(move |count| (seed, count))) {
            let values = &scrambled(seed, 50)[..count];
            let expected = |pick: fn(f32, f32) -> f32| values.iter().copied().fold(25.0, pick);
            assert_eq!(extremes(values, 25.0), (expected(f32::min), expected(f32::max)));
        }
    }

    #[test]
    fn order_statistics_agree_with_sorting() {
        for (seed, count) in (0..40).flat_map(|seed| (1..=12).map(move |count| (seed, count))) {
            let values = scrambled(seed, 9);
            for share in [0.0, 0.25, 0.4, 1.0] {
                let sorted = stats::quantile(&mut values[..count].to_vec(), share);
                assert_eq!(quantile(&values, count, share), sorted);
            }
            let weights =
                from_fn(|at| if at < count { scrambled(seed + 1, 4)[at] + 1.0 } else { 0.0 });
            let mut pairs: Vec<_> = values.into_iter().zip(weights).take(count).collect();
            let sorted = stats::weighted_median(&mut pairs);
            assert_eq!(Some(weighted_median(&values, &weights, count)), sorted);
        }
    }
}
