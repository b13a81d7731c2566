//! Fitting the elution model to an ion's readings, in log space.
//!
//! The loss is lopsided: a reading above the model is probably another ion and soon loses its
//! weight, while one below the model counts for longer. An upper limit counts only when exceeded.

use super::readings::Reading;
use super::shape::Shape;

/// The model is fitted down to this log height, and searched down to the next.
pub(super) const FITTED_DROP: f32 = 2.8;
const SEARCHED_DROP: f32 = 1.8;
const ROUNDS: usize = 8;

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
    pub apex: f32,
    pub log_sigma: f32,
    pub tail: f32,
}

impl Model {
    pub fn log_at(&self, time: f32) -> f32 {
        self.log_height + self.shape.log_at(time - self.apex)
    }

    /// The rows down to `drop` below the apex.
    pub fn rows(&self, readings: &[Reading], drop: f32) -> std::ops::Range<usize> {
        let (before, after) = self.shape.bounds(drop);
        let row = |delay: f32| readings.partition_point(|reading| reading.time < self.apex + delay);
        row(before)..row(after)
    }

    /// A reading's residual and its variance. The model is trusted less on the flanks.
    pub fn residual(&self, reading: &Reading, flank_error: f32) -> (f32, f32) {
        let fall = self.shape.log_at(reading.time - self.apex);
        let residual = reading.log_amount - self.log_height - fall;
        let residual = if reading.clean == 0 { residual.min(0.0) } else { residual };
        (residual, reading.variance + (0.04 - flank_error * fall).powi(2))
    }
}

/// The weight of a residual, from 1 down.
pub(super) fn credence(residual: f32, variance: f32, confirmed: bool) -> f32 {
    let squared = residual * residual / variance;
    if residual > 0.0 && !confirmed {
        (1.0 + squared / 6.0).powi(-2)
    } else {
        1.0 / (1.0 + squared / 8.0)
    }
}

/// The most convincing apex within `reach` of the expected one, with the expected shape.
pub(super) fn search(readings: &[Reading], prior: &Prior, reach: f32) -> Option<Model> {
    let mut best: Option<(f32, Model)> = None;
    let (mut heights, mut last_tried) = (Vec::new(), f32::MIN);
    for centre in readings.iter().filter(|reading| reading.time.abs() <= reach) {
        if centre.time < last_tried + 0.25 * prior.shape.sigma {
            continue;
        }
        last_tried = centre.time;
        let mut model = Model { log_height: 0.0, apex: centre.time, shape: prior.shape };
        let rows = &readings[model.rows(readings, SEARCHED_DROP)];
        heights.clear();
        let near = &readings[model.rows(readings, 0.6)];
        let measured = if near.iter().any(|row| row.clean != 0) { near } else { rows };
        heights.extend(
            measured
                .iter()
                .filter(|row| row.clean != 0)
                .map(|row| row.log_amount - model.log_at(row.time)),
        );
        let Some(height) = crate::stats::quantile(&mut heights, 0.4) else { continue };
        model.log_height = height;
        let gain = |row: &Reading| {
            let (residual, variance) = model.residual(row, 0.2 + 2.0 * prior.log_sigma);
            let fit = 1.0 / (1.0 + residual * residual / (variance + 0.02) / 3.0);
            let isotopes = row.clean.count_ones().min(3) as f32;
            // A confirmed reading above the apex means that this is a flank, not a peak.
            let against = residual < 0.0 || (row.is_confirmed() && row.log_amount > height);
            isotopes * fit - if against { 2.0 * (1.0 - fit) } else { 0.0 }
        };
        // Scans of one peak are not independent, so a peak counts as six of them however wide it is.
        let evidence = 6.0 * rows.iter().map(gain).sum::<f32>() / rows.len().max(4) as f32;
        let score = evidence + height - crate::stats::surprise(centre.time / prior.apex);
        if best.is_none_or(|best| score > best.0) {
            best = Some((score, model));
        }
    }
    best.map(|best| best.1)
}

/// Reweighted Gauss-Newton steps on height, apex, width and tail. Returns the variance of the log
/// area too.
pub(super) fn refine(
    readings: &[Reading],
    mut model: Model,
    prior: &Prior,
    flank_error: f32,
) -> (Model, f32) {
    let mut area_variance = f32::INFINITY;
    for round in 0..ROUNDS {
        let shape = model.shape;
        let doubts = [10.0, prior.apex / shape.sigma, prior.log_sigma, prior.tail];
        let strays = [
            0.0,
            model.apex / shape.sigma,
            (shape.sigma / prior.shape.sigma).ln(),
            shape.tail - prior.shape.tail,
        ];
        // Columns: the normal matrix, the gradient, and the area's sensitivity to each parameter.
        let mut system = [[0.0f32; 6]; 4];
        for i in 0..4 {
            let doubt = doubts[i].max(1e-3);
            let weight = 1.25 / (doubt * doubt + strays[i] * strays[i] / 4.0);
            (system[i][i], system[i][4], system[i][5]) =
                (weight, -weight * strays[i], AREA_SENSITIVITY[i]);
        }
        // A wide tolerance at first lets the shape find its way from the expected one.
        let slack = 0.05 / (1 << (2 * round)) as f32;
        for reading in &readings[model.rows(readings, FITTED_DROP)] {
            let (residual, variance) = model.residual(reading, flank_error);
            if reading.clean == 0 && residual == 0.0 {
                continue;
            }
            let weight = credence(
                residual,
                variance + slack,
                reading.is_confirmed() && reading.log_amount > model.log_height - 1.0,
            ) / (variance + slack);
            let [apex, sigma, tail] = shape.gradient(reading.time - model.apex);
            let terms = [1.0, apex, sigma, tail, residual];
            for (row, term) in system.iter_mut().zip(terms) {
                row.iter_mut().zip(terms).for_each(|(cell, other)| *cell += weight * term * other);
            }
        }
        let solved = solve(system);
        let step = solved.map(|row| row[4].clamp(-0.5, 0.5));
        area_variance =
            solved.iter().zip(AREA_SENSITIVITY).map(|(row, weight)| row[5] * weight).sum();
        model.log_height += step[0];
        model.apex += step[1] * shape.sigma;
        model.shape.sigma =
            (shape.sigma * step[2].exp()).clamp(0.2 * prior.shape.sigma, 5.0 * prior.shape.sigma);
        model.shape.tail =
            if prior.tail > 0.0 { (shape.tail + step[3]).clamp(-0.8, 3.0) } else { shape.tail };
        if round >= 2 && step.iter().all(|step| step.abs() < 0.01) {
            break;
        }
    }
    (model, area_variance)
}

const AREA_SENSITIVITY: [f32; 4] = [1.0, 0.0, 1.0, 0.1];

/// Gauss-Jordan elimination; the matrix is positive definite, so it needs no pivoting.
fn solve(mut system: [[f32; 6]; 4]) -> [[f32; 6]; 4] {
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
