//! The analyzer and its resolution, measured from the data.
//!
//! Profile data shows its peak widths directly. Centroids do not, but two ions less than about one
//! width apart come out as one centroid, so the distances between neighbours have a lower edge
//! there. Widths in several m/z bands then give the exponent that identifies the analyzer. Where
//! the spectra are too sparse to show an edge, the scatter of m/z from scan to scan sets the scale.

use std::collections::HashSet;
use std::ops::Range;

use crate::Analyzer;
use crate::acquisition::Acquisition;
use crate::axis::{MzAxis, width_exponent};
use crate::centroid::{Centroid, Width};
use crate::scan::Scan;
use crate::stats::{median, quantile, robust_sd, sample_stride};

// Widths by m/z band.
/// Samples of so many scans, and of so many ions in each, bound the cost on a long run.
const SAMPLED_SCANS: usize = 300;
const SAMPLED_IONS: usize = 200;
/// Enough bands to fit the exponent, with many widths in each.
const MAX_BANDS: usize = 8;
/// The profile widths that give a band its quantile.
const MIN_BAND_WIDTHS: usize = 20;
/// Overlaps only widen peaks, so a low quantile is nearer the truth than the median.
const WIDTH_QUANTILE: f64 = 0.35;
/// A quadrupole's usual peak width, in Th.
const UNIT_WIDTH: f64 = 0.7;
/// Where nothing can be measured, an ordinary high-resolution width at a typical m/z, in Th.
const ASSUMED_WIDTH: f64 = 0.01;
const TYPICAL_MZ: f64 = 400.0;

// The lower edge of the gaps between centroids.
/// The distinct gaps that show an edge.
const MIN_GAPS: usize = 250;
/// Closer centroids are copies of one, from several ion-mobility scans for instance.
const MAX_RESOLUTION: f64 = 2e6;
/// In Th: under the spacing of isotopes up to charge 6.
const MAX_GAP: f64 = 0.15;
/// An analyzer whose m/z scatters by more than this share can barely resolve isotopes, so its edge
/// is sought up to a wider gap, in Th.
const LOW_RESOLUTION_SCATTER: f64 = 2e-5;
const MAX_LOW_RESOLUTION_GAP: f64 = 1.5;
/// The height ratios of neighbours that count. A much smaller one may be a side lobe.
const NEIGHBOUR_RATIOS: Range<f32> = 0.2..5.0;
/// Two background ions make the same gap in every scan. It counts once in a grid with so many
/// cells for each natural log of m/z (20 ppm) and of the gap.
const CELLS_PER_LOG_MZ: f32 = 5e4;
const CELLS_PER_LOG_GAP: f32 = 4.0;
/// The quantiles of the gaps that the edge is extrapolated from. The second is three times the
/// first, so zero lies half their distance below the first.
const EDGE_QUANTILES: (f64, f64) = (0.04, 0.12);
/// The edge is at least this share of the first, which keeps the extrapolation short.
const MIN_EDGE_SHARE: f64 = 0.8;
/// An edge so many times the width that the scatter suggests only shows that spectra are sparse.
const MAX_EDGE_EXCESS: f64 = 4.0;
/// Spectra with fewer centroids may be cut down to a few masses, where the only close neighbours are
/// split centroids. Their edge must reach this share of the width that the scatter suggests.
const MIN_FULL_CENTROIDS: usize = 200;
const MIN_SPARSE_EDGE_SHARE: f64 = 0.5;

// The scatter of m/z.
/// A rule of thumb for how many times wider a peak is than the scatter of a strong ion's centroids.
const WIDTH_PER_SCATTER: f64 = 40.0;
/// That rule is not followed below this share of the m/z: a resolution of 200,000.
const MIN_RELATIVE_WIDTH: f64 = 5e-6;
/// Where few ions are strong, their scatter overstates the width. Any scatter under
/// [`LOW_RESOLUTION_SCATTER`] is that of at least a TOF's resolution of 15,000, as long as the
/// width is this many times the scatter.
const MAX_TOF_WIDTH: f64 = 1.0 / 15_000.0;
const MIN_WIDTH_PER_SCATTER: f64 = 7.0;
/// Ions above this quantile of a scan's intensities are strong, and likely to be in the next scan.
const STRONG_QUANTILE: f64 = 0.8;
/// In Th. A centroid further away in the next scan is another ion, even at unit resolution.
const MAX_SCAN_SHIFT: f32 = 0.3;
/// Nominal m/z values lie on a grid of so many steps a Th, within a share of a step that allows
/// for single precision.
const NOMINAL_STEPS: f32 = 20.0;
const NOMINAL_TOLERANCE: f32 = 0.005;
/// The values that are checked for that, and the distinct ones that rule out chance.
const NOMINAL_SAMPLE: usize = 10_000;
const MIN_NOMINAL_VALUES: usize = 100;

