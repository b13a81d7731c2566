//! The odds that a fit has taken in, or moved onto, another ion's signal beside the right peak.
//!
//! Such a fit has the ion's own isotopes, so it outscores the decoy positions. It shows in an unsure
//! area, an unexpected amount, or donors whose PSMs lie beside their peaks.

use mzloom_signal::stats::student_t_loss;

use crate::amounts::Context;
use crate::choice::Extracted;
use crate::library::Consensus;
use crate::median;

/// A usual fit's odds, over the share of decoy positions that hold a convincing ion, and the power
/// of the PSMs' likelihood ratio. Both were fitted to the wrong transfers of simulated cohorts.
const USUAL_ODDS: f32 = 0.09;
const PSM_DELAY_POWER: f32 = 1.5;

/// Of one run.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Crowding {
    /// Convincing fits for each decoy position that was tried.
    share: f32,
    /// The median error of a convincing area, and log likelihood ratio of a transfer's amount.
    usual_error: f32,
    usual_amount: f32,
}

impl Crowding {
    pub fn new(run: &Extracted, contexts: &[Context]) -> Self {
        let donors = run.fits.iter().filter(|fit| fit.is_donor && fit.position == 0).count();
        let tried = (run.library.ions.len() - donors) * usize::from(run.positions);
        let convincing = || run.fits.iter().zip(contexts).filter(|it| it.0.is_convincing);
        let found = convincing().filter(|it| !it.0.is_donor && it.0.position > 0).count();
        let targets = || convincing().filter(|it| it.0.position == 0);
        let transfers = targets().filter(|it| !it.0.is_donor);
        Self {
            share: found as f32 / tried.max(1) as f32,
            usual_error: median(targets().map(|it| it.0.area_error)).unwrap_or(1.0),
            usual_amount: median(transfers.map(|it| it.1.by_all)).unwrap_or(0.0),
        }
    }

    pub fn overlap_odds(&self, donors: &Consensus, context: &Context) -> f32 {
        let by_psms = PSM_DELAY_POWER * student_t_loss(donors.psm_z);
        let by_error = (context.area_error / self.usual_error).powi(2);
        USUAL_ODDS * self.share * by_error * (by_psms + self.usual_amount - context.by_all).exp()
    }
}
