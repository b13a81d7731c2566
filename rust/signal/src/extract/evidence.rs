//! How well the top of a fitted peak bears the model out.

use std::ops::Range;

use multiversion::multiversion;

use super::fit::{Model, robust_weight};
use super::isotope_xics::{Isotope, MAX_ISOTOPES};
use super::readings::{LANES, Readings};
use crate::lanes::{max, min, select, sum};

/// Evidence weighs both signs of a residual as the fit weighs interference, which is harsh. The
/// variance is widened by this factor to make up for that.
const EVIDENCE_VARIANCE_FACTOR: f32 = 2.0;

/// Tallies in which each scan counts by its robust weight.
#[derive(Default)]
pub(super) struct Evidence {
    pub rows: f32,
    pub scans: f32,
    pub fitting: [f32; MAX_ISOTOPES],
    pub deficit: f32,
    pub surplus: f32,
    pub expected: f32,
    pub unseen: f32,
    pub log_signal_to_limit: f32,
    pub saturated: usize,
}

impl Evidence {
    pub fn new(
        readings: &Readings,
        top: Range<usize>,
        model: &Model,
        isotopes: &[Isotope],
        flank_error: f32,
    ) -> Self {
        tally(readings, top, model, isotopes, flank_error)
    }

    pub fn support(&self) -> [f32; 3] {
        let mut sorted = self.fitting;
        sorted.sort_by(|a, b| b.total_cmp(a));
        [0, 1, 2].map(|rank| sorted[rank] / self.rows)
    }
}

#[multiversion(targets("x86_64+avx2"))]
fn tally(
    readings: &Readings,
    top: Range<usize>,
    model: &Model,
    isotopes: &[Isotope],
    flank_error: f32,
) -> Evidence {
    let mut tally = Evidence { rows: top.len().max(1) as f32, ..Evidence::default() };
    for first in top.clone().step_by(LANES) {
        let batch = readings.batch(first..top.end);
        let [mut weights, mut deficit, mut surplus, mut scans] = [[0.0; LANES]; 4];
        let [mut apex_over_floor, mut over_floor] = [[0.0; LANES]; 2];
        for lane in 0..LANES {
            let reading = batch.at(lane);
            let counted = |value: f32| select(batch.has(lane), value, 0.0);
            let (residual, variance) = model.residual(&reading, flank_error);
            let weight = robust_weight(residual.abs(), EVIDENCE_VARIANCE_FACTOR * variance, false);
            weights[lane] = counted(weight);
            deficit[lane] = counted(select(residual < 0.0, 1.0 - weight, 0.0));
            surplus[lane] = counted(select(residual < 0.0, 0.0, 1.0 - weight));
            scans[lane] = counted(select(reading.clean == 0, 0.0, weight));
            apex_over_floor[lane] =
                counted(model.log_height + isotopes[0].log_share - reading.log_floor);
            over_floor[lane] = counted(model.log_at(reading.time) - reading.log_floor);
            tally.saturated += usize::from(batch.has(lane) & reading.saturated);
        }
        tally.deficit += sum(deficit);
        tally.surplus += sum(surplus);
        tally.scans += sum(scans);
        tally.log_signal_to_limit += sum(apex_over_floor) / tally.rows;
        for (index, isotope) in isotopes.iter().enumerate() {
            let [mut fits, mut shows, mut unseen] = [[0.0; LANES]; 3];
            for lane in 0..LANES {
                fits[lane] = select(batch.clean[lane] >> index & 1 == 1, weights[lane], 0.0);
                // The log of a share is negative, so a lane that is not counted shows nothing.
                shows[lane] = min(max(over_floor[lane] + isotope.log_share, 0.0), 1.0);
                unseen[lane] = shows[lane] * (1.0 - fits[lane]);
            }
            tally.fitting[index] += sum(fits);
            tally.expected += sum(shows);
            tally.unseen += sum(unseen);
        }
    }
    tally
}
