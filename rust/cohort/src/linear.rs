//! Least-squares fits of one design to many rows, each with its own missing values (NaN).
//!
//! Each block of observations, such as a subject, has its own intercept. That is removed by
//! centring, so hundreds of subjects cost no more than one. The other columns are made orthonormal
//! on the observations that the row has.

/// A column with a smaller sum of squares left is determined by the earlier ones.
const RANK_TOLERANCE: f64 = 1e-9;
/// How much of a contrast may lie along such a column, through rounding alone.
const ESTIMABLE_TOLERANCE: f64 = 1e-3;
/// Rounds of [`Design::shared_residuals`]. One is exact for rows that lack the same values, and
/// each further one leaves a fraction of the error.
const SHARING_ROUNDS: usize = 6;

pub struct Design<'a> {
    /// One column after another, each with a value for every observation.
    pub columns: &'a [f64],
    /// Each observation's block, numbered from 0.
    pub blocks: &'a [u32],
    /// For each column in turn, its weight in every contrast.
    pub contrasts: &'a [f64],
}

pub struct Fit {
    /// Each contrast's estimate, and its standard error if the variance were 1. Both are NaN if
    /// the row's values do not determine it.
    pub contrasts: Vec<(f64, f64)>,
    pub variance: f64,
    pub degrees: usize,
}

/// The design on the observations that one row has.
struct Basis {
    present: Vec<usize>,
    blocks: Vec<usize>,
    block_sizes: Vec<f64>,
    /// Orthonormal columns, each with its weight in every contrast.
    axes: Vec<(Vec<f64>, Vec<f64>)>,
    is_estimable: Vec<bool>,
}

impl Design<'_> {
    pub fn fit(&self, row: &[f64]) -> Fit {
        let basis = self.basis(row);
        let mut values: Vec<f64> = basis.present.iter().map(|&at| row[at]).collect();
        let coordinates = basis.remove(&mut values);
        let contrast = |(at, &is_estimable): (usize, &bool)| {
            let weights: Vec<f64> = basis.axes.iter().map(|axis| axis.1[at]).collect();
            let fitted = (dot(&weights, &coordinates), dot(&weights, &weights).sqrt());
            if is_estimable { fitted } else { (f64::NAN, f64::NAN) }
        };
        let intercepts = basis.block_sizes.iter().filter(|&&size| size > 0.0).count();
        let degrees = values.len() - intercepts - basis.axes.len();
        Fit {
            contrasts: basis.is_estimable.iter().enumerate().map(contrast).collect(),
            variance: if degrees > 0 { dot(&values, &values) / degrees as f64 } else { 0.0 },
            degrees,
        }
    }

    /// The one residual for each observation that, taken off all these `rows`, lets the design fit
    /// them best. Each row keeps its own coefficients. It is NaN where no row has a value.
    pub fn shared_residuals(&self, rows: &[f64], weights: &[f64]) -> Vec<f64> {
        let count = self.blocks.len();
        let bases: Vec<Basis> = rows.chunks(count).map(|row| self.basis(row)).collect();
        let mut totals = vec![0.0; count];
        for (basis, weight) in bases.iter().zip(weights) {
            basis.present.iter().for_each(|&at| totals[at] += weight);
        }
        let (mut shared, mut values) = (vec![0.0; count], Vec::with_capacity(count));
        for _ in 0..SHARING_ROUNDS {
            let mut sums = vec![0.0; count];
            for ((basis, row), weight) in bases.iter().zip(rows.chunks(count)).zip(weights) {
                values.clear();
                values.extend(basis.present.iter().map(|&at| row[at] - shared[at]));
                basis.remove(&mut values);
                basis.present.iter().zip(&values).for_each(|(&at, left)| sums[at] += weight * left);
            }
            (0..count).for_each(|at| shared[at] += sums[at] / totals[at]);
        }
        shared
    }

    fn basis(&self, row: &[f64]) -> Basis {
        let present: Vec<usize> = (0..row.len()).filter(|&at| !row[at].is_nan()).collect();
        let blocks: Vec<usize> = present.iter().map(|&at| self.blocks[at] as usize).collect();
        let mut block_sizes = vec![0.0; blocks.iter().max().map_or(0, |last| last + 1)];
        blocks.iter().for_each(|&block| block_sizes[block] += 1.0);
        let count = self.contrasts.len() * row.len() / self.columns.len();
        let is_estimable = vec![true; count];
        let mut basis = Basis { present, blocks, block_sizes, axes: Vec::new(), is_estimable };
        for (column, weights) in self.columns.chunks(row.len()).zip(self.contrasts.chunks(count)) {
            let mut values: Vec<f64> = basis.present.iter().map(|&at| column[at]).collect();
            let mut weights = weights.to_vec();
            for (coordinate, axis) in basis.remove(&mut values).into_iter().zip(&basis.axes) {
                subtract(&mut weights, coordinate, &axis.1);
            }
            let squares = dot(&values, &values);
            if squares > RANK_TOLERANCE {
                values.iter_mut().chain(&mut weights).for_each(|value| *value /= squares.sqrt());
                basis.axes.push((values, weights));
            } else {
                for (is_estimable, weight) in basis.is_estimable.iter_mut().zip(weights) {
                    *is_estimable &= weight.abs() < ESTIMABLE_TOLERANCE;
                }
            }
        }
        basis
    }
}

