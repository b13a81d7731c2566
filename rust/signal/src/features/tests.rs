use super::probe::{Probe, Seed};
use super::probes::Probes;
use super::*;
use crate::isotopes::{Composition, ISOTOPE_STEP};
use crate::simulate::{DETECTION_LIMIT, Recording, Sample, assert_near, axis, gaussian};

const MZ: f64 = 700.35;
const RT: f64 = 120.0;
const HEIGHT: f64 = 1e5;

fn signal<'a>(run: &'a Recording, peaks: &[Peak]) -> Signal<'a> {
    Signal {
        map: &run.map,
        noise: &run.noise,
        points: FreePoints::new(&run.map, &run.noise),
        free: FreePeaks::new(run.map.axis, peaks),
        agreement: survey::LENIENT,
        hidden_cost: HIDDEN_COST,
    }
}

fn peak_at(peaks: &[Peak], mz: f64) -> &Peak {
    peaks.iter().find(|peak| (peak.mz - mz).abs() < 0.005).expect("a peak at this m/z")
}

/// The probe one Th above a seed at `MZ`.
fn probe(sample: Sample, claimed: bool) -> Probe {
    let run = sample.xic(MZ, gaussian(RT, HEIGHT)).record();
    let peaks = run.peaks();
    let signal = signal(&run, &peaks);
    let seed = Seed::new(&signal, peak_at(&peaks, MZ)).unwrap();
    (0..run.map.point_count()).for_each(|point| signal.points.claim_if(point, claimed));
    seed.probe(&signal, run.map.position(MZ + 1.0), 0.0)
}

#[test]
fn a_probe_measures_the_ratio_and_the_offset_of_a_partner() {
    let mz = MZ + 1.0 + 0.1 * axis().fwhm(MZ + 1.0);
    let partner =
        probe(Sample::default().xic(mz, gaussian(RT, 0.4 * HEIGHT)), false).partner.unwrap();
    assert_near(partner.log_ratio, 0.4f64.ln(), 0.03);
    assert_near(partner.offset, 0.1, 0.02);
    assert!(partner.misfit < 2.0 && partner.coverage == 1.0);
}

#[test]
fn a_probe_that_is_used_again_finds_what_a_new_one_would() {
    let run = Sample::default().peptide(MZ, 2, gaussian(RT, HEIGHT)).record();
    let peaks = run.peaks();
    let signal = signal(&run, &peaks);
    let seed = Seed::new(&signal, peak_at(&peaks, MZ)).unwrap();
    let (mut probes, mut partners) = (Probes::new(&signal, &seed, MZ), 0);
    for (charge, steps) in (1..=9).flat_map(|charge| (-7..=7).map(move |steps| (charge, steps))) {
        let distance =
            (ISOTOPE_STEP + 1e-4 * f64::from(charge)) * f64::from(steps) / f64::from(charge);
        let new = seed.probe(&signal, run.map.position(MZ + distance), 0.0).partner;
        let kept = probes.at(distance, 0.0).partner;
        assert_eq!(kept.is_some(), new.is_some(), "{steps} steps at charge {charge}");
        if let Some((kept, new)) = kept.zip(new) {
            assert_near(kept.offset, new.offset.into(), 0.002);
            assert_near(kept.log_ratio, new.log_ratio.into(), 0.01);
            partners += 1;
        }
    }
    assert!(partners > 20, "{partners}");
}

#[test]
fn a_point_keeps_its_tolerance_when_it_is_claimed() {
    let run = Sample::default().peptide(MZ, 2, gaussian(RT, HEIGHT)).record();
    let points = FreePoints::new(&run.map, &run.noise);
    for (point, over_floor) in run.map.over_floors().enumerate() {
        points.claim_if(point, point % 2 == 0);
        assert_eq!(points.tolerance(point), run.noise.tolerance(over_floor));
        assert_eq!(points.is_free(point), point % 2 == 1);
        assert_eq!(points.tolerance_if_free(point) > 0.0, point % 2 == 1);
    }
}

