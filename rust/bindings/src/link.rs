//! Links from fragment spectra to peaks and features.

use mzloom_signal::link::{Ms1Peak, Precursor, nearest};
use numpy::{IntoPyArray, PyArray1};
use pyo3::prelude::*;

use crate::columns::{Table, slices};

/// For each event, the row of its peak, or -1.
#[pyfunction]
pub fn link<'py>(
    peaks: Table<'py>,
    events: Table<'py>,
    n_sigma_mz: f64,
    n_sigma_rt: f64,
) -> PyResult<Bound<'py, PyArray1<i64>>> {
    let py = peaks.py();
    slices!(&peaks, mz: f64, rt: f64, sigma_mz: f32, sigma_rt: f32, rt_start: f64, rt_end: f64, channel: u32, charge: i8);
    let peak = |i: usize| Ms1Peak {
        rt: rt[i],
        sigma_mz: sigma_mz[i],
        sigma_rt: sigma_rt[i],
        bounds: rt_start[i]..=rt_end[i],
        channel: channel[i],
        charge: charge[i],
    };
    let peaks_mz = mz;
    slices!(&events, mz: f64, rt: f64, channel: u32, charge: i8);
    let row = |i: usize| {
        let precursor = Precursor { mz: mz[i], rt: rt[i], channel: channel[i], charge: charge[i] };
        nearest(peaks_mz, peak, &precursor, n_sigma_mz, n_sigma_rt).map_or(-1, |row| row as i64)
    };
    let rows = py.detach(|| {
        // In order of m/z, each search passes the peaks that the last one left in the cache.
        let (mut order, mut rows): (Vec<_>, _) = ((0..mz.len()).collect(), vec![-1; mz.len()]);
        order.sort_unstable_by(|&a, &b| mz[a].total_cmp(&mz[b]));
        order.into_iter().for_each(|event| rows[event] = row(event));
        rows
    });
    Ok(rows.into_pyarray(py))
}
