//! A first look at the strongest envelopes: what molecules they are, and how well their isotopes agree.

use super::candidate::{self, Candidate, Slot};
use super::envelopes::{Envelopes, Molecules};
use super::probe::{Agreement, Partner, Signal};
use crate::peaks::Peak;
use crate::stats::quantile;

const SEEDS: usize = 800;
const MIN_ENVELOPES: usize = 10;
/// Used for the survey itself, and for a run with too few envelopes to measure.
pub(super) const LENIENT: Agreement = Agreement { position: 0.12, ratio: 0.2, misfit: 4.0 };

/// `seeds` come from the highest down.
pub(super) fn survey<'a>(
    signal: &Signal,
    seeds: impl Iterator<Item = &'a Peak>,
) -> (Molecules, Agreement) {
    let envelopes = Envelopes::of(Molecules::Peptides);
    let charges = [1, 2, 3, 4].map(|charge| (charge, 0.0));
    let found = seeds
        .take(SEEDS)
        .filter_map(|peak| candidate::best(signal, envelopes, &charges, peak, 0.0, 2));
    // Each envelope counts once, through its monoisotopic peak.
    let clear: Vec<Candidate> =
        found.filter(|own| own.score > 3.0 && own.seed_isotope == 0).collect();

    // Small molecules rarely carry a second charge. In a dilute digest, solvent ions outnumber peptides.
    let multiple = clear.iter().filter(|candidate| candidate.charge > 1).count();
    let molecules =
        if 4 * multiple > clear.len() { Molecules::Peptides } else { Molecules::SmallMolecules };

    let second: Vec<(Slot, Partner)> =
        clear.iter().filter_map(|own| Some((own.slots[1], own.slots[1].partner?))).collect();
    if second.len() < MIN_ENVELOPES {
        return (molecules, LENIENT);
    }
    // Four in five of the strongest ions are within this, so it is about typical of weaker ones.
    let usual = |value: fn(&(Slot, Partner)) -> f32| {
        quantile(&mut second.iter().map(value).collect::<Vec<_>>(), 0.8).unwrap_or(0.0)
    };
    let agreement = Agreement {
        position: usual(|(_, partner)| partner.offset.abs()).clamp(0.03, 0.2),
        ratio: usual(|(slot, _)| slot.excess.abs()).clamp(0.1, 0.25),
        misfit: usual(|(_, partner)| partner.misfit).max(1.5),
    };
    (molecules, agreement)
}