impl Basis {
    /// Turn values into their residuals, and return their coordinate on each axis.
    fn remove(&self, values: &mut [f64]) -> Vec<f64> {
        let mut means = vec![0.0; self.block_sizes.len()];
        self.blocks.iter().zip(&*values).for_each(|(&block, value)| means[block] += value);
        means.iter_mut().zip(&self.block_sizes).for_each(|(mean, size)| *mean /= size);
        self.blocks.iter().zip(&mut *values).for_each(|(&block, value)| *value -= means[block]);
        let along = |(axis, _): &(Vec<f64>, Vec<f64>)| {
            let coordinate = dot(values, axis);
            subtract(values, coordinate, axis);
            coordinate
        };
        self.axes.iter().map(along).collect()
    }
}

fn dot(a: &[f64], b: &[f64]) -> f64 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}

fn subtract(values: &mut [f64], times: f64, other: &[f64]) {
    values.iter_mut().zip(other).for_each(|(value, other)| *value -= times * other);
}

#[cfg(test)]
mod tests {
    use super::*;

    const NAN: f64 = f64::NAN;
    const GROUPS: [f64; 12] = [1., 1., 1., 0., 0., 0., 0., 0., 0., 1., 1., 1.];

    fn design(blocks: &[u32]) -> Design<'_> {
        Design { columns: &GROUPS, blocks, contrasts: &[1.0, -1.0] }
    }

    #[test]
    fn two_groups_give_the_numbers_of_a_t_test() {
        let fit = design(&[0; 6]).fit(&[4.0, 5.0, 6.0, 1.0, NAN, 3.0]);
        let (estimate, error) = fit.contrasts[0];
        assert!((estimate - 3.0).abs() < 1e-12 && (error * error - 5.0 / 6.0).abs() < 1e-12);
        assert!((fit.variance - 4.0 / 3.0).abs() < 1e-12 && fit.degrees == 3);
    }

    #[test]
    fn pairs_count_only_where_both_values_are_there() {
        let design = design(&[0, 1, 2, 0, 1, 2]);
        let fit = design.fit(&[11.0, 23.0, 99.0, 10.0, 20.0, NAN]);
        assert!((fit.contrasts[0].0 - 2.0).abs() < 1e-12 && fit.degrees == 1);
        assert!(design.fit(&[1.0, 2.0, NAN, NAN, NAN, 3.0]).contrasts[0].0.is_nan());
        assert!(design.fit(&[NAN; 6]).contrasts[0].0.is_nan());
    }

    #[test]
    fn a_shared_residual_is_found_whatever_each_row_lacks() {
        let rows = [[9.0, 10.0, 11.0, 2.0, 0.0, NAN], [NAN, 5.0, 6.0, 8.0, 6.0, NAN]];
        let shared = design(&[0; 6]).shared_residuals(rows.as_flattened(), &[1.0, 1.0]);
        let steps = [shared[1] - shared[0], shared[2] - shared[1], shared[4] - shared[3]];
        assert!(steps.iter().zip([1.0, 1.0, -2.0]).all(|(step, it)| (step - it).abs() < 1e-3));
        assert!(shared[5].is_nan());
    }
}
