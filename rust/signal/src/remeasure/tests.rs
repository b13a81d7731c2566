use super::*;
use crate::simulate::{FWHM, SCANS, SIGMA, Sample, assert_near, axis, gaussian, gaussian_area};

const MZ: f64 = 500.25;
const RT: f64 = 120.0;
const HEIGHT: f64 = 1e5;

/// Four sigmas on each side of the apex.
fn window(apex: f64, detected: bool) -> Window {
    let (start, end) = (apex - 4.0 * SIGMA, apex + 4.0 * SIGMA);
    let detected = detected.then_some((start, end));
    Window { mz: MZ, apex, start, end, detected, sigma: SIGMA, is_established: false }
}

fn ion(mz_offset: f64, elution: impl Fn(f64) -> f64) -> Sample {
    Sample::default().xic(MZ + mz_offset, elution)
}

fn measure(sample: Sample, quantity: Quantity, windows: &[Window]) -> Vec<f64> {
    let run = sample.record();
    let found = remeasure(&run.map, &run.noise, FWHM, quantity, windows.iter().cloned());
    found.iter().map(|measurement| measurement.intensity.into()).collect()
}

#[test]
fn a_detected_peak_and_a_gap_are_measured_above_the_baseline() {
    for (quantity, truth) in [(Quantity::Volume, gaussian_area(HEIGHT)), (Quantity::Height, HEIGHT)]
    {
        for detected in [true, false] {
            let sample = ion(0.0, |rt| 1e4 + gaussian(RT, HEIGHT)(rt));
            assert_near(measure(sample, quantity, &[window(RT, detected)])[0] / truth, 1.0, 0.02);
        }
    }
}

/// Of a clear ion whose isotopes have shares of 0.5, 0.3 and 0.2.
fn feature(sizes: [f32; 3], is_detected: bool) -> Option<f32> {
    let isotope =
        |k: usize| Isotope { share: [0.5, 0.3, 0.2][k], size: sizes[k], floors: sizes[k] };
    feature_size(&[0, 1, 2].map(isotope), is_detected).map(|found| found.0.round())
}

#[test]
fn an_isotope_with_interference_is_left_out() {
    for is_detected in [true, false] {
        assert_eq!(feature([50.0, 130.0, 20.0], is_detected), Some(100.0));
    }
}

#[test]
fn a_feature_is_not_filled_from_an_ion_without_its_isotopes() {
    for sizes in [[50.0, 0.0, 0.0], [0.0, 30.0, 20.0], [50.0, 5.0, 20.0]] {
        assert_eq!((feature(sizes, true), feature(sizes, false)), (Some(100.0), None), "{sizes:?}");
    }
    assert_eq!(feature([5.0, 0.0, 0.0], false), Some(10.0), "the others are too faint to show");
}

#[test]
fn a_gap_is_not_filled_from_other_signal() {
    let others = [
        ("a steady ion", ion(0.0, |_| HEIGHT)),
        ("a neighbour's flank", ion(0.0, gaussian(RT + 10.0, HEIGHT))),
        ("another m/z", ion(0.2 * axis().fwhm(MZ), gaussian(RT, HEIGHT))),
    ];
    for (name, sample) in others {
        assert!(measure(sample, Quantity::Volume, &[window(RT, false)]).is_empty(), "{name}");
    }
}

#[test]
fn a_gap_that_the_end_of_the_run_cuts_off_is_not_filled() {
    let apex = f64::from(SCANS) - 3.0;
    let count = |detected| {
        measure(ion(0.0, gaussian(apex, HEIGHT)), Quantity::Volume, &[window(apex, detected)]).len()
    };
    assert_eq!((count(true), count(false)), (1, 0));
}

#[test]
fn overlapping_windows_count_no_point_twice() {
    let sample = ion(0.0, |rt| gaussian(RT, HEIGHT)(rt) + gaussian(RT + 14.0, HEIGHT)(rt));
    let found = measure(sample, Quantity::Volume, &[window(RT, true), window(RT + 14.0, true)]);
    assert_eq!(found.len(), 2);
    found.iter().for_each(|volume| assert_near(volume / gaussian_area(HEIGHT), 1.0, 0.02));
}

#[test]
fn overlapping_windows_are_not_parted_by_a_batch() {
    let sample = || ion(0.0, |rt| gaussian(RT, HEIGHT)(rt) + gaussian(RT + 14.0, HEIGHT)(rt));
    let pair = [window(RT, true), window(RT + 14.0, true)];
    let empty = |at: usize| Window { mz: 300.0 + at as f64 / 100.0, ..window(RT, false) };
    let many: Vec<_> = (1..BATCH_WINDOWS).map(empty).chain(pair.clone()).collect();
    let alone = measure(sample(), Quantity::Volume, &pair);
    assert_eq!(measure(sample(), Quantity::Volume, &many), alone);
}

#[test]
fn a_gap_inside_another_window_is_skipped() {
    let mut windows = [window(RT, true), window(RT + 5.0, false)];
    assert_eq!(separate(&mut windows, |_| 0.01), [true, false]);
}
