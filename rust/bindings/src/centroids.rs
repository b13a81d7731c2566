//! A run's MS1 centroids.

use std::path::PathBuf;

use mzloom_signal::archive;
use mzloom_signal::coelution::{Traces, coelution};
use mzloom_signal::hits::{Rules, hits};
use mzloom_signal::ion_map::IonMap;
use mzloom_signal::noise::Noise;
use mzloom_signal::purity::precursor_purity;
use mzloom_signal::remeasure::{Isotope, Quantity, Window, feature_size, remeasure};
use pyo3::exceptions::PyIndexError;
use pyo3::prelude::*;
use rayon::prelude::*;

use crate::columns::{Table, rows, slices, table};
use crate::isotopes::Formulas;
use crate::pool::Pool;

/// `mzloom.detect.hits.Rules`.
#[derive(FromPyObject)]
pub struct HitRules {
    ppm: f64,
    isotopes: usize,
    min_correlation: f32,
    min_intensity: f32,
}

impl HitRules {
    pub fn parts(self) -> (Rules, usize) {
        let Self { ppm, isotopes, min_correlation, min_intensity } = self;
        (Rules { ppm, min_correlation, min_intensity }, isotopes)
    }
}

#[pyclass(frozen, module = "mzloom._core")]
pub struct Centroids(pub Vec<(IonMap, Noise)>);

impl Centroids {
    pub fn channel(&self, channel: usize) -> PyResult<&(IonMap, Noise)> {
        self.0.get(channel).ok_or_else(|| PyIndexError::new_err("no such channel"))
    }
}

#[pymethods]
impl Centroids {
    #[new]
    fn new(py: Python<'_>, path: PathBuf) -> PyResult<Self> {
        Ok(Self(py.detach(|| archive::load(&path))?))
    }

