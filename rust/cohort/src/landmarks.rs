//! The ions by which runs are compared, and the pairs of them that could be the same ion.

use mzloom_signal::stats::median;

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
    pub own: u32,
    pub other: u32,
    /// From 0 to 1: how alike the two are in m/z and in height.
    pub weight: f32,
}

/// The `count` highest, in ascending m/z.
pub(crate) fn highest(landmarks: &[Landmark], count: usize) -> Vec<Landmark> {
    let mut kept = landmarks.to_vec();
    kept.sort_by(|a, b| b.height.total_cmp(&a.height));
    kept.truncate(count);
    kept.sort_by(|a, b| a.mz.total_cmp(&b.mz));
    kept
}

/// The landmarks, in ascending m/z, less those whose m/z peaks again and again at a like height.
/// Such ripples on a background ion would overlap under any warp.
pub(crate) fn distinctive(landmarks: &[Landmark]) -> Vec<Landmark> {
    const MAX_RIVALS: usize = 3;
    let all = highest(landmarks, usize::MAX);
    let stands_alone = |own: &&Landmark| {
        let reach = 0.5 * f64::from(own.sigma_mz);
        let near = all[all.partition_point(|other| other.mz < own.mz - reach)..]
            .iter()
            .take_while(|other| other.mz <= own.mz + reach);
        let alike = near.filter(|other| {
            (other.channel, other.charge) == (own.channel, own.charge)
                && other.height > 0.3 * own.height
        });
        alike.take(MAX_RIVALS + 2).count() <= MAX_RIVALS + 1
    };
    all.iter().filter(stands_alone).copied().collect()
}

pub(crate) fn typical_sigma_rt(landmarks: &[Landmark]) -> f64 {
    median(
        &mut highest(landmarks, 1000).iter().map(|landmark| landmark.sigma_rt).collect::<Vec<_>>(),
    )
    .unwrap_or(1.0)
}

/// All pairs that overlap in m/z, at any time. `others` must be in ascending m/z.
pub(crate) fn pairs(own: &[Landmark], others: &[Landmark]) -> Vec<Pair> {
    let mut pairs = Vec::new();
    for (index, a) in (0..).zip(own) {
        let reach = 1.5 * f64::from(a.sigma_mz);
        let first = others.partition_point(|b| b.mz < a.mz - reach);
        for (other, b) in
            (first as u32..).zip(&others[first..]).take_while(|(_, b)| b.mz <= a.mz + reach)
        {
            if a.channel == b.channel && (a.charge == b.charge || a.charge == 0 || b.charge == 0) {
                // Centres are known far better than peaks are wide, hence a kernel of 0.7 sigma.
                let distance = (a.mz - b.mz) as f32 / a.sigma_mz;
                pairs.push(Pair { own: index, other, weight: (-distance * distance).exp() });
            }
        }
    }
    let log_ratio =
        |pair: &Pair| (own[pair.own as usize].height / others[pair.other as usize].height).ln();
    let loading =
        median(&mut pairs.iter().map(log_ratio).collect::<Vec<_>>()).unwrap_or(0.0) as f32;
    for pair in &mut pairs {
        pair.weight /= 1.0 + (0.5 * (log_ratio(pair) - loading)).powi(2);
    }
    pairs
}

/// The cosine of two sets of unit-height Gaussian peaks: 1 for equal sets, 0 for none in common.
/// `others` must be in ascending m/z, as `own` must.
pub(crate) fn similarity(own: &[Landmark], others: &[Landmark]) -> f64 {
    let overlap = |own: &[Landmark], others: &[Landmark]| -> f64 {
        let product = |pair: &Pair| {
            let (a, b) = (own[pair.own as usize], others[pair.other as usize]);
            let term =
                |distance: f64, s: f32, t: f32| distance * distance / f64::from(s * s + t * t);
            (-0.5
                * (term(a.mz - b.mz, a.sigma_mz, b.sigma_mz)
                    + term(a.rt - b.rt, a.sigma_rt, b.sigma_rt)))
            .exp()
        };
        pairs(own, others).iter().map(product).sum()
    };
    let norm = (overlap(own, own) * overlap(others, others)).sqrt();
    if norm > 0.0 { (overlap(own, others) / norm).min(1.0) } else { 0.0 }
}
