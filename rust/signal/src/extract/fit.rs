//! Fitting the elution model to an ion's readings, in log space.
//!
//! 1. [`search`](super::search::search) slides the expected shape along the readings and keeps the best-scoring apex.
//! 2. [`refine`] fits height, apex, width and tail by iteratively reweighted least squares, with
//!    Student's t priors around the expected values.
//!
//! The loss is asymmetric: a reading above the model is probably interference and soon loses its
//! weight, while one below the model counts for longer. An upper limit counts only when exceeded.
//!
//! A *depth* is a distance below the apex in natural logs: depth 1 is at 37% of the height.

use std::ops::Range;

use multiversion::multiversion;

use super::readings::{LANES, Reading, Readings};
use super::shape::Shape;
use crate::lanes::{min, select, sum};
use crate::stats::{STUDENT_T_DF, exp, ln};

// The error of the model, and the weights of residuals.
/// The standard deviation of the model's log height at the apex: no real peak has exactly its
/// shape.
pub(super) const APEX_MODEL_SD: f32 = 0.04;
/// The squared standardised residual at which a reading that may be interference has a quarter of
/// its weight. From there the weight falls with the fourth power.
const INTERFERENCE_Z_SQUARED: f32 = 6.0;
/// The squared standardised residual at which any other reading has half of its weight.
const HALF_WEIGHT_Z_SQUARED: f32 = 8.0;

// The fit.
/// The model is fitted down to this depth (6%). Lower down, tails and neighbours take over.
pub(super) const FIT_DEPTH: f32 = 2.8;
/// Gauss-Newton steps: enough to shrink the extra variance, and a bound on the time for one ion.
const MIN_ROUNDS: usize = 3;
const MAX_ROUNDS: usize = 8;
/// The first round's extra variance, in squared logs; each round has a quarter of the last one's.
/// It lets the shape move away from the expected one before readings are rejected as outliers.
const FIRST_EXTRA_VARIANCE: f32 = 0.05;
/// The prior of the log height is nearly flat. It only keeps the equations solvable.
const LOG_HEIGHT_PRIOR_SD: f32 = 10.0;
/// A prior's standard deviation of zero fixes its parameter; this keeps its weight finite.
const MIN_PRIOR_SD: f32 = 1e-3;
/// Down to this depth (37%), a reading whose main isotopes agree is not taken for interference.
/// Further down it could be an isomer on the flank.
const CONFIRMED_DEPTH: f32 = 1.0;
/// The largest step of a parameter, in logs or sigmas: the linearised model holds no further.
const MAX_STEP: f32 = 0.5;
/// Steps below this, in the same units, change the area by about 1% and end the fit.
const CONVERGED_STEP: f32 = 0.01;
/// The fitted width over the expected one, which keeps the fit off spikes and background.
const WIDTH_RATIO_RANGE: (f32, f32) = (0.2, 5.0);
/// Limits of [`Shape::tail`]. Chromatographic peaks tail far more than they front.
const TAIL_RANGE: (f32, f32) = (-0.8, 3.0);
/// The derivatives of the log area by log height, apex, log width and, roughly, the tail.
const AREA_SENSITIVITY: [f32; 4] = [1.0, 0.0, 1.0, 0.1];

#[derive(Clone, Copy, Debug)]
pub(super) struct Model {
    pub log_height: f32,
    /// Seconds from the expected apex.
    pub apex: f32,
    pub shape: Shape,
}

/// What is expected before looking: standard deviations around the expected apex and shape.
#[derive(Clone, Copy, Debug)]
pub struct Prior {
    pub shape: Shape,
    /// In seconds.
    pub rt_sd: f32,
    pub log_width_sd: f32,
    /// 0 keeps the expected tail.
    pub tail_sd: f32,
}

impl Model {
    #[inline(always)]
    pub fn log_at(&self, time: f32) -> f32 {
        self.log_height + self.shape.log_at(time - self.apex)
    }