#[test]
fn a_partner_that_elutes_later_has_a_large_misfit() {
    let later = Sample::default().xic(MZ + 1.0, gaussian(RT + 3.0, HEIGHT));
    assert!(probe(later, false).partner.unwrap().misfit > 10.0);
}

#[test]
fn an_empty_position_limits_the_ratio_to_the_detection_limit() {
    let probe = probe(Sample::default(), false);
    assert!(probe.partner.is_none());
    let floors = probe.log_upper_limit.exp() * HEIGHT as f32 / DETECTION_LIMIT;
    assert!((1.0..1.5).contains(&floors), "{floors}");
}

#[test]
fn claimed_points_are_no_partner_but_may_hide_one() {
    let probe = probe(Sample::default().xic(MZ + 1.0, gaussian(RT, 3.0 * HEIGHT)), true);
    assert!(probe.partner.is_none());
    assert_near(probe.log_upper_limit, 3f64.ln(), 0.05);
}

/// The best peptide candidate for the peak at `seed_mz`.
fn best(sample: Sample, seed_mz: f64, decoy_offset: f64) -> Option<Candidate> {
    let run = sample.record();
    let peaks = run.peaks();
    let (charges, seed) = ([1, 2, 3, 4].map(|charge| (charge, 0.0)), peak_at(&peaks, seed_mz));
    let envelopes = Envelopes::of(Molecules::Peptides);
    candidate::best(&signal(&run, &peaks), envelopes, &charges, seed, decoy_offset, 1)
}

#[test]
fn either_main_isotope_as_the_seed_gives_the_charge_and_the_monoisotopic_mz() {
    for (charge, isotope) in (1..=4).flat_map(|charge| [(charge, 0), (charge, 1)]) {
        let sample = Sample::default().peptide(MZ, charge, gaussian(RT, HEIGHT));
        let seed_mz = MZ + isotope as f64 * ISOTOPE_STEP / f64::from(charge);
        let found = best(sample, seed_mz, 0.0).unwrap();
        assert_eq!((found.charge, found.seed_isotope), (charge, isotope));
        assert_near(found.mono_mz, MZ, 1e-6 * MZ);
        assert!(found.score >= CONFIDENT_SCORE && found.sees_monoisotopic());
    }
}

#[test]
fn a_lone_strong_peak_and_a_decoy_have_no_candidate() {
    assert!(best(Sample::default().xic(MZ, gaussian(RT, HEIGHT)), MZ, 0.0).is_none());
    let peptide = Sample::default().peptide(MZ, 2, gaussian(RT, HEIGHT));
    assert!(best(peptide, MZ, DECOY_OFFSET).is_none());
}

#[test]
fn a_wrong_height_mz_or_time_of_an_isotope_lowers_the_score() {
    let score = |ratio: f64, widths: f64, delay: f64| {
        let mz = MZ + ISOTOPE_STEP / 2.0 + widths * axis().fwhm(MZ);
        let second = Sample::default().xic(mz, gaussian(RT + delay, ratio * 300.0));
        best(second.xic(MZ, gaussian(RT, 300.0)), MZ, 0.0).map_or(0.0, |found| found.score)
    };
    let right = score(0.75, 0.0, 0.0);
    for wrong in [score(2.0, 0.0, 0.0), score(0.75, 0.2, 0.0), score(0.75, 0.0, 4.0)] {
        assert!(wrong < right - 0.5, "{wrong} {right}");
    }
}

fn features(sample: Sample, molecules: Molecules) -> Vec<Feature> {
    let run = sample.record();
    let settings = FeatureSettings { molecules: Some(molecules), ..FeatureSettings::default() };
    find(&run.map, &run.noise, &run.peaks(), &settings).0
}

#[track_caller]
fn assert_ions(found: &[Feature], ions: &[(f64, u8)]) {
    assert_eq!(found.len(), ions.len(), "{found:?}");
    for (feature, &(mz, charge)) in found.iter().zip(ions) {
        assert_eq!(feature.charge, charge);
        assert_near(feature.mz, mz, 3e-6 * mz);
    }
}

