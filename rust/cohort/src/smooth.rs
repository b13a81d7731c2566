//! A robust smooth curve through scattered points.
//!
//! It is a linear spline with a penalty on its second differences (Eilers and Marx, Stat Sci
//! 11:89, 1996). Cross-validation sets the penalty, and outliers are down-weighted in turns. A
//! small penalty on the slope levels the curve off where there are no points.

use mzloom_signal::stats::{SIGMA_PER_MAD, median};

const FOLDS: usize = 5;
const ROUNDS: usize = 4;

pub struct Curve {
    /// The value at each knot.
    pub values: Vec<f64>,
    /// The robust standard deviation of the points around the curve.
    pub scatter: f64,
    /// Each point's residual from a curve that was fitted without it and its nearest neighbours.
    pub held_out: Vec<f64>,
}

/// Weighted normal equations: the three upper bands of the matrix, and the right-hand side.
#[derive(Clone)]
struct System(Vec<[f64; 4]>);

/// A point as the knot before it, its share of the way to the next, and its value.
type Placed = (usize, f64, f64);

/// Fit `(x, y)` points on `segments` equal segments from `start` to `end`. `guess` gives each
/// point's rough residual, which decides who is an outlier in the first round.
pub fn fit(points: &[(f64, f64)], guess: &[f64], start: f64, end: f64, segments: usize) -> Curve {
    let place = |&(x, y): &(f64, f64)| {
        let at = ((x - start) / (end - start)).clamp(0.0, 1.0) * segments as f64;
        let knot = (at as usize).min(segments - 1);
        (knot, at - knot as f64, y)
    };
    let placed: Vec<Placed> = points.iter().map(place).collect();
    let mut residuals = guess.to_vec();
    let scatter = |residuals: &[f64]| {
        SIGMA_PER_MAD
            * median(&mut residuals.iter().map(|residual| residual.abs()).collect::<Vec<_>>())
                .unwrap_or(0.0)
    };
    let (mut values, mut held_out) = (Vec::new(), Vec::new());
    for _ in 0..ROUNDS {
        let scale = 2.0 * scatter(&residuals).max(1e-9);
        let weights: Vec<f64> = residuals
            .iter()
            .map(|residual| (1.0 + (residual / scale).powi(2) / 2.0).powi(-2))
            .collect();
        (values, held_out) = cross_validated(&placed, &weights, segments);
        residuals = placed.iter().map(|point| residual(&values, point)).collect();
    }
    Curve { values, scatter: scatter(&residuals), held_out }
}

fn residual(values: &[f64], &(knot, share, y): &Placed) -> f64 {
    y - values[knot] * (1.0 - share) - values[knot + 1] * share
}

/// The values at the knots, and the held-out residuals.
fn cross_validated(placed: &[Placed], weights: &[f64], segments: usize) -> (Vec<f64>, Vec<f64>) {
    // Neighbours in x stay in one fold: the charge states of a peptide share their error.
    let fold = |&(knot, share, _): &Placed| (3 * knot + (3.0 * share) as usize) % FOLDS;
    let without = |left_out: usize| {
        let mut system = System(vec![[0.0; 4]; segments + 1]);
        for (point, &weight) in
            placed.iter().zip(weights).filter(|(point, _)| fold(point) != left_out)
        {
            system.add(point.0, &[1.0 - point.1, point.1], point.2, weight);
        }
        system
    };
    let folds: Vec<System> = (0..FOLDS).map(without).collect();
    let held_out = |penalty: f64| {
        let curves: Vec<Vec<f64>> =
            folds.iter().map(|system| system.clone().solve(penalty)).collect();
        placed.iter().map(move |point| residual(&curves[fold(point)], point))
    };
    let error = |penalty: f64| -> f64 {
        held_out(penalty).zip(weights).map(|(residual, weight)| weight * residual.powi(2)).sum()
    };
    let penalties =
        (0..16).rev().map(|power| 3f64.powi(power)).map(|penalty| (penalty, error(penalty)));
    let penalty = penalties.min_by(|a, b| a.1.total_cmp(&b.1)).map_or(1.0, |best| best.0);
    (without(FOLDS).solve(penalty), held_out(penalty).collect())
}

impl System {
    /// Add the equation `coefficients . values[first..] = target`.
    fn add(&mut self, first: usize, coefficients: &[f64], target: f64, weight: f64) {
        for (i, a) in coefficients.iter().enumerate() {
            let row = &mut self.0[first + i];
            coefficients[i..].iter().enumerate().for_each(|(band, b)| row[band] += weight * a * b);
            row[3] += weight * a * target;
        }
    }

    fn solve(mut self, penalty: f64) -> Vec<f64> {
        let count = self.0.len();
        // Beyond the outermost points, a slope dies away over about a twentieth of the range.
        let slope_penalty = (penalty * (20.0 / count as f64).powi(2)).min(3.0);
        let has_points = |row: &[f64; 4]| row[0] > 0.0;
        let covered = self.0.iter().position(has_points).unwrap_or(0)
            ..self.0.iter().rposition(has_points).unwrap_or(0);
        for knot in 0..count {
            self.add(knot, &[1.0], 0.0, 1e-9);
            if knot + 1 < count {
                self.add(
                    knot,
                    &[-1.0, 1.0],
                    0.0,
                    if covered.contains(&knot) { 0.01 } else { slope_penalty },
                );
            }
            if knot + 2 < count {
                self.add(knot, &[1.0, -2.0, 1.0], 0.0, penalty);
            }
        }
        let rows = &mut self.0;
        for knot in 0..count {
            let pivot = rows[knot];
            for band in (1..3).filter(|band| knot + band < count) {
                let factor = pivot[band] / pivot[0];
                (band..3)
                    .for_each(|other| rows[knot + band][other - band] -= factor * pivot[other]);
                rows[knot + band][3] -= factor * pivot[3];
            }
        }
        let mut values = vec![0.0; count + 2];
        for (knot, row) in rows.iter().enumerate().rev() {
            values[knot] =
                (row[3] - row[1] * values[knot + 1] - row[2] * values[knot + 2]) / row[0];
        }
        values.truncate(count);
        values
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn follows_a_wave_and_ignores_a_tenth_of_outliers() {
        let truth = |x: f64| 10.0 * (x / 100.0).sin();
        let noise = |i: i32| if i % 10 == 0 { 40.0 } else { (f64::from(i) * 12.9898).sin() };
        let points: Vec<_> =
            (0..1000).map(|i| (f64::from(i), truth(i.into()) + noise(i))).collect();
        let guess: Vec<f64> = points.iter().map(|point| point.1).collect();
        let curve = fit(&points, &guess, 0.0, 1000.0, 50);
        let errors = || {
            (0..)
                .zip(&curve.values)
                .map(|(knot, value)| (value - truth(20.0 * f64::from(knot))).abs())
        };
        assert!(errors().all(|error| error < 1.0) && errors().sum::<f64>() / 51.0 < 0.1);
    }
}
