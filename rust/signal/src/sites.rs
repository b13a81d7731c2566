//! The probability of each possible site of a peptide's modifications, from all their arrangements.

use crate::fragments::Fragment;
use crate::localize::{Form, Loss, Match, Matcher, Psm, Site, WATER, score};

/// The odds of a labile modification's loss, and of water's, relative to the whole ion's.
/// An ion that has lost phosphoric acid weighs as much as a bare one that has lost water.
const LABILE_ODDS: f32 = 0.5;
const WATER_ODDS: f32 = 0.15;
/// The share of a score that counts. A bond's ions come and go together, and isotopes and internal
/// fragments match more often than random peaks would. With it, simulated sites are as stated.
const TRUSTED_SHARE: f32 = 0.5;
/// In Th. Of each unit of m/z, the fragments of all peptides crowd into so much.
const MASS_DEFECT_WIDTH: f32 = 0.15;
/// A spectrum in which no arrangement matches so many peaks does not show the peptide.
const MIN_MATCHED: u16 = 4;
/// More take too long. Decoy residues are then left out, and after them the spectrum.
const MAX_ARRANGEMENTS: f64 = 20_000.0;
/// Of fragments, which multiply with each kind of modification.
const MAX_FORMS: f64 = 256.0;
/// A peak that some arrangement explains is kept as if its rank were so many times better.
const MATCHED_PRIORITY: u16 = 8;

/// A residue that may carry one of the peptide's modifications.
#[derive(Clone, Copy, Debug)]
pub struct Candidate {
    /// Those of one modification are neighbours, and share this number and the mass.
    pub kind: u32,
    /// From 1.
    pub position: u16,
    pub mass: f64,
    /// What the modification loses from this residue in collisions, or 0.
    pub loss: f64,
    /// Whether the PSM has it here.
    pub is_placed: bool,
    /// Whether this residue cannot really carry it.
    pub is_decoy: bool,
}

#[derive(Debug)]
pub struct Localized {
    /// For each candidate, without and with the decoys as rivals. NaN if the spectrum cannot tell.
    pub probabilities: Vec<[f32; 2]>,
    /// In ascending m/z.
    pub peaks: Vec<Fragment>,
}

#[derive(Clone, Copy, Debug)]
pub struct Ion {
    pub peak: usize,
    pub series: char,
    /// The residues before it.
    pub bond: usize,
    pub charge: u8,
    pub loss: f64,
}

/// The candidates of one modification, by their places among all.
struct Kind {
    places: std::ops::Range<usize>,
    count: usize,
}

struct Peptide<'a> {
    candidates: &'a [Candidate],
    kinds: Vec<Kind>,
    /// For each candidate.
    sites: Vec<Site>,
    matches: Vec<Match>,
}

impl Matcher {
    /// Keeps up to `count` of the peaks.
    pub fn localize(&self, psm: &Psm, candidates: &[Candidate], count: usize) -> Localized {
        let peptide = self.peptide(psm, candidates);
        let mut order: Vec<_> = psm.peaks.iter().map(|peak| peak.rank * MATCHED_PRIORITY).collect();
        peptide.matches.iter().for_each(|ion| order[ion.peak] = psm.peaks[ion.peak].rank);
        let mut kept: Vec<_> = (0..order.len()).collect();
        kept.sort_unstable_by_key(|&at| (order[at], at));
        kept.truncate(count);
        kept.sort_unstable();
        let peaks = kept.into_iter().map(|at| psm.peaks[at]).collect();
        Localized { probabilities: peptide.probabilities(), peaks }
    }

    /// The best ion for each peak that has any, with the modifications where the PSM has them.
    pub fn annotate(&self, psm: &Psm, candidates: &[Candidate]) -> Vec<Ion> {
        let Peptide { sites, mut matches, .. } = self.peptide(psm, candidates);
        let placed = sites.iter().zip(candidates).filter(|pair| pair.1.is_placed);
        let placed: Vec<_> = placed.map(|pair| *pair.0).collect();
        matches.retain(|ion| ion.fits(&placed));
        matches.dedup_by_key(|ion| ion.peak);
        let ion = |Match { peak, series, bond, charge, form, .. }| Ion {
            peak,
            series,
            bond,
            charge,
            loss: form.loss.map_or(0.0, |loss| loss.mass),
        };
        matches.into_iter().map(ion).collect()
    }

