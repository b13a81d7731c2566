//! A run's fragment spectra, reduced to their strongest peaks.

use std::collections::BTreeMap;
use std::path::Path;

use mzloom_formats::spectra::{Filter, Header, Reader, Spectrum};

use crate::centroid::{self, Centroid};

/// Weaker peaks match by chance about as often as by right.
const MAX_PEAKS: usize = 200;
/// In Th. Ion traps resolve nothing so close.
const NEAR: f32 = 0.1;
/// Spectra are resolved if one gap in so many is that close. Few are, even at high resolution.
const GAPS_PER_NEAR_GAP: usize = 1000;
/// In Th. A window's centre this near a peak is that peak's m/z, rounded to two decimals.
const ROUNDING: f32 = 0.01;
/// In Th. Nearly every isolation window reaches this far from its centre.
const HALF_WINDOW: f32 = 0.7;

#[derive(Clone, Copy, Debug)]
pub struct Fragment {
    pub mz: f32,
    pub intensity: f32,
    /// By intensity, from 1.
    pub rank: u16,
}

#[derive(Debug, Default)]
pub struct Fragments {
    pub headers: Vec<Header>,
    /// For each header, in ascending m/z.
    pub spectra: Vec<Vec<Fragment>>,
}

impl Fragments {
    pub fn read(path: &Path, filter: &Filter) -> Result<Self, mzloom_formats::Error> {
        let reduce = |spectrum: Spectrum| {
            (spectrum.header.level > 1).then(|| (strongest(&spectrum), spectrum.header))
        };
        let filter = Filter { surveys: false, fragments: true, ..filter.clone() };
        let mut run = Self::default();
        Reader::open(path)?.for_each(&filter, reduce, |found| {
            if let Some((peaks, header)) = found {
                run.spectra.push(peaks);
                run.headers.push(header);
            }
        })?;
        if run.headers.iter().any(|header| header.precursor.is_window_centre) {
            run.find_precursors(path, &Filter { surveys: true, fragments: false, ..filter })?;
        }
        Ok(run)
    }

    /// Where the file names no ion, take the one that the last MS1 spectrum has in the window.
    fn find_precursors(
        &mut self,
        path: &Path,
        filter: &Filter,
    ) -> Result<(), mzloom_formats::Error> {
        let mut headers = self.headers.iter_mut();
        let mut surveys = BTreeMap::new();
        let reduce = |spectrum: Spectrum| (centroids(&spectrum), spectrum.header);
        Reader::open(path)?.for_each(filter, reduce, |(peaks, header)| {
            let channel = (header.polarity, header.faims_cv.map(f64::to_bits));
            if header.level == 1 {
                surveys.insert(channel, peaks);
            } else if header.level > 1 {
                let Some(Header { precursor, .. }) = headers.next() else { return };
                let centre = precursor.mz.filter(|_| precursor.is_window_centre);
                let found = centre.zip(surveys.get(&channel));
                precursor.mz = found.and_then(|(mz, peaks)| isolated(peaks, mz)).or(precursor.mz);
            }
        })?;
        Ok(())
    }

    /// Whether peaks come closer together than a low-resolution analyzer could show them.
    pub fn resolved(&self) -> bool {
        let gaps = self.spectra.iter().flat_map(|peaks| peaks.windows(2));
        let (near, all) = gaps.fold((0, 0), |(near, all), pair| {
            (near + usize::from(pair[1].mz - pair[0].mz < NEAR), all + 1)
        });
        GAPS_PER_NEAR_GAP * near >= all
    }
}

fn isolated(peaks: &[Centroid], centre: f64) -> Option<f64> {
    let strongest_within = |reach: f32| {
        let near = peaks.iter().filter(|peak| (peak.mz - centre as f32).abs() <= reach);
        near.max_by(|a, b| a.intensity.total_cmp(&b.intensity))
    };
    strongest_within(ROUNDING).or_else(|| strongest_within(HALF_WINDOW)).map(|peak| peak.mz.into())
}

fn centroids(Spectrum { header, mz, intensity }: &Spectrum) -> Vec<Centroid> {
    if centroid::is_profile(mz, intensity, header.profile) {
        centroid::pick(mz, intensity).0
    } else {
        centroid::keep(mz, intensity)
    }
}

fn strongest(spectrum: &Spectrum) -> Vec<Fragment> {
    let mut centroids = centroids(spectrum);
    centroids
        .sort_unstable_by(|a, b| b.intensity.total_cmp(&a.intensity).then(a.mz.total_cmp(&b.mz)));
    let ranked = centroids.iter().filter(|centroid| centroid.mz > 0.0).take(MAX_PEAKS).zip(1..);
    let mut peaks: Vec<_> = ranked
        .map(|(centroid, rank)| Fragment { mz: centroid.mz, intensity: centroid.intensity, rank })
        .collect();
    peaks.sort_unstable_by_key(|peak| (peak.mz.to_bits(), peak.rank));
    peaks
}
