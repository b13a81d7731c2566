//! How well a peptide explains a fragment spectrum, in figures that a search engine's score lacks.
//!
//! They weigh a peak by its rank in intensity, so they tell most where many peaks match by chance,
//! as in ion-trap spectra.

use crate::fragments::Fragment;
use crate::localize::{AMMONIA, Form, Match, Matcher, Psm, WATER, fragment_charges};

/// A correct peptide explains several of the ten strongest peaks, and a wrong one hardly any.
const TOP_PEAKS: u16 = 10;
/// The odds that a matched ion is also seen without water, and without ammonia.
const LOSS_ODDS: f32 = 0.25;
/// As in SEQUEST's XCorr, each tenth of the spectrum is scaled to its own highest peak.
const REGIONS: usize = 10;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct MatchQuality {
    /// The log likelihood ratios of the matched peaks, by the terminus that their ions hold.
    pub n_terminal: f32,
    pub c_terminal: f32,
    /// The same for the matched ions' neutral losses.
    pub losses: f32,
    /// The summed heights of the matched peaks, less what random ions would collect.
    pub correlation: f32,
    /// Of the strongest peaks, the share that is matched.
    pub top_peaks: f32,
    /// Of the peptide's bonds, the shares that are seen from either side, and from both.
    pub bonds: f32,
    pub paired_bonds: f32,
}

impl Matcher {
    pub fn quality(&self, psm: &Psm) -> MatchQuality {
        let mut matches = self.matches_of(psm, &[Form::BARE]);
        matches.dedup_by_key(|ion| ion.peak);
        let mut seen = vec![[false; 2]; psm.residues.len()];
        let (mut evidence, mut top) = ([0.0; 2], 0_u16);
        for ion in &matches {
            evidence[usize::from(ion.n_terminal)] += ion.weight;
            seen[ion.bond][usize::from(ion.n_terminal)] = true;
            top += u16::from(psm.peaks[ion.peak].rank <= TOP_PEAKS);
        }
        let share = |count: usize| count as f32 / (psm.residues.len().max(2) - 1) as f32;
        MatchQuality {
            n_terminal: evidence[1],
            c_terminal: evidence[0],
            losses: self.losses(psm, &matches),
            correlation: self.correlation(psm, &matches),
            top_peaks: f32::from(top) / f32::from(TOP_PEAKS),
            bonds: share(seen.iter().filter(|[c, n]| c | n).count()),
            paired_bonds: share(seen.iter().filter(|[c, n]| c & n).count()),
        }
    }

    fn losses(&self, psm: &Psm, matches: &[Match]) -> f32 {
        let is_free = |peak: &usize| matches.binary_search_by_key(peak, |ion| ion.peak).is_err();
        let evidence = |ion: &Match, loss: f64| {
            let mz = f64::from(psm.peaks[ion.peak].mz) - loss / f64::from(ion.charge);
            let seen = self.strongest_near(psm.peaks, mz).filter(is_free);
            let gain = seen.map_or(0.0, |peak| (LOSS_ODDS / self.chance(psm.peaks, peak)).ln_1p());
            gain - LOSS_ODDS.ln_1p()
        };
        matches.iter().map(|ion| evidence(ion, WATER) + evidence(ion, AMMONIA)).sum()
    }

    fn correlation(&self, psm: &Psm, matches: &[Match]) -> f32 {
        let Some(last) = psm.peaks.last() else { return 0.0 };
        let region =
            |peak: &Fragment| ((peak.mz / last.mz * REGIONS as f32) as usize).min(REGIONS - 1);
        let mut highest = [f32::MIN_POSITIVE; REGIONS];
        for peak in psm.peaks {
            highest[region(peak)] = highest[region(peak)].max(peak.intensity);
        }
        let height = |peak: &Fragment| (peak.intensity.max(0.0) / highest[region(peak)]).sqrt();
        let by_chance =
            psm.peaks.iter().map(height).sum::<f32>() * 2.0 * self.tolerance as f32 / last.mz;
        let ions = self.series.len()
            * psm.residues.len().saturating_sub(1)
            * usize::from(fragment_charges(psm));
        matches.iter().map(|ion| height(&psm.peaks[ion.peak])).sum::<f32>()
            - ions as f32 * by_chance
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bonds_are_counted_by_the_sides_that_show_them() {
        // GASP's y1, b2, an unrelated peak, and b3, which is the other half of y1.
        let peaks = [(116.0706, 1), (129.0659, 30), (150.0, 2), (216.0979, 3)]
            .map(|(mz, rank)| Fragment { mz, intensity: 1.0, rank });
        let residues = [57.021_46, 71.037_11, 87.032_03, 97.052_76];
        let matcher = Matcher::new("by", 0.01);
        let quality = matcher.quality(&Psm { residues: &residues, charge: 2, peaks: &peaks });
        assert_eq!((quality.bonds, quality.paired_bonds), (2.0 / 3.0, 1.0 / 3.0));
        assert_eq!(quality.top_peaks, 0.2);
        assert!(quality.n_terminal > quality.c_terminal && quality.c_terminal > 0.0);
        assert!((quality.correlation - 3.0).abs() < 0.01 && quality.losses < 0.0);
        let empty = matcher.quality(&Psm { residues: &residues, charge: 2, peaks: &[] });
        assert_eq!(empty, MatchQuality::default());
    }
}
