//! The objects that Sage returns, as columns. Reading them needs the GIL.

use mzloom_ions::searched::{Database, Modification, Peptide};
use pyo3::intern;
use pyo3::prelude::*;

use crate::columns::{Table, table};

macro_rules! get {
    ($object:expr, $name:literal) => {
        $object.getattr(intern!($object.py(), $name))?
    };
}

/// `found` has a list of candidates for each spectrum, whose identifier is its row.
#[pyfunction]
pub fn sage_hits<'py>(py: Python<'py>, found: Vec<Vec<Bound<'py, PyAny>>>) -> PyResult<Table<'py>> {
    let read = |hit: &Bound<PyAny>| -> PyResult<([u32; 6], [f32; 4])> {
        let counts = [
            get!(hit, "spec_id").extract::<String>()?.parse()?,
            get!(get!(hit, "peptide_idx"), "idx").extract()?,
            get!(hit, "charge").extract()?,
            get!(hit, "matched_peaks").extract()?,
            get!(hit, "longest_y").extract()?,
            get!(hit, "missed_cleavages").extract()?,
        ];
        let scores = [
            get!(hit, "isotope_error").extract()?,
            get!(hit, "hyperscore").extract()?,
            get!(hit, "matched_intensity_pct").extract()?,
            get!(hit, "average_ppm").extract()?,
        ];
        Ok((counts, scores))
    };
    let hits = found.iter().flatten().map(read).collect::<PyResult<Vec<_>>>()?;
    Ok(table!(py, hit in hits,
        "spectrum_row" => hit.0[0],
        "peptide" => i64::from(hit.0[1]),
        "charge" => hit.0[2] as i8,
        "matched_peaks" => hit.0[3] as i16,
        "longest_y" => hit.0[4] as i16,
        "missed_cleavages" => hit.0[5] as i8,
        "isotope_error" => hit.1[0],
        "hyperscore" => hit.1[1],
        "matched_intensity_pct" => hit.1[2],
        "average_ppm" => hit.1[3],
    ))
}

/// Gives Sage's peptides their names.
#[pyclass(frozen, module = "mzloom._core")]
pub struct SearchedDatabase(Database);

#[pymethods]
impl SearchedDatabase {
    /// A modification is its mass, residue, terminus and tag, and whether it is variable.
    #[new]
    fn new(
        sequences: Vec<String>,
        as_searched: Vec<String>,
        modifications: Vec<(f32, String, String, String, bool)>,
    ) -> Self {
        let describe =
            |(mass, residue, end, tag, is_variable): (f32, String, String, _, _)| Modification {
                mass,
                residue: residue.bytes().next(),
                end: end.bytes().next(),
                tag,
                is_variable,
            };
        let modifications = modifications.into_iter().map(describe).collect();
        Self(Database { sequences, as_searched, modifications })
    }

    /// The peptides of these `numbers` in Sage's `index`, which is indexed by a `key` of a number.
    /// `proteins` are row numbers, end to end; a peptide has `n_proteins` of them.
    fn peptides<'py>(
        &self,
        index: Bound<'py, PyAny>,
        key: Bound<'py, PyAny>,
        numbers: Vec<u32>,
    ) -> PyResult<Table<'py>> {
        let read = |&number: &u32| -> PyResult<(Peptide, bool)> {
            let peptide = index.get_item(key.call1((number,))?)?;
            let names: Vec<String> = get!(peptide, "proteins").extract()?;
            let row =
                |name: &String| name.trim_start_matches(|it: char| !it.is_ascii_digit()).parse();
            let mut proteins = names.iter().map(row).collect::<Result<Vec<u32>, _>>()?;
            proteins.sort_unstable();
            proteins.dedup();
            let found = Peptide {
                sequence: get!(peptide, "sequence").extract()?,
                added: get!(peptide, "modifications").extract()?,
                ends: [get!(peptide, "n_term").extract()?, get!(peptide, "c_term").extract()?],
                decoy: get!(peptide, "decoy").extract()?,
                proteins,
            };
            Ok((found, get!(peptide, "semi_enzymatic").extract()?))
        };
        let (py, found) = (index.py(), numbers.iter().map(read).collect::<PyResult<Vec<_>>>()?);
        let named: Vec<_> =
            py.detach(|| found.iter().map(|row| self.0.peptidoform(&row.0)).collect());
        let table = table!(py, row in found,
            "decoy" => row.0.decoy,
            "is_semi" => row.1,
            "n_proteins" => row.0.proteins.len() as u32,
        );
        table.update(table!(py, row in named, "n_variable" => row.1).as_mapping())?;
        table.set_item("peptidoform", named.iter().map(|row| &row.0).collect::<Vec<_>>())?;
        let proteins = found.iter().flat_map(|row| row.0.proteins.iter().copied());
        table.set_item("proteins", numpy::PyArray1::from_iter(py, proteins))?;
        Ok(table)
    }
}
