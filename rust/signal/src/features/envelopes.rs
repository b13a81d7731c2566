//! The isotope envelopes that a feature may have.

use std::sync::OnceLock;

use crate::isotopes::{CARBON_13, Composition, ISOTOPE_STEP};

/// Enough for the isotopes that matter at [`MAX_MASS`].
pub const MAX_ISOTOPES: usize = 16;
/// Even the lightest envelope reaches to M+2, where a second peak is sought.
const MIN_ISOTOPES: usize = 3;
/// Envelopes are tabulated at steps of so many Da, less than one carbon atom.
const MASS_STEP: f64 = 10.0;
/// In Da. Beyond this the monoisotopic peak is too small to place.
const MAX_MASS: f64 = 12_000.0;
/// Isotopes below this share of the highest one are seldom recorded, and are left out.
const MIN_RELATIVE_ABUNDANCE: f64 = 0.005;
/// Keeps the log of an isotope that does not occur finite.
const MIN_ABUNDANCE: f64 = 1e-9;

/// Above this charge a peptide needs an adjacent isotope peak. Without one it would lose to half
/// the charge anyway.
const MAX_CHARGE_WITH_GAP: u8 = 3;
/// In Da. At low m/z an Orbitrap tells carbon-13 from the mean step. Then come two carbon-13, and
/// the heavy isotope of chlorine or bromine.
const SMALL_MOLECULE_STEPS: [f64; 4] = [CARBON_13, ISOTOPE_STEP, 2.0 * CARBON_13, HALOGEN_STEP];
pub const HALOGEN_STEP: f64 = 1.9974;
/// In Da: the largest of any molecule's steps.
pub const FARTHEST_SECOND_PEAK: f64 = SMALL_MOLECULE_STEPS[2];

/// In Da. Heavier molecules are mostly biopolymers, for which averagine serves.
const MAX_SMALL_MOLECULE_MASS: f64 = 2500.0;
/// From sugar phosphates to lipids, carbon makes up 25 to 85% of the mass.
const CARBON_MASS_SHARE: f64 = 0.6;
/// Atoms for each carbon in a typical metabolite. They hardly change its envelope.
const HYDROGEN_PER_CARBON: f64 = 1.5;
const OXYGEN_PER_CARBON: f64 = 0.25;
/// Molecules with one sulfur, or up to these counts of chlorine and bromine, get an envelope. Those
/// elements put a large peak 1.997 Da above the monoisotopic one, not 2.007. With more, the
/// monoisotopic peak has under a twentieth of the highest.
const MAX_CHLORINE: u8 = 10;
const MAX_BROMINE: u8 = 6;
/// The counts of chlorine and bromine in molecules that have both. Further mixtures look like one
/// of the other envelopes.
const MIXED_HALOGENS: [(u8, u8); 3] = [(1, 1), (2, 1), (1, 2)];
/// Nominal masses, in Da.
const CARBON_MASS: f64 = 12.0;
const SULFUR_MASS: f64 = 32.0;
const CHLORINE_MASS: f64 = 35.0;
const BROMINE_MASS: f64 = 79.0;
/// The Da that those atoms must leave for the rest to be an organic molecule.
const MIN_ORGANIC_MASS: f64 = 20.0;

/// Peptides differ little from averagine.
const PEPTIDE: Class = Class { ratio_sd: 0.12, shift_sd: 0.0006, prior_cost: 0.0 };
/// The wide range of carbon leaves the ratios loose.
const ORGANIC: Class = Class { ratio_sd: 0.35, shift_sd: 0.0005, prior_cost: 0.0 };
/// The heteroatoms fix much of the envelope, but such molecules are rarer.
const WITH_HETEROATOMS: Class = Class { ratio_sd: 0.25, shift_sd: 0.0005, prior_cost: 2.0 };

/// How real molecules of one class vary around its envelope, and how common they are.
#[derive(Clone, Copy)]
pub(super) struct Class {
    /// The standard deviation of the log ratio of adjacent isotopes.
    pub ratio_sd: f32,
    /// The same for the mass between adjacent isotopes, in Da.
    pub shift_sd: f32,
    /// The log-odds against a molecule being of this class.
    pub prior_cost: f32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Molecules {
    Peptides,
    SmallMolecules,
}

impl Molecules {
    pub fn name(self) -> &'static str {
        match self {
            Self::Peptides => "peptides",
            Self::SmallMolecules => "small_molecules",
        }
    }

    pub fn from_name(name: &str) -> Option<Self> {
        [Self::Peptides, Self::SmallMolecules]
            .into_iter()
            .find(|molecules| molecules.name() == name)
    }
}

pub(super) struct Envelope {
    /// Natural logs of each isotope's share of the whole.
    pub log_shares: Vec<f32>,
    highest_log_share: f32,
    /// Masses above the monoisotopic one.
    pub shifts: Vec<f64>,
    pub class: Class,
    pub is_halogenated: bool,
}

impl Envelope {
    fn new(composition: Composition, class: Class) -> Self {
        let mut pattern = composition.pattern(MAX_ISOTOPES);
        let highest = pattern.iter().map(|isotope| isotope.abundance).fold(0.0, f64::max);
        let last = pattern
            .iter()
            .rposition(|isotope| isotope.abundance >= MIN_RELATIVE_ABUNDANCE * highest);
        pattern.truncate(last.unwrap_or(0).max(MIN_ISOTOPES - 1) + 1);
        let log_shares = pattern
            .iter()
            .map(|isotope| isotope.abundance.max(MIN_ABUNDANCE).ln() as f32)
            .collect();
        let shifts = pattern.iter().map(|isotope| isotope.shift).collect();
        let is_halogenated = composition.chlorine + composition.bromine > 0.0;
        Self { log_shares, highest_log_share: highest.ln() as f32, shifts, class, is_halogenated }
    }

