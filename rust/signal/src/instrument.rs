//! The analyzer and its resolution, measured from the data.
//!
//! Profile data shows its peak widths directly. Centroids do not, but two ions less than about one
//! width apart come out as one centroid, so the distances between neighbours have a lower edge
//! there. Widths in several m/z bands then give the exponent that identifies the analyzer. Where
//! the spectra are too sparse to show an edge, the scatter of m/z from scan to scan sets the scale.

use crate::Analyzer;
use crate::acquisition::{Acquisition, Scan};
use crate::axis::{MzAxis, width_exponent};
use crate::centroid::Width;
use crate::stats::{SIGMA_PER_MAD, median, quantile};

const SAMPLED_SCANS: usize = 300;
const MAX_BANDS: usize = 8;
/// Below this resolution at the middle of the range, the analyzer is a quadrupole or an ion trap.
const UNIT_RESOLUTION: f64 = 4000.0;
/// On the real runs in the tests, a peak is about this many times wider than the scatter of a
/// strong ion's centroids.
const WIDTH_PER_SCATTER: f64 = 40.0;

/// What a resolution rests on, from the strongest evidence to the weakest.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Evidence {
    Setting,
    PeakWidths,
    CentroidSpacing,
    MassScatter,
    Assumed,
}

impl Evidence {
    pub fn name(self) -> &'static str {
        match self {
            Self::Setting => "setting",
            Self::PeakWidths => "peak widths",
            Self::CentroidSpacing => "centroid spacing",
            Self::MassScatter => "mass scatter",
            Self::Assumed => "assumed",
        }
    }
}

/// `analyzer` overrides the measurement.
pub fn measure(run: &Acquisition, analyzer: Option<Analyzer>) -> (MzAxis, Evidence) {
    let (widths, evidence) = widths(run);
    let middle = |value: &dyn Fn(&Width) -> f64| {
        median(&mut widths.iter().map(value).collect::<Vec<_>>()).unwrap_or(1.0)
    };
    let coarse = middle(&|width| width.mz / width.fwhm) < UNIT_RESOLUTION;
    let analyzer = analyzer.unwrap_or_else(|| identify(&widths, coarse, run.declared_analyzer));
    let coefficient = middle(&|width| width.fwhm / width.mz.powf(width_exponent(analyzer)));
    (MzAxis { analyzer, coefficient }, evidence)
}

/// One width for each m/z band; never empty.
fn widths(run: &Acquisition) -> (Vec<Width>, Evidence) {
    if run.profile && !run.widths.is_empty() {
        // Overlaps only widen peaks, so a low quantile is nearer the truth than the median.
        return (
            by_band(run.widths.clone(), 20, |widths| quantile(widths, 0.35)),
            Evidence::PeakWidths,
        );
    }
    let scans = run
        .channels
        .iter()
        .map(|channel| &channel.1[..])
        .max_by_key(|scans| scans.len())
        .unwrap_or(&[]);
    let scatter = scatter(scans);
    let relative_scatter = scatter.map_or(0.0, |width| width.fwhm / width.mz);
    let edges = by_band(close_gaps(scans, relative_scatter), 200, lower_edge);
    let ceiling = scatter.map(|Width { mz, fwhm }| Width {
        mz,
        fwhm: (WIDTH_PER_SCATTER * fwhm).clamp(5e-6 * mz, 0.7),
    });
    // In sparse spectra the nearest neighbours are far apart, and the edge is only an upper bound.
    let mut relative: Vec<f64> = edges.iter().map(|width| width.fwhm / width.mz).collect();
    match (median(&mut relative), ceiling) {
        (Some(edge), Some(ceiling)) if edge < 4.0 * ceiling.fwhm / ceiling.mz => {
            (edges, Evidence::CentroidSpacing)
        }
        (_, Some(ceiling)) => (vec![ceiling], Evidence::MassScatter),
        (Some(_), None) => (edges, Evidence::CentroidSpacing),
        (None, None) => {
            let fwhm = if run.declared_analyzer == Some(Analyzer::Quad) { 0.7 } else { 0.01 };
            (vec![Width { mz: 400.0, fwhm }], Evidence::Assumed)
        }
    }
}

/// Distances between neighbouring centroids that are too close to be isotopes of one ion, unless
/// the scatter shows an analyzer that can barely resolve isotopes.
fn close_gaps(scans: &[Scan], relative_scatter: f64) -> Vec<Width> {
    let limit = if relative_scatter > 2e-5 { 1.5 } else { 0.15 };
    let sampled = scans.iter().step_by(scans.len().div_ceil(SAMPLED_SCANS).max(1));
    let pairs = sampled.flat_map(|scan| scan.centroids.windows(2));
    let gaps =
        pairs.map(|pair| Width { mz: pair[0].mz.into(), fwhm: (pair[1].mz - pair[0].mz).into() });
    let gaps: Vec<Width> = gaps.filter(|gap| gap.fwhm > 0.0 && gap.fwhm < limit).collect();
    if gaps.len() < 200 {
        Vec::new()
    } else {
        gaps.iter().copied().step_by(gaps.len().div_ceil(40_000)).collect()
    }
}

