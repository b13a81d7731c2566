//! Features: the isotope peaks of one ion, with its charge and monoisotopic m/z.
//!
//! 1. In each of the [`blocks`], peaks are taken as seeds from the highest down. Each gets its best
//!    [`candidate`], a charge and an isotope number, scored on the raw points around it ([`probe`]).
//! 2. A confident candidate is accepted at once. The others wait, and are then accepted from a block's
//!    best down, each scored again against the points that are still free. Decoy candidates, with
//!    the isotopes slightly out of place, show at which score to stop.
//! 3. An accepted feature claims the points that it explains. They no longer count as evidence for
//!    another feature, but may still hide one of its isotopes, even the monoisotopic one.
//! 4. A peptide feature's neighbouring charge states are sought. One free peak is enough for those.
//! 5. The peaks that are still free are tried once more as peptides. Their other isotopes must show
//!    in the raw points, but may be too faint or too crowded to be peaks themselves.

mod blocks;
mod candidate;
mod envelopes;
mod free_peaks;
mod free_points;
mod probe;
mod probes;
mod survey;

use std::collections::{BTreeMap, BTreeSet, BinaryHeap};

use arrayvec::ArrayVec;
use multiversion::multiversion;
use rayon::prelude::*;

use self::blocks::{QueuedSeed, in_turns, seed_order};
use self::candidate::{Candidate, Slot};
pub use self::envelopes::Molecules;
use self::envelopes::{Envelopes, MAX_ISOTOPES};
use self::free_peaks::FreePeaks;
use self::free_points::FreePoints;
use self::probe::{MAX_ISOTOPE_OFFSET, Signal};
use crate::Polarity;
use crate::ion_map::{IonMap, XIC_HALF_WIDTH};
use crate::isotopes::PROTON;
use crate::lanes::max;
use crate::noise::Noise;
use crate::peaks::Peak;
use crate::stats::sample_stride;

// Scores, on the scale of natural log-odds.
/// Two perfect isotopes beside the seed score 10, so this takes three good ones.
const CONFIDENT_SCORE: f32 = 9.0;
/// A feature's other charge states are sought from this score on. It is the default `min_score`,
/// so that a lower setting does not multiply weak features.
const MIN_SIBLING_SOURCE_SCORE: f32 = 1.0;
/// The cost of an isotope that other ions hide. In a crowded digest that is common.
const HIDDEN_COST: f32 = 0.7;
const HIDDEN_COST_IN_DIGESTS: f32 = 0.3;
/// Tryptic peptides mostly have two or three charges. Each one beyond that costs so much.
const USUAL_PEPTIDE_CHARGES: (u8, u8) = (2, 3);
const PEPTIDE_CHARGE_COST: f32 = 0.5;
/// Small molecules seldom have a second charge. Each one beyond the first costs so much.
const SMALL_MOLECULE_CHARGE_COST: f32 = 1.0;

// The score threshold.
/// Decoy isotopes lie so many peak widths off: clear of the real ones, yet among as many ions.
const DECOY_OFFSET: f64 = 2.5;
/// The threshold comes from a sample of so many seeds, which bounds its cost.
const DECOY_SEEDS: usize = 4000;
/// The most decoys for each real candidate, among those that were not accepted at once. It is
/// lenient, because the cohort decides later which features are real.
const MAX_DECOY_SHARE: f32 = 0.15;
/// So many more decoys are allowed, so that a single one does not raise a sparse run's threshold.
const SPARE_DECOYS: f32 = 1.0;
/// Thresholds are tried in steps of this score; the sample supports no finer ones.
const THRESHOLD_STEP: f32 = 0.5;

// Which peaks and charges are tried.
/// A lone peak says little about its charge, so only so many of the likeliest are tried.
const LONE_PEAK_CHARGES: usize = 4;
/// A peptide's charge states are adjacent, so they are sought only so many charges away.
const MAX_SIBLING_CHARGE_STEP: u8 = 2;

