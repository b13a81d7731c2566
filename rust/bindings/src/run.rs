//! One run in memory: its instrument, grid, peaks and features.

use std::path::PathBuf;

use mzloom_signal::Analyzer;
use mzloom_signal::acquisition::Acquisition;
use mzloom_signal::features::{self, FeatureSettings, Molecules};
use mzloom_signal::grid::{Grid, MAX_REGION_CELLS, Sampling};
use mzloom_signal::ion_map::IonMap;
use mzloom_signal::noise::Noise;
use mzloom_signal::peaks::{self, Peak, PeakSettings};
use mzloom_signal::run::Overrides;
use numpy::IntoPyArray;
use pyo3::exceptions::PyIndexError;
use pyo3::prelude::*;

use crate::columns::{Table, dict, slices, table};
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

#[pyclass(frozen, module = "mzloom._core")]
pub struct Run(pub mzloom_signal::run::Run);

impl Run {
    pub fn channel(&self, channel: usize) -> PyResult<&(IonMap, Noise)> {
        self.0.maps.get(channel).ok_or_else(|| PyIndexError::new_err("no such channel"))
    }
}

#[pymethods]
impl Run {
    #[new]
    fn new(
        py: Python<'_>,
        pool: &Pool,
        path: PathBuf,
        read: ReadSettings,
        instrument: InstrumentSettings,
    ) -> PyResult<Self> {
        let overrides = Overrides {
            analyzer: Analyzer::from_name(&instrument.analyzer),
            resolution: instrument
                .resolution
                .map(|resolution| (resolution, instrument.reference_mz)),
            fwhm_rt: instrument.fwhm_rt,
            profile: (instrument.spectra != "auto").then(|| instrument.spectra == "profile"),
        };
        let acquisition = pool
            .run(py, || Acquisition::read(&path, &read.filter(false), overrides.profile))
            .map_err(input_error)?;
        // Not on the pool, where work that cannot be shared would hold up other runs'.
        let run = py.detach(|| mzloom_signal::run::Run::new(acquisition, &overrides));
        run.map(Self).map_err(|error| input_error(format!("{}: {error}", path.display())))
    }

    fn instrument<'py>(&self, py: Python<'py>, reference_mz: f64) -> PyResult<Table<'py>> {
        let run = &self.0;
        Ok(dict!(py,
            "analyzer" => run.axis.analyzer.name(),
            "resolution" => run.axis.resolution(reference_mz),
            "resolution_from" => run.resolution_evidence.name(),
            "profile" => run.profile,
            "fwhm_rt" => run.fwhm_rt,
            "fwhm_known" => run.fwhm_known,
            "untimed_scans" => run.notes.untimed,
            "merged_scans" => run.notes.merged,
            "mobility" => run.notes.mobility,
            "windows" => run.notes.joined.windows,
            "inner_scans" => run.notes.joined.left_out,
        ))
    }

    /// How far apart the centroids of one strong ion may lie from their centre, in peak widths.
    fn mz_tolerance(&self) -> f32 {
        self.0.maps.iter().map(|(_, noise)| noise.least_tolerance()).fold(0.0, f32::max)
    }

    fn channels(&self) -> Vec<(&'static str, Option<f64>)> {
        channel_names(&self.0.maps)
    }

    /// Write the file that `Centroids` reads.
    fn save(&self, py: Python<'_>, path: PathBuf) -> PyResult<()> {
        Ok(py.detach(|| mzloom_signal::archive::save(&path, &self.0.maps))?)
    }

    /// The total-ion and base-peak chromatograms.
    fn totals<'py>(&self, py: Python<'py>, channel: usize) -> PyResult<Table<'py>> {
        let (map, _) = self.channel(channel)?;
        let rows: Vec<_> = map.rt.iter().zip(py.detach(|| map.totals())).collect();
        Ok(table!(py, row in rows, "rt" => *row.0, "total" => row.1.0, "base_peak" => row.1.1))
    }

    fn headers<'py>(&self, py: Python<'py>) -> PyResult<Table<'py>> {
        headers(py, &self.0.headers)
    }

    /// A sample of a channel with its scans out of order, and how many points each stands for.
    fn shuffled(&self, channel: usize, peaks: Table<'_>) -> PyResult<Option<(Self, f64)>> {
        let (py, peaks) = (peaks.py(), peaks_of(&self.channel(channel)?.0, &peaks)?);
        Ok(py.detach(|| self.0.shuffled(channel, &peaks)).map(|(run, weight)| (Self(run), weight)))
    }

    fn resample<'py>(
        &self,
        py: Python<'py>,
        channel: usize,
        mz: (f64, f64),
        rt: (f64, f64),
        settings: ResampleSettings,
    ) -> PyResult<Table<'py>> {
        let (map, _) = self.channel(channel)?;
        let region = py.detach(|| {
            Grid::new(map, self.0.fwhm_rt, &settings.sampling()).region(mz.0..=mz.1, rt.0..=rt.1)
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
        let (map, noise) = self.channel(channel)?;
        let PeakLimits { min_scans, max_peaks, keep_truncated } = limits;
        let settings =
            PeakSettings { sampling: resample.sampling(), min_scans, max_peaks, keep_truncated };
        let peaks = pool.run(py, || peaks::find(map, noise, self.0.fwhm_rt, &settings));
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
        let (py, (map, noise)) = (peaks.py(), self.channel(channel)?);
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

/// Each channel's polarity and FAIMS voltage.
pub fn channel_names(maps: &[(IonMap, Noise)]) -> Vec<(&'static str, Option<f64>)> {
    maps.iter().map(|(map, _)| (map.channel.polarity.name(), map.channel.faims_cv)).collect()
}
