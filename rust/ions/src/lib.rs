//! Identified ions, from a run's PSMs to its quantities. Ions, peptides and proteins are numbers.
//!
//! 1. [`placement`] fits the peak under each PSM, which also gives the run's [`calibration`].
//! 2. The runs that identified a peptide give its time and shape to a [`library`].
//! 3. [`extraction`] fits each library ion in a run, and its decoy positions too.
//! 4. [`amounts`] says how large each fit should be, and the [`score`] weighs all the evidence.
//! 5. [`choice`] gives each peak to one ion ([`assignment`]) and each transfer a q-value ([`fdr`]).
//!
//! [`targeted`] seeks ions that no run has identified. [`peptides`] adds up masses and atoms,
//! and [`searched`] names a search engine's peptides.

pub mod amounts;
pub mod assignment;
pub mod calibration;
pub mod choice;
mod crowding;
pub mod extraction;
pub mod fdr;
pub mod fit;
pub mod fitter;
mod isotope_errors;
pub mod library;
mod neighbours;
pub mod peptides;
pub mod placement;
pub mod score;
pub mod searched;
pub mod targeted;

use mzloom_signal::isotopes::Formula;

/// A peptidoform at one charge, in one polarity and at one FAIMS voltage.
#[derive(Clone, Copy, Debug, Default)]
pub struct Ion<'a> {
    /// Theoretical and monoisotopic.
    pub mz: f64,
    pub charge: u8,
    pub channel: u32,
    pub peptide: u32,
    pub formula: Formula<'a>,
}

/// A piecewise-linear curve, level beyond its ends and zero if it has no knots.
fn interpolate(x: f64, knots: &[f64], values: &[f64]) -> f64 {
    let right = knots.partition_point(|&knot| knot <= x);
    if right == 0 || right == knots.len() {
        return values.get(right.saturating_sub(1)).copied().unwrap_or(0.0);
    }
    let share = (x - knots[right - 1]) / (knots[right] - knots[right - 1]);
    values[right - 1] + share * (values[right] - values[right - 1])
}

fn median(values: impl Iterator<Item = f32>) -> Option<f32> {
    mzloom_signal::stats::median(&mut values.collect::<Vec<_>>()).map(|median| median as f32)
}

/// The standard deviation of errors around zero, from their median size.
fn robust_sd(errors: impl Iterator<Item = f32>) -> Option<f32> {
    let sizes = &mut errors.map(f32::abs).collect::<Vec<_>>();
    mzloom_signal::stats::robust_sd(sizes).map(|sd| sd as f32)
}
#[cfg(test)]
mod tests;
