use super::*;
use crate::simulate::{SIGMA, Sample, assert_near, averagine, gaussian, gaussian_area};

const MZ: f64 = 600.3;
const RT: f64 = 120.0;
const HEIGHT: f64 = 1e5;

/// The doubly charged peptide at `MZ`, expected at `RT`.
fn fit(sample: Sample) -> Option<IonFit> {
    fit_with(sample, &[], f32::INFINITY)
}

fn fit_with(sample: Sample, neighbours: &[Neighbour], ceiling: f32) -> Option<IonFit> {
    fit_in(&mut Buffers::default(), sample, neighbours, ceiling)
}

fn fit_in(
    buffers: &mut Buffers,
    sample: Sample,
    neighbours: &[Neighbour],
    ceiling: f32,
) -> Option<IonFit> {
    let shape = Shape { sigma: SIGMA as f32, tail: 0.0 };
    let prior = Prior { shape, rt_sd: 3.0, log_width_sd: 0.2, tail_sd: 0.2 };
    let formula = Formula { common: averagine(MZ, 2), rare: &[] };
    let target = Target { mz: MZ, charge: 2, formula, rt: RT, prior, neighbours };
    let errors = IsotopeErrors { ion_ppm: 2.0, isotope_ppm: 1.0, log_ratio: 0.05, heavy: 0.5 };
    let run = sample.record();
    extract(&Source { map: &run.map, noise: &run.noise, errors, ceiling }, &target, buffers)
}

fn planted() -> Sample {
    Sample::default().peptide(MZ, 2, gaussian(RT, HEIGHT))
}

fn area_ratio(fit: &IonFit, height: f64) -> f64 {
    f64::from(fit.area) / gaussian_area(height)
}

#[test]
fn a_clean_ion_gives_its_area_apex_and_mass_error() {
    for (delay, ppm) in [(0.0, 0.0), (4.4, 2.0), (-7.7, -1.5)] {
        let elution = gaussian(RT + delay, HEIGHT);
        let fit = fit(Sample::default().peptide(MZ * (1.0 + 1e-6 * ppm), 2, elution)).unwrap();
        assert_near(area_ratio(&fit, HEIGHT), 1.0, 0.02);
        assert_near(fit.rt, RT + delay, 0.1);
        assert_near(fit.ppm, ppm, 0.3);
        assert_near(fit.rt_end - fit.rt_start, 2.0 * SIGMA * 6f64.sqrt(), 0.3);
        assert!(fit.support.iter().all(|&share| share > 0.9));
        assert!(fit.deficit + fit.surplus + fit.unseen + fit.lighter < 0.1);
    }
}

#[test]
fn the_area_includes_what_is_under_the_detection_limit() {
    let fit = fit(Sample::default().peptide(MZ, 2, gaussian(RT, 600.0))).unwrap();
    assert_near(area_ratio(&fit, 600.0), 1.0, 0.1);
}

#[test]
fn interference_on_any_one_isotope_is_left_out() {
    for isotope in [0.0, 1.0, 2.0] {
        let mz = MZ + isotope * ISOTOPE_STEP / 2.0 + 0.004;
        let fit = fit(planted().xic(mz, gaussian(RT + 2.0, 5.0 * HEIGHT))).unwrap();
        assert_near(area_ratio(&fit, HEIGHT), 1.0, 0.05);
        assert_near(fit.rt, RT, 0.3);
    }
}

#[test]
fn an_isomer_on_the_flank_is_left_out() {
    let fit = fit(planted().peptide(MZ, 2, gaussian(RT + 13.0, HEIGHT))).unwrap();
    assert_near(area_ratio(&fit, HEIGHT), 1.0, 0.1);
    assert_near(fit.rt, RT, 0.5);
}

#[test]
fn an_absent_ion_gives_nothing() {
    let elsewhere = [(MZ * (1.0 + 25e-6), RT), (MZ + 0.2, RT), (MZ, RT + 60.0)];
    for (mz, rt) in elsewhere {
        assert!(fit(Sample::default().peptide(mz, 2, gaussian(rt, HEIGHT))).is_none(), "{mz} {rt}");
    }
}

