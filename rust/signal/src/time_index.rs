//! Finding the scan at a time, which nearly every XIC starts with, without a binary search.

/// Cells a scan. With so many, most cells hold no scan, and the answer is the cell's own entry.
const CELLS_PER_SCAN: usize = 8;

/// Equal cells of time from the first scan to the last.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct TimeIndex {
    start: f64,
    cells_per_second: f64,
    /// For each cell, the number of scans in the earlier ones. One more entry closes the last.
    scans_before: Vec<u32>,
}

impl TimeIndex {
    /// `rt` is ascending.
    pub fn new(rt: &[f64]) -> Self {
        let (start, end) = (rt.first().map_or(0.0, |&rt| rt), rt.last().map_or(0.0, |&rt| rt));
        let cells = CELLS_PER_SCAN * rt.len() + 1;
        let cells_per_second = (cells as f64 / (end - start)).min(f64::MAX);
        let mut index = Self { start, cells_per_second, scans_before: vec![0; cells + 1] };
        for &time in rt {
            let cell = index.cell(time);
            index.scans_before[cell + 1] += 1;
        }
        for cell in 0..cells {
            index.scans_before[cell + 1] += index.scans_before[cell];
        }
        index
    }

    #[inline]
    fn cell(&self, time: f64) -> usize {
        let cell = ((time - self.start) * self.cells_per_second) as u32;
        (cell as usize).min(self.scans_before.len() - 2)
    }

    /// `rt.partition_point(is_before)`, for a test that changes its answer at `time`.
    #[inline]
    pub fn partition(&self, rt: &[f64], time: f64, is_before: impl Fn(f64) -> bool) -> usize {
        let cell = self.cell(time);
        let (first, end) = (self.scans_before[cell] as usize, self.scans_before[cell + 1] as usize);
        if end - first > 1 {
            return first + rt[first..end].partition_point(|&rt| is_before(rt));
        }
        first + usize::from(rt.get(first).is_some_and(|&rt| is_before(rt)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_agrees_with_a_binary_search() {
        let uneven = [0.5, 0.6, 0.61, 0.62, 0.63, 7.0, 7.5, 900.0, 900.01];
        for rt in [&uneven[..], &[3.0], &[]] {
            let index = TimeIndex::new(rt);
            let near = uneven.iter().chain(&[3.0]).flat_map(|rt| [rt - 1e-9, *rt, rt + 1e-9]);
            for time in near.chain([f64::NEG_INFINITY, -4.0, 450.0, f64::INFINITY, f64::NAN]) {
                let before = index.partition(rt, time, |rt| rt < time);
                assert_eq!(before, rt.partition_point(|&rt| rt < time));
                let until = index.partition(rt, time, |rt| rt <= time);
                assert_eq!(until, rt.partition_point(|&rt| rt <= time));
            }
        }
    }
}