    /// Of the rows `within`, those down to `depth` below the apex.
    #[inline]
    pub fn rows(&self, readings: &Readings, within: &Range<usize>, depth: f32) -> Range<usize> {
        let ((before, after), times) =
            (self.shape.bounds(depth), &readings.times()[within.clone()]);
        let row =
            |delay: f32| within.start + times.partition_point(|&time| time < self.apex + delay);
        row(before)..row(after)
    }

    /// A reading's residual and its variance. The model's error grows down the flanks.
    #[inline(always)]
    pub fn residual(&self, reading: &Reading, flank_error: f32) -> (f32, f32) {
        let log_shape = self.shape.log_at(reading.time - self.apex);
        let residual = reading.log_amount - self.log_height - log_shape;
        let residual = select(reading.clean == 0, min(residual, 0.0), residual);
        (residual, reading.variance + (APEX_MODEL_SD - flank_error * log_shape).powi(2))
    }
}

/// The weight of a residual, from 1 down.
#[inline(always)]
pub(super) fn robust_weight(residual: f32, variance: f32, confirmed: bool) -> f32 {
    let may_be_interference = (residual > 0.0) & !confirmed;
    let scale =
        variance * select(may_be_interference, INTERFERENCE_Z_SQUARED, HALF_WEIGHT_Z_SQUARED);
    let weight = scale / (scale + residual * residual);
    weight * select(may_be_interference, weight, 1.0)
}

/// Reweighted Gauss-Newton steps on height, apex, width and tail, with the readings `within`.
/// Returns the variance of the log area too.
#[multiversion(targets("x86_64+avx2"))]
pub(super) fn refine(
    readings: &Readings,
    within: &Range<usize>,
    start: Model,
    prior: &Prior,
    flank_error: f32,
) -> (Model, f32) {
    let mut model = start;
    let mut area_variance = f32::INFINITY;
    for round in 0..MAX_ROUNDS {
        let shape = model.shape;
        let prior_sds =
            [LOG_HEIGHT_PRIOR_SD, prior.rt_sd / shape.sigma, prior.log_width_sd, prior.tail_sd];
        let deviations = [
            0.0,
            model.apex / shape.sigma,
            ln(shape.sigma / prior.shape.sigma),
            shape.tail - prior.shape.tail,
        ];
        let extra_variance = FIRST_EXTRA_VARIANCE / (1 << (2 * round)) as f32;
        let rows = model.rows(readings, within, FIT_DEPTH);
        let mut system = normal_equations(readings, rows, &model, flank_error, extra_variance);
        for i in 0..4 {
            let sd = prior_sds[i].max(MIN_PRIOR_SD);
            let weight = (1.0 + 1.0 / STUDENT_T_DF)
                / (sd * sd + deviations[i] * deviations[i] / STUDENT_T_DF);
            system[i][i] += weight;
            system[i][4] -= weight * deviations[i];
            system[i][5] = AREA_SENSITIVITY[i];
        }
        let solved = solve(system);
        let step = solved.map(|row| row[4].clamp(-MAX_STEP, MAX_STEP));
        area_variance =
            solved.iter().zip(AREA_SENSITIVITY).map(|(row, weight)| row[5] * weight).sum();
        model.log_height += step[0];
        model.apex += step[1] * shape.sigma;
        model.shape.sigma = (shape.sigma * exp(step[2])).clamp(
            WIDTH_RATIO_RANGE.0 * prior.shape.sigma,
            WIDTH_RATIO_RANGE.1 * prior.shape.sigma,
        );
        model.shape.tail = if prior.tail_sd > 0.0 {
            (shape.tail + step[3]).clamp(TAIL_RANGE.0, TAIL_RANGE.1)
        } else {
            shape.tail
        };
        if round + 1 >= MIN_ROUNDS && step.iter().all(|step| step.abs() < CONVERGED_STEP) {
            break;
        }
    }
    (model, area_variance)
}

