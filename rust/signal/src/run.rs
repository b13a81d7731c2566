//! One run, read and measured: all that the later steps need from the file.

use mzloom_formats::spectra::Header;

use crate::Analyzer;
use crate::Polarity;
use crate::acquisition::{Acquisition, Notes};
use crate::archive;
use crate::axis::MzAxis;
use crate::elution::{assume_fwhm, measure_fwhm};
use crate::instrument::{self, Evidence};
use crate::ion_map::{IonMap, TooLarge};
use crate::noise::Noise;
use crate::scan::Channel;

/// What the user states about the instrument; the rest is measured.
#[derive(Clone, Copy, Debug, Default)]
pub struct Overrides {
    pub analyzer: Option<Analyzer>,
    /// The resolution and the m/z at which it holds.
    pub resolution: Option<(f64, f64)>,
    pub fwhm_rt: Option<f64>,
    pub profile: Option<bool>,
}

pub struct Run {
    /// One map for each channel, with its noise.
    pub maps: Vec<(IonMap, Noise)>,
    pub headers: Vec<Header>,
    pub axis: MzAxis,
    pub resolution_evidence: Evidence,
    pub profile: bool,
    pub fwhm_rt: f64,
    /// False if the run showed no peak to measure.
    pub fwhm_known: bool,
    pub notes: Notes,
}

impl Run {
    pub fn new(acquisition: Acquisition, overrides: &Overrides) -> Result<Self, TooLarge> {
        let (mut axis, mut resolution_evidence) =
            instrument::measure(&acquisition, overrides.analyzer);
        if let Some((resolution, reference_mz)) = overrides.resolution {
            (axis, resolution_evidence) =
                (MzAxis::new(axis.analyzer, resolution, reference_mz), Evidence::Setting);
        }
        let (mut maps, mut channels) = (Vec::new(), acquisition.channels);
        if channels.is_empty() {
            // A run of reporter ions needs no MS1 spectra.
            channels.push((Channel { polarity: Polarity::Positive, faims_cv: None }, Vec::new()));
        }
        for (channel, scans) in channels {
            let mut map = IonMap::new(channel, axis, scans)?;
            archive::round_as_saved(&mut map);
            let noise = Noise::measure(&map);
            maps.push((map, noise));
        }
        // All channels share the column, so the fullest one speaks for them.
        let fullest = maps.iter().map(|(map, _)| map).max_by_key(|map| map.point_count());
        let fwhm_rt = overrides.fwhm_rt.or_else(|| measure_fwhm(fullest?));
        let assumed = fullest.map_or(1.0, assume_fwhm);
        Ok(Self {
            maps,
            headers: acquisition.headers,
            axis,
            resolution_evidence,
            profile: acquisition.profile,
            fwhm_rt: fwhm_rt.unwrap_or(assumed),
            fwhm_known: fwhm_rt.is_some(),
            notes: acquisition.notes,
        })
    }
}
