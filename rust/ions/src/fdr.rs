//! The q-values of matches between runs (MBR). A transfer can be wrong in three ways.
//!
//! - The peak is another ion's. Decoy positions count these in each run.
//! - The donor was wrongly identified. Decoy peptides show how often, as in FlashLFQ's PIP-ECHO.
//!   They are few, so their rate is learned over the runs.
//! - The peak is an isomer's. It has the right isotopes and charges, so no decoy resembles it, and
//!   its odds follow from the time and the amount alone.
//!
//! Candidates are ranked by the sum of these odds and those of an overlap with another ion.

use mzloom_cohort::logistic;
use mzloom_signal::stats::{student_t_density, student_t_loss};

use crate::amounts::Context;
use crate::fit::Fit;
use crate::library::{Consensus, MAX_CONFIDENCE};

/// Donors' errors are measured among the candidates whose peaks are within this.
const GOOD_PEAK_Q_VALUE: f32 = 0.05;
/// The learned rate of wrong donors counts as this many decoy peptides beside a run's own.
const POOLED_DECOYS: f32 = 3.0;
/// Of the log odds with the score. With few decoys the fit could otherwise reverse the ranks.
const MIN_SLOPE: f64 = 0.1;
/// The share of peptides with an isomer within `ISOMER_SIGMAS` of a peak, which is ten peak widths.
const ISOMER_SHARE: f32 = 0.003;
const ISOMER_SIGMAS: f32 = 24.0;
/// The same if a spectrum of the run has shown a larger peak of the ion elsewhere.
const SECOND_PEAK_SHARE: f32 = 0.5;

const DONOR_TERMS: usize = 4;

#[derive(Clone, Copy, Debug, Default)]
pub struct Candidate {
    pub score: f32,
    pub is_decoy_position: bool,
    pub is_decoy_peptide: bool,
    pub donor_evidence: [f32; DONOR_TERMS],
    pub isomer_odds: f32,
    pub overlap_odds: f32,
}

/// Nothing of the protein is among it: a wrong target has one with other peptides, and a decoy not.
/// Wrong identifications pile up with the runs, but each recurs in few of them.
pub fn donor_evidence(donors: &Consensus, fit: &Fit, context: &Context) -> [f32; DONOR_TERMS] {
    let confidence = donors.confidence.min(MAX_CONFIDENCE);
    [confidence, (donors.donors as f32).ln(), context.coelution, student_t_loss(fit.mass_z)]
}

pub fn isomer_odds(fit: &Fit, context: &Context, has_second_peak: bool) -> f32 {
    let share = if has_second_peak { SECOND_PEAK_SHARE } else { ISOMER_SHARE };
    let by_time = ISOMER_SIGMAS * fit.sigma * student_t_density(fit.time_z) / fit.rt_sd;
    share / by_time.max(f32::MIN_POSITIVE) / context.by_protein.exp()
}

/// Row for row, from each score and whether it is a decoy position's.
///
/// FDR = (1 + decoy positions) / `positions` of an ion / targets.
pub fn position_q_values(scored: &[(f32, bool)], positions: u8) -> Vec<f32> {
    let weight = 1.0 / f32::from(positions.max(1));
    let row = |&(score, is_decoy): &(f32, bool)| (-score, weight * f32::from(is_decoy), !is_decoy);
    q_values(&scored.iter().map(row).collect::<Vec<_>>(), weight)
}

/// Each row has its risk, the false matches that it stands for, and whether it is a target.
/// `unseen` are the false matches that may beat every decoy.
fn q_values(rows: &[(f32, f32, bool)], unseen: f32) -> Vec<f32> {
    let mut ranked: Vec<_> = rows.iter().map(|row| row.0).zip(0..).collect();
    ranked.sort_unstable_by(|a, b| a.0.total_cmp(&b.0).then(a.1.cmp(&b.1)));
    let (mut rates, mut false_matches, mut targets) = (vec![0.0; rows.len()], f64::from(unseen), 0);
    for &(_, at) in &ranked {
        let (_, wrong, is_target): (f32, f32, bool) = rows[at];
        (false_matches, targets) =
            (false_matches + f64::from(wrong), targets + u32::from(is_target));
        rates[at] = (false_matches / f64::from(targets.max(1))) as f32;
    }
    let mut lowest = 1f32;
    for &(_, at) in ranked.iter().rev() {
        lowest = lowest.min(rates[at]);
        rates[at] = lowest;
    }
    rates
}

