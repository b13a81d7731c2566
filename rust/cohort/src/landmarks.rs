//! The ions by which runs are compared, and the pairs of them that could be the same ion.

use std::cmp::Reverse;

use mzloom_signal::stats::median;

/// Landmarks within so many sigmas of m/z, and above this share of the height, are repeats of one.
const REPEAT_MZ_SIGMAS: f64 = 0.5;
const REPEAT_HEIGHT_SHARE: f32 = 0.3;
/// Isomers repeat an m/z a few times. More repeats are ripples on a background ion.
const MAX_REPEATS: usize = 3;
/// The typical width is that of so many of the highest landmarks, whose widths are fitted best.
const WIDTH_LANDMARKS: usize = 1000;
/// Landmarks pair within so many sigmas of m/z, where their weight has fallen to a tenth.
const PAIR_MZ_SIGMAS: f64 = 1.5;
/// Two peaks whose heights differ by this natural log count as half alike.
/// It is wide because amounts truly differ between samples.
const LOG_HEIGHT_SCALE: f32 = 2.0;

/// A feature, or a peak that is in no feature.
#[derive(Clone, Copy, Debug)]
pub struct Landmark {
    pub mz: f64,
    pub rt: f64,
    pub sigma_mz: f32,
    pub sigma_rt: f32,
    pub height: f32,
    /// 0 if unknown.
    pub charge: u8,
    /// Landmarks of different channels never pair.
    pub channel: u32,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Pair {
    /// Indices into the two lists of landmarks.
    pub in_run: u32,
    pub in_reference: u32,
    /// From 0 to 1: how alike the two are in m/z and in height.
    pub weight: f32,
}

/// The `count` highest, in ascending m/z.
pub(crate) fn highest(landmarks: &[Landmark], count: usize) -> Vec<Landmark> {
    // The bits of positive floats rise with their values. Of equal heights, the first counts.
    let rank = |at: usize| (Reverse(landmarks[at].height.to_bits()), at);
    let mut kept: Vec<usize> = (0..landmarks.len()).collect();
    if count < kept.len() {
        let first_left_out =
            rank(*kept.clone().select_nth_unstable_by_key(count, |&at| rank(at)).1);
        kept.retain(|&at| rank(at) < first_left_out);
    }
    kept.sort_unstable_by(|&a, &b| {
        landmarks[a].mz.total_cmp(&landmarks[b].mz).then_with(|| rank(a).cmp(&rank(b)))
    });
    kept.into_iter().map(|at| landmarks[at]).collect()
}

/// The landmarks, in ascending m/z, less those whose m/z peaks again and again at a like height.
/// Such ripples on a background ion would overlap under any warp.
pub(crate) fn distinctive(landmarks: &[Landmark]) -> Vec<Landmark> {
    let all = highest(landmarks, usize::MAX);
    let stands_alone = |&(at, landmark): &(usize, &Landmark)| {
        let reach = REPEAT_MZ_SIGMAS * f64::from(landmark.sigma_mz);
        let below = all[..at].iter().rev().take_while(|other| other.mz >= landmark.mz - reach);
        let near =
            below.chain(all[at..].iter().take_while(|other| other.mz <= landmark.mz + reach));
        let alike = near.filter(|other| {
            (other.channel, other.charge) == (landmark.channel, landmark.charge)
                && other.height > REPEAT_HEIGHT_SHARE * landmark.height
        });
        alike.take(MAX_REPEATS + 2).count() <= MAX_REPEATS + 1
    };
    all.iter().enumerate().filter(stands_alone).map(|(_, landmark)| *landmark).collect()
}

pub(crate) fn typical_sigma_rt(landmarks: &[Landmark]) -> f64 {
    median(
        &mut highest(landmarks, WIDTH_LANDMARKS)
            .iter()
            .map(|landmark| landmark.sigma_rt)
            .collect::<Vec<_>>(),
    )
    .unwrap_or(1.0)
}

/// `weight`, reduced for two peaks whose heights have this log ratio.
pub(crate) fn height_weight(weight: f32, log_ratio: f32) -> f32 {
    weight / (1.0 + (log_ratio / LOG_HEIGHT_SCALE).powi(2))
}

/// All pairs that overlap in m/z, at any time. `reference` must be in ascending m/z.
pub(crate) fn pairs(run: &[Landmark], reference: &[Landmark]) -> Vec<Pair> {
    let mut pairs = Vec::new();
    for (index, a) in (0..).zip(run) {
        let reach = PAIR_MZ_SIGMAS * f64::from(a.sigma_mz);
        let first = reference.partition_point(|b| b.mz < a.mz - reach);
        for (other, b) in
            (first as u32..).zip(&reference[first..]).take_while(|(_, b)| b.mz <= a.mz + reach)
        {
            if a.channel == b.channel && (a.charge == b.charge || a.charge == 0 || b.charge == 0) {
                // Centres are known far better than peaks are wide, hence a kernel of 0.7 sigma.
                let distance = (a.mz - b.mz) as f32 / a.sigma_mz;
                pairs.push(Pair {
                    in_run: index,
                    in_reference: other,
                    weight: (-distance * distance).exp(),
                });
            }
        }
    }
    let log_ratio = |pair: &Pair| {
        (run[pair.in_run as usize].height / reference[pair.in_reference as usize].height).ln()
    };
    let loading =
        median(&mut pairs.iter().map(log_ratio).collect::<Vec<_>>()).unwrap_or(0.0) as f32;
    for pair in &mut pairs {
        pair.weight = height_weight(pair.weight, log_ratio(pair) - loading);
    }
    pairs
}

/// The cosine of two sets of unit-height Gaussian peaks: 1 for equal sets, 0 for none in common.
/// `reference` must be in ascending m/z, as `run` must.
pub(crate) fn similarity(run: &[Landmark], reference: &[Landmark]) -> f64 {
    let overlap = |run: &[Landmark], reference: &[Landmark]| -> f64 {
        let product = |pair: &Pair| {
            let (a, b) = (run[pair.in_run as usize], reference[pair.in_reference as usize]);
            let term =
                |distance: f64, s: f32, t: f32| distance * distance / f64::from(s * s + t * t);
            (-0.5
                * (term(a.mz - b.mz, a.sigma_mz, b.sigma_mz)
                    + term(a.rt - b.rt, a.sigma_rt, b.sigma_rt)))
            .exp()
        };
        pairs(run, reference).iter().map(product).sum()
    };
    let norm = (overlap(run, run) * overlap(reference, reference)).sqrt();
    if norm > 0.0 { (overlap(run, reference) / norm).min(1.0) } else { 0.0 }
}
