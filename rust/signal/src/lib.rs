//! Signal processing for one LC-MS run.
//!
//! 1. [`acquisition`] reads the file once, centroiding profile spectra ([`centroid`]) as they pass,
//!    and joins scan [`windows`] that take turns.
//! 2. [`instrument`] measures the analyzer and its resolution, which give an [`axis`] on which
//!    every peak is one unit wide. The centroids are indexed along it in an [`ion_map`].
//! 3. [`noise`] and [`elution`] measure the scatter of the points and the peak width in time.
//! 4. [`grid`] smooths the map; its local maxima seed the [`peaks`].
//! 5. [`features`] groups peaks into isotope envelopes.
//!
//! [`run::Run`] ties the steps together. With identifications, [`link`] finds the peaks of fragment
//! spectra, and [`extract`] measures known ions in the maps that [`archive`] has kept; [`hits`]
//! looks for ions whose time is not known. [`localize`] places mass shifts by a run's [`fragments`].
//! [`reporters`] reads the ions of isobaric tags, and [`purity`] what was isolated with a peptide.

pub mod acquisition;
pub mod archive;
pub mod axis;
mod baseline;
pub mod centroid;
pub mod coelution;
pub mod elution;
pub mod entropy;
pub mod extract;
pub mod features;
pub mod fragments;
pub mod gaussian;
pub mod grid;
pub mod hits;
pub mod instrument;
pub mod ion_map;
pub mod isotopes;
mod lanes;
pub mod link;
pub mod localize;
pub mod match_quality;
pub mod noise;
pub mod peaks;
pub mod purity;
pub mod remeasure;
pub mod reporters;
pub mod run;
mod saturation;
pub mod scan;
pub mod shuffle;
#[cfg(test)]
mod simulate;
pub mod sites;
mod smoother;
pub mod stats;
mod strips;
mod time_index;
pub mod windows;
mod xic;

pub use mzloom_formats::spectra::{Analyzer, Polarity};

/// 2 sqrt(2 ln 2).
pub const FWHM_PER_SIGMA: f64 = 2.354_820_045;
