//! How well a fragment spectrum supports each placement of some masses on a peptide.
//!
//! A placement's score is a log likelihood ratio. Each peak that its fragment ions match adds
//! `ln(1 + odds / chance)`, where `chance` is the probability that a peak at least as intense lies
//! in the tolerance by accident. A peak counts once, so placements that explain the same peaks tie.

use mzloom_formats::spectra::Activation;

use crate::fragments::Fragment;
use crate::isotopes::{DECOY_MASS_SHIFT, PROTON};

/// Monoisotopic masses, in Da.
pub(crate) const WATER: f64 = 18.010_564_7;
const CARBON_MONOXIDE: f64 = 27.994_915;
pub(crate) const AMMONIA: f64 = 17.026_549;
/// CO less H2, and NH2: what x and z ions differ by from a y ion.
const X_GAIN: f64 = 25.979_265;
const Z_LOSS: f64 = 16.018_724;
const HYDROGEN: f64 = 1.007_825;

/// The odds that a singly charged ion is seen, and the lower ones of an ion with more charges.
const ODDS: f32 = 1.0;
const MULTIPLY_CHARGED_ODDS: f32 = 0.25;
/// Fragments with more charges are rare, and would mostly add chance matches.
const MAX_FRAGMENT_CHARGE: u8 = 3;
/// Losses and isotopes mimic ions more often than random peaks would.
const MIN_CHANCE: f32 = 0.002;
/// In Th. A few peaks close together would otherwise make every match look like chance.
const MIN_MZ_RANGE: f32 = 200.0;
/// No preference for a site makes up for a score so far below the best.
const MAX_SCORE_DEFICIT: f32 = 16.0;
/// The tolerances that are tried, in Th: from an Orbitrap's to an ion trap's.
const TOLERANCES: [f64; 9] = [0.005, 0.01, 0.02, 0.03, 0.05, 0.1, 0.2, 0.35, 0.5];
/// True ions must match so many more peaks than decoys do, or the difference may be chance.
const MIN_EXCESS: f64 = 20.0;
/// The first tolerance with this share of the largest excess is taken, and widened by this factor
/// to take in the rest.
const MIN_EXCESS_SHARE: f64 = 0.9;
const TOLERANCE_MARGIN: f64 = 1.5;

/// A kind of ion: the terminus that it holds, and its mass beyond that of its residues.
#[derive(Clone, Copy, Debug)]
pub struct Series {
    pub name: char,
    n_terminal: bool,
    mass: f64,
}

impl Series {
    /// `z` is the radical ion of electron transfer, and `Z` that ion with one more hydrogen.
    pub fn from_name(name: char) -> Option<Self> {
        let (n_terminal, mass) = match name {
            'a' => (true, -CARBON_MONOXIDE),
            'b' => (true, 0.0),
            'c' => (true, AMMONIA),
            'x' => (false, WATER + X_GAIN),
            'y' => (false, WATER),
            'z' => (false, WATER - Z_LOSS),
            'Z' => (false, WATER - Z_LOSS + HYDROGEN),
            _ => return None,
        };
        Some(Self { name, n_terminal, mass })
    }

    /// The names of the series that an activation gives.
    pub fn names_for(activation: Activation) -> &'static str {
        match activation {
            Activation { electron_transfer: false, .. } => "by",
            Activation { beam_collision: false, trap_collision: false, .. } => "czZ",
            _ => "byczZ",
        }
    }

    /// Electron transfer leaves the side chains whole.
    fn has_losses(self) -> bool {
        matches!(self.name, 'b' | 'y')
    }
}

/// What a fragment may carry of the masses that are to be placed.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Form {
    /// The sum of the `unit`s of the sites that it holds.
    pub units: u32,
    pub mass: f64,
    pub loss: Option<Loss>,
}

impl Form {
    pub const BARE: Self = Self { units: 0, mass: 0.0, loss: None };
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Loss {
    pub mass: f64,
    /// Relative to those of the whole ion.
    pub odds: f32,
    /// The `unit` of the labile site that the ion must hold, or 0 for any ion.
    pub unit: u32,
}

/// One mass on one residue.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Site {
    /// From 1; 0 leaves the mass off the fragments.
    pub position: usize,
    /// The same for equal masses, and such that a sum tells how many of each there are.
    pub unit: u32,
    pub is_labile: bool,
}

#[derive(Clone, Copy, Debug)]
pub struct Psm<'a> {
    /// Their masses, with the modifications that the search found.
    pub residues: &'a [f64],
    pub charge: u8,
    pub peaks: &'a [Fragment],
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Placement {
    /// Which of the pairs of masses was placed.
    pub pair: usize,
    /// Residues from 1; 0 leaves that mass off the fragments.
    pub sites: [usize; 2],
    pub score: f32,
    pub matched: u16,
}

