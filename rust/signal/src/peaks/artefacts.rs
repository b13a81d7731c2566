//! Peaks that only repeat a larger one at the same time.
//!
//! A *side lobe* is a small false peak beside a strong ion: the Fourier transform rings on both
//! sides of an Orbitrap's peak, and a TOF's detector after it. A *duplicate* is the same ion's
//! points, gathered around a slightly different m/z.

use super::Peak;
use crate::FWHM_PER_SIGMA;
use crate::lanes::set_bits;
use crate::noise::Noise;

/// How far from their parent side lobes are sought: in peak widths, and in Th. The second limit
/// keeps the parent's own isotopes out at low resolution.
const LOBE_REACH: f64 = 8.0;
const MAX_LOBE_DISTANCE: f64 = 0.15;
/// The side lobes of LTQ Orbitraps reach 1.3% of their parent's height. The fine structure of an
/// isotope peak, such as nitrogen-15 beside carbon-13, mostly has more than this share.
const MAX_LOBE_SHARE: f32 = 0.018;
/// A lobe elutes with its parent, so its apex lies within so many of the parent's sigmas.
const MAX_LOBE_DELAY: f64 = 0.7;

/// `peaks` are in ascending m/z.
pub(super) fn remove(peaks: &mut Vec<Peak>, rt: &[f64], noise: &Noise) {
    // Within the first, two ions share all their points; within the second, their faint ones.
    let (least_tolerance, tolerance) =
        (f64::from(noise.least_tolerance()), f64::from(noise.tolerance(1.0)));
    let holds = |peak: &Peak, time: f64| {
        (rt[peak.scans.start as usize]..=rt[peak.scans.end as usize - 1]).contains(&time)
    };
    let mut is_artefact = vec![false; peaks.len()];
    // Most neighbours in m/z elute at other times, which these short columns show at once.
    let (starts, ends): (Vec<f32>, Vec<f32>) = peaks.iter().map(|peak| span(peak, rt)).unzip();
    let mz: Vec<f64> = peaks.iter().map(|peak| peak.mz).collect();
    let mut end = 0;
    for (at, peak) in peaks.iter().enumerate() {
        let width = FWHM_PER_SIGMA * f64::from(peak.sigma_mz);
        let reach = (LOBE_REACH * width).min(MAX_LOBE_DISTANCE).max(tolerance * width);
        end += mz[end..].iter().take_while(|&&other| other <= peak.mz + reach).count();
        let overlapping = (at + 1..end).step_by(u32::BITS as usize).flat_map(|first| {
            let spans = starts[first..end].iter().zip(&ends[first..end]).zip(0..u32::BITS);
            let bits = spans.map(|((&from, &to), bit)| {
                u32::from((from <= ends[at]) & (starts[at] <= to)) << bit
            });
            set_bits(bits.fold(0, |all, bit| all | bit).into()).map(move |bit| first + bit)
        });
        for other_at in overlapping {
            let other = &peaks[other_at];
            let (parent, small, small_at) = if peak.volume >= other.volume {
                (peak, other, other_at)
            } else {
                (other, peak, at)
            };
            let is_lobe = small.height < MAX_LOBE_SHARE * parent.height
                && (small.rt - parent.rt).abs() < MAX_LOBE_DELAY * f64::from(parent.sigma_rt);
            let is_duplicate = other.mz - peak.mz < tolerance * width
                && holds(parent, small.rt)
                && (other.mz - peak.mz < least_tolerance * width || holds(small, parent.rt));
            is_artefact[small_at] |= is_lobe || is_duplicate;
        }
    }
    let mut is_artefact = is_artefact.into_iter();
    peaks.retain(|_| is_artefact.next() == Some(false));
}

/// The times at which a peak's artefacts may lie, rounded outwards.
fn span(peak: &Peak, rt: &[f64]) -> (f32, f32) {
    let delay = MAX_LOBE_DELAY * f64::from(peak.sigma_rt);
    let start = rt[peak.scans.start as usize].min(peak.rt - delay);
    let end = rt[peak.scans.end as usize - 1].max(peak.rt + delay);
    ((start as f32).next_down(), (end as f32).next_up())
}
