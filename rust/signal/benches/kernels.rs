#[path = "../tests/common/mod.rs"]
mod common;

use criterion::{Criterion, criterion_group, criterion_main};
use mzloom_signal::centroid;
use mzloom_signal::features::{self, FeatureSettings};
use mzloom_signal::grid::{Grid, Sampling};
use mzloom_signal::noise::Noise;
use mzloom_signal::peaks::{self, PeakSettings};

fn kernels(criterion: &mut Criterion) {
    let mz: Vec<f64> = (0..20_000).map(|i| 400.0 + f64::from(i) * 0.003).collect();
    let intensity: Vec<f32> =
        (0..20_000).map(|i| 1e5 * (-((i % 13) as f32 - 6.3).powi(2) / 4.0).exp()).collect();
    criterion.bench_function("centroid 20,000 points", |bench| {
        bench.iter(|| centroid::pick(&mz, &intensity))
    });

    let map = common::map(&common::ions(5000));
    let noise = Noise::measure(&map);
    let grid = Grid::new(&map, common::FWHM_RT, &Sampling::default());
    let mut tile = grid.new_tile();
    criterion.bench_function("grid maxima, 5,000 ions", |bench| {
        bench.iter(|| {
            (0..grid.tiles()).map(|index| grid.maxima(index, &mut tile).len()).sum::<usize>()
        })
    });
    let find = || peaks::find(&map, &noise, common::FWHM_RT, &PeakSettings::default());
    criterion.bench_function("peaks, 5,000 ions", |bench| bench.iter(find));
    let peaks = find();
    criterion.bench_function("features, 5,000 ions", |bench| {
        bench.iter(|| features::find(&map, &noise, &peaks, &FeatureSettings::default()))
    });
}

criterion_group!(benches, kernels);
criterion_main!(benches);
