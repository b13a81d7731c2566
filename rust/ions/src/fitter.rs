//! Fitting many ions in one run, at their own m/z and at decoy positions.

use arrayvec::ArrayVec;
use mzloom_signal::FWHM_PER_SIGMA;
use mzloom_signal::extract::{self, Buffers, IsotopeErrors, Neighbour, Prior, Shape};
use mzloom_signal::ion_map::IonMap;
use mzloom_signal::noise::Noise;
use rayon::prelude::*;

use crate::calibration::Calibration;
use crate::fit::Fit;
use crate::neighbours::MAX_NEIGHBOURS;
use crate::{Ion, isotope_errors};

/// Of an identified peptide; the peak width there stands for the run's.
const TYPICAL_MZ: f64 = 700.0;
/// A peak that no run has shown has about the run's usual width, and tails mildly.
pub(crate) const UNKNOWN_LOG_WIDTH_SD: f32 = 0.25;
const UNKNOWN_TAIL: (f32, f32) = (0.3, 0.4);
/// A small search gets several positions for each ion, to have about this many to count errors by.
const WANTED_DECOYS: usize = 10_000;
/// For one ion. Further away in mass, the ions around a position are no longer alike.
const MAX_POSITIONS: usize = 60;
/// In Da: CH2, and the distance between the masses at which peptides crowd.
const METHYLENE: f64 = 14.01565;
const NOMINAL_STEP: f64 = 1.0005;

/// Where an ion is sought, and what is expected there.
#[derive(Clone, Debug)]
pub struct Target {
    pub ion: u32,
    pub position: u8,
    pub rt: f64,
    pub prior: Prior,
    /// The peptide's usual [`Fit::misfit`], or 0.
    pub usual_misfit: f32,
    pub neighbours: ArrayVec<Neighbour, MAX_NEIGHBOURS>,
}

impl Target {
    pub fn new(ion: usize, rt: f64, prior: Prior) -> Self {
        let neighbours = ArrayVec::new();
        Self { ion: ion as u32, position: 0, rt, prior, usual_misfit: 0.0, neighbours }
    }

    /// Itself, and then its decoys.
    pub fn at_positions(self, decoys: u8) -> impl Iterator<Item = Self> {
        let decoy = Self { neighbours: ArrayVec::new(), ..self };
        std::iter::once(self)
            .chain((1..=decoys).map(move |position| Self { position, ..decoy.clone() }))
    }
}

/// The decoy positions that each of this many ions gets.
pub fn decoy_positions(ions: usize) -> u8 {
    ((WANTED_DECOYS + ions / 2) / ions.max(1)).clamp(1, MAX_POSITIONS) as u8
}

impl Ion<'_> {
    /// The first decoys lie one CH2 away, beyond the ion's isotopes. That is a formula that peptides
    /// can have, so they meet isomers as often as the ion does.
    pub fn mz_at(&self, position: u8) -> f64 {
        let Some(step) = position.checked_sub(1) else { return self.mz };
        let is_above = (u32::from(position) + self.formula.common.carbon as u32).is_multiple_of(2);
        let distance = METHYLENE + f64::from(step / 2) * NOMINAL_STEP;
        self.mz + if is_above { distance } else { -distance } / f64::from(self.charge.max(1))
    }
}

/// A run, with what is known of its errors.
#[derive(Clone)]
pub struct Fitter<'a> {
    pub maps: &'a [(IonMap, Noise)],
    /// For each map, its [`Ion::channel`] and its highest intensity.
    pub channels: &'a [(u32, f32)],
    pub fwhm_rt: f32,
    /// Whether peaks are fitted without a tail.
    pub is_symmetric: bool,
    pub calibration: Calibration,
    /// Wide ones are assumed until they are measured.
    pub errors: Option<IsotopeErrors>,
}

