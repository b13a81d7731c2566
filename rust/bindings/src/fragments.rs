//! Fragment spectra, how well peptides explain them, and masses placed by them.

use std::path::PathBuf;

use mzloom_formats::spectra::Analyzer;
use mzloom_signal::fragments::{self, Fragment};
use mzloom_signal::localize::{Matcher, Psm, Series};
use mzloom_signal::sites::Candidate;
use numpy::IntoPyArray;
use pyo3::prelude::*;
use pyo3::types::PyString;
use rayon::prelude::*;

use crate::columns::{Table, rows, slices, table};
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

    /// With `scan`, which is 0 where the file states none, and the names of the `ions` to expect.
    fn headers<'py>(&self, py: Python<'py>) -> PyResult<Table<'py>> {
        let table = headers(py, &self.0.headers)?;
        let scans: Vec<_> = self.0.headers.iter().map(|header| header.scan.unwrap_or(0)).collect();
        table.set_item("scan", scans.into_pyarray(py))?;
        let ions = self.0.headers.iter().map(|header| Series::names_for(header.activation));
        table.set_item("ions", ions.map(|it| PyString::intern(py, it)).collect::<Vec<_>>())?;
        let is_trap = self.0.headers.iter().map(|it| it.analyzer == Some(Analyzer::Quad));
        table.set_item("is_trap", is_trap.collect::<Vec<_>>().into_pyarray(py))?;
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

    /// Row for row, by the ions of each spectrum's activation.
    fn quality<'py>(&self, pool: &Pool, psms: Table<'py>, tolerance: f64) -> PyResult<Table<'py>> {
        let py = psms.py();
        slices!(&psms, spectrum_row: u32);
        let matcher = |row: usize| self.matcher(spectrum_row[row], tolerance);
        let found: Vec<_> = self.with(&psms, |psms| {
            let one = |(row, psm): (usize, &Psm)| matcher(row).quality(psm);
            pool.run(py, || psms.par_iter().enumerate().map(one).collect())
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

    /// The singly charged ions of all the PSMs that have a peak, and those peaks.
    fn matched_ions<'py>(&self, psms: Table<'py>, tolerance: f64) -> PyResult<Table<'py>> {
        let py = psms.py();
        slices!(&psms, spectrum_row: u32);
        let matcher = |row: usize| self.matcher(spectrum_row[row], tolerance);
        let found: Vec<_> = self.with(&psms, |psms| {
            let one = |(row, psm): (usize, &Psm)| matcher(row).matched_ions(psm);
            py.detach(|| psms.iter().enumerate().flat_map(one).collect())
        })?;
        Ok(table!(py, row in found, "ion_mz" => row.0, "peak_mz" => row.1))
    }

    fn resolved(&self, py: Python<'_>) -> bool {
        py.detach(|| self.0.resolved())
    }

    fn tolerance(&self, psms: Table<'_>, ions: &str) -> PyResult<Option<f64>> {
        let py = psms.py();
        self.with(&psms, |psms| py.detach(|| Matcher::measure_tolerance(ions, psms)))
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
        let (py, matcher) = (psms.py(), Matcher::new(ions, tolerance));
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

    /// The probabilities of the `candidates`, which are sorted by the `row` of their PSM, and the
    /// `count` peaks that are best kept of each PSM's spectrum.
    fn localize<'py>(
        &self,
        pool: &Pool,
        psms: Table<'py>,
        candidates: Table<'py>,
        ions: &str,
        tolerance: f64,
        count: usize,
    ) -> PyResult<(Table<'py>, Table<'py>)> {
        let (py, matcher, all) = (psms.py(), Matcher::new(ions, tolerance), sites(&candidates)?);
        slices!(&candidates, row: u32);
        let first = |at: usize| row.partition_point(|&row| (row as usize) < at);
        let one =
            |(at, psm): (usize, &Psm)| matcher.localize(psm, &all[first(at)..first(at + 1)], count);
        let found: Vec<_> = self
            .with(&psms, |psms| pool.run(py, || psms.par_iter().enumerate().map(one).collect()))?;
        let chances: Vec<_> = found.iter().flat_map(|it| &it.probabilities).collect();
        let peaks: Vec<_> = (0_u32..)
            .zip(&found)
            .flat_map(|(row, it)| it.peaks.iter().map(move |peak| (row, peak)))
            .collect();
        Ok((
            table!(py, it in chances, "probability" => it[0], "with_decoys" => it[1]),
            table!(py, it in peaks, "row" => it.0, "mz" => it.1.mz, "intensity" => it.1.intensity),
        ))
    }
}

/// The ion that best explains each of the `peaks`, if any does.
#[pyfunction]
pub fn annotate_peaks<'py>(
    peaks: Table<'py>,
    residues: Vec<f64>,
    charge: u8,
    candidates: Table<'py>,
    ions: &str,
    tolerance: f64,
) -> PyResult<Table<'py>> {
    let (py, peaks) = (peaks.py(), rows!(&peaks => Fragment { mz, intensity, rank }));
    let (psm, sites) = (Psm { residues: &residues, charge, peaks: &peaks }, sites(&candidates)?);
    let found = py.detach(|| Matcher::new(ions, tolerance).annotate(&psm, &sites));
    Ok(table!(py, ion in found,
        "peak" => ion.peak as u32,
        "series" => ion.series as u8,
        "bond" => ion.bond as u16,
        "charge" => ion.charge,
        "loss" => ion.loss,
    ))
}

fn sites(table: &Table) -> PyResult<Vec<Candidate>> {
    Ok(rows!(table => Candidate { kind, position, mass, loss, is_placed, is_decoy }))
}

impl Fragments {
    fn matcher(&self, spectrum: u32, tolerance: f64) -> Matcher {
        Matcher::new(Series::names_for(self.0.headers[spectrum as usize].activation), tolerance)
    }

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
