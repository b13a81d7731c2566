mod common;

use mzloom_signal::elution::measure_fwhm;
use mzloom_signal::features::{self, FeatureSettings, Molecules};
use mzloom_signal::grid::{Grid, Sampling};
use mzloom_signal::noise::Noise;
use mzloom_signal::peaks::{self, PeakSettings};

#[test]
fn every_ion_becomes_one_feature() {
    let ions = common::ions(300);
    let map = common::map(&ions);
    let (noise, fwhm) = (Noise::measure(&map), measure_fwhm(&map).unwrap());
    assert!((fwhm / common::FWHM_RT - 1.0).abs() < 0.05);
    let peaks = peaks::find(&map, &noise, fwhm, &PeakSettings::default());
    let (found, molecules) = features::find(&map, &noise, &peaks, &FeatureSettings::default());
    assert_eq!((found.len(), molecules), (ions.len(), Molecules::Peptides));
    for (feature, (mz, elution)) in found.iter().zip(&ions) {
        let seed = &peaks[feature.seed as usize];
        assert!(feature.charge == 2 && (feature.mz / mz - 1.0).abs() < 1e-6);
        assert!((seed.rt - elution.centre).abs() < 0.01);
        assert!(
            (f64::from(seed.height * feature.envelope_ratio) / elution.height - 1.0).abs() < 0.02
        );
    }
}

#[test]
fn the_features_of_a_crowded_run_are_the_same_on_any_number_of_threads() {
    let map = common::map(&common::ions(8000));
    let noise = Noise::measure(&map);
    let peaks = peaks::find(&map, &noise, common::FWHM_RT, &PeakSettings::default());
    let [alone, shared] = [1, 5].map(|threads| {
        let pool = rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap();
        pool.install(|| features::find(&map, &noise, &peaks, &FeatureSettings::default()).0)
    });
    assert!(alone.len() > 7000 && alone == shared);
}

/// The tiled, sparse search against a plain scan of the dense grid.
#[test]
fn tiles_find_the_maxima_of_the_whole_grid() {
    let map = common::map(&common::ions(200));
    for (samples_mz, smoothing_mz) in [(2.0, 0.5), (3.0, 2.0)] {
        let grid =
            Grid::new(&map, 30.0, &Sampling { samples_mz, smoothing_mz, ..Sampling::default() });
        let whole = grid.region(0.0..=2000.0, -10.0..=700.0).unwrap();
        let (columns, cells) = (whole.mz.len(), &whole.values);
        let neighbours = [1, columns - 1, columns, columns + 1];
        let is_maximum = |&at: &usize| {
            neighbours
                .iter()
                .all(|step| cells[at] > cells[at - step] && cells[at] >= cells[at + step])
        };
        let expected = (columns + 1..cells.len() - columns - 1)
            .filter(|&at| cells[at] > 0.0)
            .filter(is_maximum)
            .count();
        let mut tile = grid.new_tile();
        let found: usize = (0..grid.tiles()).map(|index| grid.maxima(index, &mut tile).len()).sum();
        assert!(expected > 800);
        assert_eq!(found, expected);
    }
}
