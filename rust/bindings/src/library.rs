//! Spectral libraries.

use mzloom_formats::library::Reader;
use pyo3::prelude::*;

use crate::columns::{Table, dict, table};
use crate::input_error;

#[pyclass]
pub struct LibraryReader {
    /// The file, as messages name it.
    name: String,
    reader: Reader,
}

#[pymethods]
impl LibraryReader {
    #[new]
    fn new(name: String) -> Self {
        Self { name, reader: Reader::default() }
    }

    /// The entries that these whole lines complete. None stands for the end of the file.
    fn read<'py>(&mut self, py: Python<'py>, text: Option<&str>) -> PyResult<Table<'py>> {
        let piece = py
            .detach(|| match text {
                Some(text) => self.reader.read(text),
                None => self.reader.finish(),
            })
            .map_err(|refusal| input_error(format!("{}, {refusal}", self.name)))?;
        let entries = table!(py, entry in piece.entries,
            "line" => entry.line,
            "precursor_mz" => entry.precursor_mz,
            "end" => entry.end as i64,
        );
        let each = || piece.entries.iter();
        let texts = dict!(py,
            "name" => each().map(|entry| &entry.name).collect::<Vec<_>>(),
            "formula" => each().map(|entry| &entry.formula).collect::<Vec<_>>(),
            "adduct" => each().map(|entry| &entry.adduct).collect::<Vec<_>>(),
            "mode" => each().map(|entry| &entry.mode).collect::<Vec<_>>(),
            "charge" => each().map(|entry| &entry.charge).collect::<Vec<_>>(),
        );
        Ok(dict!(py,
            "entries" => entries,
            "texts" => texts,
            "peaks" => table!(py, peak in piece.peaks, "mz" => peak.0, "intensity" => peak.1),
            "skipped" => piece.skipped.iter().map(|one| (one.reason, &one.place)).collect::<Vec<_>>(),
        ))
    }
}
