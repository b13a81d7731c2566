//! The reporter ions of isobaric tags.

use std::collections::HashMap;
use std::ops::Range;
use std::path::Path;

use mzloom_formats::spectra::{Filter, Header, Reader, Spectrum};

use crate::Analyzer;
use crate::centroid::{self, Centroid};
use crate::stats::{median, quantile, sample_stride};

/// From below iTRAQ's 113 to beyond TMTpro's 135N, with room for an ion trap's peaks.
const REGION: Range<f64> = 112.5..135.7;

// Recognising a tag.
/// The middle of each nominal mass's reporters, of TMT and of iTRAQ.
const TMT: [f32; 6] = [126.128, 127.128, 128.131, 129.135, 130.138, 131.141];
const ITRAQ: [f32; 8] = [113.108, 114.111, 115.108, 116.112, 117.115, 118.112, 119.115, 121.122];
/// The whole tags of TMT and of TMTpro, which break off as ions too.
const WHOLE_TAGS: [f32; 2] = [230.170, 305.214];
/// In Th. It takes in N and C, and none of the ions of amino acids.
const SIGHTING_REACH: f32 = 0.007;
/// Nominal masses with a peak. Some amines have the mass of one reporter.
const MIN_SIGHTED: usize = 3;

// Measuring the errors.
/// In Th: an offset of 100 ppm, and the steps in which offsets are tried.
const MAX_OFFSET: f32 = 0.013;
const OFFSET_STEP: f32 = 0.00025;
/// In Th. A peak this near a reporter's place speaks for an offset.
const OFFSET_REACH: f32 = 0.001;
/// In Th. The highest peak this near a reporter is taken for it, or for N and C merged.
const RESOLVED_REACH: f32 = 0.012;
const TRAP_REACH: f32 = 0.4;
const CALIBRATION_SPECTRA: usize = 2000;
/// Of the errors' sizes. The rest may be noise in empty channels.
const ERROR_QUANTILE: f64 = 0.75;
/// Of a spectrum's highest reporter. Fainter peaks are left out of that.
const MIN_CALIBRATING_SHARE: f32 = 0.2;

/// In Th. An MS3 spectrum's filter gives its MS2's precursor to two decimals.
const SAME_PRECURSOR: f64 = 0.02;
/// Spectra. A cycle of a fast instrument has a few hundred.
const MAX_CYCLE: usize = 1000;

/// How many spectra of one MS level were looked at, and how many of them showed each sign.
#[derive(Clone, Copy, Debug, Default)]
pub struct Sightings {
    pub spectra: u32,
    pub tmt: u32,
    pub itraq: u32,
    /// Of TMT and of TMTpro.
    pub whole_tags: [u32; 2],
    /// Those whose reporters include TMTpro's 133 and 134, and iTRAQ's 119 and 121.
    pub heavy_reporters: u32,
}

impl Sightings {
    pub(crate) fn of(spectrum: &Spectrum) -> Self {
        let peaks = centroids(spectrum, REGION.start..f64::from(WHOLE_TAGS[1]) + 1.0);
        let height = |mz: f32| highest(&peaks, mz, SIGHTING_REACH).map_or(0.0, |it| it.intensity);
        let shows = |all: &[f32]| all.iter().filter(|&&mz| height(mz) > 0.0).count() >= MIN_SIGHTED;
        // Isotope impurities reach two masses further, and are far fainter.
        let reaches = |all: &[f32], heavy: [f32; 2]| {
            let top = all.iter().map(|&mz| height(mz)).fold(0.0, f32::max);
            shows(all) && heavy.iter().any(|&mz| height(mz) > MIN_CALIBRATING_SHARE * top)
        };
        Self {
            spectra: 1,
            tmt: shows(&TMT).into(),
            itraq: shows(&ITRAQ).into(),
            whole_tags: WHOLE_TAGS.map(|mz| (height(mz) > 0.0).into()),
            heavy_reporters: (reaches(&TMT, [132.145, 133.148])
                || reaches(&ITRAQ, [119.115, 121.122]))
            .into(),
        }
    }

