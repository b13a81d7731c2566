//! Peptidoforms, which cross as one text with a line for each.

use std::collections::BTreeMap;

use mzloom_ions::peptides::{self, Part, Parts};
use numpy::IntoPyArray;
use pyo3::prelude::*;

use crate::columns::{Table, dict, table};

fn parts(known: &BTreeMap<String, Part>) -> Parts<'_> {
    Parts::new(known.iter().map(|(name, part)| (name.as_str(), *part)))
}

#[pyfunction]
pub fn tags(lines: &str) -> Vec<&str> {
    peptides::tags(lines).into_iter().collect()
}

/// `known` has each residue and tag, and `ends` is what the termini add.
#[pyfunction]
pub fn compositions<'py>(
    py: Python<'py>,
    lines: &str,
    known: BTreeMap<String, Part>,
    ends: Part,
) -> PyResult<Table<'py>> {
    let parts = parts(&known);
    let sums: Vec<_> =
        py.detach(|| lines.lines().map(|form| parts.composition(form, ends)).collect());
    let atoms = |count: f64| count.max(0.0) as f32;
    Ok(table!(py, sum in sums,
        "mass" => sum[0],
        "carbon" => atoms(sum[1]),
        "hydrogen" => atoms(sum[2]),
        "nitrogen" => atoms(sum[3]),
        "oxygen" => atoms(sum[4]),
        "sulfur" => atoms(sum[5]),
    ))
}

/// All the `residues`, end to end, and where each peptidoform's `ends`.
#[pyfunction]
pub fn residue_masses<'py>(
    py: Python<'py>,
    lines: &str,
    known: BTreeMap<String, Part>,
) -> PyResult<Table<'py>> {
    let (parts, mut masses) = (parts(&known), Vec::new());
    let add = |form| {
        parts.residue_masses(form, &mut masses);
        masses.len() as u32
    };
    let ends: Vec<_> = py.detach(|| lines.lines().map(add).collect());
    Ok(dict!(py, "residues" => masses.into_pyarray(py), "ends" => ends.into_pyarray(py)))
}
