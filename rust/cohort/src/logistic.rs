//! Logistic regression with a ridge towards prior weights.

use std::array::from_fn;

use multiversion::multiversion;

/// The ridge makes the problem well conditioned, so Newton's method converges in fewer steps. The
/// error that is left is far below the last step.
const MAX_STEPS: usize = 25;
const TOLERANCE: f64 = 1e-3;
/// Most rows are this sure. Leaving them out of the curvature changes the steps, not their end.
const NEGLIGIBLE_VARIANCE: f64 = 1e-5;
/// Most steps are taken on a sample of about this many rows, and only the last few on all.
const SAMPLED_ROWS: usize = 2000;
/// Rows that are added to the curvature together, which saves loading and storing it for each.
const BLOCK: usize = 8;

/// The `weights` end with the intercept.
#[inline]
pub fn log_odds(weights: &[f64], row: &[f32]) -> f64 {
    let terms = weights.iter().zip(row).map(|(weight, &value)| weight * f64::from(value));
    terms.sum::<f64>() + weights[row.len()]
}

/// The weights of the columns, and then the intercept. `values` has one row after another, and the
/// standard deviation around each `prior` weight is 1. The last is the log odds of an average row.
#[multiversion(targets("x86_64+avx2"))]
pub fn fit(values: &[f32], is_positive: &[bool], prior: &[f64]) -> Vec<f64> {
    let (columns, size) = (prior.len() - 1, prior.len());
    let mut centre = vec![0.0; columns];
    for row in values.chunks_exact(columns) {
        centre.iter_mut().zip(row).for_each(|(sum, &value)| *sum += f64::from(value));
    }
    centre.iter_mut().for_each(|sum| *sum /= is_positive.len().max(1) as f64);
    let (mut weights, mut centred) = (vec![0.0; size], vec![1.0; size]);
    let (mut stride, mut steps) = ((is_positive.len() / SAMPLED_ROWS).max(1), 0);
    while stride > 0 {
        let pull = |at: usize| prior[at] - weights[at];
        let mut gradient: Vec<f64> = (0..size).map(pull).collect();
        let mut curvature: Vec<f64> =
            (0..size * size).map(|at| f64::from(at % (size + 1) == 0)).collect();
        let mut block = Vec::with_capacity(BLOCK * size);
        for (row, &is_positive) in values.chunks_exact(columns).zip(is_positive).step_by(stride) {
            for ((centred, &value), centre) in centred.iter_mut().zip(row).zip(&centre) {
                *centred = f64::from(value) - centre;
            }
            let odds = dot(&centred, &weights);
            let chance = 1.0 / (1.0 + (-odds).exp());
            add_scaled(&mut gradient, &centred, f64::from(is_positive) - chance);
            let variance = chance * (1.0 - chance);
            if variance > NEGLIGIBLE_VARIANCE {
                let root = variance.sqrt();
                block.extend(centred.iter().map(|value| root * value));
            }
            if block.len() == BLOCK * size {
                add_products(&mut curvature, &mut block, size);
            }
        }
        add_products(&mut curvature, &mut block, size);
        let step = solve(curvature, gradient);
        add_scaled(&mut weights, &step, 1.0);
        steps += 1;
        if steps == MAX_STEPS || step.iter().all(|step| step.abs() < TOLERANCE) {
            (stride, steps) = (usize::from(stride > 1), 0);
        }
    }
    weights[columns] -=
        weights.iter().zip(centre).map(|(weight, centre)| weight * centre).sum::<f64>();
    weights
}

/// Add each row's product with itself to the upper triangle, and empty the `block`.
#[inline(always)]
fn add_products(matrix: &mut [f64], block: &mut Vec<f64>, size: usize) {
    block.resize(BLOCK * size, 0.0);
    for (at, line) in matrix.chunks_exact_mut(size).enumerate() {
        let line = &mut line[at..];
        let rows: [&[f64]; BLOCK] = from_fn(|row| &block[row * size + at..][..line.len()]);
        let factors = rows.map(|row| row[0]);
        for (column, sum) in line.iter_mut().enumerate() {
            *sum += (0..BLOCK).map(|row| factors[row] * rows[row][column]).sum::<f64>();
        }
    }
    block.clear();
}

/// In four sums side by side, which vectorises.
#[inline(always)]
fn dot(first: &[f64], second: &[f64]) -> f64 {
    let ((a, a_rest), (b, b_rest)) = (first.as_chunks::<4>(), second.as_chunks::<4>());
    let add =
        |sums: [f64; 4], (a, b): (&[f64; 4], &[f64; 4])| from_fn(|at| sums[at] + a[at] * b[at]);
    let rest = a_rest.iter().zip(b_rest).map(|(a, b)| a * b);
    a.iter().zip(b).fold([0.0; 4], add).into_iter().chain(rest).sum()
}

#[inline(always)]
fn add_scaled(sums: &mut [f64], values: &[f64], factor: f64) {
    sums.iter_mut().zip(values).for_each(|(sum, value)| *sum += factor * value);
}

/// Gaussian elimination of a positive definite matrix, of which the upper triangle is given.
fn solve(mut matrix: Vec<f64>, mut right: Vec<f64>) -> Vec<f64> {
    let size = right.len();
    for pivot in 0..size {
        let (upper, lower) = matrix.split_at_mut((pivot + 1) * size);
        let line = &upper[pivot * size..];
        for (row, other) in (pivot + 1..).zip(lower.chunks_exact_mut(size)) {
            let factor = -line[row] / line[pivot];
            add_scaled(&mut other[row..], &line[row..], factor);
            right[row] += factor * right[pivot];
        }
    }
    for (row, line) in matrix.chunks_exact(size).enumerate().rev() {
        let known: f64 = (row + 1..size).map(|at| line[at] * right[at]).sum();
        right[row] = (right[row] - known) / line[row];
    }
    right
}
