//! The peak under each PSM of a run, fitted before anything is known of the other runs.
//!
//! A sample of the trusted PSMs is fitted first with wide tolerances, to measure the real ones.

use mzloom_signal::extract::IsotopeErrors;
use mzloom_signal::stats::{median, sample_stride};

use crate::calibration::{Calibration, MassError};
use crate::fit::Fit;
use crate::fitter::{Fitter, Target};
use crate::neighbours::add_neighbours;
use crate::{Ion, isotope_errors};

/// How far from the apex a spectrum is typically taken, in peak widths.
pub(crate) const PSM_RT_SD: f32 = 0.45;
/// The same for a second attempt, where the first has found a larger peak beside the PSM's own.
const RETRY_RT_SD: f32 = 0.12;
/// Enough for the tolerances, and for curves that the other PSMs then refine.
const SAMPLED_PSMS: usize = 800;
/// If the precursors are this far off, ions may not be found where their peptides should be.
const LARGE_OFFSET_PPM: f64 = 10.0;

/// Its ion is the one of the same row.
#[derive(Clone, Copy, Debug)]
pub struct Psm {
    pub rt: f64,
    pub trusted: bool,
    /// The error of the stated precursor, whichever isotope it is; NaN if there is none.
    pub precursor_ppm: f64,
}

#[derive(Debug)]
pub struct Placement {
    /// PSM for PSM: its own peak, and the ion's signal at its time.
    pub fits: Vec<Fit>,
    pub signals: Vec<f32>,
    pub calibration: Calibration,
    pub errors: IsotopeErrors,
    /// The median before calibration.
    pub mz_error_ppm: Option<f64>,
}

/// With `fits_neighbours`, trusted PSMs are told from the peaks beside them: isomers are fitted
/// together, and a fit that went to a larger peak is made again.
pub fn place(
    run: &Fitter,
    ions: &[Ion],
    psms: &[Psm],
    recalibrate: bool,
    fits_neighbours: bool,
) -> Placement {
    let (calibration, errors) = measure_errors(run, ions, psms, recalibrate);
    let run = Fitter { calibration, errors: Some(errors), ..run.clone() };
    let at_psm = |(row, psm): (usize, &Psm)| {
        Target::new(row, psm.rt, run.usual_prior(PSM_RT_SD * run.fwhm_rt))
    };
    let at_psms: Vec<_> = psms.iter().enumerate().map(at_psm).collect();
    let signals = run.signals(ions, &at_psms);
    let signals: Vec<_> = signals.into_iter().map(Option::unwrap_or_default).collect();

    let ion_of = |row: usize| (ions[row].peptide, ions[row].charge, ions[row].channel);
    let mut rows: Vec<usize> = (0..psms.len()).collect();
    rows.sort_by(|&a, &b| ion_of(a).cmp(&ion_of(b)).then(psms[a].rt.total_cmp(&psms[b].rt)));
    let is_same_peak = |&a: &usize, &b: &usize| {
        ion_of(a) == ion_of(b) && psms[b].rt - psms[a].rt <= run.fwhm_rt.into()
    };
    let groups: Vec<&[usize]> = rows.chunk_by(is_same_peak).collect();
    let middle = |group: &&[usize]| Target {
        rt: (psms[group[group.len() / 2]].rt + psms[group[(group.len() - 1) / 2]].rt) / 2.0,
        ..at_psms[group[0]].clone()
    };
    let mut targets: Vec<_> = groups.iter().map(middle).collect();
    let is_trusted = |at: usize| groups[at].iter().any(|&row| psms[row].trusted);
    add_neighbours(&mut targets, ions, run.fwhm_rt, |at| fits_neighbours && is_trusted(at));
    let found = run.fit_all(ions, &targets);

    // A spectrum from a tail has the ion's main peak, not the ripple that is nearest to it.
    let mut fits = vec![Fit::default(); psms.len()];
    let peaks: Vec<_> = groups.iter().zip(&found).collect();
    for of_ion in peaks.chunk_by(|a, b| ion_of(a.0[0]) == ion_of(b.0[0])) {
        for &row in of_ion.iter().flat_map(|peak| *peak.0) {
            let own = of_ion.iter().filter_map(|peak| *peak.1);
            let own = own.filter(|fit| fit.has_psm(psms[row].rt, signals[row]));
            let rank = |fit: &Fit| (fit.is_convincing, fit.area.to_bits());
            fits[row] = own.max_by_key(rank).unwrap_or_default();
        }
    }
    let prior = run.usual_prior(RETRY_RT_SD * run.fwhm_rt);
    let missed = (0..psms.len())
        .filter(|&row| fits_neighbours && psms[row].trusted && fits[row].area == 0.0);
    let again: Vec<_> = missed.map(|row| Target::new(row, psms[row].rt, prior)).collect();
    for fit in run.fit_all(ions, &again).into_iter().flatten() {
        let row = fit.ion as usize;
        if fit.has_psm(psms[row].rt, signals[row]) {
            fits[row] = fit;
        }
    }

    let trusted = rows.iter().filter(|&&row| psms[row].trusted && fits[row].is_convincing);
    let mut sound: Vec<Fit> = trusted.map(|&row| fits[row]).collect();
    sound.dedup_by_key(|fit| fit.ion);
    let measured = mass_errors(&run, ions, &sound);
    Placement {
        fits,
        signals,
        calibration: Calibration::new(&measured, recalibrate),
        errors,
        mz_error_ppm: median(&mut measured.iter().map(|error| error.ppm).collect::<Vec<_>>()),
    }
}

