//! Targeted extraction: the amount of a known ion near an expected time, in spite of interference.
//!
//! 1. The XICs of the ion's isotopes give its amount in each scan, from those isotopes that are
//!    free of interference ([`isotope_xics`]).
//! 2. The best apex near the expected time is found ([`search`]).
//! 3. The ion's m/z offset is measured there, and the XICs are read again with a tighter tolerance.
//! 4. An elution model ([`shape`]) is fitted ([`fit`]), together with identified isomers beside it
//!    ([`joint`]). Its priors come from the other runs.
//! 5. The model's area includes what is hidden or under the detection limit. The readings are
//!    integrated too, for peaks that the model does not follow ([`integral`]).
//!
//! Identified ions, those matched between runs (MBR) and decoys all go through this one function.

mod evidence;
mod fit;
mod integral;
mod isotope_xics;
mod joint;
mod readings;
mod search;
mod shape;

use std::ops::Range;

use self::evidence::Evidence;
pub use self::fit::Prior;
use self::fit::{FIT_DEPTH, Model};
use self::isotope_xics::{Isotope, IsotopeXics, MAX_ISOTOPES, Tolerance, XicBuffer};
pub use self::joint::Neighbour;
pub(crate) use self::joint::non_negative_heights;
use self::readings::Readings;
pub use self::shape::Shape;
use crate::ion_map::{IonMap, XIC_HALF_WIDTH};
use crate::isotopes::{Formula, ISOTOPE_STEP};
use crate::noise::Noise;
use crate::stats::ln;

/// Isotopes below this share of the highest one add more interference than signal.
const MIN_RELATIVE_ABUNDANCE: f64 = 0.04;
/// Isotopes up to 1 Da above the monoisotopic one have the plain tolerance. It then widens
/// with each further Da, twice at most; see [`IsotopeErrors::heavy`].
const LAST_LIGHT_SHIFT: f32 = 1.0;
const MAX_HEAVY_STEPS: f32 = 2.0;
/// The apex is sought within four standard deviations of the expected time, since the errors of
/// times have long tails.
const SEARCH_RT_SIGMAS: f32 = 4.0;
/// Added to that, in sigmas of the peak, so that a precise expected time still has a scan in range.
const SEARCH_MARGIN_SIGMAS: f32 = 0.3;
/// The XICs are long enough for a peak that is wider than expected by three standard deviations.
const WIDTH_MARGIN_SIGMAS: f32 = 3.0;
/// The ion's m/z is measured down to this log below the apex (37%), where the points are precise.
const OFFSET_DEPTH: f32 = 1.0;
/// That m/z is followed for 1.5 of the run's standard deviations. Further out, a neighbour has
/// more likely pulled the centroids away.
const MAX_OFFSET_SIGMAS: f32 = 1.5;
/// The error of the model's log height for each unit that it has fallen from its apex, since real
/// flanks vary more than tops.
const FLANK_LOG_ERROR: f32 = 0.1;
/// The reported bounds lie this log below the apex: at 5% of the height.
const BOUNDS_DEPTH: f32 = 3.0;
/// Evidence is counted down to this log below the apex (20%), where the ion should be plain to see.
const EVIDENCE_DEPTH: f32 = 1.6;
/// A point one isotope below the ion counts within three standard deviations of its m/z.
const LIGHTER_POSITION_SIGMAS: f32 = 3.0;
/// Its log ratio to the ion's highest isotope must be one that adjacent isotopes can have.
const LIGHTER_LOG_RATIOS: Range<f32> = -0.8..2.0;
/// An element's isotope below this shift, in Da, puts a peak of the ion itself in that place.
const LIGHTER_ISOTOPE_SHIFT: f64 = -0.5;
/// A peak is cut off if more of its model than this lies outside the run.
const MAX_OUTSIDE_SHARE: f32 = 0.05;
/// A peak is saturated if two of its scans are; one alone may be noise.
const MIN_SATURATED_SCANS: usize = 2;
/// The model's area outside the run is summed in 64 steps, down to this log below the apex.
const OUTSIDE_STEPS: usize = 64;
const OUTSIDE_DEPTH: f32 = 6.0;

