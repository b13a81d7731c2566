//! The peaks that no feature has taken yet, indexed by period of time and then by m/z.

use std::ops::RangeInclusive;
use std::sync::atomic::{AtomicU32, Ordering};

use crate::axis::MzAxis;
use crate::peaks::Peak;
use crate::stats::{median, sample_stride};

/// How far from an isotope's position, in peak widths, its peak may lie. Under half a width, so
/// that of two resolved peaks only one can match.
const REACH: f64 = 0.45;
/// How far from the seed's apex, in its sigmas, an isotope's apex may lie. Isotopes elute together,
/// but noise moves the apex of a faint one.
const MAX_DELAY: f32 = 1.5;
/// The length of a period, in typical sigmas, so that most searches read one or two.
const PERIOD_SIGMAS: f64 = 5.0;
/// So many peaks give that sigma.
const SAMPLED_PEAKS: usize = 200;
/// Cells of the index for each peak. Most searches then meet an empty one.
const CELLS_PER_PEAK: usize = 4;

#[derive(Default)]
struct Entry {
    mz: f64,
    /// The bits of an `f32`, which is NaN for a peak that is taken. That is then near no time.
    time: AtomicU32,
    peak: u32,
}

impl Entry {
    #[inline(always)]
    fn time(&self) -> f32 {
        f32::from_bits(self.time.load(Ordering::Relaxed))
    }
}

/// Equal steps over a range. Values outside it count to the nearest step.
struct Steps {
    start: f64,
    per_unit: f64,
    count: usize,
}

impl Steps {
    fn new((start, end): (f64, f64), count: usize) -> Self {
        Self { start, per_unit: count as f64 / (end - start).max(1.0), count }
    }

    #[inline(always)]
    fn at(&self, value: f64) -> usize {
        (((value - self.start) * self.per_unit) as u32 as usize).min(self.count - 1)
    }
}

pub(super) struct FreePeaks {
    axis: MzAxis,
    periods: Steps,
    cells: Steps,
    /// The first entry of each cell of m/z, period by period.
    starts: Vec<u32>,
    entries: Vec<Entry>,
    /// Each peak's entry.
    places: Vec<u32>,
}

impl FreePeaks {
    pub fn new(axis: MzAxis, peaks: &[Peak]) -> Self {
        let range = |value: fn(&Peak) -> f64| {
            let ends = peaks.iter().map(|peak| (value(peak), value(peak)));
            ends.reduce(|a, b| (a.0.min(b.0), a.1.max(b.1))).unwrap_or_default()
        };
        let sample = peaks.iter().step_by(sample_stride(peaks.len(), SAMPLED_PEAKS));
        let sigma = median(&mut sample.map(|peak| peak.sigma_rt).collect::<Vec<_>>());
        let (times, most) = (range(|peak| peak.rt), peaks.len().max(1));
        let periods = ((times.1 - times.0) / (PERIOD_SIGMAS * sigma.unwrap_or(1.0))) as usize;
        let periods = Steps::new(times, periods.clamp(1, most));
        let cells = Steps::new(range(|peak| peak.mz), CELLS_PER_PEAK * most / periods.count);

        let cell = |peak: &Peak| periods.at(peak.rt) * cells.count + cells.at(peak.mz);
        let mut starts = vec![0; periods.count * cells.count + 1];
        peaks.iter().for_each(|peak| starts[cell(peak)] += 1);
        for cell in 1..starts.len() {
            starts[cell] += starts[cell - 1];
        }
        let mut entries = Vec::from_iter(peaks.iter().map(|_| Entry::default()));
        let mut places = vec![0; peaks.len()];
        for (index, peak) in peaks.iter().enumerate().rev() {
            let start = &mut starts[cell(peak)];
            *start -= 1;
            entries[*start as usize] =
                Entry { mz: peak.mz, time: (peak.rt as f32).to_bits().into(), peak: index as u32 };
            places[index] = *start;
        }
        Self { axis, periods, cells, starts, entries, places }
    }

    pub fn is_free(&self, peak: u32) -> bool {
        !self.entry(peak).time().is_nan()
    }

    pub fn take(&self, peak: u32) {
        self.entry(peak).time.store(f32::NAN.to_bits(), Ordering::Relaxed);
    }

    fn entry(&self, peak: u32) -> &Entry {
        &self.entries[self.places[peak as usize] as usize]
    }

    /// How far from `mz` a peak may lie and be there, in Th.
    pub fn tolerance(&self, mz: f64) -> f64 {
        REACH * self.axis.fwhm(mz)
    }

    /// Call `visit` with each free peak in a range that elutes with `seed`: its index, its m/z, and
    /// its delay in the seed's sigmas.
    #[inline(always)]
    pub fn visit(
        &self,
        mz: RangeInclusive<f64>,
        seed: &Peak,
        mut visit: impl FnMut(u32, f64, f32),
    ) {
        let (reach, per_sigma) = (f64::from(MAX_DELAY * seed.sigma_rt), 1.0 / seed.sigma_rt);
        let (first, last) = (self.cells.at(*mz.start()), self.cells.at(*mz.end()));
        for period in self.periods.at(seed.rt - reach)..self.periods.at(seed.rt + reach) + 1 {
            let starts = &self.starts[period * self.cells.count..];
            let in_cells = self.entries.get(starts[first] as usize..starts[last + 1] as usize);
            for entry in in_cells.unwrap_or_default() {
                let delay = (entry.time() - seed.rt as f32).abs() * per_sigma;
                if (delay < MAX_DELAY) & (*mz.start() <= entry.mz) & (entry.mz <= *mz.end()) {
                    visit(entry.peak, entry.mz, delay);
                }
            }
        }
    }

    /// Of the free peaks at `mz` that elute with `seed` and pass `fits`, the nearest in time, with
    /// its delay in the seed's sigmas.
    #[inline]
    pub fn nearest(&self, mz: f64, seed: &Peak, fits: impl Fn(u32) -> bool) -> Option<(u32, f32)> {
        let (tolerance, mut nearest) = (self.tolerance(mz), (0, MAX_DELAY));
        self.visit(mz - tolerance..=mz + tolerance, seed, |peak, _, delay| {
            if delay < nearest.1 && fits(peak) {
                nearest = (peak, delay);
            }
        });
        (nearest.1 < MAX_DELAY).then_some(nearest)
    }
}
