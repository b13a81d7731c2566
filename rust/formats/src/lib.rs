//! Streaming readers for mass spectrometry files.
//!
//! A reader holds one batch of spectra at a time, so memory does not depend on the file's size.

mod error;
pub mod library;
mod limits;
mod ordered;
pub mod psms;
pub mod retime;
mod source;
pub mod spectra;
mod xml;

pub use error::{Error, Fault};

/// The mass of a proton, in Da.
pub const PROTON: f64 = 1.007_276_466_6;
