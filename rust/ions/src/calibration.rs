//! A run's m/z error, as the sum of a smooth curve over time and one over m/z.

use mzloom_cohort::smooth;
use mzloom_signal::stats::median;

use crate::{interpolate, robust_sd};

/// With fewer ions, one or two wrong identifications would set the error and its scatter.
const MIN_IONS: usize = 5;
/// The ions for each segment of a curve, so that it follows drift and not their scatter.
const IONS_PER_SEGMENT: usize = 25;
/// Mass error drifts slowly, so a finer curve would only take longer to fit.
const MAX_SEGMENTS: usize = 40;
/// In seconds or Th. Ions that all share one time or m/z still need two distinct knots.
const MIN_AXIS_SPAN: f64 = 1.0;

/// Knots, and the error in ppm at each.
pub type Curve = (Vec<f64>, Vec<f64>);

#[derive(Clone, Debug, Default)]
pub struct Calibration {
    pub rt: Curve,
    pub mz: Curve,
    /// The robust standard deviation around the curves in ppm, unless the ions were too few.
    pub scatter: Option<f32>,
}

/// Recorded less true m/z.
#[derive(Clone, Copy, Debug)]
pub struct MassError {
    pub rt: f64,
    pub mz: f64,
    pub ppm: f64,
}

impl Calibration {
    /// Without `corrects`, only the scatter is measured.
    pub fn new(errors: &[MassError], corrects: bool) -> Self {
        if errors.len() < MIN_IONS {
            return Self::default();
        }
        let mut left: Vec<f64> = errors.iter().map(|error| error.ppm).collect();
        let mut found = Self::default();
        if corrects {
            let centre = median(&mut left.clone()).unwrap_or(0.0);
            found.rt = remove_curve(errors.iter().map(|error| error.rt), &mut left, centre);
            found.mz = remove_curve(errors.iter().map(|error| error.mz), &mut left, 0.0);
        }
        Self { scatter: robust_sd(left.iter().map(|&ppm| ppm as f32)), ..found }
    }

    pub fn constant(ppm: f64) -> Self {
        Self { rt: (vec![0.0], vec![ppm]), ..Self::default() }
    }

    pub fn ppm(&self, rt: f64, mz: f64) -> f64 {
        interpolate(rt, &self.rt.0, &self.rt.1) + interpolate(mz, &self.mz.0, &self.mz.1)
    }
}

fn remove_curve(places: impl Iterator<Item = f64>, errors: &mut [f64], centre: f64) -> Curve {
    let points: Vec<_> = places.zip(errors.iter().map(|error| error - centre)).collect();
    let start = points.iter().map(|point| point.0).fold(f64::MAX, f64::min);
    let end = points.iter().map(|point| point.0).fold(start + MIN_AXIS_SPAN, f64::max);
    let guess: Vec<_> = points.iter().map(|point| point.1).collect();
    let mut values = match (points.len() / IONS_PER_SEGMENT).min(MAX_SEGMENTS) {
        0 => vec![0.0; 2],
        segments => smooth::fit(&points, &guess, start, end, segments).values,
    };
    values.iter_mut().for_each(|value| *value += centre);
    let step = (end - start) / (values.len() - 1) as f64;
    let knots: Vec<_> = (0..values.len()).map(|at| start + at as f64 * step).collect();
    for (error, point) in errors.iter_mut().zip(points) {
        *error -= interpolate(point.0, &knots, &values);
    }
    (knots, values)
}
