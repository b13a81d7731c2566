//! An ion's amount in each scan (a *reading*), kept in columns so that the fits take many at once.

use std::ops::Range;

/// Scans that are worked on at once: one AVX register.
pub(super) const LANES: usize = 8;
pub(super) type Scans<T> = [T; LANES];

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Reading {
    /// Seconds from the expected apex.
    pub time: f32,
    /// The log of the whole envelope's height: measured if `clean` is not 0, else an upper limit.
    pub log_amount: f32,
    pub variance: f32,
    /// A bit for each isotope that was used.
    pub clean: u32,
    pub log_floor: f32,
    /// Whether an isotope was too high for the detector.
    pub saturated: bool,
}

impl Reading {
    /// Whether the two main isotopes agree, which another ion seldom brings about.
    #[inline(always)]
    pub fn is_confirmed(&self) -> bool {
        self.clean & 0b11 == 0b11
    }
}

/// In order of time. Each column has room for a whole [`Batch`] from any row on.
#[derive(Default)]
pub(super) struct Readings {
    len: usize,
    time: Vec<f32>,
    log_amount: Vec<f32>,
    variance: Vec<f32>,
    clean: Vec<u32>,
    log_floor: Vec<f32>,
    saturated: Vec<bool>,
}

/// Consecutive readings. Those from `count` on are not wanted, and may be anything.
pub(super) struct Batch {
    pub count: u32,
    pub time: Scans<f32>,
    pub log_amount: Scans<f32>,
    pub variance: Scans<f32>,
    pub clean: Scans<u32>,
    pub log_floor: Scans<f32>,
    pub saturated: Scans<bool>,
}

impl Batch {
    #[inline(always)]
    pub fn has(&self, lane: usize) -> bool {
        (lane as u32) < self.count
    }

    #[inline(always)]
    pub fn at(&self, lane: usize) -> Reading {
        Reading {
            time: self.time[lane],
            log_amount: self.log_amount[lane],
            variance: self.variance[lane],
            clean: self.clean[lane],
            log_floor: self.log_floor[lane],
            saturated: self.saturated[lane],
        }
    }
}

impl Readings {
    /// Empty them, with `room` for new ones.
    pub fn clear(&mut self, room: usize) {
        self.len = 0;
        let length = (room + LANES).max(self.time.len());
        let Self { time, log_amount, variance, log_floor, .. } = self;
        for column in [time, log_amount, variance, log_floor] {
            column.resize(length, 0.0);
        }
        self.clean.resize(length, 0);
        self.saturated.resize(length, false);
    }

    pub fn push(&mut self, reading: Reading) {
        let row = self.len;
        self.time[row] = reading.time;
        self.log_amount[row] = reading.log_amount;
        self.variance[row] = reading.variance;
        self.clean[row] = reading.clean;
        self.log_floor[row] = reading.log_floor;
        self.saturated[row] = reading.saturated;
        self.len += 1;
    }

    #[inline(always)]
    pub fn push_batch(&mut self, batch: &Batch) {
        let rows = self.len..self.len + LANES;
        self.time[rows.clone()].copy_from_slice(&batch.time);
        self.log_amount[rows.clone()].copy_from_slice(&batch.log_amount);
        self.variance[rows.clone()].copy_from_slice(&batch.variance);
        self.clean[rows.clone()].copy_from_slice(&batch.clean);
        self.log_floor[rows.clone()].copy_from_slice(&batch.log_floor);
        self.saturated[rows].copy_from_slice(&batch.saturated);
        self.len += batch.count as usize;
    }

    pub fn rows(&self) -> Range<usize> {
        0..self.len
    }

    pub fn times(&self) -> &[f32] {
        &self.time[..self.len]
    }

    #[inline(always)]
    pub fn at(&self, row: usize) -> Reading {
        self.batch(row..row + 1).at(0)
    }

    pub fn iter(&self, rows: Range<usize>) -> impl Iterator<Item = Reading> {
        rows.map(|row| self.at(row))
    }

    /// The first of `rows`. They must not start beyond the last reading's end.
    #[inline(always)]
    pub fn batch(&self, rows: Range<usize>) -> Batch {
        #[inline(always)]
        fn from<T: Copy>(column: &[T], first: usize) -> Scans<T> {
            *column[first..].first_chunk().expect("each column has room for a batch")
        }
        Batch {
            count: rows.len().min(LANES) as u32,
            time: from(&self.time, rows.start),
            log_amount: from(&self.log_amount, rows.start),
            variance: from(&self.variance, rows.start),
            clean: from(&self.clean, rows.start),
            log_floor: from(&self.log_floor, rows.start),
            saturated: from(&self.saturated, rows.start),
        }
    }
}

#[cfg(test)]
impl FromIterator<Reading> for Readings {
    fn from_iter<T: IntoIterator<Item = Reading>>(rows: T) -> Self {
        let (rows, mut readings) = (Vec::from_iter(rows), Self::default());
        readings.clear(rows.len());
        rows.into_iter().for_each(|reading| readings.push(reading));
        readings
    }
}
