//! Reading a run, and finding its grid, peaks and features.

use std::path::PathBuf;

use mzloom_signal::Analyzer;
use mzloom_signal::acquisition::Acquisition;
use mzloom_signal::features::{self, FeatureSettings, Molecules};
use mzloom_signal::grid::{Grid, MAX_REGION_CELLS, Sampling};
use mzloom_signal::ion_map::IonMap;
use mzloom_signal::peaks::{self, Peak, PeakSettings};
use mzloom_signal::run::{Overrides, Run};
use mzloom_signal::shuffle::shuffled;
use numpy::IntoPyArray;
use pyo3::prelude::*;

use crate::centroids::Centroids;
use crate::columns::{Table, dict, slices, table};
use crate::fragments::Fragments;
use crate::input_error;
use crate::pool::Pool;
use crate::spectra::{ReadSettings, headers};

/// `mzloom.settings.Instrument`.
#[derive(FromPyObject)]
pub struct InstrumentSettings {
    analyzer: String,
    resolution: Option<f64>,
    reference_mz: f64,
    fwhm_rt: Option<f64>,
    spectra: String,
}

/// `mzloom.settings.Resample`.
#[derive(FromPyObject)]
pub struct ResampleSettings {
    samples_mz: f64,
    samples_rt: f64,
    smoothing_mz: f64,
    smoothing_rt: f64,
}

/// `mzloom.settings.Peaks`.
#[derive(FromPyObject)]
pub struct PeakLimits {
    min_scans: usize,
    max_peaks: Option<usize>,
    keep_truncated: bool,
}

impl ResampleSettings {
    fn sampling(self) -> Sampling {
        let Self { samples_mz, samples_rt, smoothing_mz, smoothing_rt } = self;
        Sampling { samples_mz, samples_rt, smoothing_mz, smoothing_rt }
    }
}

/// The centroids, the headers and the instrument; with `fragments`, those spectra too.
#[pyfunction]
pub fn read_run<'py>(
    py: Python<'py>,
    pool: &Pool,
    path: PathBuf,
    read: ReadSettings,
    instrument: InstrumentSettings,
    fragments: bool,
) -> PyResult<Table<'py>> {
    let InstrumentSettings { analyzer, resolution, reference_mz, fwhm_rt, spectra } = instrument;
    let overrides = Overrides {
        analyzer: Analyzer::from_name(&analyzer),
        resolution: resolution.map(|resolution| (resolution, reference_mz)),
        fwhm_rt,
        profile: (spectra != "auto").then(|| spectra == "profile"),
    };
    let mut acquisition = pool
        .run(py, || Acquisition::read(&path, &read.filter(fragments), overrides.profile))
        .map_err(input_error)?;
    let fragments = Fragments(std::mem::take(&mut acquisition.fragments));
    let (started, sightings) = (acquisition.started.take(), acquisition.sightings);
    let run = pool.run(py, || Run::new(acquisition, &overrides));
    let run = run.map_err(|error| input_error(format!("{}: {error}", path.display())))?;
    Ok(dict!(py,
        "analyzer" => run.axis.analyzer.name(),
        "resolution" => run.axis.resolution(reference_mz),
        "resolution_from" => run.resolution_evidence.name(),
        "profile" => run.profile,
        "fwhm_rt" => run.fwhm_rt,
        "sightings" => crate::reporters::sightings(py, &sightings)?,
        "_started" => started,
        "fwhm_known" => run.fwhm_known,
        "untimed_scans" => run.notes.untimed,
        "merged_scans" => run.notes.merged,
        "mobility" => run.notes.mobility,
        "windows" => run.notes.joined.windows,
        "inner_scans" => run.notes.joined.left_out,
        "headers" => headers(py, &run.headers)?,
        "centroids" => Centroids(run.maps),
        "fragments" => fragments,
    ))
}

/// A run's centroids, with its usual peak width in time.
#[pyclass(frozen, module = "mzloom._core")]
pub struct Detector {
    #[pyo3(get)]
    centroids: Py<Centroids>,
    fwhm_rt: f64,
}

#[pymethods]
impl Detector {
    #[new]
    fn new(centroids: Py<Centroids>, fwhm_rt: f64) -> Self {
        Self { centroids, fwhm_rt }
    }

    /// A sample of a channel with its scans out of order, and how many points each stands for.
    fn shuffled(&self, channel: usize, peaks: Table<'_>) -> PyResult<Option<(Self, f64)>> {
        let (map, noise) = self.centroids.get().channel(channel)?;
        let (py, peaks) = (peaks.py(), peaks_of(map, &peaks)?);
        let Some((sample, weight)) = py.detach(|| shuffled(map, noise, &peaks, self.fwhm_rt))
        else {
            return Ok(None);
        };
        Ok(Some((Self::new(Py::new(py, Centroids(vec![(sample, *noise)]))?, self.fwhm_rt), weight)))
    }