// Identifying the analyzer.
/// Below this resolution at the middle of the range, the analyzer is a quadrupole or an ion trap.
const UNIT_RESOLUTION: f64 = 4000.0;
/// In Th. Wider peaks may be an ion trap's slow scan, whatever resolution that gives at high m/z.
const MIN_QUAD_WIDTH: f64 = 0.08;
/// The bands, and the ratio of the last one's m/z to the first's, that give a slope and its error.
const MIN_BANDS: usize = 4;
const MIN_MZ_RATIO: f64 = 1.4;
/// Halfway from an Orbitrap's exponent to FT-ICR's.
const MIN_FTICR_EXPONENT: f64 = 1.75;
/// How far the exponent may be from an analyzer's: a margin, plus so many standard errors. The
/// declared analyzer gets more, since it stands unless the widths contradict it.
const DECLARED_EXPONENT_TOLERANCE: (f64, f64) = (0.3, 3.0);
const EXPONENT_TOLERANCE: (f64, f64) = (0.15, 2.0);

// The resolution that the file states.
/// Where it holds on today's Orbitraps. On an LTQ's it is m/z 400, and the peaks are 1.4 times finer.
const SETTING_MZ: f64 = 200.0;
/// Centroids can be closer than a peak is wide, but their spacing is within this factor of it.
const MAX_SETTING_RATIO: f64 = 3.0;

/// What a resolution rests on, from the strongest evidence to the weakest.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Evidence {
    Setting,
    PeakWidths,
    CentroidSpacing,
    File,
    MassScatter,
    Assumed,
}