#[test]
fn the_isotopes_of_a_lighter_ion_are_flagged() {
    let lighter = Sample::default().peptide(MZ - ISOTOPE_STEP / 2.0, 2, gaussian(RT, HEIGHT));
    assert!(fit(lighter).unwrap().lighter > 0.8);
}

#[test]
fn an_identified_isomer_is_fitted_beside_the_ion() {
    let shape = Shape { sigma: SIGMA as f32, tail: 0.0 };
    for (delay, ratio) in [(10.0, 8.0), (-10.0, 8.0), (8.0, 1.0), (10.0, 0.1)] {
        let (ion, isomer) = (gaussian(RT, HEIGHT), gaussian(RT + delay, ratio * HEIGHT));
        let both = Sample::default().peptide(MZ, 2, |rt| ion(rt) + isomer(rt));
        let neighbour = Neighbour { delay: delay as f32, shape };
        let fit = fit_with(both, &[neighbour], f32::INFINITY).unwrap();
        assert!(fit.is_joint);
        assert_near(area_ratio(&fit, HEIGHT), 1.0, 0.12);
    }
}

#[test]
fn the_integral_follows_a_peak_that_splits_or_drags() {
    let split = vec![(0.0, 1.0), (7.5, 0.7)];
    let dragging = (0..20).map(|step| (2.0 * f64::from(step), 0.15 * 0.88f64.powi(step)));
    for parts in [split, dragging.chain([(0.0, 1.0)]).collect()] {
        let part = |rt: f64, &(delay, size): &(f64, f64)| gaussian(RT + delay, size * HEIGHT)(rt);
        let elution = |rt: f64| parts.iter().map(|each| part(rt, each)).sum();
        let fit = fit(Sample::default().peptide(MZ, 2, elution)).unwrap();
        let total: f64 = parts.iter().map(|part| part.1).sum();
        assert_near(f64::from(fit.integral) / gaussian_area(total * HEIGHT), 1.0, 0.06);
    }
}

#[test]
fn the_integral_stops_at_the_valley_before_another_peak() {
    let (ion, other) = (gaussian(RT, HEIGHT), gaussian(RT + 16.0, HEIGHT));
    let fit = fit(Sample::default().peptide(MZ, 2, |rt| ion(rt) + other(rt))).unwrap();
    assert_near(f64::from(fit.integral) / gaussian_area(HEIGHT), 1.0, 0.05);
}

#[test]
fn a_clipped_peak_is_flagged_and_measured_by_its_lower_isotopes() {
    let ceiling = 0.25 * HEIGHT;
    let clipped = averagine(MZ, 2).pattern(10).iter().fold(Sample::default(), |sample, isotope| {
        let elution = gaussian(RT, isotope.abundance * HEIGHT);
        sample.xic(MZ + isotope.shift / 2.0, |rt| elution(rt).min(ceiling))
    });
    let found = fit_with(clipped, &[], ceiling as f32).unwrap();
    assert!(found.saturated && !fit(planted()).unwrap().saturated);
    assert_near(area_ratio(&found, HEIGHT), 1.0, 0.1);
}

/// Threads take the ions in any order, so nothing that is left in a buffer may count.
#[test]
fn a_fit_does_not_depend_on_the_one_before() {
    let nan = f32::NAN;
    let stale = readings::Reading {
        time: nan,
        log_amount: nan,
        variance: nan,
        clean: u32::MAX,
        log_floor: nan,
        saturated: true,
    };
    let isomer = Neighbour { delay: 12.0, shape: Shape { sigma: SIGMA as f32, tail: 0.0 } };
    let sample = || planted().peptide(MZ, 2, gaussian(RT + 12.0, HEIGHT));
    for neighbours in [&[][..], &[isomer]] {
        let filled = || [stale; 500].into_iter().collect();
        let mut buffers = Buffers { all: filled(), other: filled(), ..Buffers::default() };
        let fresh = format!("{:?}", fit_with(sample(), neighbours, f32::INFINITY).unwrap());
        for _ in 0..2 {
            let again = fit_in(&mut buffers, sample(), neighbours, f32::INFINITY).unwrap();
            assert_eq!(format!("{again:?}"), fresh);
        }
    }
}