// What an accepted feature takes.
/// A peak higher than so many times its isotope's height is mostly another ion, and stays free.
/// More is allowed where the raw points have confirmed the isotope.
const MAX_MEMBER_EXCESS: f32 = 1.5;
const MAX_CONFIRMED_MEMBER_EXCESS: f32 = 2.5;
/// Added to a point's m/z tolerance, in peak widths, since the isotope's m/z is only predicted.
const CLAIM_MARGIN: f32 = 0.1;
/// A point is claimed up to so many times its expected height, when most of it is the feature's,
/// plus so many detection limits for noise.
const MAX_CLAIMED_EXCESS: f32 = 1.7;
const CLAIM_NOISE_FLOORS: f32 = 0.5;
/// An isotope that stays under so many detection limits could claim no point that gets recorded.
const MIN_CLAIMING_FLOORS: f32 = 0.15;

#[derive(Clone, Debug)]
pub struct FeatureSettings {
    /// At most 64 different ones.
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
/// molecules that they were taken for.
pub fn find(
    map: &IonMap,
    noise: &Noise,
    peaks: &[Peak],
    settings: &FeatureSettings,
) -> (Vec<Feature>, Molecules) {
    let seeds = seed_order(map, peaks);
    let mut signal = Signal {
        map,
        noise,
        points: FreePoints::new(map, noise),
        free: FreePeaks::new(map.axis, peaks),
        agreement: survey::LENIENT,
        hidden_cost: HIDDEN_COST,
    };
    let (surveyed, agreement) = survey::survey(&signal, peaks);
    signal.agreement = agreement;
    let molecules = settings.molecules.unwrap_or(surveyed);
    let (low, high) = USUAL_PEPTIDE_CHARGES;
    let prior = |charge: u8| match molecules {
        Molecules::Peptides => {
            -PEPTIDE_CHARGE_COST * (f32::from(charge) - f32::from(high)).max(0.0)
        }
        Molecules::SmallMolecules => -SMALL_MOLECULE_CHARGE_COST * (f32::from(charge) - 1.0),
    };
    let mut listed = BTreeSet::new();
    let distinct = settings.charges.iter().filter(|&&charge| listed.insert(charge));
    let mut charges: Vec<(u8, f32)> = distinct.map(|&charge| (charge, prior(charge))).collect();
    let envelopes = Envelopes::of(molecules);
    if molecules == Molecules::Peptides {
        signal.hidden_cost = HIDDEN_COST_IN_DIGESTS;
        // The likeliest first, since a good candidate cuts the others short.
        charges.sort_by_key(|&(charge, _)| (2 * charge).abs_diff(low + high));
    }
    let finder = Finder { signal, peaks, envelopes, settings };
    let mut features = finder.features(&seeds, Pass { charges: &charges, fewest_peaks: 2 });
    if molecules == Molecules::Peptides {
        features = finder.with_charge_states(features);
        let charges = &charges[..charges.len().min(LONE_PEAK_CHARGES)];
        let lone = finder.features(&seeds, Pass { charges, fewest_peaks: 1 });
        features.extend(finder.with_charge_states(lone));
    }
    features.par_sort_by(|a, b| a.mz.total_cmp(&b.mz));
    (features, molecules)
}

/// The score from which decoys are rare beside the real candidates. It rises above zero where
/// chemical noise is so dense that any position holds some points.
fn score_threshold(real: Vec<f32>, decoys: Vec<f32>) -> f32 {
    let above =
        |scores: &[f32], cut: f32| scores.iter().filter(|&&score| score >= cut).count() as f32;
    let mut cuts =
        (0..(CONFIDENT_SCORE / THRESHOLD_STEP) as usize).map(|step| step as f32 * THRESHOLD_STEP);
    cuts.find(|&cut| above(&decoys, cut) <= MAX_DECOY_SHARE * above(&real, cut) + SPARE_DECOYS)
        .unwrap_or(CONFIDENT_SCORE)
}

/// What one pass over the seeds looks for.
#[derive(Clone, Copy)]
struct Pass<'a> {
    /// Each with its prior log-odds.
    charges: &'a [(u8, f32)],
    fewest_peaks: usize,
}

