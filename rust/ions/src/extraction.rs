//! The library's ions fitted in one run, with tolerances that the run's own donors show.

use mzloom_signal::extract::{Prior, Shape};

use crate::fit::Fit;
use crate::fitter::{Fitter, Target, UNKNOWN_LOG_WIDTH_SD, decoy_positions};
use crate::library::{Consensus, Donor, Library};
use crate::neighbours::add_neighbours;
use crate::placement::PSM_RT_SD;
use crate::{interpolate, median, robust_sd};

/// Ions that a run must share with other donors for its deviation to be measured.
const MIN_SHARED: usize = 10;
/// Cautious deviations for a run with fewer. The first is a floor, in peak widths.
const ASSUMED_RT_SD: f32 = 0.1;
const ASSUMED_TAIL_SD: f32 = 0.3;
/// Floors, since identified ions are stronger and steadier than those that will be sought.
const MIN_RT_SD: f32 = 0.03;
const MIN_LOG_WIDTH_SD: f32 = 0.03;
const MIN_TAIL_SD: f32 = 0.05;
/// Neighbours in time that give the local tolerance: enough for an error of about 10%.
const LOCAL_IONS: usize = 150;
/// The run's tolerance counts as this many donors beside the scatter of a peptide's own.
const PRIOR_DONORS: f32 = 3.0;
/// Of an expected tail. It is inside the range that a fit may take, which can so move both ways.
const TAIL_RANGE: (f32, f32) = (-0.5, 2.5);
/// An ion whose donors were this much wider or narrower than usual, in ln, as overloaded peaks
/// are, is sought with the usual shape too if theirs finds nothing.
const UNUSUAL_LOG_WIDTH: f32 = 0.4;
/// Once this many ions lack a PSM, or those have this many decoy positions, the others get none.
const ENOUGH_UNIDENTIFIED: usize = 2000;
const ENOUGH_DECOYS: usize = 5000;

/// How a run's times map to the cohort's.
pub struct Alignment<'a> {
    pub rt: &'a [f64],
    pub aligned: &'a [f64],
    /// Of the run's times around the cohort's, as the alignment saw it.
    pub scatter: f32,
}

/// How a run's peaks differ from the library.
struct Deviation {
    /// Library times, and the standard deviation of the time there.
    rt_sds: (Vec<f64>, Vec<f64>),
    log_width_sd: f32,
    tail_sd: f32,
    /// The seconds that a library width of 1 comes to.
    width: f32,
    extra_tail: f32,
}

/// The measurable fits by ion and position, and the number of decoy positions that an ion has.
/// Without `transfers`, only the ions of the run's `donors` are sought.
pub fn extract(
    run: &Fitter,
    library: Library,
    donors: &[Donor],
    alignment: &Alignment,
    transfers: bool,
) -> (Vec<Fit>, u8) {
    let deviation = Deviation::new(library, donors, run.fwhm_rt, alignment.scatter);
    let shifts: Vec<_> = alignment.rt.iter().zip(alignment.aligned).map(|(a, b)| a - b).collect();
    let peptide = |ion: u32| &library.peptides[library.peptide(ion)];
    let expected = |ion: usize| {
        let usual = peptide(ion as u32);
        let rt = f64::from(usual.time) + interpolate(usual.time.into(), alignment.aligned, &shifts);
        Target { usual_misfit: usual.misfit, ..Target::new(ion, rt, deviation.prior(usual, run)) }
    };
    let mut targets: Vec<_> = (0..library.ions.len()).map(expected).collect();
    add_neighbours(&mut targets, library.ions, run.fwhm_rt, |ion| peptide(ion as u32).has_peak);

    let mut is_donor = vec![false; targets.len()];
    donors.iter().for_each(|donor| is_donor[donor.ion as usize] = true);
    let positions = if transfers { decoy_positions(targets.len()) } else { 0 };
    let unidentified = is_donor.iter().filter(|it| !**it).count();
    let are_enough = unidentified >= ENOUGH_UNIDENTIFIED
        || unidentified * usize::from(positions) >= ENOUGH_DECOYS;
    let of_donors = if are_enough { 0 } else { positions };
    let targets: Vec<_> = (targets.into_iter().zip(&is_donor))
        .filter(|(_, is_donor)| transfers || **is_donor)
        .flat_map(|(it, &is_donor)| it.at_positions(if is_donor { of_donors } else { positions }))
        .collect();
    let measurable = |fit: Option<Fit>| fit.filter(|fit| fit.is_measurable);
    let found = run.fit_all(library.ions, &targets);

    let with_usual_shape = |(target, &fit): (&Target, &Option<Fit>)| {
        let prior = run.usual_prior(target.prior.rt_sd);
        let is_unusual =
            (target.prior.shape.sigma / prior.shape.sigma).ln().abs() > UNUSUAL_LOG_WIDTH;
        (is_unusual && measurable(fit).is_none()).then(|| Target {
            prior,
            usual_misfit: 0.0,
            ..target.clone()
        })
    };
    let again: Vec<_> = targets.iter().zip(&found).filter_map(with_usual_shape).collect();
    let all = found.into_iter().chain(run.fit_all(library.ions, &again)).filter_map(measurable);
    let mut fits: Vec<_> =
        all.map(|fit| Fit { is_donor: is_donor[fit.ion as usize], ..fit }).collect();
    fits.sort_by_key(|fit| (fit.ion, fit.position));
    (fits, positions)
}

