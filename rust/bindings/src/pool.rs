//! The threads that Rust work runs on. rayon's global pool is not used: it hangs after a fork.

use pyo3::exceptions::PyOSError;
use pyo3::prelude::*;

#[pyclass(frozen, module = "mzloom._core")]
pub struct Pool(rayon::ThreadPool);

#[pymethods]
impl Pool {
    #[new]
    fn new(threads: usize) -> PyResult<Self> {
        let pool = rayon::ThreadPoolBuilder::new().num_threads(threads).build();
        pool.map(Self).map_err(|error| PyOSError::new_err(error.to_string()))
    }

    #[getter]
    fn threads(&self) -> usize {
        self.0.current_num_threads()
    }
}

impl Pool {
    /// Run `work` on the pool with the GIL released.
    pub fn run<T: Send>(&self, py: Python<'_>, work: impl FnOnce() -> T + Send) -> T {
        py.detach(|| self.0.install(work))
    }
}
