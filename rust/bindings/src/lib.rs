//! The `mzloom._core` extension module. It converts arguments and results, and holds no logic.
//!
//! Tables cross as dictionaries of NumPy arrays, and settings as the Python settings objects, read
//! by attribute. The work runs with the GIL released.

mod centroids;
mod cohort;
mod columns;
mod differential;
mod entropy;
mod fitter;
mod fragments;
mod interrupt;
mod ions;
mod isotopes;
mod library;
mod link;
mod peptides;
mod pool;
mod psms;
mod reporters;
mod retime;
mod run;
mod sage;
mod spectra;

use pyo3::prelude::*;

pyo3::import_exception!(mzloom.errors, InputError);

fn input_error(error: impl ToString) -> PyErr {
    InputError::new_err(error.to_string())
}

#[pymodule]
mod _core {
    #[pymodule_export]
    use crate::centroids::{Centroids, features_from_peaks};
    #[pymodule_export]
    use crate::cohort::{
        align, assess_warp, lowess, make_increasing, maxlfq, metamatch, smooth_curve,
    };
    #[pymodule_export]
    use crate::differential::{change_posteriors, fit_logistic, fit_rows, shared_residuals};
    #[pymodule_export]
    use crate::entropy::entropy_similarities;
    #[pymodule_export]
    use crate::fitter::Fitter;
    #[pymodule_export]
    use crate::fragments::{Fragments, annotate_peaks};
    #[pymodule_export]
    use crate::interrupt::exit_after_interrupt;
    #[pymodule_export]
    use crate::ions::{Library, calibrate, consensus};
    #[pymodule_export]
    use crate::isotopes::isotope_patterns;
    #[pymodule_export]
    use crate::library::LibraryReader;
    #[pymodule_export]
    use crate::link::link;
    #[pymodule_export]
    use crate::peptides::{compositions, residue_masses, tags};
    #[pymodule_export]
    use crate::pool::Pool;
    #[pymodule_export]
    use crate::psms::{read_psms, root_element};
    #[pymodule_export]
    use crate::reporters::{ReporterRegions, sps_shares};
    #[pymodule_export]
    use crate::retime::{read_times, write_mzml, write_times};
    #[pymodule_export]
    use crate::run::{Detector, read_run};
    #[pymodule_export]
    use crate::sage::{SearchedDatabase, sage_hits};
    #[pymodule_export]
    use crate::spectra::{read_spectra, start_time, summarize_spectra};

    #[pymodule_export]
    const VERSION: &str = env!("CARGO_PKG_VERSION");
}
