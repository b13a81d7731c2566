//! An ion fitted together with identified isomers that elute beside it.
//!
//! 1. The expected pattern of peaks is slid along the readings, with a height for each peak.
//! 2. Each peak is then refined in turn on the readings less the other peaks (backfitting).

use super::fit::{FIT_DEPTH, Model, Prior, refine};
use super::readings::{Reading, Readings};
use super::shape::Shape;
use crate::stats::{exp, ln, student_t_loss};

/// The pattern is tried at shifts a quarter sigma apart; the fit finds the time between them.
const SHIFT_STEP_SIGMAS: f32 = 0.25;
/// Rounds of solving for the heights, and of refining each peak. Peaks that can be told apart at
/// all converge in fewer.
const HEIGHT_ROUNDS: usize = 12;
const BACKFIT_ROUNDS: usize = 10;
/// The least height of a peak over the highest, which keeps an absent one's logarithm finite.
const MIN_RELATIVE_HEIGHT: f32 = 1e-4;
/// The model's error while shifts are compared, as a share of the highest reading.
const SEARCH_RELATIVE_SD: f32 = 0.05;
/// The scans of a peak are not independent, so the misfit counts as that of six.
const EFFECTIVE_SCANS: f32 = 6.0;
/// Where a peak makes up less of the signal, a reading says nothing about it.
const MIN_SHARE: f32 = 0.05;
/// The standard deviation of the sum's log, which no model of two peaks meets exactly.
const SUM_MODEL_SD: f32 = 0.05;
/// Fitted apexes nearer than 1.4 sigmas (0.6 widths) are one peak with two names.
const MIN_SEPARATION_SIGMAS: f32 = 1.4;

/// An identified isomer's peak.
#[derive(Clone, Copy, Debug)]
pub struct Neighbour {
    /// Seconds from the ion's expected apex.
    pub delay: f32,
    pub shape: Shape,
}

/// The ion's model and the variance of its log area, or `None` if its peak cannot be told from a
/// neighbour's. `alone` is left with the readings less the neighbours.
pub(super) fn fit(
    readings: &Readings,
    prior: &Prior,
    neighbours: &[Neighbour],
    reach: f32,
    flank_error: f32,
    alone: &mut Readings,
) -> Option<(Model, f32)> {
    let ion = Neighbour { delay: 0.0, shape: prior.shape };
    let expected: Vec<Neighbour> = std::iter::once(ion).chain(neighbours.iter().copied()).collect();
    let (shift, mut models) = search(readings, &expected, prior, reach)?;
    let mut area_variance = f32::INFINITY;
    for _ in 0..BACKFIT_ROUNDS {
        for (index, peak) in expected.iter().enumerate().rev() {
            // `refine` expects the apex at time 0.
            let centre = shift + peak.delay;
            without_others(readings, &models, index, centre, alone);
            let start = Model { apex: models[index].apex - centre, ..models[index] };
            let prior = Prior { shape: peak.shape, ..*prior };
            let (model, variance) = refine(alone, &alone.rows(), start, &prior, flank_error);
            (models[index], area_variance) =
                (Model { apex: model.apex + centre, ..model }, variance);
        }
    }
    let model = models[0];
    let is_apart =
        |other: &Model| (other.apex - model.apex).abs() > MIN_SEPARATION_SIGMAS * prior.shape.sigma;
    without_others(readings, &models, 0, 0.0, alone);
    models[1..].iter().all(is_apart).then_some((model, area_variance))
}

