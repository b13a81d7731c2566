//! The apex from which a fit starts: the expected shape is slid along the readings and scored.

use std::array::from_fn;
use std::ops::Range;

use wide::{CmpGt, CmpLt, f32x8};

use super::fit::{APEX_MODEL_SD, Model, Prior};
use super::readings::Reading;
use crate::lanes;
use crate::stats::{quantile, student_t_loss};

/// Apexes are tried at least so many sigmas apart; the fit finds the time between them.
const SEARCH_STEP_SIGMAS: f32 = 0.25;
/// An apex is scored down to this depth (17%). Below it, a wrong width would dominate the score.
const SEARCH_DEPTH: f32 = 1.8;
/// Its height comes from the readings down to this depth (55%), which depend least on the shape.
const HEIGHT_DEPTH: f32 = 0.6;
/// The quantile of those readings that is taken: under the median, since interference only adds.
const HEIGHT_QUANTILE: f64 = 0.4;
/// The model's log error for each unit of depth, wide because the shape is not yet fitted.
const SEARCH_FLANK_SD: f32 = 0.2;
/// An error in the log width changes a Gaussian's log height by twice that for each unit of depth.
const FLANK_SD_PER_LOG_WIDTH: f32 = 2.0;
/// Added to each reading's variance, in squared logs, because height and apex are still rough.
const SEARCH_EXTRA_VARIANCE: f32 = 0.02;
/// The squared standardised residual at which a reading half agrees with the model.
const HALF_AGREEMENT_Z_SQUARED: f32 = 3.0;
/// A reading that agrees scores 1 for each isotope up to so many, so that a long envelope does not
/// outweigh the expected time.
const MAX_SCORED_ISOTOPES: u32 = 3;
/// What a reading that contradicts the model costs, in the same units: as much as two isotopes
/// gain.
const CONTRADICTION_COST: f32 = 2.0;
/// The scans of one peak are not independent, so a peak counts as so many however wide it is.
const EFFECTIVE_SCANS: f32 = 6.0;
/// The score is averaged over at least so many scans, so that one or two cannot earn all of it.
const MIN_AVERAGED_SCANS: usize = 4;
/// Readings that are scored at once.
const LANES: usize = 8;

/// The readings as columns, with room after the last for a whole group of [`LANES`].
struct Columns {
    time: Vec<f32>,
    log_amount: Vec<f32>,
    variance: Vec<f32>,
    /// The clean isotopes that score. 0 for an upper limit.
    isotopes: Vec<f32>,
    /// 1 if the reading is confirmed, else 0.
    confirmed: Vec<f32>,
}

/// The best-scoring apex within `reach` seconds of the expected one, with the expected shape.
pub(super) fn search(readings: &[Reading], prior: &Prior, reach: f32) -> Option<Model> {
    let flank_error = SEARCH_FLANK_SD + FLANK_SD_PER_LOG_WIDTH * prior.log_width_sd;
    let columns = Columns::new(readings);
    let mut best: Option<(f32, Model)> = None;
    let (mut heights, mut last_tried) = (Vec::new(), f32::MIN);
    let (scored_span, near_span) =
        (prior.shape.bounds(SEARCH_DEPTH), prior.shape.bounds(HEIGHT_DEPTH));
    let (mut scored, mut near) = (0..0, 0..0);
    for centre in readings.iter().filter(|reading| reading.time.abs() <= reach) {
        if centre.time < last_tried + SEARCH_STEP_SIGMAS * prior.shape.sigma {
            continue;
        }
        last_tried = centre.time;
        columns.advance(&mut scored, centre.time, scored_span);
        columns.advance(&mut near, centre.time, near_span);
        let mut model = Model { log_height: 0.0, apex: centre.time, shape: prior.shape };
        let height = [&near, &scored].into_iter().find_map(|rows| {
            let clean = readings[rows.clone()].iter().filter(|row| row.clean != 0);
            heights.clear();
            heights.extend(clean.map(|row| row.log_amount - model.log_at(row.time)));
            usual_height(&mut heights)
        });
        let Some(height) = height else { continue };
        model.log_height = height;
        let evidence = EFFECTIVE_SCANS * columns.score(scored.clone(), &model, flank_error)
            / scored.len().max(MIN_AVERAGED_SCANS) as f32;
        let score = evidence + height - student_t_loss(centre.time / prior.rt_sd);
        if best.is_none_or(|best| score > best.0) {
            best = Some((score, model));
        }
    }
    best.map(|best| best.1)
}

fn usual_height(heights: &mut [f32]) -> Option<f32> {
    const FEW: usize = 2 * LANES;
    if heights.len() > FEW {
        return quantile(heights, HEIGHT_QUANTILE);
    }
    let padded: [f32; FEW] = from_fn(|at| heights.get(at).copied().unwrap_or(0.0));
    lanes::quantile(&padded, heights.len(), HEIGHT_QUANTILE)
}

impl Columns {
    fn new(readings: &[Reading]) -> Self {
        fn column(readings: &[Reading], value: impl Fn(&Reading) -> f32, after: f32) -> Vec<f32> {
            readings.iter().map(value).chain([after; LANES]).collect()
        }
        let isotopes = |row: &Reading| row.clean.count_ones().min(MAX_SCORED_ISOTOPES) as f32;
        Self {
            time: column(readings, |row| row.time, f32::NAN),
            log_amount: column(readings, |row| row.log_amount, 0.0),
            variance: column(readings, |row| row.variance, 0.0),
            isotopes: column(readings, isotopes, 0.0),
            confirmed: column(readings, |row| row.is_confirmed().into(), 0.0),
        }
    }

    /// Move `rows` on to those within `span` of a later apex.
    fn advance(&self, rows: &mut Range<usize>, apex: f32, span: (f32, f32)) {
        for (row, delay) in [(&mut rows.start, span.0), (&mut rows.end, span.1)] {
            while self.time[*row] < apex + delay {
                *row += 1;
            }
        }
    }

    /// Each row gains for agreeing with the model, and loses for contradicting it.
    fn score(&self, rows: Range<usize>, model: &Model, flank_error: f32) -> f32 {
        let (zero, mut total) = (f32x8::ZERO, f32x8::ZERO);
        for first in rows.clone().step_by(LANES) {
            let at = |column: &[f32]| {
                let values = &column[first..first + LANES];
                f32x8::new(from_fn(|lane| values[lane]))
            };
            let log_shape = model.shape.logs_at(at(&self.time) - model.apex);
            let (above_apex, isotopes) =
                (at(&self.log_amount) - model.log_height, at(&self.isotopes));
            let residual = above_apex - log_shape;
            let residual = isotopes.cmp_gt(zero).blend(residual, residual.fast_min(zero));
            let model_sd = APEX_MODEL_SD - flank_error * log_shape;
            let variance = at(&self.variance) + model_sd * model_sd + SEARCH_EXTRA_VARIANCE;
            let half_agreeing = HALF_AGREEMENT_Z_SQUARED * variance;
            let agreement = half_agreeing / (half_agreeing + residual * residual);
            // A confirmed reading above the apex means that this is a flank, not a peak.
            let contradicts =
                residual.cmp_lt(zero) | (at(&self.confirmed) * above_apex).cmp_gt(zero);
            let score =
                isotopes * agreement - (contradicts & (CONTRADICTION_COST * (1.0 - agreement)));
            let lanes = f32x8::new(from_fn(|lane| lane as f32));
            total += score & lanes.cmp_lt(f32x8::splat((rows.end - first) as f32));
        }
        lanes::sum(total.to_array())
    }
}
