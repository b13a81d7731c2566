//! Search results.

use std::path::PathBuf;

use mzloom_formats::psms;
use numpy::IntoPyArray;
use pyo3::prelude::*;

use crate::columns::{Table, dict, table};
use crate::input_error;

/// Missing numbers are NaN and missing flags -1. A hit's proteins are joined by line breaks.
#[pyfunction]
pub fn read_psms(py: Python<'_>, path: PathBuf) -> PyResult<Table<'_>> {
    let found = py.detach(|| psms::read(&path)).map_err(input_error)?;
    let flag = |value: Option<bool>| value.map_or(-1, i8::from);
    let queries = table!(py, query in found.queries,
        "scan" => query.scan.map_or(f64::NAN, |scan| scan as f64),
        "rt" => query.rt.unwrap_or(f64::NAN),
        "feature" => query.feature.map_or(f64::NAN, |feature| feature.0.into()),
        "feature_rt" => query.feature.map_or(f64::NAN, |feature| feature.1),
    );
    queries
        .set_item("source", found.queries.iter().map(|query| &query.source).collect::<Vec<_>>())?;
    queries.set_item(
        "spectrum",
        found.queries.iter().map(|query| &query.spectrum).collect::<Vec<_>>(),
    )?;
    queries
        .set_item("title", found.queries.iter().map(|query| &query.title).collect::<Vec<_>>())?;
    let hits = table!(py, hit in found.hits,
        "query" => hit.query as u32,
        "charge" => hit.charge.map_or(f64::NAN, f64::from),
        "precursor_mz" => hit.precursor_mz.unwrap_or(f64::NAN),
        "stated_mass" => hit.mass.unwrap_or(f64::NAN),
        "rank" => hit.rank.map_or(f64::NAN, f64::from),
        "decoy" => flag(hit.decoy),
        "passes" => flag(hit.passes),
    );
    hits.set_item("peptide", found.hits.iter().map(|hit| &hit.peptide).collect::<Vec<_>>())?;
    for (side, name) in ["before", "after"].into_iter().enumerate() {
        hits.set_item(name, found.hits.iter().map(|hit| &hit.flanks[side]).collect::<Vec<_>>())?;
    }
    hits.set_item("stated_sites", found.hits.iter().map(|hit| &hit.sites).collect::<Vec<_>>())?;
    hits.set_item("fault", found.hits.iter().map(|hit| hit.fault).collect::<Vec<_>>())?;
    hits.set_item("adduct", found.hits.iter().map(|hit| &hit.adduct).collect::<Vec<_>>())?;
    hits.set_item(
        "proteins",
        found.hits.iter().map(|hit| hit.proteins.join("\n")).collect::<Vec<_>>(),
    )?;
    let scores: Vec<_> =
        found.scores.into_iter().map(|(name, values)| (name, values.into_pyarray(py))).collect();
    Ok(dict!(py,
        "format" => found.format,
        "sources" => found.sources,
        "queries" => queries,
        "hits" => hits,
        "scores" => scores,
        "main_scores" => found.main_scores,
    ))
}

#[pyfunction]
pub fn root_element(py: Python<'_>, path: PathBuf) -> PyResult<String> {
    py.detach(|| psms::root_element(&path)).map_err(input_error)
}