    fn peptide<'a>(&self, psm: &Psm, candidates: &'a [Candidate]) -> Peptide<'a> {
        let (mut residues, mut kinds, mut sites) = (psm.residues.to_vec(), Vec::new(), Vec::new());
        let (mut whole, mut labile) = (vec![Form::BARE], Vec::new());
        for own in candidates.chunk_by(|a, b| a.kind == b.kind) {
            let (unit, mass) = (whole.len() as u32, own[0].mass);
            let placed = own.iter().filter(|it| it.is_placed);
            let count = placed.clone().count();
            kinds.push(Kind { places: sites.len()..sites.len() + own.len(), count });
            // One that would give too many forms stays where it is, and is open.
            let is_moved = f64::from(unit) * (count + 1) as f64 <= MAX_FORMS;
            sites.extend(own.iter().map(|it| Site {
                position: if is_moved { it.position.into() } else { 0 },
                unit,
                is_labile: it.loss > 0.0,
            }));
            if !is_moved {
                continue;
            }
            placed.for_each(|it| residues[usize::from(it.position) - 1] -= mass);
            for (held, at) in (1..=count as u32).flat_map(|n| (0..unit).map(move |at| (n, at))) {
                let mass = whole[at as usize].mass + f64::from(held) * mass;
                whole.push(Form { units: at + held * unit, mass, loss: None });
            }
            let loss = own.iter().map(|it| it.loss).fold(0.0, f64::max);
            labile.extend((loss > 0.0).then_some(Loss { mass: loss, odds: LABILE_ODDS, unit }));
        }
        // Not ammonia: the isotope of an ion without phosphoric acid would pass for that loss.
        let water = Loss { mass: WATER, odds: WATER_ODDS, unit: 0 };
        let losses = labile.into_iter().chain([water]).map(Some).chain([None]);
        let forms: Vec<_> = losses
            .flat_map(|loss| whole.iter().map(move |form| Form { loss, ..*form }))
            .filter(|form| form.loss.is_none_or(|loss| form.units >= loss.unit))
            .collect();
        // Each series offers more chances, and makes it less likely that a true ion is alone.
        let chances = self.series.len().pow(2) as f32;
        let chance_width = chances * (self.chance_width / MASS_DEFECT_WIDTH).min(1.0);
        let matches = Self { chance_width, ..self.clone() }
            .matches_of(&Psm { residues: &residues, ..*psm }, &forms);
        Peptide { candidates, kinds, sites, matches }
    }
}

