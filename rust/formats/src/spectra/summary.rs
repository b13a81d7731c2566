//! Counts that describe a spectra file.

use std::collections::BTreeSet;
use std::path::Path;

use super::record::span;
use super::{Analyzer, Filter, Polarity, Reader, Spectrum};
use crate::Error;

#[derive(Clone, Debug, Default)]
pub struct Summary {
    pub format: &'static str,
    pub started: Option<String>,
    pub ms1_spectra: u64,
    pub msn_spectra: u64,
    /// Spectra without an MS level.
    pub other_spectra: u64,
    pub ms1_points: u64,
    pub msn_points: u64,
    pub ms1_intensity: f64,
    pub ms1_rt: Option<(f64, f64)>,
    pub ms1_mz: Option<(f64, f64)>,
    pub polarities: BTreeSet<Polarity>,
    pub analyzers: BTreeSet<Analyzer>,
}

/// Decode every array of the file and count what is there.
pub fn summarize(path: &Path) -> Result<Summary, Error> {
    let reader = Reader::open(path)?;
    let mut summary = Summary { format: reader.format(), ..Summary::default() };
    let reduce = |spectrum: Spectrum| {
        let total: f64 = spectrum.intensity.iter().map(|&value| f64::from(value)).sum();
        let range = spectrum.mz.first().copied().zip(spectrum.mz.last().copied());
        (spectrum.header, spectrum.mz.len() as u64, total, range)
    };
    summary.started =
        reader.for_each(&Filter::default(), reduce, |(header, points, total, mz)| match header
            .level
        {
            0 => summary.other_spectra += 1,
            1 => {
                summary.ms1_spectra += 1;
                summary.ms1_points += points;
                summary.ms1_intensity += total;
                summary.ms1_rt = span(summary.ms1_rt, header.rt.map(|rt| (rt, rt)));
                summary.ms1_mz = span(summary.ms1_mz, mz);
                summary.polarities.extend(header.polarity);
                summary.analyzers.extend(header.analyzer);
            }
            _ => {
                summary.msn_spectra += 1;
                summary.msn_points += points;
            }
        })?;
    Ok(summary)
}
