//! Warp2D (Suits et al., Anal Chem 80:3095, 2008): dynamic programming over the shifts of the
//! nodes between segments, each segment scored by the Gaussian overlap of its warped peaks with
//! the reference's.
//!
//! It runs from coarse to fine. The first level has few segments, blurred peaks and a slack of
//! half the run; each later one corrects what is left with sharper peaks and shorter segments.
//! So no slack need be known beforehand, and the cost does not depend on how far the runs drift.

use multiversion::multiversion;
use rayon::prelude::*;

use crate::warp::{Warp, knots};

/// Shifts tried on each side of zero at a node. The cost grows with their square.
const STEPS: usize = 24;
/// Few enough for each to hold many links, so that the first level finds the overall drift.
const FIRST_SEGMENTS: usize = 6;
/// A level stretches or shrinks a segment by at most this share, so time never runs backwards.
const MAX_STRETCH: f64 = 0.55;
/// The cost of stretching a segment by its whole length, as a share of a typical segment's links.
/// It keeps the warp straight where the runs do not overlap.
const STIFFNESS: f32 = 0.7;
/// The least such cost, in links, so that a few chance links cannot bend a sparse run's warp.
const MIN_STIFFNESS: f32 = 8.0;
/// Peaks are blurred to a sigma of at least so many steps, so that no overlap falls between two.
const MIN_SIGMA_STEPS: f64 = 1.2;
/// Each level has so many times the segments of the last, and so many times less slack.
const SEGMENT_GROWTH: usize = 2;
const SLACK_REDUCTION: f64 = 3.0;
/// The slack stops shrinking at so many sigmas, where a step is a third of one.
const MIN_SLACK_SIGMAS: f64 = 8.0;
/// A link so many sigmas beyond the slack overlaps by 1% at best, and is left out.
const LINK_SIGMAS: f64 = 3.0;
/// The cost of a step, in links. It only makes the path that moves least win among equals.
const TIE_BREAK_COST: f32 = 1e-3;

/// A peak of the run and a peak of the reference with the same m/z.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Link {
    pub rt: f64,
    pub reference_rt: f64,
    pub weight: f32,
}

pub(crate) struct Plan {
    pub start: f64,
    pub end: f64,
    /// The largest shift of the first level, and the peak width of the last, in seconds.
    pub slack: f64,
    pub sigma: f64,
    /// The segments of the last level.
    pub segments: usize,
    /// The finest step of a shift, if it is to be coarser than the peak width gives.
    pub min_step: f64,
}

pub(crate) fn warp(links: &[Link], plan: &Plan) -> Warp {
    let rt = knots(plan.start, plan.end, plan.segments);
    let mut total = Warp { aligned: rt.clone(), rt };
    let (mut slack, mut segments) = (plan.slack, FIRST_SEGMENTS.min(plan.segments));
    loop {
        let step = (slack / STEPS as f64).max(plan.min_step.min(slack));
        let moved: Vec<Link> =
            links.iter().map(|link| Link { rt: total.apply(link.rt), ..*link }).collect();
        let nodes = knots(total.aligned[0], total.aligned[plan.segments], segments);
        let level = best_shifts(
            &moved,
            nodes,
            step,
            (slack / step).round() as usize,
            plan.sigma.max(MIN_SIGMA_STEPS * step),
        );
        total.aligned.iter_mut().for_each(|rt| *rt = level.apply(*rt));
        if segments == plan.segments && step <= plan.sigma.max(plan.min_step) {
            return total;
        }
        slack = (slack / SLACK_REDUCTION).max(plan.slack.min(MIN_SLACK_SIGMAS * plan.sigma));
        segments = (SEGMENT_GROWTH * segments).min(plan.segments);
    }
}