    pub(crate) fn add(&mut self, other: Self) {
        self.spectra += other.spectra;
        self.tmt += other.tmt;
        self.itraq += other.itraq;
        self.whole_tags = [0, 1].map(|at| self.whole_tags[at] + other.whole_tags[at]);
        self.heavy_reporters += other.heavy_reporters;
    }
}

fn centroids(Spectrum { header, mz, intensity }: &Spectrum, range: Range<f64>) -> Vec<Centroid> {
    let part = mz.partition_point(|&mz| mz < range.start)..mz.partition_point(|&mz| mz < range.end);
    match centroid::is_profile(mz, intensity, header.profile) {
        true => centroid::pick(&mz[part.clone()], &intensity[part]).0,
        false => centroid::keep(&mz[part.clone()], &intensity[part]),
    }
}

fn highest(peaks: &[Centroid], mz: f32, reach: f32) -> Option<&Centroid> {
    let from = peaks.partition_point(|peak| peak.mz < mz - reach);
    let near = peaks[from..].iter().take_while(|peak| peak.mz <= mz + reach);
    near.max_by(|a, b| a.intensity.total_cmp(&b.intensity))
}

/// The peaks in the reporters' region of each of a run's MSn spectra.
#[derive(Default)]
pub struct Regions {
    pub headers: Vec<Header>,
    peaks: Vec<Vec<Centroid>>,
    /// The lowest peak outside the region, which is about the noise. NaN if there is none.
    pub noise: Vec<f32>,
}

/// Of the reporters' m/z, in Th.
#[derive(Clone, Copy, Debug)]
pub struct Errors {
    pub offset: f32,
    /// Three quarters of the strong reporters are this near, once the offset is taken off.
    pub scatter: f32,
}

impl Regions {
    pub fn read(path: &Path, filter: &Filter) -> Result<Self, mzloom_formats::Error> {
        let reduce = |spectrum: Spectrum| {
            let points = spectrum.mz.iter().zip(&spectrum.intensity);
            let others = points.filter(|(mz, height)| **height > 0.0 && !REGION.contains(mz));
            let noise = others.map(|point| *point.1).reduce(f32::min).unwrap_or(f32::NAN);
            (spectrum.header.level > 1)
                .then(|| (centroids(&spectrum, REGION), noise, spectrum.header))
        };
        let filter = Filter { surveys: false, fragments: true, ..filter.clone() };
        let mut run = Self::default();
        Reader::open(path)?.for_each(&filter, reduce, |found| {
            if let Some((peaks, noise, header)) = found {
                run.peaks.push(peaks);
                run.noise.push(noise);
                run.headers.push(header);
            }
        })?;
        Ok(run)
    }

    /// Whether each spectrum is of the kind that has the reporters: MS3 rather than MS2, and
    /// resolved rather than an ion trap's, if spectra of that kind have peaks in the region.
    pub fn sources(&self) -> Vec<bool> {
        let kind = |header: &Header| (header.level, header.analyzer != Some(Analyzer::Quad));
        let mut counts = HashMap::<_, (usize, usize)>::new();
        for (header, peaks) in self.headers.iter().zip(&self.peaks) {
            let count = counts.entry(kind(header)).or_default();
            *count = (count.0 + 1, count.1 + usize::from(peaks.len() > 1));
        }
        let best = counts.iter().max_by_key(|(kind, count)| (2 * count.1 > count.0, **kind));
        let best = best.map(|entry| *entry.0);
        self.headers.iter().map(|header| Some(kind(header)) == best).collect()
    }