#[derive(Clone, Copy, Debug)]
pub struct Target<'a> {
    /// Monoisotopic, as this run would record it.
    pub mz: f64,
    pub charge: u8,
    pub formula: Formula<'a>,
    pub rt: f64,
    pub prior: Prior,
    pub neighbours: &'a [Neighbour],
}

/// How closely this run follows the model, as standard deviations.
#[derive(Clone, Copy, Debug)]
pub struct IsotopeErrors {
    /// Of an ion's m/z around the expected one, and of its isotopes around that.
    pub ion_ppm: f32,
    pub isotope_ppm: f32,
    /// Of an isotope's log height around the theoretical envelope.
    pub log_ratio: f32,
    /// What the third and the fourth isotope each add to these two, as a multiple: their fine
    /// structure may be partly resolved.
    pub heavy: f32,
}

/// One channel of a run.
#[derive(Clone, Copy)]
pub struct Source<'a> {
    pub map: &'a IonMap,
    pub noise: &'a Noise,
    pub errors: IsotopeErrors,
    /// Its highest intensity, near which the detector may saturate.
    pub ceiling: f32,
}

impl Source<'_> {
    /// For an ion whose own m/z error is not yet known.
    fn loose(&self, mz: f64) -> Tolerance {
        let ppm = self.errors.ion_ppm.hypot(self.errors.isotope_ppm);
        Tolerance {
            offset: 0.0,
            position_sd: 1e-6 * ppm * self.map.axis.resolution(mz) as f32,
            log_ratio_sd: self.errors.log_ratio,
            ceiling: self.ceiling,
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct IonFit {
    pub rt: f64,
    pub rt_start: f64,
    pub rt_end: f64,
    pub shape: Shape,
    /// Of all isotopes together.
    pub height: f32,
    pub area: f32,
    /// The standard error of the log area.
    pub area_error: f32,
    /// The area under the readings, with the model where there are none.
    pub integral: f32,
    pub integral_start: f64,
    pub integral_end: f64,
    /// The share of the model's area that lies outside the run.
    pub outside: f32,
    /// Whether the run starts or ends within the peak, and whether the detector saturated on it.
    pub truncated: bool,
    pub saturated: bool,
    /// Whether it was fitted together with its neighbours.
    pub is_joint: bool,
    /// The share of its height to which the signal falls before it meets a larger peak.
    pub base: f32,
    pub ppm: f32,
    /// The log of the highest isotope's apex over the detection limit.
    pub log_signal_to_limit: f32,
    /// Clean points that fit the model, and the scans that have any.
    pub points: f32,
    pub scans: f32,
    /// The share of the scans in which the first, second and third best isotope fit.
    pub support: [f32; 3],
    /// The share of the scans that have less signal than the model needs, and that have more.
    pub deficit: f32,
    pub surplus: f32,
    /// The share of the isotopes that should show and do not fit.
    pub unseen: f32,
    /// The share of the scans with a point of similar height one isotope below: a sign of another
    /// ion's envelope.
    pub lighter: f32,
}

/// Memory that one extraction after another uses. Threads that each took their own anew would wait
/// for the allocator.
#[derive(Default)]
pub struct Buffers {
    xics: XicBuffer,
    offsets: Vec<(f32, f32)>,
    all: Readings,
    /// Less the neighbours, or beyond the window.
    other: Readings,
}

/// The height of the ion's envelope in the last scan before its time, if any isotope is clean.
pub fn signal(source: &Source, target: &Target, buffers: &mut Buffers) -> Option<f32> {
    let Source { map, noise, errors, .. } = source;
    let (scan, isotopes) = (map.scans_before(target.rt).max(1) - 1, isotopes(map, target, errors));
    let xics = IsotopeXics::new(map, noise, &isotopes, scan..scan + 1, &mut buffers.xics);
    xics.read(target.rt, &source.loose(target.mz), &mut buffers.all);
    Some(buffers.all.at(0)).filter(|reading| reading.clean != 0).map(|it| it.log_amount.exp())
}

pub fn extract(source: &Source, target: &Target, buffers: &mut Buffers) -> Option<IonFit> {
    let Source { map, noise, errors: isotope_errors, .. } = source;
    let Buffers { xics: xic_buffer, offsets, all, other } = buffers;
    let (prior, isotopes) = (&target.prior, isotopes(map, target, isotope_errors));
    let reach = SEARCH_RT_SIGMAS * prior.rt_sd + SEARCH_MARGIN_SIGMAS * prior.shape.sigma;
    let width_margin = 1.0 + WIDTH_MARGIN_SIGMAS * prior.log_width_sd;
    let extent = |delay: f32, shape: Shape| {
        let (before, after) = shape.bounds(FIT_DEPTH);
        (delay + width_margin * before - reach, delay + width_margin * after + reach)
    };
    let (start, end) = (target.neighbours.iter())
        .map(|neighbour| extent(neighbour.delay, neighbour.shape))
        .fold(extent(0.0, prior.shape), |a, b| (a.0.min(b.0), a.1.max(b.1)));
    let scans = map.scans_between(target.rt + f64::from(start), target.rt + f64::from(end));
    let xics = IsotopeXics::new(map, noise, &isotopes, scans, xic_buffer);

    let widths_per_ppm = 1e-6 * map.axis.resolution(target.mz) as f32;
    let loose = source.loose(target.mz);
    xics.read(target.rt, &loose, all);
    let model = search::search(all, prior, reach)?;

    // Once the ion's own m/z is known, points with interference stand out more clearly.
    let offset = xics.offset(all, model.rows(all, &all.rows(), OFFSET_DEPTH), offsets)?;
    let limit = MAX_OFFSET_SIGMAS * isotope_errors.ion_ppm * widths_per_ppm;
    let tight = Tolerance {
        offset: offset.clamp(-limit, limit),
        position_sd: isotope_errors.isotope_ppm * widths_per_ppm,
        ..loose
    };
    let widest =
        Model { shape: Shape { sigma: width_margin * prior.shape.sigma, ..prior.shape }, ..model };
    let xics = if target.neighbours.is_empty() {
        xics.around(widest.rows(all, &all.rows(), FIT_DEPTH))
    } else {
        xics
    };
    let scans = xics.scans.clone();
    xics.read(target.rt, &tight, all);
    let joint = (!target.neighbours.is_empty())
        .then(|| joint::fit(all, prior, target.neighbours, reach, FLANK_LOG_ERROR, other))
        .flatten();
    let is_joint = joint.is_some();
    let ((model, area_variance), readings, rows) = match joint {
        Some(fitted) => (fitted, &*other, other.rows()),
        None => {
            let rows = widest.rows(all, &all.rows(), FIT_DEPTH);
            (fit::refine(all, &rows, model, prior, FLANK_LOG_ERROR), &*all, rows)
        }
    };
    let top = model.rows(readings, &rows, EVIDENCE_DEPTH);
    let evidence = Evidence::new(readings, top, &model, &isotopes, FLANK_LOG_ERROR);

    let (rt, (before, after)) =
        (target.rt + f64::from(model.apex), model.shape.bounds(BOUNDS_DEPTH));
    let middle = map.scans_between(rt, rt).end;
    let second = isotopes.get(1).map(|isotope| isotope.log_share);
    let read = |scans, readings: &mut Readings| {
        IsotopeXics::new(map, noise, &isotopes, scans, xic_buffer).read(target.rt, &tight, readings)
    };
    let (known, further) = ((scans, &*all), (0..0, other));
    let mut cached = integral::CachedReadings { known, further, scans: map.rt.len(), read };
    let mut walk = |forward: bool| {
        // The signal beside a joint fit is the neighbours'.
        if is_joint {
            return integral::Side { end: model.apex, ..Default::default() };
        }
        let flank = (0..if forward { map.rt.len() - middle } else { middle })
            .map(|step| cached.at(if forward { middle + step } else { middle - 1 - step }));
        integral::walk(&model, flank, second)
    };
    let (rising, falling) = (walk(false), walk(true));
    let area = model.log_height.exp() * model.shape.area();
    let outside = outside_share(map, rt, model.shape);
    let (first, last) = (map.rt[0], map.rt[map.rt.len() - 1]);
    let found = IonFit {
        rt,
        rt_start: (rt + f64::from(before)).max(first.min(rt)),
        rt_end: (rt + f64::from(after)).min(last.max(rt)),
        integral_start: target.rt + f64::from(rising.end),
        integral_end: target.rt + f64::from(falling.end),
        shape: model.shape,
        height: model.log_height.exp(),
        area,
        integral: area + rising.excess + falling.excess,
        outside,
        truncated: outside > MAX_OUTSIDE_SHARE || rising.truncated || falling.truncated,
        saturated: evidence.saturated >= MIN_SATURATED_SCANS,
        is_joint,
        // A side that the run cuts off says nothing, unless the other does not fall either.
        base: match (rising.truncated, falling.truncated) {
            (true, true) => rising.valley.min(falling.valley),
            (true, false) => falling.valley,
            (false, true) => rising.valley,
            (false, false) => rising.valley.max(falling.valley),
        },
        area_error: area_variance.sqrt(),
        ppm: offset / widths_per_ppm,
        log_signal_to_limit: evidence.log_signal_to_limit,
        points: evidence.fitting.iter().sum(),
        scans: evidence.scans,
        support: evidence.support(),
        deficit: evidence.deficit / evidence.rows,
        surplus: evidence.surplus / evidence.rows,
        unseen: evidence.unseen / evidence.expected.max(1.0),
        lighter: lighter_share(map, noise, target, &model, &tight, isotopes[0].log_share),
    };
    (found.area.is_finite() && found.area_error.is_finite() && found.scans >= 1.0).then_some(found)
}

fn outside_share(map: &IonMap, apex: f64, shape: Shape) -> f32 {
    let (before, after) = shape.bounds(OUTSIDE_DEPTH);
    let recorded = (map.rt[0] - apex) as f32..=(map.rt[map.rt.len() - 1] - apex) as f32;
    if recorded.contains(&before) && recorded.contains(&after) {
        return 0.0;
    }
    let step = (after - before) / OUTSIDE_STEPS as f32;
    let delays = (0..OUTSIDE_STEPS).map(|number| before + (number as f32 + 0.5) * step);
    let missed = delays.filter(|delay| !recorded.contains(delay));
    (missed.map(|delay| shape.log_at(delay).exp()).sum::<f32>() * step / shape.area()).min(1.0)
}

fn lighter_share(
    map: &IonMap,
    noise: &Noise,
    target: &Target,
    model: &Model,
    tolerance: &Tolerance,
    log_share: f32,
) -> f32 {
    if target.formula.rare.iter().flatten().any(|isotope| isotope.shift < LIGHTER_ISOTOPE_SHIFT) {
        return 0.0;
    }
    let (apex, (before, after)) =
        (target.rt + f64::from(model.apex), model.shape.bounds(EVIDENCE_DEPTH));
    let scans = map.scans_between(apex + f64::from(before), apex + f64::from(after));
    let position = map.position(target.mz - ISOTOPE_STEP / f64::from(target.charge.max(1)));
    let mut count = 0.0;
    map.visit(position + f64::from(tolerance.offset), XIC_HALF_WIDTH, scans.clone(), |point| {
        let position_sd = noise.position(point.intensity / map.floor[point.scan]);
        let variance = position_sd.powi(2) + tolerance.position_sd.powi(2);
        let in_tolerance = point.offset.powi(2) < LIGHTER_POSITION_SIGMAS.powi(2) * variance;
        let log_ratio =
            ln(point.intensity) - log_share - model.log_at((map.rt[point.scan] - target.rt) as f32);
        count += f32::from(in_tolerance & LIGHTER_LOG_RATIOS.contains(&log_ratio));
    });
    count / scans.len().max(1) as f32
}

/// The highest isotopes.
fn isotopes(map: &IonMap, target: &Target, isotope_errors: &IsotopeErrors) -> Vec<Isotope> {
    let pattern = target.formula.highest(MAX_ISOTOPES);
    let least = MIN_RELATIVE_ABUNDANCE * pattern[0].abundance;
    let kept = &pattern[..pattern.partition_point(|isotope| isotope.abundance >= least)];
    let position = |shift: f64| map.position(target.mz + shift / f64::from(target.charge.max(1)));
    kept.iter()
        .map(|isotope| Isotope {
            position: position(isotope.shift),
            log_share: ln(isotope.abundance as f32),
            tolerance_factor: 1.0
                + isotope_errors.heavy
                    * (isotope.shift as f32 - LAST_LIGHT_SHIFT).clamp(0.0, MAX_HEAVY_STEPS),
        })
        .collect()
}

#[cfg(test)]
mod tests;
