//! What the runs of a fraction agree on for each peptide: its time and its peak shape.

use crate::{Ion, median};

/// A donor weighs 1 + this * its confidence: enough to settle a tie, not to outvote two others.
const CONFIDENCE_WEIGHT: f32 = 0.05;
/// In -log10 PEP. Engines' smaller PEPs say nothing more.
pub(crate) const MAX_CONFIDENCE: f32 = 10.0;
/// How many times as far from the others a donor without a peak may be: a PSM is not at the apex.
const PSM_REACH: f32 = 3.0;

/// A run that has identified an ion.
#[derive(Clone, Copy, Debug)]
pub struct Donor {
    pub ion: u32,
    pub run: u32,
    /// The best PSM's -log10 PEP.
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
    /// Whether any donor was fitted together with an isomer.
    pub has_neighbour: bool,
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
    // A run speaks through its largest peak.
    donors.sort_unstable_by_key(|donor| {
        let size = (donor.has_peak, donor.area.to_bits(), donor.confidence.max(0.0).to_bits());
        (peptide(donor), donor.run, std::cmp::Reverse(size), donor.ion)
    });
    donors.dedup_by_key(|donor| (peptide(donor), donor.run));
    donors.chunk_by(|a, b| peptide(a) == peptide(b)).map(|donors| agreed(donors, reach)).collect()
}

fn agreed(donors: &[Donor], reach: f32) -> Consensus {
    let has_peak = donors.iter().any(|donor| donor.has_peak);
    let mut donors: Vec<_> = donors.iter().filter(|donor| donor.has_peak == has_peak).collect();
    donors.sort_by(|a, b| a.time.total_cmp(&b.time));
    let vote = |donor: &&Donor| {
        (donor.time, 1.0 + CONFIDENCE_WEIGHT * donor.confidence.clamp(0.0, MAX_CONFIDENCE))
    };
    let votes = &mut donors.iter().map(vote).collect::<Vec<_>>();
    let middle = mzloom_signal::stats::weighted_median(votes).unwrap_or(0.0);
    let limit = if has_peak { reach } else { PSM_REACH * reach };
    donors.retain(|donor| (donor.time - middle).abs() <= limit);

    let count = donors.len() as f32;
    let time = middle + donors.iter().map(|donor| donor.time - middle).sum::<f32>() / count;
    let squares: f32 = donors.iter().map(|donor| (donor.time - time).powi(2)).sum();
    let points: f32 = donors.iter().map(|donor| donor.points).sum();
    let mean = |of: fn(&Donor) -> f32| {
        donors.iter().map(|donor| of(donor) * donor.points).sum::<f32>() / points
    };
    let misfits = || donors.iter().filter(|_| has_peak).map(|donor| donor.misfit);
    Consensus {
        donors: donors.len() as u32,
        confidence: donors.iter().map(|donor| donor.confidence).fold(0.0, f32::max),
        has_peak,
        time,
        donor_sd: (squares / (count - 1.0).max(1.0)).sqrt(),
        log_width: if has_peak { mean(|donor| donor.log_width) } else { 0.0 },
        tail: if has_peak { mean(|donor| donor.tail) } else { 0.0 },
        misfit: median(misfits().filter(|misfit| !misfit.is_nan())).unwrap_or(0.0),
        has_neighbour: misfits().any(f32::is_nan),
    }
}
