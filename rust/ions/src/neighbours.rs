//! Identified peptides of one mass that elute side by side, and so are fitted together.

use mzloom_signal::extract::Neighbour;
use mzloom_signal::isotopes::PROTON;

use crate::Ion;
use crate::fitter::Target;

/// Nearer than this, two peptides' centroids cannot be told apart by their m/z.
pub(crate) const SAME_MZ_PPM: f64 = 2.0;
/// In peak widths. Nearer peaks are one peak, and further ones do not overlap.
const DELAYS: (f32, f32) = (0.6, 4.0);
/// The nearest ones. More peaks than that cannot be resolved in one stretch of an XIC.
pub(crate) const MAX_NEIGHBOURS: usize = 3;

/// Only the targets whose numbers are `eligible` take part.
pub(crate) fn add_neighbours(
    targets: &mut [Target],
    ions: &[Ion],
    fwhm_rt: f32,
    eligible: impl Fn(usize) -> bool,
) {
    let describe = |(at, target): (usize, &Target)| {
        let ion = &ions[target.ion as usize];
        eligible(at).then_some(((ion.mz - PROTON) * f64::from(ion.charge), ion.peptide, at))
    };
    let mut peaks: Vec<_> = targets.iter().enumerate().filter_map(describe).collect();
    peaks.sort_by(|a, b| a.0.total_cmp(&b.0));
    let (mut first, mut near) = (0, Vec::new());
    for &(mass, peptide, at) in &peaks {
        let reach = 1e-6 * SAME_MZ_PPM * mass;
        first += peaks[first..].iter().take_while(|other| other.0 < mass - reach).count();
        near.clear();
        for &(_, other, place) in peaks[first..].iter().take_while(|it| it.0 <= mass + reach) {
            let delay = (targets[place].rt - targets[at].rt) as f32;
            if other != peptide && (DELAYS.0..=DELAYS.1).contains(&(delay.abs() / fwhm_rt)) {
                near.push(Neighbour { delay, shape: targets[place].prior.shape });
            }
        }
        near.sort_by(|a, b| a.delay.abs().total_cmp(&b.delay.abs()));
        // A neighbour's charge states are one peak.
        near.dedup_by(|a, b| (a.delay - b.delay).abs() < DELAYS.0 * fwhm_rt);
        targets[at].neighbours = near.iter().copied().take(MAX_NEIGHBOURS).collect();
    }
}