/// Seeds by their block in time, each after the bits of its score, which order as the scores do.
type Waiting = BTreeMap<u32, BinaryHeap<(u32, u32)>>;

struct Finder<'a> {
    signal: Signal<'a>,
    peaks: &'a [Peak],
    envelopes: &'a Envelopes,
    settings: &'a FeatureSettings,
}

impl Finder<'_> {
    /// `seeds` are in order of their blocks.
    fn features(&self, seeds: &[QueuedSeed], pass: Pass) -> Vec<Feature> {
        let range = |seed: &QueuedSeed| seed.block.range();
        let ranges = seeds.chunk_by(|a, b| range(a) == range(b));
        let first = in_turns(ranges.map(|seeds| (range(&seeds[0]), seeds)), |seeds| {
            let mut waiting = Waiting::new();
            let blocks = seeds.chunk_by(|a, b| a.block == b.block);
            let accepted =
                blocks.flat_map(|seeds| self.accept_confident(seeds, pass, &mut waiting));
            (accepted.collect::<Vec<_>>(), (range(&seeds[0]), waiting))
        });
        let (confident, waiting): (Vec<_>, Vec<_>) = first.into_iter().unzip();

        let sample = || seeds.par_iter().step_by(sample_stride(seeds.len(), DECOY_SEEDS));
        let scores = |decoy_offset: f64| {
            sample()
                .filter_map(|seed| Some(self.best(seed.peak, pass, decoy_offset)?.score))
                .collect()
        };
        let cut = score_threshold(scores(0.0), scores(DECOY_OFFSET));
        let later =
            in_turns(waiting.into_iter(), |waiting| self.accept_waiting(waiting, pass, cut));
        confident.into_iter().chain(later).flatten().collect()
    }

    fn best(&self, seed: u32, pass: Pass, decoy_offset: f64) -> Option<Candidate> {
        let Self { signal, peaks, envelopes, settings } = self;
        let peak = signal.free.is_free(seed).then(|| &peaks[seed as usize])?;
        candidate::best(signal, envelopes, pass.charges, peak, decoy_offset, pass.fewest_peaks)
            .filter(|candidate| candidate.score >= settings.min_score)
    }

    /// `seeds` are those of one block. The other candidates join the `waiting` ones.
    fn accept_confident(
        &self,
        seeds: &[QueuedSeed],
        pass: Pass,
        waiting: &mut Waiting,
    ) -> Vec<Feature> {
        let block = seeds[0].block;
        block.preload(self.signal.map);
        let mut accepted = Vec::new();
        for &QueuedSeed { peak: seed, .. } in seeds {
            let Some(candidate) = self.best(seed, pass, 0.0) else { continue };
            if candidate.score >= CONFIDENT_SCORE && candidate.sees_monoisotopic() {
                accepted.extend(self.accept(seed, &candidate, pass.fewest_peaks));
            } else {
                waiting.entry(block.time).or_default().push((candidate.score.to_bits(), seed));
            }
        }
        accepted
    }

    /// From the best down to the score `cut`.
    fn accept_waiting(&self, waiting: Waiting, pass: Pass, cut: f32) -> Vec<Feature> {
        let mut accepted = Vec::new();
        for mut rivals in waiting.into_values() {
            while let Some((earlier, seed)) =
                rivals.pop().filter(|next| f32::from_bits(next.0) >= cut)
            {
                let Some(candidate) = self.best(seed, pass, 0.0) else { continue };
                if candidate.score.to_bits() < earlier {
                    rivals.push((candidate.score.to_bits(), seed));
                } else {
                    accepted.extend(self.accept(seed, &candidate, pass.fewest_peaks));
                }
            }
        }
        accepted
    }

    fn with_charge_states(&self, mut features: Vec<Feature>) -> Vec<Feature> {
        let sources = features.par_iter().filter(|source| source.score >= MIN_SIBLING_SOURCE_SCORE);
        let wanted = sources.flat_map_iter(|source| {
            let is_near = |other: &&u8| {
                (1..=MAX_SIBLING_CHARGE_STEP).contains(&other.abs_diff(source.charge))
            };
            self.settings.charges.iter().filter(is_near).map(move |&charge| (source, charge))
        });
        // Few are there at all. Those are scored again in turn, as each takes peaks and points.
        let present: Vec<_> =
            wanted.filter(|&(source, charge)| self.sibling(source, charge).is_some()).collect();
        let accepted = present.into_iter().filter_map(|(source, charge)| {
            let (seed, sibling) = self.sibling(source, charge)?;
            self.accept(seed, &sibling, 1)
        });
        let accepted: Vec<_> = accepted.collect();
        features.extend(accepted);
        features
    }

    fn sibling(&self, source: &Feature, charge: u8) -> Option<(u32, Candidate)> {
        let negative = self.signal.map.channel.polarity == Polarity::Negative;
        let proton = if negative { -PROTON } else { PROTON };
        let mass = (source.mz - proton) * f64::from(source.charge);
        let (ion, template) =
            ((mass / f64::from(charge) + proton, charge), &self.peaks[source.seed as usize]);
        candidate::sibling(
            &self.signal,
            self.peaks,
            ion,
            self.envelopes.at(mass).first()?,
            template,
        )
        .filter(|found| found.1.score >= self.settings.min_score)
    }

    fn accept(&self, seed: u32, candidate: &Candidate, fewest_peaks: usize) -> Option<Feature> {
        let template = &self.peaks[seed as usize];
        let mut members = ArrayVec::<_, MAX_ISOTOPES>::new();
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
            return None;
        }
        members.iter().for_each(|&(_, member)| self.signal.free.take(member));
        claim(&self.signal, template, &candidate.slots);
        Some(Feature {
            mz: candidate.mono_mz,
            charge: candidate.charge,
            score: candidate.score,
            seed,
            peaks: members.to_vec(),
            mono_ratio: candidate.slots[0].ratio,
            envelope_ratio: candidate.slots.iter().map(|slot| slot.ratio).sum(),
        })
    }

    /// The free peak that is this isotope.
    fn member(&self, template: &Peak, slot: &Slot) -> Option<u32> {
        let excess =
            if slot.partner.is_some() { MAX_CONFIRMED_MEMBER_EXCESS } else { MAX_MEMBER_EXCESS };
        let highest = slot.ratio * template.height * excess;
        let fits = |peak: u32| self.peaks[peak as usize].height < highest;
        self.signal.free.nearest(slot.mz, template, fits).map(|(peak, _)| peak)
    }
}