/// From a sample of the trusted PSMs.
pub(crate) fn measure_errors(
    run: &Fitter,
    ions: &[Ion],
    psms: &[Psm],
    recalibrate: bool,
) -> (Calibration, IsotopeErrors) {
    let trusted: Vec<_> = psms.iter().enumerate().filter(|psm| psm.1.trusted).collect();
    let sample = trusted.iter().step_by(sample_stride(trusted.len(), SAMPLED_PSMS));
    let prior = run.usual_prior(PSM_RT_SD * run.fwhm_rt);
    let targets: Vec<_> = sample.map(|&(row, psm)| Target::new(row, psm.rt, prior)).collect();
    let stated = trusted.iter().map(|psm| psm.1.precursor_ppm).filter(|ppm| ppm.is_finite());
    let offset = median(&mut stated.collect::<Vec<_>>()).filter(|it| it.abs() >= LARGE_OFFSET_PPM);
    let attempt = |offset: f64| {
        let run =
            Fitter { calibration: Calibration::constant(offset), errors: None, ..run.clone() };
        let fits = run.fit_all(ions, &targets).into_iter().flatten();
        let mut fits: Vec<_> = fits.filter(|fit| fit.is_convincing).collect();
        // An ion with many PSMs must not count as many ions.
        fits.sort_by_key(|fit| ions[fit.ion as usize].mz.to_bits());
        fits.dedup_by_key(|fit| ions[fit.ion as usize].mz);
        (fits, run)
    };
    let plain = attempt(0.0);
    let (fits, run) = offset.map(attempt).filter(|it| it.0.len() > plain.0.len()).unwrap_or(plain);
    let calibration = Calibration::new(&mass_errors(&run, ions, &fits), recalibrate);
    let errors = isotope_errors::measure(&run, ions, &fits, calibration.scatter);
    (calibration, errors)
}

fn mass_errors(run: &Fitter, ions: &[Ion], fits: &[Fit]) -> Vec<MassError> {
    let error = |fit: &Fit| {
        let ion = &ions[fit.ion as usize];
        MassError { rt: fit.apex.into(), mz: ion.mz, ppm: run.recorded_ppm(ion, fit) }
    };
    fits.iter().map(error).collect()
}
