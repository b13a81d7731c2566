//! A run's fragment spectra, reduced to their strongest peaks.

use std::path::Path;

use mzloom_formats::spectra::{Filter, Header, Precursor, Reader, Spectrum};

use crate::acquisition::Acquisition;
use crate::centroid::{self, Centroid};

/// Weaker peaks match by chance about as often as by right.
const MAX_PEAKS: usize = 200;
/// In Th. Ion traps resolve nothing so close.
const NEAR: f32 = 0.1;
/// Spectra are resolved if one gap in 1,000 is that close. Few are, even at high resolution.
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
            // Only then are the MS1 spectra worth decoding.
            return Ok(
                Acquisition::read(path, &Filter { surveys: true, ..filter }, None)?.fragments
            );
        }
        Ok(run)
    }

    /// Whether MS2 peaks come closer together than a low-resolution analyzer could show them.
    pub fn resolved(&self) -> bool {
        let ms2 = self.spectra.iter().zip(&self.headers).filter(|pair| pair.1.level == 2);
        let gaps = ms2.flat_map(|(peaks, _)| peaks.windows(2));
        let (near, all) = gaps.fold((0, 0), |(near, all), pair| {
            (near + usize::from(pair[1].mz - pair[0].mz < NEAR), all + 1)
        });
        GAPS_PER_NEAR_GAP * near >= all
    }
}

/// Where the file names no ion, take the one that the last MS1 spectrum has in the window.
pub(crate) fn find_precursor(precursor: &mut Precursor, survey: &[Centroid]) {
    let strongest_within = |reach: f32| {
        let centre = precursor.mz? as f32;
        let near = survey.iter().filter(|peak| (peak.mz - centre).abs() <= reach);
        near.max_by(|a, b| a.intensity.total_cmp(&b.intensity))
    };
    let found = strongest_within(ROUNDING).or_else(|| strongest_within(HALF_WINDOW));
    precursor.mz = found.map(|peak| peak.mz.into()).or(precursor.mz);
}

pub(crate) fn strongest(Spectrum { header, mz, intensity }: &Spectrum) -> Vec<Fragment> {
    let mut centroids = if centroid::is_profile(mz, intensity, header.profile) {
        centroid::pick(mz, intensity).0
    } else {
        centroid::keep(mz, intensity)
    };
    centroids.retain(|centroid| centroid.mz > 0.0);
    // Plain numbers sort quickest: the bits of positive floats rise with their values.
    let key = |(at, it): (u64, &Centroid)| u64::from(!it.intensity.to_bits()) << u32::BITS | at;
    let mut order: Vec<u64> = (0..).zip(&centroids).map(key).collect();
    order.sort_unstable();
    let mut ranks = vec![0; centroids.len()];
    (1..)
        .zip(order.iter().take(MAX_PEAKS))
        .for_each(|(rank, &key)| ranks[key as u32 as usize] = rank);
    let ranked = centroids.iter().zip(ranks).filter(|pair| pair.1 > 0);
    let mut peaks = Vec::with_capacity(centroids.len().min(MAX_PEAKS));
    peaks.extend(ranked.map(|(it, rank)| Fragment { mz: it.mz, intensity: it.intensity, rank }));
    peaks
}
