//! A robust smooth curve through scattered points.
//!
//! It is a linear spline with a penalty on its second differences (Eilers and Marx, Stat Sci
//! 11:89, 1996). Cross-validation sets the penalty, and outliers are down-weighted in turns. A
//! small penalty on the slope levels the curve off where there are no points.

use mzloom_signal::stats::robust_sd;

/// Folds of the cross-validation. Each fit keeps most points, and there are few fits to make.
const FOLDS: usize = 5;
/// Points in the same one of so many parts of a segment share a fold: the charge states of a
/// peptide share their error, and must be held out together.
const PARTS_PER_SEGMENT: usize = 3;
/// The penalties that are tried are so many powers of this factor, from loose to nearly straight.
const PENALTY_STEPS: i32 = 16;
const PENALTY_FACTOR: f64 = 3.0;
/// Rounds of reweighting. The guess starts them near the answer, so a few are enough.
const ROUNDS: usize = 4;
/// A residual of so many robust standard deviations has 4/9 of the weight, which then falls with
/// the fourth power.
const WEIGHT_SCALE_SIGMAS: f64 = 2.0;
/// In the unit of y. It keeps the weights defined if most points fit exactly.
const MIN_SCATTER: f64 = 1e-9;
/// The slope penalties bend the curve's ends by a small share of its rise over a segment. The
/// scatter is taken as at least this share of the steepest rise, so that this makes no outliers.
const MIN_SCATTER_PER_RISE: f64 = 0.01;
/// Beyond the outermost points, a slope dies away over about one of so many parts of the range.
const SLOPE_DECAY_PARTS: f64 = 20.0;
/// The penalty that does so is at most the weight of so many points, or it would bend the fit.
const MAX_OUTER_SLOPE_PENALTY: f64 = 3.0;
/// Penalties on the slope between points and on the values, far below a point's weight of 1. They
/// keep the equations solvable with one point or none.
const INNER_SLOPE_PENALTY: f64 = 0.01;
const RIDGE_PENALTY: f64 = 1e-9;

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
        robust_sd(&mut residuals.iter().map(|residual| residual.abs()).collect::<Vec<_>>())
            .unwrap_or(0.0)
    };
    let (mut values, mut held_out) = (Vec::new(), Vec::new());
    for _ in 0..ROUNDS {
        let rises = values.windows(2).map(|pair: &[f64]| (pair[1] - pair[0]).abs());
        let least = (MIN_SCATTER_PER_RISE * rises.fold(0.0, f64::max)).max(MIN_SCATTER);
        let scale = WEIGHT_SCALE_SIGMAS * scatter(&residuals).max(least);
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
    let fold = |&(knot, share, _): &Placed| {
        (PARTS_PER_SEGMENT * knot + (PARTS_PER_SEGMENT as f64 * share) as usize) % FOLDS
    };
    let in_fold: Vec<usize> = placed.iter().map(fold).collect();
    let mut squares = vec![vec![[0.0; 5]; segments]; FOLDS];
    for ((&(knot, share, y), weight), &fold) in placed.iter().zip(weights).zip(&in_fold) {
        let (left, right) = (1.0 - share, share);
        let terms = [left * left, left * right, right * right, left * y, right * y];
        squares[fold][knot].iter_mut().zip(terms).for_each(|(sum, term)| *sum += weight * term);
    }
    let without = |left_out: usize| {
        let mut rows = vec![[0.0; 4]; segments + 1];
        let kept = squares.iter().enumerate().filter(|(fold, _)| *fold != left_out);
        for (knot, [ll, lr, rr, ly, ry]) in kept.flat_map(|(_, sums)| sums.iter().enumerate()) {
            let [left, right] = [rows[knot], rows[knot + 1]];
            rows[knot] = [left[0] + ll, left[1] + lr, 0.0, left[3] + ly];
            rows[knot + 1] = [right[0] + rr, right[1], 0.0, right[3] + ry];
        }
        System(rows)
    };
    let folds: Vec<System> = (0..FOLDS).map(without).collect();
    let curves = |penalty: f64| -> Vec<Vec<f64>> {
        folds.iter().map(|system| system.clone().solve(penalty)).collect()
    };
    let held_out = |penalty: f64| {
        let curves = curves(penalty);
        placed.iter().zip(&in_fold).map(move |(point, &fold)| residual(&curves[fold], point))
    };
    // The held-out sum of squares, less the part that no curve changes.
    let error = |penalty: f64| -> f64 {
        let of_segment = |(ends, [ll, lr, rr, ly, ry]): (&[f64], &[f64; 5])| {
            let (left, right) = (ends[0], ends[1]);
            left * (ll * left + 2.0 * (lr * right - ly)) + right * (rr * right - 2.0 * ry)
        };
        let curves = curves(penalty);
        let by_segment = curves.iter().zip(&squares).flat_map(|fold| fold.0.windows(2).zip(fold.1));
        by_segment.map(of_segment).sum()
    };
    let penalties = (0..PENALTY_STEPS)
        .rev()
        .map(|power| PENALTY_FACTOR.powi(power))
        .map(|penalty| (penalty, error(penalty)));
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
        let slope_penalty =
            (penalty * (SLOPE_DECAY_PARTS / count as f64).powi(2)).min(MAX_OUTER_SLOPE_PENALTY);
        let has_points = |row: &[f64; 4]| row[0] > 0.0;
        let covered = self.0.iter().position(has_points).unwrap_or(0)
            ..self.0.iter().rposition(has_points).unwrap_or(0);
        for knot in 0..count {
            self.add(knot, &[1.0], 0.0, RIDGE_PENALTY);
            if knot + 1 < count {
                self.add(
                    knot,
                    &[-1.0, 1.0],
                    0.0,
                    if covered.contains(&knot) { INNER_SLOPE_PENALTY } else { slope_penalty },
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
