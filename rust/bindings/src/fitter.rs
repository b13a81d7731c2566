//! Fitting ions in one run.

use mzloom_ions::calibration::Calibration;
use mzloom_ions::extraction::{Alignment, extract};
use mzloom_ions::fitter;
use mzloom_ions::placement::{Psm, place};
use mzloom_ions::score::Weights;
use mzloom_ions::targeted::{self, Peak};
use mzloom_signal::extract::IsotopeErrors;
use numpy::IntoPyArray;
use pyo3::prelude::*;

use crate::centroids::{Centroids, HitRules};
use crate::columns::{Table, dict, rows, slices};
use crate::ions::{Curves, Ions, Library, chosen_table, donors, fits_table};
use crate::pool::Pool;

/// The fields of [`IsotopeErrors`], in order.
type Errors = (f32, f32, f32, f32);

#[pyclass(frozen, module = "mzloom._core")]
pub struct Fitter {
    #[pyo3(get)]
    centroids: Py<Centroids>,
    channels: Vec<(u32, f32)>,
    fwhm_rt: f32,
    is_symmetric: bool,
    measured: Option<(Curves, Errors)>,
}

impl Fitter {
    fn get(&self) -> fitter::Fitter<'_> {
        let (curves, errors) = self.measured.clone().unzip();
        let (rt, mz, scatter) = curves.unwrap_or_default();
        fitter::Fitter {
            maps: &self.centroids.get().0,
            channels: &self.channels,
            fwhm_rt: self.fwhm_rt,
            is_symmetric: self.is_symmetric,
            calibration: Calibration { rt, mz, scatter },
            errors: errors.map(|(ion_ppm, isotope_ppm, log_ratio, heavy)| IsotopeErrors {
                ion_ppm,
                isotope_ppm,
                log_ratio,
                heavy,
            }),
        }
    }
}

fn peaks(table: &Table) -> PyResult<Vec<Peak>> {
    Ok(rows!(table => Peak { apex, sigma, tail, ppm }))
}

#[pymethods]
impl Fitter {
    /// `channels` are the codes of the centroids' channels, and `measured` is from `place`.
    #[new]
    fn new(
        py: Python<'_>,
        centroids: Py<Centroids>,
        channels: Vec<u32>,
        fwhm_rt: f32,
        is_symmetric: bool,
        measured: Option<(Curves, Errors)>,
    ) -> Self {
        let ceilings = centroids.get().0.iter().map(|(map, _)| map.highest_intensity());
        let channels = py.detach(|| channels.into_iter().zip(ceilings).collect());
        Self { centroids, channels, fwhm_rt, is_symmetric, measured }
    }

    /// The `fits` are row for row, and have the PSM's `signal` too.
    fn place<'py>(
        &self,
        pool: &Pool,
        psms: Table<'py>,
        recalibrate: bool,
        fits_neighbours: bool,
    ) -> PyResult<Table<'py>> {
        let (py, ions) = (psms.py(), Ions::new(&psms)?);
        let psms = rows!(&psms => Psm { rt, trusted, precursor_ppm });
        let placed =
            pool.run(py, || place(&self.get(), &ions.get(), &psms, recalibrate, fits_neighbours));
        let fits = fits_table(py, &placed.fits)?;
        fits.set_item("signal", placed.signals.into_pyarray(py))?;
        let Calibration { rt, mz, scatter } = placed.calibration;
        let IsotopeErrors { ion_ppm, isotope_ppm, log_ratio, heavy } = placed.errors;
        Ok(dict!(py,
            "fits" => fits,
            "curves" => (rt, mz, scatter),
            "errors" => (ion_ppm, isotope_ppm, log_ratio, heavy),
            "mz_error_ppm" => placed.mz_error_ppm,
            "sigma_ppm" => self.get().sigma_ppm(),
        ))
    }

    /// The fits, and the decoy positions of an ion. `alignment` is the knots and their scatter.
    fn extract<'py>(
        &self,
        pool: &Pool,
        library: &Library,
        own: Table<'py>,
        alignment: (Vec<f64>, Vec<f64>, f32),
        transfers: bool,
    ) -> PyResult<(Table<'py>, u8)> {
        let (py, donors) = (own.py(), donors(&own)?);
        let alignment = Alignment { rt: &alignment.0, aligned: &alignment.1, scatter: alignment.2 };
        let (fits, positions) = pool.run(py, || {
            library.with(|library| extract(&self.get(), library, &donors, &alignment, transfers))
        });
        Ok((fits_table(py, &fits)?, positions))
    }

    /// Both tables are of ions with peaks. `limits` are the error of the time, and the FDR.
    fn companions<'py>(
        &self,
        pool: &Pool,
        wanted: Table<'py>,
        accepted: Table<'py>,
        weights: Vec<Vec<f64>>,
        limits: (f32, Option<f32>),
    ) -> PyResult<Table<'py>> {
        let (py, weights) = (wanted.py(), Weights(weights));
        let (ions, under) = (Ions::new(&wanted)?, peaks(&wanted)?);
        let (owners, owned) = (Ions::new(&accepted)?, peaks(&accepted)?);
        let found = pool.run(py, || {
            let (wanted, accepted) =
                ((&ions.get()[..], &under[..]), (&owners.get()[..], &owned[..]));
            targeted::companions(&self.get(), wanted, accepted, &weights, limits)
        });
        chosen_table(py, &found)
    }

    /// The ions have their listed `rt`.
    fn listed<'py>(
        &self,
        pool: &Pool,
        wanted: Table<'py>,
        window: f64,
        rules: HitRules,
        recalibrate: bool,
    ) -> PyResult<Table<'py>> {
        slices!(&wanted, rt: f64);
        let (py, ions, (rules, isotopes)) = (wanted.py(), Ions::new(&wanted)?, rules.parts());
        let found = pool.run(py, || {
            targeted::listed(
                &self.get(),
                (&ions.get(), rt),
                window,
                (&rules, isotopes),
                recalibrate,
            )
        });
        chosen_table(py, &found)
    }
}
