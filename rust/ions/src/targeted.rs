//! Ions that no run has identified: listed peptides, and the companions of accepted ions.

use mzloom_signal::extract::{Prior, Shape};
use mzloom_signal::hits::{Rules, hits};
use mzloom_signal::stats::student_t_loss;
use rayon::prelude::*;

use crate::amounts::Context;
use crate::assignment::{Claim, lost_peaks};
use crate::choice::{Chosen, Verdict};
use crate::fdr::position_q_values;
use crate::fit::Fit;
use crate::fitter::{Fitter, Target, decoy_positions};
use crate::placement::{Psm, measure_errors};
use crate::score::{Weights, subscores};
use crate::{Ion, median};

/// Of a companion's log width and of its tail. It is small, since companions elute together.
const COMPANION_SHAPE_SD: f32 = 0.06;
/// Where there are many partners, their decoys vouch for faint ones too.
const PARTNER_FDR: f32 = 0.01;
/// Stretches of hits that are fitted for a listed ion. The right one is seldom lower in its XIC.
const STRETCHES: usize = 4;
/// How far the highest hit is from the fitted apex, in peak widths.
const HIT_RT_SD: f32 = 0.3;
/// The window around a listed time is an outer limit; most peptides elute much nearer.
const SDS_PER_WINDOW: f64 = 6.0;

/// An accepted ion's peak.
#[derive(Clone, Copy, Debug)]
pub struct Peak {
    pub apex: f32,
    pub sigma: f32,
    pub tail: f32,
    pub ppm: f32,
}

fn score(fit: &Fit, weights: &Weights, ions: &[Ion]) -> f32 {
    weights.score(&subscores(fit, &Context::default()), ions[fit.ion as usize].peptide)
}

/// Each of the `ions` sought under the peak of its row, to within `rt_sd` seconds. The `accepted`
/// ions keep their peaks. Without an `fdr`, as for the other labelled form of an identified ion, a
/// peak is accepted if it is convincing in itself.
pub fn companions(
    run: &Fitter,
    (ions, under): (&[Ion], &[Peak]),
    accepted: (&[Ion], &[Peak]),
    weights: &Weights,
    (rt_sd, fdr): (f32, Option<f32>),
) -> Vec<Chosen> {
    let positions = decoy_positions(ions.len());
    let sought = |(ion, peak): (usize, &Peak)| {
        let (shape, sd) = (Shape { sigma: peak.sigma, tail: peak.tail }, COMPANION_SHAPE_SD);
        let prior = Prior { shape, rt_sd, log_width_sd: sd, tail_sd: sd };
        Target::new(ion, peak.apex.into(), prior).at_positions(positions)
    };
    let targets: Vec<_> = under.iter().enumerate().flat_map(sought).collect();
    let fits = run.fit_all(ions, &targets).into_iter().flatten().filter(|fit| fit.is_measurable);
    let found: Vec<_> =
        fits.map(|fit| Chosen::new(ions, fit, false, score(&fit, weights, ions))).collect();

    let owned = |(ion, &Peak { apex, sigma, ppm, .. }): (&Ion, &Peak)| {
        Claim::new(ion, &Fit { apex, sigma, ppm, ..Fit::default() }, None, f32::INFINITY)
    };
    let claims =
        found.iter().map(|it| Claim::new(&ions[it.fit.ion as usize], &it.fit, None, it.score));
    let claims: Vec<_> = claims.chain(accepted.0.iter().zip(accepted.1).map(owned)).collect();
    let free = found.into_iter().zip(lost_peaks(&claims)).filter(|pair| !pair.1);
    let mut found = rated(free.map(|pair| pair.0).collect(), positions, fdr.unwrap_or(PARTNER_FDR));
    for it in found.iter_mut().filter(|it| fdr.is_none() && it.verdict == Verdict::QValue) {
        it.verdict = if it.fit.is_convincing { Verdict::Accepted } else { it.verdict };
    }
    found
}