    /// Row for row, of two ions between `start` and `end`. A channel that the run lacks gives 0.
    fn coelution<'py>(&self, pool: &Pool, pairs: Table<'py>) -> PyResult<Table<'py>> {
        slices!(&pairs, map: u32, mz: f64, other_map: u32, other_mz: f64, start: f64, end: f64);
        let traces: Vec<_> =
            pairs.py().detach(|| self.0.iter().map(|it| Traces::new(&it.0)).collect());
        let ion = |map: u32, mz: f64| traces.get(map as usize).map(|traces| (traces, mz));
        let compare = |at: usize| {
            let ions = ion(map[at], mz[at]).zip(ion(other_map[at], other_mz[at]));
            ions.map(|ions| coelution(ions.into(), start[at], end[at])).unwrap_or_default()
        };
        let py = pairs.py();
        let found: Vec<_> = pool.run(py, || (0..mz.len()).into_par_iter().map(compare).collect());
        Ok(table!(py, row in found, "correlation" => row.correlation, "height" => row.height))
    }

    /// Row for row, each ion's share of its isolation window at its time; NaN if it is unknown.
    fn purities(&self, pool: &Pool, ions: Table<'_>) -> PyResult<Vec<f64>> {
        slices!(&ions, map: u32, mz: f64, charge: u8, rt: f64, lower: f64, upper: f64);
        let one = |i: usize| {
            let (map, _) = self.0.get(map[i] as usize)?;
            precursor_purity(map, (mz[i], charge[i]), (lower[i], upper[i]), rt[i])
        };
        let all = || (0..mz.len()).into_par_iter().map(|i| one(i).unwrap_or(f64::NAN)).collect();
        Ok(pool.run(ions.py(), all))
    }

    /// Each channel's polarity and FAIMS voltage.
    fn channels(&self) -> Vec<(&'static str, Option<f64>)> {
        self.0.iter().map(|(map, _)| (map.channel.polarity.name(), map.channel.faims_cv)).collect()
    }

    /// Each channel's scan times.
    fn times(&self) -> Vec<Vec<f64>> {
        self.0.iter().map(|(map, _)| map.rt.clone()).collect()
    }

    fn point_count(&self) -> usize {
        self.0.iter().map(|(map, _)| map.point_count()).sum()
    }

    fn save(&self, py: Python<'_>, path: PathBuf) -> PyResult<()> {
        Ok(py.detach(|| archive::save(&path, &self.0))?)
    }

    /// The total-ion and base-peak chromatograms.
    fn totals<'py>(&self, py: Python<'py>, channel: usize) -> PyResult<Table<'py>> {
        let (map, _) = self.channel(channel)?;
        let rows: Vec<_> = map.rt.iter().zip(py.detach(|| map.totals())).collect();
        Ok(table!(py, row in rows, "rt" => *row.0, "total" => row.1.0, "base_peak" => row.1.1))
    }

    /// How far apart the centroids of one strong ion may lie from their centre, in peak widths.
    fn mz_tolerance(&self) -> f32 {
        self.0.iter().map(|(_, noise)| noise.least_tolerance()).fold(0.0, f32::max)
    }

    /// A channel's scan times in a range, and its points in a rectangle.
    fn region<'py>(
        &self,
        py: Python<'py>,
        channel: usize,
        mz: (f64, f64),
        rt: (f64, f64),
    ) -> PyResult<(Vec<f64>, Table<'py>)> {
        let (map, _) = self.channel(channel)?;
        let points = py.detach(|| map.region(mz, rt));
        let points =
            table!(py, point in points, "rt" => point.0, "mz" => point.1, "intensity" => point.2);
        Ok((map.rt[map.scans_between(rt.0, rt.1)].to_vec(), points))
    }

    /// The width of a peak at half height, in ppm of this m/z.
    fn width_ppm(&self, mz: f64) -> f64 {
        self.0.first().map_or(f64::NAN, |(map, _)| 1e6 / map.axis.resolution(mz))
    }

    /// A row for each scan from `rt_start` to `rt_end` in which a target meets the rules.
    fn hits<'py>(&self, pool: &Pool, targets: Table<'py>, rules: HitRules) -> PyResult<Table<'py>> {
        let (py, (rules, isotopes)) = (targets.py(), rules.parts());
        slices!(&targets, map: u32, mz: f64, charge: i8, rt_start: f64, rt_end: f64);
        let formulas = Formulas::new(&targets)?;
        let one = |i: usize| {
            let (map, _) = self.0.get(map[i] as usize)?;
            let (ion, pattern) =
                ((mz[i], charge[i].unsigned_abs()), formulas.get(i).highest(isotopes));
            let found = hits(map, ion, &pattern, map.scans_between(rt_start[i], rt_end[i]), &rules);
            Some(found.into_iter().map(move |hit| (i as u32, map.rt[hit.scan], hit)))
        };
        let found: Vec<_> =
            pool.run(py, || (0..mz.len()).into_par_iter().filter_map(one).flatten_iter().collect());
        Ok(table!(py, row in found,
            "target" => row.0,
            "rt" => row.1,
            "intensity" => row.2.intensity,
            "correlation" => row.2.correlation,
        ))
    }

    /// A row for each of the windows `rows` that has signal.
    fn remeasure<'py>(
        &self,
        pool: &Pool,
        channel: usize,
        windows: Table<'py>,
        fwhm_rt: f64,
        by_height: bool,
    ) -> PyResult<Table<'py>> {
        let (map, noise) = self.channel(channel)?;
        slices!(&windows, rows: u32, mz: f64, apex: f64, sigma_rt: f32, is_established: bool);
        slices!(&windows, lead: f32, trail: f32, detected_lead: f32, detected_trail: f32);
        let quantity = if by_height { Quantity::Height } else { Quantity::Volume };
        let window = |i: usize| {
            let around =
                |lead: f32, trail: f32| (apex[i] - f64::from(lead), apex[i] + f64::from(trail));
            let (start, end) = around(lead[i], trail[i]);
            Window {
                mz: mz[i],
                apex: apex[i],
                start,
                end,
                sigma: sigma_rt[i].into(),
                is_established: is_established[i],
                detected: Some(around(detected_lead[i], detected_trail[i]))
                    .filter(|own| !own.0.is_nan()),
            }
        };
        let found = pool.run(windows.py(), || {
            let windows = rows.iter().map(|&row| window(row as usize));
            remeasure(map, noise, fwhm_rt, quantity, windows)
        });
        Ok(table!(windows.py(), row in found,
            "cluster_id" => rows[row.window as usize],
            "intensity" => row.intensity,
            "floors" => row.floors,
            "saturated" => row.saturated,
            "rt_start" => map.rt[row.scans.start as usize],
            "rt_end" => map.rt[row.scans.end as usize - 1],
        ))
    }
}

/// A row for each feature cluster that has a size, with the row of its `main` isotope. The clusters'
/// `isotopes` follow one another, each cluster's up to its `end`.
#[pyfunction]
pub fn features_from_peaks<'py>(
    clusters: Table<'py>,
    isotopes: Table<'py>,
) -> PyResult<Table<'py>> {
    slices!(&clusters, end: u32, is_detected: bool);
    let (py, isotopes) = (clusters.py(), rows!(&isotopes => Isotope { share, size, floors }));
    let one = |cluster: usize| {
        let start = cluster.checked_sub(1).map_or(0, |before| end[before] as usize);
        let (size, main) =
            feature_size(&isotopes[start..end[cluster] as usize], is_detected[cluster])?;
        Some((cluster as u32, size, (start + main) as u32))
    };
    let found: Vec<_> = py.detach(|| (0..end.len()).filter_map(one).collect());
    Ok(table!(py, row in found, "cluster_id" => row.0, "intensity" => row.1, "main" => row.2))
}
