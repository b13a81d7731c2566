//! The area under an ion's readings, for peaks that drag, split or are broader than the model.
//!
//! The readings are followed from the apex outward, until they fade, are lost, or rise into another
//! peak. Where they are confirmed they replace the model, and elsewhere the model stands.

use std::ops::Range;

use super::fit::Model;
use super::readings::{Reading, Readings};
use crate::stats::{exp, median_of_three};

/// The walk ends at this share of the highest reading. Real tails go on at about 1% for minutes.
const END_SHARE: f32 = 0.03;
/// The walk ends after three scans in a row without a confirmed reading, once past the model.
const MAX_MISSED_SCANS: usize = 3;
/// A valley below this share of the highest reading parts two peaks. Above it, the peak is split.
const DEEP_VALLEY_SHARE: f32 = 0.45;
/// A rise out of a deep valley by this factor is another peak, and not noise.
const NEW_PEAK_RISE: f32 = 1.3;
/// A shoulder is at most 1.5 times as high as the fitted peak; a higher one is a larger neighbour.
const MAX_SHOULDER_RATIO: f32 = 1.5;
/// The walk is no longer than 30 of the model's sigmas, which bounds its cost on background.
const MAX_SIGMAS: f32 = 30.0;
/// Readings are made 16 scans at a time, since most walks are short.
const CHUNK_SCANS: usize = 16;
/// A peak that is still this high, over its top, at the run's first or last scan is cut off.
const TRUNCATED_SHARE: f32 = 0.15;

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Side {
    /// The measured area less the model's, in the units of the area.
    pub excess: f32,
    /// Seconds from the expected apex, at the last scan that was counted.
    pub end: f32,
    pub truncated: bool,
    /// The lowest level that was passed, over the highest.
    pub valley: f32,
}

/// The readings of any scan: those that the fit has made already, and others as they are needed.
pub(super) struct CachedReadings<'a, F> {
    /// Both with the scans that they are of.
    pub known: (Range<usize>, &'a Readings),
    pub further: (Range<usize>, &'a mut Readings),
    /// Of the run.
    pub scans: usize,
    pub read: F,
}

impl<F: FnMut(Range<usize>, &mut Readings)> CachedReadings<'_, F> {
    #[inline]
    pub fn at(&mut self, scan: usize) -> Reading {
        let ((known_scans, known), (scans, further)) = (&self.known, &mut self.further);
        if known_scans.contains(&scan) {
            return known.at(scan - known_scans.start);
        }
        if !scans.contains(&scan) {
            let is_before = scan < known_scans.start;
            let first = if is_before { (scan + 1).saturating_sub(CHUNK_SCANS) } else { scan };
            *scans = first..(first + CHUNK_SCANS).min(self.scans);
            (self.read)(scans.clone(), further);
        }
        further.at(scan - scans.start)
    }
}

/// The `readings` go from the apex outward, and `second_log_share` is that of the second highest
/// isotope.
pub(super) fn walk(
    model: &Model,
    readings: impl Iterator<Item = Reading>,
    second_log_share: Option<f32>,
) -> Side {
    let height = exp(model.log_height);
    let mut side = Side { end: model.apex, ..Side::default() };
    let (mut valley, mut at_valley) = (height, side);
    let (mut top, mut recent, mut missed) = (height, [height; 3], 0);
    let (mut time, mut excess, mut amount) = (model.apex, 0.0, height);
    for reading in readings {
        let fitted = exp(model.log_at(reading.time));
        // One isotope must do where the second is below the detection limit.
        let is_faint = second_log_share
            .is_none_or(|log_share| reading.log_amount + log_share < reading.log_floor);
        let is_measured = reading.is_confirmed() || (reading.clean != 0 && is_faint);
        amount = if is_measured { exp(reading.log_amount) } else { fitted };
        missed = if is_measured { 0 } else { missed + 1 };
        if is_measured {
            side.excess += (excess + amount - fitted) / 2.0 * (reading.time - time).abs();
            (time, excess, side.end) = (reading.time, amount - fitted, reading.time);
            recent = [recent[1], recent[2], amount];
        } else if missed >= MAX_MISSED_SCANS {
            (time, excess, recent) = (reading.time, 0.0, [fitted; 3]);
        }
        // The median of three passes over a single scan of weak spray.
        let level = median_of_three(recent[0], recent[1], recent[2]);
        if level < valley {
            (valley, at_valley) = (level, side);
        }
        let is_new_peak = valley < DEEP_VALLEY_SHARE * top && level > NEW_PEAK_RISE * valley;
        if is_new_peak || level > MAX_SHOULDER_RATIO * height {
            return Side { valley: valley / top, ..at_valley };
        }
        top = top.max(level);
        if level < END_SHARE * top {
            return side;
        }
        if (reading.time - model.apex).abs() > MAX_SIGMAS * model.shape.sigma {
            return Side { valley: valley / top, ..side };
        }
    }
    // The run has ended, before the median could follow a steep flank.
    Side { truncated: recent[2] > TRUNCATED_SHARE * top, valley: valley.min(amount) / top, ..side }
}
