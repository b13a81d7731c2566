//! Spectra as the file has them.

use std::path::PathBuf;

use mzloom_formats::spectra::{
    Filter, Header, Polarity, Reader, Spectrum, THERMO_FORMAT, summarize,
};
use mzloom_signal::centroid;
use numpy::IntoPyArray;
use pyo3::prelude::*;

use crate::columns::{Table, dict, table};
use crate::input_error;
use crate::pool::Pool;

/// `mzloom.settings.Read`.
#[derive(FromPyObject)]
pub struct ReadSettings {
    min_mz: Option<f64>,
    max_mz: Option<f64>,
    min_rt: Option<f64>,
    max_rt: Option<f64>,
    polarity: String,
}

impl ReadSettings {
    pub fn filter(&self, fragments: bool) -> Filter {
        let range = |low: Option<f64>, high: Option<f64>| {
            low.unwrap_or(f64::NEG_INFINITY)..=high.unwrap_or(f64::INFINITY)
        };
        let polarity = Polarity::from_name(&self.polarity);
        Filter {
            mz: range(self.min_mz, self.max_mz),
            rt: range(self.min_rt, self.max_rt),
            polarity,
            fragments,
            ..Filter::default()
        }
    }
}

/// Missing numbers are NaN, and a missing charge or polarity is 0.
pub fn headers<'py>(py: Python<'py>, headers: &[Header]) -> PyResult<Table<'py>> {
    let table = table!(py, header in headers,
        "index" => header.index,
        "ms_level" => header.level,
        "rt" => header.rt.unwrap_or(f64::NAN),
        "polarity" => header.polarity.map_or(0, |polarity| if polarity == Polarity::Positive { 1i8 } else { -1 }),
        "faims_cv" => header.faims_cv.unwrap_or(f64::NAN),
        "total_ion_current" => header.total_ion_current.unwrap_or(f64::NAN),
        "injection_time" => header.injection_time.unwrap_or(f64::NAN),
        "precursor_mz" => header.precursor.mz.unwrap_or(f64::NAN),
        "precursor_charge" => header.precursor.charge.unwrap_or(0),
        "precursor_intensity" => header.precursor.intensity.unwrap_or(f64::NAN),
    );
    table.set_item("spectrum", headers.iter().map(|header| &header.id).collect::<Vec<_>>())?;
    Ok(table)
}

/// How each spectrum was acquired. Missing numbers are NaN.
fn acquisition<'py>(py: Python<'py>, headers: &[Header]) -> PyResult<Table<'py>> {
    let table = table!(py, header in headers,
        "isolation_lower" => header.precursor.isolation.map_or(f64::NAN, |window| window.0),
        "isolation_upper" => header.precursor.isolation.map_or(f64::NAN, |window| window.1),
        "resolution" => header.resolution.unwrap_or(f64::NAN),
    );
    table.set_item("parent", headers.iter().map(|it| &it.parent).collect::<Vec<_>>())?;
    let sps = headers.iter().map(|it| Some(&it.sps).filter(|sps| !sps.is_empty()));
    table.set_item("sps_mz", sps.collect::<Vec<_>>())?;
    Ok(table)
}

/// A .raw file's other scans come as Thermo's centroids; an ion trap's profile has none.
fn centroided(mut spectrum: Spectrum) -> Spectrum {
    if spectrum.header.profile == Some(true) {
        let peaks = centroid::pick(&spectrum.mz, &spectrum.intensity).0;
        (spectrum.mz, spectrum.intensity) =
            peaks.iter().map(|peak| (f64::from(peak.mz), peak.intensity)).unzip();
    }
    spectrum
}

#[pyfunction]
pub fn read_spectra<'py>(
    py: Python<'py>,
    pool: &Pool,
    path: PathBuf,
    settings: ReadSettings,
    fragments: bool,
) -> PyResult<Table<'py>> {
    let (mut found, mut offsets, mut mz, mut intensity) =
        (Vec::new(), vec![0i64], Vec::new(), Vec::new());
    let read = || {
        let reader = Reader::open(&path)?;
        let is_raw = reader.format() == THERMO_FORMAT;
        reader.for_each(
            &settings.filter(fragments),
            |spectrum| if is_raw { centroided(spectrum) } else { spectrum },
            |spectrum| {
                found.push(spectrum.header);
                mz.extend(spectrum.mz);
                intensity.extend(spectrum.intensity);
                offsets.push(mz.len() as i64);
            },
        )
    };
    pool.run(py, read).map_err(input_error)?;
    Ok(dict!(py,
        "headers" => headers(py, &found)?,
        "acquisition" => acquisition(py, &found)?,
        "offsets" => offsets.into_pyarray(py),
        "mz" => mz.into_pyarray(py),
        "intensity" => intensity.into_pyarray(py),
    ))
}

#[pyfunction]
pub fn summarize_spectra<'py>(py: Python<'py>, pool: &Pool, path: PathBuf) -> PyResult<Table<'py>> {
    let summary = pool.run(py, || summarize(&path)).map_err(input_error)?;
    Ok(dict!(py,
        "format" => summary.format,
        "started" => summary.started,
        "ms1_spectra" => summary.ms1_spectra,
        "msn_spectra" => summary.msn_spectra,
        "other_spectra" => summary.other_spectra,
        "ms1_points" => summary.ms1_points,
        "msn_points" => summary.msn_points,
        "ms1_intensity" => summary.ms1_intensity,
        "ms1_rt_min" => summary.ms1_rt.map(|range| range.0),
        "ms1_rt_max" => summary.ms1_rt.map(|range| range.1),
        "ms1_mz_min" => summary.ms1_mz.map(|range| range.0),
        "ms1_mz_max" => summary.ms1_mz.map(|range| range.1),
        "polarities" => summary.polarities.iter().map(|polarity| polarity.name()).collect::<Vec<_>>(),
        "declared_analyzers" => summary.analyzers.iter().map(|analyzer| analyzer.name()).collect::<Vec<_>>(),
    ))
}

/// `None` for a file that cannot be read too: the stage that reads it names the fault.
#[pyfunction]
pub fn start_time(py: Python<'_>, path: PathBuf) -> Option<String> {
    py.detach(|| Reader::open(&path).and_then(Reader::start_time).ok().flatten())
}
