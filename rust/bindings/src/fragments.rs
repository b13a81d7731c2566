//! Fragment spectra, how well peptides explain them, and mass shifts placed by them.

use std::path::PathBuf;

use mzloom_signal::fragments;
use mzloom_signal::localize::{Matcher, Psm, Series};
use numpy::IntoPyArray;
use pyo3::prelude::*;
use rayon::prelude::*;

use crate::columns::{Table, slices, table};
use crate::input_error;
use crate::pool::Pool;
use crate::spectra::{ReadSettings, headers};

#[pyclass(frozen, module = "mzloom._core")]
pub struct Fragments(pub fragments::Fragments);

#[pymethods]
impl Fragments {
    #[new]
    #[pyo3(signature = (pool, path, read = None))]
    fn new(
        py: Python<'_>,
        pool: &Pool,
        path: PathBuf,
        read: Option<ReadSettings>,
    ) -> PyResult<Self> {
        let filter = read.map(|read| read.filter(true)).unwrap_or_default();
        pool.run(py, || fragments::Fragments::read(&path, &filter)).map(Self).map_err(input_error)
    }

    /// With `scan`, which is 0 where the file states none.
    fn headers<'py>(&self, py: Python<'py>) -> PyResult<Table<'py>> {
        let table = headers(py, &self.0.headers)?;
        let scans: Vec<_> = self.0.headers.iter().map(|header| header.scan.unwrap_or(0)).collect();
        table.set_item("scan", scans.into_pyarray(py))?;
        Ok(table)
    }

    /// The peaks of all spectra, end to end. A spectrum has as many as `counts` says.
    fn peaks<'py>(&self, py: Python<'py>) -> PyResult<Table<'py>> {
        let all: Vec<_> = self.0.spectra.iter().flatten().collect();
        let table = table!(py, peak in all, "mz" => peak.mz, "intensity" => peak.intensity);
        let counts: Vec<_> = self.0.spectra.iter().map(|peaks| peaks.len() as i64).collect();
        table.set_item("counts", counts.into_pyarray(py))?;
        Ok(table)
    }

    /// Row for row, by b and y ions.
    fn quality<'py>(&self, pool: &Pool, psms: Table<'py>, tolerance: f64) -> PyResult<Table<'py>> {
        let (py, matcher) = (psms.py(), Matcher { series: series("by"), tolerance });
        let found: Vec<_> = self.with(&psms, |psms| {
            pool.run(py, || psms.par_iter().map(|psm| matcher.quality(psm)).collect())
        })?;
        Ok(table!(py, row in found,
            "b_evidence" => row.n_terminal,
            "y_evidence" => row.c_terminal,
            "losses" => row.losses,
            "correlation" => row.correlation,
            "top_peaks" => row.top_peaks,
            "bonds" => row.bonds,
            "paired_bonds" => row.paired_bonds,
        ))
    }

    /// The singly charged b and y ions of all the PSMs that have a peak, and those peaks.
    fn matched_ions<'py>(&self, psms: Table<'py>, tolerance: f64) -> PyResult<Table<'py>> {
        let (py, matcher) = (psms.py(), Matcher { series: series("by"), tolerance });
        let found: Vec<_> = self.with(&psms, |psms| {
            py.detach(|| psms.iter().flat_map(|psm| matcher.matched_ions(psm)).collect())
        })?;
        Ok(table!(py, row in found, "ion_mz" => row.0, "peak_mz" => row.1))
    }

    fn resolved(&self, py: Python<'_>) -> bool {
        py.detach(|| self.0.resolved())
    }

    fn tolerance(&self, psms: Table<'_>, ions: &str) -> PyResult<Option<f64>> {
        let py = psms.py();
        self.with(&psms, |psms| py.detach(|| Matcher::measure_tolerance(&series(ions), psms)))
    }

    /// `pairs` has, for each of the PSMs' `group`s, the pairs of masses to place.
    fn placements<'py>(
        &self,
        pool: &Pool,
        psms: Table<'py>,
        pairs: Vec<Vec<[f64; 2]>>,
        ions: &str,
        tolerance: f64,
    ) -> PyResult<Table<'py>> {
        let (py, matcher) = (psms.py(), Matcher { series: series(ions), tolerance });
        slices!(&psms, group: u32);
        let one = |(row, psm): (usize, &Psm)| {
            let placements = matcher.placements(psm, &pairs[group[row] as usize]);
            placements.into_iter().map(move |placement| (row, placement))
        };
        let found: Vec<_> = self.with(&psms, |psms| {
            pool.run(py, || psms.par_iter().enumerate().flat_map_iter(one).collect())
        })?;
        Ok(table!(py, row in found,
            "row" => row.0 as u32,
            "pair" => row.1.pair as u32,
            "residue" => row.1.sites[0] as i16,
            "other_residue" => row.1.sites[1] as i16,
            "evidence" => row.1.score,
            "matched" => row.1.matched,
        ))
    }
}

impl Fragments {
    /// A PSM has the `length` residues that start at `start` in `residues`.
    fn with<T>(&self, table: &Table, work: impl FnOnce(&[Psm]) -> T) -> PyResult<T> {
        slices!(table, spectrum_row: u32, charge: u8, start: u32, length: u32, residues: f64);
        let psm = |i: usize| Psm {
            residues: &residues[start[i] as usize..][..length[i] as usize],
            charge: charge[i],
            peaks: &self.0.spectra[spectrum_row[i] as usize],
        };
        Ok(work(&(0..charge.len()).map(psm).collect::<Vec<_>>()))
    }
}

fn series(names: &str) -> Vec<Series> {
    names.chars().filter_map(Series::from_name).collect()
}
