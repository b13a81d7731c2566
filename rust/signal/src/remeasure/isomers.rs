//! Isomers whose peaks run into each other, measured together.
//!
//! Their peaks are fitted with one shape, near the times that the cohort has for them. Each scan's
//! signal is then shared out as the fitted peaks share it, so a poor shape loses no area.

use std::ops::Range;

use crate::extract::{Shape, non_negative_heights};
use crate::lanes::max;
use crate::stats::exp;

/// How far an apex is expected from its place in the cohort, in sigmas: together with the others,
/// and by itself.
const COMMON_SHIFT_SD: f32 = 1.0;
const OWN_SHIFT_SD: f32 = 0.3;
/// The same for the log of the peaks' width, and for their tail.
const LOG_SIGMA_SD: f32 = 0.3;
const TAIL_SD: f32 = 0.5;
/// A point's error has these shares of its own height and of the highest point's.
const POINT_SD: f32 = 0.05;
const TOP_SD: f32 = 0.01;
/// The fit tries steps of this share of each parameter's SD, and halves them this often.
const FIRST_STEP: f32 = 1.0;
const HALVINGS: usize = 4;
/// The most passes over the parameters with one size of step.
const MAX_PASSES: usize = 3;
/// The fit averages scans down to this many points for each sigma, since more only cost time.
const POINTS_PER_SIGMA: f32 = 1.5;
/// A peak that the run has not detected must lower the misfit to this share, or it is not there.
const MAX_MISFIT_SHARE: f32 = 0.5;

#[derive(Clone, Copy, Debug)]
pub(super) struct Isomer {
    /// In the trace's times.
    pub apex: f32,
    pub is_detected: bool,
}

#[derive(Clone, Debug)]
pub(super) struct Share {
    pub area: f32,
    pub height: f32,
    /// The points of the trace in which it is the highest isomer.
    pub points: Range<usize>,
}

/// An XIC less its baseline.
pub(super) struct Trace<'a> {
    pub times: &'a [f32],
    pub values: &'a [f32],
    /// The detection limit.
    pub floor: f32,
    /// The expected width of the peaks.
    pub sigma: f32,
}

/// Of isomers with one shape.
struct Fit {
    misfit: f32,
    shape: Shape,
    apexes: Vec<f32>,
    heights: Vec<f32>,
}

/// For each of the `isomers`, its share of the trace. It is `None` for one that is not there.
pub(super) fn share_out(trace: &Trace, isomers: &[Isomer]) -> Vec<Option<Share>> {
    let Trace { times, values, .. } = *trace;
    let last = times.len() - 1;
    let scans = trace.sigma * last as f32 / (times[last] - times[0]) / POINTS_PER_SIGMA;
    let [fewer_times, fewer_values] = [times, values].map(|all| -> Vec<f32> {
        let mean = |some: &[f32]| some.iter().sum::<f32>() / some.len() as f32;
        all.chunks((scans as usize).max(1)).map(mean).collect()
    });
    let averaged = Trace { times: &fewer_times, values: &fewer_values, ..*trace };
    let mut present: Vec<usize> = (0..isomers.len()).collect();
    let fit_of = |present: &[usize]| {
        fit(&averaged, &present.iter().map(|&at| isomers[at].apex).collect::<Vec<_>>())
    };
    let mut best = fit_of(&present);
    for doubtful in (0..isomers.len()).filter(|&at| !isomers[at].is_detected) {
        let others: Vec<usize> = present.iter().copied().filter(|&at| at != doubtful).collect();
        let without = fit_of(&others);
        if best.misfit > MAX_MISFIT_SHARE * without.misfit {
            (best, present) = (without, others);
        }
    }
    let curve = |(apex, height): (&f32, &f32)| -> Vec<f32> {
        times.iter().map(|time| height * exp(best.shape.log_at(time - apex))).collect()
    };
    let curves: Vec<_> = best.apexes.iter().zip(&best.heights).map(curve).collect();
    let mut shares = vec![None; isomers.len()];
    for (at, curve) in present.into_iter().zip(&curves) {
        let all = |point: usize| curves.iter().map(move |curve| curve[point]);
        let area = |point: usize| {
            let seconds = (times[(point + 1).min(last)] - times[point.saturating_sub(1)]) / 2.0;
            seconds * values[point] * curve[point] / max(all(point).sum(), f32::MIN_POSITIVE)
        };
        let height = curve.iter().copied().fold(0.0, max);
        let apex = curve.iter().position(|&value| value == height).unwrap_or(0);
        let is_lower = |point: &usize| all(*point).any(|other| other > curve[*point]);
        let points = (0..apex).rfind(is_lower).map_or(0, |point| point + 1)
            ..(apex + 1..=last).find(is_lower).unwrap_or(last + 1);
        let area: f32 = (0..=last).map(area).sum();
        shares[at] = (area > 0.0).then_some(Share { area, height, points });
    }
    shares
}

/// By coordinate search. The parameters are in units of their SDs: the common shift, the width, the
/// tail, and each apex's own shift.
fn fit(trace: &Trace, apexes: &[f32]) -> Fit {
    let least_sd = trace.floor + TOP_SD * trace.values.iter().copied().fold(0.0, max);
    let sds: Vec<f32> = trace.values.iter().map(|y| least_sd.hypot(POINT_SD * y)).collect();
    let scaled: Vec<f32> = trace.values.iter().zip(&sds).map(|(y, sd)| y / sd).collect();
    let highest = sds.iter().copied().fold(0.0, max);
    let weights: Vec<f32> = sds.iter().map(|sd| highest / sd).collect();
    let evaluate = |parameters: &[f32]| {
        let sigma = trace.sigma * exp(LOG_SIGMA_SD * parameters[1]);
        let shape = Shape { sigma, tail: TAIL_SD * parameters[2] };
        let shifted = |(apex, own): (&f32, &f32)| {
            apex + trace.sigma * (COMMON_SHIFT_SD * parameters[0] + OWN_SHIFT_SD * own)
        };
        let apexes: Vec<f32> = apexes.iter().zip(&parameters[3..]).map(shifted).collect();
        let profile = |apex: &f32| -> Vec<f32> {
            let at = |(time, weight): (&f32, &f32)| exp(shape.log_at(time - apex)) * weight;
            trace.times.iter().zip(&weights).map(at).collect()
        };
        let profiles: Vec<_> = apexes.iter().map(profile).collect();
        let (mut heights, left) = non_negative_heights(&profiles, &scaled);
        heights.iter_mut().for_each(|height| *height *= highest);
        Fit { misfit: left.iter().chain(parameters).map(|z| z * z).sum(), shape, apexes, heights }
    };
    let mut parameters = vec![0.0; 3 + apexes.len()];
    let (mut best, mut step) = (evaluate(&parameters), FIRST_STEP);
    for _ in 0..=HALVINGS {
        for _ in 0..MAX_PASSES {
            let before = best.misfit;
            for at in 0..parameters.len() {
                for change in [step, -step] {
                    parameters[at] += change;
                    let tried = evaluate(&parameters);
                    if tried.misfit < best.misfit {
                        best = tried;
                        break;
                    }
                    parameters[at] -= change;
                }
            }
            if best.misfit == before {
                break;
            }
        }
        step /= 2.0;
    }
    best
}
