//! Targeted extraction from a run's saved centroids.

use std::path::PathBuf;

use mzloom_signal::archive;
use mzloom_signal::coelution::coelution;
use mzloom_signal::extract::{
    Buffers, IonFit, IsotopeErrors, Neighbour, Prior, Shape, Target, extract,
};
use mzloom_signal::hits::{Rules, hits, isotope_peak};
use mzloom_signal::ion_map::IonMap;
use mzloom_signal::noise::Noise;
use mzloom_signal::remeasure::{Isotope, Quantity, Window, remeasure};
use pyo3::exceptions::PyIndexError;
use pyo3::prelude::*;
use rayon::prelude::*;

use crate::columns::{Table, slices, table};
use crate::isotopes::Formulas;
use crate::pool::Pool;
use crate::run::channel_names;

/// `mzloom.quantify.isotope_errors.IsotopeErrors`.
#[derive(FromPyObject)]
pub struct RunIsotopeErrors {
    ion_ppm: f32,
    isotope_ppm: f32,
    log_ratio: f32,
    heavy: f32,
    flank: f32,
}

/// `mzloom.detect.hits.Rules`.
#[derive(FromPyObject)]
pub struct HitRules {
    ppm: f64,
    isotopes: usize,
    min_correlation: f32,
    min_intensity: f32,
}

#[pyclass(frozen, module = "mzloom._core")]
pub struct Centroids(Vec<(IonMap, Noise)>);

impl Centroids {
    fn channel(&self, channel: usize) -> PyResult<&(IonMap, Noise)> {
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
        let ion = |map: u32, mz: f64| self.0.get(map as usize).map(|(map, _)| (map, mz));
        let compare = |at: usize| {
            let ions = ion(map[at], mz[at]).zip(ion(other_map[at], other_mz[at]));
            ions.map(|ions| coelution(ions.into(), start[at], end[at])).unwrap_or_default()
        };
        let py = pairs.py();
        let found: Vec<_> = pool.run(py, || (0..mz.len()).into_par_iter().map(compare).collect());
        Ok(table!(py, row in found, "correlation" => row.correlation, "height" => row.height))
    }

