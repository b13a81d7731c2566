//! Peaks: local maxima of the smoothed map that rise above the baseline of their XIC.
//!
//! 1. The raw centroids at a maximum's m/z give its extracted ion chromatogram (XIC).
//! 2. The [`outline`] of the peak is its bounds, its baseline and its signal-to-noise ratio. No
//!    intensity threshold applies, and faint candidates are kept for the cohort to judge.
//! 3. A Gaussian is fitted to the top of the XIC, less the baseline. The volume is the
//!    integral of the raw points above the baseline between the bounds, so it includes any tail.
//! 4. Side lobes and duplicates ([`artefacts`]) are removed.

mod artefacts;
mod outline;

use std::array::from_fn;
use std::ops::Range;

use multiversion::multiversion;
use rayon::prelude::*;

pub(crate) use self::outline::is_short_run;
use self::outline::{MAX_WIDTH, Outline, Outliner};
use crate::FWHM_PER_SIGMA;
use crate::gaussian::Gaussian;
use crate::grid::{Grid, Maximum, Sampling};
use crate::ion_map::IonMap;
use crate::lanes::{select, sum};
use crate::noise::Noise;
use crate::smoother::{Smoothed, Smoother};
use crate::stats::exp;
use crate::xic::{TOP, Xic};

/// A peak that no Gaussian fits is given at least this sigma, in typical peak widths, so that the
/// tolerances that scale with it do not vanish.
const LEAST_SIGMA: f64 = 0.1;
/// A thread takes at least so many tiles at a time, which spreads the cost of its buffers.
const MIN_TILES_PER_TASK: usize = 16;
/// A peak's top has at least so many scans on each side of the apex's time, however narrow it is.
const MIN_TOP_SIDE_SCANS: usize = 2;

#[derive(Clone, Copy, Debug)]
pub struct PeakSettings {
    pub sampling: Sampling,
    /// The fewest scans with signal that make a peak.
    pub min_scans: usize,
    /// Keep only so many of the highest peaks.
    pub max_peaks: Option<usize>,
    /// Keep peaks whose apex lies outside the run or in a gap, so that their time and size are
    /// unknown.
    pub keep_truncated: bool,
}