#[test]
fn interleaved_envelopes_are_told_apart() {
    let ions = [(MZ, 2), (MZ + 0.2, 3)];
    let plant =
        |sample: Sample, &(mz, charge): &_| sample.peptide(mz, charge, gaussian(RT, HEIGHT));
    assert_ions(&features(ions.iter().fold(Sample::default(), plant), Molecules::Peptides), &ions);
}

#[test]
fn one_peak_shows_another_charge_state_only_if_it_elutes_with_the_first() {
    let triple = (MZ - PROTON) * 2.0 / 3.0 + PROTON;
    let found = |delay: f64| {
        let faint = Sample::default().xic(triple, gaussian(RT + delay, 160.0));
        features(faint.peptide(MZ, 2, gaussian(RT, HEIGHT)), Molecules::Peptides)
    };
    assert_ions(&found(0.0), &[(triple, 3), (MZ, 2)]);
    assert_ions(&found(30.0), &[(MZ, 2)]);
}

#[test]
fn a_dichloro_compound_is_one_feature() {
    let diclofenac = Composition {
        carbon: 14.0,
        hydrogen: 12.0,
        nitrogen: 1.0,
        oxygen: 2.0,
        chlorine: 2.0,
        ..Composition::default()
    };
    let sample = Sample::default().ion(296.024, 1, diclofenac, gaussian(RT, HEIGHT));
    let found = features(sample, Molecules::SmallMolecules);
    assert_ions(&found, &[(296.024, 1)]);
    assert!(found[0].peaks.len() >= 5);
}

/// Of so many ions with this charge.
fn surveyed(count: u32, charge: u8) -> (Molecules, probe::Agreement) {
    let plant = |sample: Sample, ion: f64| {
        sample.peptide(400.2 + 17.3 * ion, charge, gaussian(40.0 + 10.0 * ion, HEIGHT))
    };
    let run = (0..count).map(f64::from).fold(Sample::default(), plant).record();
    let peaks = run.peaks();
    survey::survey(&signal(&run, &peaks), &peaks)
}

#[test]
fn the_survey_tells_peptides_by_their_charge() {
    assert_eq!(surveyed(4, 2).0, Molecules::Peptides);
    assert_eq!(surveyed(4, 1).0, Molecules::SmallMolecules);
}

#[test]
fn the_survey_tightens_the_tolerances_only_with_enough_envelopes() {
    let (few, many) = (surveyed(4, 2).1, surveyed(15, 2).1);
    assert_eq!((few.position, few.ratio), (survey::LENIENT.position, survey::LENIENT.ratio));
    assert!(many.position < few.position && many.ratio < few.ratio && many.misfit < few.misfit);
}

#[test]
fn a_free_peak_is_found_at_its_mz_and_time_until_it_is_taken() {
    let planted = [(MZ, RT), (MZ + 1.0, RT + 3.0), (MZ + 2.0, RT + 9.0)];
    let plant = |sample: Sample, &(mz, rt): &_| sample.xic(mz, gaussian(rt, HEIGHT));
    let run = planted.iter().fold(Sample::default(), plant).record();
    let peaks = run.peaks();
    let free = FreePeaks::new(run.map.axis, &peaks);
    let near = |free: &FreePeaks, mz: f64| free.nearest(mz, &peaks[0], |_| true);
    for widths in [-0.4, 0.0, 0.4] {
        let (peak, delay) = near(&free, MZ + 1.0 + widths * axis().fwhm(MZ)).unwrap();
        assert_eq!(peak, 1);
        assert_near(delay, 1.0, 0.05);
    }
    for mz in [1.0, MZ + 1.0 + 0.6 * axis().fwhm(MZ), MZ + 2.0, 5000.0] {
        assert_eq!(near(&free, mz), None);
    }
    free.take(1);
    assert!(!free.is_free(1) && free.is_free(0) && near(&free, MZ + 1.0).is_none());
}

#[test]
fn the_threshold_rises_just_above_frequent_decoys() {
    let real = || (0..90).map(|step| step as f32 / 10.0).collect();
    assert_eq!(score_threshold(real(), vec![8.0]), 0.0);
    assert_eq!(score_threshold(real(), vec![3.2; 50]), 3.5);
    assert_eq!(score_threshold(real(), real()), CONFIDENT_SCORE);
}