#[derive(Clone, Debug)]
pub struct Matcher {
    pub series: Vec<Series>,
    /// In Th.
    pub tolerance: f64,
    /// In Th: the stretch of m/z from which a peak would match by accident.
    pub(crate) chance_width: f32,
}

/// A matched peak, and the ion: the residues before its bond, its terminus and the masses on it.
pub(crate) struct Match {
    pub peak: usize,
    mz: f64,
    pub weight: f32,
    pub charge: u8,
    pub bond: usize,
    pub n_terminal: bool,
    pub series: char,
    pub form: Form,
}

impl Match {
    /// Whether a peptide with these sites gives the ion.
    pub fn fits(&self, sites: &[Site]) -> bool {
        let is_held =
            |site: &&Site| site.position != 0 && (site.position <= self.bond) == self.n_terminal;
        let mut held = sites.iter().filter(is_held);
        held.clone().map(|site| site.unit).sum::<u32>() == self.form.units
            && self.form.loss.is_none_or(|Loss { unit, .. }| {
                unit == 0 || held.any(|site| site.is_labile && site.unit == unit)
            })
    }
}

impl Matcher {
    pub fn new(series: &str, tolerance: f64) -> Self {
        let series = series.chars().filter_map(Series::from_name).collect();
        Self { series, tolerance, chance_width: 2.0 * tolerance as f32 }
    }

    /// The placements that come near the best one. A pair's second mass may be 0, for none.
    ///
    /// The placement without any site is among them unless it is far worse.
    pub fn placements(&self, psm: &Psm, pairs: &[[f64; 2]]) -> Vec<Placement> {
        let (length, mut all) = (psm.residues.len(), Vec::new());
        for (pair, &masses) in pairs.iter().enumerate() {
            let matches = self.matches(psm, masses);
            let seconds = if masses[1] == 0.0 { 0..=0 } else { 1..=length };
            let sites = (1..=length).flat_map(|a| seconds.clone().map(move |b| [a, b]));
            let unplaced = (pair == 0).then_some([0, 0]);
            for sites in sites.filter(|[a, b]| a != b).chain(unplaced) {
                let site =
                    |at: usize| Site { position: sites[at], unit: 1 << at, is_labile: false };
                let (score, matched) = score(&matches, &[site(0), site(1)]);
                all.push(Placement { pair, sites, score, matched });
            }
        }
        let best = all.iter().fold(0.0, |best, placement| placement.score.max(best));
        all.retain(|placement| placement.score >= best - MAX_SCORE_DEFICIT);
        all
    }

    /// The least tolerance that takes in nearly all true matches of these PSMs, and half again.
    /// `None` if too few match to tell.
    pub fn measure_tolerance(series: &str, psms: &[Psm]) -> Option<f64> {
        let (widest, mut excess) = (TOLERANCES[TOLERANCES.len() - 1], TOLERANCES.map(|_| 0.0));
        let matcher = Self::new(series, widest);
        for psm in psms {
            for ion in matcher.matches(psm, [DECOY_MASS_SHIFT, 0.0]) {
                let above = psm.peaks.partition_point(|peak| f64::from(peak.mz) < ion.mz);
                let around = psm.peaks[above.saturating_sub(1)..].iter().take(2);
                let error = around
                    .fold(widest, |least, peak| least.min((ion.mz - f64::from(peak.mz)).abs()));
                for count in &mut excess[TOLERANCES.partition_point(|&it| it < error)..] {
                    *count += if ion.form.units > 0 { -1.0 } else { 1.0 };
                }
            }
        }
        let most = excess.into_iter().fold(0.0, f64::max);
        let enough = excess.iter().position(|&count| count >= MIN_EXCESS_SHARE * most)?;
        (most >= MIN_EXCESS).then_some(TOLERANCE_MARGIN * TOLERANCES[enough])
    }

    /// The m/z of each singly charged ion that has a peak, and the peak's.
    pub fn matched_ions(&self, psm: &Psm) -> Vec<(f64, f64)> {
        let found = self.matches_of(&Psm { charge: 1, ..*psm }, &[Form::BARE]);
        found.iter().map(|ion| (ion.mz, psm.peaks[ion.peak].mz.into())).collect()
    }

    /// By peak, the best first.
    fn matches(&self, psm: &Psm, masses: [f64; 2]) -> Vec<Match> {
        let masses = [0.0, masses[0], masses[1], masses[0] + masses[1]];
        let forms = [0, 1, 2, 3].map(|at| Form { units: at as u32, mass: masses[at], loss: None });
        self.matches_of(psm, &forms[..if masses[2] == 0.0 { 2 } else { 4 }])
    }