/// Claim the points of which the feature makes up the larger part.
#[multiversion(targets("x86_64+avx2+bmi1+bmi2"))]
fn claim(signal: &Signal<'_>, template: &Peak, slots: &[Slot]) {
    let Signal { map, points, .. } = signal;
    let scans = template.scans.start as usize..template.scans.end as usize;
    let xic = map.xic(map.position(template.mz), XIC_HALF_WIDTH, scans.clone());
    let highest = xic.iter().zip(&map.floor[scans.clone()]).map(|(value, floor)| value / floor);
    let least_ratio = MIN_CLAIMING_FLOORS / highest.fold(0.0, max);
    for slot in slots.iter().filter(|slot| slot.ratio >= least_ratio) {
        map.visit(
            map.position(slot.mz),
            MAX_ISOTOPE_OFFSET,
            scans.clone(),
            #[inline(always)]
            |point| {
                let floor = map.floor[point.scan];
                let expected = slot.ratio * xic[point.scan - scans.start];
                let near = point.offset.abs() < points.tolerance(point.index) + CLAIM_MARGIN;
                let highest = MAX_CLAIMED_EXCESS * expected + CLAIM_NOISE_FLOORS * floor;
                points.claim_if(point.index, near & (point.intensity < highest));
            },
        );
    }
}

#[cfg(test)]
mod tests;
