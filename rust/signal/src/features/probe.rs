//! What the raw points say about one isotope position during the elution of a seed peak.

use std::ops::Range;

use super::free_peaks::FreePeaks;
use crate::ion_map::IonMap;
use crate::noise::Noise;
use crate::peaks::Peak;
use crate::stats::{ln, weighted_median};

/// The most scans of a seed that are compared; a wider peak is sampled.
const MAX_SAMPLES: usize = 16;
/// An ion this close to another, in peak widths, may have been merged into its centroid.
pub(super) const MERGE_REACH: f64 = 1.4;

/// The map, and which of its points and peaks the features so far account for.
pub(super) struct Signal<'a> {
    pub map: &'a IonMap,
    pub noise: &'a Noise,
    pub claimed: Vec<bool>,
    pub free: FreePeaks<'a>,
    pub agreement: Agreement,
    /// What an isotope that other ions hide takes off a reading's score.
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

/// A peak's own points, as the template for its isotopes.
pub(super) struct Seed {
    scans: Range<usize>,
    stride: usize,
    intensity: [f32; MAX_SAMPLES],
    count: usize,
    /// The log of the highest sample over the detection limit.
    pub log_headroom: f32,
    /// The variance of the mean position, in squared peak widths.
    pub position_variance: f32,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Probe {
    /// The log of the largest ratio to the seed that could hide here, under the detection limit
    /// or under other ions.
    pub log_ceiling: f32,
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
        let scans = peak.top(&signal.map.rt);
        let stride = scans.len().div_ceil(MAX_SAMPLES).max(1);
        let (mut intensity, mut free, mut taken) = ([0.0f32; MAX_SAMPLES], 0.0, 0.0);
        let (mut headroom, mut precision) = (0.0f32, 0.0);
        signal.map.visit(signal.map.position(peak.mz), 0.5, scans.clone(), |point| {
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
                headroom = headroom.max(over_floor);
                precision += signal.noise.position(over_floor).powi(-2);
            }
        });
        let count = scans.len().div_ceil(stride);
        (free > taken && headroom > 0.0).then(|| Self {
            scans,
            stride,
            intensity,
            count,
            log_headroom: headroom.ln(),
            position_variance: 1.0 / precision,
        })
    }

    /// `slack` widens the tolerance for positions that are not known exactly.
    pub fn probe(&self, signal: &Signal, position: f64, slack: f32) -> Probe {
        let Signal { map, noise, claimed, .. } = signal;
        let (mut any, mut own, mut offsets) =
            ([0.0f32; MAX_SAMPLES], [0.0f32; MAX_SAMPLES], [0.0f32; MAX_SAMPLES]);
        map.visit(position, MERGE_REACH, self.scans.clone(), |point| {
            let since = point.scan - self.scans.start;
            let sample = if self.stride == 1 { since } else { since / self.stride };
            if sample * self.stride != since {
                return;
            }
            any[sample] += point.intensity;
            let reach = noise.tolerance(point.intensity / map.floor[point.scan]) + slack;
            if point.offset.abs() < reach.min(0.6) && !claimed[point.index] {
                own[sample] += point.intensity;
                offsets[sample] = point.offset;
            }
        });
        let floor = |sample: usize| map.floor[self.scans.start + sample * self.stride];
        let samples = || (0..self.count).filter(|&sample| self.intensity[sample] > 0.0);

        // The third lowest, so that a dropout or two do not rule an isotope out.
        let mut lowest = [f32::INFINITY; 3];
        for sample in samples() {
            let mut room = any[sample].max(1.3 * floor(sample)) / self.intensity[sample];
            lowest.iter_mut().for_each(|low| (*low, room) = (low.min(room), low.max(room)));
        }
        let log_ceiling = ln(lowest[(self.count / 3).min(2)].min(1e6));
        if samples().filter(|&sample| own[sample] > 0.0).count() < 2 {
            return Probe { log_ceiling, partner: None };
        }

        let (mut ratios, mut places, mut points) =
            ([(0.0, 0.0); MAX_SAMPLES], [(0.0, 0.0); MAX_SAMPLES], 0);
        for sample in samples().filter(|&sample| own[sample] > 0.0) {
            let (over_floor, seed) = (own[sample] / floor(sample), self.intensity[sample]);
            let variance =
                noise.intensity(over_floor).powi(2) + noise.intensity(seed / floor(sample)).powi(2);
            ratios[points] = (ln(own[sample] / seed), 1.0 / variance);
            places[points] = (offsets[sample], noise.position(over_floor).powi(-2));
            points += 1;
        }
        let (ratios, places) = (&mut ratios[..points], &mut places[..points]);
        let precision = |pairs: &[(f32, f32)]| pairs.iter().map(|pair| pair.1).sum::<f32>();
        let log_ratio = weighted_median(ratios).unwrap_or(0.0);
        let squares: f32 = ratios
            .iter()
            .map(|(value, weight)| ((value - log_ratio).powi(2) * weight).min(25.0))
            .sum();
        let ratio = log_ratio.exp();
        let missed = samples().filter(|&sample| {
            own[sample] == 0.0 && ratio * self.intensity[sample] > 1.5 * floor(sample)
        });
        // Where another ion hides the position, nothing was missed.
        let missed = missed.map(|sample| if any[sample] > 0.0 { 0.3 } else { 1.0 }).sum::<f32>();
        let partner = Partner {
            log_ratio,
            ratio_variance: 1.0 / precision(ratios),
            offset: weighted_median(places).unwrap_or(0.0),
            offset_variance: 1.5 / precision(places),
            misfit: squares / (points - 1) as f32,
            points,
            coverage: points as f32 / (points as f32 + missed),
        };
        Probe { log_ceiling, partner: Some(partner) }
    }
}