/// A row for each parameter: the normal matrix, the gradient, and the area's sensitivity to it.
type System = [[f32; 6]; 4];

/// What the readings add to the matrix and to the gradient.
#[inline(always)]
fn normal_equations(
    readings: &Readings,
    rows: Range<usize>,
    model: &Model,
    flank_error: f32,
    extra_variance: f32,
) -> System {
    let mut sums = [[[0.0f32; LANES]; 5]; 4];
    for first in rows.clone().step_by(LANES) {
        let batch = readings.batch(first..rows.end);
        let (mut weights, mut terms) = ([0.0; LANES], [[1.0; LANES]; 5]);
        for lane in 0..LANES {
            let reading = batch.at(lane);
            let (residual, variance) = model.residual(&reading, flank_error);
            let is_confirmed =
                reading.is_confirmed() & (reading.log_amount > model.log_height - CONFIRMED_DEPTH);
            let variance = variance + extra_variance;
            let counts = batch.has(lane) & ((reading.clean != 0) | (residual != 0.0));
            weights[lane] =
                select(counts, robust_weight(residual, variance, is_confirmed) / variance, 0.0);
            [terms[1][lane], terms[2][lane], terms[3][lane]] =
                model.shape.gradient(select(counts, reading.time - model.apex, 0.0));
            terms[4][lane] = select(counts, residual, 0.0);
        }
        for row in 0..4 {
            for column in row..5 {
                for lane in 0..LANES {
                    sums[row][column][lane] +=
                        weights[lane] * terms[row][lane] * terms[column][lane];
                }
            }
        }
    }
    let mut system = System::default();
    for row in 0..4 {
        for column in 0..5 {
            system[row][column] = sum(sums[row.min(column)][row.max(column)]);
        }
    }
    system
}

