//! The XIC at one isotope position, compared scan by scan with that of a seed peak.
//!
//! All points near the position give an upper limit on an isotope there. Those that are within the
//! m/z tolerance and belong to no feature yet are the seed's *partner*, whose ratio to the seed and
//! m/z offset are weighted medians over the scans.

use std::array::from_fn;
use std::ops::Range;

use multiversion::multiversion;

use super::free_peaks::FreePeaks;
use super::free_points::FreePoints;
use crate::ion_map::{IonMap, XIC_HALF_WIDTH};
use crate::lanes::{fold, max, min, only_if, ranked, select, sum, weighted_median};
use crate::noise::Noise;
use crate::peaks::Peak;
use crate::stats::{exp, ln, sample_stride};

/// The most scans of a seed that are compared; a wider peak is sampled, which bounds the cost.
const MAX_SAMPLES: usize = 16;
/// An ion this close to another, in peak widths, may have been merged into its centroid.
const MERGE_REACH: f64 = 1.4;
/// No point further from an isotope's position, in peak widths, is the isotope's. Another ion's
/// centroid may lie one width away.
pub(super) const MAX_ISOTOPE_OFFSET: f64 = 0.6;
/// An isotope of up to so many detection limits may go unrecorded in a scan.
const UNRECORDED_FLOORS: f32 = 1.3;
/// The upper limit is the scans' ratio of this rank from the lowest, so that a dropout or two do
/// not rule an isotope out. It passes over one ratio for each so many scans.
const LIMIT_RANK: usize = 3;
const SCANS_PER_DROPOUT: usize = 3;
/// The upper limit where too few scans give a ratio: finite, and too high to rule anything out.
const MAX_RATIO: f32 = 1e6;
/// One point has no elution profile to compare.
const MIN_PARTNER_POINTS: usize = 2;
/// A scan adds at most this to the misfit, five standard deviations squared, so one cannot decide.
const MAX_Z_SQUARED: f32 = 25.0;
/// A partner should have a point wherever it is expected above so many detection limits.
const EXPECTED_FLOORS: f32 = 1.5;
/// A scan without one counts as this share of a miss if another ion could be hiding it.
const HIDDEN_MISS: f32 = 0.3;
/// The variance of a median over that of a mean, about pi / 2 for normal errors.
const MEDIAN_VARIANCE_FACTOR: f32 = 1.5;

type Samples = [f32; MAX_SAMPLES];

/// The map, and which of its points and peaks the features so far account for.
pub(super) struct Signal<'a> {
    pub map: &'a IonMap,
    pub noise: &'a Noise,
    pub points: FreePoints,
    pub free: FreePeaks,
    pub agreement: Agreement,
    /// What an isotope that other ions hide takes off a candidate's score.
    pub hidden_cost: f32,
}

/// How well the isotopes of one ion agree in this run, beyond the noise of single points.
#[derive(Clone, Copy, Debug)]
pub(super) struct Agreement {
    /// The standard deviations of a position, in peak widths, and of a log ratio.
    pub position: f32,
    pub ratio: f32,
    /// The largest [`Partner::misfit`] that is usual.
    pub misfit: f32,
}

/// A peak's XIC, as the template for its isotopes.
pub(super) struct Seed {
    scans: Range<usize>,
    stride: usize,
    /// Zero where the seed has no point, and from `count` on.
    intensity: Samples,
    /// The detection limit, and the variance of the seed's log intensity.
    floor: Samples,
    variance: Samples,
    count: usize,
    /// The log of the highest sample over the detection limit.
    pub log_signal_to_limit: f32,
    /// The variance of the mean position, in squared peak widths.
    pub position_variance: f32,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Probe {
    /// The log of the largest ratio to the seed that could hide here, under the detection limit
    /// or under other ions.
    pub log_upper_limit: f32,
    pub partner: Option<Partner>,
}

/// Unclaimed points at the probed position.
#[derive(Clone, Copy, Debug)]
pub(super) struct Partner {
    pub log_ratio: f32,
    pub ratio_variance: f32,
    /// The mean position less the probed one, in peak widths.
    pub offset: f32,
    pub offset_variance: f32,
    /// The mean squared standardised deviation of the scans' log ratios: 1 if the two elute alike.
    pub misfit: f32,
    pub points: usize,
    /// The share of the scans, of those where it should show, that have a point.
    pub coverage: f32,
}

impl Seed {
    /// `None` if features already account for most of the peak.
    pub fn new(signal: &Signal, peak: &Peak) -> Option<Self> {
        read_seed(signal, peak)
    }

