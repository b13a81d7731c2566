//! How closely a run's ions follow their theoretical isotope patterns.

use mzloom_signal::extract::IsotopeErrors;
use mzloom_signal::hits::isotope_peak;
use mzloom_signal::isotopes::ISOTOPE_STEP;
use mzloom_signal::stats::quantile;

use crate::fit::Fit;
use crate::fitter::Fitter;
use crate::{Ion, median};

/// Each error starts from a cautious prior, which counts as this many measured ions.
const PRIOR_IONS: f32 = 10.0;
/// The priors and floors of the two m/z errors, in a peak's sigmas. A floor keeps the strong ions
/// that are measured from setting a tolerance that faint ones cannot meet.
const ION_SIGMAS: (f32, f32) = (0.4, 0.04);
const ISOTOPE_SIGMAS: (f32, f32) = (0.25, 0.03);
/// The same for the log heights. The third isotope's fine structure may be partly resolved.
const SECOND_LOG_RATIO: (f32, f32) = (0.12, 0.03);
const THIRD_LOG_RATIO: (f32, f32) = (0.4, 0.03);
/// The lower quartile of a normal error's size, in standard deviations. It holds even if other ions
/// disturb half of the isotopes, which a median does not.
const QUARTILE_SDS: f32 = 0.319;

/// Wide enough for any run that is not yet calibrated.
pub fn assumed(sigma_ppm: f32) -> IsotopeErrors {
    IsotopeErrors { ion_ppm: sigma_ppm, ..from_ions(&[], sigma_ppm, None) }
}

/// From the first three isotopes of the stronger half of the `fits`. `scatter` is the calibration's.
pub fn measure(run: &Fitter, ions: &[Ion], fits: &[Fit], scatter: Option<f32>) -> IsotopeErrors {
    let least = median(fits.iter().map(|fit| fit.height)).unwrap_or(0.0);
    let errors = |fit: &Fit| {
        let ion = &ions[fit.ion as usize];
        let (map, _) = run.channel(ion)?;
        let (apex, sigma) = (f64::from(fit.apex), f64::from(fit.sigma));
        let first = ion.mz * (1.0 + 1e-6 * run.recorded_ppm(ion, fit));
        let step = ISOTOPE_STEP / f64::from(ion.charge.max(1));
        let scans = map.scans_between(apex - sigma, apex + sigma);
        let peaks = [0.0, 1.0, 2.0].map(|k| isotope_peak(map, first + k * step, scans.clone()));
        let pattern = ion.formula.common.pattern(peaks.len());
        let excess = |k: usize| (peaks[k].0 / pattern[k].abundance as f32).ln();
        let spacing = 1e6 * (peaks[1].1 - peaks[0].1 - step) / ion.mz;
        let errors = [spacing as f32, excess(1) - excess(0), excess(2) - excess(0)];
        errors.iter().all(|error| error.is_finite()).then_some(errors)
    };
    let strong = fits.iter().filter(|fit| fit.height >= least);
    from_ions(&strong.filter_map(errors).collect::<Vec<_>>(), run.sigma_ppm(), scatter)
}

/// Each ion has its error in spacing, and in the log heights of its second and third isotope.
fn from_ions(ions: &[[f32; 3]], sigma_ppm: f32, scatter: Option<f32>) -> IsotopeErrors {
    let weight = ions.len() as f32 / (ions.len() as f32 + PRIOR_IONS);
    let shrunk = |measured: Option<f32>, (prior, floor): (f32, f32)| {
        measured.unwrap_or(prior).max(floor).powf(weight) * prior.powf(1.0 - weight)
    };
    let in_ppm =
        |ppm: Option<f32>, limits| sigma_ppm * shrunk(ppm.map(|it| it / sigma_ppm), limits);
    let sd = |at: usize| {
        let sizes = &mut ions.iter().map(|errors| errors[at].abs()).collect::<Vec<_>>();
        quantile(sizes, 0.25).map(|size| size / QUARTILE_SDS)
    };
    let log_ratio = shrunk(sd(1), SECOND_LOG_RATIO);
    IsotopeErrors {
        ion_ppm: in_ppm(scatter, ION_SIGMAS),
        isotope_ppm: in_ppm(sd(0), ISOTOPE_SIGMAS),
        log_ratio,
        heavy: (shrunk(sd(2), THIRD_LOG_RATIO) / log_ratio - 1.0).max(0.0),
    }
}
