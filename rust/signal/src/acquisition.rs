//! One pass over a file: MS1 centroids by channel, all headers, and the MSn spectra if wanted.

use std::path::Path;
use std::sync::{Mutex, PoisonError};

use mzloom_formats::spectra::{Filter, Header, Reader, Spectrum};
use mzloom_formats::{Error, Fault};

use crate::centroid::{self, Width};
use crate::fragments::{self, Fragments};
use crate::reporters::Sightings;
use crate::scan::{Channel, Scan};
use crate::windows::{Joined, join_cycles};
use crate::{Analyzer, Polarity};

/// A voltage sweep has up to a few hundred.
const MAX_CHANNELS: usize = 1000;
/// Times are rounded to six digits, of which at most four stand before the point. Converters
/// keep no more in mzXML, and a run should give the same numbers in either format.
const TIME_DIGITS: i32 = 6;
const MAX_WHOLE_DIGITS: i32 = 4;

#[derive(Debug, Default)]
pub struct Acquisition {
    /// Each channel's scans, in strictly ascending time.
    pub channels: Vec<(Channel, Vec<Scan>)>,
    /// Every spectrum that the filter kept, in file order.
    pub headers: Vec<Header>,
    /// If the filter asks for them.
    pub fragments: Fragments,
    pub widths: Vec<Width>,
    /// Whether most MS1 signal was recorded in profile.
    pub profile: bool,
    pub declared_analyzer: Option<Analyzer>,
    /// The resolving power that the MS1 scans were set to.
    pub declared_resolution: Option<f64>,
    /// Of reporter ions, in a sample of the MS2 and of the MS3 spectra.
    pub sightings: [Sightings; 2],
    /// When the run began, if the file says so.
    pub started: Option<String>,
    pub notes: Notes,
}

/// What was done to MS1 spectra that the user should know of.
#[derive(Clone, Copy, Debug, Default)]
pub struct Notes {
    /// Left out because they state no time.
    pub untimed: usize,
    /// Added to one before them with the same time.
    pub merged: usize,
    /// Whether they had ion mobility, which is collapsed.
    pub mobility: bool,
    pub joined: Joined,
}

/// A time to six digits, or to a hundredth of a second.
fn rounded(rt: f64) -> f64 {
    let scale = 10f64
        .powi(TIME_DIGITS - (rt.abs().log10().floor() as i32).clamp(0, MAX_WHOLE_DIGITS - 1) - 1);
    (rt * scale).round_ties_even() / scale
}

