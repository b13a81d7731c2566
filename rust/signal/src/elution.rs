//! The typical chromatographic peak width, from the chromatograms of the strongest ions.

use crate::ion_map::IonMap;
use crate::stats::median;

const SAMPLED_IONS: usize = 1000;

/// The median full width at half height, in seconds. `None` if no ion rises and falls in the run.
pub fn measure_fwhm(map: &IonMap) -> Option<f64> {
    let mut maxima: Vec<_> =
        (0..map.strips()).filter_map(|strip| map.strip_maximum(strip)).collect();
    maxima.sort_by(|a, b| b.1.intensity.total_cmp(&a.1.intensity));
    // Near the detection limit a peak's flanks go unrecorded, and it looks narrower than it is.
    let strong =
        maxima.iter().filter(|(_, apex)| apex.intensity > 10.0 * map.floor[apex.scan]).count();
    maxima.truncate(strong.clamp(20, SAMPLED_IONS));
    let width = |&(position, _): &(f64, _)| {
        fwhm(&map.rt, &map.chromatogram(position, 0.5, map.all_scans()))
    };
    median(&mut maxima.iter().filter_map(width).collect::<Vec<_>>())
}

/// A width for a run in which no peak rises and falls, most often a cut-out shorter than a peak.
pub fn assume_fwhm(map: &IonMap) -> f64 {
    let length = map.rt.last().zip(map.rt.first()).map_or(0.0, |(last, first)| last - first);
    (length / 2.0).min(30.0).max(6.0 * map.cycle_time())
}

/// The width of a chromatogram's highest peak, unless it is a spike or a ripple on a background.
fn fwhm(rt: &[f64], raw: &[f32]) -> Option<f64> {
    // A running median of three removes single spikes and dropouts without widening the flanks.
    let values: Vec<f32> =
        raw.windows(3).map(|w| w[0].max(w[1]).min(w[0].min(w[1]).max(w[2]))).collect();
    let rt = rt.get(1..)?;
    let (apex, &top) = values.iter().enumerate().max_by(|a, b| a.1.total_cmp(b.1))?;
    let half = (top + raw[apex + 1].min(1.5 * top).max(top)) / 4.0;
    let before = (0..apex).rev().find(|&i| values[i] < half)?;
    let after = (apex + 1..values.len()).find(|&i| values[i] < half)?;
    let span = after - before;
    let near = |range: std::ops::Range<usize>| median(&mut values[range].to_vec()).unwrap_or(0.0);
    let baseline = near(before.saturating_sub(3 * span)..before)
        .min(near(after..(after + 3 * span).min(values.len())));
    let unbroken =
        raw[before..after + 3].iter().filter(|&&value| value > 0.0).count() >= span.max(4);
    let crossing = |low: usize, high: usize| {
        rt[low]
            + (rt[high] - rt[low]) * f64::from((half - values[low]) / (values[high] - values[low]))
    };
    (unbroken && baseline < 0.15 * f64::from(top))
        .then(|| crossing(after, after - 1) - crossing(before, before + 1))
}
