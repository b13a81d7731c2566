//! A first look at the strongest envelopes: what molecules they are, and how well their isotopes agree.

use super::candidate::{self, Candidate, Slot};
use super::envelopes::{Envelopes, Molecules};
use super::probe::{Agreement, Partner, Signal};
use crate::peaks::Peak;
use crate::stats::quantile;

/// The highest peaks that are tried: clear envelopes, and few enough to cost little.
const SEEDS: usize = 800;
/// Enough charges to tell peptides from small molecules.
const CHARGES: [u8; 4] = [1, 2, 3, 4];
/// An envelope counts from this score on, which takes at least one good isotope beside the seed.
const MIN_SCORE: f32 = 3.0;
/// A run is peptides if a larger share of its envelopes is multiply charged. Plasma has up to 0.3,
/// from the peptides among its metabolites. A dilute digest has 0.45, since solvent ions count too.
const MULTIPLY_CHARGED_SHARE: f32 = 0.38;
/// Chemical background has peaks at every spacing, so fainter envelopes count only so much.
const SURE_SIGNAL_TO_NOISE: f32 = 10.0;
const FAINT_WEIGHT: f32 = 0.1;
/// Fewer envelopes give no usable quantile.
const MIN_ENVELOPES: usize = 10;
/// This share of the strongest ions is within the agreement, so it is about typical of weaker ones.
const AGREEMENT_QUANTILE: f64 = 0.8;
/// Limits of the measured agreement, in the units of [`Agreement`]. The lower ones allow for weak
/// ions, and the upper ones keep a crowded run from accepting anything.
const POSITION_RANGE: (f32, f32) = (0.03, 0.2);
const RATIO_RANGE: (f32, f32) = (0.1, 0.25);
/// Noise alone gives a misfit of about 1, so one a little above that is never penalised.
const MIN_MISFIT: f32 = 1.5;
/// Used for the survey itself, and for a run with too few envelopes to measure.
pub(super) const LENIENT: Agreement = Agreement { position: 0.12, ratio: 0.2, misfit: 4.0 };

pub(super) fn survey(signal: &Signal, peaks: &[Peak]) -> (Molecules, Agreement) {
    let mut seeds: Vec<_> = peaks.iter().map(|peak| !peak.height.to_bits()).zip(0..).collect();
    if seeds.len() > SEEDS {
        seeds.select_nth_unstable(SEEDS);
        seeds.truncate(SEEDS);
    }
    seeds.sort_unstable();
    let envelopes = Envelopes::of(Molecules::Peptides);
    let charges = CHARGES.map(|charge| (charge, 0.0));
    let found = seeds.into_iter().map(|(_, at): (u32, usize)| &peaks[at]).filter_map(|peak| {
        Some((candidate::best(signal, envelopes, &charges, peak, 0.0, 2)?, peak.signal_to_noise))
    });
    // Each envelope counts once, through its monoisotopic peak.
    let (clear, clarity): (Vec<Candidate>, Vec<f32>) = found
        .filter(|(candidate, _)| candidate.score > MIN_SCORE && candidate.seed_isotope == 0)
        .unzip();

    let (mut multiple, mut all) = (0.0, 0.0);
    for (candidate, ratio) in clear.iter().zip(clarity) {
        let weight = if ratio < SURE_SIGNAL_TO_NOISE { FAINT_WEIGHT } else { 1.0 };
        all += weight;
        multiple += if candidate.charge > 1 { weight } else { 0.0 };
    }
    let molecules = if multiple > MULTIPLY_CHARGED_SHARE * all {
        Molecules::Peptides
    } else {
        Molecules::SmallMolecules
    };

    let second: Vec<(Slot, Partner)> = clear
        .iter()
        .filter_map(|candidate| Some((candidate.slots[1], candidate.slots[1].partner?)))
        .collect();
    if second.len() < MIN_ENVELOPES {
        return (molecules, LENIENT);
    }
    let usual = |value: fn(&(Slot, Partner)) -> f32| {
        quantile(&mut second.iter().map(value).collect::<Vec<_>>(), AGREEMENT_QUANTILE)
            .unwrap_or(0.0)
    };
    let agreement = Agreement {
        position: usual(|(_, partner)| partner.offset.abs())
            .clamp(POSITION_RANGE.0, POSITION_RANGE.1),
        ratio: usual(|(slot, _)| slot.excess.abs()).clamp(RATIO_RANGE.0, RATIO_RANGE.1),
        misfit: usual(|(_, partner)| partner.misfit).max(MIN_MISFIT),
    };
    (molecules, agreement)
}