/// The common shift at which the pattern explains most of the signal, and its peaks there.
fn search(
    readings: &Readings,
    expected: &[Neighbour],
    prior: &Prior,
    reach: f32,
) -> Option<(f32, Vec<Model>)> {
    let amounts: Vec<f32> = readings
        .iter(readings.rows())
        .map(|reading| if reading.clean == 0 { 0.0 } else { reading.log_amount.exp() })
        .collect();
    let highest = amounts.iter().copied().fold(0.0, f32::max);
    if highest == 0.0 {
        return None;
    }
    let step = SHIFT_STEP_SIGMAS * prior.shape.sigma;
    let steps = (reach / step) as i32;
    let tried = (-steps..=steps).map(|number| {
        let shift = number as f32 * step;
        let profile = |peak: &Neighbour| -> Vec<f32> {
            let at = |time: &f32| exp(peak.shape.log_at(time - shift - peak.delay));
            readings.times().iter().map(at).collect()
        };
        let profiles: Vec<Vec<f32>> = expected.iter().map(profile).collect();
        let (heights, left) = non_negative_heights(&profiles, &amounts);
        let misfit: f32 =
            left.iter().map(|left| student_t_loss(left / highest / SEARCH_RELATIVE_SD)).sum();
        let scans_in_peak = profiles[0].iter().sum::<f32>().max(EFFECTIVE_SCANS);
        let loss = EFFECTIVE_SCANS * misfit / scans_in_peak + student_t_loss(shift / prior.rt_sd);
        (loss, shift, heights)
    });
    let (_, shift, heights) = tried.min_by(|a, b| a.0.total_cmp(&b.0))?;
    let model = |(peak, height): (&Neighbour, f32)| Model {
        log_height: height.max(MIN_RELATIVE_HEIGHT * highest).ln(),
        apex: shift + peak.delay,
        shape: peak.shape,
    };
    Some((shift, expected.iter().zip(heights).map(model).collect()))
}

/// Least squares by coordinate descent. Returns the residuals too.
pub(crate) fn non_negative_heights(profiles: &[Vec<f32>], amounts: &[f32]) -> (Vec<f32>, Vec<f32>) {
    let dot = |a: &[f32], b: &[f32]| a.iter().zip(b).map(|(a, b)| a * b).sum::<f32>();
    let with_each = |one: &[f32]| profiles.iter().map(|other| dot(one, other)).collect::<Vec<_>>();
    let overlaps: Vec<_> = profiles.iter().map(|profile| with_each(profile)).collect();
    let (mut heights, wanted) = (vec![0.0f32; profiles.len()], with_each(amounts));
    for _ in 0..HEIGHT_ROUNDS {
        for (at, overlaps) in overlaps.iter().enumerate() {
            let change = (wanted[at] - dot(overlaps, &heights)) / overlaps[at].max(1.0);
            heights[at] = (heights[at] + change).max(0.0);
        }
    }
    let mut left = amounts.to_vec();
    for (height, profile) in heights.iter().zip(profiles) {
        left.iter_mut().zip(profile).for_each(|(left, value)| *left -= height * value);
    }
    (heights, left)
}

/// The readings as one peak's `alone`, with times counted from `origin`. The smaller its share of a
/// reading, the less that one counts.
fn without_others(
    readings: &Readings,
    models: &[Model],
    index: usize,
    origin: f32,
    alone: &mut Readings,
) {
    let model = &models[index];
    let of_peak = |reading: Reading| {
        let total: f32 = models.iter().map(|model| exp(model.log_at(reading.time))).sum();
        let fitted = model.log_at(reading.time);
        let share = (exp(fitted) / total).min(1.0);
        let residual = reading.log_amount - ln(total);
        let others_error = (1.0 - share) * SUM_MODEL_SD;
        // Exact where the reading leaves this peak any signal, and a floor where it does not.
        let ratio = (1.0 + (exp(residual) - 1.0) / share).max(MIN_SHARE);
        (share >= MIN_SHARE).then_some(Reading {
            log_amount: fitted + ln(ratio),
            time: reading.time - origin,
            variance: (reading.variance + others_error * others_error) / (share * share),
            ..reading
        })
    };
    let rows = model.rows(readings, &readings.rows(), FIT_DEPTH + 1.0);
    alone.clear(rows.len());
    readings.iter(rows).filter_map(of_peak).for_each(|reading| alone.push(reading));
}
