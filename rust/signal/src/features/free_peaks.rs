//! The peaks that no feature has taken yet, indexed by m/z strip and by time.

use crate::ion_map::{IonMap, STRIP_WIDTH};
use crate::peaks::Peak;

/// How far from an isotope's position, in peak widths, its peak may lie. Under half a width, so
/// that of two resolved peaks only one can match.
const REACH: f64 = 0.45;
/// How far from the seed's apex, in its sigmas, an isotope's apex may lie. Isotopes elute together,
/// but noise moves the apex of a faint one.
const MAX_DELAY: f32 = 1.5;
/// Cells of the index for each peak. Most searches then meet an empty one.
const CELLS_PER_PEAK: usize = 4;

#[derive(Clone, Copy, Default)]
struct Entry {
    position: f64,
    /// NaN for a peak that is taken, which is then near no time.
    time: f32,
    peak: u32,
}

pub(super) struct FreePeaks<'a> {
    map: &'a IonMap,
    /// A strip is cut into so many periods of time.
    periods: usize,
    periods_per_second: f32,
    /// The first entry of each period, strip by strip.
    starts: Vec<u32>,
    entries: Vec<Entry>,
    /// Each peak's entry, while it is free.
    places: Vec<Option<u32>>,
}

impl<'a> FreePeaks<'a> {
    pub fn new(map: &'a IonMap, peaks: &[Peak]) -> Self {
        let periods = (CELLS_PER_PEAK * peaks.len() / map.strips()).max(1);
        let length = (map.rt[map.rt.len() - 1] - map.rt[0]).max(1.0);
        let mut index = Self {
            map,
            periods,
            periods_per_second: (periods as f64 / length) as f32,
            starts: vec![0; map.strips() * periods + 1],
            entries: vec![Entry::default(); peaks.len()],
            places: vec![None; peaks.len()],
        };
        let entry = |(peak, found): (u32, &Peak)| {
            let (position, time) = (map.position(found.mz), found.rt as f32);
            (index.strip(position) + index.period(time), Entry { position, time, peak })
        };
        let entries: Vec<_> = (0..).zip(peaks).map(entry).collect();
        entries.iter().for_each(|&(cell, _)| index.starts[cell] += 1);
        for cell in 1..index.starts.len() {
            index.starts[cell] += index.starts[cell - 1];
        }
        for (cell, entry) in entries.into_iter().rev() {
            index.starts[cell] -= 1;
            index.entries[index.starts[cell] as usize] = entry;
            index.places[entry.peak as usize] = Some(index.starts[cell]);
        }
        index
    }

    /// The first cell of the strip that has this position, or of the nearest one.
    fn strip(&self, position: f64) -> usize {
        let first = (position / STRIP_WIDTH) as u32 as usize * self.periods;
        first.min(self.starts.len() - 1 - self.periods)
    }

    fn period(&self, time: f32) -> usize {
        let period = (time - self.map.rt[0] as f32) * self.periods_per_second;
        (period as u32 as usize).min(self.periods - 1)
    }

    pub fn is_free(&self, peak: u32) -> bool {
        self.places[peak as usize].is_some()
    }

    pub fn take(&mut self, peak: u32) {
        if let Some(place) = self.places[peak as usize].take() {
            self.entries[place as usize].time = f32::NAN;
        }
    }

    /// Of the free peaks at `mz` that elute with `seed` and pass `fits`, the nearest in time, with
    /// its delay in the seed's sigmas.
    #[inline]
    pub fn nearest(&self, mz: f64, seed: &Peak, fits: impl Fn(u32) -> bool) -> Option<(u32, f32)> {
        let (position, rt) = (self.map.position(mz), seed.rt as f32);
        let (reach, per_sigma) = (MAX_DELAY * seed.sigma_rt, 1.0 / seed.sigma_rt);
        let (first, last) = (self.period(rt - reach), self.period(rt + reach));
        let (mut strip, mut nearest) = (self.strip(position - REACH), (0, MAX_DELAY));
        while strip <= self.strip(position + REACH) {
            let (from, to) = (self.starts[strip + first], self.starts[strip + last + 1]);
            for entry in self.entries.get(from as usize..to as usize)? {
                let delay = (entry.time - rt).abs() * per_sigma;
                let is_near = (delay < nearest.1) & ((entry.position - position).abs() <= REACH);
                if is_near && fits(entry.peak) {
                    nearest = (entry.peak, delay);
                }
            }
            strip += self.periods;
        }
        (nearest.1 < MAX_DELAY).then_some(nearest)
    }
}
