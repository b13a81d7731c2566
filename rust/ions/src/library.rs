//! What the runs of a fraction agree on for each peptide: its time and its peak shape.

use mzloom_signal::stats::weighted_median;

use crate::{Ion, median, robust_sd};

/// In -log10 PEP. Wrong identifications seldom reach it, so a PSM's vote grows only up to here.
const SURE_CONFIDENCE: f32 = 4.0;
/// The vote of a PSM without a peak, which may be far down a tail, over that of one with a peak.
const PEAKLESS_VOTE: f32 = 0.5;
/// In -log10 PEP. Engines' smaller PEPs say nothing more.
pub(crate) const MAX_CONFIDENCE: f32 = 10.0;
/// How many times as far from the others a donor without a peak may be: a PSM is not at the apex.
const PSM_REACH: f32 = 3.0;
/// The variance of the PSMs' delay that a peptide's donors share, over that of each one's own.
const SHARED_DELAY_VARIANCE: f32 = 0.4;
/// In sigmas. A duty cycle alone scatters spectra this much.
const MIN_DELAY_SD: f32 = 0.5;

/// A PSM, with the peak that it lies on.
#[derive(Clone, Copy, Debug)]
pub struct Donor {
    pub ion: u32,
    pub run: u32,
    /// The PSM's -log10 PEP.
    pub confidence: f32,
    /// Without a convincing peak, only the time means anything, and it is the PSM's.
    pub has_peak: bool,
    /// On the cohort's axis.
    pub time: f32,
    /// Of its sigma over the run's usual width at half height.
    pub log_width: f32,
    pub tail: f32,
    pub area: f32,
    pub points: f32,
    pub misfit: f32,
    /// From the apex to the PSM, in sigmas.
    pub psm_delay: f32,
}

impl Donor {
    /// Steep, since a wrong identification recurs on the same wrong peak.
    fn vote(&self) -> f32 {
        let sureness = (1.0 + self.confidence.clamp(0.0, SURE_CONFIDENCE)).powi(3);
        if self.has_peak { sureness } else { PEAKLESS_VOTE * sureness }
    }
}

/// The consensus of a peptide's donors, which its charge states share.
#[derive(Clone, Copy, Debug, Default)]
pub struct Consensus {
    pub donors: u32,
    pub confidence: f32,
    pub has_peak: bool,
    pub time: f32,
    /// Of the donors' times.
    pub donor_sd: f32,
    pub log_width: f32,
    pub tail: f32,
    pub misfit: f32,
    /// How far the donors' PSMs are from their usual place on a peak, in standard deviations.
    pub psm_z: f32,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Identity {
    /// Peptides of the same proteins share it. It is 0 if there are none.
    pub protein: u32,
    /// Peptides share it if they differ only in I and L, or in the sites of their modifications.
    pub isomers: u32,
}

/// The ions are in order of their peptides, which index the other two.
#[derive(Clone, Copy)]
pub struct Library<'a> {
    pub ions: &'a [Ion<'a>],
    pub peptides: &'a [Consensus],
    pub identities: &'a [Identity],
}

impl Library<'_> {
    pub(crate) fn peptide(&self, ion: u32) -> usize {
        self.ions[ion as usize].peptide as usize
    }
}

/// Each peptide's, in order. `peptides` has each ion's, and every peptide has a donor.
///
/// The time is that of the donors within `reach` seconds of the median one, so that a wrong
/// identification in one run does not move it.
pub fn consensus(mut donors: Vec<Donor>, peptides: &[u32], reach: f32) -> Vec<Consensus> {
    let peptide = |donor: &Donor| peptides[donor.ion as usize];
    // A run speaks through its surest PSM's peak, or the largest of those.
    donors.sort_unstable_by_key(|donor| {
        let rank = (donor.vote().to_bits(), donor.area.to_bits(), donor.time.to_bits());
        (peptide(donor), donor.run, std::cmp::Reverse(rank), donor.ion)
    });
    donors.dedup_by(|other, kept| {
        let is_same_run = (peptide(other), other.run) == (peptide(kept), kept.run);
        if is_same_run && (other.time - kept.time).abs() <= reach && other.has_peak == kept.has_peak
        {
            let (psm_delay, confidence) =
                (other.psm_delay.min(kept.psm_delay), other.confidence.max(kept.confidence));
            let larger = if other.area > kept.area { *other } else { *kept };
            *kept = Donor { psm_delay, confidence, ..larger };
        }
        is_same_run
    });
    let by_peptide = donors.chunk_by(|a, b| peptide(a) == peptide(b));
    let mut peptides: Vec<_> = by_peptide.map(|donors| agreed(donors, reach)).collect();
    standardise_psm_delays(&mut peptides);
    peptides
}

/// Instruments differ in how early on a peak they take its spectrum, and in how much that varies.
fn standardise_psm_delays(peptides: &mut [Consensus]) {
    let with_peaks = || peptides.iter().filter(|it| it.has_peak);
    let centre = median(with_peaks().map(|it| it.psm_z)).unwrap_or(0.0);
    let excess = |it: &Consensus| {
        (it.psm_z - centre) / (SHARED_DELAY_VARIANCE + 1.0 / it.donors as f32).sqrt()
    };
    let sd = robust_sd(with_peaks().map(excess)).unwrap_or(0.0).max(MIN_DELAY_SD);
    for it in peptides {
        it.psm_z = if it.has_peak { excess(it) / sd } else { 0.0 };
    }
}

fn agreed(donors: &[Donor], reach: f32) -> Consensus {
    let middle_of = |donors: &[&Donor]| {
        let votes = &mut donors.iter().map(|donor| (donor.time, donor.vote())).collect::<Vec<_>>();
        weighted_median(votes).unwrap_or(0.0)
    };
    let mut donors: Vec<_> = donors.iter().collect();
    let mut middle = middle_of(&donors);
    donors.retain(|donor| (donor.time - middle).abs() <= PSM_REACH * reach);
    let has_peak = donors.iter().any(|donor| donor.has_peak);
    if has_peak {
        donors.retain(|donor| donor.has_peak);
        middle = middle_of(&donors);
        donors.retain(|donor| (donor.time - middle).abs() <= reach);
    }

    let count = donors.len() as f32;
    let time = middle + donors.iter().map(|donor| donor.time - middle).sum::<f32>() / count;
    let squares: f32 = donors.iter().map(|donor| (donor.time - time).powi(2)).sum();
    let points: f32 = donors.iter().map(|donor| donor.points).sum();
    let mean = |of: fn(&Donor) -> f32| {
        donors.iter().map(|donor| of(donor) * donor.points).sum::<f32>() / points
    };
    let misfits = donors.iter().filter(|_| has_peak).map(|donor| donor.misfit);
    Consensus {
        donors: donors.len() as u32,
        confidence: donors.iter().map(|donor| donor.confidence).fold(0.0, f32::max),
        has_peak,
        time,
        donor_sd: (squares / (count - 1.0).max(1.0)).sqrt(),
        log_width: if has_peak { mean(|donor| donor.log_width) } else { 0.0 },
        tail: if has_peak { mean(|donor| donor.tail) } else { 0.0 },
        misfit: median(misfits.filter(|misfit| !misfit.is_nan())).unwrap_or(0.0),
        psm_z: median(donors.iter().map(|donor| donor.psm_delay)).unwrap_or(0.0),
    }
}