    fn channels(&self) -> Vec<(&'static str, Option<f64>)> {
        channel_names(&self.0)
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
        let HitRules { ppm, isotopes, min_correlation, min_intensity } = rules;
        let (py, rules) = (targets.py(), Rules { ppm, min_correlation, min_intensity });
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

    /// Row for row, the summed height and the mean m/z around `mz`.
    fn isotope_peaks<'py>(&self, places: Table<'py>) -> PyResult<Table<'py>> {
        slices!(&places, map: u32, mz: f64, rt_start: f64, rt_end: f64);
        let one = |i: usize| {
            let peak = |(map, _): &(IonMap, Noise)| {
                isotope_peak(map, mz[i], map.scans_between(rt_start[i], rt_end[i]))
            };
            self.0.get(map[i] as usize).map_or((0.0, mz[i]), peak)
        };
        let found: Vec<_> = places.py().detach(|| (0..mz.len()).map(one).collect());
        Ok(table!(places.py(), row in found, "height" => row.0, "mz" => row.1))
    }

    /// A row for each of the windows `rows` that has signal. The windows' isotopes follow one
    /// another, each window's up to its `isotopes_end`.
    fn remeasure<'py>(
        &self,
        pool: &Pool,
        channel: usize,
        windows: Table<'py>,
        fwhm_rt: f64,
        by_height: bool,
    ) -> PyResult<Table<'py>> {
        let (map, noise) = self.channel(channel)?;
        slices!(&windows, rows: u32, mz: f64, kind: u32, apex: f64, sigma_rt: f32);
        slices!(&windows, lead: f32, trail: f32, detected_lead: f32, detected_trail: f32);
        slices!(&windows, isotopes_end: u32, offsets: f32, shares: f32);
        let quantity = if by_height { Quantity::Height } else { Quantity::Volume };
        let window = |i: usize| {
            let around =
                |lead: f32, trail: f32| (apex[i] - f64::from(lead), apex[i] + f64::from(trail));
            let (start, end) = around(lead[i], trail[i]);
            Window {
                mz: mz[i],
                kind: kind[i],
                apex: apex[i],
                start,
                end,
                sigma: sigma_rt[i].into(),
                detected: Some(around(detected_lead[i], detected_trail[i]))
                    .filter(|own| !own.0.is_nan()),
                isotopes: if i == 0 { 0 } else { isotopes_end[i - 1] as usize }
                    ..isotopes_end[i] as usize,
            }
        };
        let found = pool.run(windows.py(), || {
            let isotope = |(&offset, &share): (&f32, &f32)| Isotope {
                offset: offset.into(),
                share: share.into(),
            };
            let isotopes: Vec<_> = offsets.iter().zip(shares).map(isotope).collect();
            let windows = rows.iter().map(|&row| window(row as usize));
            remeasure(map, noise, fwhm_rt, quantity, windows, &isotopes)
        });
        Ok(table!(windows.py(), row in found,
            "cluster_id" => rows[row.window as usize],
            "intensity" => row.intensity,
            "rt_start" => map.rt[row.scans.start as usize],
            "rt_end" => map.rt[row.scans.end as usize - 1],
        ))
    }

    /// A row for each target that has any signal; `target` is its row. `map` indexes the channels,
    /// and `neighbours_start..neighbours_end` the rows of `neighbours`.
    fn extract<'py>(
        &self,
        pool: &Pool,
        targets: Table<'py>,
        neighbours: Table<'py>,
        isotope_errors: RunIsotopeErrors,
    ) -> PyResult<Table<'py>> {
        let py = targets.py();
        let RunIsotopeErrors { ion_ppm, isotope_ppm, log_ratio, heavy, flank } = isotope_errors;
        let errors = |(map, _): &(IonMap, Noise)| {
            let ceiling = map.highest_intensity();
            IsotopeErrors { ion_ppm, isotope_ppm, log_ratio, heavy, flank, ceiling }
        };
        let errors: Vec<_> = py.detach(|| self.0.iter().map(errors).collect());
        slices!(&neighbours, delay: f32, sigma: f32, tail: f32);
        let neighbour = |i: usize| Neighbour {
            delay: delay[i],
            shape: Shape { sigma: sigma[i], tail: tail[i] },
        };
        let neighbours: Vec<_> = (0..delay.len()).map(neighbour).collect();
        slices!(&targets, neighbours_start: u32, neighbours_end: u32);
        slices!(&targets, map: u32, mz: f64, charge: i8, rt: f64, rt_sd: f32);
        slices!(&targets, sigma: f32, log_width_sd: f32, tail: f32, tail_sd: f32);
        let formulas = Formulas::new(&targets)?;
        let one = |buffers: &mut Buffers, i: usize| {
            let target = Target {
                mz: mz[i],
                charge: charge[i].unsigned_abs(),
                formula: formulas.get(i),
                rt: rt[i],
                prior: Prior {
                    shape: Shape { sigma: sigma[i], tail: tail[i] },
                    rt_sd: rt_sd[i],
                    log_width_sd: log_width_sd[i],
                    tail_sd: tail_sd[i],
                },
                neighbours: neighbours
                    .get(neighbours_start[i] as usize..neighbours_end[i] as usize)?,
            };
            let map_index = map[i] as usize;
            let (map, noise) = self.0.get(map_index)?;
            Some((i as u32, extract(map, noise, &target, &errors[map_index], buffers)?))
        };
        let found: Vec<(u32, IonFit)> = pool.run(py, || {
            // In order of m/z, an ion's points lie next to the last one's in memory.
            let mut order: Vec<usize> = (0..mz.len()).collect();
            order.sort_unstable_by(|&a, &b| mz[a].total_cmp(&mz[b]));
            let found = order.into_par_iter().map_init(Buffers::default, one);
            let mut found: Vec<_> = found.flatten_iter().collect();
            found.sort_by_cached_key(|fit| fit.0);
            found
        });
        Ok(table!(py, row in found,
            "target" => row.0,
            "apex" => row.1.rt,
            "rt_start" => row.1.rt_start,
            "rt_end" => row.1.rt_end,
            "fitted_sigma" => row.1.shape.sigma,
            "fitted_tail" => row.1.shape.tail,
            "height" => row.1.height,
            "area" => row.1.area,
            "area_error" => row.1.area_error,
            "integral" => row.1.integral,
            "integral_start" => row.1.integral_start,
            "integral_end" => row.1.integral_end,
            "outside" => row.1.outside,
            "truncated" => row.1.truncated,
            "saturated" => row.1.saturated,
            "is_joint" => row.1.is_joint,
            "ppm" => row.1.ppm,
            "log_signal_to_limit" => row.1.log_signal_to_limit,
            "points" => row.1.points,
            "scans" => row.1.scans,
            "support_1" => row.1.support[0],
            "support_2" => row.1.support[1],
            "support_3" => row.1.support[2],
            "deficit" => row.1.deficit,
            "surplus" => row.1.surplus,
            "unseen" => row.1.unseen,
            "log_crowding" => row.1.log_crowding,
            "lighter" => row.1.lighter,
        ))
    }
}
