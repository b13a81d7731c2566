//! The apex from which a fit starts: the expected shape is slid along the readings and scored.

use std::ops::Range;

use multiversion::multiversion;

use super::fit::{APEX_MODEL_SD, Model, Prior};
use super::readings::{LANES, Readings};
use crate::lanes::{self, min, select};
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
/// Up to so many readings give their quantile without sorting.
const FEW_READINGS: usize = 2 * LANES;

/// The best-scoring apex within `reach` seconds of the expected one, with the expected shape.
#[multiversion(targets("x86_64+avx2+popcnt"))]
pub(super) fn search(readings: &Readings, prior: &Prior, reach: f32) -> Option<Model> {
    let flank_error = SEARCH_FLANK_SD + FLANK_SD_PER_LOG_WIDTH * prior.log_width_sd;
    let (times, mut last_tried) = (readings.times(), f32::MIN);
    let (mut best, mut best_score) = (None, f32::NEG_INFINITY);
    let (scored_span, near_span) =
        (prior.shape.bounds(SEARCH_DEPTH), prior.shape.bounds(HEIGHT_DEPTH));
    let (mut scored, mut near) = (0..0, 0..0);
    for &apex in times.iter().filter(|time| time.abs() <= reach) {
        if apex < last_tried + SEARCH_STEP_SIGMAS * prior.shape.sigma {
            continue;
        }
        last_tried = apex;
        advance(times, &mut scored, apex, scored_span);
        advance(times, &mut near, apex, near_span);
        let unit = Model { log_height: 0.0, apex, shape: prior.shape };
        let height = match usual_height(readings, near.clone(), &unit) {
            None => usual_height(readings, scored.clone(), &unit),
            height => height,
        };
        let Some(log_height) = height else { continue };
        let (model, prior_score) =
            (Model { log_height, ..unit }, log_height - student_t_loss(apex / prior.rt_sd));
        if prior_score + EFFECTIVE_SCANS * MAX_SCORED_ISOTOPES as f32 <= best_score {
            continue;
        }
        let evidence = EFFECTIVE_SCANS * agreement(readings, scored.clone(), &model, flank_error)
            / scored.len().max(MIN_AVERAGED_SCANS) as f32;
        let score = evidence + prior_score;
        if best.is_none() | (score > best_score) {
            (best, best_score) = (Some(model), score);
        }
    }
    best
}

/// Move `rows` on to those within `span` of a later apex.
#[inline(always)]
fn advance(times: &[f32], rows: &mut Range<usize>, apex: f32, span: (f32, f32)) {
    for (row, limit) in [(&mut rows.start, apex + span.0), (&mut rows.end, apex + span.1)] {
        // Most steps are short, and counting needs no branch that would be mispredicted.
        if let Some(next) = times[*row..].first_chunk::<4>() {
            *row += next.iter().filter(|&&time| time < limit).count();
        }
        while times.get(*row).is_some_and(|&time| time < limit) {
            *row += 1;
        }
    }
}

/// How far the clean readings among `rows` lie above the model.
#[inline(always)]
fn usual_height(readings: &Readings, rows: Range<usize>, model: &Model) -> Option<f32> {
    if rows.len() > FEW_READINGS {
        let mut heights = Vec::with_capacity(rows.len());
        let clean = readings.iter(rows).filter(|row| row.clean != 0);
        heights.extend(clean.map(|row| row.log_amount - model.log_at(row.time)));
        return quantile(&mut heights, HEIGHT_QUANTILE);
    }
    let (mut heights, mut count) = ([0.0; FEW_READINGS], 0);
    for (number, heights) in heights.as_chunks_mut::<LANES>().0.iter_mut().enumerate() {
        let batch = readings.batch((rows.start + number * LANES).min(rows.end)..rows.end);
        for (lane, height) in heights.iter_mut().enumerate() {
            let row = batch.at(lane);
            let is_clean = batch.has(lane) & (row.clean != 0);
            *height = select(is_clean, row.log_amount - model.log_at(row.time), f32::INFINITY);
            count += u32::from(is_clean);
        }
    }
    let rank = (f64::from(count.checked_sub(1)?) * HEIGHT_QUANTILE + 0.5) as usize;
    Some(lanes::ranked(&heights, FEW_READINGS, rank))
}

/// Each row gains for agreeing with the model, and loses for contradicting it.
#[inline(always)]
fn agreement(readings: &Readings, rows: Range<usize>, model: &Model, flank_error: f32) -> f32 {
    let mut totals = [0.0; LANES];
    for first in rows.clone().step_by(LANES) {
        let batch = readings.batch(first..rows.end);
        for (lane, total) in totals.iter_mut().enumerate() {
            let row = batch.at(lane);
            let log_shape = model.shape.log_at(row.time - model.apex);
            let above_apex = row.log_amount - model.log_height;
            let residual = above_apex - log_shape;
            let residual = select(row.clean == 0, min(residual, 0.0), residual);
            let model_sd = APEX_MODEL_SD - flank_error * log_shape;
            let variance = row.variance + model_sd * model_sd + SEARCH_EXTRA_VARIANCE;
            let half_agreeing = HALF_AGREEMENT_Z_SQUARED * variance;
            let agreement = half_agreeing / (half_agreeing + residual * residual);
            // A confirmed reading above the apex means that this is a flank, not a peak.
            let contradicts = (residual < 0.0) | (row.is_confirmed() & (above_apex > 0.0));
            let isotopes = row.clean.count_ones().min(MAX_SCORED_ISOTOPES) as i32 as f32;
            let cost = select(contradicts, CONTRADICTION_COST * (1.0 - agreement), 0.0);
            *total += select(batch.has(lane), isotopes * agreement - cost, 0.0);
        }
    }
    lanes::sum(totals)
}
