//! Features: the isotope peaks of one ion, with its charge and monoisotopic m/z.
//!
//! 1. In each block of m/z, peaks are taken as seeds from the highest down. Each gets its best
//!    reading ([`candidate`]) from the raw points around it ([`probe`]).
//! 2. A convincing reading is accepted at once. The others wait, and are then accepted from the
//!    best down, each scored again against the points that are still free. Decoy readings, with
//!    the isotopes slightly out of place, show at which score to stop.
//! 3. An accepted feature claims the points that it explains. They no longer count as evidence for
//!    another feature, but may still hide one of its isotopes, even the monoisotopic one.
//! 4. A peptide feature points to its neighbouring charge states, for which one free peak is enough.
//! 5. The peaks that are still free are read once more as peptides. Their other isotopes must show
//!    in the raw points, but may be too faint or too crowded to be peaks of their own.

mod candidate;
mod envelopes;
mod free_peaks;
mod probe;
mod survey;

use std::collections::BinaryHeap;

use self::candidate::{Candidate, Slot};
use self::envelopes::Envelopes;
pub use self::envelopes::Molecules;
use self::free_peaks::FreePeaks;
use self::probe::Signal;
use crate::Polarity;
use crate::ion_map::IonMap;
use crate::isotopes::PROTON;
use crate::noise::Noise;
use crate::peaks::Peak;

/// A score that takes three good isotopes.
const CONVINCING: f32 = 9.0;
/// A feature with this score is sure enough to point to its other charge states.
const VOUCHING: f32 = 1.0;
/// The cost of an isotope that other ions hide. In a crowded digest that is common.
const HIDDEN_COST: f32 = 0.7;
const HIDDEN_COST_IN_DIGESTS: f32 = 0.3;
/// Decoy isotopes lie so many peak widths off: clear of the real ones, yet among as many ions.
const DETUNE: f64 = 2.5;
const DECOY_SEEDS: usize = 4000;
/// Of the readings that are not convincing.
const MAX_DECOY_SHARE: f32 = 0.15;
/// For a lone peak, only so many of the likeliest charges are tried.
const LONE_PEAK_CHARGES: usize = 4;
/// In Th.
const BLOCK_WIDTH: f64 = 25.0;

#[derive(Clone, Debug)]
pub struct FeatureSettings {
    pub charges: Vec<u8>,
    pub min_score: f32,
    /// Told from the data if `None`.
    pub molecules: Option<Molecules>,
}

impl Default for FeatureSettings {
    fn default() -> Self {
        Self { charges: (1..=6).collect(), min_score: 1.0, molecules: None }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Feature {
    /// Monoisotopic.
    pub mz: f64,
    pub charge: u8,
    pub score: f32,
    /// The peak that gave the elution profile, as an index into the peaks.
    pub seed: u32,
    /// Each member's isotope, from 0, and its index into the peaks.
    pub peaks: Vec<(u8, u32)>,
    /// The monoisotopic peak's height over the seed's: as seen, or as expected if it is hidden.
    pub mono_ratio: f32,
    /// The same for the whole envelope.
    pub envelope_ratio: f32,
}

/// The features among `peaks`, which must be in ascending m/z, as the result is; and the kind of
/// molecules that they were read as.
pub fn find(
    map: &IonMap,
    noise: &Noise,
    peaks: &[Peak],
    settings: &FeatureSettings,
) -> (Vec<Feature>, Molecules) {
    let mut seeds = by_height(peaks);
    let mut signal = Signal {
        map,
        noise,
        claimed: vec![false; map.point_count()],
        free: FreePeaks::new(map, peaks),
        agreement: survey::LENIENT,
        hidden_cost: HIDDEN_COST,
    };
    let (surveyed, agreement) =
        survey::survey(&signal, seeds.iter().map(|&seed| &peaks[seed as usize]));
    signal.agreement = agreement;
    let molecules = settings.molecules.unwrap_or(surveyed);
    let prior = |charge: u8| match molecules {
        Molecules::Peptides => -0.5 * (f32::from(charge) - 3.0).max(0.0),
        Molecules::SmallMolecules => -(f32::from(charge) - 1.0),
    };
    let mut charges: Vec<(u8, f32)> =
        settings.charges.iter().map(|&charge| (charge, prior(charge))).collect();
    let envelopes = Envelopes::of(molecules);
    if molecules == Molecules::Peptides {
        signal.hidden_cost = HIDDEN_COST_IN_DIGESTS;
        // The likeliest first, since a good reading cuts the others short.
        charges.sort_by_key(|own| (2 * own.0).abs_diff(5));
    }
    let mut finder = Finder { signal, peaks, envelopes, settings, features: Vec::new() };
    // Block by block, the points in use stay in the processor's cache.
    seeds.sort_by_cached_key(|&seed| (peaks[seed as usize].mz / BLOCK_WIDTH) as u32);
    finder.add_features(&seeds, &charges, 2);
    if molecules == Molecules::Peptides {
        finder.add_charge_states(0);
        let known = finder.features.len();
        finder.add_features(&seeds, &charges[..charges.len().min(LONE_PEAK_CHARGES)], 1);
        finder.add_charge_states(known);
    }
    finder.features.sort_by(|a, b| a.mz.total_cmp(&b.mz));
    (finder.features, molecules)
}

/// The score from which decoys are rare beside the real readings. It rises above zero where
/// chemical noise is so dense that any position holds some points.
fn least_credible(real: Vec<f32>, decoys: Vec<f32>) -> f32 {
    let above =
        |scores: &[f32], cut: f32| scores.iter().filter(|&&score| score >= cut).count() as f32;
    let mut cuts = (0..2 * CONVINCING as usize).map(|step| step as f32 / 2.0);
    cuts.find(|&cut| above(&decoys, cut) <= MAX_DECOY_SHARE * above(&real, cut) + 1.0)
        .unwrap_or(CONVINCING)
}

fn by_height(peaks: &[Peak]) -> Vec<u32> {
    let mut order: Vec<(u32, u32)> =
        (0..).zip(peaks).map(|(index, peak)| (!peak.height.to_bits(), index)).collect();
    order.sort_unstable();
    order.into_iter().map(|pair| pair.1).collect()
}

struct Finder<'a> {
    signal: Signal<'a>,
    peaks: &'a [Peak],
    envelopes: &'a Envelopes,
    settings: &'a FeatureSettings,
    features: Vec<Feature>,
}

impl Finder<'_> {
    /// `charges` pairs each charge with its prior log-odds.
    fn add_features(&mut self, seeds: &[u32], charges: &[(u8, f32)], fewest_peaks: usize) {
        let read = |finder: &Self, seed: u32, detune: f64| {
            let Self { signal, peaks, envelopes, settings, .. } = finder;
            let peak = signal.free.is_free(seed).then(|| &peaks[seed as usize])?;
            candidate::best(signal, envelopes, charges, peak, detune, fewest_peaks)
                .filter(|candidate| candidate.score >= settings.min_score)
        };
        // Positive floats order as their bits do.
        let mut waiting = BinaryHeap::new();
        for &seed in seeds {
            match read(self, seed, 0.0) {
                Some(candidate)
                    if candidate.score >= CONVINCING && candidate.sees_monoisotopic() =>
                {
                    self.accept(seed, &candidate, fewest_peaks)
                }
                Some(candidate) => waiting.push((candidate.score.to_bits(), seed)),
                None => {}
            }
        }
        let sample = || seeds.iter().step_by(seeds.len().div_ceil(DECOY_SEEDS).max(1));
        let scores = |detune: f64| {
            sample().filter_map(|&seed| Some(read(self, seed, detune)?.score)).collect()
        };
        let cut = least_credible(scores(0.0), scores(DETUNE));
        while let Some((earlier, seed)) = waiting.pop().filter(|next| f32::from_bits(next.0) >= cut)
        {
            match read(self, seed, 0.0) {
                Some(candidate) if candidate.score.to_bits() < earlier => {
                    waiting.push((candidate.score.to_bits(), seed))
                }
                Some(candidate) => self.accept(seed, &candidate, fewest_peaks),
                None => {}
            }
        }
    }

