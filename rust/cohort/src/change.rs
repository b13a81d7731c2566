//! The posterior distribution of a protein's log2 change between two groups, given its ions.
//!
//! An ion with values in both groups measures the change with an error that follows a t
//! distribution. An ion that one group has lost is the likelier, the lower the protein is there.
//! The product may have several peaks, or be open to one side, so it is evaluated on a grid.

/// Points on each side of the likeliest change. Their distance grows by about a sixth each.
const SIDE_POINTS: usize = 60;
/// The grid's reach, in log2. No instrument measures a larger change.
const REACH: f64 = 16.0;
/// The most precise ions get points of their own, so that a second peak is not stepped over.
const OWN_IONS: usize = 8;
/// Those points, in standard errors from the ion's change.
const OWN_POINTS: [f64; 5] = [-3.0, -1.5, 0.0, 1.5, 3.0];
pub const POINTS: usize = 2 * SIDE_POINTS + 1 + OWN_IONS * OWN_POINTS.len();
/// The scale of the Cauchy prior, in log2. It is too wide to move a measured change, and gives a
/// likelihood that is open to one side a tail of about its value at zero.
const PRIOR_SCALE: f64 = 5.0;
/// The chance that a group loses an ion however strong, as when a tool's filter drops it. Real
/// mixtures lose one to four in a thousand of their strongest.
const MIN_LOSS: f64 = 0.001;

#[derive(Clone, Copy, Debug)]
pub struct Ion {
    /// NaN if it has none.
    pub change: f64,
    pub error: f64,
    pub degrees: f64,
    /// The log odds of its loss if the protein is unchanged; NaN if it is not lost.
    pub loss_odds: f64,
    /// What each log2 of change adds to those.
    pub loss_slope: f64,
}

impl Ion {
    fn log_likelihood(&self, change: f64) -> f64 {
        let mut sum = 0.0;
        if !self.change.is_nan() {
            let z = (self.change - change) / self.error;
            sum -= (self.degrees + 1.0) / 2.0 * (z * z / self.degrees).ln_1p();
        }
        if !self.loss_odds.is_nan() {
            let odds = self.loss_odds.max(MIN_LOSS.ln()) + self.loss_slope * change;
            sum += (MIN_LOSS + 1.0 / (1.0 + (-odds).exp())).ln();
        }
        sum
    }
}

/// Ascending changes and their probabilities. The grid is finest at `guess`.
pub fn posterior(ions: &[Ion], guess: f64) -> (Vec<f64>, Vec<f64>) {
    let mut measured: Vec<&Ion> = ions.iter().filter(|ion| !ion.change.is_nan()).collect();
    measured.sort_by(|a, b| a.error.total_cmp(&b.error));
    let width = (1.0 + measured.iter().map(|ion| ion.error.powi(-2)).sum::<f64>()).powf(-0.5);
    let step = (REACH / width).asinh() / SIDE_POINTS as f64;
    let around = |at: usize| guess + width * (step * (at as f64 - SIDE_POINTS as f64)).sinh();
    let mut grid: Vec<f64> = (0..=2 * SIDE_POINTS).map(around).collect();
    for ion in measured.iter().take(OWN_IONS) {
        grid.extend(OWN_POINTS.map(|errors| ion.change + errors * ion.error));
    }
    grid.resize(POINTS, grid[0]);
    grid.sort_by(f64::total_cmp);

    let log_density = |&change: &f64| {
        ions.iter().map(|ion| ion.log_likelihood(change)).sum::<f64>()
            - (change / PRIOR_SCALE).powi(2).ln_1p()
    };
    let mut masses: Vec<f64> = grid.iter().map(log_density).collect();
    let highest = masses.iter().copied().fold(f64::MIN, f64::max);
    for (at, mass) in masses.iter_mut().enumerate() {
        let span = grid[(at + 1).min(POINTS - 1)] - grid[at.saturating_sub(1)];
        *mass = (*mass - highest).exp() * span;
    }
    let total: f64 = masses.iter().sum();
    masses.iter_mut().for_each(|mass| *mass /= total);
    (grid, masses)
}

#[cfg(test)]
mod tests {
    use super::*;

    const NAN: f64 = f64::NAN;

    fn measured(change: f64, error: f64) -> Ion {
        Ion { change, error, degrees: 6.0, loss_odds: NAN, loss_slope: 0.0 }
    }

    fn chance_below(ions: &[Ion], guess: f64, limit: f64) -> f64 {
        let (grid, masses) = posterior(ions, guess);
        grid.iter().zip(masses).filter(|point| *point.0 < limit).map(|point| point.1).sum()
    }

    #[test]
    fn one_ion_gives_the_tail_of_its_t_distribution() {
        // The 2.5% point of a t distribution with 6 degrees of freedom.
        let chance = chance_below(&[measured(0.2447, 0.1)], 0.2447, 0.0);
        assert!((chance - 0.025).abs() < 0.005, "{chance}");
    }

    #[test]
    fn two_ions_that_disagree_keep_both_answers() {
        let chance = chance_below(&[measured(0.0, 0.01), measured(1.0, 0.01)], 1.0, 0.5);
        assert!((chance - 0.5).abs() < 0.1, "{chance}");
    }

    #[test]
    fn each_lost_ion_adds_evidence() {
        let lost = Ion { change: NAN, error: NAN, degrees: NAN, loss_odds: -3.0, loss_slope: 1.5 };
        let chances = [1, 2, 3].map(|count| chance_below(&vec![lost; count], 0.0, 0.0));
        assert!(chances[0] > 0.005 && chances[1] < chances[0] / 10.0 && chances[2] < 1e-4);
    }
}
