//! The score of a match between runs (MBR), which the tables call a transfer.
//!
//! It is a weighted sum of subscores. The weights are learned by logistic regression of the
//! confident targets against the decoy positions, starting from fixed ones. They are
//! cross-validated: no peptide is scored by weights that were learned from it.

use mzloom_cohort::logistic;
use mzloom_signal::stats::{sample_stride, student_t_loss};
use rayon::prelude::*;

use crate::amounts::Context;
use crate::fdr::position_q_values;
use crate::fit::Fit;

/// Of each class. With fewer, the fixed weights stay.
const MIN_EXAMPLES: usize = 40;
/// More would not change the weights.
const MAX_EXAMPLES: usize = 20_000;
/// Each peptide is scored by weights from the other two thirds.
const FOLDS: usize = 3;
/// Targets within it are the positive examples, of which few are then wrong.
const TRAINING_Q_VALUE: f32 = 0.02;
/// Each round's weights choose the next one's examples, which then hardly change any more.
const TRAINING_ROUNDS: usize = 2;

pub const SUBSCORES: usize = 14;
pub type Subscores = [f32; SUBSCORES];

/// Each subscore with its fixed weight, in log odds.
fn weighted_subscores(fit: &Fit, context: &Context) -> [(f32, f32); SUBSCORES] {
    [
        (context.by_all, 0.5),
        (context.coelution, 2.0),
        (context.protein_seen, 2.0),
        (student_t_loss(fit.time_z), -1.0),
        (student_t_loss(fit.mass_z), -1.0),
        (student_t_loss(fit.width_z), -0.5),
        (fit.support_1, 3.0),
        (fit.support_2, 3.0),
        (fit.support_3, 2.0),
        (fit.points.ln_1p(), 1.0),
        (fit.deficit, -5.0),
        (fit.surplus, -1.0),
        (fit.unseen, -2.0),
        (fit.lighter, -3.0),
    ]
}

pub fn subscores(fit: &Fit, context: &Context) -> Subscores {
    weighted_subscores(fit, context).map(|pair| pair.0)
}

/// A fit of some run, to learn from.
pub struct Example {
    pub subscores: Subscores,
    pub peptide: u32,
    pub is_decoy_position: bool,
}

/// For each fold: the weights, and then an offset that puts the folds on one scale.
#[derive(Clone, Debug)]
pub struct Weights(pub Vec<Vec<f64>>);

impl Default for Weights {
    fn default() -> Self {
        let fixed = weighted_subscores(&Fit::default(), &Context::default());
        Self(vec![fixed.iter().map(|pair| f64::from(pair.1)).chain([0.0]).collect()])
    }
}

impl Weights {
    pub fn score(&self, subscores: &Subscores, peptide: u32) -> f32 {
        logistic::log_odds(&self.0[peptide as usize % self.0.len()], subscores) as f32
    }

    /// Each ion of the `examples` was sought at `positions` decoy positions.
    pub fn learn(examples: &[Example], positions: u8) -> Self {
        let (fixed, mut weights) = (Self::default(), Self::default());
        for round in 1..=TRAINING_ROUNDS {
            let scored =
                |it: &Example| (weights.score(&it.subscores, it.peptide), it.is_decoy_position);
            let q_values =
                position_q_values(&examples.iter().map(scored).collect::<Vec<_>>(), positions);
            let rated = examples.iter().zip(q_values);
            let chosen = rated.filter(|(it, q)| it.is_decoy_position || *q <= TRAINING_Q_VALUE);
            let chosen: Vec<_> = chosen.map(|pair| pair.0).collect();
            let decoys = chosen.iter().filter(|it| it.is_decoy_position).count();
            if decoys.min(chosen.len() - decoys) < MIN_EXAMPLES {
                return fixed;
            }
            let fit = |fold: usize| {
                let sample = chosen.iter().step_by(sample_stride(chosen.len(), MAX_EXAMPLES));
                let used = sample.filter(|it| it.peptide as usize % FOLDS != fold);
                let (rows, is_target): (Vec<_>, Vec<_>) =
                    used.map(|it| (it.subscores, !it.is_decoy_position)).unzip();
                let mut learned = logistic::fit(rows.as_flattened(), &is_target, &fixed.0[0]);
                // Most peptides follow their proteins, so more weight than a likelihood ratio's
                // would be learned, and would hide those that do not.
                learned[0] = learned[0].min(1.0);
                learned
            };
            // Only the last round's weights give scores that must be unbiased.
            let folds = if round == TRAINING_ROUNDS { FOLDS } else { 1 };
            weights = Self((0..folds).into_par_iter().map(fit).collect());
        }
        weights
    }
}
