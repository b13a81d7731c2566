//! The XIC at one isotope position, compared scan by scan with that of a seed peak.
//!
//! All points near the position give an upper limit on an isotope there. Those that are within the
//! m/z tolerance and belong to no feature yet are the seed's *partner*, whose ratio to the seed and
//! m/z offset are weighted medians over the scans.

use std::ops::Range;

use super::free_peaks::FreePeaks;
use crate::ion_map::{IonMap, XIC_HALF_WIDTH};
use crate::noise::Noise;
use crate::peaks::Peak;
use crate::stats::{ln, sample_stride, weighted_median};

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

/// The map, and which of its points and peaks the features so far account for.
pub(super) struct Signal<'a> {
    pub map: &'a IonMap,
    pub noise: &'a Noise,
    pub claimed: Vec<bool>,
    pub free: FreePeaks<'a>,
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
    intensity: [f32; MAX_SAMPLES],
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
        let scans = peak.top(signal.map);
        let stride = sample_stride(scans.len(), MAX_SAMPLES);
        let (mut intensity, mut free, mut taken) = ([0.0f32; MAX_SAMPLES], 0.0, 0.0);
        let (mut signal_to_limit, mut precision) = (0.0f32, 0.0);
        signal.map.visit(signal.map.position(peak.mz), XIC_HALF_WIDTH, scans.clone(), |point| {
            let over_floor = point.intensity / signal.map.floor[point.scan];
            if point.offset.abs() >= signal.noise.tolerance(over_floor) {
                return;
            }
            if signal.claimed[point.index] {
                taken += point.intensity;
                return;
            }
            free += point.intensity;
            if (point.scan - scans.start).is_multiple_of(stride) {
                intensity[(point.scan - scans.start) / stride] += point.intensity;
                signal_to_limit = signal_to_limit.max(over_floor);
                precision += signal.noise.position(over_floor).powi(-2);
            }
        });
        let count = scans.len().div_ceil(stride);
        (free > taken && signal_to_limit > 0.0).then(|| Self {
            scans,
            stride,
            intensity,
            count,
            log_signal_to_limit: signal_to_limit.ln(),
            position_variance: 1.0 / precision,
        })
    }

    /// `extra_tolerance` widens the tolerance for positions that are not known exactly.
    pub fn probe(&self, signal: &Signal, position: f64, extra_tolerance: f32) -> Probe {
        let Signal { map, noise, claimed, .. } = signal;
        let (mut nearby, mut matched, mut offsets) =
            ([0.0f32; MAX_SAMPLES], [0.0f32; MAX_SAMPLES], [0.0f32; MAX_SAMPLES]);
        map.visit(position, MERGE_REACH, self.scans.clone(), |point| {
            let since = point.scan - self.scans.start;
            let sample = if self.stride == 1 { since } else { since / self.stride };
            if sample * self.stride != since {
                return;
            }
            nearby[sample] += point.intensity;
            let reach = noise.tolerance(point.intensity / map.floor[point.scan]) + extra_tolerance;
            if point.offset.abs() < reach.min(MAX_ISOTOPE_OFFSET as f32) && !claimed[point.index] {
                matched[sample] += point.intensity;
                offsets[sample] = point.offset;
            }
        });
        let floor = |sample: usize| map.floor[self.scans.start + sample * self.stride];
        let samples = || (0..self.count).filter(|&sample| self.intensity[sample] > 0.0);

        let mut lowest = [f32::INFINITY; LIMIT_RANK];
        for sample in samples() {
            let mut ratio =
                nearby[sample].max(UNRECORDED_FLOORS * floor(sample)) / self.intensity[sample];
            lowest.iter_mut().for_each(|low| (*low, ratio) = (low.min(ratio), low.max(ratio)));
        }
        let log_upper_limit =
            ln(lowest[(self.count / SCANS_PER_DROPOUT).min(LIMIT_RANK - 1)].min(MAX_RATIO));
        if samples().filter(|&sample| matched[sample] > 0.0).count() < MIN_PARTNER_POINTS {
            return Probe { log_upper_limit, partner: None };
        }

        let (mut ratios, mut positions, mut points) =
            ([(0.0, 0.0); MAX_SAMPLES], [(0.0, 0.0); MAX_SAMPLES], 0);
        for sample in samples().filter(|&sample| matched[sample] > 0.0) {
            let (over_floor, seed) = (matched[sample] / floor(sample), self.intensity[sample]);
            let variance =
                noise.intensity(over_floor).powi(2) + noise.intensity(seed / floor(sample)).powi(2);
            ratios[points] = (ln(matched[sample] / seed), 1.0 / variance);
            positions[points] = (offsets[sample], noise.position(over_floor).powi(-2));
            points += 1;
        }
        let (ratios, positions) = (&mut ratios[..points], &mut positions[..points]);
        let precision = |pairs: &[(f32, f32)]| pairs.iter().map(|pair| pair.1).sum::<f32>();
        let log_ratio = weighted_median(ratios).unwrap_or(0.0);
        let squares: f32 = ratios
            .iter()
            .map(|(value, weight)| ((value - log_ratio).powi(2) * weight).min(MAX_Z_SQUARED))
            .sum();
        let ratio = log_ratio.exp();
        let missed = samples().filter(|&sample| {
            matched[sample] == 0.0
                && ratio * self.intensity[sample] > EXPECTED_FLOORS * floor(sample)
        });
        let missed =
            missed.map(|sample| if nearby[sample] > 0.0 { HIDDEN_MISS } else { 1.0 }).sum::<f32>();
        let partner = Partner {
            log_ratio,
            ratio_variance: 1.0 / precision(ratios),
            offset: weighted_median(positions).unwrap_or(0.0),
            offset_variance: MEDIAN_VARIANCE_FACTOR / precision(positions),
            misfit: squares / (points - 1) as f32,
            points,
            coverage: points as f32 / (points as f32 + missed),
        };
        Probe { log_upper_limit, partner: Some(partner) }
    }
}
