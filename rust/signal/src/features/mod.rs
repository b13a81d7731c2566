//! Features: the isotope peaks of one ion, with its charge and monoisotopic m/z.
//!
//! 1. Peaks are taken as seeds from the highest down, and each gets its best reading
//!    ([`candidate`]) from the raw points around it ([`probe`]).
//! 2. A convincing reading is accepted at once. The others wait, and are then accepted from the
//!    best down, each scored again against the points that are still free.
//! 3. An accepted feature claims the points that it explains. They no longer count as evidence for
//!    another feature, but may still hide one of its isotopes, even the monoisotopic one.

mod candidate;
mod envelopes;
mod probe;

use std::collections::BinaryHeap;

use self::candidate::{Candidate, Slot};
use self::envelopes::Envelopes;
pub use self::envelopes::Molecules;
use self::probe::Signal;
use crate::ion_map::IonMap;
use crate::noise::Noise;
use crate::peaks::{Peak, tolerance};

/// A score that takes three good isotopes.
const CONVINCING: f32 = 9.0;
/// Seeds tried to tell peptides from small molecules.
const SURVEYED_SEEDS: usize = 500;

#[derive(Clone, Debug)]
pub struct FeatureSettings {
    pub charges: Vec<u8>,
    pub min_score: f32,
}

impl Default for FeatureSettings {
    fn default() -> Self {
        Self { charges: (1..=6).collect(), min_score: 2.0 }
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

/// Peptides if a fair share of the strongest envelopes carry more than one charge.
pub fn survey(map: &IonMap, noise: &Noise, peaks: &[Peak]) -> Molecules {
    let signal = Signal { map, noise, claimed: vec![false; map.point_count()] };
    let (envelopes, charges) =
        (Envelopes::new(Molecules::Peptides), [(1, 0.0), (2, 0.0), (3, 0.0), (4, 0.0)]);
    let seeds = by_height(peaks).into_iter().take(SURVEYED_SEEDS);
    let found = seeds
        .filter_map(|seed| candidate::best(&signal, &envelopes, &charges, &peaks[seed as usize]));
    let clear: Vec<Candidate> = found.filter(|candidate| candidate.score > 3.0).collect();
    // Multiply charged envelopes have more strong isotopes; count each envelope once.
    let share = |candidate: &&Candidate| candidate.seed_isotope == 0;
    let multiple = clear.iter().filter(share).filter(|candidate| candidate.charge > 1).count();
    if 4 * multiple > clear.iter().filter(share).count() {
        Molecules::Peptides
    } else {
        Molecules::SmallMolecules
    }
}

/// The features among `peaks`, which must be in ascending m/z, as the result is.
pub fn find(
    map: &IonMap,
    noise: &Noise,
    peaks: &[Peak],
    molecules: Molecules,
    settings: &FeatureSettings,
) -> Vec<Feature> {
    let prior = |charge: u8| match molecules {
        Molecules::Peptides => -0.5 * (f32::from(charge) - 3.0).max(0.0),
        Molecules::SmallMolecules => -(f32::from(charge) - 1.0),
    };
    let charges: Vec<(u8, f32)> =
        settings.charges.iter().map(|&charge| (charge, prior(charge))).collect();
    let envelopes = Envelopes::new(molecules);
    let signal = Signal { map, noise, claimed: vec![false; map.point_count()] };
    let mut finder = Finder {
        signal,
        peaks,
        mz: peaks.iter().map(|peak| peak.mz).collect(),
        taken: vec![false; peaks.len()],
        features: Vec::new(),
    };
    let read = |finder: &Finder, seed: u32| {
        let free = !finder.taken[seed as usize];
        let best = free.then(|| {
            candidate::best(&finder.signal, &envelopes, &charges, &peaks[seed as usize])
        })?;
        best.filter(|candidate| candidate.score >= settings.min_score)
    };

    // Positive floats order as their bits do.
    let mut waiting = BinaryHeap::new();
    for seed in by_height(peaks) {
        match read(&finder, seed) {
            Some(candidate) if candidate.score >= CONVINCING && candidate.slots[0].seen => {
                finder.accept(seed, &candidate)
            }
            Some(candidate) => waiting.push((candidate.score.to_bits(), seed)),
            None => {}
        }
    }
    while let Some((earlier, seed)) = waiting.pop() {
        match read(&finder, seed) {
            Some(candidate) if candidate.score.to_bits() < earlier => {
                waiting.push((candidate.score.to_bits(), seed))
            }
            Some(candidate) => finder.accept(seed, &candidate),
            None => {}
        }
    }
    finder.features.sort_by(|a, b| a.mz.total_cmp(&b.mz));
    finder.features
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
    /// The peaks' m/z alone, which searches faster.
    mz: Vec<f64>,
    taken: Vec<bool>,
    features: Vec<Feature>,
}

impl Finder<'_> {
    fn accept(&mut self, seed: u32, candidate: &Candidate) {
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
        if members.len() < 2 {
            return;
        }
        members.iter().for_each(|&(_, member)| self.taken[member as usize] = true);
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
        let reach = 0.35 * self.signal.map.axis.fwhm(slot.mz);
        let first = self.mz.partition_point(|&mz| mz < slot.mz - reach);
        let near = (first..self.mz.len()).take_while(|&index| self.mz[index] <= slot.mz + reach);
        let delay =
            |index: &usize| (self.peaks[*index].rt - template.rt).abs() as f32 / template.sigma_rt;
        let fits = |index: &usize| {
            let excess = self.peaks[*index].height / (slot.ratio * template.height);
            !self.taken[*index] && delay(index) < 1.5 && excess < if slot.seen { 2.5 } else { 1.5 }
        };
        near.filter(fits).min_by(|a, b| delay(a).total_cmp(&delay(b))).map(|index| index as u32)
    }

    /// Claim the points of which the feature makes up the larger part.
    fn claim(&mut self, template: &Peak, slots: &[Slot]) {
        let Signal { map, noise, claimed } = &mut self.signal;
        let scans = template.scans.start as usize..template.scans.end as usize;
        let profile = map.chromatogram(map.position(template.mz), 0.5, scans.clone());
        for slot in slots {
            map.visit(map.position(slot.mz), 0.6, scans.clone(), |point| {
                let floor = map.floor[point.scan];
                let expected = slot.ratio * profile[point.scan - scans.start];
                let near = point.offset.abs() < tolerance(noise, point.intensity / floor) + 0.1;
                claimed[point.index] |= near && point.intensity < 2.0 * expected + floor;
            });
        }
    }
}