/// The best peak of each listed peptide, judged by MS1 alone. `times` has each ion's listed time,
/// or NaN, and the ions are in order of their peptides.
///
/// The same search is made at decoy positions. A peptide that its first decoy beats is dropped, and
/// the decoys that beat their peptides estimate the errors among the rest.
pub fn listed(
    run: &Fitter,
    (ions, times): (&[Ion], &[f64]),
    window: f64,
    (rules, isotopes): (&Rules, usize),
    recalibrate: bool,
) -> Vec<Chosen> {
    let positions = decoy_positions(ions.chunk_by(|a, b| a.peptide == b.peptide).count());
    let stretches = |(number, position): (usize, u8)| {
        let (ion, time) = (&ions[number], times[number]);
        let Some((map, _)) = run.channel(ion) else { return Vec::new() };
        let scans = match time.is_nan() {
            true => map.all_scans(),
            false => map.scans_between(time - window, time + window),
        };
        let pattern = ion.formula.highest(isotopes);
        let found = hits(map, (ion.mz_at(position), ion.charge), &pattern, scans, rules);
        let stretches =
            found.chunk_by(|a, b| map.rt[b.scan] - map.rt[a.scan] <= run.fwhm_rt.into());
        let mut tops: Vec<_> = (stretches.filter(|stretch| stretch.len() > 1))
            .filter_map(|stretch| stretch.iter().max_by_key(|hit| hit.intensity.to_bits()))
            .collect();
        tops.sort_by(|a, b| b.intensity.total_cmp(&a.intensity));
        let prior = run.usual_prior(HIT_RT_SD * run.fwhm_rt);
        let target = |scan: usize| Target { position, ..Target::new(number, map.rt[scan], prior) };
        tops.iter().take(STRETCHES).map(|hit| target(hit.scan)).collect()
    };
    let places: Vec<_> =
        (0..ions.len()).flat_map(|ion| (0..=positions).map(move |it| (ion, it))).collect();
    let targets: Vec<Target> = places.into_par_iter().flat_map_iter(stretches).collect();

    let place = |it: &Chosen| (ions[it.fit.ion as usize].peptide, it.fit.position);
    let best_fits = |run: &Fitter, targets: &[Target]| {
        let (fits, weights) =
            (run.fit_all(ions, targets).into_iter().flatten(), Weights::default());
        let scored = |fit: Fit| {
            let delay = (f64::from(fit.apex) - times[fit.ion as usize]) / (window / SDS_PER_WINDOW);
            let time_z = if delay.is_nan() { 0.0 } else { delay as f32 };
            let plain = score(&Fit { time_z: 0.0, ..fit }, &weights, ions) - student_t_loss(time_z);
            // A peptide that someone lists is more often a strong one than the ions around it are.
            Chosen::new(ions, fit, false, plain + fit.log_signal_to_limit)
        };
        let mut best: Vec<_> = fits.filter(|fit| fit.is_convincing).map(scored).collect();
        best.sort_by(|a, b| place(a).cmp(&place(b)).then(b.score.total_cmp(&a.score)));
        best.dedup_by_key(|it| place(it));
        best
    };

    // Most listed peptides that show strongly are right, so they can calibrate the second search.
    let unshifted: Vec<_> = targets.iter().filter(|it| it.position == 0).cloned().collect();
    let rough = best_fits(run, &unshifted);
    let least = median(rough.iter().map(|it| it.score)).unwrap_or(0.0);
    let as_psm = |it: &Chosen| {
        let psm =
            Psm { rt: it.fit.apex.into(), trusted: it.score >= least, precursor_ppm: f64::NAN };
        (ions[it.fit.ion as usize], psm)
    };
    let (strong, psms): (Vec<_>, Vec<_>) = rough.iter().map(as_psm).unzip();
    let (calibration, errors) = measure_errors(run, &strong, &psms, recalibrate);
    let best = best_fits(&Fitter { calibration, errors: Some(errors), ..run.clone() }, &targets);

    let mut winners = Vec::new();
    for of_peptide in best.chunk_by(|a, b| place(a).0 == place(b).0) {
        let at = |position: u8| of_peptide.iter().find(|it| it.fit.position == position);
        let wins = |it: &&Chosen| {
            at(u8::from(it.fit.position == 0)).is_none_or(|rival| it.score >= rival.score)
        };
        winners.extend(of_peptide.iter().filter(wins));
    }
    rated(winners, positions, 1.0)
}

fn rated(mut found: Vec<Chosen>, positions: u8, fdr: f32) -> Vec<Chosen> {
    let scored: Vec<_> = found.iter().map(|it| (it.score, it.fit.position > 0)).collect();
    for (it, q_value) in found.iter_mut().zip(position_q_values(&scored, positions)) {
        it.q_value = q_value;
        it.verdict = match () {
            _ if it.fit.position > 0 => Verdict::DecoyPosition,
            _ if q_value > fdr => Verdict::QValue,
            _ => Verdict::Accepted,
        };
    }
    found
}