    /// `reporters` are in ascending m/z. `None` if no spectrum has a peak near any of them.
    pub fn errors(&self, reporters: &[f32]) -> Option<Errors> {
        let sources = self.peaks.iter().zip(self.sources()).filter(|pair| pair.1);
        let sources: Vec<_> = sources.map(|pair| pair.0).collect();
        let stride = sample_stride(sources.len(), CALIBRATION_SPECTRA);
        let strong = |reach: f32| -> Vec<f32> {
            let of_spectrum = |peaks: &&Vec<Centroid>| {
                let mut found: Vec<Centroid> =
                    reporters.iter().filter_map(|&mz| highest(peaks, mz, reach)).copied().collect();
                found.dedup();
                let top = found.iter().map(|peak| peak.intensity).fold(0.0, f32::max);
                found.retain(|peak| peak.intensity >= MIN_CALIBRATING_SHARE * top);
                found.into_iter().map(|peak| peak.mz)
            };
            sources.iter().step_by(stride).flat_map(of_spectrum).collect()
        };
        let error = |mz: f32, offset: f32| {
            let errors = reporters.iter().map(|reporter| mz - offset - reporter);
            errors.min_by(|a, b| a.abs().total_cmp(&b.abs())).unwrap_or(f32::NAN)
        };
        let is_trap = self
            .headers
            .iter()
            .zip(self.sources())
            .any(|(header, is_source)| is_source && header.analyzer == Some(Analyzer::Quad));
        let peaks = strong(if is_trap { TRAP_REACH } else { MAX_OFFSET + RESOLVED_REACH });
        // N and C lie 6 mTh apart, so the nearest reporter may be the wrong one until the offset is
        // known. Only the right offset puts the peaks of all nominal masses on a reporter.
        let steps = (MAX_OFFSET / OFFSET_STEP) as i32;
        let fit = |step: &i32| {
            let near = |mz: &&f32| error(**mz, *step as f32 * OFFSET_STEP).abs() <= OFFSET_REACH;
            (peaks.iter().filter(near).count(), -step.abs())
        };
        let rough = (-steps..=steps).max_by_key(fit)? as f32 * OFFSET_STEP;
        let mut errors: Vec<f64> = peaks.iter().map(|&mz| error(mz, rough).into()).collect();
        let centre = median(&mut errors)?;
        errors.iter_mut().for_each(|error| *error = (*error - centre).abs());
        let scatter = quantile(&mut errors, ERROR_QUANTILE)? as f32;
        Some(Errors { offset: rough + centre as f32, scatter })
    }

    /// For each spectrum in turn, the highest peak within `tolerance` of each of `places`, or 0.
    pub fn intensities(&self, places: &[f32], tolerance: f32) -> Vec<f32> {
        let height = |peaks, mz| highest(peaks, mz, tolerance).map_or(0.0, |peak| peak.intensity);
        let rows = self.peaks.iter().map(|peaks| places.iter().map(|&mz| height(peaks, mz)));
        rows.flatten().collect()
    }

    /// For each spectrum, the row of the MS2 spectrum that identifies it. That of an MS3 spectrum is
    /// its parent, and that of one with the reporters alone is its neighbour of the same precursor.
    pub fn identifying(&self) -> Vec<Option<usize>> {
        let (headers, sources) = (&self.headers, self.sources());
        let ms2 = headers.iter().enumerate().filter(|(_, header)| header.level == 2);
        let by_id: HashMap<_, _> = ms2.map(|(row, header)| (&header.id, row)).collect();
        let isolates = |row: &usize, mz: f64| {
            let precursor = headers[*row].precursor;
            let centre = precursor.isolation.map(|(lower, upper)| lower.midpoint(upper));
            precursor.mz.into_iter().chain(centre).any(|own| (own - mz).abs() <= SAME_PRECURSOR)
        };
        let of = |(row, header): (usize, &Header)| {
            let earlier = (0..row).rev().take(MAX_CYCLE).filter(|&at| headers[at].level == 2);
            if header.level == 2 {
                let beside = [row.wrapping_sub(1), row + 1].into_iter();
                let mut others = beside.filter(|&at| sources.get(at) == Some(&false));
                return others.find(|at| header.precursor.mz.is_some_and(|mz| isolates(at, mz)));
            }
            let named = header.parent.as_ref().and_then(|id| by_id.get(id)).copied();
            match header.first_isolation {
                _ if named.is_some() => named,
                Some(mz) => earlier.clone().find(|at| isolates(at, mz)),
                None if header.parent.is_none() => earlier.clone().next(),
                None => None,
            }
        };
        headers.iter().enumerate().map(of).collect()
    }
}
