//! Alignment, matching and protein profiles.

use mzloom_cohort::align::{AlignSettings, Alignment, MIN_SLOPE};
use mzloom_cohort::landmarks::Landmark;
use mzloom_cohort::maxlfq::{Value, profile};
use mzloom_cohort::metamatch::{Item, OutlierSearch, Presence, cluster};
use mzloom_cohort::smooth;
use mzloom_cohort::warp::Warp;
use numpy::{IntoPyArray, PyArray1};
use pyo3::prelude::*;
use rayon::prelude::*;

use crate::columns::{Table, dict, slices, table};
use crate::pool::Pool;

/// `mzloom.settings.Align`.
#[derive(FromPyObject)]
pub struct Settings {
    slack: Option<f64>,
    window: Option<f64>,
    step: Option<f64>,
    peaks_per_window: usize,
    expand: f64,
    similarity_peaks: usize,
    refine: bool,
}

fn landmarks(table: &Table) -> PyResult<Vec<Landmark>> {
    slices!(table, mz: f64, rt: f64, sigma_mz: f32, sigma_rt: f32, height: f32, charge: u8, channel: u32);
    let landmark = |i: usize| Landmark {
        mz: mz[i],
        rt: rt[i],
        sigma_mz: sigma_mz[i],
        sigma_rt: sigma_rt[i],
        height: height[i],
        charge: charge[i],
        channel: channel[i],
    };
    Ok((0..mz.len()).map(landmark).collect())
}

#[pyfunction]
pub fn align<'py>(
    pool: &Pool,
    run: Table<'py>,
    reference: Table<'py>,
    span: (f64, f64),
    anchors: Vec<(f64, f64)>,
    settings: Settings,
) -> PyResult<Table<'py>> {
    let py = run.py();
    let Settings { slack, window, step, peaks_per_window, expand, similarity_peaks, refine } =
        settings;
    let settings =
        AlignSettings { slack, window, step, peaks_per_window, expand, similarity_peaks, refine };
    let (run, reference) = (landmarks(&run)?, landmarks(&reference)?);
    let found =
        pool.run(py, || mzloom_cohort::align::align(&run, &reference, span, &anchors, &settings));
    alignment(py, found)
}

/// The figures of `align`, for a map that was found in another way.
#[pyfunction]
pub fn assess_warp<'py>(
    pool: &Pool,
    run: Table<'py>,
    reference: Table<'py>,
    knots: (Vec<f64>, Vec<f64>),
    similarity_peaks: usize,
) -> PyResult<Table<'py>> {
    let (py, warp) = (run.py(), Warp { rt: knots.0, aligned: knots.1 });
    let (run, reference) = (landmarks(&run)?, landmarks(&reference)?);
    let assess = || mzloom_cohort::align::assess(&run, &reference, warp, similarity_peaks);
    alignment(py, pool.run(py, assess))
}

#[pyfunction]
pub fn make_increasing(py: Python<'_>, rt: Vec<f64>, aligned: Vec<f64>) -> Vec<f64> {
    let mut warp = Warp { rt, aligned };
    py.detach(|| warp.make_increasing(MIN_SLOPE));
    warp.aligned
}

#[pyfunction]
pub fn lowess(points: Table<'_>, span: f64, iterations: usize, delta: f64) -> PyResult<Vec<f64>> {
    slices!(&points, x: f64, y: f64);
    Ok(points.py().detach(|| mzloom_cohort::lowess::lowess(x, y, span, iterations, delta)))
}