impl Default for PeakSettings {
    fn default() -> Self {
        Self { sampling: Sampling::default(), min_scans: 3, max_peaks: None, keep_truncated: false }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Peak {
    pub mz: f64,
    pub rt: f64,
    pub sigma_mz: f32,
    pub sigma_rt: f32,
    /// Above the baseline, like the volume.
    pub height: f32,
    /// The integral over time of the peak's height in each scan.
    pub volume: f32,
    pub baseline: f32,
    pub signal_to_noise: f32,
    /// The share of the points' sum of squares that the Gaussian explains.
    pub fit_quality: f32,
    /// The peak's bounds.
    pub scans: Range<u32>,
    /// Scans with signal between the bounds.
    pub points: u32,
}

impl Peak {
    /// The scans in which the fitted peak is above the share `TOP` of its height, and at least the
    /// few around its apex.
    pub(crate) fn top(&self, map: &IonMap) -> Range<usize> {
        let (start, end) = (self.scans.start as usize, self.scans.end as usize);
        let reach = f64::from(self.sigma_rt * (-2.0 * TOP.ln()).sqrt());
        let scan = |time: f64| map.scans_before(time).clamp(start, end);
        let apex = scan(self.rt);
        scan(self.rt - reach).min(apex.saturating_sub(MIN_TOP_SIDE_SCANS)).max(start)
            ..scan(self.rt + reach).max(apex + MIN_TOP_SIDE_SCANS).min(end)
    }
}

/// All peaks of a map, in ascending m/z.
pub fn find(map: &IonMap, noise: &Noise, fwhm_rt: f64, settings: &PeakSettings) -> Vec<Peak> {
    if map.rt.is_empty() {
        return Vec::new();
    }
    let grid = Grid::new(map, fwhm_rt, &settings.sampling);
    let smoother = Smoother::new(&map.rt, grid.sigma_rt);
    let outliner = Outliner::new(map, noise, smoother, fwhm_rt, settings);
    let xic = Xic::new(map);
    let tiles = (0..grid.tiles()).into_par_iter().with_min_len(MIN_TILES_PER_TASK);
    let found = tiles.map_init(
        || (grid.new_tile(), xic.clone(), Smoothed::default()),
        |(tile, xic, smoothed), index| -> Vec<_> {
            let peak = |maximum: Maximum| {
                let outline = outliner.outline(maximum, xic, smoothed)?;
                describe(map, noise, maximum, xic, outline, outliner.fwhm_rt)
            };
            grid.maxima(index, tile).into_iter().filter_map(peak).collect()
        },
    );
    let mut found: Vec<(u32, Peak)> = found.flatten_iter().collect();
    // Two maxima that lead to the same apex point are one peak; keep the more complete view of it.
    found.par_sort_by(|a, b| a.0.cmp(&b.0).then(b.1.volume.total_cmp(&a.1.volume)));
    found.dedup_by_key(|(apex, _)| *apex);
    let mut peaks: Vec<Peak> = found.into_iter().map(|(_, peak)| peak).collect();
    peaks.par_sort_by(|a, b| a.mz.total_cmp(&b.mz));
    artefacts::remove(&mut peaks, &map.rt, noise);
    if let Some(count) = settings.max_peaks.filter(|&count| count < peaks.len()) {
        peaks.sort_by(|a, b| b.height.total_cmp(&a.height));
        peaks.truncate(count);
        peaks.sort_by(|a, b| a.mz.total_cmp(&b.mz));
    }
    peaks
}

/// The index of the peak's highest point, and the peak.
fn describe(
    map: &IonMap,
    noise: &Noise,
    maximum: Maximum,
    xic: &mut Xic,
    outline: Outline,
    fwhm_rt: f64,
) -> Option<(u32, Peak)> {
    let Outline { apex, height, scans, baseline, signal_to_noise } = outline;
    let (rt, top) = (&map.rt, xic.top(scans.clone(), baseline, height)?);
    let centroids = xic.centroids(map, noise, top.clone()).iter();
    let highest = centroids.clone().max_by_key(|point| point.intensity.to_bits())?.index as u32;
    let offset = centroids.clone().map(|point| point.offset * point.intensity).sum::<f32>()
        / centroids.map(|point| point.intensity).sum::<f32>();
    let mz = map.mz(xic.restored_position(apex).unwrap_or(maximum.position + f64::from(offset)));

    let volume = xic.area(rt, scans.clone(), baseline, fwhm_rt);
    let tallest = xic.tallest(top.clone(), baseline);
    if tallest <= 0.0 || (volume <= 0.0 && rt.len() > 1) {
        return None;
    }
    let fit = xic.fit(rt, top, baseline, fwhm_rt).unwrap_or_else(|| {
        let sigma = volume / (tallest * std::f64::consts::TAU.sqrt());
        Gaussian { centre: rt[apex], sigma: sigma.max(LEAST_SIGMA * fwhm_rt), height: tallest }
    });
    // The outline judges the steeper side alone, which may be the edge of a step.
    if FWHM_PER_SIGMA * fit.sigma > MAX_WIDTH * fwhm_rt {
        return None;
    }
    let peak = Peak {
        mz,
        rt: fit.centre,
        sigma_mz: (map.axis.fwhm(mz) / FWHM_PER_SIGMA) as f32,
        sigma_rt: fit.sigma as f32,
        height: fit.height as f32,
        volume: volume as f32,
        baseline,
        signal_to_noise,
        fit_quality: explained_share(&fit, &rt[scans.clone()], xic.values(scans.clone()), baseline),
        points: xic.points(scans.clone()) as u32,
        scans: scans.start as u32..scans.end as u32,
    };
    Some((highest, peak))
}

/// Of the sum of squares of the `values` above `baseline`.
#[multiversion(targets("x86_64+avx2"))]
fn explained_share(fit: &Gaussian, times: &[f64], values: &[f32], baseline: f32) -> f32 {
    const LANES: usize = 8;
    // In units of the height, no square leaves the range of single precision.
    let (per_sigma, per_height) = ((1.0 / fit.sigma) as f32, (1.0 / fit.height) as f32);
    let [mut unexplained, mut total] = [[0.0; LANES]; 2];
    for (times, values) in times.chunks(LANES).zip(values.chunks(LANES)) {
        let last = values.len() - 1;
        let delays: [f32; LANES] = from_fn(|lane| (times[lane.min(last)] - fit.centre) as f32);
        let values: [f32; LANES] = from_fn(|lane| values[lane.min(last)]);
        for lane in 0..LANES {
            let (value, z) = ((values[lane] - baseline) * per_height, delays[lane] * per_sigma);
            let (residual, counts) = (value - exp(-0.5 * z * z), lane as u32 <= last as u32);
            unexplained[lane] += select(counts, residual * residual, 0.0);
            total[lane] += select(counts, value * value, 0.0);
        }
    }
    (1.0 - sum(unexplained) / sum(total)).max(0.0)
}

#[cfg(test)]
mod tests;
