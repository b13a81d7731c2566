//! A run with its scans out of order, which shows what noise alone makes of peaks and features.
//!
//! Shuffling breaks up every real peak, and leaves each XIC the points that it had. The scans
//! move only within a short stretch, so each part of the gradient keeps its own background. A
//! sample of the m/z range is enough for a large run.

use crate::ion_map::{IonMap, STRIP_WIDTH};
use crate::noise::Noise;
use crate::peaks::{Peak, is_short_run};

/// Peaks from this signal-to-noise ratio on are first cut down to their baseline. In a crowded run
/// their points would meet again by chance, and make far more false peaks than noise does.
const CLEAR_SIGNAL_TO_NOISE: f32 = 10.0;
/// The length of a stretch, in typical peak widths. A peak's points then seldom stay together.
const STRETCH_WIDTHS: f64 = 60.0;
/// The sample has about so many points, which bounds the cost, but no smaller share of the run's.
const SAMPLED_POINTS: f64 = 150_000.0;
const LEAST_SHARE: f64 = 0.1;
/// Where a few ranges hold all the points, the sample may miss them. With less than this share of
/// the points that it should have, the whole run is taken.
const MIN_SAMPLE_YIELD: f64 = 0.5;
/// The sample is made of m/z ranges of this width, in Th, so that it holds whole envelopes.
const RANGE_WIDTH: f64 = 10.0;
/// Its multiples spread evenly between 0 and 1, whatever their number.
const GOLDEN_RATIO: f64 = 1.618_033_988_749_895;

/// The shuffled sample, and how many of the run's points each of its points stands for. `None` if
/// the run is no longer than a peak, so that the order of its scans says nothing.
pub fn shuffled(
    map: &IonMap,
    noise: &Noise,
    peaks: &[Peak],
    fwhm_rt: f64,
) -> Option<(IonMap, f64)> {
    if map.rt.is_empty() || is_short_run(map, fwhm_rt) {
        return None;
    }
    let scans = map.rt.len();
    let stretches = ((map.rt[scans - 1] - map.rt[0]) / (STRETCH_WIDTHS * fwhm_rt)).max(1.0);
    let mut places: Vec<u32> = (0..scans as u32).collect();
    for stretch in places.chunks_mut(scans.div_ceil(stretches as usize)) {
        stretch.sort_by_key(|&scan| scrambled(scan.into()));
    }
    let is_sampled =
        |mz: f64, share: f64| ((mz / RANGE_WIDTH).floor() * GOLDEN_RATIO).fract() < share;
    let has_strip =
        |strip: usize, share: f64| is_sampled(map.mz(strip as f64 * STRIP_WIDTH), share);
    let points_in = |share: f64| {
        let strips = (0..map.strips()).filter(|&strip| has_strip(strip, share));
        strips.map(|strip| map.points_in_strip(strip)).sum::<usize>() as f64
    };
    let total = map.point_count() as f64;
    let share = (SAMPLED_POINTS / total).clamp(LEAST_SHARE, 1.0);
    let share = if points_in(share) < share * total * MIN_SAMPLE_YIELD { 1.0 } else { share };

    let mut ceilings = Vec::new();
    for peak in peaks.iter().filter(|peak| peak.signal_to_noise >= CLEAR_SIGNAL_TO_NOISE) {
        let position = map.position(peak.mz);
        if has_strip((position / STRIP_WIDTH) as usize, share) {
            let scans = peak.scans.start as usize..peak.scans.end as usize;
            map.visit(position, noise.tolerance(1.0).into(), scans, |point| {
                let is_recorded = peak.baseline >= map.floor[point.scan];
                ceilings.push((point.index, if is_recorded { peak.baseline } else { 0.0 }));
            });
        }
    }
    ceilings.sort_by_key(|ceiling| ceiling.0);
    let sample = map.rearranged(&places, &ceilings, |strip| has_strip(strip, share));
    Some((sample, total / points_in(share).max(1.0)))
}

/// The output function of SplitMix64 (Steele et al., OOPSLA 2014): a fixed order that looks random.
fn scrambled(value: u64) -> u64 {
    let value = (value + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    let value = (value ^ (value >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let value = (value ^ (value >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    value ^ (value >> 31)
}