impl Acquisition {
    /// `profile` overrides what the points themselves show.
    pub fn read(path: &Path, filter: &Filter, profile: Option<bool>) -> Result<Self, Error> {
        let sightings = Mutex::new([Sightings::default(); 2]);
        let reduce = |mut spectrum: Spectrum| {
            if matches!(spectrum.header.level, 2 | 3) && Filter::is_sampled(spectrum.header.index) {
                let seen = Sightings::of(&spectrum);
                let mut levels = sightings.lock().unwrap_or_else(PoisonError::into_inner);
                levels[usize::from(spectrum.header.level) - 2].add(seen);
            }
            spectrum.header.rt = spectrum.header.rt.map(rounded);
            if spectrum.header.level != 1 {
                let is_wanted = filter.fragments && spectrum.header.level > 1;
                let peaks = is_wanted.then(|| fragments::strongest(&spectrum));
                return (spectrum.header, 0.0, Vec::new(), Vec::new(), peaks);
            }
            let Spectrum { header, mz, intensity } = spectrum;
            let (mut mz, mut intensity, mut declared) = (mz, intensity, header.profile);
            if header.mobility {
                // An ion's points at its several mobilities are close enough to pass for a profile.
                declared = declared.or(Some(false));
                (mz, intensity) = summed(&mz, &intensity);
            }
            let profile =
                profile.unwrap_or_else(|| centroid::is_profile(&mz, &intensity, declared));
            let (centroids, widths) = if profile {
                centroid::pick(&mz, &intensity)
            } else if header.mobility {
                (centroid::collapse(&centroid::keep(&mz, &intensity)), Vec::new())
            } else {
                (centroid::keep(&mz, &intensity), Vec::new())
            };
            let total = centroids.iter().map(|centroid| f64::from(centroid.intensity)).sum::<f64>();
            (header, if profile { total } else { -total }, centroids, widths, None)
        };
        let mut run = Self::default();
        let (mut surveys, mut profile_votes) = (Vec::<(_, _, (Scan, _))>::new(), 0.0);
        run.started = Reader::open(path)?.for_each(
            &Filter { some_fragments: true, ..filter.clone() },
            reduce,
            |(header, vote, centroids, widths, peaks)| {
                match (header.level, header.rt) {
                    (1, Some(rt)) => {
                        profile_votes += vote;
                        run.widths.extend(widths);
                        run.declared_analyzer = run.declared_analyzer.max(header.analyzer);
                        run.declared_resolution = run.declared_resolution.or(header.resolution);
                        run.notes.mobility |= header.mobility;
                        let scan = (Scan { rt, centroids }, header.scan_window);
                        surveys.push((header.polarity, header.faims_cv, scan));
                    }
                    (1, None) => run.notes.untimed += 1,
                    _ => {}
                }
                if let Some(peaks) = peaks {
                    let mut header = header.clone();
                    if header.precursor.is_window_centre {
                        let channel = (header.polarity, header.faims_cv);
                        if let Some(last) = surveys.iter().rfind(|it| (it.0, it.1) == channel) {
                            fragments::find_precursor(&mut header.precursor, &last.2.0.centroids);
                        }
                    }
                    run.fragments.headers.push(header);
                    run.fragments.spectra.push(peaks);
                }
                run.headers.push(header);
            },
        )?;
        run.profile = profile_votes > 0.0;
        run.sightings = sightings.into_inner().unwrap_or_else(PoisonError::into_inner);

        let stated = surveys.iter().filter_map(|survey| survey.0).min();
        let unstated = filter.polarity.or(stated).unwrap_or(Polarity::Positive);
        surveys.sort_by(|a, b| a.2.0.rt.total_cmp(&b.2.0.rt));
        let mut channels: Vec<(Channel, Vec<_>)> = Vec::new();
        for (polarity, faims_cv, scan) in surveys {
            let faims_cv = faims_cv.filter(|voltage| voltage.is_finite());
            let channel = Channel { polarity: polarity.unwrap_or(unstated), faims_cv };
            let (known, limit) =
                (channels.iter().position(|known| known.0 == channel), MAX_CHANNELS);
            match known {
                Some(at) => channels[at].1.push(scan),
                None if channels.len() < limit => channels.push((channel, vec![scan])),
                None => {
                    let fault = Fault::TooLarge { what: "the number of FAIMS voltages", limit };
                    return Err(Error { path: path.to_owned(), place: None, fault });
                }
            }
        }
        channels.sort_by(|a, b| a.0.partial_cmp(&b.0).unwrap_or(std::cmp::Ordering::Equal));
        for (channel, scans) in channels {
            let scans = join_cycles(scans, &mut run.notes.joined);
            run.channels.push((channel, merge_simultaneous(scans, &mut run.notes)));
        }
        Ok(run)
    }
}

/// One point for each m/z, which a spectrum repeats for each mobility.
fn summed(mz: &[f64], intensity: &[f32]) -> (Vec<f64>, Vec<f32>) {
    let mut heights = intensity.iter();
    let sum = |same: &[f64]| (same[0], heights.by_ref().take(same.len()).sum::<f32>());
    mz.chunk_by(|a, b| a == b).map(sum).unzip()
}

/// Scans of one time, as the drift bins of an ion-mobility frame are, become one.
fn merge_simultaneous(scans: Vec<Scan>, notes: &mut Notes) -> Vec<Scan> {
    let (mut merged, mut scans) = (Vec::new(), scans.into_iter().peekable());
    while let Some(mut scan) = scans.next() {
        let (rt, before) = (scan.rt, notes.merged);
        while let Some(other) = scans.next_if(|other| other.rt == rt) {
            scan.centroids.extend(other.centroids);
            notes.merged += 1;
        }
        if notes.merged > before {
            scan.centroids.sort_by(|a, b| a.mz.total_cmp(&b.mz));
            if notes.mobility {
                scan.centroids = centroid::collapse(&scan.centroids);
            }
        }
        merged.push(scan);
    }
    merged
}