/// Gauss-Jordan elimination; the matrix is positive definite, so it needs no pivoting.
#[inline(always)]
fn solve(mut system: System) -> System {
    for pivot in 0..4 {
        let unit = system[pivot].map(|cell| cell / system[pivot][pivot]);
        for row in &mut system {
            let factor = row[pivot];
            row.iter_mut().zip(unit).for_each(|(cell, unit)| *cell -= factor * unit);
        }
        system[pivot] = unit;
    }
    system
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::extract::search::search;
    use crate::simulate::assert_near;

    const GAUSSIAN: Shape = Shape { sigma: 3.0, tail: 0.0 };
    const PRIOR: Prior = Prior { shape: GAUSSIAN, rt_sd: 5.0, log_width_sd: 0.3, tail_sd: 0.5 };
    const START: Model = Model { log_height: 9.7, apex: 0.0, shape: GAUSSIAN };

    /// One a second, each from three isotopes.
    fn readings(amount: impl Fn(f32) -> f32) -> Readings {
        let reading = |time: f32| Reading {
            time,
            log_amount: amount(time).max(1.0).ln(),
            variance: 0.001,
            clean: 0b111,
            log_floor: 0.0,
            saturated: false,
        };
        (-60i16..=60).map(f32::from).map(reading).collect()
    }

    fn changed(readings: Readings, change: impl FnMut(Reading) -> Reading) -> Readings {
        readings.iter(readings.rows()).map(change).collect()
    }

    fn fitted(readings: &Readings, prior: &Prior, flank_error: f32) -> (Model, f32) {
        refine(readings, &readings.rows(), START, prior, flank_error)
    }

    /// The exponential-Gaussian hybrid as its paper writes it, with a log height of 10.
    fn peak(apex: f32, sigma: f32, tau: f32) -> impl Fn(f32) -> f32 {
        move |time| {
            let denominator = 2.0 * sigma * sigma + tau * (time - apex);
            if denominator > 0.0 { (10.0 - (time - apex).powi(2) / denominator).exp() } else { 0.0 }
        }
    }

    #[test]
    fn the_search_finds_the_apex_and_its_height() {
        for apex in [-12.0, 0.0, 7.0] {
            let model = search(&readings(peak(apex, 3.0, 0.0)), &PRIOR, 20.0).unwrap();
            assert_eq!(model.apex, apex);
            assert_near(model.log_height, 10.0, 1e-3);
        }
    }

    #[test]
    fn of_two_equal_peaks_the_search_takes_the_one_nearer_the_expected_time() {
        for side in [-1.0, 1.0] {
            let (near, far) = (peak(6.0 * side, 3.0, 0.0), peak(-15.0 * side, 3.0, 0.0));
            let model = search(&readings(|time| near(time) + far(time)), &PRIOR, 20.0).unwrap();
            assert_eq!(model.apex, 6.0 * side);
        }
    }

    #[test]
    fn upper_limits_alone_give_no_apex() {
        let limits = changed(readings(peak(0.0, 3.0, 0.0)), |row| Reading { clean: 0, ..row });
        assert!(search(&limits, &PRIOR, 20.0).is_none());
    }

    #[test]
    fn the_fit_recovers_height_apex_width_and_tail() {
        for (apex, sigma, tail) in [(0.4, 3.0, 0.0), (-0.5, 4.0, 0.6), (0.3, 2.4, -0.2)] {
            let (model, _) = fitted(&readings(peak(apex, sigma, sigma * tail)), &PRIOR, 0.1);
            assert_near(model.log_height, 10.0, 0.02);
            assert_near(model.apex, apex.into(), 0.1);
            assert_near(model.shape.sigma / sigma, 1.0, 0.02);
            assert_near(model.shape.tail, tail.into(), 0.06);
        }
    }

    #[test]
    fn inflated_scans_do_not_raise_the_fit() {
        let inflated = changed(readings(peak(0.0, 3.0, 0.0)), |row| match row.time {
            1.0..=3.0 => Reading { log_amount: row.log_amount + 1.0, clean: 0b1, ..row },
            _ => row,
        });
        let (model, _) = fitted(&inflated, &PRIOR, 0.1);
        assert_near(model.log_height, 10.0, 0.02);
        assert_near(model.shape.sigma, 3.0, 0.05);
    }

    /// With the shape fixed and no error on the flanks, the log area is a plain mean.
    #[test]
    fn the_variance_of_the_area_is_that_of_a_mean() {
        let fixed = Prior { rt_sd: 0.0, log_width_sd: 0.0, tail_sd: 0.0, ..PRIOR };
        let readings = readings(peak(0.0, 3.0, 0.0));
        let (model, variance) = fitted(&readings, &fixed, 0.0);
        let count = model.rows(&readings, &readings.rows(), FIT_DEPTH).len() as f32;
        let least = (readings.at(0).variance + APEX_MODEL_SD.powi(2)) / count;
        let most = least + FIRST_EXTRA_VARIANCE / 16.0 / count;
        assert!((least..1.05 * most).contains(&variance), "{least} {variance} {most}");
        assert_eq!(model.shape.tail, 0.0);
    }

    #[test]
    fn elimination_solves_both_right_hand_sides() {
        let matrix = [
            [4.0, 1.0, 0.0, 1.0],
            [1.0, 5.0, 2.0, 0.0],
            [0.0, 2.0, 6.0, 1.0],
            [1.0, 0.0, 1.0, 3.0],
        ];
        let answers = [[1.0, -2.0, 3.0, 0.5], [0.0, 1.0, 0.0, -1.0]];
        let solved = solve(matrix.map(|row: [f32; 4]| {
            let [one, other] = answers.map(|x| row.iter().zip(x).map(|(a, x)| a * x).sum());
            [row[0], row[1], row[2], row[3], one, other]
        }));
        for (index, row) in solved.iter().enumerate() {
            assert_near(row[4], answers[0][index].into(), 1e-5);
            assert_near(row[5], answers[1][index].into(), 1e-5);
        }
    }
}