    fn resample<'py>(
        &self,
        py: Python<'py>,
        channel: usize,
        mz: (f64, f64),
        rt: (f64, f64),
        settings: ResampleSettings,
    ) -> PyResult<Table<'py>> {
        let (map, _) = self.centroids.get().channel(channel)?;
        let region = py.detach(|| {
            Grid::new(map, self.fwhm_rt, &settings.sampling()).region(mz.0..=mz.1, rt.0..=rt.1)
        });
        let too_large = || {
            input_error(format!(
                "The grid would have over {MAX_REGION_CELLS} cells. Ask for a narrower range of m/z or time."
            ))
        };
        let region = region.ok_or_else(too_large)?;
        Ok(
            dict!(py, "mz" => region.mz.into_pyarray(py), "rt" => region.rt.into_pyarray(py), "intensity" => region.values.into_pyarray(py)),
        )
    }

    fn find_peaks<'py>(
        &self,
        py: Python<'py>,
        pool: &Pool,
        channel: usize,
        resample: ResampleSettings,
        limits: PeakLimits,
    ) -> PyResult<Table<'py>> {
        let (map, noise) = self.centroids.get().channel(channel)?;
        let PeakLimits { min_scans, max_peaks, keep_truncated } = limits;
        let settings =
            PeakSettings { sampling: resample.sampling(), min_scans, max_peaks, keep_truncated };
        let peaks = pool.run(py, || peaks::find(map, noise, self.fwhm_rt, &settings));
        Ok(table!(py, peak in peaks,
            "mz" => peak.mz,
            "rt" => peak.rt,
            "sigma_mz" => peak.sigma_mz,
            "sigma_rt" => peak.sigma_rt,
            "height" => peak.height,
            "volume" => peak.volume,
            "baseline" => peak.baseline,
            "signal_to_noise" => peak.signal_to_noise,
            "rt_start" => map.rt[peak.scans.start as usize],
            "rt_end" => map.rt[peak.scans.end as usize - 1],
            "n_scans" => peak.points,
            "fit_quality" => peak.fit_quality,
        ))
    }

    /// The kind of molecules that was assumed, the features, and their member peaks.
    fn find_features<'py>(
        &self,
        pool: &Pool,
        channel: usize,
        peaks: Table<'py>,
        molecules: &str,
        charges: Vec<u32>,
        min_score: f32,
    ) -> PyResult<(&'static str, Table<'py>, Table<'py>)> {
        let (py, (map, noise)) = (peaks.py(), self.centroids.get().channel(channel)?);
        let peaks = peaks_of(map, &peaks)?;
        let settings = FeatureSettings {
            charges: charges.into_iter().map(|charge| charge as u8).collect(),
            min_score,
            molecules: Molecules::from_name(molecules),
        };
        let (found, molecules) = pool.run(py, || features::find(map, noise, &peaks, &settings));
        let members: Vec<(u32, (u8, u32))> = (0..)
            .zip(&found)
            .flat_map(|(id, feature)| feature.peaks.iter().map(move |&peak| (id, peak)))
            .collect();
        let features = table!(py, feature in found,
            "mz" => feature.mz,
            "charge" => feature.charge as i8,
            "score" => feature.score,
            "seed" => feature.seed,
            "mono_ratio" => feature.mono_ratio,
            "envelope_ratio" => feature.envelope_ratio,
        );
        let members = table!(py, member in members, "feature" => member.0, "isotope" => member.1.0, "peak" => member.1.1);
        Ok((molecules.name(), features, members))
    }
}

fn peaks_of(map: &IonMap, table: &Table) -> PyResult<Vec<Peak>> {
    slices!(table, mz: f64, rt: f64, sigma_mz: f32, sigma_rt: f32, height: f32, volume: f32);
    slices!(table, rt_start: f64, rt_end: f64, n_scans: u32, fit_quality: f32);
    slices!(table, baseline: f32, signal_to_noise: f32);
    let peak = |i: usize| {
        let scans = map.scans_between(rt_start[i], rt_end[i]);
        Peak {
            mz: mz[i],
            rt: rt[i],
            sigma_mz: sigma_mz[i],
            sigma_rt: sigma_rt[i],
            height: height[i],
            volume: volume[i],
            baseline: baseline[i],
            signal_to_noise: signal_to_noise[i],
            fit_quality: fit_quality[i],
            scans: scans.start as u32..scans.end as u32,
            points: n_scans[i],
        }
    };
    Ok(table.py().detach(|| (0..mz.len()).map(peak).collect()))
}