impl Peptide<'_> {
    fn probabilities(&self) -> Vec<[f32; 2]> {
        let choices = |kind: &Kind, decoys: bool| {
            self.candidates[kind.places.clone()].iter().filter(|it| decoys || !it.is_decoy).count()
        };
        let fits = |&decoys: &bool| {
            let ways = self.kinds.iter().map(|kind| binomial(choices(kind, decoys), kind.count));
            ways.product::<f64>() <= MAX_ARRANGEMENTS
        };
        let mut shares = vec![[0.0; 2]; self.candidates.len()];
        let Some(decoys) = [true, false].into_iter().find(fits) else {
            for kind in &self.kinds {
                for at in kind.places.clone().filter(|&at| !self.candidates[at].is_decoy) {
                    shares[at] = [kind.count as f32 / choices(kind, false) as f32; 2];
                }
            }
            return shares;
        };
        let (mut scores, mut chosen, mut sites) = (Vec::new(), Vec::new(), Vec::new());
        let mut most = 0;
        self.arrange(0, 0, decoys, &mut Vec::new(), &mut |places| {
            sites.clear();
            sites.extend(places.iter().map(|&at| self.sites[at]));
            let (score, matched) = score(&self.matches, &sites);
            scores.push(TRUSTED_SHARE * score);
            most = most.max(matched);
            chosen.extend_from_slice(places);
        });
        if most < MIN_MATCHED {
            return vec![[f32::NAN; 2]; shares.len()];
        }
        for (side, with_decoys) in [false, true].into_iter().enumerate() {
            let is_rival = |places: &[usize]| {
                with_decoys || places.iter().all(|&at| !self.candidates[at].is_decoy)
            };
            let rivals = chosen.chunks(sites.len().max(1)).zip(&scores).filter(|it| is_rival(it.0));
            let best = rivals.clone().fold(0.0, |best, it| it.1.max(best));
            let total: f32 = rivals.clone().map(|it| (it.1 - best).exp()).sum();
            for (places, score) in rivals {
                places.iter().for_each(|&at| shares[at][side] += (score - best).exp() / total);
            }
        }
        shares
    }

    /// Visits each way to complete `places`, going on from the candidate `from` of a `kind`.
    fn arrange(
        &self,
        kind: usize,
        from: usize,
        decoys: bool,
        places: &mut Vec<usize>,
        visit: &mut impl FnMut(&[usize]),
    ) {
        let Some(own) = self.kinds.get(kind) else { return visit(places) };
        if places.iter().filter(|at| own.places.contains(at)).count() == own.count {
            return self.arrange(kind + 1, own.places.end, decoys, places, visit);
        }
        for at in from..own.places.end {
            let Candidate { position, is_decoy, .. } = self.candidates[at];
            let is_taken = places.iter().any(|&other| self.candidates[other].position == position);
            if !is_taken && (decoys || !is_decoy) {
                places.push(at);
                self.arrange(kind, at + 1, decoys, places, visit);
                places.pop();
            }
        }
    }
}

fn binomial(n: usize, k: usize) -> f64 {
    (0..k).map(|done| (n - done) as f64 / (done + 1) as f64).product()
}

#[cfg(test)]
mod tests {
    use super::*;

    const PHOSPHATE: f64 = 79.966_33;
    const G: f64 = 57.021_46;
    const S: f64 = 87.032_03;

    /// Of GGSASKG with a phosphate, which the PSM has on the first serine. The alanine is a decoy.
    fn probabilities(series: &str, more: &[f32]) -> Vec<f32> {
        // The first two ions of b, y, c and z, which all sites share.
        let shared = [58.0287, 115.0502, 76.0393, 204.1343, 75.0553, 132.0768, 60.0206, 188.1155];
        let mut mz = [&shared, more].concat();
        mz.sort_by(f32::total_cmp);
        let peaks: Vec<_> =
            mz.iter().zip(1..).map(|(&mz, rank)| Fragment { mz, intensity: 1.0, rank }).collect();
        let residues = [G, G, S + PHOSPHATE, 71.037_11, S, 128.094_96, G];
        let candidates = [3, 4, 5].map(|position| Candidate {
            kind: 0,
            position,
            mass: PHOSPHATE,
            loss: 97.976_9,
            is_placed: position == 3,
            is_decoy: position == 4,
        });
        let psm = Psm { residues: &residues, charge: 2, peaks: &peaks };
        let found = Matcher::new(series, 0.01).localize(&psm, &candidates, 10).probabilities;
        vec![found[0][0], found[2][0], found[1][1]]
    }

    #[test]
    fn without_deciding_ions_all_sites_are_alike() {
        assert_eq!(probabilities("by", &[]), [0.5, 0.5, 1.0 / 3.0]);
    }

    #[test]
    fn one_ion_moves_the_phosphate_and_its_loss_only_hints() {
        // y3 with phosphate, that without phosphoric acid, and z3 with phosphate.
        assert!(probabilities("by", &[371.1326])[1] > 0.75);
        assert!((0.55..0.75).contains(&probabilities("by", &[273.1557])[1]));
        assert!(probabilities("czZ", &[355.1139])[1] > 0.75);
    }
}