fn best_shifts(links: &[Link], nodes: Vec<f64>, step: f64, steps: usize, sigma: f64) -> Warp {
    let states = 2 * steps + 1;
    let length = nodes[1] - nodes[0];
    let max_change = ((MAX_STRETCH * length / step) as usize).min(states - 1);

    // Each link as its place in its segment, the shift that it asks for (in sigmas) and its weight.
    let mut segments = vec![[const { Vec::new() }; 3]; nodes.len() - 1];
    for link in links.iter().filter(|link| {
        (link.reference_rt - link.rt).abs() < steps as f64 * step + LINK_SIGMAS * sigma
    }) {
        let place = (link.rt - nodes[0]) / length;
        let segment = (place as usize).min(segments.len() - 1);
        let values = [
            (place - segment as f64) as f32,
            ((link.reference_rt - link.rt) / sigma) as f32,
            link.weight,
        ];
        segments[segment].iter_mut().zip(values).for_each(|(column, value)| column.push(value));
    }
    let weight: f32 = segments.iter().flat_map(|segment| &segment[2]).sum();
    let stiffness = (STIFFNESS * weight / segments.len() as f32).max(MIN_STIFFNESS);
    let shift = |state: usize| (state as f64 - steps as f64) * step;
    let scores = |segment: &[Vec<f32>; 3]| -> Vec<f32> {
        let score = |from: usize, to: usize| {
            let stretch = ((shift(to) - shift(from)) / length) as f32;
            overlap(segment, (shift(from) / sigma) as f32, (shift(to) / sigma) as f32)
                - stiffness * stretch * stretch
        };
        let cells = (0..states * states).map(|cell| (cell / states, cell % states));
        cells
            .map(
                |(to, from)| {
                    if from.abs_diff(to) <= max_change { score(from, to) } else { f32::MIN }
                },
            )
            .collect()
    };
    let scores: Vec<Vec<f32>> = segments.par_iter().map(scores).collect();

    let mut best: Vec<f32> =
        (0..states).map(|state| -TIE_BREAK_COST * state.abs_diff(steps) as f32).collect();
    let mut origins = Vec::new();
    for scores in &scores {
        let arrive =
            |row: &[f32]| argmax(row.iter().zip(&best).map(|(score, before)| score + before));
        let from: Vec<usize>;
        (from, best) = scores.chunks(states).map(arrive).unzip();
        origins.push(from);
    }
    let mut state = argmax(best.into_iter()).0;
    let mut aligned = nodes.clone();
    for node in (0..nodes.len()).rev() {
        aligned[node] += shift(state);
        state = origins[node.saturating_sub(1)][state];
    }
    Warp { rt: nodes, aligned }
}

fn argmax(values: impl Iterator<Item = f32>) -> (usize, f32) {
    values
        .enumerate()
        .fold((0, f32::NEG_INFINITY), |best, next| if next.1 > best.1 { next } else { best })
}

/// The summed overlap of a segment's links when its ends move by `from` and `to` sigmas.
#[multiversion(targets("x86_64+avx2"))]
fn overlap(segment: &[Vec<f32>; 3], from: f32, to: f32) -> f32 {
    let [places, shifts, weights] = segment;
    // (1 - z^2/16)^8 is within 0.04 of exp(-z^2/2), and vectorises.
    let term = |place: f32, shift: f32, weight: f32| {
        let z = shift - from - (to - from) * place;
        let base = 1.0 - z * z / 16.0;
        weight * if base > 0.0 { base } else { 0.0 }.powi(8)
    };
    let ((places, rest), shifts8, weights8) =
        (places.as_chunks::<8>(), shifts.as_chunks::<8>(), weights.as_chunks::<8>());
    let mut sums = [0.0f32; 8];
    for ((places, shifts), weights) in places.iter().zip(shifts8.0).zip(weights8.0) {
        (0..8).for_each(|lane| sums[lane] += term(places[lane], shifts[lane], weights[lane]));
    }
    sums.iter().sum::<f32>()
        + (0..rest.len()).map(|i| term(rest[i], shifts8.1[i], weights8.1[i])).sum::<f32>()
}
