//! One run's ions: which fit stands for each, and on what evidence.
//!
//! The library's fit stands for an identified ion if a PSM lies on it. It has the better priors, and
//! is the very measure that transfers get. A PSM elsewhere is wrong or is of a second peak. Every
//! run must have the same peak, so the PSM's own counts only if the library's is not accepted.

use crate::Ion;
use crate::amounts::{Context, Level, contexts};
use crate::assignment::{Claim, lost_peaks};
use crate::crowding::Crowding;
use crate::fdr::{Candidate, ErrorModel, donor_evidence, isomer_odds};
use crate::fit::Fit;
use crate::library::{Library, MAX_CONFIDENCE};
use crate::score::{Example, Weights, subscores};

/// An accepted PSM.
#[derive(Clone, Copy, Debug)]
pub struct AcceptedPsm {
    pub ion: u32,
    pub rt: f64,
    pub signal: f32,
}

/// What the accepted PSMs of all runs say of a library ion.
#[derive(Clone, Copy, Debug)]
pub struct Standing {
    pub may_transfer: bool,
    pub decoy: bool,
}

/// One run's fits of the library, in order of ion and position.
#[derive(Clone, Copy)]
pub struct Extracted<'a> {
    pub library: Library<'a>,
    pub levels: &'a [Level],
    pub standings: &'a [Standing],
    pub fits: &'a [Fit],
    /// The decoy positions of an ion that has any.
    pub positions: u8,
}

#[derive(Clone, Debug)]
pub struct Model {
    pub weights: Weights,
    pub errors: ErrorModel,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Accepted,
    DecoyPosition,
    DecoyPeptide,
    QValue,
    PeakTaken,
}

#[derive(Clone, Copy, Debug)]
pub struct Chosen {
    pub fit: Fit,
    /// Theoretical, at the fit's position.
    pub mz: f64,
    pub is_identified: bool,
    /// NaN for a PSM's own fit.
    pub score: f32,
    /// NaN unless it was rated as a transfer.
    pub q_value: f32,
    pub verdict: Verdict,
}

impl Extracted<'_> {
    fn example(&self, fit: &Fit, context: &Context) -> Example {
        let peptide = self.library.peptide(fit.ion);
        let subscores = subscores(fit, context);
        Example { subscores, peptide: peptide as u32, is_decoy_position: fit.position > 0 }
    }

    fn candidate(
        &self,
        fit: &Fit,
        context: &Context,
        score: f32,
        has_second_peak: bool,
        crowding: Crowding,
    ) -> Candidate {
        let donors = &self.library.peptides[self.library.peptide(fit.ion)];
        Candidate {
            score,
            is_decoy_position: fit.position > 0,
            is_decoy_peptide: self.standings[fit.ion as usize].decoy,
            donor_evidence: donor_evidence(donors, fit, context),
            isomer_odds: isomer_odds(fit, context, has_second_peak),
            overlap_odds: crowding.overlap_odds(donors, context),
        }
    }

    fn claim(&self, fit: &Fit, is_identified: bool, score: f32) -> Claim {
        let (ion, peptide) = (&self.library.ions[fit.ion as usize], self.library.peptide(fit.ion));
        if !is_identified {
            return Claim::new(ion, fit, None, score);
        }
        // The form that most runs identified wins, and so is the same in every run.
        let usual = &self.library.peptides[peptide];
        let strength = usual.donors as f32 + usual.confidence / (usual.confidence + MAX_CONFIDENCE);
        Claim::new(ion, fit, Some(self.library.identities[peptide].isomers), strength)
    }
}

impl Model {
    /// From some runs of the fraction.
    pub fn learn(runs: &[Extracted]) -> Self {
        let (mut examples, mut candidates) = (Vec::new(), Vec::new());
        for run in runs {
            let contexts = contexts(run.library, run.levels, run.fits);
            let crowding = Crowding::new(run, &contexts);
            let is_owner = |fit: &Fit| fit.is_donor && fit.position == 0;
            let claims: Vec<_> =
                run.fits.iter().map(|fit| run.claim(fit, is_owner(fit), 0.0)).collect();
            // Until there are scores, only identified ions take peaks.
            let unscored = |it: Claim| Claim { is_decoy_position: it.identified.is_none(), ..it };
            let is_lost = lost_peaks(&claims.into_iter().map(unscored).collect::<Vec<_>>());
            let described = run.fits.iter().zip(contexts);
            for ((fit, context), _) in described.zip(is_lost).filter(|row| !row.1) {
                // An only donor is the library, so their agreement teaches nothing.
                let donors = run.library.peptides[run.library.peptide(fit.ion)].donors;
                if !fit.is_donor || fit.position > 0 || donors > 1 {
                    examples.push(run.example(fit, &context));
                    let may_transfer =
                        run.standings[fit.ion as usize].may_transfer && !fit.is_donor;
                    candidates.push(
                        may_transfer.then(|| run.candidate(fit, &context, 0.0, false, crowding)),
                    );
                }
            }
        }
        let positions = runs.first().map_or(0, |run| run.positions);
        let weights = Weights::learn(&examples, positions);
        let scored = |(candidate, it): (Option<Candidate>, &Example)| {
            Some(Candidate { score: weights.score(&it.subscores, it.peptide), ..candidate? })
        };
        let candidates: Vec<_> = candidates.into_iter().zip(&examples).filter_map(scored).collect();
        Self { errors: ErrorModel::learn(&candidates, positions), weights }
    }