impl Fitter<'_> {
    fn channel_number(&self, ion: &Ion) -> Option<usize> {
        let number = self.channels.iter().position(|channel| channel.0 == ion.channel);
        number.filter(|&number| !self.maps[number].0.rt.is_empty())
    }

    pub(crate) fn channel(&self, ion: &Ion) -> Option<&(IonMap, Noise)> {
        self.maps.get(self.channel_number(ion)?)
    }

    /// Of a peak in m/z.
    pub fn sigma_ppm(&self) -> f32 {
        let resolution =
            self.maps.first().map_or(f64::NAN, |map| map.0.axis.resolution(TYPICAL_MZ));
        (1e6 / resolution / FWHM_PER_SIGMA) as f32
    }

    /// A fit's m/z error before calibration.
    pub(crate) fn recorded_ppm(&self, ion: &Ion, fit: &Fit) -> f64 {
        let expected = fit.apex - fit.time_z * fit.rt_sd;
        self.calibration.ppm(expected.into(), ion.mz) + f64::from(fit.ppm)
    }

    /// For a peak of unknown shape, whose time is known to within `rt_sd` seconds.
    pub(crate) fn usual_prior(&self, rt_sd: f32) -> Prior {
        let shape = Shape { sigma: self.fwhm_rt / FWHM_PER_SIGMA as f32, tail: UNKNOWN_TAIL.0 };
        Prior { shape, rt_sd, log_width_sd: UNKNOWN_LOG_WIDTH_SD, tail_sd: UNKNOWN_TAIL.1 }
    }

    /// Target for target: the fit, if there is any signal.
    pub fn fit_all(&self, ions: &[Ion], targets: &[Target]) -> Vec<Option<Fit>> {
        self.for_each(ions, targets, |run, sought, target, buffers| {
            Some(Fit::new(&extract::extract(run, sought, buffers)?, target, run.errors.ion_ppm))
        })
    }

    /// Target for target: the height of the ion's envelope in the last scan before its time.
    pub(crate) fn signals(&self, ions: &[Ion], targets: &[Target]) -> Vec<Option<f32>> {
        self.for_each(ions, targets, |run, sought, _, buffers| {
            extract::signal(run, sought, buffers)
        })
    }

    fn for_each<T: Send + Clone>(
        &self,
        ions: &[Ion],
        targets: &[Target],
        work: impl Fn(&extract::Source, &extract::Target, &Target, &mut Buffers) -> Option<T> + Sync,
    ) -> Vec<Option<T>> {
        let errors = self.errors.unwrap_or_else(|| isotope_errors::assumed(self.sigma_ppm()));
        let one = |buffers: &mut Buffers, (at, mz): (usize, f64)| {
            let (ion, mut target) = (&ions[targets[at].ion as usize], targets[at].clone());
            if self.is_symmetric {
                (target.prior.shape.tail, target.prior.tail_sd) = (0.0, 0.0);
                target.neighbours.iter_mut().for_each(|neighbour| neighbour.shape.tail = 0.0);
            }
            let number = self.channel_number(ion)?;
            let ((map, noise), ceiling) = (&self.maps[number], self.channels[number].1);
            let sought = extract::Target {
                mz: mz * (1.0 + 1e-6 * self.calibration.ppm(target.rt, mz)),
                charge: ion.charge,
                formula: ion.formula,
                rt: target.rt,
                prior: target.prior,
                neighbours: &target.neighbours,
            };
            let source = extract::Source { map, noise, errors, ceiling };
            Some((at, work(&source, &sought, &target, buffers)?))
        };
        // In order of m/z, an ion's points lie next to the last one's in memory.
        let mz = |target: &Target| ions[target.ion as usize].mz_at(target.position);
        let mut order: Vec<_> = targets.iter().map(mz).enumerate().collect();
        order.sort_unstable_by_key(|place| place.1.to_bits());
        let found = order.into_par_iter().map_init(Buffers::default, one).flatten_iter();
        let mut results = vec![None; targets.len()];
        for (at, result) in found.collect_vec_list().into_iter().flatten() {
            results[at] = Some(result);
        }
        results
    }
}