impl Evidence {
    pub fn name(self) -> &'static str {
        match self {
            Self::Setting => "setting",
            Self::PeakWidths => "peak widths",
            Self::CentroidSpacing => "centroid spacing",
            Self::File => "the file",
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
    let (fwhm, resolution) = (middle(&|width| width.fwhm), middle(&|width| width.mz / width.fwhm));
    // A file that records the setting of its Fourier-transform analyzer knows which one it has.
    let set =
        run.declared_analyzer.filter(|&it| it >= Analyzer::Fticr).zip(run.declared_resolution);
    let analyzer = analyzer
        .or(set.map(|set| set.0))
        .unwrap_or_else(|| identify(&widths, fwhm, resolution, run.declared_analyzer));
    let coefficient = middle(&|width| width.fwhm / width.mz.powf(width_exponent(analyzer)));
    let finest = MzAxis::new(analyzer, MAX_RESOLUTION, middle(&|width| width.mz));
    if let Some((_, resolution)) = set {
        let stated = MzAxis::new(analyzer, resolution, SETTING_MZ);
        let is_near = (coefficient / stated.coefficient).ln().abs() < MAX_SETTING_RATIO.ln();
        if !(evidence == Evidence::PeakWidths || evidence == Evidence::CentroidSpacing && is_near) {
            return (stated, Evidence::File);
        }
    }
    (MzAxis { analyzer, coefficient: coefficient.max(finest.coefficient) }, evidence)
}

/// One width for each m/z band; never empty.
fn widths(run: &Acquisition) -> (Vec<Width>, Evidence) {
    if run.profile && !run.widths.is_empty() {
        return (
            by_band(run.widths.clone(), MIN_BAND_WIDTHS, |widths| quantile(widths, WIDTH_QUANTILE)),
            Evidence::PeakWidths,
        );
    }
    let scans = run
        .channels
        .iter()
        .map(|channel| &channel.1[..])
        .max_by_key(|scans| scans.len())
        .unwrap_or(&[]);
    if is_nominal(scans) {
        return (vec![Width { mz: TYPICAL_MZ, fwhm: UNIT_WIDTH }], Evidence::CentroidSpacing);
    }
    let scatter = scatter_above(scans, STRONG_QUANTILE);
    let relative_scatter = scatter.map_or(0.0, |width| width.fwhm / width.mz);
    let edges = by_band(close_gaps(scans, relative_scatter), MIN_GAPS, lower_edge);
    let ceiling = scatter.map(|Width { mz, fwhm }| Width {
        mz,
        fwhm: (WIDTH_PER_SCATTER * fwhm)
            .clamp((MIN_RELATIVE_WIDTH * mz).min(UNIT_WIDTH), UNIT_WIDTH),
    });
    // In sparse spectra the nearest neighbours are far apart, and the edge is only an upper bound.
    let mut relative: Vec<f64> = edges.iter().map(|width| width.fwhm / width.mz).collect();
    let centroids: usize = scans.iter().map(|scan| scan.centroids.len()).sum();
    let is_sparse = centroids < MIN_FULL_CENTROIDS * scans.len();
    let plausible = if is_sparse { MIN_SPARSE_EDGE_SHARE } else { 0.0 }..MAX_EDGE_EXCESS;
    match (median(&mut relative), ceiling) {
        (Some(edge), Some(Width { mz, fwhm })) if plausible.contains(&(edge * mz / fwhm)) => {
            (edges, Evidence::CentroidSpacing)
        }
        (_, Some(Width { mz, mut fwhm })) => {
            // At unit resolution strong ions may be as steady, but faint ones never are.
            let of_all = scatter_above(scans, 0.0);
            if of_all.is_some_and(|it| it.fwhm < LOW_RESOLUTION_SCATTER * it.mz) {
                fwhm = fwhm.min(mz * MAX_TOF_WIDTH.max(MIN_WIDTH_PER_SCATTER * relative_scatter));
            }
            (vec![Width { mz, fwhm }], Evidence::MassScatter)
        }
        (Some(_), None) => (edges, Evidence::CentroidSpacing),
        (None, None) => {
            let fwhm = if run.declared_analyzer == Some(Analyzer::Quad) {
                UNIT_WIDTH
            } else {
                ASSUMED_WIDTH
            };
            (vec![Width { mz: TYPICAL_MZ, fwhm }], Evidence::Assumed)
        }
    }
}

/// Distances between neighbouring centroids that are too close to be isotopes of one ion, unless
/// the scatter shows an analyzer that can barely resolve isotopes.
fn close_gaps(scans: &[Scan], relative_scatter: f64) -> Vec<Width> {
    let limit =
        if relative_scatter > LOW_RESOLUTION_SCATTER { MAX_LOW_RESOLUTION_GAP } else { MAX_GAP };
    let sampled = scans.iter().step_by(sample_stride(scans.len(), SAMPLED_SCANS));
    let alike =
        |pair: &&[Centroid]| NEIGHBOUR_RATIOS.contains(&(pair[0].intensity / pair[1].intensity));
    let pairs = sampled.flat_map(|scan| scan.centroids.windows(2)).filter(alike);
    let gaps =
        pairs.map(|pair| Width { mz: pair[0].mz.into(), fwhm: (pair[1].mz - pair[0].mz).into() });
    let mut seen = HashSet::new();
    let cell = |gap: &Width| {
        (
            (((gap.mz as f32).ln()) * CELLS_PER_LOG_MZ) as i32,
            ((gap.fwhm as f32).ln() * CELLS_PER_LOG_GAP) as i32,
        )
    };
    let gaps: Vec<Width> = gaps
        .filter(|gap| {
            gap.fwhm > gap.mz / MAX_RESOLUTION && gap.fwhm < limit && seen.insert(cell(gap))
        })
        .collect();
    if gaps.len() < MIN_GAPS { Vec::new() } else { gaps }
}

/// Above the edge, gaps are about evenly spread: extend the line through two low quantiles to zero.
/// A few split centroids below the edge then do no harm.
fn lower_edge(gaps: &mut [f64]) -> Option<f64> {
    let (low, high) = (quantile(gaps, EDGE_QUANTILES.0)?, quantile(gaps, EDGE_QUANTILES.1)?);
    Some((low - (high - low) / 2.0).max(MIN_EDGE_SHARE * low))
}

/// Whether m/z values were rounded to a twentieth or coarser, which hides their scatter.
fn is_nominal(scans: &[Scan]) -> bool {
    let mut values = scans
        .iter()
        .flat_map(|scan| &scan.centroids)
        .map(|centroid| NOMINAL_STEPS * centroid.mz)
        .take(NOMINAL_SAMPLE);
    let mut distinct = HashSet::new();
    values.all(|value| {
        distinct.insert(value.to_bits());
        (value - value.round()).abs() < NOMINAL_TOLERANCE
    }) && distinct.len() >= MIN_NOMINAL_VALUES
}

/// The robust standard deviation of m/z between consecutive scans, for the ions above a quantile
/// of intensity.
fn scatter_above(scans: &[Scan], share: f64) -> Option<Width> {
    let (mut shifts, mut places) = (Vec::new(), Vec::new());
    for pair in scans.windows(2).step_by(sample_stride(scans.len(), SAMPLED_SCANS)) {
        let mut intensities: Vec<f32> =
            pair[0].centroids.iter().map(|centroid| centroid.intensity).collect();
        let Some(strong) = quantile(&mut intensities, share) else { continue };
        let next = &pair[1].centroids;
        for centroid in pair[0]
            .centroids
            .iter()
            .filter(|centroid| centroid.intensity >= strong)
            .step_by(sample_stride(intensities.len(), SAMPLED_IONS))
        {
            let at = next.partition_point(|other| other.mz < centroid.mz);
            let neighbours = &next[at.saturating_sub(1)..(at + 1).min(next.len())];
            let shift = neighbours
                .iter()
                .map(|other| (other.mz - centroid.mz).abs())
                .fold(f32::INFINITY, f32::min);
            if shift < MAX_SCAN_SHIFT {
                shifts.push(shift / centroid.mz);
                places.push(centroid.mz);
            }
        }
    }
    let mz = median(&mut places)?;
    let relative = robust_sd(&mut shifts)? / std::f64::consts::SQRT_2;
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

/// The declared analyzer, or else the commonest that has such peaks, unless the widths contradict
/// it.
fn identify(widths: &[Width], fwhm: f64, resolution: f64, declared: Option<Analyzer>) -> Analyzer {
    // Hybrids often declare only their quadrupole, which this rules out.
    let possible = |analyzer: &Analyzer| match analyzer {
        Analyzer::Quad => resolution < UNIT_RESOLUTION || fwhm > MIN_QUAD_WIDTH,
        Analyzer::Tof => true,
        Analyzer::Orbitrap | Analyzer::Fticr => resolution >= UNIT_RESOLUTION,
    };
    let by_frequency = [Analyzer::Orbitrap, Analyzer::Quad, Analyzer::Tof, Analyzer::Fticr];
    let mut options = by_frequency.into_iter().filter(possible);
    let Some((slope, error)) = exponent(widths) else {
        return declared.filter(possible).or(options.next()).unwrap_or(Analyzer::Tof);
    };
    let distance = |analyzer: Analyzer| (slope - width_exponent(analyzer)).abs();
    let fits =
        |analyzer, (margin, errors): (f64, f64)| distance(analyzer) <= margin + errors * error;
    // Some converters call every Fourier-transform analyzer FT-ICR, so that label proves little.
    let stated = declared
        .filter(possible)
        .filter(|&declared| declared != Analyzer::Fticr || slope > MIN_FTICR_EXPONENT);
    let kept = stated.filter(|&declared| fits(declared, DECLARED_EXPONENT_TOLERANCE));
    let plausible = || options.clone().find(|&analyzer| fits(analyzer, EXPONENT_TOLERANCE));
    let nearest = || options.clone().min_by(|&a, &b| distance(a).total_cmp(&distance(b)));
    kept.or_else(plausible).or_else(nearest).unwrap_or(Analyzer::Tof)
}

/// The slope of log width against log m/z and its standard error, if the bands span enough.
fn exponent(widths: &[Width]) -> Option<(f64, f64)> {
    if widths.len() < MIN_BANDS || widths.last()?.mz < MIN_MZ_RATIO * widths[0].mz {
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