    /// Of the ions in any of the `forms`.
    pub(crate) fn matches_of(&self, psm: &Psm, forms: &[Form]) -> Vec<Match> {
        let (total, mut before) = (psm.residues.iter().sum::<f64>(), 0.0);
        let mut found = Vec::with_capacity(psm.residues.len());
        for bond in 1..psm.residues.len() {
            before += psm.residues[bond - 1];
            for (&series, &form) in
                self.series.iter().flat_map(|series| forms.iter().map(move |form| (series, form)))
            {
                let (lost, rarity) = match form.loss {
                    None => (0.0, 1.0),
                    Some(loss) if series.has_losses() => (loss.mass, loss.odds),
                    Some(_) => continue,
                };
                let Series { name: series, n_terminal, mass } = series;
                let mass =
                    mass + form.mass - lost + if n_terminal { before } else { total - before };
                for charge in 1..=fragment_charges(psm) {
                    let mz = mass / f64::from(charge) + PROTON;
                    if let Some(peak) = self.strongest_near(psm.peaks, mz) {
                        let odds = rarity * if charge == 1 { ODDS } else { MULTIPLY_CHARGED_ODDS };
                        let weight = (odds / self.chance(psm.peaks, peak)).ln_1p();
                        found.push(Match {
                            peak,
                            mz,
                            weight,
                            charge,
                            bond,
                            n_terminal,
                            series,
                            form,
                        });
                    }
                }
            }
        }
        found.sort_by(|a, b| a.peak.cmp(&b.peak).then(b.weight.total_cmp(&a.weight)));
        found
    }

    /// That a peak at least as intense as this one lies in the tolerance by accident.
    pub(crate) fn chance(&self, peaks: &[Fragment], peak: usize) -> f32 {
        let range = (peaks[peaks.len() - 1].mz - peaks[0].mz).max(MIN_MZ_RANGE);
        (self.chance_width / range * f32::from(peaks[peak].rank)).max(MIN_CHANCE)
    }

    pub(crate) fn strongest_near(&self, peaks: &[Fragment], mz: f64) -> Option<usize> {
        let start = peaks.partition_point(|peak| f64::from(peak.mz) < mz - self.tolerance);
        let near =
            (start..peaks.len()).take_while(|&at| f64::from(peaks[at].mz) <= mz + self.tolerance);
        near.min_by_key(|&at| peaks[at].rank)
    }
}

/// The highest charge of a fragment that is sought.
pub(crate) fn fragment_charges(psm: &Psm) -> u8 {
    psm.charge.saturating_sub(1).clamp(1, MAX_FRAGMENT_CHARGE)
}

pub(crate) fn score(matches: &[Match], sites: &[Site]) -> (f32, u16) {
    let (mut score, mut matched, mut last) = (0.0, 0, None);
    for ion in matches {
        if ion.fits(sites) && last.replace(ion.peak) != Some(ion.peak) {
            score += ion.weight;
            matched += 1;
        }
    }
    (score, matched)
}

#[cfg(test)]
mod tests {
    use super::*;

    const GASP: [f64; 4] = [57.021_46, 71.037_11, 87.032_03, 97.052_76];

    fn best(mz: &[f32], pairs: &[[f64; 2]]) -> Vec<(usize, [usize; 2])> {
        let peaks: Vec<_> =
            mz.iter().zip(1..).map(|(&mz, rank)| Fragment { mz, intensity: 1.0, rank }).collect();
        let psm = Psm { residues: &GASP, charge: 2, peaks: &peaks };
        let all = Matcher::new("by", 0.01).placements(&psm, pairs);
        let top = all.iter().fold(0.0, |top, placement| placement.score.max(top));
        all.iter()
            .filter(|placement| placement.score == top)
            .map(|placement| (placement.pair, placement.sites))
            .collect()
    }

    #[test]
    fn ions_on_both_sides_decide_and_a_gap_ties() {
        // y1, b2, and b3 with phosphate.
        assert_eq!(best(&[116.0706, 129.0659, 296.0642], &[[79.966_33, 0.0]]), [(0, [3, 0])]);
        let without_b2 = best(&[58.0287, 116.0706, 296.0642], &[[79.966_33, 0.0]]);
        assert_eq!(without_b2, [(0, [2, 0]), (0, [3, 0])]);
    }

    #[test]
    fn two_masses_go_to_two_sites() {
        // b1 and b2 with acetyl, then b3 with phosphate too.
        let pairs = [[121.9769, 0.0], [42.010_57, 79.966_33]];
        assert_eq!(best(&[100.0393, 171.0764, 338.0748], &pairs), [(1, [1, 3])]);
    }
}