/// Logistic models, each with its intercept last.
#[derive(Clone, Debug)]
pub struct ErrorModel {
    /// The log odds of a right peak, from the score.
    pub peak: Vec<f64>,
    /// The log odds of a wrong donor, from its evidence. Empty if there are no decoy peptides.
    pub donor: Vec<f64>,
}

fn with_good_peaks(candidates: &[Candidate], positions: u8) -> impl Iterator<Item = &Candidate> {
    let scored: Vec<_> = candidates.iter().map(|it| (it.score, it.is_decoy_position)).collect();
    let rated = candidates.iter().zip(position_q_values(&scored, positions));
    rated.filter(|pair| pair.1 <= GOOD_PEAK_Q_VALUE).map(|pair| pair.0)
}

impl ErrorModel {
    /// From the candidates of some runs.
    pub fn learn(candidates: &[Candidate], positions: u8) -> Self {
        let mut good: Vec<_> = with_good_peaks(candidates, positions).collect();
        let (scores, is_target): (Vec<_>, Vec<_>) =
            good.iter().map(|it| (it.score, !it.is_decoy_position)).unzip();
        let mut peak = logistic::fit(&scores, &is_target, &[1.0, 0.0]);
        peak[0] = peak[0].max(MIN_SLOPE);
        peak[1] += f64::from(positions.max(1)).ln();
        good.retain(|it| !it.is_decoy_position);
        let (rows, is_decoy): (Vec<_>, Vec<_>) =
            good.iter().map(|it| (it.donor_evidence, it.is_decoy_peptide)).unzip();
        let decoys = is_decoy.iter().filter(|&&is_decoy| is_decoy).count();
        let mut prior = [0.0; DONOR_TERMS + 1];
        prior[DONOR_TERMS] = (decoys as f64 / (good.len() - decoys).max(1) as f64).ln();
        let donor = (decoys > 0).then(|| logistic::fit(rows.as_flattened(), &is_decoy, &prior));
        Self { peak, donor: donor.unwrap_or_default() }
    }

    /// One run's q-values, row for row. Each decoy position stands for `weight` wrong peaks.
    ///
    /// FDR = (weight * (1 + decoy positions) + expected wrong donors and isomers) / targets.
    pub fn rate(&self, candidates: &[Candidate], positions: u8, weight: f32) -> Vec<f32> {
        // Decoy peptides over targets, which is the share of the targets that are wrong.
        let wrong_donor = |it: &Candidate| match self.donor.is_empty() {
            true => 0.0,
            false => logistic::log_odds(&self.donor, &it.donor_evidence).min(0.0).exp() as f32,
        };
        // Where the true peptides are absent, as in a blank, wrong donors make up more of the rest.
        let (mut seen, mut expected) = (POOLED_DECOYS, POOLED_DECOYS);
        for it in with_good_peaks(candidates, positions).filter(|it| !it.is_decoy_position) {
            if it.is_decoy_peptide { seen += 1.0 } else { expected += wrong_donor(it) }
        }
        let wrong_peak =
            |it: &Candidate| (-logistic::log_odds(&self.peak, &[it.score])).exp() as f32;
        let row = |it: &Candidate| {
            let (donor, isomer) = (wrong_donor(it) * seen / expected, it.isomer_odds);
            let wrong = match (it.is_decoy_peptide, it.is_decoy_position) {
                (true, _) => 0.0,
                (false, true) => weight,
                (false, false) => (donor + 1.0 - 1.0 / (1.0 + isomer)).min(1.0),
            };
            (
                wrong_peak(it) + donor + isomer + it.overlap_odds,
                wrong,
                !it.is_decoy_peptide && !it.is_decoy_position,
            )
        };
        let rows: Vec<_> = candidates.iter().map(row).collect();
        // Many sure transfers must not make room for one that is more likely wrong than right.
        let floor = |it: &Candidate, &(_, wrong, is_target): &(f32, f32, bool)| {
            let chance = wrong.max(1.0 - 1.0 / (1.0 + wrong_peak(it)));
            if is_target && chance > 0.5 { chance } else { 0.0 }
        };
        let rated = q_values(&rows, weight).into_iter().zip(candidates.iter().zip(&rows));
        rated.map(|(q_value, (it, row))| q_value.max(floor(it, row))).collect()
    }
}
