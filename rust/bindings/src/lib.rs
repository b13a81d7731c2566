//! The `mzloom._core` extension module. It converts arguments and results, and holds no logic.
//!
//! Tables cross as dictionaries of NumPy arrays, which take over the Rust vectors without a copy.
//! Settings cross as the Python settings objects, read by attribute. Every call releases the GIL.

mod cohort;
mod columns;
mod pool;
mod run;
mod spectra;

use pyo3::prelude::*;

pyo3::import_exception!(mzloom.errors, InputError);

fn input_error(error: impl ToString) -> PyErr {
    InputError::new_err(error.to_string())
}

#[pymodule]
mod _core {
    #[pymodule_export]
    use crate::cohort::{align, metamatch};
    #[pymodule_export]
    use crate::pool::Pool;
    #[pymodule_export]
    use crate::run::Run;
    #[pymodule_export]
    use crate::spectra::{read_spectra, summarize_spectra};

    #[pymodule_export]
    const VERSION: &str = env!("CARGO_PKG_VERSION");
}
