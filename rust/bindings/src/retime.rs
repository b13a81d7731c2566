//! Retention times in XML files, and .raw files written as mzML with other times.

use std::path::PathBuf;

use mzloom_formats::{retime, spectra};
use numpy::PyReadonlyArray1;
use pyo3::prelude::*;

use crate::columns::{Table, table};
use crate::input_error;
use crate::pool::Pool;

#[pyfunction]
pub fn read_times(py: Python<'_>, path: PathBuf) -> PyResult<Table<'_>> {
    let times = py.detach(|| retime::times(&path)).map_err(input_error)?;
    Ok(table!(py, time in times, "rt" => time.seconds, "queries" => time.queries))
}

#[pyfunction]
pub fn write_times(
    path: PathBuf,
    target: PathBuf,
    times: PyReadonlyArray1<f64>,
    originals: bool,
) -> PyResult<()> {
    let (py, times) = (times.py(), times.as_slice()?);
    py.detach(|| retime::rewrite(&path, &target, times, originals)).map_err(input_error)
}

#[pyfunction]
pub fn write_mzml(
    pool: &Pool,
    path: PathBuf,
    target: PathBuf,
    times: PyReadonlyArray1<f64>,
    originals: bool,
) -> PyResult<()> {
    let (py, times) = (times.py(), times.as_slice()?);
    pool.run(py, || spectra::write_mzml(&path, &target, times, originals)).map_err(input_error)
}
