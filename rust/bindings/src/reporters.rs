//! Reporter ions, and the share of SPS ions that are a peptide's.

use std::path::PathBuf;

use mzloom_signal::purity::sps_share;
use mzloom_signal::reporters::{Regions, Sightings};
use numpy::{IntoPyArray, PyArray1};
use pyo3::prelude::*;

use crate::columns::{Table, slices, table};
use crate::input_error;
use crate::pool::Pool;
use crate::spectra::ReadSettings;

/// A row for each MS level from 2 on.
pub fn sightings<'py>(py: Python<'py>, levels: &[Sightings]) -> PyResult<Table<'py>> {
    Ok(table!(py, row in levels,
        "spectra" => row.spectra,
        "tmt" => row.tmt,
        "itraq" => row.itraq,
        "whole_tmt" => row.whole_tags[0],
        "whole_tmtpro" => row.whole_tags[1],
        "heavy_reporters" => row.heavy_reporters,
    ))
}

#[pyclass(frozen, module = "mzloom._core")]
pub struct ReporterRegions(Regions);

#[pymethods]
impl ReporterRegions {
    #[new]
    fn new(py: Python<'_>, pool: &Pool, path: PathBuf, read: ReadSettings) -> PyResult<Self> {
        pool.run(py, || Regions::read(&path, &read.filter(true))).map(Self).map_err(input_error)
    }

    /// A row for each MSn spectrum. `identifying` is another row, or -1. The spectra's SPS masses
    /// stand end to end in `sps_mz`.
    fn spectra<'py>(&self, py: Python<'py>) -> PyResult<Table<'py>> {
        let Regions { headers, noise, .. } = &self.0;
        let (sources, identifying) = py.detach(|| (self.0.sources(), self.0.identifying()));
        let table = table!(py, header in headers,
            "ms_level" => header.level,
            "isolation_lower" => header.precursor.isolation.map_or(f64::NAN, |window| window.0),
            "isolation_upper" => header.precursor.isolation.map_or(f64::NAN, |window| window.1),
            "n_sps" => header.sps.len() as u32,
        );
        let rows = identifying.iter().map(|row| row.map_or(-1, |row| row as i64));
        let sps = headers.iter().flat_map(|header| header.sps.iter().copied());
        table.set_item("spectrum", headers.iter().map(|header| &header.id).collect::<Vec<_>>())?;
        table.set_item("noise", PyArray1::from_slice(py, noise))?;
        table.set_item("is_source", sources.into_pyarray(py))?;
        table.set_item("identifying", PyArray1::from_iter(py, rows))?;
        table.set_item("sps_mz", PyArray1::from_iter(py, sps))?;
        Ok(table)
    }

    /// The offset and the scatter of the reporters' m/z, in Th.
    fn errors(&self, py: Python<'_>, reporters: Vec<f32>) -> Option<(f32, f32)> {
        py.detach(|| self.0.errors(&reporters)).map(|errors| (errors.offset, errors.scatter))
    }

    fn intensities<'py>(
        &self,
        py: Python<'py>,
        places: Vec<f32>,
        tolerance: f32,
    ) -> Bound<'py, PyArray1<f32>> {
        py.detach(|| self.0.intensities(&places, tolerance)).into_pyarray(py)
    }
}

/// A PSM has `length` of the `residues` from `start` on, and `n_sps` of `sps_mz` from `sps_start`.
#[pyfunction]
pub fn sps_shares<'py>(psms: Table<'py>) -> PyResult<Bound<'py, PyArray1<f64>>> {
    slices!(&psms, charge: u8, start: u32, length: u32, residues: f64);
    slices!(&psms, sps_start: u32, n_sps: u32, sps_mz: f64);
    let one = |at: usize| {
        let own = &residues[start[at] as usize..][..length[at] as usize];
        sps_share(own, charge[at], &sps_mz[sps_start[at] as usize..][..n_sps[at] as usize])
    };
    Ok(psms.py().detach(|| (0..charge.len()).map(one).collect::<Vec<_>>()).into_pyarray(psms.py()))
}