fn alignment(py: Python<'_>, found: Alignment) -> PyResult<Table<'_>> {
    Ok(dict!(py,
        "rt" => found.warp.rt.into_pyarray(py),
        "rt_aligned" => found.warp.aligned.into_pyarray(py),
        "aligned" => found.aligned,
        "pairs" => found.pairs,
        "rt_scatter" => found.rt_scatter,
        "rt_outlier_distance" => found.rt_outlier_distance,
        "mz_shift_ppm" => found.mz_shift_ppm,
        "similarity_before" => found.similarity_before,
        "similarity_after" => found.similarity_after,
    ))
}

/// Each item's cluster, -1 for none; the clusters; and how many more were in too few runs.
#[pyfunction]
pub fn metamatch<'py>(
    pool: &Pool,
    items: Table<'py>,
    cuts: Vec<f64>,
    groups: Vec<Option<u32>>,
    required: Vec<u32>,
    reach: f64,
    cell_area: f64,
) -> PyResult<(Bound<'py, PyArray1<i64>>, Table<'py>, usize)> {
    let py = items.py();
    slices!(&items, mz: f64, rt: f64, reach_mz: f32, reach_rt: f32, height: f32, run: u32, kind: u32, identity: u32);
    slices!(&items, lead: f32, trail: f32, sigma_rt: f32, signal_to_noise: f32);
    let item = |i: usize| Item {
        mz: mz[i],
        rt: rt[i],
        reach_mz: reach_mz[i],
        reach_rt: reach_rt[i],
        lead: lead[i],
        trail: trail[i],
        sigma_rt: sigma_rt[i],
        height: height[i],
        signal_to_noise: signal_to_noise[i],
        run: run[i],
        kind: kind[i],
        identity: identity[i],
    };
    let found = pool.run(py, || {
        cluster(
            &(0..mz.len()).map(item).collect::<Vec<_>>(),
            &cuts,
            &Presence { groups: &groups, required: &required },
            &OutlierSearch { reach, cell_area },
        )
    });
    let membership = PyArray1::from_iter(
        py,
        found.membership.iter().map(|cluster| cluster.map_or(-1, i64::from)),
    );
    let clusters = table!(py, cluster in found.clusters,
        "mz" => cluster.mz,
        "rt_aligned" => cluster.rt,
        "lead" => cluster.lead,
        "trail" => cluster.trail,
        "sigma_rt" => cluster.sigma_rt,
        "signal_to_noise" => cluster.signal_to_noise,
        "support" => cluster.support,
        "kind" => cluster.kind,
        "n_runs" => cluster.members,
    );
    Ok((membership, clusters, found.too_rare))
}

/// The values, at evenly spaced knots, of a robust smooth curve through the points, and their scatter around it.
#[pyfunction]
pub fn smooth_curve<'py>(
    points: Table<'py>,
    span: (f64, f64),
    segments: usize,
) -> PyResult<(Vec<f64>, f64)> {
    slices!(&points, x: f64, y: f64);
    let pairs = || x.iter().copied().zip(y.iter().copied()).collect::<Vec<_>>();
    let curve = points.py().detach(|| smooth::fit(&pairs(), y, span.0, span.1, segments.max(1)));
    Ok((curve.values, curve.scatter))
}

/// Each protein's rows must be contiguous.
#[pyfunction]
pub fn maxlfq<'py>(
    pool: &Pool,
    values: Table<'py>,
    anchors: usize,
    min_ratios: usize,
) -> PyResult<Table<'py>> {
    slices!(&values, protein: u32, sample: u32, ion: u32, intensity: f64);
    let found: Vec<(u32, (u32, f64))> = pool.run(values.py(), || {
        let rows: Vec<(u32, Value)> = (0..protein.len())
            .map(|i| {
                (protein[i], Value { sample: sample[i], ion: ion[i], intensity: intensity[i] })
            })
            .collect();
        let one = |rows: &[(u32, Value)]| {
            let (protein, values) = (rows[0].0, rows.iter().map(|row| row.1).collect::<Vec<_>>());
            profile(&values, anchors, min_ratios).into_iter().map(move |amount| (protein, amount))
        };
        rows.par_chunk_by(|a, b| a.0 == b.0).flat_map_iter(one).collect()
    });
    Ok(
        table!(values.py(), row in found, "protein" => row.0, "sample" => row.1.0, "intensity" => row.1.1),
    )
}