/// Above the edge, gaps are about evenly spread: extend the line through two low quantiles to zero.
/// A few split centroids below the edge then do no harm.
fn lower_edge(gaps: &mut [f64]) -> Option<f64> {
    let (low, high) = (quantile(gaps, 0.05)?, quantile(gaps, 0.15)?);
    Some((low - (high - low) / 2.0).max(0.7 * low))
}

/// The robust standard deviation of strong ions' m/z between consecutive scans.
fn scatter(scans: &[Scan]) -> Option<Width> {
    let (mut shifts, mut places) = (Vec::new(), Vec::new());
    for pair in scans.windows(2).step_by(scans.len().div_ceil(SAMPLED_SCANS).max(1)) {
        let mut intensities: Vec<f32> =
            pair[0].centroids.iter().map(|centroid| centroid.intensity).collect();
        let Some(strong) = quantile(&mut intensities, 0.8) else { continue };
        let next = &pair[1].centroids;
        for centroid in pair[0]
            .centroids
            .iter()
            .filter(|centroid| centroid.intensity >= strong)
            .step_by(intensities.len().div_ceil(200))
        {
            let at = next.partition_point(|other| other.mz < centroid.mz);
            let neighbours = &next[at.saturating_sub(1)..(at + 1).min(next.len())];
            let shift = neighbours
                .iter()
                .map(|other| (other.mz - centroid.mz).abs())
                .fold(f32::INFINITY, f32::min);
            if shift < 0.3 {
                shifts.push(shift / centroid.mz);
                places.push(centroid.mz);
            }
        }
    }
    let mz = median(&mut places)?;
    let relative = median(&mut shifts)? * SIGMA_PER_MAD / std::f64::consts::SQRT_2;
    Some(Width { mz, fwhm: relative * mz })
}

/// Reduce widths, relative to their m/z, in bands with equal counts.
fn by_band(
    mut widths: Vec<Width>,
    min_count: usize,
    reduce: impl Fn(&mut [f64]) -> Option<f64>,
) -> Vec<Width> {
    widths.sort_unstable_by(|a, b| a.mz.total_cmp(&b.mz).then(a.fwhm.total_cmp(&b.fwhm)));
    let bands = (widths.len() / min_count).clamp(1, MAX_BANDS);
    let band = |widths: &[Width]| {
        let mz = widths[widths.len() / 2].mz;
        let mut relative: Vec<f64> = widths.iter().map(|width| width.fwhm / width.mz).collect();
        Some(Width { mz, fwhm: mz * reduce(&mut relative)? })
    };
    widths.chunks(widths.len().div_ceil(bands).max(1)).filter_map(band).collect()
}

/// The declared analyzer unless the widths contradict it.
fn identify(widths: &[Width], coarse: bool, declared: Option<Analyzer>) -> Analyzer {
    let fit = exponent(widths);
    let distance =
        |analyzer: Analyzer| fit.map_or(0.0, |(slope, _)| (slope - width_exponent(analyzer)).abs());
    let possible = |analyzer: &Analyzer| match analyzer {
        Analyzer::Quad => coarse,
        Analyzer::Tof => true,
        Analyzer::Orbitrap | Analyzer::Fticr => !coarse,
    };
    // Hybrids often declare only their quadrupole, which `possible` rules out.
    let allowance = fit.map_or(0.0, |(_, error)| 0.3 + 3.0 * error);
    if let Some(declared) =
        declared.filter(possible).filter(|&analyzer| distance(analyzer) <= allowance)
    {
        return declared;
    }
    let by_frequency = [Analyzer::Quad, Analyzer::Orbitrap, Analyzer::Tof, Analyzer::Fticr];
    let nearest = by_frequency
        .into_iter()
        .filter(possible)
        .min_by(|&a, &b| distance(a).total_cmp(&distance(b)));
    nearest.unwrap_or(Analyzer::Tof)
}

/// The slope of log width against log m/z and its standard error, if the bands span enough.
fn exponent(widths: &[Width]) -> Option<(f64, f64)> {
    if widths.len() < 4 || widths.last()?.mz < 1.4 * widths[0].mz {
        return None;
    }
    let n = widths.len() as f64;
    let logs = || widths.iter().map(|width| (width.mz.ln(), width.fwhm.ln()));
    let (mean_x, mean_y) = logs().fold((0.0, 0.0), |sum, (x, y)| (sum.0 + x / n, sum.1 + y / n));
    let centred = || logs().map(|(x, y)| (x - mean_x, y - mean_y));
    let spread: f64 = centred().map(|(x, _)| x * x).sum();
    let slope = centred().map(|(x, y)| x * y).sum::<f64>() / spread;
    let residual: f64 = centred().map(|(x, y)| (y - slope * x).powi(2)).sum();
    Some((slope, (residual / (n - 2.0) / spread).sqrt()))
}
