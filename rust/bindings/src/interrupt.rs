//! Ending the process after Ctrl-C, while Python waits for native code or for the GIL.

use std::io::Write;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{sleep, spawn};
use std::time::Duration;

use pyo3::prelude::*;

/// How often the flag is looked at, since a signal handler may do no more than set it.
const POLL: Duration = Duration::from_millis(50);

/// If the process still runs so many `seconds` after Ctrl-C, write `message` and exit at once.
/// Python's own handler stays in place.
#[pyfunction]
pub fn exit_after_interrupt(seconds: f64, message: String, status: i32) -> PyResult<()> {
    let interrupted = Arc::new(AtomicBool::new(false));
    signal_hook::flag::register(signal_hook::consts::SIGINT, Arc::clone(&interrupted))?;
    spawn(move || {
        while !interrupted.load(Ordering::Relaxed) {
            sleep(POLL);
        }
        sleep(Duration::from_secs_f64(seconds));
        // Nobody is left to hear that the message could not be written.
        let _ = writeln!(std::io::stderr(), "{message}");
        signal_hook::low_level::exit(status);
    });
    Ok(())
}
