//! A feature's size in one run, from the sizes of its isotopes' peaks.
//!
//! Each peak over its usual share estimates the ion's size. Those that are far from the median have
//! another ion on them or under them, and are left out.

use super::VISIBLE_FLOORS;
use crate::stats::weighted_median;

/// An isotope whose estimate is this many times above or below the median has interference.
const MAX_DISAGREEMENT: f32 = 1.3;
/// An isotope that should be visible must have this share of its expected size, or the ion is
/// another one. Faint isotopes come out too small.
const LEAST_SHARE_SEEN: f32 = 0.4;
/// One such isotope must be within this factor of its expected size: half a natural log.
const CONFIRMING_FACTOR: f32 = 1.65;

#[derive(Clone, Copy, Debug)]
pub struct Isotope {
    /// Its usual size over the ion's.
    pub share: f32,
    /// Those of its [`Measurement`](super::Measurement), or 0 if the run has none.
    pub size: f32,
    pub floors: f32,
}

impl Isotope {
    fn estimate(&self) -> f32 {
        self.size / self.share
    }
}

/// The size, and the largest isotope that has a peak. Where the run has not detected the feature,
/// the isotopes must confirm each other.
pub fn feature_size(isotopes: &[Isotope], is_detected: bool) -> Option<(f32, usize)> {
    let seen = || isotopes.iter().enumerate().filter(|it| it.1.size > 0.0);
    let (main, largest) = seen().max_by(|a, b| a.1.share.total_cmp(&b.1.share))?;
    let estimates = &mut seen().map(|(_, it)| (it.estimate(), it.share)).collect::<Vec<_>>();
    let usual = weighted_median(estimates)?;
    let agrees =
        |estimate: f32| (usual / MAX_DISAGREEMENT..=usual * MAX_DISAGREEMENT).contains(&estimate);
    let (size, share) = (estimates.iter().filter(|it| agrees(it.0)))
        .fold((0.0, 0.0), |sums, &(estimate, share)| (sums.0 + estimate * share, sums.1 + share));

    let others = isotopes.iter().enumerate().filter(|it| it.0 != main).map(|it| it.1);
    let visible = others.filter(|it| largest.floors * it.share / largest.share > VISIBLE_FLOORS);
    let mut ratios = visible.map(|it| it.estimate() / largest.estimate()).peekable();
    let is_confirmed = isotopes.iter().all(|it| it.share <= largest.share)
        && ratios.clone().all(|ratio| ratio == 0.0 || ratio >= LEAST_SHARE_SEEN)
        && (ratios.peek().is_none() || ratios.any(|it| it.ln().abs() < CONFIRMING_FACTOR.ln()));
    (is_detected || is_confirmed).then_some((size / share, main))
}
