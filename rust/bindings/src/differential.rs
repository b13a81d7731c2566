//! Linear models of rows, and proteins' changes. Matrices cross as flat arrays, row by row.

use mzloom_cohort::change::{Ion, posterior};
use mzloom_cohort::linear::{Design, Fit};
use numpy::{IntoPyArray, PyArray1};
use pyo3::prelude::*;
use rayon::prelude::*;

use crate::columns::{Table, dict, slices};
use crate::pool::Pool;

#[pyfunction]
pub fn fit_rows<'py>(pool: &Pool, rows: Table<'py>, design: Table<'py>) -> PyResult<Table<'py>> {
    slices!(&rows, values: f64);
    slices!(&design, columns: f64, blocks: u32, contrasts: f64);
    let (py, design) = (rows.py(), Design { columns, blocks, contrasts });
    let fits: Vec<Fit> =
        pool.run(py, || values.par_chunks(blocks.len()).map(|row| design.fit(row)).collect());
    let contrasts = || fits.iter().flat_map(|fit| &fit.contrasts);
    Ok(dict!(py,
        "estimates" => PyArray1::from_iter(py, contrasts().map(|contrast| contrast.0)),
        "unit_errors" => PyArray1::from_iter(py, contrasts().map(|contrast| contrast.1)),
        "variances" => PyArray1::from_iter(py, fits.iter().map(|fit| fit.variance)),
        "degrees" => PyArray1::from_iter(py, fits.iter().map(|fit| fit.degrees as f64)),
    ))
}

/// `bounds` are each protein's first row, and then the number of rows.
#[pyfunction]
pub fn shared_residuals<'py>(
    pool: &Pool,
    rows: Table<'py>,
    design: Table<'py>,
) -> PyResult<Bound<'py, PyArray1<f64>>> {
    slices!(&rows, values: f64, weights: f64, bounds: i64);
    slices!(&design, columns: f64, blocks: u32, contrasts: f64);
    let (design, count) = (Design { columns, blocks, contrasts }, blocks.len());
    let one = |ends: &[i64]| {
        let (start, end) = (ends[0] as usize, ends[1] as usize);
        design.shared_residuals(&values[start * count..end * count], &weights[start..end])
    };
    let shared: Vec<f64> =
        pool.run(rows.py(), || bounds.par_windows(2).flat_map_iter(one).collect());
    Ok(shared.into_pyarray(rows.py()))
}

/// `bounds` are as for `shared_residuals`, and `guess` has a value for each protein.
#[pyfunction]
pub fn change_posteriors<'py>(pool: &Pool, ions: Table<'py>) -> PyResult<Table<'py>> {
    slices!(&ions, change: f64, error: f64, degrees: f64, loss_odds: f64, loss_slope: f64);
    slices!(&ions, bounds: i64, guess: f64);
    let ion = |i: usize| Ion {
        change: change[i],
        error: error[i],
        degrees: degrees[i],
        loss_odds: loss_odds[i],
        loss_slope: loss_slope[i],
    };
    let one = |(ends, &guess): (&[i64], &f64)| {
        posterior(&(ends[0] as usize..ends[1] as usize).map(ion).collect::<Vec<_>>(), guess)
    };
    let py = ions.py();
    let (grid, masses): (Vec<_>, Vec<_>) =
        pool.run(py, || bounds.par_windows(2).zip(guess).map(one).unzip());
    Ok(dict!(py,
        "grid" => grid.concat().into_pyarray(py),
        "masses" => masses.concat().into_pyarray(py),
    ))
}

/// The weights, and then the intercept. `rows` has `values`, row after row, and `is_positive`.
#[pyfunction]
pub fn fit_logistic(rows: Table<'_>, prior: Vec<f64>) -> PyResult<Vec<f64>> {
    slices!(&rows, values: f32, is_positive: bool);
    Ok(rows.py().detach(|| mzloom_cohort::logistic::fit(values, is_positive, &prior)))
}
