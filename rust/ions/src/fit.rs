//! One ion's peak in one run: its area with a standard error, and the evidence for it.
//!
//! The model's area is the steadier from run to run, but falls short where a peak drags or splits.
//! So it is scaled by the peptide's usual ratio of integral to model. A run's own integral takes
//! over only as far as it departs from that.

use mzloom_signal::extract::IonFit;

use crate::fitter::Target;

/// In ln. A departure of this size is followed half way: a smaller one is mostly noise.
const MISFIT_SCALE: f32 = 0.5;
/// Of the integral over the model. It keeps the logarithm finite.
const MIN_INTEGRAL_RATIO: f32 = 0.1;
/// In ln. A peak whose area gains more than this from the integral gets the integral's bounds.
const WIDENING_CORRECTION: f32 = 0.1;
/// In ln. A width is judged by no tighter tolerance, since widths vary with the load.
const MIN_WIDTH_SD: f32 = 0.1;
/// Undisturbed scans, each counted by its weight. One scan alone fits any width.
const MIN_SCANS: f32 = 1.5;
/// Of the model's log area, and of the log area with all its errors. A quantity that is less sure
/// is worse than none.
const MAX_ERRORS: (f32, f32) = (0.4, 1.0);
/// Of [`IonFit::base`]. A signal that hardly falls on either side is a plateau, and has no area.
const MAX_BASE: f32 = 0.7;
/// The share of scans with less signal than the model, for a measurable and for a convincing fit.
/// Other ions only add, so it tells a misfit.
const MAX_DEFICIT: (f32, f32) = (0.45, 0.3);
/// The share of scans in which the best and the second isotope fit. One alone could be any ion.
const MIN_CONVINCING_SUPPORT: [f32; 2] = [0.5, 0.25];
/// How many sigmas before and after a peak's bounds a spectrum may still be taken of it. Strong
/// ions are picked far down their tails.
const PSM_MARGIN_SIGMAS: (f32, f32) = (1.0, 1.5);
/// The most signal that a PSM may have, over the height of its peak. Near the apex, the top scan of
/// a very sharp peak far exceeds the model. Elsewhere within the bounds, a split top or an uneven
/// spray does somewhat. In the margin, more is a peak of its own.
const MAX_PSM_SIGNAL: [f32; 3] = [10.0, 2.5, 0.25];

/// The default stands for no fit.
#[derive(Clone, Copy, Debug, Default)]
pub struct Fit {
    pub ion: u32,
    /// 0 at the ion's own m/z, and else the number of a decoy position.
    pub position: u8,
    /// Whether this run has identified the ion.
    pub is_donor: bool,
    pub apex: f32,
    pub rt_start: f32,
    pub rt_end: f32,
    pub sigma: f32,
    pub tail: f32,
    pub height: f32,
    pub area: f32,
    /// The standard error of the log area.
    pub area_error: f32,
    /// The log of the integral over the model; NaN if it was fitted together with a neighbour.
    pub misfit: f32,
    pub ppm: f32,
    pub truncated: bool,
    pub saturated: bool,
    /// Whether it rests on enough undisturbed points to give a quantity.
    pub is_measurable: bool,
    /// Whether it would be taken for this ion even if its PSM were uncertain.
    pub is_convincing: bool,
    /// The standard deviation of the expected time, in seconds.
    pub rt_sd: f32,
    /// The errors of the time, the m/z and the log width, in standard deviations.
    pub time_z: f32,
    pub mass_z: f32,
    pub width_z: f32,
    /// The rest are as in [`IonFit`].
    pub points: f32,
    pub support_1: f32,
    pub support_2: f32,
    pub support_3: f32,
    pub deficit: f32,
    pub surplus: f32,
    pub unseen: f32,
    pub lighter: f32,
    pub log_signal_to_limit: f32,
}

impl Fit {
    pub(crate) fn new(found: &IonFit, target: &Target, ppm_sd: f32) -> Self {
        let (prior, [support_1, support_2, support_3]) = (&target.prior, found.support);
        let misfit = (found.integral / found.area).max(MIN_INTEGRAL_RATIO).ln();
        let departure = if found.is_joint { 0.0 } else { misfit - target.usual_misfit };
        let followed = departure.powi(3) / (departure.powi(2) + MISFIT_SCALE.powi(2));
        let correction = target.usual_misfit + followed;
        let (log_width, mass_z) =
            ((found.shape.sigma / prior.shape.sigma).ln(), found.ppm / ppm_sd);
        // In ln. The factors were fitted to the true errors of simulated ions.
        let errors = [
            0.75 * found.area_error,
            0.5 * correction,
            0.8 * departure,
            0.3 * (1.0 - support_1),
            0.055 * log_width / prior.log_width_sd.max(MIN_WIDTH_SD),
            0.009 * mass_z * mass_z,
            0.4 * found.lighter,
            found.outside,
            0.2 * f32::from(found.saturated),
            0.02, // The spray and the isotope pattern.
        ];
        let (mut start, mut end) = (found.rt_start, found.rt_end);
        if correction > WIDENING_CORRECTION {
            (start, end) = (start.min(found.integral_start), end.max(found.integral_end));
        }
        let area_error = errors.iter().map(|error| error * error).sum::<f32>().sqrt();
        let is_measurable = found.scans >= MIN_SCANS
            && area_error < MAX_ERRORS.1
            && found.area_error < MAX_ERRORS.0
            && found.base < MAX_BASE
            && found.deficit < MAX_DEFICIT.0;
        Self {
            ion: target.ion,
            position: target.position,
            is_donor: false,
            apex: found.rt as f32,
            rt_start: start as f32,
            rt_end: end as f32,
            sigma: found.shape.sigma,
            tail: found.shape.tail,
            height: found.height,
            area: found.area * correction.exp(),
            area_error,
            misfit: if found.is_joint { f32::NAN } else { misfit },
            ppm: found.ppm,
            truncated: found.truncated,
            saturated: found.saturated,
            is_measurable,
            is_convincing: is_measurable
                && support_1 > MIN_CONVINCING_SUPPORT[0]
                && support_2 > MIN_CONVINCING_SUPPORT[1]
                && found.deficit < MAX_DEFICIT.1,
            rt_sd: prior.rt_sd,
            time_z: (found.rt - target.rt) as f32 / prior.rt_sd,
            mass_z,
            width_z: log_width / prior.log_width_sd,
            points: found.points,
            support_1,
            support_2,
            support_3,
            deficit: found.deficit,
            surplus: found.surplus,
            unseen: found.unseen,
            lighter: found.lighter,
            log_signal_to_limit: found.log_signal_to_limit,
        }
    }

    /// Whether a spectrum was taken of this peak, given its time and the ion's `signal` then.
    pub fn has_psm(&self, rt: f64, signal: f32) -> bool {
        let (before, after) = (self.rt_start - rt as f32, rt as f32 - self.rt_end);
        let outside = (before / PSM_MARGIN_SIGMAS.0).max(after / PSM_MARGIN_SIGMAS.1);
        let is_near_apex = (rt as f32 - self.apex).abs() < self.sigma;
        let most = MAX_PSM_SIGNAL[if outside > 0.0 { 2 } else { usize::from(!is_near_apex) }];
        outside < self.sigma && signal < most * self.height
    }
}