    /// All of a run's candidates, in order of ion and position. `peaks` are the `psms`' own.
    pub fn choose(
        &self,
        run: Extracted,
        psms: &[AcceptedPsm],
        peaks: &[Fit],
        fdr: f32,
    ) -> Vec<Chosen> {
        let mut of_ion = vec![Vec::new(); run.library.ions.len()];
        psms.iter().zip(peaks).for_each(|(psm, peak)| of_ion[psm.ion as usize].push((psm, peak)));
        let (mut chosen, mut candidates) = (Vec::new(), Vec::new());
        let contexts = contexts(run.library, run.levels, run.fits);
        let crowding = Crowding::new(&run, &contexts);
        let mut is_placed = vec![false; of_ion.len()];
        for (fit, context) in run.fits.iter().zip(contexts) {
            let (ion, example) = (fit.ion as usize, run.example(fit, &context));
            let score = self.weights.score(&example.subscores, example.peptide);
            let psms = || of_ion[ion].iter().map(|pair| pair.0);
            let is_identified =
                fit.position == 0 && psms().any(|psm| fit.has_psm(psm.rt, psm.signal));
            is_placed[ion] |= is_identified;
            if is_identified || (!is_placed[ion] && run.standings[ion].may_transfer) {
                let has_second_peak = psms().any(|psm| psm.signal > fit.height);
                candidates.push(run.candidate(fit, &context, score, has_second_peak, crowding));
                let (area, area_error) = (fit.area * context.correction.exp(), context.area_error);
                chosen.push(Chosen::new(
                    run.library.ions,
                    Fit { area, area_error, ..*fit },
                    is_identified,
                    score,
                ));
            }
        }
        for (ion, psms) in of_ion.iter().enumerate().filter(|it| !is_placed[it.0]) {
            let own = psms.iter().map(|pair| pair.1).filter(|peak| peak.is_convincing);
            if let Some(&peak) = own.max_by_key(|peak| peak.area.to_bits()) {
                chosen.push(Chosen::new(
                    run.library.ions,
                    Fit { ion: ion as u32, ..peak },
                    true,
                    f32::NAN,
                ));
            }
        }

        let claims: Vec<_> =
            chosen.iter().map(|it| run.claim(&it.fit, it.is_identified, it.score)).collect();
        let is_lost = lost_peaks(&claims);
        let rated: Vec<usize> =
            (0..candidates.len()).filter(|&at| !is_lost[at] && !chosen[at].is_identified).collect();
        let candidates: Vec<_> = rated.iter().map(|&at| candidates[at]).collect();
        let weight = decoy_weight(run, rated.iter().map(|&at| &chosen[at].fit));
        for (&at, q_value) in rated.iter().zip(self.errors.rate(&candidates, run.positions, weight))
        {
            chosen[at].q_value = q_value;
        }

        // For each ion, whether it is transferred, and else whether it has its PSM's own peak.
        let mut is_transferred = vec![None; of_ion.len()];
        for (it, is_lost) in chosen.iter_mut().zip(is_lost) {
            let (ion, passes) = (it.fit.ion as usize, it.q_value <= fdr);
            if it.fit.position == 0 && (passes || it.score.is_nan()) {
                is_transferred[ion].get_or_insert(passes);
            }
            it.verdict = match () {
                _ if it.fit.position > 0 => Verdict::DecoyPosition,
                _ if run.standings[ion].decoy => Verdict::DecoyPeptide,
                _ if is_lost => Verdict::PeakTaken,
                _ if !it.is_identified && !passes => Verdict::QValue,
                _ => Verdict::Accepted,
            };
        }
        chosen.retain(|it| match it.fit.position {
            0 => is_transferred[it.fit.ion as usize] != Some(it.is_identified),
            _ => !it.q_value.is_nan(),
        });
        chosen.sort_by_key(|it| (it.fit.ion, it.fit.position));
        chosen
    }
}

impl Chosen {
    pub(crate) fn new(ions: &[Ion], fit: Fit, is_identified: bool, score: f32) -> Self {
        let mz = ions[fit.ion as usize].mz_at(fit.position);
        Self { fit, mz, is_identified, score, q_value: f32::NAN, verdict: Verdict::Accepted }
    }
}

/// The wrong peaks that one decoy position stands for. Ions whose PSMs were not accepted after all
/// may have no decoys of their own.
fn decoy_weight<'a>(run: Extracted, rated: impl Iterator<Item = &'a Fit>) -> f32 {
    let all_have_decoys = run.fits.iter().any(|fit| fit.is_donor && fit.position > 0);
    let (mut all, mut with_decoys) = (1.0, 1.0);
    for fit in rated.filter(|fit| fit.position == 0) {
        (all, with_decoys) = (all + 1.0, with_decoys + f32::from(all_have_decoys || !fit.is_donor));
    }
    all / with_decoys / f32::from(run.positions.max(1))
}