    /// `extra_tolerance` widens the tolerance for positions that are not known exactly.
    pub fn probe(&self, signal: &Signal, position: f64, extra_tolerance: f32) -> Probe {
        probe(self, signal, position, extra_tolerance)
    }
}

#[multiversion(targets("x86_64+avx2+bmi1+bmi2"))]
fn read_seed(signal: &Signal<'_>, peak: &Peak) -> Option<Seed> {
    let scans = peak.top(signal.map);
    let stride = sample_stride(scans.len(), MAX_SAMPLES);
    let (mut intensity, mut totals) = ([0.0f32; MAX_SAMPLES], [0.0; 2]);
    signal.map.visit(
        signal.map.position(peak.mz),
        XIC_HALF_WIDTH,
        scans.clone(),
        #[inline(always)]
        |point| {
            let is_near = point.offset.abs() < signal.points.tolerance(point.index);
            let is_free = signal.points.is_free(point.index);
            totals[usize::from(is_free)] += only_if(is_near, point.intensity);
            if let Some(sample) = sample_at(point.scan - scans.start, stride) {
                intensity[sample] += only_if(is_near & is_free, point.intensity);
            }
        },
    );
    let [taken, free] = totals;
    let count = scans.len().div_ceil(stride);
    if free <= taken || sum(intensity) <= 0.0 {
        return None;
    }
    let floor: Samples = from_fn(|at| signal.map.floor[scans.start + at.min(count - 1) * stride]);
    let over_floor: Samples = from_fn(|at| intensity[at] / floor[at]);
    let (intensity_sd, position_sd) = signal.noise.deviations(over_floor);
    let precisions: Samples =
        from_fn(|at| select(intensity[at] > 0.0, position_sd[at].powi(-2), 0.0));
    Some(Seed {
        scans,
        stride,
        intensity,
        floor,
        variance: from_fn(|at| intensity_sd[at].powi(2)),
        count,
        log_signal_to_limit: ln(fold(over_floor, max)),
        position_variance: 1.0 / sum(precisions),
    })
}

/// The sample that a seed's scan is, if it is one.
#[inline(always)]
fn sample_at(scan: usize, stride: usize) -> Option<usize> {
    if stride == 1 { Some(scan) } else { scan.is_multiple_of(stride).then(|| scan / stride) }
}

#[multiversion(targets("x86_64+avx2+bmi1+bmi2+popcnt"))]
fn probe(seed: &Seed, signal: &Signal<'_>, position: f64, extra_tolerance: f32) -> Probe {
    let Signal { map, noise, points: free, .. } = signal;
    // Of the other points and of the partner's. An index needs no branch that would be mispredicted.
    let [mut sums, mut last_offsets] = [[[0.0f32; MAX_SAMPLES]; 2]; 2];
    map.visit(
        position,
        MERGE_REACH,
        seed.scans.clone(),
        #[inline(always)]
        |point| {
            let Some(at) = sample_at(point.scan - seed.scans.start, seed.stride) else { return };
            let reach = free.tolerance_if_free(point.index) + extra_tolerance;
            let is_partner = (point.offset.abs() < min(reach, MAX_ISOTOPE_OFFSET as f32))
                & (seed.intensity[at] > 0.0);
            sums[usize::from(is_partner)][at] += point.intensity;
            last_offsets[usize::from(is_partner)][at] = point.offset;
        },
    );
    let ([others, matched], [_, offsets]) = (&sums, &last_offsets);
    let nearby: Samples = from_fn(|at| others[at] + matched[at]);
    // Infinite where the seed has no point.
    let ratios: Samples =
        from_fn(|at| max(nearby[at], UNRECORDED_FLOORS * seed.floor[at]) / seed.intensity[at]);
    let limit = ranked(&ratios, MAX_SAMPLES, (seed.count / SCANS_PER_DROPOUT).min(LIMIT_RANK - 1));
    let log_upper_limit = ln(min(limit, MAX_RATIO));
    let points = matched.iter().map(|&intensity| u32::from(intensity > 0.0)).sum::<u32>() as usize;
    if points < MIN_PARTNER_POINTS {
        return Probe { log_upper_limit, partner: None };
    }

    let over_floor: Samples = from_fn(|at| matched[at] / seed.floor[at]);
    let (intensity_sd, position_sd) = noise.deviations(over_floor);
    let [mut logs, mut weights, mut offset_weights] = [[0.0f32; MAX_SAMPLES]; 3];
    for at in 0..MAX_SAMPLES {
        let (is_seen, variance) = (matched[at] > 0.0, intensity_sd[at].powi(2) + seed.variance[at]);
        logs[at] = select(is_seen, ln(matched[at] / seed.intensity[at]), 0.0);
        weights[at] = select(is_seen, 1.0 / variance, 0.0);
        offset_weights[at] = select(is_seen, position_sd[at].powi(-2), 0.0);
    }
    let log_ratio = weighted_median(&logs, &weights, seed.count);
    let ratio = exp(log_ratio);
    let [mut squares, mut misses] = [[0.0f32; MAX_SAMPLES]; 2];
    for at in 0..MAX_SAMPLES {
        squares[at] = min((logs[at] - log_ratio).powi(2) * weights[at], MAX_Z_SQUARED);
        let is_expected = ratio * seed.intensity[at] > EXPECTED_FLOORS * seed.floor[at];
        let miss = select(nearby[at] > 0.0, HIDDEN_MISS, 1.0);
        misses[at] = select(is_expected & (matched[at] == 0.0), miss, 0.0);
    }
    let partner = Partner {
        log_ratio,
        ratio_variance: 1.0 / sum(weights),
        offset: weighted_median(offsets, &offset_weights, seed.count),
        offset_variance: MEDIAN_VARIANCE_FACTOR / sum(offset_weights),
        misfit: sum(squares) / (points - 1) as f32,
        points,
        coverage: points as f32 / (points as f32 + sum(misses)),
    };
    Probe { log_upper_limit, partner: Some(partner) }
}