impl Deviation {
    fn new(library: Library, donors: &[Donor], fwhm_rt: f32, rt_scatter: f32) -> Self {
        let with_usual = donors.iter().map(|it| (it, &library.peptides[library.peptide(it.ion)]));
        let mut shared: Vec<_> =
            with_usual.filter(|(donor, usual)| donor.has_peak && usual.donors > 1).collect();
        if shared.len() < MIN_SHARED {
            return Self {
                rt_sds: (vec![0.0], vec![rt_scatter.max(ASSUMED_RT_SD * fwhm_rt).into()]),
                log_width_sd: UNKNOWN_LOG_WIDTH_SD,
                tail_sd: ASSUMED_TAIL_SD,
                width: fwhm_rt,
                extra_tail: 0.0,
            };
        }
        shared.sort_by(|a, b| a.1.time.total_cmp(&b.1.time));
        // A donor is part of the mean that it is compared with.
        let inflation =
            |usual: &Consensus| (usual.donors as f32 / (usual.donors - 1) as f32).sqrt();
        let centre_and_sd = |excess: fn(&Donor, &Consensus) -> f32| {
            let centre = median(shared.iter().map(|it| excess(it.0, it.1))).unwrap_or(0.0);
            let errors = shared.iter().map(|it| (excess(it.0, it.1) - centre) * inflation(it.1));
            (centre, robust_sd(errors).unwrap_or(0.0))
        };
        let width = centre_and_sd(|donor, usual| donor.log_width - usual.log_width);
        let tail = centre_and_sd(|donor, usual| donor.tail - usual.tail);
        let local = |stretch: &[(&Donor, &Consensus)]| {
            let errors = stretch.iter().map(|it| (it.0.time - it.1.time) * inflation(it.1));
            let sd = robust_sd(errors).unwrap_or(0.0).max(MIN_RT_SD * fwhm_rt);
            (f64::from(stretch[stretch.len() / 2].1.time), f64::from(sd))
        };
        let stretches = (shared.len() / LOCAL_IONS).max(1);
        let end = |number: usize| number * shared.len() / stretches;
        Self {
            rt_sds: (0..stretches).map(|at| local(&shared[end(at)..end(at + 1)])).unzip(),
            log_width_sd: width.1.max(MIN_LOG_WIDTH_SD),
            tail_sd: tail.1.max(MIN_TAIL_SD),
            width: fwhm_rt * width.0.exp(),
            extra_tail: tail.0,
        }
    }

    fn prior(&self, usual: &Consensus, run: &Fitter) -> Prior {
        let donors = usual.donors as f32;
        // The library's mean has an error too.
        let inflation = (1.0 + 1.0 / donors).sqrt();
        let run_sd = interpolate(usual.time.into(), &self.rt_sds.0, &self.rt_sds.1) as f32;
        if !usual.has_peak {
            let psm_sd = PSM_RT_SD * self.width / donors.sqrt();
            return run.usual_prior((run_sd * inflation).hypot(psm_sd));
        }
        // Some peptides wander more than their neighbours do, as their donors show.
        let squares = PRIOR_DONORS * run_sd.powi(2) + (donors - 1.0) * usual.donor_sd.powi(2);
        let own_sd = (squares / (PRIOR_DONORS + donors - 1.0)).sqrt();
        let tail = (usual.tail + self.extra_tail).clamp(TAIL_RANGE.0, TAIL_RANGE.1);
        Prior {
            shape: Shape { sigma: self.width * usual.log_width.exp(), tail },
            rt_sd: own_sd.max(run_sd) * inflation,
            log_width_sd: self.log_width_sd,
            tail_sd: self.tail_sd,
        }
    }
}