    /// The isotopes whose log ratio to the highest is above `min_log_ratio`.
    pub fn main_isotopes(&self, min_log_ratio: f32) -> impl Iterator<Item = usize> {
        (0..self.shifts.len())
            .filter(move |&k| self.log_shares[k] > self.highest_log_share + min_log_ratio)
    }
}

/// Envelopes by mass.
pub(super) struct Envelopes(Vec<Vec<Envelope>>, Molecules);

impl Envelopes {
    pub fn of(molecules: Molecules) -> &'static Self {
        static TABLES: [OnceLock<Envelopes>; 2] = [OnceLock::new(), OnceLock::new()];
        TABLES[molecules as usize].get_or_init(|| Self::new(molecules))
    }

    fn new(molecules: Molecules) -> Self {
        let masses = (0..(MAX_MASS / MASS_STEP) as usize).map(|bin| (bin as f64 + 0.5) * MASS_STEP);
        Self(masses.map(|mass| Self::kinds(molecules, mass)).collect(), molecules)
    }

    /// Where a second peak may lie, in Da to either side: adjacent isotopes first.
    pub fn second_peaks(&self, charge: u8) -> &'static [f64] {
        match self.1 {
            Molecules::Peptides if charge > MAX_CHARGE_WITH_GAP => &[ISOTOPE_STEP],
            Molecules::Peptides => &[ISOTOPE_STEP, 2.0 * ISOTOPE_STEP],
            Molecules::SmallMolecules => &SMALL_MOLECULE_STEPS,
        }
    }

    pub fn at(&self, mass: f64) -> &[Envelope] {
        self.0.get((mass / MASS_STEP) as usize).map_or(&[], Vec::as_slice)
    }

    fn kinds(molecules: Molecules, mass: f64) -> Vec<Envelope> {
        if molecules == Molecules::Peptides || mass > MAX_SMALL_MOLECULE_MASS {
            return vec![Envelope::new(Composition::averagine(mass), PEPTIDE)];
        }
        let organic = |mass: f64| {
            let carbon = (CARBON_MASS_SHARE * mass / CARBON_MASS).max(1.0);
            Composition {
                carbon,
                hydrogen: HYDROGEN_PER_CARBON * carbon,
                oxygen: OXYGEN_PER_CARBON * carbon,
                ..Composition::default()
            }
        };
        let mut kinds = vec![Envelope::new(organic(mass), ORGANIC)];
        let halogens = (1..=MAX_CHLORINE).map(|count| (count, 0));
        let halogens = halogens.chain((1..=MAX_BROMINE).map(|count| (0, count)));
        let halogens =
            halogens.chain(MIXED_HALOGENS).map(|(chlorine, bromine)| [0, chlorine, bromine]);
        for counts in [[1, 0, 0]].into_iter().chain(halogens) {
            let [sulfur, chlorine, bromine] = counts.map(f64::from);
            let rest =
                mass - SULFUR_MASS * sulfur - CHLORINE_MASS * chlorine - BROMINE_MASS * bromine;
            if rest > MIN_ORGANIC_MASS {
                kinds.push(Envelope::new(
                    Composition { sulfur, chlorine, bromine, ..organic(rest) },
                    WITH_HETEROATOMS,
                ));
            }
        }
        kinds
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::simulate::assert_near;

    fn ratio(envelope: &Envelope, isotope: usize) -> f32 {
        (envelope.log_shares[isotope] - envelope.log_shares[0]).exp()
    }

    /// A peptide's second isotope is known to overtake its first at about 1,850 Da.
    #[test]
    fn the_second_isotope_of_a_peptide_grows_with_its_mass() {
        for mass in [600.0, 1850.0, 5000.0] {
            let envelope = &Envelopes::of(Molecules::Peptides).at(mass)[0];
            assert_near(f64::from(ratio(envelope, 1)) * 1850.0 / mass, 1.0, 0.03);
            assert_near(envelope.shifts[1], 1.0029, 2e-4);
        }
    }

    #[test]
    fn every_envelope_holds_nearly_all_of_its_molecules() {
        for molecules in [Molecules::Peptides, Molecules::SmallMolecules] {
            let envelopes = Envelopes::of(molecules);
            for envelope in envelopes.0.iter().flatten() {
                assert_near(
                    envelope.log_shares.iter().map(|log| log.exp()).sum::<f32>(),
                    1.0,
                    0.01,
                );
            }
            assert!(envelopes.at(MAX_MASS).is_empty());
        }
    }

    /// One chlorine gives 3:1, two give 9:6, one bromine 1:1 and two 1:2.
    #[test]
    fn small_molecules_have_the_textbook_halogen_patterns() {
        let envelopes = Envelopes::of(Molecules::SmallMolecules).at(250.0);
        for expected in [1.0 / 3.0, 6.0 / 9.0, 1.0, 2.0] {
            assert!(envelopes.iter().any(|envelope| {
                (ratio(envelope, 2) / expected - 1.0).abs() < 0.05
                    && (envelope.shifts[2] - 1.9975).abs() < 1e-3
            }));
        }
    }
}