    /// For the features from `first` on.
    fn add_charge_states(&mut self, first: usize) {
        let Self { envelopes, settings, .. } = *self;
        let negative = self.signal.map.channel.polarity == Polarity::Negative;
        let proton = if negative { -PROTON } else { PROTON };
        for at in first..self.features.len() {
            let Feature { mz, charge, score, seed, .. } = self.features[at];
            let (mass, template) = ((mz - proton) * f64::from(charge), &self.peaks[seed as usize]);
            let Some(envelope) = envelopes.at(mass).first().filter(|_| score >= VOUCHING) else {
                continue;
            };
            for &other in
                settings.charges.iter().filter(|other| (1..=2).contains(&other.abs_diff(charge)))
            {
                let ion = (mass / f64::from(other) + proton, other);
                let found = candidate::sibling(&self.signal, self.peaks, ion, envelope, template);
                if let Some((seed, own)) = found.filter(|own| own.1.score >= settings.min_score) {
                    self.accept(seed, &own, 1);
                }
            }
        }
    }

    fn accept(&mut self, seed: u32, candidate: &Candidate, fewest_peaks: usize) {
        let template = &self.peaks[seed as usize];
        let mut members = Vec::new();
        for (isotope, slot) in candidate.slots.iter().enumerate() {
            let member = if isotope == candidate.seed_isotope {
                Some(seed)
            } else {
                self.member(template, slot)
            };
            if let Some(member) =
                member.filter(|member| members.iter().all(|(_, other)| other != member))
            {
                members.push((isotope as u8, member));
            }
        }
        if members.len() < fewest_peaks {
            return;
        }
        members.iter().for_each(|&(_, member)| self.signal.free.take(member));
        self.claim(template, &candidate.slots);
        self.features.push(Feature {
            mz: candidate.mono_mz,
            charge: candidate.charge,
            score: candidate.score,
            seed,
            peaks: members,
            mono_ratio: candidate.slots[0].ratio,
            envelope_ratio: candidate.slots.iter().map(|slot| slot.ratio).sum(),
        });
    }

    /// The free peak that is this isotope.
    fn member(&self, template: &Peak, slot: &Slot) -> Option<u32> {
        let highest = slot.ratio * template.height * if slot.partner.is_some() { 2.5 } else { 1.5 };
        let fitting = self
            .signal
            .free
            .near(slot.mz, template)
            .filter(|&(peak, _)| self.peaks[peak as usize].height < highest);
        fitting.min_by(|a, b| a.1.total_cmp(&b.1)).map(|(peak, _)| peak)
    }

    /// Claim the points of which the feature makes up the larger part.
    fn claim(&mut self, template: &Peak, slots: &[Slot]) {
        let Signal { map, noise, claimed, .. } = &mut self.signal;
        let scans = template.scans.start as usize..template.scans.end as usize;
        let profile = map.chromatogram(map.position(template.mz), 0.5, scans.clone());
        for slot in slots {
            map.visit(map.position(slot.mz), 0.6, scans.clone(), |point| {
                let floor = map.floor[point.scan];
                let expected = slot.ratio * profile[point.scan - scans.start];
                let near = point.offset.abs() < noise.tolerance(point.intensity / floor) + 0.1;
                claimed[point.index] |= near && point.intensity < 1.7 * expected + 0.5 * floor;
            });
        }
    }
}
